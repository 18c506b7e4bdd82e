"""Mask the rows that a cosmic ray saturates from end to end, when its charge overflows the register."""

import numpy as np

from jaxcic.frames.corrected import Corrected
from jaxcic.frames.defects.rays.search import RAYS

_WAKE = 512  # This many pixels after the last full row hold the rest of the charge, and its tail.
_LOW_QUANTILE = 0.02  # Heights are measured from this quantile, since the peak may be hidden.
_MIN_WIDTH = 32  # A spot of light could fill a shorter row.
_FULL, _PILED_SHARE = 0.95, 0.8  # Of the bright pixels, the second share must reach the first of the top.
_MAX_ROUGHNESS = 1.5  # Saturated rows are at most this many times as noisy as the dimmest row.


def without_saturated_rows(corrected: Corrected) -> Corrected:
    """Leave out rows that are saturated from end to end. They would hide the peak and all other rays."""
    frame, hist = corrected.frame, corrected.frame.hist
    width = frame.codes.shape[1]
    if width < _MIN_WIDTH:
        return corrected
    low, top = hist.at_rank(np.array([_LOW_QUANTILE * hist.total, hist.total - width / 2]))
    upper = hist.above((top + low) / 2)
    level = low + _FULL * (hist.at_rank(hist.total - upper / 2) - low)
    # Such rows make a pile-up in the histogram, with almost nothing just below it.
    if hist.above(level) < max(width, _PILED_SHARE * upper):
        return corrected
    rows = (frame.codes > level).all(axis=1)
    dimmest = frame.codes[[frame.codes.mean(axis=1).argmin()]]
    # Light would be noisier than the dim pixels are; a ceiling is not.
    if not rows.any() or _roughness(frame.codes[rows]) > _MAX_ROUGHNESS * _roughness(dimmest) + 1:
        return corrected
    reach = 2 + _WAKE // (width + corrected.cutout.gap)
    rows = np.convolve(rows, np.ones(2 * reach + 1))[reach:-reach] > 0
    return corrected.without(rows[:, None], RAYS)


def _roughness(rows: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(rows.astype(np.int64), axis=1))))
