"""Find hot pixels: those that are bright in too many frames, while their neighbours are not."""

from collections import Counter

import numpy as np

from jaxcic.diagnostics import info
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.frame import Frame

# Chernoff bounds on the false alarms: in all, and per pixel found. The true rates are some 20 times lower.
_FALSE_ALARMS = 0.02
_FALSE_SHARE = 0.5
# More than this fraction of a frame is a scene or a response pattern.
_MAX_SHARE = 0.02
_TILTS = np.linspace(0.02, 0.98, 49)[:, None]  # The exponents over which the Chernoff bound is minimised.
_AROUND = np.array([(y, x) for y in range(-3, 4) for x in range(-3, 4) if y or x])
_ADJACENT = np.abs(_AROUND).max(axis=1) == 1
_BORDER = np.abs(_AROUND).max(axis=1) == 3
# A spot of light with a FWHM of 1.6 pixels gives its neighbours more than this share of its height.
_SHARED = 0.2
# Bright hot pixels make fainter ones look less rare, so the search is repeated without them.
_ROUNDS = 3
_MIN_NEW = 0.1  # The search ends when a round adds no more than this share of the pixels already found.
_PATCH_MARGIN = 3  # In a bright patch values are higher too, so the limit rises by this times its excess.


def measure_hot_pixels(frames: list[Corrected]) -> np.ndarray | None:
    """Return a mask of the hot pixels in frames of one shape, or None if there are none."""
    if sum(each.cutout.frames for each in frames) < 2:
        return None
    shape = frames[0].cutout.shape
    mask = np.zeros(shape, bool)
    for _ in range(_ROUNDS):
        sums, known = _PixelScores(shape), int(mask.sum())
        for each in frames:
            sums.add((without_hot_pixels(each, mask) if known else each).frame)
        if (new := sums.find(known)) is None or new.sum() <= _MIN_NEW * known:
            break
        mask |= new
    return mask if mask.any() else None


def without_hot_pixels(corrected: Corrected, mask: np.ndarray) -> Corrected:
    """Leave out the pixels of this mask, which has the shape of one frame's region."""
    places = np.argwhere(mask) + corrected.cutout.corner
    listed = [f"({row}, {column})" for row, column in places[:5]] + (["..."] if len(places) > 5 else [])
    message = f"Hot pixels were left out of every frame: {len(places)}, at (row, column) {', '.join(listed)}."
    return corrected.without(mask.reshape(-1, corrected.frame.codes.shape[1]), info("hot_pixels", message))


class _PixelScores:
    """Scores each pixel by the summed surprisal (−log of the tail probability) of its bright values."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._scores = np.zeros(shape[0] * shape[1], np.float32)
        self._light = np.zeros_like(self._scores)
        self._frames_by_share: Counter[float] = Counter()

    def add(self, frame: Frame) -> None:
        """Take one frame, or a batch with a frame in each row."""
        index = frame.bright_places
        if not index.size:
            return
        codes = frame.codes if frame.bad is None else np.where(frame.bad, frame.hist.peak.level, frame.codes)
        rows = codes.reshape(-1, self._light.size)
        self._light += rows[0] if len(rows) == 1 else rows.sum(axis=0)
        scores = frame.hist.surprisal(frame.bright_codes).astype(np.float32)
        np.add.at(self._scores, index if len(rows) == 1 else index % self._scores.size, scores)
        share = float(f"{index.size / frame.hist.total:.2g}")
        self._frames_by_share[share] += frame.codes.size // self._scores.size

    def find(self, known: int) -> np.ndarray | None:
        """Return a mask of the pixels that score too high, both for the frame and for their surroundings."""
        if self._frames_by_share.total() < 2:
            return None
        hot = np.zeros(0, np.intp)
        for _ in range(8):
            # As in the Benjamini-Hochberg procedure, each pixel found relaxes the threshold for the rest.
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
        parts = [self._surroundings(part) for part in np.array_split(index, index.size // 8192 + 1)]
        local, isolated = (np.concatenate(each) for each in zip(*parts, strict=True))
        expected = sum(n * share * (1 - np.log(share)) for share, n in self._frames_by_share.items())
        brightness = np.ceil(np.maximum(local / expected - 0.3, 1.0) * 2) / 2
        kinds, kind = np.unique(brightness, return_inverse=True)
        limits = np.array([self._limit(value, alarms) for value in kinds])[kind]
        limits += _PATCH_MARGIN * np.maximum(local - expected, 0)
        return index[isolated & (self._scores[index] > limits)]

    def _surroundings(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean score nearby, and whether each pixel lacks the wings that a star would have."""
        height, width = self.shape
        rows, columns = index[:, None] // width + _AROUND[:, 0], index[:, None] % width + _AROUND[:, 1]
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        places = rows * width + columns
        scores, light = self._scores.take(places, mode="clip"), self._light.take(places, mode="clip")
        near = inside & _ADJACENT
        far = np.where((inside & _BORDER).any(axis=1, keepdims=True), inside & _BORDER, inside)
        ordered = np.sort(np.where(far, light, np.inf), axis=1)
        ground = ordered[np.arange(len(index)), (far.sum(axis=1) - 1) // 2]
        isolated = _capped_mean(light, near) - ground < _SHARED * (self._light[index] - ground)
        return np.maximum(_capped_mean(scores, inside), _capped_mean(scores, near)), isolated

    def _limit(self, brightness: float, alarms: float) -> float:
        """Return the Chernoff threshold for a pixel that is bright `brightness` times as often as usual."""
        shares, frames = np.array(list(self._frames_by_share.items())).T
        chance = np.minimum(brightness * shares, 1.0)
        generating = 1 - chance + chance * shares**-_TILTS / (1 - _TILTS)
        exponent = (frames * np.log(generating)).sum(axis=1) + np.log(self._scores.size / alarms)
        return float(np.min(exponent / _TILTS[:, 0]))


def _capped_mean(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return each row's winsorised mean. Its highest sixth may be hot too, or hold deferred charge."""
    number = used.sum(axis=1)
    cap = np.sort(np.where(used, values, -np.inf), axis=1)[np.arange(len(values)), -1 - number // 6]
    return np.where(used, np.minimum(values, cap[:, None]), 0).sum(axis=1) / np.maximum(number, 1)
