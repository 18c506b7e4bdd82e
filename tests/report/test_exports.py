"""Exports, checked with each program's own formula for photons."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from click.testing import CliRunner

import jaxcic
from jaxcic.cli.main import cli
from jaxcic.diagnostics import error
from jaxcic.results.fit_result import Estimate

SAMPLES = Path(__file__).parents[1] / "samples"
TRUTH = jaxcic.Params(bias=4000.0, read_noise=40.0, register_cic=0.0, gain=20.4, flux=50.0)
K = 8.0


def calibration(commanded=25.0, e_per_dn=K, **values):
    values = {"gain": TRUTH.gain, "gain_dn": TRUTH.gain / K, "bias_dn": 500.0, "read_noise_dn": 5.0} | values
    fit = jaxcic.load(SAMPLES / "fit-1.json")
    settings = {"gain": commanded, "amplifier": "EM", "readout_rate": 17.0, "preamp": "Gain 3"}
    camera = {key: {"value": value, "source": ""} for key, value in settings.items() if value}
    parameters = fit.parameters | {name: Estimate(value, 0.01) for name, value in values.items()}
    provenance = {"files": ["darks.fits"], "camera": camera}
    return replace(fit, e_per_dn=e_per_dn, parameters=parameters, provenance=provenance)


def write_frame(name, commanded=25.0, **cards):
    header = fits.Header({"EMGAIN_C": commanded, "EMGAIN_A": 1.0, **cards})
    image = fits.ImageHDU(np.arange(40_000, 40_048, dtype=np.uint16).reshape(6, 8), header)
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(name, checksum=True)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibration().save("fit.json")
    write_frame("darks.fits")


def run(line):
    return CliRunner().invoke(cli, ["export", *line.split()], catch_exceptions=False)


@pytest.mark.parametrize(("e_per_dn", "growth"), [(K, 0.0), (None, 0.0), (K, 0.1)])
def test_every_program_recovers_the_light(e_per_dn, growth):
    mean = jaxcic.simulate(TRUTH, (64, 64), e_per_dn=K, cic_per_flux=growth).mean()
    fit = calibration(e_per_dn=e_per_dn, cic_per_flux=growth)
    done = jaxcic.export(fit, "picasso", "config.yaml", camera="iXon")
    picasso = yaml.safe_load(Path("config.yaml").read_text())["Cameras"]["iXon"]
    jaxcic.export(fit, "table", "camera.csv")
    rows = csv.DictReader(Path("camera.csv").read_text().splitlines())
    field = {(row["tool"][0], row["field"]): yaml.safe_load(row["value"]) for row in rows}
    photons = [
        (mean - picasso["Baseline"]) * picasso["Sensitivity"] / picasso["DefaultGain"],
        (mean - field["T", "offset"]) * field["T", "photons2ADU"] / field["T", "gainEM"],
        (mean - field["S", "offset"]) * field["S", "conversion"] / field["S", "emgain"],
        (mean - field["D", "baseline"]) * field["D", "e_per_adu"] / field["D", "em_gain"],
    ]
    assert photons == pytest.approx([50] * 4, abs=4 * np.sqrt(2.5 * 50) / 64)
    assert field["D", "read_sigma"] / field["D", "e_per_adu"] == pytest.approx(5, rel=1e-5)
    assert type(picasso["DefaultGain"]) is int and bool(done.warnings) == bool(growth or not e_per_dn)


def test_each_mode_keeps_its_own_entry():
    calibration(300.0, gain_dn=30.0, bias_dn=480.0).save("high.json")
    shutil.copy("fit.json", "again.json")
    series = jaxcic.load(SAMPLES / "transfer-1.json")
    series.save("k.json")
    assert "at gain 50: bias_dn was not measured" in run("k.json --to picasso --out -").stderr
    replace(series, gains=(series.gains[0]._replace(bias_dn=Estimate(490, 1)),)).save("k.json")
    done = run("fit.json high.json again.json k.json --to picasso --pixel-size 106.7 --out -")
    assert "Choose the mode by hand" in done.stdout and "Choose the mode by hand" in done.stderr
    cameras = yaml.safe_load(done.stdout)["Cameras"]
    assert len(cameras) == 5 and cameras["EMCCD (gain 1)"]["DefaultGain"] == 1
    entry = cameras["EMCCD (EM, 17 MHz, preamp Gain 3, gain 300)"]
    assert entry == {"Baseline": 480, "Sensitivity": 8, "DefaultGain": 240, "Pixelsize": 107}


def test_copies_carry_the_gain_of_their_own_setting():
    before = Path("darks.fits").read_bytes()
    assert run("fit.json --to corgidrp --out first").exit_code == 0
    with fits.open("first/darks.fits") as copy:
        assert copy[1].header["EMGAIN_M"] == pytest.approx(20.4) and copy[1].verify_checksum() == 1
    assert Path("darks.fits").read_bytes() == before
    assert Path("first/darks.fits").read_bytes()[-2880:] == before[-2880:]
    write_frame("bright.fits.gz", 300.0, KGAINPAR=8.7)
    done = jaxcic.export(["fit.json", calibration(300.0, gain_dn=30.0)], "corgidrp", "both", frames="*.fits*")
    assert [fits.getval(path, "EMGAIN_M", 1) for path in done.paths] == pytest.approx([240, 20.4])
    assert np.array_equal(fits.getdata(done.paths[0]), fits.getdata("bright.fits.gz"))
    assert "says 8.7" in done.warnings[0]


@pytest.mark.parametrize(
    ("fit", "line", "message"),
    [
        (
            replace(calibration(), diagnostics=(error("no_multiplication", "no gain"),)),
            "--to table --out new",
            "is not valid",
        ),
        (calibration(bias_dn=np.nan), "--to picasso --out new", "bias_dn was not measured"),
        (calibration(read_noise_dn=np.nan), "--to table --out new", "DECODE needs it"),
        (calibration(None, None), "--to picasso --out new", "--e-per-dn"),
        (calibration(e_per_dn=None), "--to corgidrp --out new", "--e-per-dn"),
        (calibration(300.0), "--to corgidrp --out new", "matches none"),
        (calibration(), "fit.json --to corgidrp --out new --frames darks.fits", "matches several"),
        (calibration(), "--to picasso --out fit.json", "never overwrites"),
        (calibration(), "--to corgidrp --out .", "never overwrites"),
        (calibration(), "--to corgidrp --out fit.json", "folder"),
        (calibration(), "--to table --out new --camera iXon", "only"),
        (calibration(), "--to picasso --out new --pixel-size 0.13", "nanometres"),
    ],
)
def test_a_refusal_writes_nothing(fit, line, message):
    fit.save("other.json")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = run(f"other.json {line}")
    assert done.exit_code == 2 and message in done.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_gain_of_one_is_exactly_one():
    result = jaxcic.load(SAMPLES / "transfer-1.json")
    write_frame("flat.fits", 1.0)
    factors = [each for each in np.arange(10, 200) / 10 if 1 / each * each != 1]
    for factor in factors:
        changed = replace(result, parameters=result.parameters | {"e_per_dn": Estimate(factor, 0.01)})
        (path,) = jaxcic.export(changed, "corgidrp", f"{factor}.fits", frames="flat.fits").paths
        assert fits.getval(path, "EMGAIN_M", 1) == 1
    assert factors


def test_corgidrp_needs_no_bias():
    assert jaxcic.export(calibration(bias_dn=np.nan, read_noise_dn=np.nan), "corgidrp", "copy.fits").paths
    assert fits.getval("copy.fits", "EMGAIN_M", 1) == pytest.approx(20.4)
