"""Pixels that are bright in too many frames."""

from collections import Counter

import numpy as np

from jaxcic.frames.frame import Frame

# Bounds on the pixels that pass by chance: in all, and for each one found. Both are some 20 times too safe.
_FALSE_ALARMS = 0.02
_FALSE_SHARE = 0.5
# More than this fraction of a frame is a scene or a response pattern.
_MAX_SHARE = 0.02
_TILTS = np.linspace(0.02, 0.98, 49)[:, None]
_AROUND = np.array([(y, x) for y in range(-3, 4) for x in range(-3, 4) if y or x])


class HotPixels:
    """Adds up, for each pixel of frames of one shape, how rare its bright values were."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._scores = np.zeros(shape[0] * shape[1], np.float32)
        self._frames_by_share: Counter[float] = Counter()

    def add(self, frame: Frame) -> None:
        """Take one frame, or a batch with a frame in each row."""
        index = np.flatnonzero(frame.bright)
        if not index.size:
            return
        scores = frame.tally.surprise(frame.codes.take(index)).astype(np.float32)
        np.add.at(self._scores, index % self._scores.size, scores)
        share = float(f"{index.size / frame.tally.total:.2g}")
        self._frames_by_share[share] += frame.codes.size // self._scores.size

    def find(self, known: int) -> np.ndarray | None:
        """A mask of the pixels whose sum is too high, both for the frame and for their surroundings."""
        if self._frames_by_share.total() < 2:
            return None
        hot = np.zeros(0, np.intp)
        for _ in range(8):
            # The more are hot, the more a doubtful one is likely to be (Benjamini and Hochberg).
            found = self._passing(max(_FALSE_ALARMS, _FALSE_SHARE * (known + hot.size - 1)))
            if found.size <= hot.size:
                break
            hot = found
        if not 0 < hot.size <= max(_MAX_SHARE * self._scores.size, 1):
            return None
        mask = np.zeros(self.shape, bool)
        mask.ravel()[hot] = True
        return mask

    def _passing(self, alarms: float) -> np.ndarray:
        index = np.flatnonzero(self._scores > self._limit(1.0, alarms))
        if not 0 < index.size <= max(10 * _MAX_SHARE * self._scores.size, 1):
            return index[:0]
        local = np.concatenate(
            [self._surroundings(part) for part in np.array_split(index, index.size // 8192 + 1)]
        )
        expected = sum(n * share * (1 - np.log(share)) for share, n in self._frames_by_share.items())
        brightness = np.ceil(np.maximum(local / expected - 0.3, 1.0) * 2) / 2
        kinds, kind = np.unique(brightness, return_inverse=True)
        limits = np.array([self._limit(value, alarms) for value in kinds])[kind]
        # In a bright patch values are higher too, not only more frequent.
        return index[self._scores[index] > limits + 3 * np.maximum(local - expected, 0)]

    def _surroundings(self, index: np.ndarray) -> np.ndarray:
        """The mean score nearby. The highest are capped: they may be hot too, or hold deferred charge."""
        height, width = self.shape
        rows, columns = index[:, None] // width + _AROUND[:, 0], index[:, None] % width + _AROUND[:, 1]
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        around = np.sort(np.where(inside, self._scores.take(rows * width + columns, mode="clip"), 0), axis=1)
        number = inside.sum(axis=1)
        cap = around[np.arange(len(index)), -1 - number // 6]
        return np.minimum(around, cap[:, None]).sum(axis=1) / np.maximum(number, 1)

    def _limit(self, brightness: float, alarms: float) -> float:
        """Chernoff's limit for a pixel that is bright `brightness` times as often as the average one."""
        shares, frames = np.array(list(self._frames_by_share.items())).T
        chance = np.minimum(brightness * shares, 1.0)
        generating = 1 - chance + chance * shares**-_TILTS / (1 - _TILTS)
        exponent = (frames * np.log(generating)).sum(axis=1) + np.log(self._scores.size / alarms)
        return float(np.min(exponent / _TILTS[:, 0]))
