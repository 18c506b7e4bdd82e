"""Sorting by predicted light chooses no reading by its own value, and measures the spread that is left."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcic import Histogram
from jaxcic.frames.light.cells import Cells
from jaxcic.frames.light.prediction import predict
from jaxcic.frames.light.timing import partners


@given(st.integers(1, 7), st.integers(1, 6), st.integers(2, 6), st.data())
def test_nothing_that_describes_a_cell_depends_on_its_readings(frames, rows, columns, data):
    signal = np.random.default_rng(0).normal(size=(frames, 2 * rows, 2 * columns)).astype(np.float32)
    frame, row, column = (data.draw(st.integers(0, n - 1)) for n in (frames, rows, columns))
    partner, changed = partners(np.ones((frames, frames))), signal.copy()
    changed[[frame, partner[frame]], 2 * row : 2 * row + 2, 2 * column : 2 * column + 2] += [
        [9, 30],
        [-7, 50],
    ]

    def described(cube):
        clues = Cells(cube, None, partner).clues(lambda values, at: values[at], np.array([frame]))
        parts = (*clues.of_cells, *clues.of_pixels, clues.guide, *(each[1] for each in clues.surprises))
        return np.concatenate([part[0, :, row * columns + column] for part in parts])

    np.testing.assert_allclose(described(changed), described(signal), atol=1e-4)


@pytest.mark.parametrize(("flux", "scatter"), [(0.5, 0.3), (30.0, 2.0)])
def test_a_steady_pattern_that_two_frames_cannot_predict_is_measured(quick_frames, flux, scatter):
    light = flux + scatter * np.random.default_rng(5).choice([-1, 1], (512, 512))
    hist = Histogram.from_frames(quick_frames((2, 512, 512), 30, light, 5))
    weights = hist.levels.signal_variance_error**-2
    found = np.average(hist.levels.signal_variance, weights=weights)
    # Levels share the readings of a cell, which may double the variance of their mean.
    assert abs(found - (30 * scatter) ** 2) < 4 * np.sqrt(2 / weights.sum())


@pytest.mark.parametrize("side", [40, 300])
def test_one_frame_does_not_give_its_own_cells_away(side):
    signal = np.random.default_rng(0).exponential(size=(1, side, side)).astype(np.float32)
    cells = Cells(signal, None, np.zeros(1, int))
    light = predict(cells, from_zero=True).light
    # Some thirty fitted coefficients explain about thirty readings' worth of pure noise.
    assert light.var() * light.size < 300 * signal.var()


def test_darks_keep_a_row_for_each_frame(camera):
    hist = Histogram.from_frames(camera.frames)
    assert hist.levels is None and len(hist.counts) == len(camera.frames)
