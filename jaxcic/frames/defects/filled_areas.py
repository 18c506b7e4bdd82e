"""Mask areas that are filled with one value, which would be taken for the bias peak or would hide it.

Software leaves padding when it crops, shifts, rotates or masks. A cosmic ray whose charge overflows the
register saturates whole rows.
"""

import numpy as np

from jaxcic.diagnostics import info
from jaxcic.frames.arrays import box_sums, grown
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.defects.rays.search import RAYS

_PADDING = info("padding", "Areas at the frame's edge that are filled with one value were left out.")
_RUN, _COMMON = 9, 0.1  # A value that under a tenth of the pixels have makes a run of nine once in 10⁹.
_TAIL = 512  # A judgement: an overflow's tail ends within this many pixels plus 2 rows of a saturated row.
_LOW_QUANTILE = 0.02  # Heights are measured from this quantile, since the bias peak may be hidden.
_MIN_WIDTH = 32  # A spot of light could fill a shorter row.
# Of the pixels in the upper half of a frame's range, saturation puts 80 % above 0.95 of their median height.
_FULL, _PILED_SHARE = 0.95, 0.8
# A saturated row has only read noise, so it is at most this many times as rough as the dimmest row, plus one
# code for rounding. A lit row is many times rougher.
_MAX_ROUGHNESS = 1.5


def without_padding(corrected: Corrected) -> Corrected:
    """Mask runs of a constant value that reach a corner."""
    codes, hist = corrected.frame.codes, corrected.frame.hist
    if min(codes.shape) < 2 * _RUN:
        return corrected
    edges = (codes[0], codes[-1], codes[:, 0], codes[:, -1])
    ends = [set(run.tolist()) for edge in edges for run in (edge[:_RUN], edge[-_RUN:])]
    # The highest value may be saturation. A fit uses such pixels as lower limits, so they are not masked.
    for value in {values.pop() for values in ends if len(values) == 1} - {hist.codes[-1]}:
        same = codes == value
        filled = _in_runs(same, 1, _RUN) | _in_runs(same, _RUN, 1)
        rest = ~filled
        # Padding is a compact area, which touches under half of the other pixels. Chance runs are scattered.
        if rest.any() and same[rest].mean() < _COMMON and grown(filled, 1)[rest].mean() < 0.5:
            corrected = corrected.without(filled, _PADDING)
    return corrected


def _in_runs(mask: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return the true pixels that lie in a wholly true box of this size."""
    return box_sums(box_sums(mask.view(np.uint8), rows, columns) == rows * columns, rows, columns)


def without_saturated_rows(corrected: Corrected) -> Corrected:
    """Mask the rows that are saturated from end to end, and those beside them."""
    frame, hist = corrected.frame, corrected.frame.hist
    width = frame.codes.shape[1]
    if width < _MIN_WIDTH:
        return corrected
    # `top` is exceeded by half a row of pixels, so one saturated row sets it and a few outliers do not.
    low, top = hist.at_rank(np.array([_LOW_QUANTILE * hist.total, hist.total - width / 2]))
    upper = hist.above((top + low) / 2)
    saturated_from = low + _FULL * (hist.at_rank(hist.total - upper / 2) - low)
    # Such rows make a pile-up in the histogram, with almost nothing just below it.
    if hist.above(saturated_from) < max(width, _PILED_SHARE * upper):
        return corrected
    rows = (frame.codes > saturated_from).all(axis=1)
    dimmest = frame.codes[[frame.codes.mean(axis=1).argmin()]]
    if not rows.any() or _roughness(frame.codes[rows]) > _MAX_ROUGHNESS * _roughness(dimmest) + 1:
        return corrected
    reach = 2 + _TAIL // (width + corrected.cutout.gap)  # `gap` is the pixels cropped from each row.
    rows = np.convolve(rows, np.ones(2 * reach + 1))[reach:-reach] > 0
    return corrected.without(rows[:, None], RAYS)


def _roughness(rows: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(rows.astype(np.int64), axis=1))))
