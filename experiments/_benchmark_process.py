"""Whole processes, with their time and peak memory. It needs a POSIX system."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

_ROOT = Path(__file__).resolve().parents[1]


class Usage(NamedTuple):
    seconds: float
    mebibytes: float


def write_bytecode() -> None:
    """As an install does. Where Python is told to write none, a checkout is parsed anew in every process."""
    compileall.compile_dir(_ROOT / "jaxcic", quiet=2)


def run_python(*arguments: object, cache: Path | None = None) -> Usage:
    """Run Python, with the given cache of compiled code or with none.

    A child's peak memory starts from its parent's, so the caller must stay small.
    """
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"JAXCIC_CACHE": str(cache or ""), "PYTHONUNBUFFERED": "1"}
    if cache is not None:
        environment |= {
            "JAX_COMPILATION_CACHE_DIR": str(cache),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
        }
    command = [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment, cwd=_ROOT)
        try:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        finally:
            process.kill()
        took = time.perf_counter() - start
        log.seek(0)
        output = log.read()
    # jaxcic ends with 1 for a result that is not valid, and so does Python after a traceback.
    judged = process.returncode == 1 and "Traceback" not in output
    if process.returncode and not judged:
        raise SystemExit(f"{' '.join(command[:8])} ended with status {process.returncode}:\n{output[-3000:]}")
    return Usage(took, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def measure(part: str, folder: Path, *arguments: object) -> dict[str, Any]:
    """Run one function of `_benchmark_parts` in a new process, and return its figures."""
    run_python("-m", "experiments._benchmark_parts", part, folder, *arguments)
    return json.loads((folder / f"{part}.json").read_text())
