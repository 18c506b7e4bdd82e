import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import jaxcic
from jaxcic import Histogram, InputError, Likelihood, Params

pytestmark = pytest.mark.slow

CAMERA = Params(bias=1603.0, read_noise=24.0, register_cic=1e-4, gain=200.0, flux=0.012)
K = 16.0
BIAS = CAMERA.bias / K


def frames_of(flux, shape, seed=0, deferred=0.0, **changes):
    return jaxcic.simulate(
        CAMERA.replace(flux=flux, **changes), shape, e_per_dn=K, seed=seed, deferred=deferred
    )


def assert_unbiased(flux, truth):
    residuals = (flux - truth).ravel()
    assert abs(residuals.mean()) < 4 * residuals.std() / residuals.size**0.5


def assert_fraction(hits, expected, slack=0.0):
    assert abs(hits.mean() - expected) < 4 * (expected * (1 - expected) / hits.size) ** 0.5 + slack


@pytest.fixture(scope="module")
def calibration(calibration_of):
    return calibration_of(CAMERA, K)


@pytest.fixture(scope="module")
def scene():
    """A quarter each of four fluxes, and 100 frames of it."""
    flux = np.repeat([0.02, 0.1, 0.5, 2.0], 8)[:, None] + np.zeros(32)
    return flux, frames_of(flux, (100, 32, 32), seed=1)


def test_faint_pixels_are_unbiased_and_covered(calibration):
    frames = frames_of(0.01, (500, 128, 128))
    for estimator in ("likelihood", "threshold"):
        found = jaxcic.count(frames, calibration, estimator=estimator)
        # Within the 2 % asked for, which is 3.5 sampling errors or so.
        assert found.flux.mean() == pytest.approx(0.01, rel=0.02)
        assert found.flux.min() < 0 and not found.quality.any() and not found.warnings
        assert not found.pixels_from_mean
        # Whole counts make the coverage jump about its nominal value.
        assert_fraction((found.lower < 0.01) & (found.upper > 0.01), 0.683, 0.05 * (estimator == "threshold"))


@pytest.mark.parametrize(("flux", "frames"), [(1.0, 50), (10.0, 30), (2000.0, 10)])
def test_brighter_pixels_are_unbiased_covered_and_efficient(calibration, float64, flux, frames):
    stack = frames_of(flux, (frames, 32, 32), seed=2)
    found = jaxcic.count(stack, calibration)
    assert_unbiased(found.flux, flux)
    assert_fraction(np.abs(found.flux - flux) < found.error, 0.683)
    bound = jaxcic.predict(CAMERA.replace(flux=flux), e_per_dn=K).noise_likelihood ** 2 / frames
    assert found.flux.var() == pytest.approx(float(bound), rel=4 * (2 / 1024) ** 0.5)
    assert not found.quality.any()


def test_it_finds_the_maximum_of_the_full_likelihood(calibration, scene, float64):
    frames, none = scene[1][:, 8::4, :4], np.zeros(1, int)
    found = jaxcic.count(frames, calibration, bias_dn=BIAS)
    likelihood = Likelihood(Histogram(np.ones((1, 400), int), 80.0, none, none, 1.0, K))
    likelihood = likelihood.near(CAMERA.replace(flux=3.0))
    grid = np.geomspace(0.01, 3, 600)
    table = np.log([np.asarray(likelihood.probabilities(CAMERA.replace(flux=flux)))[0] for flux in grid])
    best = grid[table[:, frames - 80].sum(axis=1).argmax(axis=0)]
    assert np.abs((found.flux - best) / found.error).max() < 0.1


def test_the_threshold_estimator_counts_values_above_it(calibration_of, scene):
    """Without register CIC, and far above the read noise, the usual correction is nearly right."""
    clean = calibration_of(CAMERA.replace(register_cic=0.0), K)
    frames = scene[1][:, :16]
    found = jaxcic.count(frames, clean, estimator="threshold", threshold_dn=108, bias_dn=BIAS)
    counts = (frames > 108).sum(axis=0)
    efficiency = jaxcic.threshold(clean, threshold_dn=108).choices["given"].efficiency.value
    assert found.flux[counts == 0] == pytest.approx(0, abs=2e-4)
    assert found.flux[counts == 2] == pytest.approx(0.02 / efficiency, rel=0.01)


@pytest.mark.parametrize("estimator", ["likelihood", "threshold"])
@pytest.mark.parametrize("noise", [24.0, 8.0])
def test_a_bias_that_jumps_and_differs_from_the_darks_is_followed(calibration_of, estimator, noise):
    calibration = calibration_of(CAMERA.replace(read_noise=noise), K)
    bias = BIAS + 40.3 + np.random.default_rng(3).integers(0, 2, (40, 1, 1))
    flux = np.where(np.arange(128) < 120, 0.02, 2.0)
    frames = frames_of(flux, (40, 64, 128), seed=3, bias=bias * K, read_noise=noise)
    found = jaxcic.count(frames, calibration, estimator=estimator)
    assert found.bias_dn.measured == 40 and not found.warnings
    assert abs(found.bias_dn.mean - bias.mean()) < 4 * 2 * noise / K / frames.size**0.5
    assert_unbiased(found.flux[:, :120], 0.02)
    assert "measured from empty pixels in 40 frames" in repr(found)


def test_small_frames_share_a_bias_and_bright_ones_say_that_they_have_none(calibration):
    small = jaxcic.count(frames_of(0.1, (300, 4, 4), bias=CAMERA.bias + 5 * K), calibration)
    assert small.bias_dn.pooled > 1 and small.bias_dn.mean == pytest.approx(BIAS + 5, abs=0.2)
    bright = jaxcic.count(frames_of(9.0, (8, 32, 32)), calibration)
    assert bright.bias_dn.assumed == 8 and "could not be measured" in bright.warnings[0]


@pytest.mark.parametrize("how", ["found", "given", "under a master bias"])
def test_saturation_is_allowed_for(calibration, how):
    frames = frames_of(20.0, (30, 24, 24), seed=4)
    frames[:, 0, 0] = 10_000
    master = np.random.default_rng(4).normal(0, 1, (24, 24)) if "master" in how else None
    frames += 0 if master is None else np.rint(master).astype(int)
    options = {"found": {}, "given": {"saturation": 360}}.get(how, {"master_bias": master})
    found = jaxcic.count(frames if how == "given" else np.minimum(frames, 360), calibration, **options)
    assert found.saturation == pytest.approx(360, abs=1)
    assert_unbiased(found.flux.ravel()[1:], 20.0)
    assert np.all(found.quality.ravel()[1:] == 4) and found.quality[0, 0] == 6
    assert np.isnan(found.flux[0, 0]) and 22 < found.lower[0, 0] < 40


def test_a_high_threshold_measures_bright_pixels_and_admits_that_it_misses_faint_ones(calibration):
    frames = frames_of(np.where(np.arange(17) < 16, 100.0, 1.0), (40, 16, 17))
    found = jaxcic.count(frames, calibration, estimator="threshold", threshold_dn=BIAS + 1250)
    assert_unbiased(found.flux[:, :16], 100.0)
    assert_fraction(np.abs(found.flux[:, :16] - 100) < 2 * found.error[:, :16], 0.954)
    assert np.abs(found.flux[:, 16]).max() < 2 and found.upper[:, 16].min() > 50
    assert any("of single electrons" in each for each in found.warnings)


def test_the_flux_gives_the_counts_that_were_seen_between_the_tabulated_fluxes_too(calibration, float64):
    counts = np.arange(80, 320, 8)
    frames = np.where(np.arange(400)[:, None, None] < counts, 1400, 1200)
    fluxes = jaxcic.count(frames, calibration, estimator="threshold", threshold_dn=1350).flux[0]
    rates = [jaxcic.predict(CAMERA.replace(flux=flux), (1350.5 - BIAS) * K).count_rate for flux in fluxes]
    # A tenth of the counts' binomial error.
    assert 400 * np.array(rates) == pytest.approx(counts, abs=0.8)


def test_a_pixel_always_above_threshold_is_flagged(calibration, scene):
    frames = scene[1].copy()
    frames[:, 3, 4] += 500
    found = jaxcic.count(frames, calibration, estimator="threshold")
    assert np.argwhere(np.isnan(found.flux)).tolist() == [[3, 4]] and found.quality[3, 4] & 2
    assert found.lower[3, 4] > 4 and found.upper[3, 4] == np.inf


def test_missing_values_and_outliers_are_flagged(calibration, scene):
    frames, mask = scene[1].astype(float), np.zeros((32, 32), bool)
    frames[::2, 20, 1], frames[:, 20, 2], frames[3, 20, 3], mask[20, 4] = np.nan, np.nan, np.inf, True
    frames[7], frames[5, 2, 2] = np.nan, 3000
    found = jaxcic.count(frames, calibration, mask=mask)
    assert found.frames_used[20, :5].tolist() == [99, 49, 0, 98, 0]
    assert found.quality[20, :5].tolist() == [8, 8, 1, 8, 1] and found.quality[2, 2] == 8 + 16
    alone = jaxcic.count(np.delete(frames[1::2], 3, axis=0), calibration)
    assert abs(found.flux[20, 1] - alone.flux[20, 1]) < 0.02 * found.error[20, 1]
    assert np.isnan(found.flux).sum() == 2


def test_bias_patterns_coarse_steps_and_deferred_charge(calibration_of):
    calibration = calibration_of(CAMERA, K, deferred=0.1)
    pattern = np.random.default_rng(5).normal(0, 2, (64, 128))
    frames = frames_of(0.1, (30, 64, 128), 5, 0.1, bias=CAMERA.bias + K * pattern)
    assert_unbiased(jaxcic.count(frames, calibration, master_bias=pattern).flux[:, 1:], 0.1)
    assert "empty pixels" in jaxcic.count(frames, calibration).warnings[0]
    frames = frames_of(0.1, (10, 32, 32), 5)
    fine, coarse = (jaxcic.count(frames * n, calibration_of(CAMERA, K / n)).flux for n in (1, 4))
    assert coarse == pytest.approx(fine, abs=1e-3)


def test_the_calibration_error_is_the_shift_that_its_errors_cause(calibration_of, scene):
    flux, frames = scene
    uncertain = calibration_of(CAMERA, K, errors=(0, 0, 0, 0.125, 0.003))
    found, net = (jaxcic.count(frames, uncertain, subtract_dark=each) for each in (False, True))
    moved = jaxcic.count(frames, calibration_of(CAMERA.replace(gain=202.0, register_cic=1.00189e-4), K))
    bright = flux == 2
    shift = (found.flux - moved.flux)[bright].mean()
    assert found.calibration_error[bright].mean() == pytest.approx(shift, rel=0.05)
    assert net.flux == pytest.approx(found.flux - 0.012) and np.array_equal(net.error, found.error)
    assert net.calibration_error == pytest.approx(np.hypot(found.calibration_error, 0.003), rel=0.01)


@pytest.mark.parametrize("model", ["standard", "paper"])
def test_it_uses_the_calibrations_model(calibration_of, scene, model):
    """These models have little or no register charge, so they take it for flux."""
    flux, frames = (each[..., :8, :] for each in scene)
    found = jaxcic.count(frames, calibration_of(CAMERA, K, model=model))
    assert 0.004 < (found.flux - flux).mean() < 0.03


def test_a_single_frame_is_warned_of(calibration, scene):
    assert "fewer than 5 frames" in " ".join(jaxcic.count(scene[1][0], calibration).warnings)


def test_a_wider_peak_is_warned_of_and_hardly_moves_the_bias(calibration):
    found = jaxcic.count(frames_of(0.05, (10, 64, 64), read_noise=29.0), calibration)
    assert "scatter" in found.warnings[0] and found.bias_dn.mean == pytest.approx(BIAS, abs=0.1)


@pytest.mark.parametrize("call", [jaxcic.count, jaxcic.photons])
def test_the_calibration_is_recorded_as_given_where_the_frames_are_noisier(calibration, call):
    found = call(frames_of(0.05, (10, 64, 64), read_noise=29.0), calibration)
    assert "their own noise was used" in found.warnings[0]
    assert found.to_dict()["calibration"]["parameters"]["read_noise_dn"]["value"] == CAMERA.read_noise / K


def test_cosmic_rays_are_left_out_on_request(calibration):
    frames = frames_of(0.02, (10, 64, 128))
    frames[4, 30, 40:70] += (5000 * np.exp(-np.arange(30) / 5)).astype(int)
    kept, cleaned = (jaxcic.count(frames, calibration, cosmic_rays=each) for each in (False, True))
    assert np.all(kept.quality[30, 40:50] == 16) and np.all(cleaned.quality[30, 40:70] == 8)
    assert cleaned.flux[30, 40:70].mean() < 0.1 < kept.flux[30, 40:70].mean()


def test_memory_does_not_grow_with_the_frames(calibration):
    frames = frames_of(0.05, (4, 128, 128))

    def peak(number):
        tracemalloc.start()
        jaxcic.count((frames[each % 4] for each in range(number)), calibration)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)
    # Both are longer than the 32 frames that are held to measure the detector.
    assert peak(400) < peak(40) + 5 * frames[0].nbytes


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda frames: iter([]), {}, "no frames"),
        (lambda frames: [frames[0], frames[1, :5]], {}, r"frame 1: has shape \(5, 32\)"),
        (lambda frames: frames * np.nan, {}, "every pixel"),
        (None, {"estimator": "median"}, "estimator"),
        (None, {"threshold_dn": 110}, "takes no threshold"),
        (None, {"estimator": "threshold", "threshold_dn": 8}, "raw DN"),
        (None, {"range": (0, 10)}, "no option 'range'"),
        (None, {"saturation": 90}, "saturation"),
        (None, {"bias_dn": np.nan}, "bias_dn"),
    ],
)
def test_bad_input(calibration, scene, change, options, message):
    with pytest.raises(InputError, match=message):
        jaxcic.count((change or np.asarray)(scene[1][:3]), calibration, **options)


def test_real_faint_frames_agree_with_their_mean(calibration, real_data):
    """The iXon's darks as they fit; the mean value needs neither thresholds nor the model's shape."""
    values = {"bias_dn": 201.07, "read_noise_dn": 1.448, "cic_ratio": 0.00428, "gain_dn": 10.82}
    parameters = {
        name: replace(each, value=values.get(name, each.value))
        for name, each in calibration.parameters.items()
    }
    ixon = replace(calibration, parameters=parameters, e_per_dn=None, deferred=0.019)
    found = jaxcic.count(real_data / "ixon897" / "faint.fits.gz", ixon)
    histogram = Histogram.from_files(real_data / "ixon897" / "faint.fits.gz", clean=False).pooled()
    mean = np.average(histogram.values, weights=histogram.counts[0]) - found.bias_dn.mean
    assert found.flux.mean() == pytest.approx(mean / 10.82 - 0.00428, rel=0.02)
    assert 0.9 < found.bias_dn.highest - found.bias_dn.lowest < 1.3
