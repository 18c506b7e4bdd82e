"""The rare ray whose charge overflows the register for many rows on end."""

import numpy as np

from jaxcic.frames.defects.rays.search import RAYS
from jaxcic.frames.defects.step import Cleaned, Step

# Pixels after the last full row that hold the rest of the flood, and its tail.
_WAKE = 512


class Floods(Step):
    """Leaves out rows that are saturated from end to end. They would hide the peak and all other rays."""

    switch, needs_image = "cosmic_rays", True

    def apply(self, cleaned: Cleaned) -> Cleaned:
        frame, tally = cleaned.frame, cleaned.frame.tally
        width = frame.codes.shape[1]
        if width < 32:
            return cleaned
        low, top = tally.at_rank(np.array([0.02 * tally.total, tally.total - width / 2]))
        upper = tally.above((top + low) / 2)
        level = low + 0.95 * (tally.at_rank(tally.total - upper / 2) - low)
        # A flood is a pile with next to nothing below it.
        if tally.above(level) < max(width, 0.8 * upper):
            return cleaned
        rows = (frame.codes > level).all(axis=1)
        dimmest = frame.codes[[frame.codes.mean(axis=1).argmin()]]
        # Light would be noisier than the dim pixels are; a ceiling is not.
        if not rows.any() or _roughness(frame.codes[rows]) > 1.5 * _roughness(dimmest) + 1:
            return cleaned
        reach = 2 + _WAKE // (width + cleaned.cutout.gap)
        rows = np.convolve(rows, np.ones(2 * reach + 1))[reach:-reach] > 0
        return cleaned.without(rows[:, None], RAYS)


def _roughness(rows: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(rows.astype(np.int64), axis=1))))
