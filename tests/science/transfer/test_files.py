"""`jaxcic transfer` on files, and its saved result."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from click.testing import CliRunner

import jaxcic
from experiments._flats import FlatCamera
from jaxcic.cli.main import cli
from jaxcic.errors import InputError
from jaxcic.results.fit_result import Estimate
from jaxcic.science.transfer.recordings import read_names

CAMERA, SHAPE = FlatCamera(drift=0), (6, 48, 48)
SAMPLE = Path(__file__).parents[2] / "samples" / "transfer-1.json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words):
    return CliRunner().invoke(cli, ["transfer", *map(str, words)], catch_exceptions=False)


def write_exposures(camera=CAMERA, **cards):
    exposures = [0, 1, 2, 4, 8, 16]
    for seconds, stack in zip(exposures, camera.flats(2000 * np.array(exposures), SHAPE, 0), strict=True):
        for number, frame in enumerate(stack):
            fits.writeto(f"{number}_{seconds}.fits", frame, fits.Header({"EXPTIME": seconds, **cards}))


def test_headers_give_output_darks_and_linearity():
    write_exposures(replace(CAMERA, nonlinearity=-0.01 / 32_000), EMMODE="Conventional", EMGAIN=2)
    done = run(".", "--json", "k.json", "--plot", "k.png")
    saved = json.loads(Path("k.json").read_text())
    found = {name: each["value"] for name, each in saved["parameters"].items()}
    assert (done.exit_code, done.stderr) == (0, "") and "the conventional output" in done.stdout
    assert abs(found["e_per_dn"] - 4) < 4 * saved["parameters"]["e_per_dn"]["error"] < 0.5
    assert found["bias_dn"] == pytest.approx(500, abs=0.3)
    assert found["exposure_nonlinearity"] == pytest.approx(-0.01, abs=0.002)
    assert Path("k.png").stat().st_size and jaxcic.load("k.json").to_dict() == saved


def test_names_give_gains_darks_and_maps():
    for number, stack in enumerate(CAMERA.flats([300, 3000, 30_000], SHAPE, 1)):
        tifffile.imwrite(f"preamp_gain2_level{number}.tif", stack)
    for name, gain in (("em20", 18), ("100x-gain", 85)):
        tifffile.imwrite(f"{name}.tif", CAMERA.flats([300], SHAPE, 1, gain)[0])
    for name, value in (("master_bias", 500), ("em20_dark", 500), ("noise_map", 7.5)):
        tifffile.imwrite(f"{name}.tif", np.full(SHAPE[1:], value, np.float32))
    result = jaxcic.transfer("*.tif")
    assert [each.gain.value for each in result.gains] == pytest.approx([18, 85], rel=0.02)
    for text in (
        "as dark, by name",
        "maps, by name: noise_map.tif",
        "from the name",
        "no darks at commanded gain 100",
    ):
        assert text in result.table()
    assert jaxcic.gain_curve([result]).at(20)[0] == pytest.approx(result.gains[0].gain.value)
    assert len(jaxcic.plot_transfer(result).axes) == 3
    assert "by its name" in run("em20.tif").stderr
    assert "only if the bias is known" in run("preamp*", "em20.tif").stderr
    Path("preamp_gain2_level2.tif").rename("dark.tif")
    assert "dark.tif: is taken as dark, but" in run("preamp*", "dark.tif").stderr


def test_folders_give_gains_exposures_and_darks(tmp_path):
    sets = {"gain1/20ms": (600, 1), "gain1/0.2s": (6000, 1), "gain1/1s": (30_000, 1), "gain1/darks": (0, 1)}
    sets |= {"lit_em20/10ms": (300, 18), "lit_em20/dark": (0, 1)}
    for name, (light, gain) in sets.items():
        # The folder that holds everything says nothing about any one file.
        (folder := tmp_path / "dark current at gain 300" / name).mkdir(parents=True)
        tifffile.imwrite(folder / "a.tif", CAMERA.flats([light], SHAPE, 1, gain)[0])
    result = jaxcic.transfer("dark*/**/*.tif")
    assert result.valid and not result.warnings and result.gains[0].commanded == 20
    assert result.gains[0].gain.value == pytest.approx(18, rel=0.02)


@pytest.mark.parametrize(
    ("name", "gain", "exposure"),
    [
        ("exp0p5s_em_20240501", None, 0.5),
        ("gain_2024-05-01_2.5 sec", None, 2.5),
        ("5sigma_em3_50us", 3, 5e-5),
    ],
)
def test_numbers_in_names(name, gain, exposure):
    assert next(iter(read_names([Path("run", f"{name}.tif")]).values()))[:2] == (gain, exposure)


def test_conventional_flats_give_the_gain_in_dn():
    write_exposures(replace(CAMERA, response_scatter=0), EMMODE="Conventional", PREAMP=1)
    for name, seconds in (("em", 0.05), ("em_dark", 0)):
        frames = jaxcic.simulate(jaxcic.Params(15_000, 60, 0, 45, 2000 * seconds), SHAPE, e_per_dn=15)
        fits.writeto(
            f"{name}.fits",
            frames,
            fits.Header({"EXPTIME": seconds, "EMGAIN": 50, "OUTAMP": "EM", "PREAMP": 2}),
        )
    done = run(".", "--json", "k.json", "--plot", "k.png")
    result = jaxcic.load("k.json")
    (found,) = result.gains
    assert (done.exit_code, done.stderr, result.amplifier) == (0, "", "conventional")
    assert abs(found.gain_dn.value - 3) < 4 * found.gain_dn.error < 0.4 and np.isnan(found.gain.value)
    Path("em_dark.fits").unlink()
    assert "add darks at this gain" in run(".").stderr


@pytest.mark.parametrize(
    ("cards", "words", "message"),
    [
        ({"EMGAIN": 300}, "", "multiplication is on (commanded gain 300, by its header)"),
        ({"EMGAIN": 300}, "--commanded 1", "header gives the gain as 300"),
        ({"EMMODE": "Conventional"}, "--amplifier EM", "amplifier"),
        ({"BUNIT": "electron"}, "", "raw DN"),
        ({}, "--commanded 1,2", "one for each"),
        ({}, "--json 0_1.fits", "will not be overwritten"),
    ],
)
def test_bad_input_is_named(cards, words, message):
    write_exposures(**cards)
    done = run(".", *words.split())
    assert done.exit_code == 2 and message in done.stderr


def test_the_first_format_opens():
    result = jaxcic.load(SAMPLE)
    saved = json.loads(SAMPLE.read_text())
    assert list(result.notes) == saved["notes"] and result.valid and result.gains[0].commanded == 50


def test_an_error_of_e_per_dn_moves_a_gain_curve_but_does_not_tilt_it(calibration_of):
    def curve(shared):
        fits = []
        for gain in (100.0, 900.0):
            fit = calibration_of(jaxcic.Params(0, 30, 0, gain, 0.1), 4.0, errors=(0, 0, 0, gain / 400, 0))
            error = gain * np.hypot(0.01, shared)
            parameters = fit.parameters | {"gain": Estimate(gain, error)}
            fits.append(replace(fit, parameters=parameters, covariance=np.diag([0, 0, 0, error**2, 0])))
        return jaxcic.gain_curve(fits, [100, 900])

    assert curve(0.05).exponent.error == pytest.approx(curve(0).exponent.error)
    assert curve(0.05).at(300)[1] == pytest.approx(300 * np.sqrt(0.05**2 + 0.01**2 / 2))
    for given in ([SAMPLE], SAMPLE):
        with pytest.raises(InputError, match="leave out --commanded"):
            jaxcic.gain_curve(given, [5])
    with pytest.raises(InputError, match="joint fit, not TransferResult"):
        jaxcic.dark_current(jaxcic.load(SAMPLE))
