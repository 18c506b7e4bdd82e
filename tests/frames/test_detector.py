"""`correct` has no memory, and what differs between frames or levels does not reach the gain."""

import numpy as np
import pytest

import jaxcic
from jaxcic import Histogram
from jaxcic.frames.cropping import cutouts
from jaxcic.frames.detector import correct, measure
from jaxcic.frames.inputs import array_stream
from jaxcic.frames.options import DataOptions
from jaxcic.frames.references import References
from tests.fitting.test_scenes import BIAS_DN, E_PER_DN, SHAPE, assert_gain, cloud, read_out, spots
from tests.frames.test_response import through

pytestmark = pytest.mark.slow


def codes_of(result):
    return {each.code: each for each in result.diagnostics}


def test_frames_are_corrected_alike_in_any_order():
    rng, options = np.random.default_rng(0), DataOptions()
    frames = (
        through(0.05, (10, 128, 128), 0.2) + rng.normal(0, 4, (10, 128, 1)) + rng.normal(0, 4, (128, 128))
    )
    frames[:, 40, 50] += 900
    frames[3, 90:92, 20:60] += np.arange(4000, 0, -100)
    sample = list(cutouts(array_stream(np.rint(frames), options).start(), options, References(options)))
    detector, measured = measure(sample, options)
    found = {each.code for corrected in measured for each in corrected.diagnostics}
    assert detector.undo and found >= {"row_bias", "fixed_pattern", "hot_pixels", "cosmic_rays"}
    for number in rng.permutation(len(sample)):
        again, first = correct(detector, sample[number]).frame, measured[number].frame
        np.testing.assert_array_equal(again.codes, first.codes)
        np.testing.assert_array_equal(again.bad, first.bad)


def test_a_first_frame_with_charge_and_another_bias_is_left_out_by_name():
    frames = read_out(0.05, shape=(20, 128, 128))
    frames[0] = read_out(5.0, 1, (128, 128)) + 20
    result = jaxcic.fit(frames, e_per_dn=E_PER_DN)
    assert_gain(result)
    assert "frame 0" in codes_of(result)["odd_frames"].message and "cic_per_flux" not in result.parameters


@pytest.mark.parametrize("offset", [-15, 15])
def test_a_dark_first_frame_has_its_own_bias(offset):
    frames = read_out(5 + 25 * cloud(35))
    frames[0] = read_out(0.02, 1, SHAPE[1:]).astype(int) + offset
    result = jaxcic.fit(frames, e_per_dn=E_PER_DN)
    assert_gain(result)
    assert abs(result.frames["bias_dn"][0] - BIAS_DN - offset) < 0.5 or np.isnan(result.params.bias)
    assert result.cic_per_flux < 2 * 0.07


def test_bright_levels_that_are_not_linear_are_left_out_and_named():
    signal = read_out(0.3 + 60 * cloud(30), shape=(24, *SHAPE[1:])) - BIAS_DN
    # The response is linear to 500 DN, and then rises a third more steeply.
    result = jaxcic.fit(np.rint(BIAS_DN + signal + np.maximum(signal - 500, 0) / 3), e_per_dn=E_PER_DN)
    assert_gain(result)
    assert 100 < codes_of(result)["bright_levels_depart"].values["from_dn"] - BIAS_DN < 700


def test_sharp_spots_that_blink_do_not_cost_the_gain():
    flux = 1 + spots(1e-3, 150, (40, 96, 96), width=0.7)
    assert_gain(jaxcic.fit(read_out(flux, shape=flux.shape), e_per_dn=E_PER_DN), loosest=0.08)


def test_a_few_flashes_are_not_taken_for_a_spread_of_all_the_light():
    flux = np.full((3, 200, 200), 0.3)
    flux.ravel()[np.random.default_rng(0).choice(flux.size, 100)] = 12
    assert_gain(jaxcic.fit(read_out(flux, shape=flux.shape), e_per_dn=E_PER_DN), loosest=0.15)


@pytest.mark.parametrize("rows", [1, 3])
def test_no_spectral_line_is_a_cosmic_ray(rows):
    lines = 0.5 + 60 * np.exp(-((np.arange(1024) % 200 - 90) ** 2) / 3)
    result = jaxcic.fit(read_out(lines, shape=(120 // rows, rows, 1024)), e_per_dn=E_PER_DN)
    assert_gain(result)
    assert "cosmic_rays" not in codes_of(result)


def test_a_stack_less_its_own_mean_is_named():
    frames = read_out(0.05, shape=(12, 96, 96))
    assert "own_mean_subtracted" in codes_of(Histogram.from_frames(np.rint(frames - frames.mean(axis=0))))
    assert "own_mean_subtracted" not in codes_of(Histogram.from_frames(frames))
