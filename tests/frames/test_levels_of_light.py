"""Sorting by predicted light chooses no reading by its own value, and measures the spread that is left."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcic import Histogram
from jaxcic.frames.light import timing
from jaxcic.frames.light.prediction import predict
from jaxcic.frames.light.quads import Quads, quarter_sums

MOVIE = (24, 192, 192)
GLOW = 0.2 + 4 * np.exp(-np.sum((np.indices(MOVIE[1:]) - 80) ** 2, axis=0) / 2000)


@given(st.integers(1, 7), st.integers(1, 6), st.integers(2, 6), st.booleans(), st.data())
def test_nothing_that_describes_a_cell_depends_on_its_readings(frames, rows, columns, paired, data):
    paired |= frames < 3
    signal = np.random.default_rng(0).normal(size=(frames, 2 * rows, 2 * columns)).astype(np.float32)
    frame, row, column = (data.draw(st.integers(0, n - 1)) for n in (frames, rows, columns))
    partner, changed = timing.partners_in_order(frames), signal.copy()
    own = [frame, partner[frame]] if paired else [frame]
    changed[own, 2 * row : 2 * row + 2, 2 * column : 2 * column + 2] += [[9, 30], [-7, 50]]

    def described(cube):
        regressors = Quads(cube, None, partner, paired).regressors(np.array([frame]))
        parts = (
            *regressors.of_quads,
            *regressors.of_pixels,
            regressors.estimate,
            *(each[1] for each in regressors.local_means),
        )
        return np.concatenate([part[0, :, row * columns + column] for part in parts])

    np.testing.assert_allclose(described(changed), described(signal), atol=1e-4)


@pytest.mark.parametrize(("flux", "scatter"), [(0.5, 0.3), (30.0, 2.0)])
def test_a_steady_pattern_that_two_frames_cannot_predict_is_measured(quick_frames, flux, scatter):
    light = flux + scatter * np.random.default_rng(5).choice([-1, 1], (512, 512))
    hist = Histogram.from_frames(quick_frames((2, 512, 512), 30, light, 5))
    weights = hist.levels.signal_variance_error**-2
    found = np.average(hist.levels.signal_variance, weights=weights)
    # Levels share the readings of a quad, which may double the variance of their mean.
    assert abs(found - (30 * scatter) ** 2) < 4 * np.sqrt(2 / weights.sum())


@pytest.mark.parametrize("side", [40, 300])
def test_one_frame_does_not_give_its_own_cells_away(side):
    signal = np.random.default_rng(0).exponential(size=(1, side, side)).astype(np.float32)
    quads = Quads(signal, None, np.zeros(1, int))
    light = predict(quads, from_zero=True).light
    # Some thirty fitted coefficients explain about thirty readings' worth of pure noise.
    assert light.var() * light.size < 300 * signal.var()


@pytest.mark.parametrize("change", ["none", "flicker", "fading", "one spot"])
def test_only_steady_light_is_predicted_in_runs(quick_frames, change):
    time = np.arange(MOVIE[0])[:, None, None]
    spot = np.zeros(MOVIE)
    spot[::5, 150:154, 150:154] = 20
    light = {
        "none": GLOW,
        "flicker": GLOW * (1 + 0.2 * np.sin(2 * time)),
        "fading": GLOW * np.exp(-time / 10),
        "one spot": GLOW + spot,
    }[change]
    quarters = np.stack([quarter_sums(frame, timing.SIDE) for frame in quick_frames(MOVIE, 30, light, 5)])
    assert (timing.steady_runs(quarters) is not None) == (change == "none")


@pytest.mark.parametrize("frames", [24, 23])
def test_runs_measure_what_single_frames_do(quick_frames, rng, monkeypatch, frames):
    movie = quick_frames(MOVIE, 30, GLOW, 5)[:frames] + rng.normal(0, 3, (frames, MOVIE[1], 1)).round()
    masked = np.ma.masked_array(movie, rng.random(movie.shape) < 1e-3)
    masked[:, :6] = np.ma.masked
    masked.data[masked.mask] = 60_000
    by_run = Histogram.from_frames(masked)
    monkeypatch.setattr(timing, "steady_runs", lambda quarters: None)
    by_frame = Histogram.from_frames(masked)
    assert not np.array_equal(by_run.levels.mean, by_frame.levels.mean)

    def means(hist):
        shares, levels = hist.group_pixels / hist.pixels, hist.levels
        assert hist.values[-1] < 2000 and levels.left_out[0] < 0.05
        # Gamma variates of shape 1 and mean 30 add 60 to the variance for each DN of signal.
        excess = shares @ (levels.noise - 60 * (levels.mean - 500))
        assert abs(excess - 25) < 9 + 4 * np.linalg.norm(shares * levels.noise_error)
        return shares @ hist.offset_weights, levels.image

    for found, expected in zip(means(by_run), means(by_frame), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_table_of_nonlinearity_moves_every_mean(quick_frames):
    frames = quick_frames((4, *MOVIE[1:]), 30, GLOW, 5)
    plain, moved = (
        Histogram.from_frames(frames, nonlinearity=table).levels for table in (None, [[1, 1.2], [9, 10.8]])
    )
    before, after = (np.r_[each.mean, each.left_out[1], each.frame_mean] for each in (plain, moved))
    # A level moves as its bins' centres do, and their mean is not quite that of its codes.
    np.testing.assert_allclose(after - after[0], 1.2 * (before - before[0]), atol=0.02)
    np.testing.assert_allclose(moved.noise, 1.44 * plain.noise)


def test_darks_keep_a_row_for_each_frame(camera):
    hist = Histogram.from_frames(camera.frames)
    assert hist.levels is None and len(hist.counts) == len(camera.frames)
