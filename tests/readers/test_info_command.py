import json

import click
import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

from jaxcic.cli.commands.info import info as command
from jaxcic.cli.data_options import READ_OPTIONS, pop_data
from jaxcic.errors import InputError
from jaxcic.readers.source import ReadOptions


def info(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


@click.command(params=READ_OPTIONS)
def echo(**options):
    return pop_data(options)["read"]


def test_roman_frame(tmp_path):
    hdu = fits.ImageHDU(np.full((1200, 2200), 40000, "u2"), fits.Header({"EMGAIN_C": 1200, "KGAINPAR": 8.7}))
    hdu.writeto(tmp_path / "a.fits")
    result = info(tmp_path / "a.fits", "--json", tmp_path / "a.json")
    assert result.exit_code == 0
    for text in ("Roman", "uint16", "1200  (EMGAIN_C)", "8.7  (KGAINPAR)", "13:1037,1088:2112"):
        assert text in result.stdout
    (entry,) = json.loads((tmp_path / "a.json").read_text())["files"]
    assert entry["settings"]["gain"] == {"value": 1200, "source": "EMGAIN_C"}
    assert (entry["shape"], entry["values"]["max"]) == ([1, 1200, 2200], 40000)
    with pytest.raises(InputError, match="will not be overwritten"):
        info(tmp_path / "a.fits", "--json", tmp_path / "a.fits")


def test_bad_files_are_reported_and_the_rest_go_on(tmp_path, cube):
    fits.writeto(tmp_path / "a.fits.gz", cube)
    (tmp_path / "a.fits.gz").write_bytes((tmp_path / "a.fits.gz").read_bytes()[:-500])
    np.save(tmp_path / "b.npy", np.full((9, 9), np.nan))
    np.savez(tmp_path / "c.npz", jaxcic_histogram=1)
    (tmp_path / "d.csv").write_text("99,5\n100,7\n")
    result = info(tmp_path, tmp_path / "absent", "--json", "-")
    entries = json.loads(result.stdout)["files"]
    assert result.exit_code == 2
    assert "truncated" in result.stderr and "absent: no such file" in result.stderr
    formats = [entry.get("file_format") for entry in entries]
    assert formats == [None, None, "npy", "histogram saved by jaxcic", "histogram"]
    assert "12 pixels in 2 bins" in info(tmp_path).stdout


def test_options_become_one_argument():
    arguments = "--array x --frame-axis -1 --frames 1::2 --raw-shape 4,8 --raw-dtype >i4 --raw-offset 0"
    assert echo(arguments.split(), standalone_mode=False) == ReadOptions("x", -1, np.s_[1::2], (4, 8), ">i4")
    assert echo([], standalone_mode=False) == ReadOptions()


@pytest.mark.parametrize(
    "arguments", ["--frames 3", "--frames 0:9:0", "--raw-shape 4", "--raw-shape 0,4", "--raw-offset 8"]
)
def test_bad_options(arguments):
    result = CliRunner().invoke(echo, arguments.split())
    assert result.exit_code == 2 and arguments.split()[0] in result.stderr
