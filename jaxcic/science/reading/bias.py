"""Measure each frame's bias level from its empty pixels (those with no electron), whatever the scene.

The estimate is an M-estimator: the level at which a weighted sum over the zero-electron peak vanishes. The
weights are chosen so that pixels of any flux add nothing to that sum on average, whereas light would raise a
median or the peak's mode. Here σ is the read noise with the converter's rounding, and u is (value − bias)/σ.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcic.results.reading_record import BiasRecord
from jaxcic.science.calibration import Calibration

MIN_GAIN = 2.0  # Below this gain, in read noises, a few electrons look like a shift of the bias.
# A measurement with an error above `_MAX_ERROR` σ is not used. That limit shrinks in proportion to the gain
# below `_HIGH_GAIN` read noises, where selecting the frames that just pass would bias the result.
_MAX_ERROR, _HIGH_GAIN = 0.1, 6
_SAMPLE, NOISE_SAMPLE = 1 << 15, 1 << 18  # The pixels that are sampled for the bias, and for the read noise.
# Frames too small or too bright to show their own bias are pooled, within these limits.
_MIN_PIXELS, _MAX_PIXELS, _MAX_FRAMES = 1 << 10, 1 << 17, 1 << 10
_BINS_PER_SIGMA, _REACH = 16, 12  # The histogram's resolution, and its half-width in σ.
# A bias that has jumped is sought 2 σ above these quantiles. The second skips up to 5 % of dead pixels.
_LOW_QUANTILES = (0.002, 0.05)
# The weights are made insensitive to these fluxes, in e⁻, and to this relative change of the read noise.
_FLUXES, _WIDTH_CHANGE = (0.0, 0.3, 1.0, 3.0, 8.0), 0.1
_RIDGE = 1e-5  # This penalty lets a flux shift the bias by about 0.003 σ, for a much smaller error.
_FLAT_REACH, _WEIGHT_REACH = 3, 6  # The weights are tapered to zero between these values of |u|.
# Each bin's variance is taken as its probability at this one of `_FLUXES`, plus this share of the largest.
_TYPICAL_FLUX, _VARIANCE_FLOOR = 1.0, 1e-2
_MAX_STEPS, _MAX_STEP = 12, 0.5  # Newton's method takes at most this many steps, of at most this many σ.
_MIN_DIVISOR = 0.1  # Its two divisors, which are ideally about 1, are kept above this.
_CONVERGED = 3e-3  # Newton's method stops at a step of this many σ.
_MAX_LAST_STEP = 1e-2  # It has failed if its last step is larger than this.
# The peak's shoulder, from 1 to 4 σ above the bias, may hold this share of the number of empty pixels, plus
# this multiple of the most that any flux would put there.
_EMPTY_SHOULDER, _LIT_SHOULDER = 0.4, 1.5
# The frames' own read noise is used if it is higher by this fraction, and by this many errors of the bias.
_MIN_WIDENING, _WIDENING_ERRORS = 0.01, 2.5


class ReadFrame(NamedTuple):
    """One corrected frame in DN, with its bias still in, and the pixels that are left out."""

    pixels: np.ndarray
    bad: np.ndarray


class _Measurement(NamedTuple):
    """One measurement of the bias, in DN, with its `error` in read noises.

    `low_squares` holds the sum of u² over the pixels below the bias: as observed, and as predicted.
    """

    bias: float
    low_squares: np.ndarray
    error: float


class BiasTracker:
    """Finds each frame's bias from `share` of its pixels, and at least `_SAMPLE`, unless it is `fixed`.

    `step` is the converter's, in DN. A frame's bias is "measured", "carried" over from the last measurement,
    or "assumed" to be the calibration's or the fixed one.
    """

    def __init__(self, camera: Calibration, step: float, fixed: float | None, share: float = 0.0) -> None:
        self._share, self._bias = share, camera.bias if fixed is None else fixed
        self._measuring = fixed is None and camera.gain >= MIN_GAIN * camera.noise
        self._step, self._sigma = step, camera.rounded_noise(step)
        self._frames = {"measured": 0, "carried": 0, "assumed": 0}
        self._sum, self._variance, self._range = 0.0, 0.0, (math.inf, -math.inf)
        self._pooled, self._squares = 1, np.zeros(2)
        self._max_error = _MAX_ERROR * min(camera.gain / (_HIGH_GAIN * camera.noise), 1)
        if self._measuring:
            self._design_weights(camera)

    def _design_weights(self, camera: Calibration) -> None:
        """Find the minimum-variance weights that respond to a shift, but not to light or to a wider peak."""
        half = _WEIGHT_REACH * _BINS_PER_SIGMA
        self._u = u = np.arange(-half, half + 1) / _BINS_PER_SIGMA
        edges = np.append(u, u[-1] + 1 / _BINS_PER_SIGMA) - 0.5 / _BINS_PER_SIGMA
        responses = [camera.response(flux, step=self._step) for flux in _FLUXES]
        probabilities = np.array([-np.diff(each.at(np, edges * self._sigma)[0]) for each in responses])
        # The rows of `basis` are the histogram's change with a shift, its shape at each flux, and its change
        # with the width. The weights must give 1 on the first row, 0 at no flux, and nearly 0 on the rest.
        shifted = -np.gradient(probabilities[0], u)
        basis = np.vstack([shifted, probabilities, _WIDTH_CHANGE * np.gradient(shifted, u)])
        outer = np.clip((np.abs(u) - _FLAT_REACH) / (_WEIGHT_REACH - _FLAT_REACH), 0, 1)
        taper, typical = np.cos(np.pi / 2 * outer) ** 2, probabilities[_FLUXES.index(_TYPICAL_FLUX)]
        weighted = basis * taper / (typical + _VARIANCE_FLOOR * typical.max())
        ridge = np.diag([0, 0, *[_RIDGE] * len(_FLUXES)])
        self._weights = np.linalg.solve(weighted @ basis.T + ridge, np.eye(len(basis))[0]) @ weighted
        self._slopes = np.gradient(self._weights, u)
        self._empty, self._shifted, self._low_side = probabilities[0], shifted, _low_side_weights(u)
        self._peak_filter = np.exp(-(u**2)) * (1 - 2 * u**2)  # A Ricker wavelet ignores a smooth background.
        lit = probabilities - np.exp(-np.array(_FLUXES))[:, None] * probabilities[0]
        self._max_shoulder = (lit @ _shoulder(u)).max()

    def follow(self, frames: Iterable[ReadFrame]) -> Iterator[tuple[ReadFrame, float]]:
        """Yield each frame with its bias, holding frames back until together they give a measurement."""
        held: list[ReadFrame] = []
        tried = 0  # The pixels at the last attempt, which must double before the next.
        for frame in frames:
            held.append(frame)
            pixels = len(held) * frame.pixels.size
            full = not self._measuring or pixels >= _MAX_PIXELS or len(held) >= _MAX_FRAMES
            if full or pixels >= max(2 * tried, _MIN_PIXELS):
                peak, tried = self._measure(held), pixels
                if peak or full:
                    yield from self._release(held, peak)
                    held, tried = [], 0
        if held:
            yield from self._release(held, self._measure(held))

    def _release(self, held: list[ReadFrame], peak: _Measurement | None) -> Iterator[tuple[ReadFrame, float]]:
        """Record the bias of these frames, which without a `peak` is the last one, and yield them with it."""
        if peak:
            self._bias, self._squares = peak.bias, self._squares + peak.low_squares
            self._pooled = max(self._pooled, len(held))
            self._variance += (peak.error * self._sigma * len(held)) ** 2
        source = "measured" if peak else "carried" if self._frames["measured"] else "assumed"
        self._frames[source] += len(held)
        self._sum += self._bias * len(held)
        self._range = min(self._range[0], self._bias), max(self._range[1], self._bias)
        return ((frame, self._bias) for frame in held)

    def record(self) -> BiasRecord:
        observed, predicted = self._squares
        ratio = math.sqrt(observed / predicted) if self._frames["measured"] else math.nan
        mean = self._sum / sum(self._frames.values())
        error = self._variance**0.5 / max(self._frames["measured"], 1)
        return BiasRecord(
            mean, *self._range, **self._frames, pooled=self._pooled, noise_ratio=ratio, error=error
        )

    def _measure(self, held: list[ReadFrame]) -> _Measurement | None:
        if not self._measuring:
            return None
        # A stride that shares no factor with the rows' length visits every column.
        pixels = len(held) * held[0].pixels.size
        stride = max(int(pixels / max(_SAMPLE, self._share * pixels)), 1)
        while math.gcd(stride, held[0].pixels.shape[1]) > 1:
            stride += 1
        sample = _good_values(held, stride)
        peak = self._find_peak(sample, self._bias)
        if not peak and sample.size:
            for low in np.quantile(sample, _LOW_QUANTILES):
                peak = peak or self._find_peak(sample, low + 2 * self._sigma)
        return peak or (self._find_peak(_good_values(held, 1), self._bias) if stride > 1 else None)

    def _find_peak(self, values: np.ndarray, centre: float) -> _Measurement | None:
        """Return the peak of empty pixels within about 6 σ of `centre`, if there is a clear one."""
        bins, places = 2 * _REACH * _BINS_PER_SIGMA + 1, (values - centre) / self._sigma
        # Far values go to a bin beyond each end.
        index = (places * _BINS_PER_SIGMA + (bins / 2 + 1)).clip(0, bins + 1).astype(np.intp)
        counts, sums = (np.bincount(index, weights, bins + 2)[1:-1] for weights in (None, places))
        if counts.sum() < _MAX_ERROR**-2:  # The mean of so few pixels is too uncertain.
            return None
        start = np.argmax(np.correlate(counts, self._peak_filter, "valid"))
        shift = start / _BINS_PER_SIGMA - _REACH - self._u[0]
        places, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
        # Three mean-shift steps, with a Gaussian kernel a little wider than the peak, move towards its mode.
        for _ in range(3):
            weights = counts * np.exp(-((places - shift) ** 2) / 3) + 1e-9
            shift = places @ weights / weights.sum()
        peak = self._refine(places, counts, shift, values.size)
        return peak and peak._replace(bias=centre + peak.bias * self._sigma)

    def _refine(self, places: np.ndarray, counts: np.ndarray, shift: float, size: int) -> _Measurement | None:
        """Find the bias by Newton's method, starting from `shift`, which like the result is in units of σ.

        `counts` is a histogram of some of the `size` sampled pixels, and `places` are its bins' mean values.
        """
        # Quantisation modulates the histogram at the converter's step, which matters at low noise.
        wavenumber = 2j * np.pi * self._sigma / self._step
        harmonic = counts @ np.exp(wavenumber * places) / counts.sum()
        amplitude = 2 * harmonic * np.exp(-wavenumber * self._u)
        for _ in range(_MAX_STEPS):
            ripple = 1 + np.real(amplitude * np.exp(-wavenumber * shift))
            model, u = self._empty * ripple, places - shift
            weights = np.interp(u, self._u, self._weights)
            slope_per_pixel = max(model @ self._slopes, _MIN_DIVISOR)
            empty_pixels = counts @ np.interp(u, self._u, self._slopes) / slope_per_pixel
            if empty_pixels < 1:
                return None
            response = max(self._shifted * ripple @ self._weights, _MIN_DIVISOR)
            change = (counts @ weights / empty_pixels - model @ self._weights) / response
            shift += min(max(change, -_MAX_STEP), _MAX_STEP)
            if abs(change) < _CONVERGED:
                break
        below, squares = _low_side_weights(u) @ counts
        model_below, model_squares = self._low_side @ model
        error = (counts @ weights**2) ** 0.5 / (empty_pixels * response)
        precise = abs(change) < _MAX_LAST_STEP and error < self._max_error
        # The rising edge of a bright scene, or of a wider peak, also gives a root, but has the wrong shape.
        # In the true peak, the number of pixels below the bias is within a factor of 2 of the model's.
        narrow = below / 2 < empty_pixels * model_below < 2 * below
        max_shoulder = _EMPTY_SHOULDER * empty_pixels + _LIT_SHOULDER * size * self._max_shoulder
        clipped = u[0] > -2 + self._step / self._sigma / 2  # No code lies 2 σ below the bias.
        if clipped or not (precise and narrow and counts @ _shoulder(u) < max_shoulder):
            return None
        return _Measurement(shift, np.array([squares, below * model_squares / model_below]), error)


def observed_noise(camera: Calibration, step: float, frames: list[ReadFrame]) -> float:
    """Return the calibration's read noise, or the frames' own if their zero-electron peak is clearly wider.

    A bias pattern that is still in the frames would otherwise pass for faint light.
    """
    for iteration in range(4):  # Once the noise has been raised, smaller corrections are followed too.
        tracker = BiasTracker(camera, step, None, min(NOISE_SAMPLE / frames[0].pixels.size, 1.0))
        deque(tracker.follow(frames), maxlen=0)
        record = tracker.record()
        # The relative error of `noise_ratio` is about half of the bias's error in read noises.
        significant = max(_WIDENING_ERRORS * record.error / camera.noise, _MIN_WIDENING)
        if not record.noise_ratio - 1 > (_MIN_WIDENING / 5 if iteration else significant):
            break
        camera = replace(camera, noise=camera.noise * record.noise_ratio)
    return camera.noise


def _good_values(frames: list[ReadFrame], stride: int) -> np.ndarray:
    values = np.concatenate([each.pixels.ravel()[::stride] for each in frames])
    if any(each.bad.any() for each in frames):
        return values[~np.concatenate([each.bad.ravel()[::stride] for each in frames])]
    return values


def _shoulder(u: np.ndarray) -> np.ndarray:
    return (u > 1) & (u < 4)


def _low_side_weights(u: np.ndarray) -> np.ndarray:
    """Return two rows of weights, which give the number of pixels below the bias and their sum of u²."""
    # The edge is smooth, and centred at u = −½, so that neither the codes nor faint light affect it much.
    weights = (u > -_WEIGHT_REACH) * (1 - np.tanh(2 * u + 1)) / 2
    return np.array([weights, weights * u**2])
