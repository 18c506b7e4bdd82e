import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from click.testing import CliRunner
from scipy import stats

import jaxcic
from jaxcic import InputError, Params, photons
from jaxcic.cli.commands.movies import photons as command

pytestmark = pytest.mark.slow

CAMERA = Params(bias=1603.0, read_noise=24.0, register_cic=1e-4, gain=200.0, flux=0.012)
K = 16.0
SAMPLE = Path(__file__).parents[1] / "samples" / "photons-1.fits"


def frames_of(flux, shape, **options):
    return jaxcic.simulate(CAMERA.replace(flux=flux), shape, e_per_dn=K, **options)


def assert_zero(residuals, slack=0.0):
    assert abs(residuals.mean()) < 4 * residuals.std() / residuals.size**0.5 + slack


@pytest.fixture(scope="module")
def calibration(calibration_of):
    return calibration_of(CAMERA, K)


@pytest.fixture(scope="module")
def faint():
    return frames_of(0.3, (6, 40, 48))


@pytest.mark.parametrize("direction", ["next column", "previous row"])
def test_each_frame_is_unbiased_and_its_errors_are_right(calibration_of, direction):
    flux = np.tile([0.05, 20.0, 0.05, 1.0], 24) * np.array([1, 0, 1, 1])[:, None, None]
    frames = frames_of(flux, (4, 96, 96), deferred=0.05, cic_per_flux=0.07) + np.arange(4)[:, None, None]
    turn = (lambda cube: cube) if "column" in direction else (lambda cube: cube.transpose(0, 2, 1)[:, ::-1])
    detector = {"response": {"direction": direction}}
    found = photons(
        turn(frames), calibration_of(CAMERA, K, deferred=0.05, detector=detector, cic_per_flux=0.07)
    )
    truth = turn(np.broadcast_to(flux, frames.shape))
    for electrons, error, expected in zip(found.electrons, found.error, truth, strict=True):
        for level in np.unique(expected):
            residuals, errors = (electrons - level)[expected == level], error[expected == level]
            assert_zero(residuals)
            # The register's own charge is given the noise of light, which is up to Q/P too much.
            assert_zero(residuals**2 - errors**2, 0.0114)
    assert not found.warnings


def test_deferred_charge_of_unknown_direction_is_owned_up_to(calibration_of, faint):
    calibration = calibration_of(CAMERA, K, deferred=0.05)
    assert "--deferred-to" in photons(faint, calibration).warnings[0]
    assert photons(faint, calibration, deferred_to="next-row").deferred_to == "next row"


def test_counts_are_values_above_the_threshold(calibration, faint):
    frames = faint.astype(float)
    frames[2, 3, 4] = np.nan
    found = photons(frames, calibration, threshold_dn=108, bias_dn=CAMERA.bias / K)
    assert np.array_equal(found.electrons, np.where(np.isnan(frames), np.nan, frames > 108), equal_nan=True)


def test_the_posterior_matches_a_sum_over_electron_numbers(calibration_of):
    """In the standard model the avalanche of n electrons is a Gamma variate. Far tails are included."""
    camera = CAMERA.replace(register_cic=0.0)
    raw, flux = np.meshgrid([97, 100, 103, 105, 107, 112, 130, 200, 700, 1500], [0.003, 0.2, 1.5, 12.0, 90.0])
    signal, n = (raw * K - camera.bias)[..., None], np.arange(1, 400)
    sigma, charge = np.hypot(24, K / 12**0.5), np.arange(1.0, 24_000, 2)
    lit = stats.norm.pdf(signal[0] - charge, scale=sigma) @ (
        2 * stats.gamma.pdf(charge[:, None], n, scale=200)
    )
    lit = lit * stats.poisson.pmf(n, flux[..., None])
    total = lit.sum(axis=-1) + np.exp(-flux) * stats.norm.pdf(signal[..., 0], scale=sigma)
    found = photons(raw, calibration_of(camera, K, model="standard"), flux_map=flux, bias_dn=camera.bias / K)
    # Where a reading has a chance below 1e-8, the read noise is left out of the avalanche.
    likely = (flux < 10) | (raw > 120)
    assert found.electrons[0][likely] == pytest.approx((lit @ n / total)[likely], rel=0.03, abs=0.04)
    assert found.probability[0][likely] == pytest.approx((lit.sum(axis=-1) / total)[likely], abs=0.04)


def test_the_posterior_averages_to_its_prior(calibration_of):
    frames = frames_of(0.7, (4, 128, 128), cic_per_flux=0.1)
    found = photons(frames, calibration_of(CAMERA, K, cic_per_flux=0.1), flux_map=0.7)
    assert_zero(found.electrons - 0.7)
    assert_zero(found.probability - (1 - np.exp(-0.7)))


@pytest.fixture(scope="module")
def atoms():
    """Two sites that are bright in half the frames, and a third that never is."""
    spot = np.outer(*[np.exp(-((np.arange(5) - 2) ** 2) / 2)] * 2)
    states = np.random.default_rng(0).random((2500, 3)) < (0.5, 0.5, 0)
    flux = 0.03 + np.kron((states * (3, 6, 0))[:, None], spot / spot.sum())
    return states, flux.max(axis=0), frames_of(flux, flux.shape)


@pytest.mark.parametrize("known", [True, False])
def test_the_predicted_fidelity_is_that_of_the_frames(calibration, atoms, known):
    states, bright, frames = atoms
    boxes = ["0:5,0:5", "0:5,5:10"]
    options = {"sites": boxes, "bright": bright, "dark": 0.03} if known else {"sites": [*boxes, "0:5,10:15"]}
    found = photons(frames, calibration, **options)
    for number, site in enumerate(found.sites[:2]):
        summed = found.electrons[..., 5 * number : 5 * number + 5].sum(axis=(1, 2))
        for called, predicted in (
            (site.log_ratio > 0, site.fidelity.value),
            (summed > site.threshold, site.threshold_fidelity),
        ):
            error = np.hypot((predicted * (1 - predicted) / len(called)) ** 0.5, site.fidelity.error)
            assert abs(np.mean(called == states[:, number]) - predicted) < 4 * error
        assert site.fidelity.value > site.threshold_fidelity
        assert site.bright - site.dark == pytest.approx(3 * (number + 1), rel=0.1)
    if not known:
        assert np.isnan(found.sites[2].log_ratio).all() and "do not show two states" in found.warnings[0]


def test_files_hold_the_movie(calibration, atoms, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibration.save("fit.json")
    frames = atoms[2][:800].astype(np.uint16)
    frames[7, 0, 12] = 65535
    fits.writeto("movie.fits", frames)
    fits.writeto("mask.fits", np.tile(np.isin(np.arange(15), (1, 2, 3, 6, 7, 8)), (5, 1)).astype(np.uint8))
    expected = photons(frames, calibration, sites=["0:5,1:4", "0:5,6:9"])
    assert (
        np.argwhere(np.isinf(expected.error)).tolist() == [[7, 0, 12]]
        and "saturated" in expected.warnings[-1]
    )
    # Twice, since a movie may replace an earlier one.
    for out in ("cube.fits", "cube.tif") * 2:
        done = CliRunner().invoke(
            command, f"movie.fits --calibration fit.json --out {out} --sites mask.fits --json -"
        )
        assert done.exit_code == 0
    assert json.loads(done.stdout)["sites"][1]["log_ratio"] == pytest.approx(expected.sites[1].log_ratio)
    with fits.open("cube.fits") as hdus, fits.open(SAMPLE) as old:
        hdus.verify("exception")
        assert np.array_equal(hdus[0].data, expected.electrons) and np.array_equal(
            hdus[1].data, expected.error
        )
        assert hdus["LOGRATIO"].data[:, 1] == pytest.approx(expected.sites[1].log_ratio, rel=1e-6)
        assert [each.name for each in hdus] == [each.name for each in old]
        assert set(old[0].header) - {"OWNGAIN", "E_OWN"} <= set(hdus[0].header)
    for name, cube in (("cube.tif", expected.electrons), ("cube_error.tif", expected.error)):
        with tifffile.TiffFile(name) as tiff:
            assert tiff.imagej_metadata["frames"] == 800 and np.array_equal(tiff.asarray(), cube)
    expected.save("saved.fits")
    assert np.array_equal(fits.getdata("saved.fits"), expected.electrons)
    assert not list(Path().glob(".*"))


def test_memory_does_not_grow_with_the_frames(calibration, tmp_path):
    frames = frames_of(0.05, (4, 128, 128))

    def peak(number):
        tracemalloc.start()
        photons((frames[each % 4] for each in range(number)), calibration, tmp_path / "cube.fits")
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    assert peak(200) < peak(40) + 5 * frames[0].nbytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "cube.png"}, "must end in .fits or .tif"),
        ({"mode": "posterior"}, "needs a flux map"),
        ({"mode": "electrons", "threshold_dn": 110}, "takes no threshold"),
        ({"flux_map": np.ones((3, 3))}, r"has shape \(3, 3\)"),
        ({"flux_map": -1}, "no possible flux"),
        ({"flux_map": "absent.fits"}, "absent.fits"),
        ({"sites": "0:5,45:50"}, "reaches outside"),
        ({"sites": np.zeros((40, 48))}, "from 1 to"),
        ({"sites": "0:5,0:5", "bright": 0.01, "dark": 0.1}, "not above its dark flux"),
        ({"bright": 1.0}, "needs sites"),
        ({"deferred_to": "up"}, "deferred_to"),
    ],
)
def test_bad_input(calibration, faint, options, message):
    with pytest.raises(InputError, match=message):
        photons(faint, calibration, **options)
