"""The mask about the cores of cosmic rays, widened until the pixels outside it are like all others.

It goes by position alone: dropping pixels for their own values would lower the gain.
"""

import numpy as np

from jaxcic.frames.arrays import box_sums, grown
from jaxcic.frames.defects.rays.clumps import scores
from jaxcic.frames.frame import Frame

_MARGINS = (2, 3, 4, 6)
_BLOCK = 8
_AROUND = 17
# Distances behind a core at which the mask may end.
_RUNGS = np.rint(8 * 2 ** (np.arange(21) / 2)).astype(np.int64)
_EXCESS = 2.5
# The mask stops growing when it leaves only this share of the pixels.
_LEAST_LEFT = 0.25
# As (rows, columns).
_DIRECTIONS = ((0, 1), (0, -1), (1, 0), (-1, 0))


class Cover:
    """Masks rays. The excess behind them is summed over the frames, so more frames show fainter tails.

    Attributes:
        crowded: Tails reached further, but too few pixels would have been left.
    """

    def __init__(self, tail: int | None) -> None:
        self._given, self.crowded = tail, False
        self._ahead = np.zeros(len(_DIRECTIONS))
        # For faint and bright cores, at each rung: pixels, and the sum of their ranks.
        self._sums = np.zeros((2, 2, len(_RUNGS) + 1))

    def near(self, frame: Frame, cores: np.ndarray, gap: int) -> np.ndarray:
        """The cores, their margins, and each one's own tail as far as it shows."""
        mask, width = grown(cores, _MARGINS[0]), cores.shape[1]
        for number, (down, right) in enumerate(_DIRECTIONS):
            rows, columns = np.nonzero(cores & ~np.roll(cores, (-down, -right), (0, 1)))
            starts, stride = rows * (width + gap) + columns, down * (width + gap) + right
            lengths = _visible_tails(frame, starts, stride, gap)
            self._ahead[number] += lengths.sum() / max(lengths.size, 1) * np.count_nonzero(cores)
            if down and number != np.argmax(self._ahead):
                # A short stretch across the rows is the tails of other rays.
                lengths[lengths < 3 * _BLOCK] = 0
            if self._given is None:
                # A tail goes on below the noise, and the mask's end must not depend on the pixels there.
                lengths = lengths * 3 // 2 + _BLOCK * (lengths > 0)
                steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths) + 1
                rows, columns = np.divmod(np.repeat(starts, lengths) + stride * steps, width + gap)
                inside = (rows >= 0) & (rows < len(cores)) & (columns < width)
                mask[rows[inside], columns[inside]] = True
        return mask

    def widened(self, frame: Frame, cores: np.ndarray, mask: np.ndarray, gap: int) -> np.ndarray:
        """With the tails and halos that show only when all the rays are taken together."""
        bad = np.zeros_like(mask) if frame.bad is None else frame.bad
        tally, ranks = frame.tally, _ranks(frame, ~(mask | bad))
        # Overflowing the register is what makes a long tail.
        top = np.quantile(frame.codes[cores], 0.9)
        bright = mask & (frame.codes > top - 0.2 * (top - tally.peak.level))
        direction = _DIRECTIONS[int(np.argmax(self._ahead))]
        for kind, heads in ((1, bright), (0, cores)):
            distance = _distance_behind(heads, direction, gap)
            reach = self._given
            if reach is None:
                free = ~(mask | bad)
                reach = self._reach(kind, distance[free], ranks[free], tally.total)
            mask = mask | (distance <= reach)
        for margin in _MARGINS[1:]:
            free = ~(mask | bad)
            ring = grown(cores, margin) & free
            if not _exceeds(ring.sum(), ranks[ring].sum(), free.sum(), ranks[free].sum()):
                break
            mask = mask | ring
        return mask

    def _reach(self, kind: int, distance: np.ndarray, ranks: np.ndarray, total: int) -> int:
        """One rung beyond the last whose pixels stand out from those still further behind."""
        rung = _RUNGS.searchsorted(distance)
        own = np.array([np.bincount(rung, weights, len(_RUNGS) + 1) for weights in (None, ranks)])
        self._sums[kind] += own
        rest = np.cumsum(self._sums[kind, :, ::-1], axis=1)[:, ::-1]
        last, quiet = -1, 0
        for index in range(len(_RUNGS) - 1):
            if _exceeds(*self._sums[kind, :, index], *rest[:, index]):
                if own[0, index + 2 :].sum() < _LEAST_LEFT * total:
                    self.crowded = True
                    break
                last, quiet = index, 0
            # The first rungs may lie wholly inside the tails that are masked already.
            elif self._sums[kind, 0, index] >= 100 and (quiet := quiet + 1) == 3:
                break
        return int(_RUNGS[last + 1])


def with_tails(cores: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The part of a mask that lies in long stretches of a row."""
    if not cores.any():
        return cores
    edges = np.flatnonzero(np.diff(mask.ravel(), prepend=False, append=False))
    lengths = np.diff(edges, prepend=0, append=mask.size)
    long = (lengths > 2 * _BLOCK) & (np.arange(lengths.size) % 2 == 1)
    return np.repeat(long, lengths).reshape(mask.shape)


def _ranks(frame: Frame, free: np.ndarray) -> np.ndarray:
    """Each pixel's rank, from 0 to 1, less the mean rank of the free pixels around, which light raises.

    A rank rises with any charge, however little or much, so it stands for both the flux and the gain.
    """
    tally = frame.tally
    table = ((tally.cumulative[:-1] + tally.counts / 2) / tally.total).astype(np.float32)
    ranks = table.take(tally.codes.searchsorted(frame.codes), mode="clip")
    sums, number = (
        box_sums(each, _AROUND, _AROUND, True) for each in (ranks * free, free.astype(np.float32))
    )
    return ranks - sums / np.maximum(number, 1)


def _exceeds(number: float, total: float, all_number: float, all_total: float) -> bool:
    """Whether the ranks of some pixels are significantly higher than those of all, theirs included."""
    if not 0 < number < all_number:
        return False
    return bool(
        total - all_total * number / all_number > _EXCESS * np.sqrt(number * (1 - number / all_number) / 12)
    )


def _visible_tails(frame: Frame, starts: np.ndarray, stride: int, gap: int) -> np.ndarray:
    """Pixels from each start to the first block that looks like background. Rows run on into the next."""
    lengths, going = np.zeros(starts.size, np.int64), np.arange(starts.size)
    period = frame.codes.shape[1] + gap
    # Light raises the lines on both sides as well.
    across = 4 * (period if abs(stride) == 1 else 1)
    while going.size:
        places = starts[going, None] + stride * (lengths[going, None] + np.arange(1, _BLOCK + 1))
        around, *sides = (scores(frame, *np.divmod(places + step, period)) for step in (0, across, -across))
        ground = np.median(sides, axis=2).min(axis=0)
        going = going[np.median(around, axis=1) >= np.maximum(ground + 0.6, 1.6)]
        lengths[going] += _BLOCK
    return lengths


def _distance_behind(heads: np.ndarray, direction: tuple[int, int], gap: int) -> np.ndarray:
    """For each pixel, the pixels read since the last head."""
    down, right = direction
    order = slice(None, None, down + right)
    lines = (heads.T if down else heads)[order, order]
    # Columns do not run on into the next.
    period = lines.shape[1] + (int(_RUNGS[-1]) if down else gap)
    clock = np.arange(len(lines))[:, None] * period + np.arange(lines.shape[1])
    last = np.maximum.accumulate(np.where(lines, clock, -(1 << 40)).ravel()).reshape(lines.shape)
    distance = (clock - last)[order, order]
    return distance.T if down else distance
