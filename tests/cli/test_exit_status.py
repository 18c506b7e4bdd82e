"""Status 1 is a verdict on the data, so no failure may end with it."""

import os
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from click.testing import CliRunner

from jaxcic.cli.main import cli


@pytest.mark.parametrize(
    ("command", "error", "status", "words"),
    [
        (["fit"], ZeroDivisionError, 3, "Internal error"),
        (["fit"], EOFError, 3, "Internal error"),
        (["fit"], KeyboardInterrupt, 130, "interrupted"),
        (["campaign", "--out", "t.csv"], ZeroDivisionError, 3, "ZeroDivisionError"),
    ],
)
def test_a_failure_inside_a_fit(tmp_path, monkeypatch, command, error, status, words):
    def fail(*_, **__):
        raise error

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(import_module("jaxcic.fitting.blocks").Blocks, "at", fail)
    np.save("frame.npy", np.random.default_rng(0).normal(100, 5, (64, 64)).astype(np.uint16))
    run = CliRunner().invoke(cli, [*command, "frame.npy"])
    assert run.exit_code == status and words in run.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="Windows reports a closed pipe otherwise")
def test_a_closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run(
        [sys.executable, "-m", "jaxcic", "info", "-h"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (run.returncode, run.stderr) == (141, b"")
