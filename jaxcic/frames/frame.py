"""A frame on its way into the histogram."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxcic.frames.code_counts import CodeCounts

# At most this fraction of a frame counts as bright, so that work on bright pixels stays sparse.
_BRIGHT_SHARE = 0.03
_FEW = 1024


@dataclass(frozen=True, eq=False)
class Frame:
    """Integer codes, the pixels to leave out, and the counts of the others.

    Attributes:
        offset: The bias pattern, in bins, broadcastable to `codes`. Its nearest whole numbers have been
            subtracted from them.
    """

    codes: np.ndarray
    bad: np.ndarray | None
    tally: CodeCounts
    offset: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))

    @property
    def leftover(self) -> np.ndarray:
        return self.offset - np.rint(self.offset)

    def shifted(self, more: np.ndarray) -> "Frame":
        """With a further pattern taken out."""
        offset = self.offset + more
        change = (np.rint(offset) - np.rint(self.offset)).astype(np.int32)
        if not change.any():
            return Frame(self.codes, self.bad, self.tally, offset)
        codes = self.codes.astype(np.int32) - change
        return Frame(codes, self.bad, CodeCounts.of(codes, self.bad), offset)

    def without(self, more: np.ndarray) -> "Frame":
        """With further pixels left out."""
        bad = np.broadcast_to(more, self.codes.shape) | (False if self.bad is None else self.bad)
        return Frame(self.codes, bad, CodeCounts.of(self.codes, bad), self.offset)

    def centred(self) -> np.ndarray:
        """Float32 values about the peak, with the whole pattern taken out, and NaN where they are bad."""
        values = self.codes.astype(np.float32) - (self.leftover + self.tally.peak.level).astype(np.float32)
        if self.bad is not None:
            values[self.bad] = np.nan
        return values

    @cached_property
    def shows_bias(self) -> bool:
        """Whether the peak is plainly that of empty pixels: sharp, with lone events above it.

        The lower part of a lit scene can make such a peak too, but then what lies above it forms patches.
        """
        peak = self.tally.peak
        shoulder = self.tally.above(peak.edge) - self.tally.above(2 * peak.edge - peak.level)
        if not peak.is_dark or shoulder > (0.7 if peak.share > 0.25 else 0.4) * peak.share * self.tally.total:
            return False
        above = self.codes > int(peak.edge)
        if self.bad is not None:
            above &= ~self.bad
        # Diagonal neighbours, because a row or a column with a high bias is no patch.
        centres = above[1:-1, 1:-1]
        inside = np.count_nonzero(centres & above[:-2, :-2] & above[2:, 2:])
        chance = (self.tally.above(peak.edge) / self.tally.total) ** 2
        return bool(inside <= np.count_nonzero(centres) * (chance + 0.2 * (1 - chance)))

    @cached_property
    def shows_electrons(self) -> bool:
        """Whether lone events stand well clear of the peak, in some part of the frame at least."""
        peak = self.tally.peak
        if not peak.is_dark:
            return False
        lit = self.codes > peak.edge
        lone = lit[1:-1, 1:-1] & ~(lit[:-2, :-2] | lit[2:, 2:] | lit[:-2, 2:] | lit[2:, :-2])
        heights = self.codes[1:-1, 1:-1][lone]
        return bool(heights.size >= 10 and np.median(heights) > peak.edge + peak.noise)

    @cached_property
    def bright_level(self) -> int:
        """Codes above this are bright."""
        tally = self.tally
        level = round(float(tally.at_rank((1 - _BRIGHT_SHARE) * tally.total)))
        return min(
            max(level, int(tally.peak.edge)) if tally.peak.is_dark else level, int(tally.codes[-1]) - 1
        )

    @cached_property
    def bright(self) -> np.ndarray:
        """True at the good, bright pixels."""
        above = self.codes > self.bright_level
        return above if self.bad is None else above & ~self.bad

    @cached_property
    def _highest(self) -> np.ndarray:
        return self._above_rank(_FEW)

    def brightest(self, number: int) -> np.ndarray:
        """Flat indices of about `number` of the highest bright pixels."""
        index = self._highest if number <= _FEW else self._above_rank(number)
        if number < min(_FEW, index.size):
            index = index[np.argpartition(self.codes.take(index), -number)[-number:]]
        return index[:: max(index.size // (2 * number), 1)]

    def _above_rank(self, number: int) -> np.ndarray:
        level = round(float(self.tally.at_rank(max(self.tally.total - number, 0)))) - 1
        index = np.flatnonzero(self.codes > max(level, self.bright_level))
        return index if self.bad is None else index[~self.bad.take(index)]
