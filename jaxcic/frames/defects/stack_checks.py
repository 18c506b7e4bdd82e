"""Compare whole frames, to find stacks that are no longer raw, and odd frames.

An odd frame holds far more charge than the rest, as the first of a kinetic series often does. Its bias may
differ too, and it has too few empty pixels to measure the bias from.
"""

import math

import numpy as np

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.frames.code_counts import robust_deviation
from jaxcic.frames.corrected import Corrected

# The variance of the sum of raw frames is at least the sum of their variances. If their own mean has been
# subtracted, the ratio of the two is near 0. With 100 pixels it is good to 14 %, so 0.2 is over 5σ from 1.
_CANCELLED, _MIN_PIXELS = 0.2, 100
# In means of N readings, at least half of the fractional parts change between frames. After a master bias has
# been subtracted from integers, none does. This share lies between the two.
_VARYING_SHARE = 0.25
# A frame is odd if its interdecile range is 1.3 times the frames' median, and 8 robust σ above it. Chance
# moves the range of an unlit frame of 1024 pixels by 3 %. Charge makes it vary more, hence the test in σ.
_ODD_RATIO, _ODD_SIGMAS = 1.3, 8.0
_MIN_FRAMES = 4  # Fewer frames give no robust σ.
_MAX_ODD_SHARE = 0.1  # If more of the frames stand out, the illumination varies, and none is rejected.


def is_averaged(frames: list[Corrected]) -> bool | None:
    """Return whether values that step by 1/N are means of N readings; None if the frames cannot show it.

    The fractional parts of such means change between frames. Integers less a master bias may step by 1/N DN
    too, but their fractional parts do not change.
    """
    codes_per_dn = round(1 / frames[0].grid.step)
    if codes_per_dn < 2 or len(frames) < 2:
        return None
    # Differences along a row cancel any offset of the frame or of the row.
    changes = np.diff(frames[1].frame.codes.astype(np.int64) - frames[0].frame.codes, axis=1) % codes_per_dn
    return bool(np.mean(changes > 0) > _VARYING_SHARE)


def own_mean_subtracted(frames: list[Corrected]) -> tuple[Diagnostic, ...]:
    """Return an error if the noise cancels in the sum of all the frames, as independent noise cannot."""
    if len(frames) < 2:
        return ()
    rows = np.s_[:: len(frames[0].frame.codes) // 64 + 1, :]  # Up to 64 rows are enough.
    stack = np.array([each.frame.centred(rows) for each in frames])
    stack = stack[:, np.isfinite(stack).all(axis=0)]  # The axes are frame and unmasked pixel.
    if stack.shape[1] < _MIN_PIXELS:
        return ()
    ratio = float(stack.sum(axis=0).var() / max(stack.var(axis=1).sum(), 1e-30))
    message = (
        f"The sum of the {len(frames)} frames has only {ratio:.0%} of their noise variance, so their own "
        "mean was subtracted from them. That takes the signal from under its noise. Fit the raw frames."
    )
    return (error("own_mean_subtracted", message, variance_ratio=ratio),) if ratio < _CANCELLED else ()


def log_range(corrected: Corrected) -> float:
    """Return the log of the frame's interdecile range, which charge widens and a bias does not."""
    hist = corrected.frame.hist
    low, high = hist.at_rank(hist.total * np.array([0.1, 0.9]))
    return math.log(high - low)


def max_log_range(frames: list[Corrected]) -> float:
    """Return the `log_range` above which a frame is odd; infinite if the frames differ too much to tell."""
    if len(frames) < _MIN_FRAMES:
        return math.inf
    ranges = np.array([log_range(each) for each in frames])
    limit = float(np.median(ranges)) + max(math.log(_ODD_RATIO), _ODD_SIGMAS * robust_deviation(ranges))
    return limit if np.count_nonzero(ranges > limit) <= max(_MAX_ODD_SHARE * len(frames), 1) else math.inf
