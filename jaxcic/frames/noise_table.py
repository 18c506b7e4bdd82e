"""Noise against signal, by time and by place on the chip: a photon transfer curve that needs no flat field.

A quad is 2 × 2 pixels of two successive frames. Differences across both time and space cancel the scene, and
light that flickers smoothly. Quads are sorted by the light around them, never by their own.
"""

from typing import NamedTuple

import numpy as np

from jaxcic.frames.arrays import box_sums

SECTIONS = 4
PERIODS = 8
# The limits between levels of light, in read noises.
LEVEL_EDGES = 0.25 * 1.6 ** np.arange(24)
# After every so many readings, only half as many of the further frames are taken.
_READINGS = 1 << 22
# The recording is kept in at most so many stretches of equal length.
_STRETCHES = 2 * PERIODS
# Neighbours that change together by this share of the noise show light that flickers.
_FLICKER = 0.1
_FEWEST_EVENTS, _FEW_CELLS = 100, 9


class QuadSums(NamedTuple):
    """QuadSums over quads. `flicker` is the covariance of a quad's pixels; `events` counts lit readings."""

    quads: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    flicker: np.ndarray
    signal_squared: np.ndarray
    signal_by_noise: np.ndarray
    noise_squared: np.ndarray
    flicker_squared: np.ndarray
    events: np.ndarray


class NoiseTable:
    """Takes frames in order, and keeps sums over a bounded, evenly spread choice of them.

    Args:
        noise: The read noise, which sets the levels of light.
        from_zero: Heights are counted from just above the bias, so no light means no noise.
    """

    def __init__(self, noise: float, from_zero: bool) -> None:
        self._limits, self._from_zero = noise * LEVEL_EDGES, from_zero
        self._sums = np.zeros((_STRETCHES, len(QuadSums._fields), SECTIONS**2, len(LEVEL_EDGES) + 1))
        self._first, self._last = np.full(_STRETCHES, np.inf), np.zeros(_STRETCHES)
        self._waiting: tuple[np.ndarray, int] | None = None
        self._seen, self._readings, self._stretch = 0, 0, 2

    @property
    def wants_next(self) -> bool:
        """Whether the next frame or batch is one of those chosen. If it is not, call `skip` for it."""
        return self._seen // 2 % (1 << self._readings // _READINGS) == 0

    def skip(self) -> None:
        self._seen, self._waiting = self._seen + 1, None

    def add(self, heights: np.ndarray, number: int) -> None:
        """Take heights of shape (frames, rows, columns), which are NaN where bad and never negative."""
        waiting, self._waiting = self._waiting, None
        self._seen += 1
        if len(heights) > 1:
            self._add_quads(heights, number)
        elif waiting is not None and waiting[0].shape == heights.shape:
            self._add_quads(np.concatenate([waiting[0], heights]), waiting[1])
        else:
            self._waiting = heights, number

    def by_level(self) -> QuadSums:
        """Return the sums over all times and places."""
        return QuadSums(*self._finished().sum(axis=(0, 2)))

    def gain_through_time(self, periods: int = PERIODS) -> np.ndarray:
        """Return a row for each period: its first and last frame, its gain over the mean, and the error."""
        table, filled = self._finished().sum(axis=2), np.flatnonzero(np.isfinite(self._first))
        if not filled.size:
            return np.zeros((0, 4))
        parts = np.array_split(filled, min(periods, filled.size))
        spans = [(self._first[part[0]], self._last[part[-1]]) for part in parts]
        return np.column_stack([spans, self._relative(np.array([table[part].sum(axis=0) for part in parts]))])

    def gain_across_chip(self) -> np.ndarray:
        """Return the gain of each section over the mean, and its error: shape (SECTIONS², 2), row by row."""
        return self._relative(self._finished().sum(axis=0).swapaxes(0, 1))

    def _finished(self) -> np.ndarray:
        """Return the sums, of shape (stretches, sums, sections, levels). A lone frame must do by itself."""
        if not self._readings and self._waiting is not None:
            self._add_quads(*self._waiting)
        return self._sums

    def _stretch_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return the stretch of these first frames of pairs, joining neighbouring stretches to make room."""
        while numbers[-1] // self._stretch >= _STRETCHES:
            self._stretch *= 2
            for each, join, none in (
                (self._sums, np.add, 0),
                (self._first, np.minimum, np.inf),
                (self._last, np.maximum, 0),
            ):
                each[: _STRETCHES // 2], each[_STRETCHES // 2 :] = join(each[::2], each[1::2]), none
        stretches = numbers // self._stretch
        np.minimum.at(self._first, stretches, numbers)
        np.maximum.at(self._last, stretches, numbers + 1)
        return stretches

    def _add_quads(self, heights: np.ndarray, number: int) -> None:
        if not (quads := _quads(heights)).size:
            return
        self._readings += heights.size
        light, around = quads.mean(axis=0), _around(quads)
        stretches = self._stretch_of(number + 2 * np.arange(len(light)))
        rows, columns = (np.arange(length) * SECTIONS // length for length in light.shape[1:])
        part = (stretches - stretches[0])[:, None, None] * SECTIONS**2 + rows[:, None] * SECTIONS + columns
        index = part * (len(LEVEL_EDGES) + 1) + self._limits.searchsorted(around)
        # Beyond any avalanche, and far above the surroundings, lie cosmic rays.
        sample = quads.ravel()[:: quads.size // 20_000 | 1]
        avalanche = 7 * np.quantile(sample[sample > 0], 0.9) if np.count_nonzero(sample > 0) >= 20 else np.inf
        usable = quads.max(axis=0) < avalanche + 7 * around
        change = quads[:4] - quads[4:]
        # Across the diagonals, which the read-out does not join.
        noise = ((change[0] - change[3]) ** 2 + (change[1] - change[2]) ** 2) / 8
        flicker = (change[0] + change[3]) * (change[1] + change[2]) / 8
        index, light, noise, flicker = (each[usable] for each in (index, light, noise.astype(float), flicker))
        products = (light * light, light * noise, noise * noise, flicker * flicker.astype(float))
        events = (quads > 0).sum(axis=0, dtype=np.uint8)[usable]
        table = self._sums[stretches[0] : stretches[-1] + 1].swapaxes(0, 1)
        for sums, values in zip(table, (None, light, noise, flicker, *products, events), strict=True):
            sums += np.bincount(index, values, sums.size).reshape(sums.shape)

    def _relative(self, parts: np.ndarray) -> np.ndarray:
        """Compare the noise of several parts at equal signal. `parts` has the shape (parts, sums, levels)."""
        own, whole = QuadSums(*parts.swapaxes(0, 1)), QuadSums(*parts.sum(axis=0))
        steady = whole.flicker < _FLICKER * whole.noise
        used = steady & (whole.events >= _FEWEST_EVENTS) & (whole.noise > 0)
        if not used.any():
            return np.tile([1.0, np.inf], (len(parts), 1))
        own, whole = QuadSums(*(each[:, used] for each in own)), QuadSums(*(each[used] for each in whole))
        signal, noise = whole.signal / whole.quads, whole.noise / whole.quads
        slope = noise / signal if self._from_zero else noise_slope(signal, noise, whole.quads)
        expected = own.quads * noise + slope * (own.signal - own.quads * signal)
        squares = whole.noise_squared - 2 * slope * whole.signal_by_noise + slope**2 * whole.signal_squared
        scatter = np.maximum(squares / whole.quads - (noise - slope * signal) ** 2, noise**2 / 4)
        information = np.maximum((expected * noise / scatter).sum(axis=1), 1e-30)
        excess = ((own.noise - expected) * noise / scatter).sum(axis=1)
        # Spots that move or blink raise one part's noise, but also its own scatter and its flicker.
        own_squares = own.noise_squared - 2 * slope * own.signal_by_noise + slope**2 * own.signal_squared
        variance = np.maximum(
            (own_squares - own.quads * (noise - slope * signal) ** 2) @ (noise / scatter) ** 2, information
        )
        flicker = np.maximum(
            (own.flicker @ (noise / scatter)) ** 2 - own.flicker_squared @ (noise / scatter) ** 2, 0
        )
        return np.column_stack([1 + excess / information, np.sqrt(variance + flicker) / information])


def noise_slope(signal: np.ndarray, noise: np.ndarray, pixels: np.ndarray) -> float:
    """Return the rise of the noise's variance with the signal over groups of pixels: about twice the gain."""
    weights = pixels / np.maximum(noise, np.median(noise) / 4) ** 2
    signal = signal - np.average(signal, weights=weights)
    return max(float((weights * signal) @ noise / ((weights * signal) @ signal + 1e-12)), 0.0)


def _quads(sample: np.ndarray) -> np.ndarray:
    """Return the shape (8, pairs of frames, rows, columns). The first axis runs over time, row and column."""
    if len(sample) == 1 or sample.shape[1] == 1:
        # Alternate columns stand in for the missing second frame or row.
        even = sample.shape[2] // 2 * 2
        sample = np.concatenate([sample[..., 0:even:2], sample[..., 1:even:2]], axis=int(len(sample) > 1))
    frames, rows, columns = (length // 2 for length in sample.shape)
    blocks = sample[: 2 * frames, : 2 * rows, : 2 * columns].reshape(frames, 2, rows, 2, columns, 2)
    return blocks.transpose(1, 3, 5, 0, 2, 4).reshape(8, frames, rows, columns)


def _around(quads: np.ndarray) -> np.ndarray:
    """Return the light of each quad's neighbours, or of its brightest pixel in other frames if more."""
    pixels = np.nan_to_num(quads[:4] + quads[4:], copy=False)
    light, ones = pixels.sum(axis=0) / 8, np.ones(pixels.shape[2:], np.float32)
    sums, number = box_sums(light, 3, 3) - light, box_sums(ones, 3, 3) - 1
    if len(light) == 1:
        return sums / np.maximum(number, 1)
    if ones.size < _FEW_CELLS:
        # The frames just before and after make up for the neighbours that a tiny frame lacks.
        means = light.mean(axis=(1, 2))
        nearby = np.convolve(np.pad(means, 4), np.arange(9) != 4, "valid")[:, None, None]
        sums, number = sums + nearby * ones.size, number + 8 * ones.size
    steady = (pixels.sum(axis=1, keepdims=True) - pixels).max(axis=0) / (2 * (len(light) - 1))
    return np.maximum(sums / np.maximum(number, 1), steady)
