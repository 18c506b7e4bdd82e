"""`count` on light that varies, and on frames that do not suit their calibration."""

import numpy as np
import pytest

import jaxcic
from jaxcic import Params

pytestmark = pytest.mark.slow

CAMERA = Params(bias=1603.0, read_noise=24.0, register_cic=1e-4, gain=200.0, flux=0.012)
K = 16.0


def frames_of(flux, shape, deferred=0.0, **changes):
    return jaxcic.simulate(CAMERA.replace(flux=flux, **changes), shape, e_per_dn=K, deferred=deferred)


def assert_unbiased(residuals):
    assert abs(residuals.mean()) < 4 * residuals.std() / residuals.size**0.5


@pytest.fixture(scope="module")
def calibration(calibration_of):
    return calibration_of(CAMERA, K)


def test_a_bias_pattern_is_not_taken_for_light(calibration):
    pattern = np.random.default_rng(0).normal(0, 0.4 * CAMERA.read_noise, (128, 128))
    found = jaxcic.count(frames_of(0.012, (12, 128, 128), bias=CAMERA.bias + pattern), calibration)
    assert_unbiased(found.flux - 0.012)
    assert "--master-bias" in found.warnings[0]


@pytest.mark.parametrize("bright", [1.0, 30.0])
def test_sites_lit_in_half_the_frames_give_their_mean(calibration, bright):
    sites = np.indices((48, 48)).sum(axis=0) % 6 == 0
    flux = 0.012 + bright * sites * (np.random.default_rng(0).random((80, 48, 48)) < 0.5)
    frames, truth = frames_of(flux, flux.shape), flux.mean(axis=0)
    found = jaxcic.count(frames, calibration)
    assert_unbiased((found.flux - truth)[sites])
    assert_unbiased((found.flux - truth)[~sites])
    assert not found.warnings
    assert np.std(((found.flux - truth) / found.error)[sites]) == pytest.approx(1, abs=4 / 768**0.5)
    steady = jaxcic.count(frames, calibration, steady=True)
    assert (
        steady.flux[sites].mean() < 0.9 * truth[sites].mean() and "mean value implies" in steady.warnings[-1]
    )


def test_the_mean_is_blind_to_a_bias_pattern(calibration):
    ramp = np.linspace(-0.3, 0.3, 96) * K
    frames = frames_of(0.05, (60, 96, 96), bias=CAMERA.bias + ramp)
    # The plain mean would be off by 0.018 e⁻ here.
    assert_unbiased(jaxcic.count(frames, calibration, estimator="mean").flux[:, :24] - 0.05)
    # Taking the mean only where the likelihood reads low would leave the rest reading high.
    assert_unbiased(jaxcic.count(frames, calibration).flux[:, -24:] - 0.05)


def test_a_flash_that_saturates_gives_only_a_lower_limit(calibration):
    frames = frames_of(0.05, (20, 16, 16))
    frames[::2, 3, 3] = 4095
    found = jaxcic.count(frames, calibration)
    assert np.argwhere(np.isnan(found.flux)).tolist() == [[3, 3]] and found.quality[3, 3] == 2 + 4 + 16
    assert found.lower[3, 3] == pytest.approx(3995 / 12.5 / 2, rel=0.01) and found.upper[3, 3] == np.inf


def test_deferred_charge_goes_back_to_bright_pixels(calibration_of):
    detector = {"response": {"direction": "next column"}}
    flux = np.where(np.arange(16) % 4 == 1, 10.0, 0.05)
    frames = frames_of(flux, (60, 24, 16), deferred=0.05)
    found = jaxcic.count(frames, calibration_of(CAMERA, K, deferred=0.05, detector=detector))
    assert_unbiased(found.flux[:, 1::4] - 10)
    assert_unbiased(found.flux[:, 2::4] - 0.05)


@pytest.mark.parametrize(
    ("gain", "flux", "frames"), [(160, 0.1, 40), (260, 0.3, 20), (160, 20, 4), (200, 1, 1)]
)
def test_the_frames_own_gain_is_given(calibration, gain, flux, frames):
    flicker = 1 + 0.1 * np.random.default_rng(0).standard_normal((frames, 1, 1))
    scene = flux * flicker * np.linspace(0.5, 1.5, 64)
    found = jaxcic.count(frames_of(scene, (frames, 64, 64), gain=gain), calibration)
    shown = found.shown_gain_dn
    assert abs(shown.value * K - gain) < 3 * shown.error * K < 0.3 * gain
    assert any(f"({shown} DN/e⁻)" in each for each in found.warnings) == (gain != 200)


@pytest.mark.parametrize("side", [1, 8])
def test_a_soft_ceiling_is_saturation(calibration, side):
    flux = np.full((16, 16), 0.1)
    flux[:side, :side], flux[12:, 12:] = 1000, 500
    frames = frames_of(flux, (12, 16, 16))
    assert jaxcic.count(frames, calibration).saturation is None
    found = jaxcic.count(
        np.minimum(frames, np.random.default_rng(0).normal(10_000, 15, frames.shape).round()), calibration
    )
    assert found.saturation == pytest.approx(10_000, abs=40)
    assert np.array_equal(found.quality == 6, flux == 1000) and np.isnan(found.flux[:side, :side]).all()
    assert_unbiased(found.flux[12:, 12:] - 500)


def test_long_tails_turn_the_mask_on(calibration):
    frames = frames_of(0.02, (8, 64, 256))
    assert not jaxcic.count(iter(frames), calibration).options["cosmic_rays"]
    for number, frame in enumerate(frames):
        frame[10 + 5 * number, 20:] += (3000 * np.exp(-np.arange(236) / 20)).astype(int)
    found = jaxcic.count(iter(frames), calibration)
    assert found.options["cosmic_rays"] and found.frames == 8
    assert_unbiased(found.flux - 0.02)
    assert jaxcic.count(frames[0], calibration).options["cosmic_rays"]


@pytest.mark.parametrize("number", [1, 8])
def test_soft_rays_are_left_out_on_request_and_a_star_is_not(calibration, number):
    rows, columns = np.ogrid[:96, :96]

    def spot(row, column):
        return 100 * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 2)

    sky = 0.012 + spot(80, 20)
    flux = np.array([sky + (number > 1) * spot(10 + 7 * each, 40 + 6 * each) for each in range(number)])
    found = jaxcic.count(frames_of(flux, flux.shape), calibration, cosmic_rays=True)
    assert_unbiased((found.flux - sky)[:70])
    assert found.frames_used[80, 20] == number


def test_a_table_of_non_linearity_is_applied(calibration):
    linear = frames_of(40.0, (10, 12, 12)) - CAMERA.bias / K
    frames = np.rint(CAMERA.bias / K + linear * (1 - 1e-4 * linear))
    true = np.linspace(1, 2000, 50)
    table = np.column_stack([true * (1 - 1e-4 * true), true])
    assert_unbiased(jaxcic.count(frames, calibration, nonlinearity=table).flux - 40)
    assert_unbiased(jaxcic.photons(frames, calibration, nonlinearity=table).electrons - 40)


def with_tails(frames, first):
    """Rays from frame `first` on, with tails of 100 pixels."""
    frames = frames.copy()
    for number, frame in enumerate(frames[first:]):
        for row in range(8 + number, 120, 24):
            frame[row : row + 2, 10:14] = 4000
            frame[row : row + 2, 14:114] += (600 / np.arange(2, 102)).astype(frame.dtype)
    return frames


@pytest.mark.parametrize(("number", "first"), [(1, 0), (6, 0), (12, 7)])
@pytest.mark.parametrize("given", [np.asarray, iter])
def test_tails_of_rays_are_masked_unasked_whenever_they_begin(calibration, number, first, given):
    frames = with_tails(frames_of(CAMERA.flux, (number, 128, 128)), first)
    sky = jaxcic.count(given(frames), calibration, subtract_dark=True)
    assert_unbiased(sky.flux[np.isfinite(sky.flux)])
    assert sky.options["cosmic_rays"] and not any("streaks" in each for each in sky.warnings)


@pytest.mark.parametrize("number", [1, 8])
def test_a_spectrum_is_no_tail(calibration, number):
    flux = 0.012 + 30 * np.exp(-((np.arange(64)[:, None] - 30) ** 2) / 2) * np.ones(128)
    found = jaxcic.count(frames_of(flux, (number, 64, 128)), calibration)
    assert_unbiased((found.flux - flux)[28:33])
    assert not found.options["cosmic_rays"]
    assert any("--cosmic-rays" in each for each in found.warnings) == (number == 1)


def test_a_chain_of_ions_that_blinks_is_not_masked_away(calibration):
    rows, columns = np.ogrid[:32, :128]
    chain = 20 * np.exp(-((rows - 15.7) ** 2 + (columns % 4 - 1.5) ** 2) / 3)
    flux = 0.012 + chain * (np.arange(40) % 8 > 4)[:, None, None]
    assert_unbiased((jaxcic.count(frames_of(flux, flux.shape), calibration).flux - flux.mean(axis=0))[14:18])


def test_saturated_pixels_are_not_taken_for_a_lower_gain(calibration):
    rng = np.random.default_rng(0)
    charge = rng.gamma(rng.poisson(np.linspace(0.01, 6500, 256), (2, 256, 256)), CAMERA.gain)
    frames = np.minimum(
        np.rint((charge + rng.normal(CAMERA.bias, CAMERA.read_noise, charge.shape)) / K), 65535
    )
    found = jaxcic.photons(frames, calibration, bias_dn=CAMERA.bias / K)
    assert "gain_differs" not in [each.code for each in found.diagnostics]
    assert abs(found.shown_gain_dn.value - CAMERA.gain / K) < 3 * found.shown_gain_dn.error
