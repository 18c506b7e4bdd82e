"""Each reading's light, predicted from outside its cell by a regression that the block itself trains."""

from typing import NamedTuple

import numpy as np

from jaxcic.frames.light.cells import Cells, Clues, take
from jaxcic.frames.noise_table import noise_slope

_TRAINING_CELLS = 30_000
_CELLS_AT_ONCE = 1 << 15
# Dim light is best averaged widely and bright light closely, so each range has its own regression.
_CALM_RANGES, _BUSY_RANGES = (0.25, 0.5, 0.75, 0.9, 0.97), (0.5, 0.85)
_CELLS_FOR_A_RANGE = 400
# A cell is busy where its neighbours depart from what is expected of them by this many deviations.
_BUSY = 2.5


class NoiseLaw(NamedTuple):
    """A rough line of noise variance against signal, in codes: `variance` at `signal`, rising by `slope`."""

    signal: float
    variance: float
    slope: float

    def at(self, signal: np.ndarray) -> np.ndarray:
        return (self.variance + self.slope * (signal - self.signal)).clip(self.variance / 2, np.inf)

    def times(self, factor: float) -> "NoiseLaw":
        return NoiseLaw(self.signal, factor * self.variance, factor * self.slope)

    def stabilised(self, signal: np.ndarray) -> np.ndarray:
        """The signal on a scale whose unit is everywhere one standard deviation of the noise."""
        return 2 * (signal - self.signal) / (np.sqrt(self.at(signal)) + self.variance**0.5)


class Prediction(NamedTuple):
    """`light` has the shape of the cells' signal, and `busy` an entry for each cell."""

    light: np.ndarray
    busy: np.ndarray
    law: NoiseLaw


def predict(cells: Cells, from_zero: bool) -> Prediction:
    """`from_zero`: the signal is zero, and has no noise, where there is no light."""
    usable = np.flatnonzero(cells.usable & cells.usable[cells.partner])
    light, busy = np.zeros_like(cells.signal), np.zeros_like(cells.usable)
    if not usable.size:
        return Prediction(light, busy, NoiseLaw(0.0, 1.0, 0.0))
    if usable.size > _TRAINING_CELLS:
        usable = np.sort(
            np.random.default_rng(0).choice(usable, _TRAINING_CELLS, replace=False, shuffle=False)
        )
    frames, places = np.divmod(usable, cells.signal.shape[2])

    def sampled(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
        corners, size = values.shape[1:]
        return values.take((frames * corners + np.arange(corners)[:, None]) * size + places)[None]

    clues, signal = cells.clues(sampled, frames), sampled(cells.signal, frames)
    noise = cells.noise(sampled, frames).ravel()
    law = _noise_law(clues.guide.ravel(), signal.mean(axis=1).ravel(), noise, from_zero)
    regression = _Regression(clues, signal, law)
    step = max(_CELLS_AT_ONCE // light.shape[2], 1)
    for first in range(0, len(light), step):
        numbers = np.arange(first, min(first + step, len(light)))
        light[numbers], busy[numbers] = regression(cells.clues(take, numbers))
    return Prediction(light, busy, law)


def _noise_law(guide: np.ndarray, signal: np.ndarray, noise: np.ndarray, from_zero: bool) -> NoiseLaw:
    order = np.argsort(guide)
    marks = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.97] if len(order) > 1000 else [0.5] * (len(order) > 1))
    rows = []
    for part in np.split(order, (marks * len(order)).astype(int)):
        # A few cosmic rays must not set the noise.
        most = 4 * np.quantile(noise[part], 0.998) or np.inf
        rows.append((signal[part].mean(), np.minimum(noise[part], most).mean() + 0.01, len(part)))
    means, variances, sizes = np.array(rows, float).T
    slope = noise_slope(means, variances, sizes)
    if from_zero:
        slope = max(slope, sizes @ variances / max(sizes @ means, 1e-9))
    darkest = means.argmin()
    return NoiseLaw(float(means[darkest]), float(variances[darkest]), float(slope))


class _Regression:
    """Weighted least squares, apart for calm and for busy cells, in a few ranges of light each."""

    def __init__(self, clues: Clues, signal: np.ndarray, law: NoiseLaw) -> None:
        self._law = law
        guide, busy = clues.guide.ravel(), self._is_busy(clues).ravel()
        self._limits = [_ranges(guide[~busy], _CALM_RANGES), _ranges(guide[busy], _BUSY_RANGES)]
        piece = self._pieces(guide, busy)
        # A cell's four readings count through their mean, and through their departures from it.
        pixels = np.concatenate([*clues.of_pixels, signal])
        means = pixels.mean(axis=1, dtype=float)
        table = np.vstack([np.ones_like(guide), *(each.ravel() for each in clues.of_cells), means])
        weights, grams, sizes = law.at(guide.astype(float)) ** -0.5, [], []
        for number in range(sum(len(limits) + 1 for limits in self._limits)):
            at = np.flatnonzero(piece == number)
            between = table.take(at, axis=1) * weights[at]
            within = pixels.take(at, axis=2) * weights[at] - between[-len(pixels) :, None]
            within = within.reshape(len(pixels), -1)
            grams.append(4 * (between @ between.T))
            grams[-1][-len(pixels) :, -len(pixels) :] += within @ within.T
            sizes.append(4 * at.size)
        pooled = np.sum(grams, axis=0)
        solved = [
            _solved(gram if size >= 20 * len(gram) else pooled)
            for gram, size in zip(grams, sizes, strict=True)
        ]
        self._coefficients = np.array(solved, np.float32).T.copy()

    def __call__(self, clues: Clues) -> tuple[np.ndarray, np.ndarray]:
        busy = self._is_busy(clues)
        piece = self._pieces(clues.guide, busy)
        coefficients = (each.take(piece, mode="wrap") for each in self._coefficients)
        of_cells = next(coefficients)
        for clue in clues.of_cells:
            of_cells += next(coefficients) * clue
        light = of_cells.repeat(4, axis=1)
        for clue in clues.of_pixels:
            light += next(coefficients) * clue
        return light, busy

    def _is_busy(self, clues: Clues) -> np.ndarray:
        flags = [
            readings * (local - expected) ** 2 > _BUSY**2 * self._law.at(expected)
            for local, expected, readings in clues.surprises
        ]
        return np.logical_or.reduce(flags)

    def _pieces(self, guide: np.ndarray, busy: np.ndarray) -> np.ndarray:
        calm, restless = (
            sum((guide > limit for limit in limits), np.zeros(guide.shape, np.int8))
            for limits in self._limits
        )
        return (calm + busy * (len(self._limits[0]) + 1 + restless - calm)).astype(np.intp)


def _ranges(guide: np.ndarray, marks: tuple[float, ...]) -> list[float]:
    """The limits between ranges: as many of `marks` as leave each enough cells."""
    kept = [0.0]
    for mark in marks:
        if min(mark - kept[-1], 1 - mark) * guide.size >= _CELLS_FOR_A_RANGE:
            kept.append(mark)
    return [float(each) for each in np.quantile(guide, kept[1:])] if kept[1:] else []


def _solved(gram: np.ndarray) -> np.ndarray:
    """Coefficients from the Gram matrix of (constant, regressors, target), with a slight ridge."""
    means = gram[0] / gram[0, 0]
    centred = (gram - np.outer(gram[0], means))[1:, 1:]
    # The ridge also covers what is only the round-off of a constant regressor.
    ridge = 1e-4 * centred.diagonal() + 1e-10 * gram.diagonal()[1:] + 1e-12
    slopes = np.linalg.solve((centred + np.diag(ridge))[:-1, :-1], centred[:-1, -1])
    return np.append(means[-1] - slopes @ means[1:-1], slopes)
