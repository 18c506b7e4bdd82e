"""A frame in converter codes (ADU), with its mask, its histogram and statistics that several steps share.

The histogram's main `peak` lies at the code `level`, has the σ `noise`, and holds a `share` of the pixels.
Pixels above its `event_level`, 4σ higher, are events.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxcic.frames.code_counts import CodeCounts
from jaxcic.significance import significant

_BRIGHT_SHARE = 0.03  # At most this share of a frame counts as bright, so that work on it stays sparse.
_MAX_EXACT = 1024  # Up to this number, the brightest pixels are picked exactly and not by a threshold.
# At most this share of events, beyond chance, may have events on both sides. Darks give 0, and lit patches 1.
_MAX_CLUSTERED = 0.2
# The most pixels that may lie 4σ to 8σ above a zero-electron peak, relative to those in it. A flux of 1 e⁻
# gives up to 0.4. A peak with under a quarter of the pixels may be a dimly lit area, so its limit is lower.
_MAX_SHOULDER, _MAX_SHOULDER_OF_SMALL_PEAK, _LARGE_PEAK = 0.7, 0.4, 0.25
# Steps to a pixel's neighbours. Deferred charge and the tails of cosmic rays reach only the direct ones.
DIAGONAL, DIRECT = ((-1, -1), (-1, 1), (1, -1), (1, 1)), ((-1, 0), (1, 0), (0, -1), (0, 1))


@dataclass(frozen=True, eq=False)
class Frame:
    """Integer `codes`, the mask of `bad` pixels, and the histogram of the good ones.

    `bias_pattern` is in codes, and broadcasts to `codes`. Its rounded value has been subtracted from them,
    but not yet the remaining fraction of a code, `leftover`.
    """

    codes: np.ndarray
    bad: np.ndarray | None
    hist: CodeCounts
    bias_pattern: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))

    @property
    def leftover(self) -> np.ndarray:
        return self.bias_pattern - np.rint(self.bias_pattern)

    def shifted(self, more: np.ndarray) -> "Frame":
        """Return the frame with a further bias pattern subtracted."""
        pattern = self.bias_pattern + more
        change = (np.rint(pattern) - np.rint(self.bias_pattern)).astype(np.int32)
        if not change.any():
            frame = Frame(self.codes, self.bad, self.hist, pattern)
            # No cached property depends on the bias pattern.
            vars(frame).update(vars(self), bias_pattern=pattern)
            return frame
        # Every later pass over the frame is quicker in 16 bits.
        reach = max(int(self.codes.max()), -int(self.codes.min())) + int(np.abs(change).max())
        kind = np.int16 if reach < 1 << 15 else np.int32
        codes = self.codes.astype(kind) - change.astype(kind)
        return Frame(codes, self.bad, CodeCounts.of(codes, self.bad), pattern)

    def without(self, more: np.ndarray) -> "Frame":
        """Return the frame with further pixels masked."""
        bad = np.broadcast_to(more, self.codes.shape) | (False if self.bad is None else self.bad)
        return Frame(self.codes, bad, CodeCounts.of(self.codes, bad), self.bias_pattern)

    def centred(self, where: tuple[slice, slice] = np.s_[:, :]) -> np.ndarray:
        """Return float32 values relative to the peak, less the whole bias pattern, and NaN where bad."""
        level = (self.leftover + self.hist.peak.level).astype(np.float32)
        values = self.codes[where].astype(np.float32)
        values -= np.broadcast_to(level, self.codes.shape)[where]
        if self.bad is not None:
            values[self.bad[where]] = np.nan
        return values

    @cached_property
    def has_bias_peak(self) -> bool:
        """Whether the main peak is clearly the zero-electron peak: sharp, with isolated events above it.

        The lower part of a lit scene can make such a peak too, but then what lies above it forms patches.
        """
        peak = self.hist.peak
        shoulder = self.hist.above(peak.event_level) - self.hist.above(2 * peak.event_level - peak.level)
        most = _MAX_SHOULDER if peak.share > _LARGE_PEAK else _MAX_SHOULDER_OF_SMALL_PEAK
        if not peak.has_em_tail or shoulder > most * peak.share * self.hist.total:
            return False
        above = self._above(math.floor(peak.event_level))
        centres = above.copy()
        centres[0] = centres[-1] = centres[:, 0] = centres[:, -1] = False
        # Diagonal neighbours are used, so that a row or a column with a high bias is not taken for a patch.
        flat, lag = above.ravel(), above.shape[1] + 1
        inside = np.count_nonzero(centres.ravel()[lag:-lag] & flat[: -2 * lag] & flat[2 * lag :])
        chance = (self.hist.above(peak.event_level) / self.hist.total) ** 2
        return bool(inside <= np.count_nonzero(centres) * (chance + _MAX_CLUSTERED * (1 - chance)))

    @cached_property
    def shows_electrons(self) -> bool:
        """Whether isolated single-electron events are resolved, in at least some part of the frame."""
        peak = self.hist.peak
        if not peak.has_em_tail:
            return False
        # A sign test: significantly more than half of the events must lie over 1σ beyond the peak's edge.
        heights = self.isolated_events(DIAGONAL, peak.event_level)
        clear = np.count_nonzero(heights > peak.event_level + peak.noise)
        return bool(significant(2 * clear - heights.size, heights.size**0.5))

    def isolated_events(self, neighbours: tuple[tuple[int, int], ...], empty: float) -> np.ndarray:
        """Return the codes of events whose `neighbours`, as (row, column) steps, have codes up to `empty`."""
        (height, width), low = self.codes.shape, self.codes <= math.floor(empty)
        isolated = self._above(math.floor(self.hist.peak.event_level))[1:-1, 1:-1]
        for down, right in neighbours:
            isolated &= low[1 + down : height - 1 + down, 1 + right : width - 1 + right]
        return self.codes[1:-1, 1:-1][isolated]

    @cached_property
    def bright_level(self) -> int:
        """The code above which pixels are bright: in the frame's top 3 % and, in a dark frame, events."""
        hist = self.hist
        level = round(hist.at_rank((1 - _BRIGHT_SHARE) * hist.total))
        if hist.peak.has_em_tail:
            level = max(level, math.floor(hist.peak.event_level))
        return min(level, int(hist.codes[-1]) - 1)

    @cached_property
    def bright_places(self) -> np.ndarray:
        """The flat indices of the good, bright pixels, ascending."""
        return np.flatnonzero(self._above(self.bright_level))

    @cached_property
    def bright_codes(self) -> np.ndarray:
        return self.codes.take(self.bright_places)

    def brightest(self, number: int) -> np.ndarray:
        """Return the flat indices of about `number` of the highest bright pixels."""
        level = round(self.hist.at_rank(max(self.hist.total - max(number, _MAX_EXACT), 0))) - 1
        index = self.bright_places.compress(self.bright_codes > level)
        if number < min(_MAX_EXACT, index.size):
            index = index[np.argpartition(self.codes.take(index), -number)[-number:]]
        # Many pixels may share a code, as in saturation, so a large surplus is thinned out.
        return index[:: max(index.size // (2 * number), 1)]

    def _above(self, level: int) -> np.ndarray:
        above = self.codes > level
        return above if self.bad is None else above & ~self.bad
