"""Each row's bias, from the prescan or overscan pixels that were read with it."""

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.frames.code_counts import MIN_NOISE, CodeCounts, robust_deviation
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.defects.bias.line_pattern import Pattern, gaussian_variance, is_pattern
from jaxcic.frames.defects.bias.line_peaks import MIN_LINES, measure_lines

_MIN_FOR_BIWEIGHT = 12  # A narrower prescan takes a clipped mean.
_FAR_SIGMAS = 7  # A row whose prescan is this far from the others is masked.
_RAISED_NOISES = 5  # A row with no peak, as in a ray's steep tail, must also be this many read noises high.
_CLIP_STEPS, _CLIP_PIXELS = 4, 4.5  # A narrow prescan's differences and pixels are clipped at this many σ.
_BIAS = info("prescan_bias", "Each row's bias was taken from its prescan.")
_BAD_ROWS = info("prescan_rows", "Rows whose prescan is far off, as after a cosmic ray, were left out.")
_UNUSED = warning("prescan", "The prescan was not used: it needs at least 3 columns and 4 rows.")


def without_prescan_bias(corrected: Corrected) -> Corrected:
    """Subtract the row offsets that the prescan shows, if there is one."""
    cutout = corrected.cutout
    if cutout.prescan is None:
        return corrected
    if (pattern := prescan_pattern(cutout.prescan / corrected.grid.step)) is None:
        return corrected.with_diagnostics(_UNUSED)
    corrected = corrected.without(cutout.laid_out(pattern.far), _BAD_ROWS)
    if not pattern.offsets.any():
        return corrected
    corrected = corrected.shifted(cutout.laid_out(pattern.offsets))
    return corrected.with_variance(rows=pattern.variance).with_defect(_BIAS)


def prescan_pattern(prescan: np.ndarray) -> Pattern | None:
    """Return the row offsets, and the rows to mask, from prescan values in codes (NaN where bad).

    The offsets are shrunk towards zero by the Wiener factor, so they never add more noise than they remove.
    They are all zero unless they are significant.
    """
    finite = np.isfinite(prescan)
    if np.count_nonzero(finite.any(axis=1)) < MIN_LINES:
        return None
    values = (prescan - np.median(prescan[finite])).clip(-1e8, 1e8).astype(np.float32)
    share = CodeCounts.of(np.rint(values[finite]).astype(np.int32)).peak.share
    lines = measure_lines(values, share, own_level=True) if values.shape[1] >= _MIN_FOR_BIWEIGHT else None
    if lines is not None:
        offsets, errors, usable, noise = lines.offsets, lines.errors, lines.usable, lines.noise
    elif values.shape[1] >= 3:
        offsets, errors, usable, noise = _narrow_strip(values)
    else:
        return None
    offsets = offsets - np.median(offsets[usable])
    typical = float(np.median(errors[usable]))
    limit = max(_FAR_SIGMAS * max(robust_deviation(offsets[usable]), typical), noise)
    raised = offsets > max(limit, _RAISED_NOISES * noise)
    far = finite.any(axis=1) & np.where(usable, np.abs(offsets) > limit, raised)
    good = usable & ~far
    if not is_pattern(offsets[good], errors[good], noise):
        return Pattern(np.zeros((len(far), 1)), far[:, None], 0.0)
    offsets -= offsets[good].mean()
    pattern = np.mean(offsets[good] ** 2 - errors[good] ** 2)
    trust = np.where(good, pattern / (pattern + errors**2), 0.0)
    remaining = float(np.mean(pattern * (1 - trust[~far])))
    return Pattern((trust * offsets)[:, None], far[:, None], remaining / gaussian_variance(noise))


def _narrow_strip(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return offsets, errors, usable rows and noise, from the mean of the pixels near each row's median."""
    present = np.count_nonzero(np.isfinite(values), axis=1)
    middle = np.nan_to_num(np.sort(values, axis=1)[np.arange(len(values)), np.maximum(present - 1, 0) // 2])
    steps = np.diff(values, axis=1)
    steps = steps[np.isfinite(steps)] if np.isfinite(steps).any() else np.zeros(1)
    core = steps[np.abs(steps) <= _CLIP_STEPS * max(robust_deviation(steps), 1.0)]
    noise = max(float(np.sqrt(np.mean(core**2) / 2)), MIN_NOISE) if core.size else MIN_NOISE
    near = np.abs(values - middle[:, None]) < _CLIP_PIXELS * noise
    number = np.maximum(near.sum(axis=1), 1)
    return np.where(near, values, 0.0).sum(axis=1) / number, noise / np.sqrt(number), present > 0, noise
