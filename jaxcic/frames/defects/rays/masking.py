"""Mask the cores of cosmic rays, and widen the mask until the pixels outside it show no excess charge.

A core is a ray's brightest pixels, and its tail is the charge that the read-out drags behind them. Pixels are
masked by position alone, because dropping them for their own values would lower the gain. A `gap` is the
number of pixels read between two rows of a cropped frame. A tail runs on through it.
"""

from typing import NamedTuple

import numpy as np

from jaxcic.frames.arrays import box_sums, grown
from jaxcic.frames.defects.rays.clusters import scores
from jaxcic.frames.frame import Frame

_MARGINS = (2, 3, 4, 6)  # The margins around a core that are tried in turn, in pixels.
_DIRECTIONS = ((0, 1), (0, -1), (1, 0), (-1, 0))  # As (rows, columns).
# A pixel's score is −log of the share of the frame that is at least as bright. A tail is followed in blocks
# of 8 pixels, whose median score is 0.75 ± 0.35 by chance. It goes on while that median reaches 1.6 (2.4σ
# high), and is 0.6 (1.7σ) above that of the dimmer of the lines 4 pixels to either side.
_BLOCK, _TAIL_SCORE, _TAIL_EXCESS, _BESIDE = 8, 1.6, 0.6, 4
_MIN_COLUMN_TAIL = 3 * _BLOCK  # A shorter stretch across the rows is taken for the tails of other rays.
# The distances behind a core at which the mask may end: 8 to 8192 pixels, in steps of √2.
_DISTANCES = np.rint(8 * 2 ** (np.arange(21) / 2)).astype(np.int64)
_EXCESS_SIGMAS = 2.5  # This is lax (0.6 % by chance), since a needlessly wide mask costs only pixels.
# The tails end after 3 distances with no excess. Only those with 100 pixels count: their mean rank is ± 0.03.
_QUIET_STEPS, _MIN_PIXELS = 3, 100
_MIN_UNMASKED = 0.25  # The mask stops growing when this share of the pixels is left, which doubles errors.
_BACKGROUND_SIDE = 17  # The box that gives the local background is wider than the widest margins, 13 pixels.
# Cores that overflowed the register are about equally high: within 20 % of the 90th percentile of all cores.
_NEAR_TOP, _TOP_QUANTILE = 0.2, 0.9


_FAINT, _BRIGHT = 0, 1  # The kinds of core, as indices. The bright ones are those that overflowed.


class Tails(NamedTuple):
    """What is known of the rays' tails.

    Attributes:
        given: The tails' length, if the user gave it.
        direction: An index into `_DIRECTIONS`, once rays have shown it.
        reaches: The lengths of the tails behind faint and behind bright cores, in pixels.
    """

    given: int | None
    direction: int | None = None
    reaches: tuple[int, int] = (0, 0)


class RayMask:
    """Masks the rays of one frame; or of several in turn, whose sums then show fainter tails.

    Attributes:
        tails: What was known of the tails, updated by these frames.
        crowded: Whether the tails reached further than could be masked without losing too many pixels.
    """

    def __init__(self, known: Tails) -> None:
        self._known, self.tails, self.crowded = known, known, False
        self._votes = np.zeros(len(_DIRECTIONS))  # By direction: the tails' mean length × the cores' pixels.
        # The axes are: kind of core; number of pixels or sum of their ranks; interval of `_DISTANCES`.
        self._sums = np.zeros((2, 2, len(_DISTANCES) + 1))

    @property
    def _direction(self) -> int:
        return int(np.argmax(self._votes)) if self._known.direction is None else self._known.direction

    def near(self, frame: Frame, cores: np.ndarray, gap: int) -> np.ndarray:
        """Return a mask of the cores, their margins, and each one's own tail as far as it shows."""
        mask, width = grown(cores, _MARGINS[0]), cores.shape[1]
        for number, (down, right) in enumerate(_DIRECTIONS):
            rows, columns = np.nonzero(cores & ~np.roll(cores, (-down, -right), (0, 1)))
            starts, stride = rows * (width + gap) + columns, down * (width + gap) + right
            lengths = _visible_tails(frame, starts, stride, gap)
            self._votes[number] += lengths.sum() / max(lengths.size, 1) * np.count_nonzero(cores)
            if down and number != self._direction:
                lengths[lengths < _MIN_COLUMN_TAIL] = 0
            if self._known.given is None:
                # A tail goes on below the noise, so the mask is half as long again, whatever lies there.
                lengths = np.where(lengths > 0, lengths * 3 // 2 + _BLOCK, 0)
                steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths) + 1
                rows, columns = np.divmod(np.repeat(starts, lengths) + stride * steps, width + gap)
                inside = (rows >= 0) & (rows < len(cores)) & (columns < width)
                mask[rows[inside], columns[inside]] = True
        return mask

    def widened(self, frame: Frame, cores: np.ndarray, mask: np.ndarray, gap: int) -> np.ndarray:
        """Return the mask with the tails and halos that show only when all the rays are taken together."""
        bad = np.zeros_like(mask) if frame.bad is None else frame.bad
        hist, ranks = frame.hist, _ranks(frame, ~(mask | bad))
        # Overflowing the register is what makes a long tail.
        top = np.quantile(frame.codes[cores], _TOP_QUANTILE)
        bright = mask & (frame.codes > top - _NEAR_TOP * (top - hist.peak.level))
        direction, reaches = _DIRECTIONS[self._direction], list(self._known.reaches)
        for kind, heads in ((_BRIGHT, bright), (_FAINT, cores)):
            distance = _distance_behind(heads, direction, gap)
            reach = self._known.given
            if reach is None:
                free = ~(mask | bad)
                reach = max(self._reach(kind, distance[free], ranks[free], hist.total), reaches[kind])
            mask, reaches[kind] = mask | (distance <= reach), reach
        voted = self._direction if self._votes.any() else None
        self.tails = Tails(self._known.given, voted, (reaches[_FAINT], reaches[_BRIGHT]))
        for margin in _MARGINS[1:]:
            free = ~(mask | bad)
            ring = grown(cores, margin) & free
            if not _exceeds(ring.sum(), ranks[ring].sum(), free.sum(), ranks[free].sum()):
                break
            mask = mask | ring
        return mask

    def _reach(self, kind: int, distance: np.ndarray, ranks: np.ndarray, total: int) -> int:
        """Return a tail's length: one step past the last distance whose pixels exceed those further on."""
        interval = _DISTANCES.searchsorted(distance)
        pixels, rank_sums = (np.bincount(interval, weights, len(_DISTANCES) + 1) for weights in (None, ranks))
        self._sums[kind] += np.array([pixels, rank_sums])
        further = np.cumsum(self._sums[kind, :, ::-1], axis=1)[:, ::-1]
        last, quiet = -1, 0
        for index in range(len(_DISTANCES) - 1):
            if _exceeds(*self._sums[kind, :, index], *further[:, index]):
                if pixels[index + 2 :].sum() < _MIN_UNMASKED * total:  # The mask would end at index + 1.
                    self.crowded = True
                    break
                last, quiet = index, 0
            # The shortest distances may lie wholly inside the tails that are masked already.
            elif self._sums[kind, 0, index] >= _MIN_PIXELS:
                quiet += 1
                if quiet == _QUIET_STEPS:
                    break
        return int(_DISTANCES[last + 1])


def _ranks(frame: Frame, free: np.ndarray) -> np.ndarray:
    """Return each pixel's rank, from 0 to 1, less the mean rank of the unmasked pixels around it.

    A rank rises with any charge, however little or much, so it stands for both the flux and the gain.
    """
    hist = frame.hist
    table = ((hist.cumulative[:-1] + hist.counts / 2) / hist.total).astype(np.float32)
    ranks = table.take(hist.codes.searchsorted(frame.codes), mode="clip")
    sums = box_sums(np.where(free, ranks, 0), _BACKGROUND_SIDE, _BACKGROUND_SIDE, mirrored=True)
    number = box_sums(free.astype(np.float32), _BACKGROUND_SIDE, _BACKGROUND_SIDE, mirrored=True)
    return ranks - sums / np.maximum(number, 1)


def _exceeds(number: float, rank_sum: float, all_number: float, all_rank_sum: float) -> bool:
    """Return whether some pixels rank significantly higher than all together (Wilcoxon's rank-sum test)."""
    if not 0 < number < all_number:
        return False
    error = np.sqrt(number * (1 - number / all_number) / 12)  # A uniform rank has a variance of 1/12.
    return bool(rank_sum - all_rank_sum * number / all_number > _EXCESS_SIGMAS * error)


def _visible_tails(frame: Frame, starts: np.ndarray, stride: int, gap: int) -> np.ndarray:
    """Return the distance from each start to the first block of background. Rows run on into the next."""
    lengths, going = np.zeros(starts.size, np.int64), np.arange(starts.size)
    period = frame.codes.shape[1] + gap
    # Light raises the lines on both sides as well.
    across = _BESIDE * (period if abs(stride) == 1 else 1)
    while going.size:
        places = starts[going, None] + stride * (lengths[going, None] + np.arange(1, _BLOCK + 1))
        around, *sides = (scores(frame, *np.divmod(places + step, period)) for step in (0, across, -across))
        background = np.median(sides, axis=2).min(axis=0)
        going = going[np.median(around, axis=1) >= np.maximum(background + _TAIL_EXCESS, _TAIL_SCORE)]
        lengths[going] += _BLOCK
    return lengths


def _distance_behind(heads: np.ndarray, direction: tuple[int, int], gap: int) -> np.ndarray:
    """Return, for each pixel, the number of pixels read since the last one of `heads`."""
    down, right = direction
    order = slice(None, None, down + right)
    lines = (heads.T if down else heads)[order, order]
    # Columns do not run on into the next, so they are set further apart than the longest tail.
    period = lines.shape[1] + (int(_DISTANCES[-1]) if down else gap)
    clock = np.arange(len(lines))[:, None] * period + np.arange(lines.shape[1])
    long_ago = -(1 << 40)
    last = np.maximum.accumulate(np.where(lines, clock, long_ago).ravel()).reshape(lines.shape)
    distance = (clock - last)[order, order]
    return distance.T if down else distance
