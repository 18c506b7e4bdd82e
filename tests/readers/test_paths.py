import json
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcic.cli.main import main
from jaxcic.errors import InputError
from jaxcic.readers import expand_paths

DATA = ["dark 1.fits", "Dark 2.fits", "dark 10.fits", "dark[1].fits"]
OTHER = [".hidden.fits", "README", "readme.txt", "fit.json", "fit.png", "fit.html", "run_metadata.txt"]


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "night [1]"
    (folder / "inner").mkdir(parents=True)
    for name in DATA + OTHER:
        (folder / name).touch()
    return folder


def names(paths):
    return [path.name for path in expand_paths(paths)]


def test_folders_and_patterns_give_data_in_natural_order(folder, monkeypatch):
    assert names(folder) == names(folder / "*") == names(str(folder / "**" / "*.fits")) == DATA
    monkeypatch.chdir(folder)
    assert names("*.fits") == DATA


def test_existing_paths_are_literal(folder):
    assert names([folder / "dark[1].fits", folder / "fit.json"]) == ["dark[1].fits", "fit.json"]


def test_no_file_counts_twice(folder):
    (folder / "link.fits").symlink_to(folder / DATA[0])
    assert names([folder / "inner" / ".." / DATA[0], folder, folder / "*.fits"]) == DATA


@pytest.mark.parametrize("name", ["absent.fits", "*.tif", "inner", "x" * 300])
def test_no_match_is_an_error(folder, name):
    with pytest.raises(InputError, match="night"):
        expand_paths([folder, folder / name])


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=6, unique=True))
def test_numbers_sort_by_value(tmp_path_factory, numbers):
    folder = tmp_path_factory.mktemp("numbered")
    for number in numbers:
        (folder / f"f{number}.npy").touch()
    assert names(folder) == [f"f{number}.npy" for number in sorted(numbers)]


def test_patterns_that_no_shell_expanded(tmp_path, cube, monkeypatch, capsys):
    """As on Windows, where click would otherwise expand them, notes and all and in no order."""
    monkeypatch.chdir(tmp_path)
    for name in ("d10.npy", "d2.npy", "d[1].npy", "d1.npy"):
        np.save(name, cube)
    (tmp_path / "d.json").write_text("{}")
    monkeypatch.setattr(sys, "argv", ["jaxcic", "info", "d[1].npy", "d*", "--json", "-"])
    monkeypatch.setattr("click.core.os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    with pytest.raises(SystemExit, match="0"):
        main()
    shown = [entry["path"] for entry in json.loads(capsys.readouterr().out)["files"]]
    assert shown == ["d[1].npy", "d1.npy", "d2.npy", "d10.npy"]
