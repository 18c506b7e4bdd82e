"""Find and run the examples of the README and the manual, for their tests and their figures."""

import contextlib
import re
import shlex
from pathlib import Path
from typing import Any

import jax
from click.testing import CliRunner

from experiments.own_model import write_star
from jaxcic.cli.main import cli

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The recordings that a reader would bring, beyond the files that the tutorial makes.
_RECORDINGS = """
jaxcic simulate bias.fits --gain 1 --flux 0 --shape 4,128,128
jaxcic simulate flats/1.fits --gain 1 --flux 2000 --shape 4,128,128 --seed 1
jaxcic simulate flats/2.fits --gain 1 --flux 10000 --shape 4,128,128 --seed 2
jaxcic simulate flats/3.fits --gain 1 --flux 40000 --shape 4,128,128 --seed 3
jaxcic simulate darks_1s/1.fits --flux 0.03 --shape 50,48,48 --seed 2
jaxcic simulate darks_4s/1.fits --flux 0.09 --shape 50,48,48 --seed 3
jaxcic simulate faint.fits --flux 0.112 --shape 2,160,160 --seed 4
jaxcic simulate low.fits --gain 4000 --shape 2,512,512
jaxcic fit low.fits --json low.json
"""


def examples(page: Path, slow: bool = False) -> list[tuple[str, str]]:
    """Return a page's shell and Python blocks, in order, as (language, code).

    A block after `<!-- not run -->` is left out. One after `<!-- slow -->` is included only with `slow`.
    """
    blocks = re.findall(r"^(?:<!-- ([\w ]+) -->\n)?```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    wanted = ("", "slow") if slow else ("",)
    return [(kind, code) for marker, kind, code in blocks if kind in ("sh", "python") and marker in wanted]


def run_commands(script: str) -> None:
    """Run each line and print its output. They run in this process, so that they share compiled code."""
    for line in filter(None, script.splitlines()):
        program, *arguments = shlex.split(line, comments=True)
        assert program == "jaxcic", line
        done = CliRunner().invoke(cli, arguments, catch_exceptions=False)
        assert done.exit_code == 0, f"{line}\n{done.output}"
        print(done.output)


def run_page(page: Path, slow: bool = False) -> dict[str, Any]:
    """Run a page's examples in the current folder, and return the names that its Python code defined."""
    names: dict[str, Any] = {}
    float64 = jax.config.read("jax_enable_x64")
    # Each page starts in JAX's default mode, as a reader's own program does.
    jax.config.update("jax_enable_x64", False)
    try:
        for language, code in examples(page, slow):
            if language == "sh":
                run_commands(code)
            else:
                exec(compile(code, str(page), "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", float64)
    return names


def write_recordings(folder: Path) -> None:
    """Write the files that the task pages read and the tutorial does not make."""
    for name in ("flats", "darks_1s", "darks_4s"):
        (folder / name).mkdir()
    with contextlib.chdir(folder):
        run_commands(_RECORDINGS)
    write_star(folder)
