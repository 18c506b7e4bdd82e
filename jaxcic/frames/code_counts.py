"""A sparse histogram of converter codes (ADU), and the position and width of its main peak.

A `level` is a position on the axis of codes, and may be fractional. Code c covers c − 0.5 to c + 0.5.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxcic.frames.arrays import run_starts

ROUNDING_VARIANCE = 1 / 12  # The variance that quantisation adds, in codes² (Sheppard's correction).
MIN_NOISE = 0.3  # No peak is taken as narrower than the quantisation noise, √(1/12) codes.
EVENT_SIGMAS = 4.0  # A pixel this far above the peak holds charge: read noise puts only 3 in 10⁵ there.
# Single electrons are resolved if the tail's decay length is this many read noises. Noise alone gives 0.23.
MIN_TAIL_RATIO = 1.5
_MIN_EVENTS, _MIN_EVENT_SHARE = 5, 3e-4  # A tail needs 5 events, and ten times the share that noise gives.
_ONE_SIGMA = 0.6827  # The share of a Gaussian within 1σ of its mean.
_MOSTLY_CLIPPED = 0.8  # With this share of its lower half clipped, the peak is within σ/4 of the floor.
_STEP_PIXELS, _MAX_STEPS = 40, 100  # The peak is sought between quantiles 40 or more pixels apart (±16 %).
_CONVERGED = 0.03  # Mean shift ends at a step of this many σ. A fit refines the bias later.
_MAX_TABLE_SPAN = 1 << 16  # Up to this range, a table of all codes is quicker than a search.
_MAX_DENSE_SPAN = 1 << 21  # A wider range of codes is counted by sorting, to bound the memory.


@dataclass(frozen=True)
class Peak:
    """The highest peak of a histogram, in codes. In a dark frame it is the zero-electron peak.

    Attributes:
        level: Its position. In a dark frame this is the bias.
        noise: Its standard deviation, from the low side, which multiplied charge does not reach.
        share: The fraction of all pixels that lie in it.
        tail_scale: The decay length of the exponential tail above it; 0 if there are too few events.
    """

    level: float
    noise: float
    share: float
    tail_scale: float

    @property
    def event_level(self) -> float:
        """The level above which a pixel counts as an event."""
        return self.level + EVENT_SIGMAS * self.noise

    @property
    def has_em_tail(self) -> bool:
        """Whether multiplied single electrons form a long tail. Bright frames and unit gain give none."""
        return self.tail_scale > MIN_TAIL_RATIO * self.noise


@dataclass(frozen=True, eq=False)
class CodeCounts:
    """A histogram of only the codes that occur: ascending integer `codes`, and their `counts`."""

    codes: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, codes: np.ndarray, bad: np.ndarray | None = None) -> "CodeCounts":
        """Count the integer codes that are not `bad`."""
        codes = codes.ravel() if bad is None else codes[~bad]
        if not codes.size:
            return cls(np.zeros(0, np.int64), np.zeros(0, np.int64))
        low, high = int(codes.min()), int(codes.max())
        if high - low > min(_MAX_DENSE_SPAN, 65536 + 8 * codes.size):
            occupied, counts = np.unique(codes, return_counts=True)
            return cls(occupied.astype(np.int64), counts)
        dense = np.zeros(high - low + 1, np.int64)
        # bincount needs 64-bit indices; in pieces they stay in the cache.
        piece = max(1 << 16, 4 * dense.size)
        for start in range(0, codes.size, piece):
            index = codes[start : start + piece].astype(np.intp)
            index -= low
            dense += np.bincount(index, minlength=dense.size)
        occupied = np.flatnonzero(dense != 0)
        return cls(occupied + low, dense[occupied])

    @classmethod
    def gather(cls, codes: np.ndarray, counts: np.ndarray) -> "CodeCounts":
        """Add up counts whose codes may repeat and are in any order."""
        order = np.flatnonzero(counts)
        order = order[np.argsort(codes[order], kind="stable")]
        ordered = codes[order].astype(np.int64)
        starts = run_starts(ordered)
        return cls(ordered[starts], np.add.reduceat(counts[order].astype(np.int64), starts))

    @classmethod
    def sum(cls, parts: "list[CodeCounts]") -> "CodeCounts":
        if len(parts) == 1:
            return parts[0]
        codes, counts = zip(*((part.codes, part.counts) for part in parts), strict=True)
        return cls.gather(np.concatenate(codes), np.concatenate(counts))

    @cached_property
    def cumulative(self) -> np.ndarray:
        """The number of pixels below each code, followed by the total."""
        return np.concatenate(([0], self.counts.cumsum()))

    @cached_property
    def total(self) -> int:
        return int(self.cumulative[-1])

    def above(self, level: float) -> int:
        """Return the number of pixels whose code exceeds a level."""
        return self.total - int(self.cumulative[self.codes.searchsorted(math.floor(level), "right")])

    def below(self, level: float) -> float:
        """Return the number of pixels below a level, interpolating linearly within a code."""
        code = round(level)
        index = int(self.codes.searchsorted(code))
        inside = self.counts.item(index) if index < len(self.codes) and self.codes[index] == code else 0
        return self.cumulative.item(index) + inside * float(level - code + 0.5)

    def at_rank(self, rank: Any) -> Any:
        """Return the level below which `rank` pixels lie. This is the inverse of `below`."""
        if not isinstance(rank, np.ndarray):
            # Python's numbers are many times quicker than NumPy's scalars.
            at = int(self.cumulative[1:-1].searchsorted(int(rank), "right"))
            return self.codes.item(at) - 0.5 + (rank - self.cumulative.item(at)) / self.counts.item(at)
        index = self.cumulative[1:-1].searchsorted(rank.astype(np.int64), "right")
        return self.codes[index] - 0.5 + (rank - self.cumulative[index]) / self.counts[index]

    def surprisal(self, codes: np.ndarray) -> np.ndarray:
        """Return −log P(pixel ≥ code) for each code. For a random pixel, P(result > x) ≤ e⁻ˣ."""
        if self.codes[-1] - self.codes[0] < _MAX_TABLE_SPAN:
            at_or_above = self._at_or_above.take(codes - self.codes[0], mode="clip")
        else:
            at_or_above = self.total - self.cumulative[self.codes.searchsorted(codes)]
        return np.log(self.total / np.maximum(at_or_above, 1))

    @cached_property
    def _at_or_above(self) -> np.ndarray:
        """The number of pixels at or above every code, from the lowest to one beyond the highest."""
        return np.repeat(self.total - self.cumulative, np.r_[1, np.diff(self.codes), 1])

    def average(self, values: np.ndarray) -> float:
        """Return the mean over all pixels of `values`, which has one entry for each code."""
        return float(np.einsum("i,i", values, self.counts, dtype=float)) / self.total

    @cached_property
    def peak(self) -> Peak:
        """The main peak: it starts at the densest interval between quantiles, and mean shift refines it."""
        counts, total = self.counts, self.total
        # Clipped and saturated pixels pile up in the end codes, and must not be taken for the peak. But a
        # lowest code with half of all pixels is the peak, and a very narrow peak may fill just three codes.
        several = len(counts) > 3
        floor_pile = int(counts[0]) if several and counts[1] < counts[0] < total / 2 else 0
        top_pile = int(counts[-1]) if several and counts[-1] > counts[-2] else 0
        steps = min(max(total // _STEP_PIXELS, 4), _MAX_STEPS)
        edges = self.at_rank(floor_pile + (total - top_pile - floor_pile) / steps * np.arange(steps + 1))
        level = float(edges[1 + np.argmin(edges[2:] - edges[:-2])])
        # A pile-up within two codes of the rest is the peak's clipped side. One further down is dead pixels.
        clipped = floor_pile if floor_pile and self.codes[1] - self.codes[0] <= 2 else 0
        noise = self._low_side_width(level, floor_pile - clipped, clipped)
        for _ in range(3):
            # The kernel reaches 2σ, or less to stay symmetric above a clipped floor, but at least two codes.
            reach = min(2 * noise, level - self.codes[0]) if clipped else 2 * noise
            before, level = level, self._mean_shift(level, max(reach, 2.0), 1 if floor_pile else 0)
            noise = self._low_side_width(level, floor_pile - clipped, clipped)
            if abs(level - before) < _CONVERGED * noise:
                break
        edge = level + EVENT_SIGMAS * noise
        events = self.above(edge) - top_pile * (self.codes[-1] > edge)
        scale = 0.0
        if events >= max(_MIN_EVENTS, _MIN_EVENT_SHARE * total):
            median_excess = float(self.at_rank(total - top_pile - events / 2) - edge)
            scale = median_excess / np.log(2)
        return Peak(level, noise, min(2 * self.below(level) / total, 1.0), scale)

    def _mean_shift(self, level: float, reach: float, first_index: int) -> float:
        """Move `level` to the biweight mean of the nearby codes; twice as far unless the peak is narrow."""
        start, stop = self.codes.searchsorted((math.ceil(level - reach), math.ceil(level + reach)))
        near = slice(max(start, first_index), stop)
        distance = self.codes[near] - level
        weight = self.counts[near] * (1 - (distance / reach) ** 2) ** 2
        mass = weight.sum()
        return level + (2 if reach > 2 else 1) * float((weight * distance).sum() / mass) if mass else level

    def _low_side_width(self, level: float, dead: int, clipped: int) -> float:
        """Return the peak's σ from its lower half, given the dead or clipped pixels in the lowest code."""
        lower = max(self.below(level) - dead, 1.0)
        if clipped <= (1 - _ONE_SIGMA) * lower:
            width = level - self.at_rank(dead + (1 - _ONE_SIGMA) * lower)
        elif clipped < _MOSTLY_CLIPPED * lower:  # The point at −1σ is clipped, but the clipped share gives σ.
            width = (self.codes[0] + 0.5 - level) / NormalDist().inv_cdf(clipped / lower / 2)
        else:
            width = self.at_rank(lower + _ONE_SIGMA * min(lower, self.total - lower)) - level  # Use +1σ.
        return max(float(width), MIN_NOISE)


class RunningCounts:
    """The running sum of many frames' histograms. They are added in batches, which is quicker."""

    def __init__(self) -> None:
        self._parts = [CodeCounts.of(np.zeros(0, int))]

    def add(self, hist: CodeCounts) -> None:
        self._parts = [self.counts, hist] if len(self._parts) > 16 else [*self._parts, hist]

    @property
    def counts(self) -> CodeCounts:
        self._parts = [CodeCounts.sum(self._parts)]
        return self._parts[0]


def robust_deviation(values: np.ndarray) -> float:
    """Return σ from the median absolute deviation (MAD), scaled to be right for a Gaussian."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values)))) if values.size else math.nan
