"""The rows of a histogram, kept sparse until the last frame has shown which bins are needed.

A row counts one group of pixels, usually a frame. Bias offsets were subtracted from them in whole ADC codes.
A row's `weights` are the distribution of the fractions of a code that this left in its pixels.
"""

from dataclasses import dataclass

import numpy as np

from jaxcic.frames.code_counts import CodeCounts, Peak, RunningCounts
from jaxcic.histogram.counts import NO_OFFSET, node_weights


@dataclass(frozen=True, eq=False)
class Group:
    """The occupied codes of one row, in the narrowest types that hold them."""

    codes: np.ndarray
    counts: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, hist: CodeCounts, weights: np.ndarray) -> "Group":
        narrow = np.int16 if max(-hist.codes[0], hist.codes[-1]) < 1 << 15 else np.int32
        counts = hist.counts.astype(np.min_scalar_type(hist.counts.max()))
        return cls(hist.codes.astype(narrow), counts, weights)

    @property
    def hist(self) -> CodeCounts:
        return CodeCounts(self.codes.astype(np.int64), self.counts.astype(np.int64))


class Groups:
    """The counts of each group, after the bias corrections.

    `peaks` has each frame's highest peak, `all` the summed counts of every frame, and `shifts` the least and
    greatest bias offset that was subtracted, in codes. Each frame is added with its bias pattern, and with
    the relative change that the corrections made to its read noise's `variance`.
    """

    def __init__(self) -> None:
        self.rows: list[Group] = []
        self.peaks: list[Peak] = []
        self.all = RunningCounts()
        self.shifts = (0, 0)
        self._variance = 0.0  # The corrections' relative change of the read noise's variance, times pixels.
        self._pool: int | None = None  # The index of the row that pooled frames share.

    def add_to_totals(self, hist: CodeCounts, offset: np.ndarray, variance: float) -> np.ndarray:
        """Count a frame in everything but the rows, and return the distribution of its sub-bin offsets."""
        self.all.add(hist)
        self.peaks.append(hist.peak)
        self._variance += variance * hist.total
        if not offset.any():
            return NO_OFFSET
        self.shifts = min(self.shifts[0], round(offset.min())), max(self.shifts[1], round(offset.max()))
        sample = offset.ravel()[:: _coprime_stride(offset)]
        return node_weights(sample - np.rint(sample))

    def add(self, hist: CodeCounts, offset: np.ndarray, variance: float, pooled: bool) -> None:
        """Count a frame in a row of its own, or in the one row that all `pooled` frames share."""
        weights = self.add_to_totals(hist, offset, variance)
        if pooled and self._pool is not None:
            before = self.rows[self._pool]
            if weights is not NO_OFFSET or before.weights is not NO_OFFSET:
                weights = np.average([before.weights, weights], 0, [before.hist.total, hist.total])
            self.rows[self._pool] = Group.of(CodeCounts.sum([hist, before.hist]), weights)
            return
        if pooled:
            self._pool = len(self.rows)
        self.rows.append(Group.of(hist, weights))

    @property
    def noise_scale(self) -> float:
        """The factor by which the errors of the subtracted offsets have changed the Gaussian noise."""
        return float(np.sqrt(1 + self._variance / self.all.counts.total))


def _coprime_stride(offset: np.ndarray) -> int:
    """Return a stride that leaves some 30,000 samples and visits every column."""
    stride = max(offset.size // 30_000, 1)
    while np.gcd(stride, offset.shape[-1]) > 1:
        stride += 1
    return stride
