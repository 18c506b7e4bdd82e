"""A bias of its own in each pixel."""

import numpy as np
import pytest

import jaxcic
from jaxcic import Histogram

ROWS, COLUMNS = np.mgrid[:256, :256]
# A clock that beats against the pixels: one in 19 is high, and another low.
PHASE = (7 * ROWS + COLUMNS) % 19
PICK_UP = 11.0 * (PHASE == 0) - 11.0 * (PHASE == 5)


@pytest.fixture(scope="module")
def untouched(camera):
    return jaxcic.fit(Histogram.from_frames(camera.frames, 8.0))


@pytest.mark.parametrize("container", [np.asarray, iter])
@pytest.mark.parametrize("rms", [2, 5])
def test_a_stack_gives_the_true_read_noise_and_gain(camera, rng, found, untouched, container, rms):
    histogram = Histogram.from_frames(container(np.rint(camera.analog + rng.normal(0, rms, (256, 256)))), 8.0)
    assert set(found(histogram)) == {"fixed_pattern"}
    result = jaxcic.fit(histogram)
    # The stack's own mean would give √(3/4) of the read noise, and no correction at least 1.08 of it.
    assert result.parameters["read_noise_dn"].value == pytest.approx(5, rel=0.015)
    assert abs(result.params.gain - untouched.params.gain) < untouched.errors.gain


def pixels_above(histogram, level):
    """Counted from the mean, which a constant in the offsets moves along."""
    counts, values = histogram.counts.sum(axis=0), histogram.values
    return counts.sum() - np.interp(np.average(values, weights=counts) + level, values, counts.cumsum())


def test_a_long_stack_takes_out_a_strong_pattern_of_any_shape(quick_frames, rng):
    frames = quick_frames((12, 128, 128), 60, 0.1, 5)
    pattern = 12 * rng.integers(-1, 2, (128, 128))
    clean, histogram = (Histogram.from_frames(each) for each in (frames, frames + pattern))
    assert not histogram.warnings
    # Eleven other frames, a tenth of them with an electron.
    assert histogram.noise_scale**2 - 1 == pytest.approx(1 / 10, abs=0.04)
    for level in (-26, 24):
        # No charge is lost, and none of the pattern's low side is left.
        above = [pixels_above(each, level) for each in (clean, histogram)]
        assert above[1] == pytest.approx(above[0], rel=0.01)


def test_ripples_are_taken_out_of_one_frame(camera, found):
    histogram = Histogram.from_frames(np.rint(camera.analog[0] + PICK_UP), 8.0)
    assert set(found(histogram)) == {"periodic_pattern"} and "--master-bias" in histogram.warnings[0]
    result = jaxcic.fit(histogram)
    noise = result.parameters["read_noise_dn"]
    assert abs(noise.value - 5) < 3 * noise.error and result.goodness.p_value > 1e-3


def test_a_pattern_that_one_frame_cannot_measure_is_named(camera, rng, found):
    histogram = Histogram.from_frames(np.rint(camera.analog[0] + 1.5 * rng.permuted(PICK_UP)))
    assert "fixed_pattern" in found(histogram) and "--master-bias" in histogram.warnings[0]


@pytest.mark.parametrize("mean", [0.3, 3, 300])
def test_pixels_that_differ_in_light_are_no_pattern(quick_frames, rng, found, mean):
    frames = quick_frames((8, 128, 128), 30, rng.gamma(10, mean / 10, (128, 128)), 5)
    assert not {"fixed_pattern", "periodic_pattern"} & set(found(Histogram.from_frames(frames)))


def test_steady_light_on_small_frames_is_no_pattern(quick_frames, found):
    """In about one such stack of 25, the first frame seems to have a peak of empty pixels."""
    for seed in range(60):
        frames = quick_frames((10, 40, 40), 30, np.linspace(1, 20, 40), 5, seed)
        assert "fixed_pattern" not in found(
            Histogram.from_frames(frames, illumination=False, cosmic_rays=False)
        )


def test_the_switch(camera, found):
    frames = np.rint(camera.analog + PICK_UP)
    assert not {"fixed_pattern", "periodic_pattern"} & set(
        found(Histogram.from_frames(frames, fixed_pattern=False))
    )
