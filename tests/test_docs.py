"""The examples in the README and the manual run, and their links lead somewhere."""

import contextlib
import re
import shutil

import jax
import numpy as np
import pytest
import yaml

import jaxcic
from experiments._manual_examples import PAGES, ROOT, TUTORIAL, examples, run_page, write_recordings
from experiments.own_model import STAR

README, OWN_MODEL = ROOT / "README.md", ROOT / "docs" / "tasks" / "own-model.md"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    with contextlib.chdir(folder):
        run_page(TUTORIAL)
    write_recordings(folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page not in (README, TUTORIAL)], ids=name_of
)
def test_examples_run(page, calibrated, tmp_path, monkeypatch):
    shutil.copytree(calibrated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = run_page(page)
    if page == OWN_MODEL:
        errors = np.diag(np.linalg.inv(jax.jit(jax.hessian(names["loss"]))(names["star"]))) ** 0.5
        assert np.all(np.abs(names["star"] - STAR) < 4 * errors) and errors.max() < 0.2


def test_the_readme_has_the_example_that_is_run_on_the_page_for_own_models():
    assert examples(README) == examples(OWN_MODEL)[:1]


def test_the_citation_gives_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == jaxcic.__version__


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
