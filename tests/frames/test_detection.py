"""What is found, what is not, and that each switch works."""

import numpy as np
import pytest

from jaxcic import Histogram
from jaxcic.histogram.counts import OFFSET_NODES


@pytest.mark.parametrize("shape", [(1, 2048), (3000,), (3, 96, 128), (300, 3, 3)])
@pytest.mark.parametrize(("gain", "noise"), [(625, 14), (10, 1.5), (3, 10)])
@pytest.mark.parametrize("flux", [0.003, 0.2, 3, 370])
def test_clean_frames_are_counted_as_they_are(quick_frames, shape, gain, noise, flux):
    frames = quick_frames(shape, gain, flux, noise)
    histogram = Histogram.from_frames(frames)
    assert not histogram.findings and not histogram.warnings
    expected = np.bincount((frames - frames.min()).ravel() // int(histogram.step))
    np.testing.assert_array_equal(histogram.counts.sum(axis=0), expected)


def add_rows(frames):
    frames += np.arange(256)[:, None] % 5


def add_columns(frames):
    frames += np.arange(256) % 5


def add_ray(frames):
    frames[1, 9, 20:60] += np.arange(400, 0, -10)


def add_hot_pixel(frames):
    frames[:, 9, 9] += 450


def add_outliers(frames):
    frames[0, 9, 9], frames[1, 50, 50] = 30000, 3


def saturate(frames):
    frames.clip(0, 700, out=frames)


def defer(frames):
    frames[:, 1:] += (frames[:, :-1] - 500) // 20


def darken_half(frames):
    frames[:, :128] = np.random.default_rng(0).permuted(np.where(frames[:, :128] > 530, 500, frames[:, :128]))


def lose_a_code(frames):
    frames[frames == 504] = 505


@pytest.mark.parametrize(
    ("spoil", "switch", "kind"),
    [
        (add_rows, "row_bias", "row_bias"),
        (add_columns, "column_bias", "column_bias"),
        (add_ray, "cosmic_rays", "cosmic_rays"),
        (add_hot_pixel, "hot_pixels", "hot_pixels"),
        (add_outliers, "outliers", "outliers"),
        (saturate, "censoring", "saturated"),
        (defer, "deferred_charge", "deferred_charge"),
        (darken_half, "illumination", "uneven_illumination"),
        (lose_a_code, "converter_codes", "converter_codes"),
    ],
)
def test_each_defect_has_a_finding_and_a_switch(camera, found, spoil, switch, kind):
    frames = camera.frames.copy()
    spoil(frames)
    assert found(Histogram.from_frames(frames))[kind] > 0
    assert kind not in found(Histogram.from_frames(frames, **{switch: False}))
    untouched = Histogram.from_frames(frames, clean=False)
    assert not untouched.findings and untouched.pixels == frames.size


def test_outliers_are_cut_on_both_sides_and_the_tail_is_kept(camera, found):
    frames = camera.frames.copy()
    add_outliers(frames)
    histogram = Histogram.from_frames(frames)
    assert found(histogram) == {"outliers": 2} and histogram.pixels == frames.size - 2
    assert histogram.cut_below and histogram.cut_above


@pytest.mark.parametrize(("axis", "shift", "words"), [(1, 1, "next row"), (2, -1, "previous column")])
def test_deferred_charge_in_any_direction_under_a_bias_pattern(camera, rng, axis, shift, words):
    late = 0.03 * (np.roll(camera.charge, shift, axis) - camera.charge)
    histogram = Histogram.from_frames(np.rint(camera.analog + late + rng.normal(0, 3, (4, 256, 1))))
    # The error is about 1.2·√2·5 DN / (170 DN·√16000).
    assert histogram.deferred == pytest.approx(0.03, abs=0.0015)
    assert words in histogram.findings[-1].message


def test_leftover_is_the_fraction_that_stays_in_the_pixels(camera):
    master = np.tile([1.25, 1.25, 1.25, -3.75], (256, 64))
    histogram = Histogram.from_frames(np.rint(camera.analog + master), master_bias=master, clean=False)
    np.testing.assert_allclose(histogram.offset_weights @ OFFSET_NODES, 0.25)
    mean = np.average(histogram.values, weights=histogram.counts.sum(axis=0))
    assert mean == pytest.approx(camera.analog.mean() + 0.25, abs=0.002)


def test_limits_move_inward_by_the_largest_offset(camera):
    master = np.tile([-2.0, -1.0, 3.0, 0.0], (256, 64))
    frames = (camera.frames + master).clip(None, 700)
    histogram = Histogram.from_frames(frames, master_bias=master, range=(490, None))
    assert (histogram.values[0], histogram.values[-1]) == (492, 696)
    assert histogram.overflow.sum() == np.sum(camera.frames > 696)


def test_a_prescan_with_no_pattern_is_not_used(camera, rng):
    frames = np.concatenate([camera.frames, np.rint(rng.normal(500, 5, (4, 256, 6)))], axis=2)
    histogram = Histogram.from_frames(frames, prescan=":,256:")
    np.testing.assert_array_equal(histogram.counts, Histogram.from_frames(camera.frames).counts)


def test_a_noisy_master_bias_is_warned_of(camera, rng):
    histogram = Histogram.from_frames(camera.frames, master_bias=rng.normal(500, 3, (256, 256)))
    assert any("adds more noise" in warning for warning in histogram.warnings)


def test_a_repeated_frame_is_not_taken_for_hot_pixels(camera, found):
    histogram = Histogram.from_frames([camera.frames[0]] * 3)
    assert found(histogram) == {"repeated_frames": 2 * 256**2}


def test_frames_for_counting_lose_rays_and_patterns_but_keep_stars(camera, rng, corrected_frames):
    rows, columns = np.mgrid[:256, :256]
    scene = camera.analog[0] + 3000 * np.exp(-((rows - 99) ** 2 + (columns - 99) ** 2) / 18)
    frame = np.concatenate([rng.normal(500, 5, (256, 100)), scene], axis=1) + rng.normal(0, 10, (256, 1))
    frame[200, 150:] += 9000 * np.exp(-np.arange(206) / 10)
    frame[5, 105] = np.nan
    (corrected,) = corrected_frames(np.rint(frame), prescan=":,:100")
    assert corrected.bad[5, 5] and corrected.bad[200, 50:120].all() and corrected.bad.sum() < 300
    assert not corrected.bad[80:120, 80:120].any()
    # Rounding, and the error of a mean of 100 pixels.
    assert np.std((corrected.pixels - scene)[~corrected.bad]) < 1.2 * np.hypot(12**-0.5, 0.5)
