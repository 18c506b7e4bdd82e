"""Groups of neighbours that are too bright for chance: cosmic rays, or spots of light.

Pixels are scored by how rare their value is in the frame, so the tests hold at any gain and flux. Real
events are independent of their neighbours.
"""

import numpy as np

from jaxcic.frames.converter_limits import high_cut
from jaxcic.frames.frame import Frame

_CANDIDATES = 256
_THIN = 16
# -log of the chance of a false alarm in one frame.
_CONFIDENCE = 11.0
# Ways to choose 2, 3, 4 and 5 of eight neighbours.
_LOG_CHOICES = np.log([28, 56, 70, 56])
_RING = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


def is_featureless(frame: Frame) -> bool:
    """A quick screen: nothing in the frame hangs together, so it has neither rays nor a scene."""
    index = frame.brightest(_CANDIDATES)
    if not index.size:
        return True
    around = neighbours(frame, index)
    # The highest neighbour may hold deferred charge.
    if _evidence(around[:, 1:].mean(), around[:, 1:].size) > _CONFIDENCE:
        return False
    return not are_clusters(frame, index, around).any() and not find_streaks(frame)[0].size


def scores(frame: Frame, rows: np.ndarray, columns: np.ndarray, missing: float = 1.0) -> np.ndarray:
    """Surprise at these places. Those that are bad or outside the frame count as average pixels."""
    height, width = frame.codes.shape
    index = rows * width + columns
    usable = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    if frame.bad is not None:
        usable &= ~frame.bad.take(index, mode="clip")
    return np.where(usable, frame.hist.surprisal(frame.codes.take(index, mode="clip")), missing)


def _evidence(mean_score: np.ndarray | float, number: np.ndarray | int) -> np.ndarray:
    """Chernoff's bound on -log of the chance that so many unit exponentials have so high a mean."""
    ratio = np.maximum(mean_score, 1.0)
    return number * (ratio - 1 - np.log(ratio))


def _background(frame: Frame, index: np.ndarray, length: np.ndarray | int = 1) -> np.ndarray:
    """The mean score around stretches of rows, on their brighter side. A scene raises it."""
    rows, left = (part[:, None, None] for part in np.divmod(index, frame.codes.shape[1]))
    length = np.reshape(length, (-1, 1, 1))
    if len(frame.codes) < 8:
        sides = [scores(frame, rows, start + np.arange(37)) for start in (left - 40, left + length + 20)]
    else:
        columns = left - 4 + np.arange(9) * (length + 7) // 8
        sides = [scores(frame, rows + sign * np.arange(4, 9)[:, None], columns) for sign in (-1, 1)]
    return np.mean(sides, axis=(2, 3)).max(axis=0, initial=1.0)


def neighbours(frame: Frame, index: np.ndarray) -> np.ndarray:
    """The scores of each pixel's eight neighbours, descending."""
    rows, columns = np.divmod(index[:, None], frame.codes.shape[1])
    return np.sort(scores(frame, rows + _RING[:, 0], columns + _RING[:, 1]), axis=1)[:, ::-1]


def are_clusters(frame: Frame, index: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Whether the `neighbours` around these pixels are too bright for chance, and for their surroundings."""
    own, hist = frame.codes.take(index), frame.hist
    # Deferred charge makes a neighbour of any event bright, but not a third as bright.
    third = np.rint(hist.peak.level + (own - hist.peak.level) / 3).astype(np.int64)
    comparable = hist.surprisal(third)[:, None]
    cut = high_cut(hist, hist.peak.edge)
    beyond = (own > (np.inf if cut is None else cut)) & (around[:, 0] > 4)
    found = beyond | _is_cluster(around, comparable)
    if found.any():
        ground = _background(frame, index[found])
        # A scene makes every high value rarer than its own pixels find it, by more than the mean shows.
        scale = np.maximum(2 * ground - 1.4, 1.0)[:, None]
        found[found] = (beyond[found] & (ground < 2)) | _is_cluster(
            around[found] / scale, comparable[found] / scale
        )
    return found


def _is_cluster(scores: np.ndarray, comparable: np.ndarray) -> np.ndarray:
    """From eight descending scores: all are rather high, or a few are very high."""
    limit = _CONFIDENCE + np.log(_CANDIDATES)
    broad = _evidence((scores.sum(axis=-1) - scores[..., 0] / 3) / 8, 8) > limit
    few = scores[..., 1:5]
    compact = (few >= comparable) & (few * np.arange(2, 6) - _LOG_CHOICES > limit - 2.5)
    return broad | compact.any(axis=-1)


def find_streaks(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The highest pixel of each improbable run of bright pixels along a row, and whether the run is too thin
    for light: long, and next to a row that shows nothing."""
    bright = frame.bright_places
    # Five bright pixels begin at each of these.
    inside = bright[:-4][bright[4:] - bright[:-4] == 4]
    if not inside.size:
        return inside, np.zeros(0, bool)
    breaks = np.flatnonzero(np.diff(inside) > 1)
    firsts = inside[np.append(0, breaks + 1)]
    lengths = inside[np.append(breaks, -1)] + 5 - firsts
    stops = np.cumsum(lengths)
    starts = stops - lengths
    index = np.arange(stops[-1]) + np.repeat(firsts - starts, lengths)
    codes = frame.codes.take(index)
    means = np.add.reduceat(frame.hist.surprisal(codes), starts) / lengths
    limit = _CONFIDENCE + np.log(frame.codes.size)
    long = np.flatnonzero(_evidence(means, lengths) > limit)
    if not long.size:
        return long, np.zeros(0, bool)
    ground = _background(frame, firsts[long], lengths[long])
    long = long[_evidence(means[long] / ground, lengths[long]) > limit]
    peaks = np.array([firsts[run] + np.argmax(codes[starts[run] : stops[run]]) for run in long], np.intp)
    rows, columns = np.divmod(index, frame.codes.shape[1])
    beside = [
        np.add.reduceat(scores(frame, rows + side, columns, np.inf), starts) / lengths for side in (-1, 1)
    ]
    return peaks, ((lengths >= _THIN) & (np.minimum(*beside) < 1.4))[long]
