"""Helpers for ripples and fixed patterns: select the empty pixels, and tell a bias pattern from light."""

import numpy as np

from jaxcic.frames.arrays import box_sums
from jaxcic.frames.frame import Frame

# A pattern matters from this fraction of the noise variance, where it moves the read noise by 0.5 %.
MIN_SHARE = 0.01
_MAX_SIGMAS = 4.0  # Pixels up to this many read noises above the bias count as empty.
_PATCH_SIDE = 128  # In pixels. A narrow frame gets a longer patch of the same area.
_MAX_LIT_NEIGHBOURS = 20  # Of the 7 × 7 pixels around one that shows the bias.
ADVICE = "give a stack of frames, or --master-bias."
# No multiplied light adds less variance than this, in bins for each bin of signal.
_LEAST_SHOT_NOISE = 0.2
# Resolved electrons would add twice the gain, which is over 3 read noises. A pattern may be light if its
# slope is surely above the first of these, in read noises, or possibly above the second.
_SURE_SLOPE, _POSSIBLE_SLOPE = 0.5, 2
_MIN_PIXELS = 100  # Fewer cannot show that a pattern is not light.


def in_peak(values: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the values in the peak about their mean, with zero elsewhere, and the mask of those inside."""
    inside = (values < _MAX_SIGMAS * noise) & (values > -2 * _MAX_SIGMAS * noise)
    kept = np.where(inside, values, np.float32(0))
    kept -= np.float32(kept.sum() / max(np.count_nonzero(inside), 1))
    kept *= inside  # This zeroes the rest again, more quickly than indexing does.
    return kept, inside


def patch(frame: Frame) -> np.ndarray:
    """Return the centred values of a patch in the middle of the frame, for a quick test."""
    height, width = frame.codes.shape
    rows = min(height, _PATCH_SIDE**2 // min(width, _PATCH_SIDE))
    columns = min(width, _PATCH_SIDE**2 // rows)
    top, left = (height - rows) // 2, (width - columns) // 2
    return frame.centred(np.s_[top : top + rows, left : left + columns])


def unlit(values: np.ndarray, noise: float) -> np.ndarray:
    """Return False where many of the pixels around lie above the peak, so that the bias cannot be seen."""
    return box_sums((values > _MAX_SIGMAS * noise).view(np.uint8), 7, 7, mirrored=True) < _MAX_LIT_NEIGHBOURS


def is_light(values: np.ndarray, pattern: np.ndarray, noise: float, multiplied: bool) -> bool:
    """Return whether the pattern may be light. Light adds shot noise where it is higher; a bias adds none.

    `multiplied` says that single electrons stand clear of the peak. Light would then be plain to see.
    """
    used = np.isfinite(values) & (pattern != 0)
    if np.count_nonzero(used) < _MIN_PIXELS:
        return True
    pattern = pattern[used]
    residuals = values[used] - pattern
    squares = np.minimum((residuals - np.median(residuals)) ** 2, (_MAX_SIGMAS * noise) ** 2)
    pattern = pattern - pattern.mean()
    products, power = (squares - squares.mean()) * pattern, max(float(pattern @ pattern), 1e-30)
    slope, error = float(products.sum()) / power, float(np.sqrt(products @ products)) / power
    # Less noise where the pattern is higher is light that saturates.
    slope = abs(slope)
    if not multiplied:
        return slope + 2 * error > _LEAST_SHOT_NOISE
    return slope - 3 * error > _SURE_SLOPE * noise or slope + 2 * error > _POSSIBLE_SLOPE * noise
