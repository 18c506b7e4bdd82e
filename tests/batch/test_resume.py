"""The journal: nothing lost, nothing repeated, nothing stale, nothing clobbered."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import jaxcic
from jaxcic.batch.journal import open_journal

pytestmark = pytest.mark.slow

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and locks")

# The real command, which is sent a signal as its fourth fit begins.
SIGNALLED = """
import importlib, itertools, os, signal, sys
from jaxcic.cli.main import main

signal.signal(signal.SIGINT, signal.default_int_handler)
module = importlib.import_module("jaxcic.fitting.single")
calls, number = itertools.count(1), int(sys.argv.pop())
real = module.fit

def fit(*args, **options):
    if next(calls) == 4:
        os.kill(os.getpid(), number)
    return real(*args, **options)

module.fit = fit
main()
"""


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_a_stopped_run_resumes(folder, fitted, assert_same, name, status):
    whole = jaxcic.campaign("cube.fits", per="frame")
    arguments = [
        "campaign",
        "cube.fits",
        "--per",
        "frame",
        "--out",
        "t.csv",
        str(getattr(signal, name).value),
    ]
    stopped = subprocess.run([sys.executable, "-c", SIGNALLED, *arguments], capture_output=True, text=True)
    assert stopped.returncode == status
    assert "Traceback" not in stopped.stderr
    assert not (folder / "t.csv").exists()
    kept = (folder / "t.csv.journal").read_text().count("\n") - 1
    # With two threads, the third fit may still have been running.
    assert 2 <= kept < 8
    assert (f"interrupted after {kept} of 8" in stopped.stderr) == (name == "SIGINT")
    fitted.clear()
    assert_same(jaxcic.campaign("cube.fits", "t.csv", per="frame"), whole)
    assert len(fitted) == 8 - kept


@pytest.mark.parametrize(("lines", "more"), [(0, 0), (0, 5), (0, 60), (1, 0), (2, 1), (3, 200), (4, -1)])
def test_a_journal_cut_anywhere_resumes(folder, fitted, assert_same, lines, more):
    whole = jaxcic.campaign("night", "t.csv")
    journal = folder / "t.csv.journal"
    text = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join(text[:lines]) + text[lines][:more])
    (folder / "t.csv").unlink()
    fitted.clear()
    assert_same(jaxcic.campaign("night", "t.csv"), whole)
    assert len(fitted) == 4 - max(lines - 1, 0)
    assert len([json.loads(line) for line in journal.read_bytes().splitlines()]) == 6


def test_a_damaged_line_costs_one_fit(folder, fitted, assert_same):
    whole = jaxcic.campaign("night", "t.csv")
    lines = (folder / "t.csv.journal").read_bytes().splitlines(keepends=True)
    lines[2] = bytes(100) + lines[2][100:]
    (folder / "t.csv.journal").write_bytes(b"".join(lines))
    with pytest.warns(UserWarning, match="damaged lines"):
        assert_same(jaxcic.campaign("night", "t.csv"), whole)
    assert len(fitted) == 5


@pytest.mark.filterwarnings("error::UserWarning")
def test_only_new_files_are_fitted_even_beside_the_table(folder, fitted, monkeypatch):
    jaxcic.campaign("night/dark[01].fits", "night/t.ecsv")
    monkeypatch.chdir("night")
    assert jaxcic.campaign(".", "t.ecsv")["valid"].tolist() == [True] * 4
    before = (folder / "night/t.ecsv").read_bytes()
    jaxcic.campaign(folder / "night", "t.ecsv")
    assert len(fitted) == 4
    assert (folder / "night/t.ecsv").read_bytes() == before


@pytest.mark.parametrize(("options", "row"), [({}, 1), ({"group_by": "RUN"}, 0)])
def test_a_changed_file_is_fitted_again(folder, fitted, options, row):
    before = jaxcic.campaign("night", "t.csv", **options)
    path = folder / "night/dark1.fits"
    status = path.stat()
    with fits.open(path, mode="update") as hdus:
        hdus[0].data += 2
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    fitted.clear()
    with pytest.warns(UserWarning, match="files have changed: 1"):
        after = jaxcic.campaign("night", "t.csv", **options)
    assert len(fitted) == 1
    rise = after["bias_dn"][row] - before["bias_dn"][row]
    assert rise == pytest.approx(2 / after["files"][row], abs=0.01)


def test_a_failure_is_tried_again(folder, fitted):
    names = ["night/dark0.fits", "late.fits"]
    assert list(jaxcic.campaign(names, "t.csv")["valid"]) == [True, False]
    (folder / "night/dark1.fits").rename("late.fits")
    assert list(jaxcic.campaign(names, "t.csv")["valid"]) == [True, True]
    assert len(fitted) == 2


def test_other_options_need_overwrite(folder, fitted):
    jaxcic.campaign("night", "t.csv")
    before = [(folder / name).read_bytes() for name in ("t.csv", "t.csv.journal")]
    with pytest.raises(jaxcic.InputError, match="region was not given and is now :150,:"):
        jaxcic.campaign("night", "t.csv", region=":150,:")
    assert [(folder / name).read_bytes() for name in ("t.csv", "t.csv.journal")] == before
    assert max(jaxcic.campaign("night", "t.csv", region=":150,:", overwrite=True)["pixels"]) == 150 * 160
    assert len(fitted) == 8


@pytest.mark.parametrize("as_file", [False, True])
def test_a_changed_mask_is_another_option(folder, as_file):
    mask = np.zeros((160, 160), np.uint8)
    np.save("mask.npy", mask)
    jaxcic.campaign("night/dark0.fits", "t.csv", mask="mask.npy" if as_file else mask)
    mask[3, 4] = 1
    np.save("mask.npy", mask)
    with pytest.raises(jaxcic.InputError, match="mask was"):
        jaxcic.campaign("night/dark0.fits", "t.csv", mask="mask.npy" if as_file else mask)


def test_other_files_do_not_replace_the_table_silently(folder):
    jaxcic.campaign("night/dark[01].fits", "t.csv")
    with pytest.raises(jaxcic.InputError, match="campaign of other files"):
        jaxcic.campaign("night/dark[23].fits", "t.csv")
    with pytest.warns(UserWarning, match="left out of the table"):
        assert len(jaxcic.campaign("night/dark[123].fits", "t.csv")) == 3


@pytest.mark.parametrize("name", ["t.csv", "t.csv.journal"])
def test_anothers_file_is_left_alone(folder, name):
    (folder / name).write_text("my notes")
    with pytest.raises(jaxcic.InputError, match="--overwrite"):
        jaxcic.campaign("night", "t.csv")
    assert [(path.name, path.read_text()) for path in folder.glob("t.*")] == [(name, "my notes")]


def test_an_edited_table_is_kept_and_overwrite_keeps_the_fits(folder, fitted):
    jaxcic.campaign("night", "t.csv")
    original = (folder / "t.csv").read_bytes()
    (folder / "t.csv").write_bytes(original + b"a remark\n")
    with pytest.raises(jaxcic.InputError, match="edited"):
        jaxcic.campaign("night", "t.csv")
    jaxcic.campaign("night", "t.csv", overwrite=True)
    assert (folder / "t.csv").read_bytes() == original
    assert len(fitted) == 4


def test_an_input_is_never_the_table(folder):
    (folder / "counts.csv").write_text("1,5\n2,9\n3,4\n")
    with pytest.raises(jaxcic.InputError, match="is an input"):
        jaxcic.campaign("counts.csv", "counts.csv", overwrite=True)


@posix
def test_one_run_at_a_time(folder):
    with open_journal(folder / "t.csv.journal"), pytest.raises(jaxcic.InputError, match="still running"):
        jaxcic.campaign("night", "t.csv")


def test_a_changed_sidecar_is_a_changed_file(folder, frames):
    frames[:2].astype("<u2").tofile("a.raw")
    text = "Byte Order: <\nData Type: uint16\nFrames: {}\nHeight: {}\nWidth: 160\n"
    (folder / "a.yaml").write_text(text.format(2, 160))
    assert jaxcic.campaign("a.raw", "t.csv", e_per_dn=8.0)["frames"] == 2
    (folder / "a.yaml").write_text(text.format(1, 320))
    with pytest.warns(UserWarning, match="files have changed"):
        assert jaxcic.campaign("a.raw", "t.csv", e_per_dn=8.0)["frames"] == 1
