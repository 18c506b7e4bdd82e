"""Areas filled with one value, as software leaves them after cropping, shifting, rotating or masking."""

import numpy as np

from jaxcic.diagnostics import info
from jaxcic.frames.arrays import box_sums, grown
from jaxcic.frames.corrected import Corrected

_PADDING = info("padding", "Areas at the frame's edge that are filled with one value were left out.")
# A value that fewer than `_COMMON` of the pixels have makes no run of length `_RUN` by chance.
_RUN, _COMMON = 9, 0.1


def without_padding(corrected: Corrected) -> Corrected:
    """Mask runs of a constant value that reach a corner. They would be mistaken for a very narrow peak."""
    codes, hist = corrected.frame.codes, corrected.frame.hist
    if min(codes.shape) < 2 * _RUN:
        return corrected
    edges = (codes[0], codes[-1], codes[:, 0], codes[:, -1])
    ends = [set(each.tolist()) for edge in edges for each in (edge[:_RUN], edge[-_RUN:])]
    # The highest value may be saturation, which is censored and not left out.
    for value in {each.pop() for each in ends if len(each) == 1} - {hist.codes[-1]}:
        same = codes == value
        filled = _in_runs(same, 1, _RUN) | _in_runs(same, _RUN, 1)
        rest = ~filled
        # Padding is a compact area. Chance runs in a narrow or clipped peak are scattered among other pixels.
        if rest.any() and same[rest].mean() < _COMMON and grown(filled, 1)[rest].mean() < 0.5:
            corrected = corrected.without(filled, _PADDING)
    return corrected


def _in_runs(mask: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return the true pixels that lie in a wholly true box of this size."""
    return box_sums(box_sums(mask.view(np.uint8), rows, columns) == rows * columns, rows, columns)
