"""What ripples and fixed patterns share: the empty pixels, which show the bias, and a test for light."""

import numpy as np

from jaxcic.frames.arrays import box_sums
from jaxcic.frames.frame import Frame

# A pattern matters from this fraction of the noise variance, where it moves the read noise by 0.5 %.
MATTERS = 0.01
_REACH = 4.0
_PATCH = 128
ADVICE = "give a stack of frames, or --master-bias."
# No multiplied light adds less variance than this, in bins for each bin of signal.
_LEAST_SHOT_NOISE = 0.2


def in_peak(values: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Centred values about the mean of those in the peak and zero elsewhere, and which those are."""
    inside = (values < _REACH * noise) & (values > -2 * _REACH * noise)
    kept = np.where(inside, values, np.float32(0))
    kept -= np.float32(kept.sum() / max(np.count_nonzero(inside), 1))
    return kept * inside, inside


def patch(frame: Frame) -> np.ndarray:
    """Centred values of a part in the middle of the frame, for a quick screen."""
    height, width = frame.codes.shape
    rows = min(height, _PATCH**2 // min(width, _PATCH))
    columns = min(width, _PATCH**2 // rows)
    top, left = (height - rows) // 2, (width - columns) // 2
    return frame.centred(np.s_[top : top + rows, left : left + columns])


def unlit(values: np.ndarray, noise: float) -> np.ndarray:
    """False where most pixels around lie above the peak, so that there is no bias to see."""
    return box_sums((values > _REACH * noise).view(np.uint8), 7, 7, mirrored=True) < 20


def is_light(values: np.ndarray, pattern: np.ndarray, noise: float, multiplied: bool) -> bool:
    """Whether the pixels may be noisier where the pattern is higher: light brings shot noise, bias none.

    `multiplied` says that single electrons stand clear of the peak. Light would then be plain to see.
    """
    used = np.isfinite(values) & (pattern != 0)
    if np.count_nonzero(used) < 100:
        return True
    pattern = pattern[used]
    residuals = values[used] - pattern
    squares = np.minimum((residuals - np.median(residuals)) ** 2, (_REACH * noise) ** 2)
    pattern = pattern - pattern.mean()
    products, power = (squares - squares.mean()) * pattern, max(float(pattern @ pattern), 1e-30)
    slope, error = float(products.sum()) / power, float(np.sqrt(products @ products)) / power
    # Less noise where the pattern is higher is light that saturates.
    slope = abs(slope)
    if not multiplied:
        return slope + 2 * error > _LEAST_SHOT_NOISE
    # Light would give twice the gain, which is then over three times the noise.
    return slope - 3 * error > 0.5 * noise or slope + 2 * error > 2 * noise
