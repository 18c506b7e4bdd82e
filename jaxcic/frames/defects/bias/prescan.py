"""Subtract each row's bias, as measured in the prescan or overscan pixels that were read with it.

Values are in converter codes, each `grid.step` DN wide. The peak is the read-noise peak of empty pixels.
"""

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.frames.code_counts import MIN_NOISE, CodeCounts, robust_deviation
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.defects.bias.line_pattern import gaussian_variance, is_pattern
from jaxcic.frames.defects.bias.line_peaks import MIN_LINES, measure_lines

_MIN_COLUMNS = 3  # With fewer, a row has no majority of pixels to show that one of them is an outlier.
# `measure_lines` locates a row's peak by Tukey's biweight, and needs pixels whose weights add up to 8. This
# many columns give that with a margin. A narrower prescan is averaged by a sigma-clipped mean instead.
_MIN_FOR_BIWEIGHT = 12
# A row is masked if its offset is 7σ from the others, as Gaussian jitter never is. A row with no peak, as in
# a cosmic ray's steep tail, has only a rough offset, which must also be 5 read noises high.
_FAR_SIGMAS, _RAISED_NOISES = 7, 5
# The clipping limits in σ: for the differences of neighbours, which give the noise, and for a row's pixels.
_CLIP_DIFFERENCES, _CLIP_PIXELS = 4, 4.5
_BIAS = info("prescan_bias", "Each row's bias was taken from its prescan.")
_BAD_ROWS = info("prescan_rows", "Rows whose prescan is far off, as after a cosmic ray, were left out.")
_UNUSED = warning("prescan", "The prescan was not used: it needs at least 3 columns and 4 rows.")


def without_prescan_bias(corrected: Corrected) -> Corrected:
    """Subtract the row offsets that the prescan shows, if significant, and mask the rows that are far off.

    The offsets are shrunk towards zero by the Wiener factor, so they never add more noise than they remove.
    """
    cutout = corrected.cutout
    if cutout.prescan is None:
        return corrected
    has_prescan = np.isfinite(cutout.prescan).any(axis=1)
    if np.count_nonzero(has_prescan) < MIN_LINES or cutout.prescan.shape[1] < _MIN_COLUMNS:
        return corrected.with_diagnostics(_UNUSED)
    offsets, errors, usable, noise = _row_offsets(cutout.prescan / corrected.grid.step)
    offsets = offsets - np.median(offsets[usable])
    scatter = max(robust_deviation(offsets[usable]), float(np.median(errors[usable])))
    limit = max(_FAR_SIGMAS * scatter, noise)  # An offset within the read noise is never far off.
    raised = offsets > max(limit, _RAISED_NOISES * noise)
    far = has_prescan & np.where(usable, np.abs(offsets) > limit, raised)
    corrected, good = corrected.without(cutout.laid_out(far[:, None]), _BAD_ROWS), usable & ~far
    if not is_pattern(offsets[good], errors[good], noise):
        return corrected
    offsets -= offsets[good].mean()
    variance = np.mean(offsets[good] ** 2 - errors[good] ** 2)
    wiener = np.where(good, variance / (variance + errors**2), 0.0)
    remaining = float(np.mean(variance * (1 - wiener[~far])))  # The row variance that is not removed.
    corrected = corrected.shifted(cutout.laid_out((wiener * offsets)[:, None]))
    # It is recorded under the name "rows", as a share of the read noise's variance.
    return corrected.with_noise_variance_change(rows=remaining / gaussian_variance(noise)).with_defect(_BIAS)


def _row_offsets(prescan: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return the rows' offsets, their errors, which rows gave one, and the read noise. NaN is ignored."""
    finite = np.isfinite(prescan)
    values = (prescan - np.median(prescan[finite])).clip(-1e8, 1e8).astype(np.float32)  # It must fit int32.
    if values.shape[1] >= _MIN_FOR_BIWEIGHT:
        share_in_peak = CodeCounts.of(np.rint(values[finite]).astype(np.int32)).peak.share
        if (lines := measure_lines(values, share_in_peak, per_row_start=True)) is not None:
            return lines.offsets, lines.errors, lines.usable, lines.noise
    # Otherwise take the mean of the pixels near each row's median.
    present = np.count_nonzero(finite, axis=1)
    middle = np.nan_to_num(np.sort(values, axis=1)[np.arange(len(values)), np.maximum(present - 1, 0) // 2])
    steps = np.diff(values, axis=1)
    steps = steps[np.isfinite(steps)] if np.isfinite(steps).any() else np.zeros(1)
    core = steps[np.abs(steps) <= _CLIP_DIFFERENCES * max(robust_deviation(steps), 1.0)]  # σ is ≥ 1 code.
    noise = max(float(np.sqrt(np.mean(core**2) / 2)), MIN_NOISE) if core.size else MIN_NOISE
    near = np.abs(values - middle[:, None]) < _CLIP_PIXELS * noise
    number = np.maximum(near.sum(axis=1), 1)
    return np.where(near, values, 0.0).sum(axis=1) / number, noise / np.sqrt(number), present > 0, noise
