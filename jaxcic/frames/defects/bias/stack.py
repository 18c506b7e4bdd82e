"""Each pixel's bias from the empty readings of a stack, in flat memory."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from jaxcic.frames.defects.bias.pixel_pattern import MATTERS

_SIGNIFICANT = 5.0
# So many frames are kept whole, to tell a pixel's small events from its bias.
_HELD = 8
# In read noises: how far a reading may lie above a pixel's lowest, and above its mean.
_OVER_LOWEST, _OVER_MEAN = 4.3, 3.0


class Stack:
    """Takes frames as centred values that are zero outside the peak, and the mask of those inside."""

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
