"""Signs that a stack is no longer raw, because its frames were averaged or had their own mean subtracted."""

import numpy as np

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.frames.corrected import Corrected

# A stack less its own mean sums to rounding noise, which is far below this share of a raw stack's variance.
_CANCELLED = 0.2
_VARYING_SHARE = 0.25  # In means of N readings, 1 − 1/N ≥ ½ of the fractions change; after a master, none.
_MIN_PIXELS = 100  # Fewer give too rough a variance.


def fractions_vary(frames: list[Corrected]) -> bool | None:
    """Return whether values that step by 1/N are means of N readings; None if the frames cannot show it.

    The fractional parts of such means change between frames. Those left by a subtracted master do not.
    """
    parts = round(1 / frames[0].grid.step)
    if parts < 2 or len(frames) < 2:
        return None
    # Differences along a row cancel any offset of the frame or of the row.
    changes = np.diff(frames[1].frame.codes.astype(np.int64) - frames[0].frame.codes, axis=1) % parts
    return bool(np.mean(changes > 0) > _VARYING_SHARE)


def own_mean_subtracted(frames: list[Corrected]) -> tuple[Diagnostic, ...]:
    """Return an error if the noise cancels in the sum of all the frames, as independent noise cannot."""
    if len(frames) < 2:
        return ()
    rows = np.s_[:: len(frames[0].frame.codes) // 64 + 1, :]
    stack = np.array([each.frame.centred(rows) for each in frames])
    stack = stack[:, np.isfinite(stack).all(axis=0)]
    if stack.shape[1] < _MIN_PIXELS:
        return ()
    ratio = float(stack.sum(axis=0).var() / max(stack.var(axis=1).sum(), 1e-30))
    message = (
        f"The sum of the {len(frames)} frames has only {ratio:.0%} of their noise variance, so their own "
        "mean was subtracted from them. That takes the signal from under its noise. Fit the raw frames."
    )
    return (error("own_mean_subtracted", message, variance_ratio=ratio),) if ratio < _CANCELLED else ()
