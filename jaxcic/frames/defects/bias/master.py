"""Subtract the user's master bias, and measure the noise that it adds. Values are in converter codes."""

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.defects.bias.line_pattern import gaussian_variance
from jaxcic.frames.frame import Frame

# A master does harm if over half of its variance is its own noise (0.55 leaves a margin). That is worth a
# warning only if its noise also exceeds 1 % of the read noise's variance.
_NOISY_SHARE, _MIN_VARIANCE_SHARE = 0.55, 0.01
_NOISE_SIGMAS = 3  # The master's noise is allowed for only if it exceeds this many of its standard errors.
_MAX_SHARE = 0.6  # The master's share of the corrected frame's variance is 0.5 even if it is a single frame.
# The master holds a multiplied electron where it is 3 read noises high and the corrected pixel is 6 low,
# which noise does once in 10⁹. Up to five such pixels, or one in 10⁴, are not worth a warning.
_RAISED, _SUNK, _MIN_EVENTS, _MIN_EVENT_SHARE = 3, 6, 5, 1e-4
# The low flank of the histogram's peak is fitted down to 3.5 read noises, in codes with 10 or more counts.
_FLANK_NOISES, _MIN_COUNT = 3.5, 10
_FLANK_RANGE = np.array([0.8, 1.1])  # Bounds on the fitted variance, over the one that quantiles give.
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
    """Subtract the master bias less its mean, if one was given, and record the noise that this adds."""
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
    # Clipping at 2σ suppresses outliers, and scales the covariance by the share inside (Stein's lemma).
    inside = np.abs(residual) < 2 * noise
    if not inside.any():
        return 0.0, warnings
    clipped = residual.clip(-2 * noise, 2 * noise)
    products = (clipped - clipped.mean()) * pattern / inside.mean()
    # The master's noise is white, so differences of neighbours bound it, even if it resembles the light.
    white = np.var(np.diff(pattern)) / 2
    added = min(-products.mean(), white, _MAX_SHARE * noise**2)
    if added < _NOISE_SIGMAS * products.std() / np.sqrt(products.size):
        return 0.0, warnings
    if added > _NOISY_SHARE * pattern.var() and added > _MIN_VARIANCE_SHARE * noise**2:
        warnings.append(_NOISY)
    # `leftover` is the fraction of a code of each pixel's offset, which the integer codes still hold.
    total = _low_side_variance(frame.hist) - float(frame.leftover.var())
    read_variance = max(total - added, total / 4)  # The floor keeps it positive if `added` is too high.
    return float(added / gaussian_variance(np.sqrt(read_variance))), warnings


def _low_side_variance(hist: CodeCounts) -> float:
    """Return the peak's variance from the curvature of its logarithm, which small events hardly disturb."""
    peak = hist.peak
    distance = hist.codes - peak.level
    near = (distance > -_FLANK_NOISES * peak.noise) & (distance < 0) & (hist.counts >= _MIN_COUNT)
    near[0] = False  # The lowest code may hold clipped pixels.
    if near.sum() < 4:  # That is too few codes to fit a parabola.
        return peak.noise**2
    curvature = np.polyfit(distance[near], np.log(hist.counts[near]), 2, w=np.sqrt(hist.counts[near]))[0]
    return float(np.clip(-0.5 / min(curvature, -1e-30), *(_FLANK_RANGE * peak.noise**2)))
