"""Find hot pixels: those that are bright in too many frames, while their neighbours are not.

A value is bright if it is in about the top 3 % of its frame and, in a dark frame, clear of the read noise.
A pixel's score is the sum, over its bright values, of −log of the share of the frame that is as high or more.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from jaxcic.diagnostics import info
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.frame import Frame

# The false alarms allowed: 0.02 in the whole frame, or 0.5 for each hot pixel found if that is more. They are
# Chernoff bounds, and the true numbers are some 20 times lower.
_FALSE_ALARMS, _FALSE_SHARE = 0.02, 0.5
# Hot pixels are rare. If over 2 % seem hot, or 20 % before the test of surroundings, it is light or PRNU.
_MAX_SHARE, _MAX_CANDIDATE_SHARE = 0.02, 0.2
_TILTS = np.linspace(0.02, 0.98, 49)[:, None]  # The exponents over which the Chernoff bound is minimised.
_NEARBY = np.array([(y, x) for y in range(-3, 4) for x in range(-3, 4) if y or x])
_ADJACENT, _BORDER = (np.abs(_NEARBY).max(axis=1) == distance for distance in (1, 3))
_WINGS = 0.2  # Neighbours with this share of a pixel's height show light: a FWHM of 1.6 pixels gives 0.23.
# Bright hot pixels make fainter ones look less rare, so the search is repeated while it adds a tenth more.
_ROUNDS, _MIN_NEW = 3, 0.1
# Judgements. The mean score around a pixel may exceed the expected one by 30 % by chance, and more is light.
# Light also makes bright values higher, so the pixel's limit rises by 3 times the excess of that mean.
_CHANCE_EXCESS, _PATCH_MARGIN = 0.3, 3


def measure_hot_pixels(frames: list[Corrected]) -> np.ndarray | None:
    """Return a mask of the hot pixels in frames of one shape, or None if there are none."""
    if sum(each.cutout.frames for each in frames) < 2:
        return None
    mask = np.zeros(frames[0].cutout.shape, bool)
    for _ in range(_ROUNDS):
        known = int(mask.sum())
        masked = ((without_hot_pixels(each, mask) if known else each).frame for each in frames)
        new = _PixelScores(masked, mask.shape).hot_places(known)
        if not _MIN_NEW * known < new.size <= max(_MAX_SHARE * mask.size, 1):
            break
        mask.put(new, True)
    return mask if mask.any() else None


def without_hot_pixels(corrected: Corrected, mask: np.ndarray) -> Corrected:
    """Leave out the pixels of this mask, which has the shape of one frame's region."""
    places = np.argwhere(mask) + corrected.cutout.corner
    listed = [f"({row}, {column})" for row, column in places[:5]] + (["..."] if len(places) > 5 else [])
    message = f"Hot pixels were left out of every frame: {len(places)}, at (row, column) {', '.join(listed)}."
    return corrected.without(mask.reshape(-1, corrected.frame.codes.shape[1]), info("hot_pixels", message))


class _PixelScores:
    def __init__(self, frames: Iterable[Frame], shape: tuple[int, ...]) -> None:
        self._shape, pixels = shape, shape[0] * shape[1]
        self._scores, self._summed_codes = np.zeros((2, pixels), np.float32)
        # The number of frames with each share of bright pixels, which is rounded to two significant digits.
        self._frames_by_share: Counter[float] = Counter()
        for frame in frames:
            if not (index := frame.bright_places).size:
                continue
            hist = frame.hist
            codes = frame.codes if frame.bad is None else np.where(frame.bad, hist.peak.level, frame.codes)
            rows = codes.reshape(-1, pixels)  # Small frames come in batches, with a frame in each row.
            self._summed_codes += rows[0] if len(rows) == 1 else rows.sum(axis=0)
            np.add.at(self._scores, index % pixels, hist.surprisal(frame.bright_codes).astype(np.float32))
            self._frames_by_share[float(f"{index.size / hist.total:.2g}")] += len(rows)

    def hot_places(self, known: int) -> np.ndarray:
        """Return the flat indices of the hot pixels. `known` is the number that earlier rounds found."""
        hot = np.zeros(0, np.intp)
        if self._frames_by_share.total() < 2:
            return hot
        for _ in range(8):
            # As in the Benjamini-Hochberg procedure, each pixel found relaxes the threshold for the rest.
            more = self._too_bright(max(_FALSE_ALARMS, _FALSE_SHARE * (known + hot.size - 1)))
            if more.size <= hot.size:
                break
            hot = more
        return hot

    def _too_bright(self, alarms: float) -> np.ndarray:
        """Return the pixels that score too high, both for the frame and for their surroundings."""
        index = np.flatnonzero(self._scores > self._limit(1.0, alarms))
        if not 0 < index.size <= max(_MAX_CANDIDATE_SHARE * self._scores.size, 1):
            return index[:0]
        parts = [self._surroundings(part) for part in np.array_split(index, index.size // 8192 + 1)]
        local, isolated = (np.concatenate(each) for each in zip(*parts, strict=True))
        # By chance, a bright value scores −log(share) plus a unit exponential.
        expected = sum(n * share * (1 - np.log(share)) for share, n in self._frames_by_share.items())
        # Rounding up to halves leaves few distinct limits to compute.
        frequency = np.ceil(np.maximum(local / expected - _CHANCE_EXCESS, 1.0) * 2) / 2
        distinct, inverse = np.unique(frequency, return_inverse=True)
        limits = np.array([self._limit(value, alarms) for value in distinct])[inverse]
        limits += _PATCH_MARGIN * np.maximum(local - expected, 0)
        return index[isolated & (self._scores[index] > limits)]

    def _surroundings(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean score nearby, and whether each pixel lacks the wings that a star would have."""
        height, width = self._shape
        rows, columns = index[:, None] // width + _NEARBY[:, 0], index[:, None] % width + _NEARBY[:, 1]
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        places = rows * width + columns
        scores, light = self._scores.take(places, mode="clip"), self._summed_codes.take(places, mode="clip")
        near = inside & _ADJACENT
        far = np.where((inside & _BORDER).any(axis=1, keepdims=True), inside & _BORDER, inside)
        ordered = np.sort(np.where(far, light, np.inf), axis=1)
        background = ordered[np.arange(len(index)), (far.sum(axis=1) - 1) // 2]
        isolated = _capped_mean(light, near) - background < _WINGS * (self._summed_codes[index] - background)
        return np.maximum(_capped_mean(scores, inside), _capped_mean(scores, near)), isolated

    def _limit(self, frequency: float, alarms: float) -> float:
        """Return the Chernoff threshold for a pixel that is bright `frequency` times as often as usual."""
        shares, frames = np.array(list(self._frames_by_share.items())).T
        chance = np.minimum(frequency * shares, 1.0)
        # The moment-generating function of one frame's score, with a row for each exponent.
        generating = 1 - chance + chance * shares**-_TILTS / (1 - _TILTS)
        exponent = (frames * np.log(generating)).sum(axis=1) + np.log(self._scores.size / alarms)
        return float(np.min(exponent / _TILTS[:, 0]))


def _capped_mean(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return each row's winsorised mean. Its highest sixth may be hot too, or hold deferred charge."""
    number = used.sum(axis=1)
    cap = np.sort(np.where(used, values, -np.inf), axis=1)[np.arange(len(values)), -1 - number // 6]
    return np.where(used, np.minimum(values, cap[:, None]), 0).sum(axis=1) / np.maximum(number, 1)
