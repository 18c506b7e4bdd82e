"""Find clusters of pixels that are too bright for chance: cosmic rays, or spots of light.

A pixel's score is its surprisal, −log of the share of the frame that is at least as bright. So the tests hold
at any gain and flux. Single-electron events are independent of their neighbours, and make no clusters.
"""

import numpy as np

from jaxcic.frames.frame import Frame
from jaxcic.frames.outliers import high_cut

_CANDIDATES = 256  # The number of brightest pixels that the quick test examines.
# A streak is too thin for light if it is this long, and a row beside it has a mean score below this.
_THIN_LENGTH, _UNLIT_SCORE = 16, 1.4
_MIN_EVIDENCE = 11.0  # −log of the chance of a false alarm in one frame.
_LOG_CHOICES = np.log([28, 56, 70, 56])  # Ways to choose 2, 3, 4 and 5 of eight neighbours.
_COMPACT_DISCOUNT = 2.5  # A cluster of so few neighbours needs this much less evidence than a broad one.
_DEFERRED_RATIO = 3  # Deferred charge brightens a neighbour of any event, but this many times less at least.
_LIT_SCORE = 4  # An outlier of the histogram counts as a cluster if one neighbour's score exceeds this.
_DARK_BACKGROUND = 2  # That holds only where the mean score nearby is below this.
# A scene has more high scores than its local mean suggests, so they are divided by slope × mean − offset.
_SCENE_SLOPE, _SCENE_OFFSET = 2, 1.4
_MIN_STREAK = 5  # A streak has at least this many bright pixels in a row.
_RING = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


def is_featureless(frame: Frame) -> bool:
    """Return whether a quick test finds no clusters or streaks, and hence neither rays nor a scene."""
    index = frame.brightest(_CANDIDATES)
    if not index.size:
        return True
    around = neighbours(frame, index)
    # The highest neighbour may hold deferred charge.
    if _evidence(around[:, 1:].mean(), around[:, 1:].size) > _MIN_EVIDENCE:
        return False
    return not are_clusters(frame, index, around).any() and not find_streaks(frame)[0].size


def scores(frame: Frame, rows: np.ndarray, columns: np.ndarray, missing: float = 1.0) -> np.ndarray:
    """Return the scores at these places. Bad pixels, and those outside, get `missing`; the mean is 1."""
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
    """Return the mean score beside each stretch of a row, on its brighter side. A scene raises it."""
    rows, left = (part[:, None, None] for part in np.divmod(index, frame.codes.shape[1]))
    length = np.reshape(length, (-1, 1, 1))
    if len(frame.codes) < 8:
        sides = [scores(frame, rows, start + np.arange(37)) for start in (left - 40, left + length + 20)]
    else:
        columns = left - 4 + np.arange(9) * (length + 7) // 8
        sides = [scores(frame, rows + sign * np.arange(4, 9)[:, None], columns) for sign in (-1, 1)]
    return np.mean(sides, axis=(2, 3)).max(axis=0, initial=1.0)


def neighbours(frame: Frame, index: np.ndarray) -> np.ndarray:
    """Return the scores of each pixel's eight neighbours, descending."""
    rows, columns = np.divmod(index[:, None], frame.codes.shape[1])
    return np.sort(scores(frame, rows + _RING[:, 0], columns + _RING[:, 1]), axis=1)[:, ::-1]


def are_clusters(frame: Frame, index: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Return whether each pixel's neighbours, with scores `around`, are too bright for chance or a scene."""
    own, hist = frame.codes.take(index), frame.hist
    deferred = np.rint(hist.peak.level + (own - hist.peak.level) / _DEFERRED_RATIO).astype(np.int64)
    comparable = hist.surprisal(deferred)[:, None]
    cut = high_cut(hist, hist.peak.edge)
    beyond = (own > (np.inf if cut is None else cut)) & (around[:, 0] > _LIT_SCORE)
    found = beyond | _is_cluster(around, comparable)
    if found.any():
        ground = _background(frame, index[found])
        scale = np.maximum(_SCENE_SLOPE * ground - _SCENE_OFFSET, 1.0)[:, None]
        still_cluster = _is_cluster(around[found] / scale, comparable[found] / scale)
        found[found] = (beyond[found] & (ground < _DARK_BACKGROUND)) | still_cluster
    return found


def _is_cluster(scores: np.ndarray, comparable: np.ndarray) -> np.ndarray:
    """Return whether eight descending scores are all rather high, or a few of them very high."""
    limit = _MIN_EVIDENCE + np.log(_CANDIDATES)
    broad = _evidence((scores.sum(axis=-1) - scores[..., 0] / 3) / 8, 8) > limit
    few = scores[..., 1:5]
    compact = (few >= comparable) & (few * np.arange(2, 6) - _LOG_CHOICES > limit - _COMPACT_DISCOUNT)
    return broad | compact.any(axis=-1)


def find_streaks(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Return the peak of each improbable streak along a row, and whether it is too thin for light."""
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
    long = np.flatnonzero(_evidence(means, lengths) > limit)
    if not long.size:
        return long, np.zeros(0, bool)
    ground = _background(frame, firsts[long], lengths[long])
    long = long[_evidence(means[long] / ground, lengths[long]) > limit]
    peaks = np.array([firsts[run] + np.argmax(codes[starts[run] : stops[run]]) for run in long], np.intp)
    rows, columns = np.divmod(index, frame.codes.shape[1])
    above, below = (np.add.reduceat(scores(frame, rows + side, columns, np.inf), starts) for side in (-1, 1))
    return peaks, ((lengths >= _THIN_LENGTH) & (np.minimum(above, below) / lengths < _UNLIT_SCORE))[long]
