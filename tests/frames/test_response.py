"""The read-out response is measured, undone for every command, and told from a filter."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import convolve1d, gaussian_filter
from scipy.signal import lfilter

import jaxcic
from experiments._scenes import draw_case
from jaxcic import Histogram
from jaxcic.frames.response.response import ReadoutResponse
from tests.fitting.test_scenes import E_PER_DN, GAIN, SCENES, SIGMAS, assert_gain, cloud, read_out

pytestmark = pytest.mark.slow

BIAS, NOISE = 500.0, 5.0
TURNS = {
    "next column": lambda cube: cube,
    "previous column": lambda cube: cube[..., ::-1],
    "next row": lambda cube: cube.swapaxes(-1, -2),
    "previous row": lambda cube: cube.swapaxes(-1, -2)[..., ::-1, :],
}


def slow(charge, share):
    """A first-order filter along the rows, which overshoots if the share is negative."""
    return lfilter([1 - share], [1, -share], charge)


def through(flux, shape, share, seed=0, noise_first=False):
    rng = np.random.default_rng(seed)
    charge, noise = rng.gamma(rng.poisson(flux, shape), GAIN / E_PER_DN), rng.normal(0, NOISE, shape)
    return np.rint(BIAS + (slow(charge + noise, share) if noise_first else slow(charge, share) + noise))


@pytest.mark.parametrize("direction", TURNS)
def test_the_inverse_filter_undoes_the_taps(direction):
    taps = (0.8, 0.25, -0.08, 0.03)
    image = np.random.default_rng(0).exponential(size=(20, 60))
    turn = TURNS[direction]
    undone = ReadoutResponse(taps, direction).undo(turn(lfilter(taps, [1], image)), before=0.0)
    np.testing.assert_allclose(undone, turn(image), atol=5e-3)


@pytest.mark.parametrize(
    ("flux", "shape", "share", "direction"),
    [
        (0.05, (4, 192, 192), 0.2, "previous row"),
        (0.05, (1, 384, 384), -0.15, "next column"),
        (0.5, (4, 192, 192), -0.2, "previous column"),
        (np.geomspace(4, 60, 192), (6, 192, 192), 0.25, "next row"),
        (np.geomspace(4, 60, 384), (1, 384, 384), -0.12, "previous row"),
        (np.geomspace(0.1, 20, 1024), (200, 1, 1024), 0.15, "previous column"),
    ],
)
def test_either_axis_direction_and_sign_from_one_frame_or_many(flux, shape, share, direction):
    histogram = Histogram.from_frames(TURNS[direction](through(flux, shape, share)))
    assert abs(histogram.passed_on - share) < SIGMAS * histogram.crosstalk_error < 0.06
    assert histogram.detector["response"]["direction"] == direction and histogram.response_left == 0


@pytest.mark.parametrize("flux", [0.1, 0.4, 1.0])
def test_a_small_response_keeps_its_sign_in_faint_light(flux):
    histogram = Histogram.from_frames(through(flux, (4, 256, 256), 0.02))
    assert abs(histogram.passed_on - 0.02) < SIGMAS * histogram.crosstalk_error < 0.02


def test_frames_too_small_to_give_the_taps_still_bound_the_response():
    known = {"bias_dn": BIAS, "read_noise_dn": NOISE, "register_cic": 0.0}
    without, with_one = (
        jaxcic.fit(through(50.0, (2000, 6, 6), share), e_per_dn=E_PER_DN, fix=known) for share in (0.0, 0.1)
    )
    assert_gain(without, loosest=0.04)
    assert not with_one.valid and "larger region" in with_one.warnings[0]


def test_the_real_ixon_defers_charge_in_its_lit_frames_too(real_data):
    (path,) = (real_data / "ixon897").glob("*.mat")
    result = jaxcic.fit(path)
    assert result.valid and 0.01 < result.histogram.passed_on < 0.03


@pytest.mark.parametrize("scene", ["stars", "cloud", "blinking", "half lit", "alternating", "bright"])
def test_light_is_no_response(scene):
    assert Histogram.from_frames(read_out(SCENES[scene]())).passed_on == 0


def test_read_noise_with_a_correlation_of_its_own_is_no_response():
    rng, shape = np.random.default_rng(0), (4, 192, 192)
    noise = slow(rng.normal(0, NOISE, shape), 0.2)
    assert (
        Histogram.from_frames(np.rint(BIAS + noise + rng.gamma(rng.poisson(0.05, shape), 30))).passed_on == 0
    )


@pytest.mark.parametrize(("share", "noise_first"), [(0.17, True), (-0.19, False)])
def test_a_scene_gives_the_whole_gain_and_the_raw_read_noise(share, noise_first):
    frames = through(0.1 + 20 * cloud(20), (16, 112, 112), share, noise_first=noise_first)
    result = jaxcic.fit(frames, e_per_dn=E_PER_DN)
    assert_gain(result)
    assert result.error_budget["readout_response"] > 0 and result.histogram.levels.left_out[0] < 0.2
    raw_noise = NOISE * (np.sqrt((1 - share) / (1 + share)) if noise_first else 1)
    assert result.parameters["read_noise_dn"].value == pytest.approx(raw_noise, rel=0.04)


@pytest.mark.parametrize(("flux", "shape"), [(20.0, (8, 128, 128)), (0.05, (2, 512, 512))])
def test_a_weak_filter_on_both_axes_is_no_response(flux, shape):
    frames = gaussian_filter(through(flux, shape, 0.0), (0, 0.4, 0.4))
    assert [each.code for each in Histogram.from_frames(np.rint(frames)).diagnostics] == ["filtered"]


@pytest.mark.parametrize(("share", "axes"), [(-0.02, (1, 2)), (0.04, (2,))])
def test_the_error_covers_a_filter_too_weak_to_refuse(share, axes):
    frames = through(0.03, (8, 256, 256), 0.0)
    for axis in axes:
        frames = convolve1d(frames, [share, 1 - 2 * share, share], axis)
    gain = jaxcic.fit(np.rint(frames)).parameters["gain_dn"]
    assert 0.04 < abs(gain.value / (GAIN / E_PER_DN) - 1) < SIGMAS * gain.error / gain.value


def test_an_overshoot_is_not_mistaken_for_a_response_on_the_axis_that_shows_only_light():
    # One frame of spots on a bright background, where this once gave a response of the wrong sign.
    case = draw_case(600_459)
    histogram = Histogram.from_frames(case.frames)
    assert abs(histogram.passed_on - case.response) < SIGMAS * histogram.crosstalk_error


def test_a_saved_histogram_keeps_its_detector(tmp_path):
    histogram = Histogram.from_frames(through(0.05, (2, 128, 128), 0.2))
    histogram.save(tmp_path / "counts.npz")
    again = jaxcic.load(tmp_path / "counts.npz")
    assert again.detector == histogram.detector and again.response_removed == histogram.passed_on > 0.15


def test_a_flat_through_a_response_and_a_column_pattern_comes_out_flat(tmp_path):
    columns = np.random.default_rng(1).normal(0, 2 * NOISE, 192).round()
    darks, flats = (
        through(0.05, (12, 192, 192), 0.2) + columns,
        through(4.0, (40, 192, 192), 0.2, 2) + columns,
    )
    jaxcic.fit(darks, e_per_dn=E_PER_DN).save(tmp_path / "fit.json")
    movie = jaxcic.photons(flats, tmp_path / "fit.json")
    electrons = movie.electrons
    assert abs(electrons.mean() - 4) < SIGMAS * movie.calibration_error
    # The pattern, of a third of an electron, would make the columns' means scatter ten times as much.
    assert electrons.mean(axis=(0, 1)).std() < 1.2 * electrons.std() / np.sqrt(40 * 192)
    noise = electrons - electrons.mean()
    for axis in (1, 2):
        assert abs(np.mean(noise * np.roll(noise, 1, axis)) / noise.var()) < 0.02
    assert not any(each.code.startswith("read_noise") for each in movie.diagnostics)
    sharp = np.where(np.arange(192) % 8 == 4, 10.0, 0.1)
    flux = jaxcic.count(through(sharp, (20, 192, 192), 0.2, 3) + columns, tmp_path / "fit.json").flux
    assert flux[:, 5::8].mean() == pytest.approx(0.1, abs=0.05)


def test_a_release_s_deferred_charge_is_still_moved_back(tmp_path):
    result = jaxcic.fit(through(0.05, (4, 192, 192), 0.03), e_per_dn=E_PER_DN)
    saved = replace(result, detector={}).to_dict()
    del saved["diagnostics"]
    movie = jaxcic.photons(through(1.0, (2, 64, 64), 0.03), jaxcic.FitResult.from_dict(saved))
    assert movie.deferred_to == "next column"


def test_the_read_noise_carries_the_error_of_the_response():
    truth = jaxcic.Params(gain=300.0, flux=0.1, register_cic=0.0, read_noise=40.0, bias=2500.0)
    misses = []
    for seed in range(6):
        frames = jaxcic.simulate(truth, (12, 96, 96), e_per_dn=5.0, seed=seed, response=(0.85, 0.15))
        noise = jaxcic.fit(frames, e_per_dn=5.0).parameters["read_noise_dn"]
        misses.append((noise.value - 8.0) / noise.error)
    assert np.sqrt(np.mean(np.square(misses))) < 1.7
