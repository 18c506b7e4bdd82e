"""Noise against signal, by time and by place on the chip: a photon transfer curve that needs no flat field.

A quad is 2 × 2 pixels of two successive frames. Differences across both time and space cancel the scene and
any smooth flicker. Quads are binned by the intensity around them, since binning by their own would bias them.
A reading is one pixel of one frame. Its height is its value above a threshold, and it is lit if that is > 0.
"""

from typing import NamedTuple

import numpy as np

from jaxcic.frames.arrays import box_sums

SECTIONS, PERIODS = 4, 8  # The gain is compared between 4 × 4 sections of the chip, and between 8 periods.
INTENSITY_EDGES = 0.25 * 1.6 ** np.arange(24)  # The edges of the intensity bins, in read noises.
_READINGS = 1 << 22  # After each further this many readings, the share of frames that is used halves.
_STRETCHES = 2 * PERIODS  # The recording is summed in at most this many stretches of equal length.
_MAX_FLICKER = 0.1  # An intensity bin is not used if its `flicker` is this share of its noise variance.
_MIN_EVENTS = 100  # Nor is one with fewer lit readings, whose variance is known to worse than 20 %.
_MIN_QUADS = 9  # A frame with fewer than 3 × 3 quads has too few neighbours to estimate the intensity from.
# A reading is a cosmic ray if it exceeds 7 × (a large event + the local intensity). A large event is the 0.9
# quantile of at least 20 lit readings. For single electrons that is 2.3 gains, so one in 10⁷ is cut.
_RAY_FACTOR, _LARGE_QUANTILE, _MIN_FOR_QUANTILE = 7, 0.9, 20


class QuadSums(NamedTuple):
    """Sums over quads of their mean `signal`, their `noise` variance, and products of these.

    `flicker` is the covariance of the pixels' changes between the frames: 0 unless the light itself changes.
    `events` counts lit readings.
    """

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
    """Accumulates noise against signal from frames in order, using a smaller share of them as time goes on.

    Args:
        noise: The read noise, which scales the intensity bins.
        from_zero: Whether the bias is known, so that zero signal has zero variance. Otherwise, as in bright
            frames, the signal has an unknown offset.
    """

    def __init__(self, noise: float, from_zero: bool) -> None:
        self._limits, self._from_zero = noise * INTENSITY_EDGES, from_zero
        self._sums = np.zeros((_STRETCHES, len(QuadSums._fields), SECTIONS**2, len(INTENSITY_EDGES) + 1))
        self._first_frame, self._last_frame = np.full(_STRETCHES, np.inf), np.zeros(_STRETCHES)
        self._waiting: tuple[np.ndarray, int] | None = None
        self._seen, self._readings, self._stretch_length = 0, 0, 2

    @property
    def wants_next(self) -> bool:
        """Whether to `add` the next frame or cube of frames, or else to `skip` it. They go in pairs."""
        return self._seen // 2 % (1 << self._readings // _READINGS) == 0

    def skip(self) -> None:
        self._seen, self._waiting = self._seen + 1, None

    def add(self, heights: np.ndarray, number: int) -> None:
        """Add heights (frames, rows, columns), NaN where bad and never negative, from frame `number` on."""
        waiting, self._waiting = self._waiting, None
        self._seen += 1
        if len(heights) > 1:
            self._add_quads(heights, number)
        elif waiting is not None and waiting[0].shape == heights.shape:
            self._add_quads(np.concatenate([waiting[0], heights]), waiting[1])
        else:
            self._waiting = heights, number

    def by_intensity(self) -> QuadSums:
        """Return the sums over all times and places."""
        return QuadSums(*self._finished().sum(axis=(0, 2)))

    def gain_through_time(self, periods: int = PERIODS) -> np.ndarray:
        """Return a row for each period: first frame, last frame, gain relative to the mean, and its error."""
        table, filled = self._finished().sum(axis=2), np.flatnonzero(np.isfinite(self._first_frame))
        if not filled.size:
            return np.zeros((0, 4))
        parts = np.array_split(filled, min(periods, filled.size))
        spans = [(self._first_frame[part[0]], self._last_frame[part[-1]]) for part in parts]
        sums = np.array([table[part].sum(axis=0) for part in parts])
        return np.column_stack([spans, _relative_gains(sums, self._from_zero)])

    def gain_across_chip(self) -> np.ndarray:
        """Return the gain of each section over the mean, and its error: shape (SECTIONS², 2), row by row."""
        return _relative_gains(self._finished().sum(axis=0).swapaxes(0, 1), self._from_zero)

    def _finished(self) -> np.ndarray:
        """Return the sums, of shape (stretches, fields, sections, intensities). A lone frame is unpaired."""
        if not self._readings and self._waiting is not None:
            self._add_quads(*self._waiting)
        return self._sums

    def _stretch_of(self, numbers: np.ndarray) -> np.ndarray:
        """Return the stretch of these first frames of pairs, joining neighbouring stretches to make room."""
        while numbers[-1] // self._stretch_length >= _STRETCHES:
            self._stretch_length *= 2
            tables = (self._sums, self._first_frame, self._last_frame)
            for table, join in zip(tables, (np.add, np.minimum, np.maximum), strict=True):
                table[:PERIODS] = join(table[::2], table[1::2])
            self._sums[PERIODS:], self._first_frame[PERIODS:], self._last_frame[PERIODS:] = 0, np.inf, 0
        stretches = numbers // self._stretch_length
        np.minimum.at(self._first_frame, stretches, numbers)
        np.maximum.at(self._last_frame, stretches, numbers + 1)
        return stretches

    def _add_quads(self, heights: np.ndarray, number: int) -> None:
        if not (quads := _quads(heights)).size:
            return
        self._readings += heights.size
        light, around = quads.mean(axis=0), _intensity_around(quads)
        stretches = self._stretch_of(number + 2 * np.arange(len(light)))
        rows, columns = (np.arange(length) * SECTIONS // length for length in light.shape[1:])
        part = (stretches - stretches[0])[:, None, None] * SECTIONS**2 + rows[:, None] * SECTIONS + columns
        index = part * (len(INTENSITY_EDGES) + 1) + self._limits.searchsorted(around)
        sample = quads.ravel()[:: quads.size // 20_000 | 1]
        lit = sample[sample > 0]
        large_event = np.quantile(lit, _LARGE_QUANTILE) if lit.size >= _MIN_FOR_QUANTILE else np.inf
        usable = quads.max(axis=0) < _RAY_FACTOR * (large_event + around)
        # These are the changes between the two frames at the corners: a and b above, c and d below.
        a, b, c, d = quads[:4] - quads[4:]
        # Differences are taken along the diagonals, since deferred charge couples direct neighbours. Each
        # square holds the variance of four readings.
        noise, flicker = ((a - d) ** 2 + (b - c) ** 2) / 8, (a + d) * (b + c) / 8
        index, light, noise, flicker = (each[usable] for each in (index, light, noise.astype(float), flicker))
        products = (light * light, light * noise, noise * noise, flicker * flicker.astype(float))
        events = (quads > 0).sum(axis=0, dtype=np.uint8)[usable]
        table = self._sums[stretches[0] : stretches[-1] + 1].swapaxes(0, 1)
        for sums, values in zip(table, (None, light, noise, flicker, *products, events), strict=True):
            sums += np.bincount(index, values, sums.size).reshape(sums.shape)


def _relative_gains(parts: np.ndarray, from_zero: bool) -> np.ndarray:
    """Return each part's relative gain and its error, from its noise at equal signal.

    `parts`, periods or sections, has the shape (parts, fields of `QuadSums`, intensity bins). The gain is the
    ratio of a part's noise variance to that `expected` from the whole, with bins weighted by their precision.
    """
    whole = QuadSums(*parts.sum(axis=0))
    used = (whole.flicker < _MAX_FLICKER * whole.noise) & (whole.events >= _MIN_EVENTS) & (whole.noise > 0)
    if not used.any():
        return np.tile([1.0, np.inf], (len(parts), 1))
    part, whole = QuadSums(*parts[..., used].swapaxes(0, 1)), QuadSums(*parts[..., used].sum(axis=0))
    signal, noise = whole.signal / whole.quads, whole.noise / whole.quads
    slope = noise / signal if from_zero else noise_slope(signal, noise, whole.quads)

    def squared_residuals(sums: QuadSums) -> np.ndarray:
        squares = sums.noise_squared - 2 * slope * sums.signal_by_noise + slope**2 * sums.signal_squared
        return squares - sums.quads * (noise - slope * signal) ** 2

    expected = part.quads * noise + slope * (part.signal - part.quads * signal)
    # With Gaussian noise a quad's estimate has a variance of noise². A quarter of that is the least allowed.
    weights = noise / np.maximum(squared_residuals(whole) / whole.quads, noise**2 / 4)
    information = np.maximum(expected @ weights, 1e-30)
    excess = (part.noise - expected) @ weights
    # Spots that move or blink raise one part's noise, so its own scatter and flicker widen its error.
    variance = np.maximum(squared_residuals(part) @ weights**2, information)
    flicker = np.maximum((part.flicker @ weights) ** 2 - part.flicker_squared @ weights**2, 0)
    return np.column_stack([1 + excess / information, np.sqrt(variance + flicker) / information])


def noise_slope(signal: np.ndarray, noise: np.ndarray, pixels: np.ndarray) -> float:
    """Return the weighted slope of variance against signal over groups of pixels: about twice the gain."""
    weights = pixels / np.maximum(noise, np.median(noise) / 4) ** 2  # The floor lets no quiet group dominate.
    signal = signal - np.average(signal, weights=weights)
    return max(float((weights * signal) @ noise / ((weights * signal) @ signal + 1e-12)), 0.0)


def _quads(sample: np.ndarray) -> np.ndarray:
    """Return readings as (8, pairs of frames, quad rows, quad columns). The 8 are 2 frames × 4 corners."""
    if len(sample) == 1 or sample.shape[1] == 1:
        # Alternate columns stand in for the missing second frame or row.
        even = sample.shape[2] // 2 * 2
        sample = np.concatenate([sample[..., 0:even:2], sample[..., 1:even:2]], axis=int(len(sample) > 1))
    frames, rows, columns = (length // 2 for length in sample.shape)
    blocks = sample[: 2 * frames, : 2 * rows, : 2 * columns].reshape(frames, 2, rows, 2, columns, 2)
    return blocks.transpose(1, 3, 5, 0, 2, 4).reshape(8, frames, rows, columns)


def _intensity_around(quads: np.ndarray) -> np.ndarray:
    """Return the mean of each quad's neighbours, or its brightest pixel's mean in other frames if higher."""
    pixels = np.nan_to_num(quads[:4] + quads[4:], copy=False)
    light, ones = pixels.sum(axis=0) / 8, np.ones(pixels.shape[2:], np.float32)
    sums, number = box_sums(light, 3, 3) - light, box_sums(ones, 3, 3) - 1
    if len(light) == 1:
        return sums / np.maximum(number, 1)
    if ones.size < _MIN_QUADS:
        # The four pairs of frames before and the four after make up for the neighbours a tiny frame lacks.
        means = light.mean(axis=(1, 2))
        nearby = np.convolve(np.pad(means, 4), np.arange(9) != 4, "valid")[:, None, None]
        sums, number = sums + nearby * ones.size, number + 8 * ones.size
    steady = (pixels.sum(axis=1, keepdims=True) - pixels).max(axis=0) / (2 * (len(light) - 1))
    return np.maximum(sums / np.maximum(number, 1), steady)
