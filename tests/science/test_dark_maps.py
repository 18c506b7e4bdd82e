from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

import jaxcic
from jaxcic import InputError, Params, dark_map
from jaxcic.cli.commands.movies import dark_map as command

pytestmark = pytest.mark.slow

CAMERA = Params(bias=1603.0, read_noise=24.0, register_cic=1e-4, gain=200.0, flux=0.012)
SAMPLES = Path(__file__).parents[1] / "samples"
WARM = np.indices((32, 32)).sum(axis=0) % 8 == 0
CIC, CURRENT = 0.03, 0.01 + 0.3 * WARM


def frames_of(exposure, light=0.0, seed=0):
    flux = CIC + CURRENT * exposure + light
    return jaxcic.simulate(CAMERA.replace(flux=flux), (100, 32, 32), e_per_dn=16.0, seed=seed).astype(
        np.uint16
    )


def assert_covered(residuals, errors):
    assert abs(residuals.mean()) < 4 * residuals.std() / residuals.size**0.5
    assert np.mean(residuals**2) == pytest.approx(np.mean(errors**2), rel=5 * (2 / residuals.size) ** 0.5)


@pytest.fixture(scope="module")
def calibration(calibration_of):
    return calibration_of(CAMERA, 16.0, errors=(0, 0, 1e-3, 0, 0))


@pytest.fixture(scope="module")
def darks():
    return {exposure: frames_of(exposure, seed=exposure) for exposure in (1, 4)}


@pytest.fixture(scope="module")
def lit():
    return frames_of(2, 0.1, seed=9)


def test_darks_at_one_exposure_are_subtracted_and_scaled(calibration, darks, lit, tmp_path):
    jaxcic.count(darks[4], calibration, exposure=4).save(tmp_path / "dark.fits")
    same = jaxcic.count(frames_of(4, 0.1), calibration, dark_map=tmp_path / "dark.fits", exposure=4)
    for chosen in (WARM, ~WARM):
        assert_covered(same.flux[chosen] - 0.1, same.variance[chosen] ** 0.5)
    # An error in the register's charge moves the frames and the darks alike.
    assert np.median(same.calibration_error) < 0.5 * np.median(
        jaxcic.count(lit, calibration).calibration_error
    )
    assert same.dark_subtracted and not same.warnings

    scaled = jaxcic.count(lit, calibration, dark_map=tmp_path / "dark.fits", exposure=2)
    assert "taken for CIC" in scaled.warnings[0] and 0.02 < scaled.calibration_error.mean() < 0.04
    # The shared 0.01 e⁻/s is not scaled, as the warning says.
    assert_covered(scaled.flux[WARM] - 0.08, scaled.variance[WARM] ** 0.5)
    part = jaxcic.count(lit, calibration, dark_map=tmp_path / "dark.fits", exposure=2, region="3:20,5:30")
    assert part.flux == pytest.approx(scaled.flux[3:20, 5:30], abs=0.02)


def test_two_exposures_tell_dark_current_from_cic(calibration, darks, lit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibration.save("fit.json")
    for exposure, frames in darks.items():
        fits.writeto(f"{exposure}.fits", frames, fits.Header({"EXPTIME": exposure}))
    done = CliRunner().invoke(command, "1.fits 4.fits --calibration fit.json --out map.fits --plot map.png")
    assert done.exit_code == 0 and "from darks at 1, 4 s" in done.stdout and Path("map.png").exists()
    with fits.open("map.fits") as hdus:
        assert_covered(hdus[0].data - CURRENT, hdus["CURRERR"].data)
        assert_covered(hdus["CIC"].data - CIC, hdus["CICERR"].data)
    found = jaxcic.count(lit, calibration, dark_map="map.fits", exposure=2)
    for chosen in (WARM, ~WARM):
        assert_covered(found.flux[chosen] - 0.1, found.variance[chosen] ** 0.5)
    with pytest.raises(InputError, match="states no exposure"):
        jaxcic.count(lit, calibration, dark_map="map.fits")
    with pytest.raises(InputError, match="is an input"):
        found.save("map.fits")


@pytest.mark.parametrize(
    ("keyword", "value", "setting"),
    [
        ("CCD-TEMP", -60, "temperature"),
        ("CCDSUM", "2 2", "binning"),
        ("SUBRECT", "33, 64, 32, 1", "subarray"),
    ],
)
def test_every_use_of_a_map_checks_its_settings(calibration, darks, tmp_path, keyword, value, setting):
    same = {"CCD-TEMP": -80, "CCDSUM": "1 1", "SUBRECT": "1, 32, 32, 1", "SERNO": "it's " * 12, "EXPTIME": 1}
    for name, changes in {"same": {}, "long": {"EXPTIME": 4}, "other": {keyword: value}}.items():
        fits.writeto(tmp_path / f"{name}.fits", darks[1][:6], fits.Header(same | changes))
    same, long, other, one, two = (tmp_path / f"{name}.fits" for name in ("same", "long", "other", 1, 2))

    def differing(result):
        found = result.to_dict()["diagnostics"]
        return [each["values"]["setting"] for each in found if each["code"] == "settings_differ"]

    jaxcic.count(same, calibration).save(one)
    dark_map([same, long], calibration).save(two)
    assert differing(dark_map([long, other], calibration)) == [setting]
    for call, given in (
        (jaxcic.count, {"dark_map": one}),
        (jaxcic.count, {"dark_map": two}),
        (jaxcic.photons, {"flux_map": one}),
    ):
        assert differing(call(other, calibration, **given)) == [setting]
    assert not differing(jaxcic.count(same, calibration, dark_map=two))
    fits.delval(two, "SETTINGS")
    assert jaxcic.count(same, calibration, dark_map=two).diagnostics[-1].code == "settings_not_recorded"


@pytest.mark.parametrize("rate, expected", [("1 MHz", []), ("10 MHz", ["readout_rate"])])
def test_every_use_of_a_master_bias_checks_its_settings(calibration, darks, tmp_path, rate, expected):
    frames, master = tmp_path / "frames.fits", tmp_path / "master.fits"
    fits.writeto(frames, darks[1][:6], fits.Header({"READOUT": "1 MHz"}))
    fits.writeto(master, np.zeros(darks[1].shape[1:]), fits.Header({"READOUT": rate}))
    for result in (
        jaxcic.fit(frames, master_bias=master),
        jaxcic.count(frames, calibration, master_bias=master),
        jaxcic.photons(frames, calibration, master_bias=master),
    ):
        found = result.to_dict()["diagnostics"]
        assert [each["values"]["setting"] for each in found if each["code"] == "settings_differ"] == expected


def test_a_wrong_exposure_is_noticed_among_three(calibration, darks):
    found = dark_map([darks[1], darks[4], darks[4]], calibration, exposures=[1, 2, 4])
    assert "misses a line" in found.warnings[0]


@pytest.mark.parametrize("name", ["flux-map-2.fits", "dark-map-1.fits"])
def test_saved_maps_serve(calibration, darks, name):
    image = fits.getdata(SAMPLES / name)
    frames = darks[1][:10, : image.shape[0], : image.shape[1]]
    found = jaxcic.count(frames, calibration, dark_map=SAMPLES / name, exposure=1)
    expected = image + (fits.getdata(SAMPLES / name, "CIC") if "dark" in name else 0)
    assert jaxcic.count(frames, calibration).flux - found.flux == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("call", "role"), [(jaxcic.count, "dark_map"), (jaxcic.photons, "flux_map")])
def test_a_map_of_a_newer_format_is_refused(calibration, darks, tmp_path, call, role):
    jaxcic.count(darks[1][:6], calibration).save(path := tmp_path / "new.fits")
    fits.setval(path, "FLUXFMT", value=99)
    with pytest.raises(InputError, match="newer format"):
        call(darks[1][:6], calibration, **{role: path})


def test_unsuitable_maps_are_refused(calibration, darks, tmp_path):
    frames = darks[1][:6]
    fits.writeto(tmp_path / "raw.fits", frames)
    plain, net = (jaxcic.count(frames, calibration, subtract_dark=each) for each in (False, True))
    for options, message in (
        ({"dark_map": tmp_path / "raw.fits"}, "raw.fits: is not a map"),
        ({"dark_map": tmp_path / "absent.fits"}, "absent.fits: cannot be read"),
        ({"dark_map": net}, "has had its dark flux subtracted"),
        ({"dark_map": plain, "subtract_dark": True}, "one or the other"),
        ({"dark_map": jaxcic.count(frames[:, :9], calibration)}, r"has shape \(9, 32\)"),
        ({"dark_map": plain.flux}, "not ndarray"),
    ):
        with pytest.raises(InputError, match=message):
            jaxcic.count(frames, calibration, **options)
    for sets, exposures, message in (
        ([frames], [1], "two or more"),
        ([frames, frames], None, "set 1: states no exposure"),
        ([frames, frames], [2, 2], "every set has the exposure 2"),
    ):
        with pytest.raises(InputError, match=message):
            dark_map(sets, calibration, exposures=exposures)
