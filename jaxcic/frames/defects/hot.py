"""Pixels that are bright in too many frames, while their neighbours are not."""

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxcic.frames.cropping import Cutout
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.frame import Frame

# Bounds on the pixels that pass by chance: in all, and for each one found. Both are some 20 times too safe.
_FALSE_ALARMS = 0.02
_FALSE_SHARE = 0.5
# More than this fraction of a frame is a scene or a response pattern.
_MAX_SHARE = 0.02
_TILTS = np.linspace(0.02, 0.98, 49)[:, None]
_AROUND = np.array([(y, x) for y in range(-3, 4) for x in range(-3, 4) if y or x])
_ADJACENT = np.abs(_AROUND).max(axis=1) == 1
_BORDER = np.abs(_AROUND).max(axis=1) == 3
# A spot of light 1.6 pixels wide, at half its height, gives its neighbours more than this share.
_SHARED = 0.2

Masks = dict[tuple[int, ...], np.ndarray]


class HotPixels(Step):
    """Its lesson is a mask for each shape of frame."""

    switch = "hot_pixels"

    def start(self) -> None:
        self.known: Masks = self.known or {}
        self._sums: dict[tuple[int, ...], _Sums] = {}
        self._readings, self._corner = 0, (0, 0)

    def acts_on(self, cutout: Cutout) -> bool:
        return super().acts_on(cutout) and cutout.spatial and not cutout.alone

    def apply(self, cleaned: Cleaned) -> Cleaned:
        cutout, frame = cleaned.cutout, cleaned.frame
        if cutout.shape not in self.known:
            return cleaned
        rest = frame.without(self.known[cutout.shape].reshape(-1, frame.codes.shape[1]))
        self._readings, self._corner = self._readings + frame.tally.total - rest.tally.total, cutout.corner
        return replace(cleaned, frame=rest) if rest.tally.total else cleaned

    def watch(self, cleaned: Cleaned) -> None:
        shape = cleaned.cutout.shape
        if shape not in self._sums:
            self._sums[shape] = _Sums(shape)
        self._sums[shape].add(cleaned.frame)

    def lesson(self) -> Masks | None:
        masks = dict(self.known)
        for shape, sums in self._sums.items():
            known = masks.get(shape, np.zeros(shape, bool))
            if (new := sums.find(int(known.sum()))) is not None:
                masks[shape] = known | new
        before, after = (sum(int(mask.sum()) for mask in each.values()) for each in (self.known, masks))
        return masks if after > 1.1 * before else None

    def finish(self, pixels: int) -> None:
        if not self.known:
            return
        places = np.concatenate([np.argwhere(mask) for mask in self.known.values()]) + self._corner
        listed = ", ".join(f"({row}, {column})" for row, column in places[:5]) + ", ..." * (len(places) > 5)
        message = f"Hot pixels were left out of every frame: {len(places)}, at (row, column) {listed}."
        self.log.describe("hot_pixels", self._readings, message)


class _Sums:
    """Adds up, for each pixel of frames of one shape, how rare its bright values were."""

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
        codes = frame.codes if frame.bad is None else np.where(frame.bad, frame.tally.peak.level, frame.codes)
        rows = codes.reshape(-1, self._light.size)
        self._light += rows[0] if len(rows) == 1 else rows.sum(axis=0)
        scores = frame.tally.surprise(frame.bright_codes).astype(np.float32)
        np.add.at(self._scores, index if len(rows) == 1 else index % self._scores.size, scores)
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
        parts = [self._surroundings(part) for part in np.array_split(index, index.size // 8192 + 1)]
        local, lone = (np.concatenate(each) for each in zip(*parts, strict=True))
        expected = sum(n * share * (1 - np.log(share)) for share, n in self._frames_by_share.items())
        brightness = np.ceil(np.maximum(local / expected - 0.3, 1.0) * 2) / 2
        kinds, kind = np.unique(brightness, return_inverse=True)
        limits = np.array([self._limit(value, alarms) for value in kinds])[kind]
        # In a bright patch values are higher too, not only more frequent.
        return index[lone & (self._scores[index] > limits + 3 * np.maximum(local - expected, 0))]

    def _surroundings(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean score nearby, and whether the pixel stands alone in the summed frames, as no star does."""
        height, width = self.shape
        rows, columns = index[:, None] // width + _AROUND[:, 0], index[:, None] % width + _AROUND[:, 1]
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        scores, light = (
            sums.take(rows * width + columns, mode="clip") for sums in (self._scores, self._light)
        )
        near = inside & _ADJACENT
        far = np.where((inside & _BORDER).any(axis=1, keepdims=True), inside & _BORDER, inside)
        ordered = np.sort(np.where(far, light, np.inf), axis=1)
        ground = ordered[np.arange(len(index)), (far.sum(axis=1) - 1) // 2]
        lone = _capped_mean(light, near) - ground < _SHARED * (self._light[index] - ground)
        return np.maximum(_capped_mean(scores, inside), _capped_mean(scores, near)), lone

    def _limit(self, brightness: float, alarms: float) -> float:
        """Chernoff's limit for a pixel that is bright `brightness` times as often as the average one."""
        shares, frames = np.array(list(self._frames_by_share.items())).T
        chance = np.minimum(brightness * shares, 1.0)
        generating = 1 - chance + chance * shares**-_TILTS / (1 - _TILTS)
        exponent = (frames * np.log(generating)).sum(axis=1) + np.log(self._scores.size / alarms)
        return float(np.min(exponent / _TILTS[:, 0]))


def _capped_mean(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Of each row. The highest sixth is capped: they may be hot too, or hold deferred charge."""
    number = used.sum(axis=1)
    cap = np.sort(np.where(used, values, -np.inf), axis=1)[np.arange(len(values)), -1 - number // 6]
    return np.where(used, np.minimum(values, cap[:, None]), 0).sum(axis=1) / np.maximum(number, 1)
