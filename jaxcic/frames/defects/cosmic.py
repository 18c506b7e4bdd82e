"""Cosmic rays and their tails, masked by position.

Pixels are scored by how rare their value is in the frame, so the tests hold at any gain and flux. Real
events are independent of their neighbours; a cosmic ray is a group of neighbours that are all rare.
"""

import numpy as np

from jaxcic.frames.defects.ends import high_cut
from jaxcic.frames.frame import Frame

_CANDIDATES = 256
_MARGIN = 2
_BLOCK = 8
_MAX_SEEDS = 4000
# -log of the chance of a false alarm in one frame.
_CONFIDENCE = 11.0
# More than this fraction of a frame is a scene.
_MAX_SHARE = 0.25
# Ways to choose 2, 3, 4 and 5 of eight neighbours.
_LOG_CHOICES = np.log([28, 56, 70, 56])
_RING = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


def without_cosmic_rays(frame: Frame, tailed_only: bool = False) -> Frame:
    """Mask cosmic rays. With `tailed_only`, only those with a one-sided tail, which no star has."""
    cleaned = frame
    # Bright rays make faint ones look less rare, so look again once they are gone.
    for _ in range(6):
        seeds = _runs(cleaned) if tailed_only else np.append(_runs(cleaned), _clumps(cleaned))
        mask = _cover(cleaned, seeds, tailed_only) if 0 < seeds.size <= _MAX_SEEDS else None
        if mask is None or not mask.any():
            break
        lost = np.count_nonzero(mask if cleaned.bad is None else mask & ~cleaned.bad)
        if cleaned.tally.total - lost < (1 - _MAX_SHARE) * frame.tally.total:
            break
        cleaned = cleaned.without(mask)
    return cleaned


def _scores(frame: Frame, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Surprise at these places; that of an average pixel, 1, where they are bad or outside the frame."""
    height, width = frame.codes.shape
    index = rows * width + columns
    usable = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    if frame.bad is not None:
        usable &= ~frame.bad.take(index, mode="clip")
    return np.where(usable, frame.tally.surprise(frame.codes.take(index, mode="clip")), 1.0)


def _evidence(mean_score: np.ndarray | float, number: np.ndarray | int) -> np.ndarray:
    """Chernoff's bound on -log of the chance that so many unit exponentials have so high a mean."""
    ratio = np.maximum(mean_score, 1.0)
    return number * (ratio - 1 - np.log(ratio))


def _background(frame: Frame, row: int, left: int, right: int) -> float:
    """The mean score around a stretch of a row, on its brighter side. A scene raises it."""
    columns = np.arange(left - 4, right + 5)[None]
    if len(frame.codes) < 8:
        columns = np.append(np.arange(left - 40, left - 3), np.arange(right + 20, right + 57)).reshape(2, -1)
        return max(float(_scores(frame, np.array(row), columns).mean(axis=1).max()), 1.0)
    sides = [_scores(frame, row + sign * np.arange(4, 9)[:, None], columns).mean() for sign in (-1, 1)]
    return max(*sides, 1.0)


def _clumps(frame: Frame) -> np.ndarray:
    """Those of the brightest pixels whose neighbours are too bright for chance."""
    index, tally = frame.brightest(_CANDIDATES), frame.tally
    rows, columns = np.divmod(index, frame.codes.shape[1])
    scores = _scores(frame, rows[:, None] + _RING[:, 0], columns[:, None] + _RING[:, 1])
    own = frame.codes.take(index)
    # Deferred charge makes a neighbour of any event bright, but not a third as bright.
    comparable = tally.surprise(np.rint(tally.peak.level + (own - tally.peak.level) / 3).astype(np.int64))
    scores = np.sort(scores, axis=1)[:, ::-1]
    cut = high_cut(tally, tally.peak.edge)
    beyond = (own > (np.inf if cut is None else cut)) & (scores[:, 0] > 4)
    keep = []
    for place in np.flatnonzero(beyond | _is_clump(scores, comparable[:, None])):
        around = _background(frame, rows[place], columns[place], columns[place])
        # A scene makes every high value rarer than its own pixels find it, by more than the mean shows.
        scale = max(1.0, 2 * around - 1.4)
        if (beyond[place] and around < 2) or _is_clump(scores[place] / scale, comparable[place] / scale):
            keep.append(place)
    return index[keep]


def _is_clump(scores: np.ndarray, comparable: np.ndarray) -> np.ndarray:
    """From eight descending scores: all are rather high, or a few are very high."""
    limit = _CONFIDENCE + np.log(_CANDIDATES)
    broad = _evidence((scores.sum(axis=-1) - scores[..., 0] / 3) / 8, 8) > limit
    few = scores[..., 1:5]
    compact = (few >= comparable) & (few * np.arange(2, 6) - _LOG_CHOICES > limit - 2.5)
    return broad | compact.any(axis=-1)


def _runs(frame: Frame) -> np.ndarray:
    """The highest pixel of each improbable run of bright pixels along a row."""
    bright, width = frame.bright.ravel(), frame.codes.shape[1]
    pairs = bright[1:] & bright[:-1]
    begins = pairs[:-3] & pairs[2:-1]
    begins &= bright[4:]
    # Five bright pixels begin at each of these.
    inside = np.flatnonzero(begins) if begins.any() else np.zeros(0, np.intp)
    if not inside.size:
        return inside
    breaks = np.flatnonzero(np.diff(inside) > 1)
    firsts = inside[np.append(0, breaks + 1)]
    lengths = inside[np.append(breaks, -1)] + 5 - firsts
    stops = np.cumsum(lengths)
    starts = stops - lengths
    index = np.arange(stops[-1]) + np.repeat(firsts - starts, lengths)
    codes = frame.codes.take(index)
    means = np.add.reduceat(frame.tally.surprise(codes), starts) / lengths
    limit = _CONFIDENCE + np.log(frame.codes.size)
    seeds = []
    for run in np.flatnonzero(_evidence(means, lengths) > limit)[: _MAX_SEEDS + 1]:
        start, length = starts[run], lengths[run]
        row, column = divmod(int(index[start]), width)
        around = _background(frame, row, column, min(column + length, width) - 1)
        if _evidence(means[run] / around, length) > limit:
            seeds.append(index[start + np.argmax(codes[start : start + length])])
    return np.array(seeds, np.intp)


def _tail_length(frame: Frame, seed: int, stride: int) -> int:
    """Pixels from the seed to the first block that looks like background. Rows run on into the next."""
    for reach in (4 * _BLOCK, 32 * _BLOCK, 512 * _BLOCK):
        rows, columns = np.divmod(seed + stride * np.arange(1, reach + 1), frame.codes.shape[1])
        scores = _scores(frame, rows, columns).reshape(-1, _BLOCK)
        quiet = np.flatnonzero(np.median(scores, axis=1) < 1.6)
        if quiet.size:
            return int(quiet[0]) * _BLOCK
    return reach


def _cover(frame: Frame, seeds: np.ndarray, tailed_only: bool) -> np.ndarray:
    width = frame.codes.shape[1]
    mask, walked = np.zeros(frame.codes.shape, bool), np.zeros(frame.codes.size, bool)
    for seed in seeds[np.argsort(frame.codes.take(seeds))[::-1]]:
        if walked[seed]:
            continue
        strides = (1, -1) if tailed_only else (1, -1, width, -width)
        lengths = [_tail_length(frame, seed, stride) for stride in strides]
        if tailed_only and (min(lengths) > _BLOCK or max(lengths) < 3 * min(lengths) + _BLOCK):
            continue
        row, column = divmod(int(seed), width)
        mask[max(row - _MARGIN, 0) : row + _MARGIN + 1, max(column - _MARGIN, 0) : column + _MARGIN + 1] = (
            True
        )
        for stride, length in zip(strides, lengths, strict=True):
            # A tail goes on below the noise, and where the mask ends must not depend on the pixels there.
            line = seed + stride * np.arange(
                length * 3 // 2 + (_BLOCK if abs(stride) == 1 or length else 0) + 1
            )
            line = line[(line >= 0) & (line < mask.size)]
            mask.ravel()[line] = True
            walked[line] |= abs(stride) == 1
    return mask
