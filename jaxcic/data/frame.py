"""A frame on its way into the histogram."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxcic.data.tally import Tally

# At most this fraction of a frame counts as bright, so that work on bright pixels stays sparse.
_BRIGHT_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class Frame:
    """Integer codes, the pixels to leave out, and the counts of the others.

    Attributes:
        offset: The bias pattern, in bins, broadcastable to `codes`. Its nearest whole numbers have been
            subtracted from them.
    """

    codes: np.ndarray
    bad: np.ndarray | None
    tally: Tally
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
        return Frame(codes, self.bad, Tally.of(codes, self.bad), offset)

    def without(self, more: np.ndarray) -> "Frame":
        """With further pixels left out."""
        bad = np.broadcast_to(more, self.codes.shape) | (False if self.bad is None else self.bad)
        return Frame(self.codes, bad, Tally.of(self.codes, bad), self.offset)

    def centred(self) -> np.ndarray:
        """Float32 values about the peak, with the whole pattern taken out, and NaN where they are bad."""
        values = self.codes.astype(np.float32) - (self.leftover + self.tally.peak.level).astype(np.float32)
        if self.bad is not None:
            values[self.bad] = np.nan
        return values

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
        """Flat indices of the good, bright pixels, ascending."""
        above = self.codes > self.bright_level
        return np.flatnonzero(above if self.bad is None else above & ~self.bad)

    @cached_property
    def bright_codes(self) -> np.ndarray:
        return self.codes.take(self.bright)

    def brightest(self, number: int, below: float = np.inf) -> np.ndarray:
        """Flat indices of about `number` of the highest pixels under a limit."""
        tally = self.tally
        under = tally.total if below > tally.codes[-1] else tally.below(below - 0.5)
        chosen = self.bright_codes >= round(float(tally.at_rank(max(under - number, 0))))
        index = self.bright[chosen if under == tally.total else chosen & (self.bright_codes < below)]
        return index[:: max(index.size // (2 * number), 1)]
