"""The examples in the README and the manual run, and their links lead somewhere."""

import contextlib
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner

from experiments.own_model import STAR, write_star
from jaxcic.cli.main import cli

ROOT = Path(__file__).parents[1]
START = ROOT / "docs" / "index.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# What a reader would bring, beyond the files that the first page makes.
RECORDINGS = """
mkdir flats darks_1s darks_4s
jaxcic simulate bias.fits --gain 1 --flux 0 --shape 4,128,128
jaxcic simulate flats/1.fits --gain 1 --flux 2000 --shape 4,128,128 --seed 1
jaxcic simulate flats/2.fits --gain 1 --flux 10000 --shape 4,128,128 --seed 2
jaxcic simulate flats/3.fits --gain 1 --flux 40000 --shape 4,128,128 --seed 3
jaxcic simulate darks_1s/1.fits --flux 0.03 --shape 50,48,48 --e-per-dn 8 --seed 2
jaxcic simulate darks_4s/1.fits --flux 0.09 --shape 50,48,48 --e-per-dn 8 --seed 3
jaxcic simulate faint.fits --flux 0.112 --shape 2,160,160 --e-per-dn 8 --seed 4
jaxcic simulate low.fits --gain 4000 --shape 2,512,512 --e-per-dn 8
jaxcic fit low.fits --json low.json
"""


def examples(page):
    """A page's shell and Python blocks, in order, as (language, code)."""
    blocks = re.findall(r"^(<!-- not run -->\n)?```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    return [(kind, code) for skipped, kind, code in blocks if kind in ("sh", "python") and not skipped]


def run_lines(script):
    """Each line is a command. Ours run in this process, so that they share compiled code."""
    for line in filter(None, script.splitlines()):
        program, *arguments = shlex.split(line, comments=True)
        if program == "jaxcic":
            done = CliRunner().invoke(cli, arguments, catch_exceptions=False)
            assert done.exit_code == 0, f"{line}\n{done.output}"
        else:
            subprocess.run(["bash", "-ec", line], check=True)


def run_page(page):
    names, float64 = {}, jax.config.jax_enable_x64
    # Each page starts in JAX's default mode, as a reader's own program does.
    jax.config.update("jax_enable_x64", False)
    try:
        for language, code in examples(page):
            if language == "sh":
                run_lines(code)
            else:
                exec(compile(code, str(page), "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", float64)
    return names


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    with contextlib.chdir(folder):
        run_page(START)
        run_lines(RECORDINGS)
    write_star(folder)
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and page != START], ids=name_of)
def test_examples_run(page, calibrated, tmp_path, monkeypatch):
    shutil.copytree(calibrated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = run_page(page)
    if "pixels" in names and "light" in names:
        errors = np.diag(np.linalg.inv(jax.jit(jax.hessian(names["loss"]))(names["star"]))) ** 0.5
        assert np.all(np.abs(names["star"] - STAR) < 4 * errors) and errors.max() < 0.2


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings], (
                anchor
            )


def test_the_source_cites_pages_that_exist():
    for source in (ROOT / "jaxcic").rglob("*.py"):
        for page in re.findall(r"docs/[\w/-]+\.md", source.read_text("utf-8")):
            assert (ROOT / page).exists(), f"{source}: {page}"


def test_the_architecture_names_files_that_exist():
    names = re.findall(r"`([a-z_/]+(?:\.pyi?|/))`", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    assert len(names) > 20
    for name in names:
        assert (ROOT / "jaxcic" / name).exists() or (ROOT / name).exists(), name
