"""Subtract the user's master bias, and measure the noise that it adds."""

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.defects.bias.line_pattern import gaussian_variance
from jaxcic.frames.frame import Frame

# A master is too noisy if its noise exceeds this share of its variance, and this share of the read noise's.
_NOISY_SHARE, _MIN_VARIANCE_SHARE = 0.55, 0.01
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
_MIN_EVENTS, _MIN_EVENT_SHARE = 5, 1e-4  # Fewer events in the master are not worth a warning.
# A pixel holds an event of the master if the master is this many read noises high, and the result this low.
_RAISED, _SUNK = 3, 6
_NOISE_SIGMAS = 3  # The master's noise is allowed for only if it is this significant.
_MAX_SHARE = 0.6  # At most this share of the frame's variance is put down to it.


def without_master_bias(corrected: Corrected) -> Corrected:
    """Subtract the pattern of the master bias, if one was given."""
    if corrected.cutout.master is None:
        return corrected
    master = corrected.cutout.laid_out(corrected.cutout.master) / corrected.grid.step
    corrected = corrected.shifted(master).with_defect(_MASTER)
    variance, warnings = _master_noise(corrected.frame, master)
    return corrected.with_variance(master=variance).with_diagnostics(*warnings)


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
    near = (distance > -3.5 * peak.noise) & (distance < 0) & (hist.counts >= 10)
    near[0] = False
    if near.sum() < 4:
        return peak.noise**2
    curvature = np.polyfit(distance[near], np.log(hist.counts[near]), 2, w=np.sqrt(hist.counts[near]))[0]
    return float(np.clip(-0.5 / min(curvature, -1e-30), 0.8 * peak.noise**2, 1.1 * peak.noise**2))
