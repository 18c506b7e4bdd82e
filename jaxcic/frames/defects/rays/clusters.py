"""Find clusters of pixels that are too bright for chance: cosmic rays, or spots of light.

A pixel's score is its surprisal: −log of the share of the frame that is at least as bright. By chance, scores
are unit exponentials at any gain and flux, and independent between pixels. Evidence is −log of a probability.
A scene is uneven light. Deferred charge is the part of a pixel's charge that is read with the next (CTI).
An `index` holds flat indices of pixels. Bright pixels are those in at most the top 3 % of the frame.
"""

import numpy as np

from jaxcic.frames.frame import Frame
from jaxcic.frames.outliers import high_cut

_CANDIDATES = 256  # The quick test examines this many of the brightest pixels, so its cost is fixed.
_MIN_EVIDENCE = 11.0  # One frame in e¹¹ = 60,000 gives a false alarm, which suits recordings of thousands.
_LOG_CHOICES = np.log([28, 56, 70, 56])  # Ways to choose 2, 3, 4 and 5 of eight neighbours.
_COMPACT_DISCOUNT = 2.5  # A judgement: the test on 2 to 5 neighbours needs this much less evidence.
# A compact cluster's pixels exceed 1/3 of its peak. Even if 22 % is deferred, that gives 0.22/0.78 = 0.28.
_DEFERRED_RATIO = 3
# A pixel above a gap in the histogram is a cluster if a neighbour scores over 4 (the frame's top 2 %), and
# the mean score of its background is under 2.
_LIT_SCORE, _DARK_BACKGROUND = 4, 2
# In a scene, scores are divided by slope × background − offset. That is a judgement, which acts from a mean
# background score of 1.2, where unlit pixels give 1 ± 0.15.
_SCENE_SLOPE, _SCENE_OFFSET = 2, 1.4
_MIN_STREAK = 5  # At most 3 % of pixels are bright, so chance puts five in a row once in 4 × 10⁷ pixels.
# A streak is too thin for light if it is this long beside an unlit row, whose mean score is then 1 ± 0.25.
_THIN_LENGTH, _UNLIT_SCORE = 16, 1.4
_NEIGHBOURS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


def is_featureless(frame: Frame) -> bool:
    """Return whether a quick test finds no clusters or streaks, and hence neither rays nor a scene."""
    index = frame.brightest(_CANDIDATES)
    if not index.size:
        return True
    around = neighbour_scores(frame, index)
    # The highest neighbour, in column 0, may hold deferred charge, and is left out.
    if _evidence(around[:, 1:].mean(), around[:, 1:].size) > _MIN_EVIDENCE:
        return False
    return not are_clusters(frame, index, around).any() and not find_streaks(frame)[0].size


def scores(frame: Frame, rows: np.ndarray, columns: np.ndarray, missing: float = 1.0) -> np.ndarray:
    """Return the scores at these places. Bad pixels, and places outside the frame, get `missing`."""
    height, width = frame.codes.shape
    index = rows * width + columns
    usable = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    if frame.bad is not None:
        usable &= ~frame.bad.take(index, mode="clip")
    return np.where(usable, frame.hist.surprisal(frame.codes.take(index, mode="clip")), missing)


def _evidence(mean_score: np.ndarray | float, number: np.ndarray | int) -> np.ndarray:
    """Return the Chernoff bound on −log of the chance that `number` unit exponentials have this mean."""
    ratio = np.maximum(mean_score, 1.0)
    return number * (ratio - 1 - np.log(ratio))


def _background(frame: Frame, index: np.ndarray, length: np.ndarray | int = 1) -> np.ndarray:
    """Return the mean score beside each stretch of a row, on its brighter side, and at least 1.

    The stretches start at `index`. Each side is sampled in 5 rows, 4 to 8 rows away, and in 9 columns that
    reach about 4 pixels past both ends. A frame of under 8 rows is sampled in the row itself instead, at 37
    pixels before the stretch and 37 after it. Those after it start 20 pixels on, to avoid a ray's tail.
    """
    rows, left = (part[:, None, None] for part in np.divmod(index, frame.codes.shape[1]))
    length = np.reshape(length, (-1, 1, 1))
    if len(frame.codes) < 8:
        sides = [scores(frame, rows, start + np.arange(37)) for start in (left - 40, left + length + 20)]
    else:
        columns = left - 4 + np.arange(9) * (length + 7) // 8
        sides = [scores(frame, rows + sign * np.arange(4, 9)[:, None], columns) for sign in (-1, 1)]
    return np.mean(sides, axis=(2, 3)).max(axis=0, initial=1.0)  # The axes: side, stretch, row and column.


def neighbour_scores(frame: Frame, index: np.ndarray) -> np.ndarray:
    """Return the scores of each pixel's eight neighbours, descending."""
    rows, columns = np.divmod(index[:, None], frame.codes.shape[1])
    return np.sort(scores(frame, rows + _NEIGHBOURS[:, 0], columns + _NEIGHBOURS[:, 1]), axis=1)[:, ::-1]


def are_clusters(frame: Frame, index: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Return whether each pixel's neighbours, with scores `around`, are too bright for chance or a scene."""
    codes, hist = frame.codes.take(index), frame.hist
    deferred = np.rint(hist.peak.level + (codes - hist.peak.level) / _DEFERRED_RATIO).astype(np.int64)
    deferred_score = hist.surprisal(deferred)[:, None]
    cut = high_cut(hist, hist.peak.event_level)
    outlier = (codes > (np.inf if cut is None else cut)) & (around[:, 0] > _LIT_SCORE)
    cluster = outlier | _is_cluster(around, deferred_score)
    if cluster.any():
        background = _background(frame, index[cluster])
        scale = np.maximum(_SCENE_SLOPE * background - _SCENE_OFFSET, 1.0)[:, None]
        above_scene = _is_cluster(around[cluster] / scale, deferred_score[cluster] / scale)
        cluster[cluster] = (outlier[cluster] & (background < _DARK_BACKGROUND)) | above_scene
    return cluster


def _is_cluster(scores: np.ndarray, deferred_score: np.ndarray) -> np.ndarray:
    """Return whether eight descending scores are all rather high, or a few of them very high."""
    limit = _MIN_EVIDENCE + np.log(_CANDIDATES)
    # The highest neighbour may hold deferred charge, so it counts only two thirds in the mean of eight.
    broad = _evidence((scores.sum(axis=-1) - scores[..., 0] / 3) / 8, 8) > limit
    # If the k-th highest neighbour scores s, the evidence is k·s less the log of the ways to choose k of 8.
    few = scores[..., 1:5]
    compact = (few >= deferred_score) & (few * np.arange(2, 6) - _LOG_CHOICES > limit - _COMPACT_DISCOUNT)
    return broad | compact.any(axis=-1)


def find_streaks(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat index of the peak of each streak along a row, and whether it is too thin for light."""
    bright, span = frame.bright_places, _MIN_STREAK - 1
    # A run of `_MIN_STREAK` bright pixels begins at each of these.
    inside = bright[:-span][bright[span:] - bright[:-span] == span]
    if not inside.size:
        return inside, np.zeros(0, bool)
    breaks = np.flatnonzero(np.diff(inside) > 1)
    firsts = inside[np.append(0, breaks + 1)]
    lengths = inside[np.append(breaks, -1)] + _MIN_STREAK - firsts
    stops = np.cumsum(lengths)
    starts = stops - lengths
    index = np.arange(stops[-1]) + np.repeat(firsts - starts, lengths)
    codes = frame.codes.take(index)
    means = np.add.reduceat(frame.hist.surprisal(codes), starts) / lengths
    limit = _MIN_EVIDENCE + np.log(frame.codes.size)
    improbable = np.flatnonzero(_evidence(means, lengths) > limit)
    if not improbable.size:
        return improbable, np.zeros(0, bool)
    background = _background(frame, firsts[improbable], lengths[improbable])
    improbable = improbable[_evidence(means[improbable] / background, lengths[improbable]) > limit]
    peaks = [firsts[run] + np.argmax(codes[starts[run] : stops[run]]) for run in improbable]
    rows, columns = np.divmod(index, frame.codes.shape[1])
    above, below = (np.add.reduceat(scores(frame, rows + side, columns, np.inf), starts) for side in (-1, 1))
    thin = (lengths >= _THIN_LENGTH) & (np.minimum(above, below) / lengths < _UNLIT_SCORE)
    return np.array(peaks, np.intp), thin[improbable]
