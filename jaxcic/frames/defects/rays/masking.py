"""The mask about the cores of cosmic rays, widened until the pixels outside it are like all others.

It goes by position alone: dropping pixels for their own values would lower the gain.
"""

from typing import NamedTuple

import numpy as np

from jaxcic.frames.arrays import box_sums, grown
from jaxcic.frames.defects.rays.clusters import scores
from jaxcic.frames.frame import Frame

_MARGINS = (2, 3, 4, 6)
_BLOCK = 8
_AROUND = 17
# Distances behind a core at which the mask may end.
_DISTANCES = np.rint(8 * 2 ** (np.arange(21) / 2)).astype(np.int64)
_EXCESS = 2.5
# The mask stops growing when it leaves only this share of the pixels.
_LEAST_LEFT = 0.25
# As (rows, columns).
_DIRECTIONS = ((0, 1), (0, -1), (1, 0), (-1, 0))


class Tails(NamedTuple):
    """What is known of the rays' tails.

    Attributes:
        given: Their length, if the user gave it.
        direction: An index into `_DIRECTIONS`, once rays have shown it.
        reaches: The pixels behind faint and behind bright cores that hold an excess.
    """

    given: int | None
    direction: int | None = None
    reaches: tuple[int, int] = (0, 0)


class RayMask:
    """Masks the rays of one frame; or of several in turn, whose sums then show fainter tails.

    Attributes:
        tails: What was known, with what these frames have added.
        crowded: Tails reached further, but too few pixels would have been left.
    """

    def __init__(self, tails: Tails) -> None:
        self.tails, self._known, self._given, self.crowded = tails, tails, tails.given, False
        self._ahead = np.zeros(len(_DIRECTIONS))
        # For faint and bright cores, at each distance: pixels, and the sum of their ranks.
        self._sums = np.zeros((2, 2, len(_DISTANCES) + 1))

    @property
    def _direction(self) -> int:
        return int(np.argmax(self._ahead)) if self._known.direction is None else self._known.direction

    def near(self, frame: Frame, cores: np.ndarray, gap: int) -> np.ndarray:
        """The cores, their margins, and each one's own tail as far as it shows."""
        mask, width = grown(cores, _MARGINS[0]), cores.shape[1]
        for number, (down, right) in enumerate(_DIRECTIONS):
            rows, columns = np.nonzero(cores & ~np.roll(cores, (-down, -right), (0, 1)))
            starts, stride = rows * (width + gap) + columns, down * (width + gap) + right
            lengths = _visible_tails(frame, starts, stride, gap)
            self._ahead[number] += lengths.sum() / max(lengths.size, 1) * np.count_nonzero(cores)
            if down and number != self._direction:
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
        hist, ranks = frame.hist, _ranks(frame, ~(mask | bad))
        # Overflowing the register is what makes a long tail.
        top = np.quantile(frame.codes[cores], 0.9)
        bright = mask & (frame.codes > top - 0.2 * (top - hist.peak.level))
        direction, reaches = _DIRECTIONS[self._direction], list(self._known.reaches)
        for kind, heads in ((1, bright), (0, cores)):
            distance = _distance_behind(heads, direction, gap)
            reach = self._given
            if reach is None:
                free = ~(mask | bad)
                reach = max(self._reach(kind, distance[free], ranks[free], hist.total), reaches[kind])
            mask, reaches[kind] = mask | (distance <= reach), reach
        self.tails = Tails(
            self._given, self._direction if self._ahead.any() else None, (reaches[0], reaches[1])
        )
        for margin in _MARGINS[1:]:
            free = ~(mask | bad)
            ring = grown(cores, margin) & free
            if not _exceeds(ring.sum(), ranks[ring].sum(), free.sum(), ranks[free].sum()):
                break
            mask = mask | ring
        return mask

    def _reach(self, kind: int, distance: np.ndarray, ranks: np.ndarray, total: int) -> int:
        """Return the distance after the last at which pixels stand out from those still further behind."""
        interval = _DISTANCES.searchsorted(distance)
        own = np.array([np.bincount(interval, weights, len(_DISTANCES) + 1) for weights in (None, ranks)])
        self._sums[kind] += own
        rest = np.cumsum(self._sums[kind, :, ::-1], axis=1)[:, ::-1]
        last, quiet = -1, 0
        for index in range(len(_DISTANCES) - 1):
            if _exceeds(*self._sums[kind, :, index], *rest[:, index]):
                if own[0, index + 2 :].sum() < _LEAST_LEFT * total:
                    self.crowded = True
                    break
                last, quiet = index, 0
            # The shortest distances may lie wholly inside the tails that are masked already.
            elif self._sums[kind, 0, index] >= 100 and (quiet := quiet + 1) == 3:
                break
        return int(_DISTANCES[last + 1])


def _ranks(frame: Frame, free: np.ndarray) -> np.ndarray:
    """Each pixel's rank, from 0 to 1, less the mean rank of the free pixels around, which light raises.

    A rank rises with any charge, however little or much, so it stands for both the flux and the gain.
    """
    hist = frame.hist
    table = ((hist.cumulative[:-1] + hist.counts / 2) / hist.total).astype(np.float32)
    ranks = table.take(hist.codes.searchsorted(frame.codes), mode="clip")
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
    period = lines.shape[1] + (int(_DISTANCES[-1]) if down else gap)
    clock = np.arange(len(lines))[:, None] * period + np.arange(lines.shape[1])
    last = np.maximum.accumulate(np.where(lines, clock, -(1 << 40)).ravel()).reshape(lines.shape)
    distance = (clock - last)[order, order]
    return distance.T if down else distance
