"""What is kept of each pixel's values while the frames stream past.

Every value is shared between the two nearest of a few levels. Any function that is straight between the
levels can then be summed over a pixel's frames exactly. The flux's log-likelihood is very nearly such.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcic.errors import InputError

# One 64-bit word holds a count of values and the sum of their shares, so that a frame costs one scatter.
_SHARE_BITS = 16
_COUNT_SHIFT = 40
MAX_FRAMES = 2**24 - 1
# The top bits of a float32 index a table whose step is a part in 8192.
_DROPPED_BITS = 10
PEAK_LEVELS = (-4, -2, 0, 1, 1.75, 2.5, 3, 3.5, 4, 4.5, 5, 6, 8)
_PHASES = 8


class Levels(NamedTuple):
    """Where values are shared out.

    Attributes:
        coordinates: Of each level, on the scale on which functions are straight between them.
        position: From DN above the bias to the index of the level below plus the share of the one above,
            as an integer in units of 2**-16.
        edges: DN above the bias at which a model must resolve the converter's single steps.
    """

    coordinates: np.ndarray
    position: Callable[[np.ndarray], np.ndarray]
    edges: tuple[float, ...] = ()

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Return each value's share of each level, with shape (values, levels)."""
        place = self.position(values.astype(np.float32)) / 2**_SHARE_BITS
        return np.maximum(1 - np.abs(place[:, None] - np.arange(len(self.coordinates))), 0)


def likelihood_levels(noise: float, gain: float) -> Levels:
    """Return levels that are close where an electron emerges from the read noise, and then spread out.

    The log-likelihood of a bright pixel is straight in the square root of its value.
    """
    levels = [noise * each for each in PEAK_LEVELS]
    while levels[-1] < max(1e6 * gain, 1e4 * noise):
        levels.append(levels[-1] * (2 if levels[-1] < 8 * max(gain, 4 * noise) else 4))
    offset = np.float32(5 * noise)
    ends = np.array([levels[0], levels[-1]], np.float32) + offset
    first, last = map(int, ends.view(np.int32) >> _DROPPED_BITS)
    bits = (np.arange(first, last + 1, dtype=np.int32) << _DROPPED_BITS) + 2**_DROPPED_BITS // 2
    coordinates = np.sqrt(np.array(levels) + offset)
    table = _fixed_point(np.interp(np.sqrt(bits.view(np.float32)), coordinates, np.arange(len(levels))))

    def position(values: np.ndarray) -> np.ndarray:
        # Negative floats are negative integers too, and are clipped with the rest.
        return table.take(((values + offset).view(np.int32) >> _DROPPED_BITS) - first, mode="clip")

    return Levels(coordinates, position)


def threshold_levels(level: float, step: float) -> Levels:
    """Return levels that count values above `level`. A converter step that straddles it counts in part."""

    def position(values: np.ndarray) -> np.ndarray:
        return _fixed_point(np.clip((values - np.float32(level)) / np.float32(step) + 0.5, 0, 1))

    return Levels(np.arange(2.0), position, tuple(level + step * np.arange(-2, 3)))


def _fixed_point(place: np.ndarray) -> np.ndarray:
    return np.rint(place * 2**_SHARE_BITS).astype(np.int64)


class PixelSums:
    """Memory is a few words a pixel and level, however many frames are added.

    Attributes:
        total: Each pixel's sum of DN above the bias.
        highest: Each pixel's highest raw DN.
    """

    def __init__(self, levels: Levels, pixels: int, step: float) -> None:
        self.levels, self.step, self.frames = levels, step, 0
        self._words = np.zeros((len(levels.coordinates), pixels), np.uint64)
        self.total, self.highest = np.zeros(pixels), np.full(pixels, -np.inf)
        self._phases, self._pixels = np.zeros((2, _PHASES)), np.arange(pixels)

    def add(self, raw: np.ndarray, bad: np.ndarray, bias: float, ceiling: float | None) -> None:
        """Add one frame of flat arrays. Raw values above `ceiling` count as that."""
        if self.frames == MAX_FRAMES:
            raise InputError(f"more than {MAX_FRAMES:,} frames cannot be counted at once")
        self.frames += 1
        pixels, words = len(raw), self._words.reshape(-1)
        raw = np.where(bad, bias, raw) if bad.any() else raw
        raw = raw if ceiling is None else np.minimum(raw, ceiling)
        np.maximum(self.highest, raw, out=self.highest)
        values = raw - bias
        self.total += values
        position = self.levels.position(values.clip(-1e30, 1e30).astype(np.float32))
        increment = (position & (2**_SHARE_BITS - 1)) | (1 << _COUNT_SHIFT)
        increment[bad] = 0
        np.add.at(words, (position >> _SHARE_BITS) * pixels + self._pixels, increment.view(np.uint64))
        stride = pixels // 256 | 1
        sample = slice(self.frames % stride, None, stride)
        phase = (raw[sample][~bad[sample]] - bias) / self.step % 1
        part = np.minimum(phase * _PHASES, _PHASES - 1).astype(int)
        self._phases += np.bincount(part, minlength=_PHASES), np.bincount(part, phase, _PHASES)

    def phases(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where the converter's values lay relative to the bias, in DN, and how often."""
        counts, sums = self._phases[:, self._phases[0] > 0]
        if not counts.size:
            counts, sums = np.ones(_PHASES), (np.arange(_PHASES) + 0.5) / _PHASES
        return self.step * sums / counts, counts / counts.sum()

    def counts(self) -> np.ndarray:
        """Return the number of values that each pixel gave."""
        none = np.zeros(len(self.total), np.uint64)
        return sum((row >> _COUNT_SHIFT for row in self._words), none).astype(np.int64)

    def shares(self, piece: slice) -> np.ndarray:
        """Return each level's share of these pixels' values over all frames, with shape (pixels, levels)."""
        words = self._words[:, piece]
        upper = (words & (2**_COUNT_SHIFT - 1)) / 2**_SHARE_BITS
        shares = (words >> _COUNT_SHIFT) - upper
        shares[1:] += upper[:-1]
        return np.ascontiguousarray(shares.T)
