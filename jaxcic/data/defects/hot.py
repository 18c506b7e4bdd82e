"""Pixels that are bright in too many frames."""

from collections import Counter

import numpy as np

from jaxcic.data.frame import Frame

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
        # The more are hot, the more a doubtful one is likely to be (Benjamini and Hochberg).
        found = 0
        for _ in range(8):
            alarms = max(_FALSE_ALARMS, _FALSE_SHARE * (known + found - 1))
            index = np.flatnonzero(self._scores > self._limit(1.0, alarms))
            if index.size <= found:
                break
            found = index.size
        if not 0 < index.size <= max(10 * _MAX_SHARE * self._scores.size, 1):
            return None
        rows, columns = (
            place[:, None] + _AROUND[:, axis] for axis, place in enumerate(np.divmod(index, self.shape[1]))
        )
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        around = np.sort(
            np.where(inside, self._scores.take(rows * self.shape[1] + columns, mode="clip"), 0), axis=1
        )
        # The highest few may be hot themselves, or hold this pixel's deferred charge.
        number = inside.sum(axis=1)
        cap = around[np.arange(len(index)), -1 - number // 6]
        local = np.minimum(around, cap[:, None]).sum(axis=1) / np.maximum(number, 1)
        expected = sum(n * share * (1 - np.log(share)) for share, n in self._frames_by_share.items())
        brightness = np.ceil(np.maximum(local / expected - 0.3, 1.0) * 2) / 2
        limits = {value: self._limit(value, alarms) for value in np.unique(brightness)}
        scores = self._scores[index]
        hot = index[(scores > np.array([limits[value] for value in brightness])) & (scores > 3 * local)]
        if not 0 < hot.size <= max(_MAX_SHARE * self._scores.size, 1):
            return None
        mask = np.zeros(self.shape, bool)
        mask.ravel()[hot] = True
        return mask

    def _limit(self, brightness: float, alarms: float) -> float:
        """Chernoff's limit for a pixel that is bright `brightness` times as often as the average one."""
        shares, frames = np.array(list(self._frames_by_share.items())).T
        chance = np.minimum(brightness * shares, 1.0)
        generating = 1 - chance + chance * shares**-_TILTS / (1 - _TILTS)
        exponent = (frames * np.log(generating)).sum(axis=1) + np.log(self._scores.size / alarms)
        return float(np.min(exponent / _TILTS[:, 0]))
