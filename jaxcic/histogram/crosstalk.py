"""A read-out that mixes neighbouring pixels in another way than deferred charge, as by overshooting."""

import math
from typing import NamedTuple

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.frames.cleaning import Cleaner

# Deferred charge that the frames cannot show is taken to be no more than cameras commonly have.
_COMMON = 0.01
# Two taps only approximate a ringing amplifier, so this part of their effect stays in doubt.
_APPROXIMATION = 0.2
# No read-out correlates pixels by this much along both axes.
_FILTER = 0.1
FILTERED = error(
    "filtered",
    "neighbouring pixels share their noise, so the frames were smoothed, filtered, resampled or compressed, "
    "which hides the gain. Fit the raw frames",
)


class Crosstalk(NamedTuple):
    """The share of a pixel's signal that goes to a neighbour, beside `deferred`; the error of both."""

    share: float
    error: float
    faults: tuple[Diagnostic, ...] = ()


def crosstalk(cleaner: Cleaner, pixels: int, scene: bool, timed: bool) -> Crosstalk:
    """From the correlation of the noise that a finished pass has measured.

    What both axes share may be flickering light. The levels of a `timed` scene tell that from a filter.
    """
    measured = cleaner.deferred
    error = min(measured.error, _COMMON) if scene and cleaner.options.wants("deferred_charge") else 0.0
    cleaner.log.warnings.pop("correlated_noise", None)
    if measured.resampled:
        return Crosstalk(0.0, error, (FILTERED,))
    weaker, stronger = sorted(measured.correlations, key=abs)
    if not stronger:
        return Crosstalk(0.0, error)
    if timed and weaker > 0:
        weaker, stronger = 0.0, stronger - weaker
    if abs(weaker) > _FILTER or abs(stronger) > 0.4:
        return Crosstalk(0.0, error, (FILTERED,))
    # Neighbours correlate by c(1 − c) / (c² + (1 − c)²).
    share = 0.5 - math.sqrt(0.25 - stronger / (1 + 2 * stronger)) - measured.fraction
    cleaner.log.describe(
        "crosstalk", pixels, f"The model gives {share:+.1%} of each pixel's signal to its neighbour."
    )
    return Crosstalk(share, math.hypot(error, _APPROXIMATION * share, weaker))
