"""Predict each reading's intensity from outside its quad, by a regression trained on the same frames.

A reading is one pixel of one frame. A quad is 2 × 2 pixels of a frame and of its partner, a similar frame
near it in time. The regressors are local means around the quad; their `estimate` is a first guess of its
intensity. Images have the axes (frames, 4 corners, quads), and are in converter codes.
"""

from typing import NamedTuple

import numpy as np

from jaxcic.frames.light.quads import Quads, Regressors, select
from jaxcic.frames.noise_table import noise_slope

_TRAINING_QUADS, _QUADS_AT_ONCE = 30_000, 1 << 15
# Dim light needs a wider average than bright, so each range between these quantiles has its own regression.
_REGULAR_RANGES, _ANOMALOUS_RANGES = (0.25, 0.5, 0.75, 0.9, 0.97), (0.5, 0.85)
# A regression has up to 20 coefficients. With 20 readings for each, overfitting takes 5 % of the variance, so
# a range with fewer takes the pooled regression. A range of 400 quads has four times as many.
_READINGS_PER_COEFFICIENT, _MIN_QUADS_IN_RANGE = 20, 400
# A quad is anomalous if the mean around it is this many σ from what is expected, as beside a blinking spot.
_ANOMALY_SIGMAS = 2.5  # Each of two tests flags 1 % by chance. Such quads are kept, in bins of their own.
_RIDGE = 1e-4  # This share of each regressor's variance keeps nearly collinear ones solvable.
# The noise model is fitted to groups of quads split at these quantiles. 1000 quads leave 30 in the last.
_NOISE_QUANTILES, _MIN_QUADS_FOR_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9, 0.97), 1000
# Each quad's variance is capped, against cosmic rays. This multiple of this quantile is 6σ of Gaussian noise.
_CAP_FACTOR, _CAP_QUANTILE = 4, 0.998


class NoiseModel(NamedTuple):
    """A rough photon transfer line, in codes: it passes through (`signal`, `variance`) with this `slope`."""

    signal: float
    variance: float
    slope: float

    def at(self, signal: np.ndarray) -> np.ndarray:
        """Return the variance at this signal. A floor keeps it positive below the darkest group of quads."""
        return (self.variance + self.slope * (signal - self.signal)).clip(self.variance / 2, np.inf)

    def stabilised(self, signal: np.ndarray) -> np.ndarray:
        """Apply the variance-stabilising (Anscombe) transform, after which the noise has σ = 1."""
        return 2 * (signal - self.signal) / (np.sqrt(self.at(signal)) + self.variance**0.5)


class Prediction(NamedTuple):
    """Each reading's predicted signal (`light`), and which quads are `anomalous` (see `_ANOMALY_SIGMAS`)."""

    light: np.ndarray
    anomalous: np.ndarray
    model: NoiseModel


def predict(quads: Quads, from_zero: bool) -> Prediction:
    """Predict every reading. `from_zero` says that unlit pixels have zero signal and zero variance."""
    usable = np.flatnonzero(quads.usable & quads.usable[quads.partner])
    light, anomalous = np.zeros_like(quads.signal), np.zeros_like(quads.usable)
    if not usable.size:
        return Prediction(light, anomalous, NoiseModel(0.0, 1.0, 0.0))
    if usable.size > _TRAINING_QUADS:
        random = np.random.default_rng(0)
        usable = np.sort(random.choice(usable, _TRAINING_QUADS, replace=False, shuffle=False))
    frames, places = np.divmod(usable, quads.signal.shape[2])
    regressors, signal = quads.regressors(frames, places), select(quads.signal, frames, places)
    noise = quads.noise(frames, places).ravel()
    model = _noise_model(regressors.estimate.ravel(), signal.mean(axis=1).ravel(), noise, from_zero)
    regression = _Regression(regressors, signal, model)
    step = max(_QUADS_AT_ONCE // light.shape[2], 1)
    for first in range(0, len(light), step):
        numbers = np.arange(first, min(first + step, len(light)))
        light[numbers], anomalous[numbers] = regression(quads.regressors(numbers))
    return Prediction(light, anomalous, model)


def _noise_model(estimate: np.ndarray, signal: np.ndarray, noise: np.ndarray, from_zero: bool) -> NoiseModel:
    """Fit a line to the quads' variances (`noise`) against their signal, in groups by their `estimate`."""
    order = np.argsort(estimate)
    quantiles = np.array(_NOISE_QUANTILES if len(order) > _MIN_QUADS_FOR_QUANTILES else [0.5])
    rows = []
    for part in filter(len, np.split(order, (quantiles * len(order)).astype(int))):
        cap = _CAP_FACTOR * np.quantile(noise[part], _CAP_QUANTILE) or np.inf
        # The 0.01 code² keeps the variance positive where every reading is 0.
        rows.append((signal[part].mean(), np.minimum(noise[part], cap).mean() + 0.01, len(part)))
    means, variances, sizes = np.array(rows, float).T
    slope = noise_slope(means, variances, sizes)
    if from_zero:
        slope = max(slope, sizes @ variances / max(sizes @ means, 1e-9))
    darkest = means.argmin()
    return NoiseModel(float(means[darkest]), float(variances[darkest]), float(slope))


class _Regression:
    """Piecewise weighted least squares, with a few ranges of intensity for regular and anomalous quads."""

    def __init__(self, regressors: Regressors, signal: np.ndarray, model: NoiseModel) -> None:
        self._model = model
        estimate, anomalous = regressors.estimate.ravel(), self._is_anomalous(regressors).ravel()
        regular_limits = _ranges(estimate[~anomalous], _REGULAR_RANGES)
        self._limits = [regular_limits, _ranges(estimate[anomalous], _ANOMALOUS_RANGES)]
        range_index = self._range_indices(estimate, anomalous)
        # The Gram matrix of the readings is that of the quads' means, times their 4 corners, plus that of the
        # departures from those means. The rows of `table` are a constant, the regressors, and the signal.
        pixels = np.concatenate([*regressors.of_pixels, signal])
        means = pixels.mean(axis=1, dtype=float)
        table = np.vstack([np.ones_like(estimate), *(each.ravel() for each in regressors.of_quads), means])
        weights, grams, sizes = model.at(estimate.astype(float)) ** -0.5, [], []
        for number in range(sum(len(limits) + 1 for limits in self._limits)):
            at = np.flatnonzero(range_index == number)
            between = table.take(at, axis=1) * weights[at]
            within = pixels.take(at, axis=2) * weights[at] - between[-len(pixels) :, None]
            within = within.reshape(len(pixels), -1)
            grams.append(4 * (between @ between.T))
            grams[-1][-len(pixels) :, -len(pixels) :] += within @ within.T
            sizes.append(4 * at.size)
        pooled = np.sum(grams, axis=0)
        enough = _READINGS_PER_COEFFICIENT * len(pooled)
        grams = [gram if size >= enough else pooled for gram, size in zip(grams, sizes, strict=True)]
        self._coefficients = np.array([_solved(gram) for gram in grams], np.float32).T.copy()

    def __call__(self, regressors: Regressors) -> tuple[np.ndarray, np.ndarray]:
        anomalous = self._is_anomalous(regressors)
        range_index = self._range_indices(regressors.estimate, anomalous)
        coefficients = (each.take(range_index, mode="wrap") for each in self._coefficients)
        of_quads = next(coefficients)
        for regressor in regressors.of_quads:
            of_quads += next(coefficients) * regressor
        light = of_quads.repeat(4, axis=1)
        for regressor in regressors.of_pixels:
            light += next(coefficients) * regressor
        return light, anomalous

    def _is_anomalous(self, regressors: Regressors) -> np.ndarray:
        flags = [
            readings * (local - expected) ** 2 > _ANOMALY_SIGMAS**2 * self._model.at(expected)
            for local, expected, readings in regressors.local_means
        ]
        return np.logical_or.reduce(flags)

    def _range_indices(self, estimate: np.ndarray, anomalous: np.ndarray) -> np.ndarray:
        """Return the index of each quad's regression. Those of anomalous quads follow the regular ones."""
        zeros = np.zeros(estimate.shape, np.int8)
        regular, other = (sum((estimate > limit for limit in limits), zeros) for limits in self._limits)
        return np.where(anomalous, len(self._limits[0]) + 1 + other, regular).astype(np.intp)


def _ranges(estimate: np.ndarray, quantiles: tuple[float, ...]) -> list[float]:
    """Return the limits between ranges: as many of the `quantiles` as leave each enough quads."""
    kept = [0.0]
    for each in quantiles:
        if min(each - kept[-1], 1 - each) * estimate.size >= _MIN_QUADS_IN_RANGE:
            kept.append(each)
    return [float(each) for each in np.quantile(estimate, kept[1:])] if kept[1:] else []


def _solved(gram: np.ndarray) -> np.ndarray:
    """Solve a ridge regression, given the Gram matrix of (constant, regressors, target)."""
    means = gram[0] / gram[0, 0]
    centred = (gram - np.outer(gram[0], means))[1:, 1:]
    # The two tiny terms keep a constant regressor, whose variance is only round-off, from being fitted.
    ridge = _RIDGE * centred.diagonal() + 1e-10 * gram.diagonal()[1:] + 1e-12
    slopes = np.linalg.solve((centred + np.diag(ridge))[:-1, :-1], centred[:-1, -1])
    return np.append(means[-1] - slopes @ means[1:-1], slopes)
