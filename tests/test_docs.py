"""The examples in the README and the manual run, and their links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "MPLBACKEND": "Agg",
}


def examples(page):
    """A page's shell blocks as one script, then its Python blocks as another."""
    blocks = re.findall(r"^(<!-- not run -->\n)?```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    scripts = {
        program: "\n".join(code for skipped, kind, code in blocks if kind == language and not skipped)
        for language, program in (("sh", ("bash", "-ec")), ("python", (sys.executable, "-c")))
    }
    return [[*program, script] for program, script in scripts.items() if script]


def run(command, folder):
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    script = (
        "jaxcic simulate darks.fits --shape 2,512,512 --e-per-dn 8; jaxcic fit darks.fits --json fit.json"
    )
    run(["bash", "-ec", script], folder)
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, calibrated, tmp_path):
    shutil.copytree(calibrated, tmp_path, dirs_exist_ok=True)
    for command in examples(page):
        run(command, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings], (
                anchor
            )
