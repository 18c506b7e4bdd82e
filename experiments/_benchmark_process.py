"""Whole processes, with their time and peak memory. It needs a POSIX system."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

_ROOT = Path(__file__).resolve().parents[1]


class Usage(NamedTuple):
    seconds: float
    mebibytes: float
    capped: bool
    output: str


def write_bytecode() -> None:
    """As an install does. Where Python is told to write none, a checkout is parsed anew in every process."""
    compileall.compile_dir(_ROOT / "jaxcic", quiet=2)


def run_python(*arguments: object, cache: Path | None = None, cap: float | None = None) -> Usage:
    """Run Python, with the given cache of compiled code or with none, and stop it after `cap` seconds.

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
        timer = threading.Timer(cap or 0.0, process.kill)
        if cap is not None:
            timer.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        finally:
            timer.cancel()
            process.kill()
        took = time.perf_counter() - start
        log.seek(0)
        output = log.read()
    capped = cap is not None and process.returncode < 0 and took >= cap
    # jaxcic ends with 1 for a result that is not valid, and so does Python after a traceback.
    judged = process.returncode == 1 and "NOT VALID" in output and "Traceback" not in output
    if process.returncode and not (capped or judged):
        raise SystemExit(f"{' '.join(command[:8])} ended with status {process.returncode}:\n{output[-3000:]}")
    return Usage(took, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), capped, output)


def measure(part: str, folder: Path, *arguments: object, **limits: Any) -> dict[str, Any]:
    """The figures of one function in `_benchmark_parts`, with its process's `usage`."""
    usage = run_python("-m", "experiments._benchmark_parts", part, folder, *arguments, **limits)
    return ({} if usage.capped else json.loads((folder / f"{part}.json").read_text())) | {"usage": usage}
