"""Each frame's bias, from its empty pixels, whatever the scene.

The bias is where a weighted sum over the read-noise peak is zero. The weights are chosen so that pixels of
any flux add nothing to that sum on average, which a median or the peak's top would not give.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcic.results.reading_record import BiasRecord
from jaxcic.science.calibration import NOISE, Calibration

# Below this gain, in read noises, a few electrons look like a shift of the bias.
LEAST_GAIN = 2.0
# The largest error, in read noises, at which a measurement is used; less where the gain is low, since the
# frames that just pass are those whose error happens to lean one way.
_WORST_ERROR = 0.1
_SAMPLE = 1 << 15
# Frames too small or too bright to show their own bias are taken together, up to these limits.
_LEAST_PIXELS, _MOST_PIXELS, _MOST_FRAMES = 1 << 10, 1 << 17, 1 << 10
_BINS_PER_SIGMA = 16
_REACH = 12
_FLUXES = (0.0, 0.3, 1.0, 3.0, 8.0)
# Allows the pixels of one flux to pull the bias by about 0.003 σ, for a much smaller error.
_SLACK = 1e-5
# A read noise that differs from the calibration's by this fraction may pull it as far.
_WIDTH_CHANGE = 0.1
_LEAST_WIDENING = 0.01
NOISE_SAMPLE = 1 << 18


class ReadFrame(NamedTuple):
    """One corrected frame in DN, with its bias still in, and the pixels that are left out."""

    pixels: np.ndarray
    bad: np.ndarray


class _Peak(NamedTuple):
    """One measurement of the bias, in DN, with its `error` in read noises.

    `left` holds the sum of squares of the pixels below the bias, as seen and as the calibration predicts it.
    """

    bias: float
    left: np.ndarray
    error: float


class BiasTracker:
    """Pairs frames with their bias. `fixed` turns the measurement off.

    It looks at `share` of each frame's pixels, and at no fewer than `_SAMPLE`.
    """

    def __init__(self, camera: Calibration, step: float, fixed: float | None, share: float = 0.0) -> None:
        self._share, self._variance = share, 0.0
        self._bias = camera.bias if fixed is None else fixed
        self._measuring = fixed is None and camera.gain >= LEAST_GAIN * camera.noise
        self._step, self._sigma = step, camera.rounded_noise(step)
        self._frames = {"measured": 0, "carried": 0, "assumed": 0}
        self._sum, self._range, self._pooled, self._left = 0.0, (math.inf, -math.inf), 1, np.zeros(2)
        self._worst = _WORST_ERROR * min(camera.gain / (6 * camera.noise), 1)
        if self._measuring:
            self._design(camera)

    def _design(self, camera: Calibration) -> None:
        """Find the weights of least variance that respond to a shift, and not to light or a wider peak."""
        self._u = u = np.arange(-6 * _BINS_PER_SIGMA, 6 * _BINS_PER_SIGMA + 1) / _BINS_PER_SIGMA
        edges = np.append(u, u[-1] + 1 / _BINS_PER_SIGMA) - 0.5 / _BINS_PER_SIGMA
        responses = [camera.response(flux, step=self._step) for flux in _FLUXES]
        chances = np.array([-np.diff(each.at(np, edges * self._sigma)[0]) for each in responses])
        shifted = -np.gradient(chances[0], u)
        basis = np.vstack([shifted, chances, _WIDTH_CHANGE * np.gradient(shifted, u)])
        taper = np.cos(np.pi / 2 * np.clip((np.abs(u) - 3) / 3, 0, 1)) ** 2
        weighted = basis * taper / (chances[2] + 1e-2 * chances[2].max())
        slack = np.diag([0, 0, *[_SLACK] * len(_FLUXES)])
        self._weights = np.linalg.solve(weighted @ basis.T + slack, np.eye(len(basis))[0]) @ weighted
        self._slopes = np.gradient(self._weights, u)
        self._empty, self._shifted, self._low_side = chances[0], shifted, _left_side(u)
        self._peak_filter = np.exp(-(u**2)) * (1 - 2 * u**2)
        lit = chances - np.exp(-np.array(_FLUXES))[:, None] * chances[0]
        self._most_on_shoulder = (lit @ _shoulder(u)).max()

    def follow(self, frames: Iterable[ReadFrame]) -> Iterator[tuple[ReadFrame, float]]:
        held: list[ReadFrame] = []
        tried = 0
        for frame in frames:
            held.append(frame)
            pixels = len(held) * frame.pixels.size
            full = not self._measuring or pixels >= _MOST_PIXELS or len(held) >= _MOST_FRAMES
            if full or pixels >= max(2 * tried, _LEAST_PIXELS):
                peak, tried = self._measure(held), pixels
                if peak or full:
                    yield from self._release(held, peak)
                    held, tried = [], 0
        if held:
            yield from self._release(held, self._measure(held))

    def _release(self, held: list[ReadFrame], peak: _Peak | None) -> Iterator[tuple[ReadFrame, float]]:
        if peak:
            self._bias, self._left = peak.bias, self._left + peak.left
            self._pooled = max(self._pooled, len(held))
            self._variance += (peak.error * self._sigma * len(held)) ** 2
        source = "measured" if peak else "carried" if self._frames["measured"] else "assumed"
        self._frames[source] += len(held)
        self._sum += self._bias * len(held)
        self._range = min(self._range[0], self._bias), max(self._range[1], self._bias)
        return ((frame, self._bias) for frame in held)

    def record(self) -> BiasRecord:
        ratio = math.sqrt(self._left[0] / self._left[1]) if self._frames["measured"] else math.nan
        mean = self._sum / sum(self._frames.values())
        error = self._variance**0.5 / max(self._frames["measured"], 1)
        return BiasRecord(
            mean, *self._range, **self._frames, pooled=self._pooled, noise_ratio=ratio, error=error
        )

    def _measure(self, held: list[ReadFrame]) -> _Peak | None:
        if not self._measuring:
            return None
        # A stride that shares no factor with the rows' length visits every column.
        pixels = len(held) * held[0].pixels.size
        stride = max(int(pixels / max(_SAMPLE, self._share * pixels)), 1)
        while math.gcd(stride, held[0].pixels.shape[1]) > 1:
            stride += 1
        for every in dict.fromkeys((stride, 1)):
            values = np.concatenate([each.pixels.ravel()[::every] for each in held])
            if any(each.bad.any() for each in held):
                values = values[~np.concatenate([each.bad.ravel()[::every] for each in held])]
            if not values.size:
                continue
            if peak := self._near(values, self._bias):
                return peak
            # The bias may have moved far; the lowest values, past any dead pixels, then show where to.
            if every == stride:
                for low in np.quantile(values, (0.002, 0.05)):
                    if peak := self._near(values, low + 2 * self._sigma):
                        return peak
        return None

    def _near(self, values: np.ndarray, centre: float) -> _Peak | None:
        """Return the peak of empty pixels within about 6 σ of `centre`, if there is a clear one."""
        bins, places = 2 * _REACH * _BINS_PER_SIGMA + 1, (values - centre) / self._sigma
        # Far values go to a bin beyond each end.
        index = (places * _BINS_PER_SIGMA + (bins / 2 + 1)).clip(0, bins + 1).astype(np.intp)
        counts, sums = (np.bincount(index, weights, bins + 2)[1:-1] for weights in (None, places))
        if counts.sum() < _WORST_ERROR**-2:
            return None
        start = np.argmax(np.correlate(counts, self._peak_filter, "valid"))
        shift = start / _BINS_PER_SIGMA - _REACH - self._u[0]
        places, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
        for _ in range(3):
            weights = counts * np.exp(-((places - shift) ** 2) / 3) + 1e-9
            shift = places @ weights / weights.sum()
        peak = self._refine(places, counts, shift, values.size)
        return peak and peak._replace(bias=centre + peak.bias * self._sigma)

    def _refine(self, places: np.ndarray, counts: np.ndarray, shift: float, total: int) -> _Peak | None:
        """Find the bias by Newton's method from `shift`. Of `total` pixels, `counts` lie at `places` σ."""
        turn = 2j * np.pi * self._sigma / self._step
        harmonic = counts @ np.exp(turn * places) / counts.sum()
        wave = 2 * harmonic * np.exp(-turn * self._u)
        for _ in range(12):
            # With noise under a step of the converter, it matters where on the peak its values fall.
            comb = 1 + np.real(wave * np.exp(-turn * shift))
            model, u = self._empty * comb, places - shift
            weights = np.interp(u, self._u, self._weights)
            empty = counts @ np.interp(u, self._u, self._slopes) / max(model @ self._slopes, 0.1)
            if empty < 1:
                return None
            response = max(self._shifted * comb @ self._weights, 0.1)
            change = (counts @ weights / empty - model @ self._weights) / response
            shift += min(max(change, -0.5), 0.5)
            if abs(change) < 3e-3:
                break
        (below, squares), expected = _left_side(u) @ counts, self._low_side @ model
        error = (counts @ weights**2) ** 0.5 / (empty * response)
        precise = abs(change) < 1e-2 and error < self._worst
        # The rising edge of a bright scene, or of a wider peak, also gives a zero, but has too many pixels.
        narrow = below / 2 < empty * expected[0] < 2 * below
        narrow &= counts @ _shoulder(u) < 0.4 * empty + 1.5 * total * self._most_on_shoulder
        clipped = u[0] > -2 + self._step / self._sigma / 2
        if not (precise and narrow) or clipped:
            return None
        return _Peak(shift, np.array([squares, below * expected[1] / expected[0]]), error)


def noise_shown(camera: Calibration, step: float, frames: list[ReadFrame]) -> float:
    """Return the calibration's read noise, or the frames' own if their peak of empty pixels is plainly wider.

    A bias pattern that is still in the frames would otherwise pass for faint light.
    """
    for turn in range(4):
        tracker = BiasTracker(camera, step, None, min(NOISE_SAMPLE / frames[0].pixels.size, 1.0))
        deque(tracker.follow(frames), maxlen=0)
        record = tracker.record()
        # The ratio is known about twice as well as the bias is, in read noises.
        least = _LEAST_WIDENING / 5 if turn else max(2.5 * record.error / camera.noise, _LEAST_WIDENING)
        if not record.noise_ratio - 1 > least:
            break
        camera = camera.with_value(NOISE, camera.noise * record.noise_ratio)
    return camera.noise


def _shoulder(u: np.ndarray) -> np.ndarray:
    return (u > 1) & (u < 4)


def _left_side(u: np.ndarray) -> np.ndarray:
    """Return weights that give the number of pixels below the bias, and their sum of squares."""
    weights = (u > -6) * (1 - np.tanh(2 * u + 1)) / 2
    return np.array([weights, weights * u**2])
