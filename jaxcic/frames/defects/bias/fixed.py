"""A bias of its own in each pixel, measured from a stack.

Subtracting the stack's mean would take a part of each pixel's own charge and noise with it. So each frame
is corrected with the empty pixels of the other frames only.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from jaxcic.frames.cropping import Cutout
from jaxcic.frames.defects.bias.pixel_pattern import ADVICE, MATTERS, in_peak, is_light, patch, unlit
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.frame import Frame

_SCREENED_FRAMES = 8
# From this much added variance, the estimates' errors are too far from Gaussian to be allowed for.
_ROUGH = 0.25
_SIGNIFICANT = 5.0
# So many frames are kept whole, to tell a pixel's small events from its bias.
_HELD = 8
# In read noises: how far a reading may lie above a pixel's lowest, and above its mean.
_OVER_LOWEST, _OVER_MEAN = 4.3, 3.0


class Stack:
    """Each pixel's empty readings, in flat memory. Frames come as `in_peak` gives them."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.frames = shape, 0
        self._held: list[np.ndarray] = []
        # Sums and numbers of all readings, and of the empty ones in the frames that are not held.
        self._all, self._later = np.zeros((2, 2, *shape), np.float32)
        self._squares = 0.0
        self._limits: np.ndarray | None = None

    def add(self, values: np.ndarray, inside: np.ndarray) -> None:
        self._all[0] += values
        self._all[1] += inside
        self._squares += float(np.einsum("ij,ij->i", values, values).sum(dtype=np.float64))
        self.frames += 1
        if self.frames <= _HELD:
            self._held.append(np.where(inside, values, np.float32(np.inf)))
        else:
            self._later += self._empty(values, inside)

    def variance(self) -> float:
        """That of the pattern, from products of different frames; 0 unless it is significant and matters."""
        sums, numbers = self._all.astype(np.float64)
        pairs = max(float(np.sum(numbers * (numbers - 1))), 1.0)
        pattern = (float(np.sum(sums**2)) - self._squares) / pairs
        total = self._squares / max(float(numbers.sum()), 1.0)
        return pattern if total > pattern > total * max(_SIGNIFICANT * (2 / pairs) ** 0.5, MATTERS) else 0.0

    def offsets(self, number: int, values: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """For frame `number`, which holds these values, from the other frames."""
        sums, numbers = self._sum_held(number) + self._later
        if _HELD <= number < self.frames:
            own = self._empty(values, inside)
            sums, numbers = sums - own[0], np.maximum(numbers - own[1], 0)
        # Shrunk by their share of noise, they never add more than they remove.
        return sums * (numbers > 0) / (numbers + np.float32(self.noise**2 / self.variance()))

    def added_variance(self, subtracted: bool) -> float:
        """What the pattern adds to the noise, relative to it, with or without the offsets taken out.

        Two pixels of one frame differ by both; two frames at one pixel only by the noise.
        """
        variances = []
        for number, held in enumerate(self._held):
            inside = np.isfinite(held)
            values = np.where(inside, held, np.nan) - (
                self.offsets(number, held, inside) if subtracted else 0
            )
            variances.append(_variance(values.ravel() - np.roll(values, values.size // 2 + 3).ravel()))
        return max(float(np.mean(variances)) / self.noise**2 - 1, 0.0)

    @cached_property
    def noise(self) -> float:
        """Of one pixel from frame to frame, in bins."""
        frames = (np.where(np.isfinite(each), each, np.nan) for each in self._held)
        return float(np.mean([_variance(first - second) for first, second in pairwise(frames)])) ** 0.5

    def _sum_held(self, without: int) -> np.ndarray:
        others = [each for number, each in enumerate(self._held) if number != without]
        # Charge only ever raises a pixel.
        limits = np.minimum.reduce(others) + np.float32(_OVER_LOWEST * self.noise)
        result = np.zeros_like(self._all)
        for each in others:
            empty = each < limits
            result[0] += np.where(empty, each, 0)
            result[1] += empty
        return result

    def _empty(self, values: np.ndarray, inside: np.ndarray) -> np.ndarray:
        if self._limits is None:
            sums, numbers = self._sum_held(-1)
            self._limits = np.where(
                numbers > 0, sums / np.maximum(numbers, 1) + _OVER_MEAN * self.noise, np.inf
            )
        empty = inside & (values < self._limits)
        return np.array([values * empty, empty], np.float32)


class FixedPattern(Step):
    """The first pass only screens a patch. Its lesson is True, for a pass that sums whole frames.

    The lesson of that pass is the `Stack`.
    """

    switch, needs_image = "fixed_pattern", True

    def start(self) -> None:
        self._stack: Stack | None = None
        self._first: tuple[np.ndarray, Frame] | None = None
        self._whole, self._subtract, self._added = self.known is not None, False, 0.0
        self._frames, self._pixels, self._step = 0, 0, 1.0

    def acts_on(self, cutout: Cutout) -> bool:
        # A master bias stands for the pattern, and its own noise is allowed for already.
        return super().acts_on(cutout) and cutout.master is None

    def apply(self, cleaned: Cleaned) -> Cleaned:
        if cleaned.cutout.alone:
            self._check_low_side(cleaned)
        elif isinstance(self.known, Stack):
            return self._corrected(cleaned, self.known)
        elif cleaned.fresh and (self._whole or self._stack is None or self._stack.frames < _SCREENED_FRAMES):
            self._add(cleaned)
        return cleaned

    def lesson(self) -> bool | Stack | None:
        if self._stack is None or self._first is None or not self._stack.variance():
            return None
        values, frame = self._first
        noise = frame.tally.peak.noise
        # A pattern widens the peak beyond a pixel's own noise, which small events raise by half at most.
        # Far noisier pixels are lit, and the peak is a chance bump in their broad distribution.
        if self._stack.noise > 2 * noise:
            return None
        offsets = self._stack.offsets(0, *_empty(values, noise, self._whole))
        if is_light(np.where(unlit(values, noise), values, np.nan), offsets, noise, frame.shows_electrons):
            return None
        return self._stack if self._whole else True

    def finish(self, pixels: int) -> None:
        if not self._pixels:
            return
        rms = self.known.variance() ** 0.5 * self._step
        done = "was measured and taken out" if self._subtract else "is allowed for as Gaussian noise"
        message = f"A fixed pattern in the pixels' bias, of {rms:.3g} DN rms, {done}."
        advice = "The frames are too few to take it out; give more, or --master-bias."
        self.log.describe("fixed_pattern", self._pixels, message, None if self._subtract else advice)

    def _add(self, cleaned: Cleaned) -> None:
        frame = cleaned.frame
        # Ripples seldom come alone.
        self._whole |= self._stack is None and "ripples" in cleaned.variances
        values = frame.centred() if self._whole else patch(frame)
        if self._stack is None or self._first is None:
            self._stack, self._first = Stack(values.shape), (values, frame)
        if frame.codes.shape == self._first[1].codes.shape:
            self._stack.add(*_empty(values, frame.tally.peak.noise, self._whole))

    def _corrected(self, cleaned: Cleaned, stack: Stack) -> Cleaned:
        frame = cleaned.frame
        if frame.codes.shape != stack.shape or not cleaned.fresh:
            return cleaned
        if not self._frames:
            self._subtract = stack.added_variance(subtracted=True) < _ROUGH
            self._added = stack.added_variance(self._subtract)
        if self._subtract:
            own = _empty(frame.centred(), frame.tally.peak.noise, True)
            cleaned = cleaned.shifted(stack.offsets(self._frames, *own))
        self._frames, self._step = self._frames + 1, cleaned.grid.step
        self._pixels += frame.tally.total
        # That was measured after the ripples were taken out, so it includes what they left.
        return cleaned.adding(fixed=self._added, ripples=0.0)

    def _check_low_side(self, cleaned: Cleaned) -> None:
        """No charge lowers a pixel, so too many far below the peak show a pattern, even in one frame."""
        tally, peak = cleaned.frame.tally, cleaned.frame.tally.peak
        low = tally.below(peak.level - 4 * peak.noise - 1) - tally.below(peak.level - 8 * peak.noise)
        if low > 20 + 2e-4 * tally.total and cleaned.frame.shows_bias:
            self.log.describe(
                "fixed_pattern",
                tally.total,
                "Too many pixels lie far below the bias for Gaussian noise, as with a fixed pattern.",
                f"One frame cannot measure it, so it counts as read noise and spoils the fit; {ADVICE}",
            )


def _variance(differences: np.ndarray) -> float:
    """The variance of what was subtracted. It is robust, and smooth even for whole numbers."""
    squares = differences[np.isfinite(differences)][:: differences.size // 200_000 | 1] ** 2
    if not squares.any():
        return 0.09
    variance = float(squares.mean())
    for _ in range(8):
        # These weights halve a Gaussian's variance.
        variance = max(
            2 * float(np.average(squares, weights=np.exp(-squares / (2 * variance)) + 1e-30)), 0.18
        )
    return variance / 2


def _empty(values: np.ndarray, noise: float, careful: bool) -> tuple[np.ndarray, np.ndarray]:
    return in_peak(np.where(unlit(values, noise), values, np.float32(np.nan)) if careful else values, noise)
