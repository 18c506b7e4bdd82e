"""Subtract the user's master bias, and measure the noise that it adds."""

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.defects.bias.line_pattern import gaussian_variance
from jaxcic.frames.frame import Frame

# A master does harm if over half its variance is its own noise (with a margin of a tenth), and that noise is
# 1 % of the read noise's variance.
_NOISY_SHARE, _MIN_VARIANCE_SHARE = 0.55, 0.01
_NOISE_SIGMAS = 3  # The master's noise is allowed for only if it is this significant.
_MAX_SHARE = 0.6  # Even a master of one frame makes only half of the corrected frame's variance.
# A pixel holds an event of the master if the master is 3 read noises high and the result 6 low, which noise
# does once in 10⁹. A few of them, or one in 10⁴ pixels, are not worth a warning.
_RAISED, _SUNK, _MIN_EVENTS, _MIN_EVENT_SHARE = 3, 6, 5, 1e-4
_FLANK_NOISES, _MIN_COUNT = (
    3.5,
    10,
)  # The peak's low flank is fitted this far, where counts have a usable log.
_FLANK_RANGE = np.array([0.8, 1.1])  # That fit may change the variance from quantiles only by these factors.
_MASTER = info("master_bias", "The master bias's pattern was taken out.")
_EVENTS = warning(
    "master_events",
    "The master bias holds bright pixels that the frames do not, probably multiplied events. "
    "Give the whole stack of bias frames, or a median of it.",
)
_NOISY = warning(
    "master_noise",
    "The master bias adds more noise than it removes. The read noise allows for that, but the fit "
    "is better without it, or with more frames in it.",
)


def without_master_bias(corrected: Corrected) -> Corrected:
    """Subtract the pattern of the master bias, if one was given."""
    if corrected.cutout.master is None:
        return corrected
    master = corrected.cutout.laid_out(corrected.cutout.master) / corrected.grid.step
    corrected = corrected.shifted(master).with_defect(_MASTER)
    variance, warnings = _master_noise(corrected.frame, master)
    return corrected.with_noise_variance_change(master=variance).with_diagnostics(*warnings)


def _master_noise(frame: Frame, master: np.ndarray) -> tuple[float, list[Diagnostic]]:
    """Return the variance that the subtracted master adds, relative to the read noise's, and any warnings.

    A master's own noise is the part of it that the frame does not share, so it shows as a negative
    covariance between the two after the subtraction.
    """
    noise, values = frame.hist.peak.noise, frame.centred()
    present = np.isfinite(values)
    residual, pattern = values[present], np.broadcast_to(master, values.shape)[present]
    pattern = pattern - pattern.mean()
    sunk = (residual < -_SUNK * noise) & (pattern > _RAISED * noise)
    warnings = [_EVENTS] if sunk.sum() > max(_MIN_EVENTS, _MIN_EVENT_SHARE * sunk.size) else []
    inside = np.abs(residual) < 2 * noise
    if not inside.any():
        return 0.0, warnings
    clipped = residual.clip(-2 * noise, 2 * noise)
    products = (clipped - clipped.mean()) * pattern / inside.mean()
    # Noise is white; smooth structure that a scene happens to share is not.
    white = np.var(np.diff(pattern)) / 2
    added = min(-products.mean(), white, _MAX_SHARE * noise**2)
    if added < _NOISE_SIGMAS * products.std() / np.sqrt(products.size):
        return 0.0, warnings
    if added > _NOISY_SHARE * pattern.var() and added > _MIN_VARIANCE_SHARE * noise**2:
        warnings.append(_NOISY)
    total = _low_side_variance(frame.hist) - float(frame.leftover.var())
    return float(added / gaussian_variance(np.sqrt(max(total - added, total / 4)))), warnings


def _low_side_variance(hist: CodeCounts) -> float:
    """Return the peak's variance from the curvature of its logarithm, which small events hardly disturb."""
    peak = hist.peak
    distance = hist.codes - peak.level
    near = (distance > -_FLANK_NOISES * peak.noise) & (distance < 0) & (hist.counts >= _MIN_COUNT)
    near[0] = False  # The lowest code may hold clipped pixels.
    if near.sum() < 4:
        return peak.noise**2
    curvature = np.polyfit(distance[near], np.log(hist.counts[near]), 2, w=np.sqrt(hist.counts[near]))[0]
    return float(np.clip(-0.5 / min(curvature, -1e-30), *(_FLANK_RANGE * peak.noise**2)))
