import numpy as np
import pytest
import tifffile
from astropy.io import fits
from click.testing import CliRunner

import jaxcic
from jaxcic import InputError, Params
from jaxcic.cli.main import cli

CAMERA = Params(bias=1603.0, read_noise=24.0, register_cic=1e-4, gain=200.0, flux=0.2)
RESPONSE = np.tile(np.linspace(0.5, 1.5, 32), (32, 1))
PHOTONS, EFFICIENCY = 2.0, 0.6


def frames_of(photons, frames, seed):
    flux = CAMERA.flux + EFFICIENCY * RESPONSE * photons
    return jaxcic.simulate(CAMERA.replace(flux=flux), (frames, 32, 32), e_per_dn=16.0, seed=seed)


def assert_covered(residuals, errors):
    assert abs(residuals.mean()) < 4 * residuals.std() / residuals.size**0.5
    excess = residuals**2 - errors**2
    assert abs(excess.mean()) < 4 * excess.std() / excess.size**0.5


@pytest.fixture(scope="module")
def calibration(calibration_of):
    return calibration_of(CAMERA, 16.0)


@pytest.fixture(scope="module")
def lit():
    return frames_of(PHOTONS, 100, 1)


def test_a_counted_flat_gives_photons_with_its_own_noise(calibration, lit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibration.save("fit.json")
    fits.writeto("lit.fits", lit)
    # This flat is about as noisy as the map, so errors without its share would be 30 % too small.
    jaxcic.count(frames_of(8, 20, 2), calibration, subtract_dark=True).save("flat.fits")
    line = "count lit.fits --calibration fit.json --subtract-dark --flat flat.fits --quantum-efficiency 0.6"
    done = CliRunner().invoke(cli, f"{line} --out map.fits")
    assert done.exit_code == 0 and "photons per pixel" in done.stdout
    with fits.open("map.fits") as hdus:
        assert hdus[0].header["BUNIT"] == hdus["ERROR"].header["BUNIT"] == "photon / (pixel frame)"
        assert_covered(hdus[0].data - PHOTONS, hdus["ERROR"].data)
    assert "is an input" in CliRunner().invoke(cli, f"{line} --out flat.fits").output
    with pytest.raises(InputError, match="own electrons"):
        jaxcic.count(lit, calibration, dark_map="map.fits")


def test_a_movie_in_photons(calibration, lit):
    flat = 700 * RESPONSE
    flat[0, [0, -1]] = np.nan
    movie = jaxcic.photons(lit, calibration, subtract_dark=True, flat=flat, quantum_efficiency=EFFICIENCY)
    known = np.isfinite(flat)
    assert np.isnan(movie.electrons[:, ~known]).all() and movie.unit == "photon"
    assert_covered(movie.electrons[:, known] - PHOTONS, movie.error[:, known])
    assert movie.light_curve == pytest.approx(np.nanmean(movie.electrons, axis=(1, 2)), rel=1e-4)
    assert movie.mean_flux.value == pytest.approx(np.nanmean(movie.electrons), rel=1e-4)
    assert abs(movie.mean_flux.value - PHOTONS) < 4 * movie.mean_flux.error


def test_a_flat_is_scaled_as_a_whole_and_dark_electrons_are_named(calibration, lit):
    plain = jaxcic.count(lit, calibration, region="0:32,0:8")
    found = jaxcic.count(lit, calibration, region="0:32,0:8", flat=RESPONSE)
    assert found.flux == pytest.approx(plain.flux / RESPONSE[:, :8]) and found.unit == "electron"
    assert found.diagnostics[-1].code == "dark_taken_for_light"


def test_unsuitable_flats_and_efficiencies(calibration, lit):
    raw = jaxcic.count(lit[:6], calibration, flat=frames_of(100, 1, 3)[0])
    assert "raw_flat" in [each.code for each in raw.diagnostics]
    for options, message in (
        ({"quantum_efficiency": 90}, "at most 1"),
        ({"flat": 0 * RESPONSE}, "positive mean"),
        ({"flat": RESPONSE[:9]}, r"has shape \(9, 32\)"),
        ({"flat": RESPONSE, "mode": "threshold"}, "takes no dark flux, flat"),
    ):
        with pytest.raises(InputError, match=message):
            jaxcic.photons(lit[:6], calibration, **options)


@pytest.mark.parametrize("region", ["0:32,3:4", "3:4,0:32", "3:4,3:4", "0:32,0:3"])
def test_a_narrow_movie_is_a_tiff_of_its_frames(calibration, lit, tmp_path, region):
    movie = jaxcic.photons(lit[:6], calibration, region=region)
    movie.save(tmp_path / "movie.tif")
    with tifffile.TiffFile(tmp_path / "movie.tif") as file:
        assert np.array_equal([page.asarray() for page in file.pages], movie.electrons)
        assert file.imagej_metadata["frames"] == 6
