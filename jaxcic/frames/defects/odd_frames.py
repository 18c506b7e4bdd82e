"""Find single frames that hold far more charge than the rest, as the first of a kinetic series often does.

Their bias may differ too, and they have too few empty pixels to show it.
"""

import math

import numpy as np

from jaxcic.frames.code_counts import robust_deviation
from jaxcic.frames.frame import Frame

_FEWEST_FRAMES = 4  # Among fewer frames, none is judged odd.
# If more than this share of the frames stand out, the illumination varies, and none is rejected.
_RARE = 0.1
# A frame is odd if its spread is this many times the median, and this many robust σ above it.
_LEAST_RATIO, _DEVIATIONS = 1.3, 8.0


def spread_of(frame: Frame) -> float:
    """Return the log of the frame's interdecile range, which light widens and a bias does not."""
    low, high = frame.hist.at_rank(frame.hist.total * np.array([0.1, 0.9]))
    return math.log(high - low)


def widest_usual_spread(frames: list[Frame]) -> float:
    """Return the `spread_of` above which a frame is odd; infinite if the frames differ too much to tell."""
    if len(frames) < _FEWEST_FRAMES:
        return math.inf
    spreads = np.array([spread_of(frame) for frame in frames])
    limit = float(np.median(spreads)) + max(math.log(_LEAST_RATIO), _DEVIATIONS * robust_deviation(spreads))
    return limit if np.count_nonzero(spreads > limit) <= max(_RARE * len(frames), 1) else math.inf
