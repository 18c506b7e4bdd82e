import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

import jaxcic
from jaxcic.cli.main import cli
from jaxcic.diagnostics import error

CAMERA = jaxcic.Params(bias=1603.0, read_noise=24.0, register_cic=1e-4, gain=200.0, flux=0.012)
COUNT = "count stack.fits --calibration fit.json --out flux.fits"
SAMPLE = Path(__file__).parents[1] / "samples" / "flux-map-1.fits"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, calibration_of):
    monkeypatch.chdir(tmp_path)
    camera = {"camera": {"gain": {"value": 200.0, "source": "EMGAIN_C"}}}
    calibration_of(CAMERA, 16.0, errors=(0, 0, 0, 0.1, 1e-3), provenance=camera).save("fit.json")
    calibration_of(CAMERA, 16.0, diagnostics=(error("no_multiplication", "no gain"),)).save("bad.json")
    frames = jaxcic.simulate(CAMERA.replace(flux=0.3), (12, 10, 12), e_per_dn=16.0).astype(np.uint16)
    fits.writeto("stack.fits", frames, fits.Header({"EMGAIN_C": 300.0}))


def run(line):
    return CliRunner().invoke(cli, line.split(), catch_exceptions=False)


def test_count_writes_the_map_with_its_calibration():
    done = run(f"{COUNT} --region 2:10,0:12 --subtract-dark --json - --plot map.png")
    expected = jaxcic.count("stack.fits", "fit.json", region="2:10,0:12", subtract_dark=True)
    assert done.exit_code == 0 and "gain is 300.0 (EMGAIN_C), but the calibration's is 200.0" in done.stderr
    assert json.loads(done.stdout)["mean_flux"]["value"] == pytest.approx(expected.flux.mean())
    with fits.open("flux.fits") as hdus:
        assert hdus[0].data == pytest.approx(expected.flux, rel=1e-6)
        assert hdus["ERROR"].data == pytest.approx(expected.error, rel=1e-6)
        assert hdus["CALERR"].data == pytest.approx(expected.calibration_error, rel=1e-6)
        header = hdus[0].header
        assert [header[key] for key in ("CALGAIN", "E_GAIN", "DARKSUB", "NFRAMES")] == [12.5, 0.1, True, 12]
    assert Path("map.png").exists()


@pytest.mark.parametrize("line", [COUNT, "photons stack.fits --calibration fit.json --out movie.fits"])
def test_a_master_bias_from_another_amplifier_is_named(line):
    fits.setval("stack.fits", "OUTAMP", value="EM")
    for amplifier in ("EM", "Conventional"):
        fits.writeto(f"{amplifier}.fits", np.full((10, 12), 100.0), fits.Header({"OUTAMP": amplifier}))
        done = run(f"{line} --master-bias {amplifier}.fits")
        assert done.exit_code == 0 and ("the master bias's is" in done.stderr) == (amplifier != "EM")


def test_the_layout_keeps_all_that_format_1_had():
    assert run(f"{COUNT} --estimator threshold --threshold 106").exit_code == 0
    with fits.open("flux.fits") as new, fits.open(SAMPLE) as old:
        for number, hdu in enumerate(old):
            assert (new[number].name, new[number].data.dtype) == (hdu.name, hdu.data.dtype)
            assert set(hdu.header) <= set(new[number].header)


def test_long_tails_are_masked_unless_that_is_forbidden():
    frames = jaxcic.simulate(CAMERA, (2, 24, 128), e_per_dn=16.0)
    frames[1, 12, 20:] += (3000 * np.exp(-np.arange(108) / 20)).astype(int)
    fits.writeto("stack.fits", frames, overwrite=True)
    for flag, masked in (("", True), ("--no-cosmic-rays", False)):
        assert json.loads(run(f"{COUNT} --json - {flag}").stdout)["options"]["cosmic_rays"] is masked


def test_count_exits_with_1_when_no_pixel_is_measured():
    fits.writeto("stack.fits", np.full((3, 8, 8), 65535, np.uint16), overwrite=True)
    assert run(COUNT).exit_code == 1
    assert np.all(fits.getdata("flux.fits", "QUALITY") == 6)


def test_threshold_and_snr_take_the_calibration_either_way():
    for name in ("threshold", "snr"):
        first, second = (
            run(f"{name} {given} --flux 0.1 --json -") for given in ("fit.json", "--calibration fit.json")
        )
        assert first.stdout == second.stdout
        assert json.loads(first.stdout) == getattr(jaxcic, name)("fit.json", 0.1).to_dict()
    assert "for the false rate" in run("threshold fit.json --false-rate 1e-4").stdout
    assert "Quickest way to SNR 8" in run("snr fit.json --rate 1 --max-frame-time 2 --target 8").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("threshold", "one calibration"),
        ("threshold bad.json", "bad.json: is not a valid fit"),
        ("threshold stack.fits", "stack.fits: is not a jaxcic result"),
        ("threshold fit.json --json fit.json", "is an input"),
        ("snr fit.json --rate 1", "needs --max-frame-time"),
        ("snr fit.json --read-time 1", "needs --rate"),
        ("snr fit.json --rate 1 --flux 1", "does not go with"),
        ("count stack.fits --calibration fit.json --out stack.fits", "is an input"),
        ("count stack.fits --calibration fit.json --out fit.json", "is an input"),
        (f"{COUNT} --range 0:9", "no option 'range'"),
    ],
)
def test_unusable_input(line, message):
    done = run(line)
    assert done.exit_code == 2 and message in done.stderr and not Path("flux.fits").exists()
