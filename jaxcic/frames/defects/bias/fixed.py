"""Measure fixed-pattern noise, a separate bias in each pixel (DSNU), from a stack of frames.

Subtracting the stack's mean would remove a part of each pixel's own charge and noise. So each frame is
corrected with a leave-one-out mean of the empty readings in the other frames.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.frames.code_counts import MIN_NOISE
from jaxcic.frames.corrected import Corrected, evenly_chosen
from jaxcic.frames.defects.bias.pixel_pattern import ADVICE, MIN_SHARE, in_peak, is_light, patch, unlit
from jaxcic.significance import SCREENING, significant

# The frames used for a quick test on a patch, and for the pattern, which then adds 1/15 to the variance.
_SCREENED_FRAMES, _FRAMES = 8, 16
# From this much added variance, the estimates' errors are too far from Gaussian to be allowed for.
_ROUGH = 0.25
# In read noises: how far an empty reading may lie above the pixel's lowest.
_OVER_LOWEST = 4.3
_MIN_LOW_PIXELS, _MIN_LOW_SHARE = 20, 2e-4  # Six times the share that Gaussian noise puts below −4σ.
_IN_ONE_FRAME = warning(
    "fixed_pattern",
    "Too many pixels lie far below the bias for Gaussian noise, as with a fixed pattern. One frame cannot "
    f"measure it, so it counts as read noise and spoils the fit; {ADVICE}",
)


@dataclass(frozen=True, eq=False)
class FixedPattern:
    """Each pixel's bias about the mean, in codes.

    Attributes:
        offsets: None if the frames were too few for them to be subtracted.
        from_others: The leave-one-out offsets for each frame that was measured, by its number.
        added_variance: The variance that the pattern still adds, relative to that of the read noise.
    """

    offsets: np.ndarray | None
    from_others: dict[int, np.ndarray]
    rms: float
    added_variance: float


def measure_fixed_pattern(frames: list[Corrected]) -> FixedPattern | None:
    """Return the pattern of two or more frames of one shape; None if there is none, or if it is light."""
    first, noise = frames[0].frame, frames[0].frame.hist.peak.noise
    # Ripples seldom come alone, and may lie outside the patch.
    patches = [_empty(patch(each.frame), noise) for each in evenly_chosen(frames, _SCREENED_FRAMES)]
    if "ripples" not in frames[0].variances and _estimates(patches, patch(first), frames[0]) is None:
        return None
    frames = evenly_chosen(frames, _FRAMES)
    images = [each.frame.centred() for each in frames]
    readings = [_empty(np.where(unlit(each, noise), each, np.float32(np.nan)), noise) for each in images]
    if (found := _estimates(readings, images[0], frames[0])) is None:
        return None
    variance, own_noise = found
    others = [_mean(readings[:n] + readings[n + 1 :], own_noise, variance) for n in range(len(frames))]
    residuals = [each - offsets for each, offsets in zip(readings, others, strict=True)]
    left = _added_variance(residuals, own_noise)
    if left >= _ROUGH:
        return FixedPattern(None, {}, variance**0.5, _added_variance(readings, own_noise))
    by_number = {each.cutout.number: offsets for each, offsets in zip(frames, others, strict=True)}
    return FixedPattern(_mean(readings, own_noise, variance), by_number, variance**0.5, left)


def without_fixed_pattern(corrected: Corrected, pattern: FixedPattern) -> Corrected:
    """Subtract the pattern, or else allow for it as noise."""
    rms = pattern.rms * corrected.grid.step
    seen = f"A fixed pattern in the pixels' bias, of {rms:.3g} DN rms,"
    # The variance was measured after the ripples were taken out, so it includes what they left.
    corrected = corrected.with_variance(fixed=pattern.added_variance, ripples=0.0)
    if pattern.offsets is None:
        advice = "The frames are too few to take it out; give more, or --master-bias."
        message = f"{seen} counts as Gaussian noise. {advice}"
        return corrected.with_defect(warning("fixed_pattern", message, rms_dn=rms))
    corrected = corrected.shifted(pattern.from_others.get(corrected.cutout.number, pattern.offsets))
    return corrected.with_defect(info("fixed_pattern", f"{seen} was measured and taken out.", rms_dn=rms))


def checked_low_side(corrected: Corrected) -> Corrected:
    """Warn of a pattern in a single frame if many pixels lie far below the peak, where charge puts none."""
    hist, peak = corrected.frame.hist, corrected.frame.hist.peak
    low = hist.below(peak.level - 4 * peak.noise - 1) - hist.below(peak.level - 8 * peak.noise)
    found = low > _MIN_LOW_PIXELS + _MIN_LOW_SHARE * hist.total and corrected.frame.shows_bias
    return corrected.with_defect(_IN_ONE_FRAME) if found else corrected


def _empty(values: np.ndarray, noise: float) -> np.ndarray:
    """Return the readings that lie in the peak, and NaN for the others."""
    kept, inside = in_peak(values, noise)
    return np.where(inside, kept, np.float32(np.nan))


def _estimates(readings: list[np.ndarray], image: np.ndarray, first: Corrected) -> tuple[float, float] | None:
    """Return the pattern's variance and a pixel's noise, or None for no pattern. `image` is one frame."""
    stack = np.array(readings)
    numbers, stack = np.isfinite(stack).sum(axis=0), np.nan_to_num(stack, copy=False)
    squares = float(np.einsum("fij,fij->i", stack, stack).sum(dtype=np.float64))
    # Products of different frames hold the pattern and no noise.
    pairs = max(float(np.sum(numbers * (numbers - 1))), 1.0)
    variance = (float(np.sum(stack.sum(axis=0, dtype=np.float64) ** 2)) - squares) / pairs
    total = squares / max(float(numbers.sum()), 1.0)
    error = total * (2 / pairs) ** 0.5
    if not (total > variance > MIN_SHARE * total and significant(variance, error, SCREENING)):
        return None
    own_noise = float(np.mean([_variance(before - after) for before, after in pairwise(readings)])) ** 0.5
    noise = first.frame.hist.peak.noise
    # A pattern widens the peak beyond a pixel's own noise, which small events raise by half at most.
    # Far noisier pixels are lit, and the peak is a chance bump in their broad distribution.
    if own_noise > 2 * noise:
        return None
    dim, offsets = np.where(unlit(image, noise), image, np.nan), _mean(readings[1:], own_noise, variance)
    return None if is_light(dim, offsets, noise, first.frame.shows_electrons) else (variance, own_noise)


def _mean(readings: list[np.ndarray], noise: float, variance: float) -> np.ndarray:
    """Return each pixel's mean without its small events, shrunk towards zero by the Wiener factor."""
    # Charge only ever raises a pixel.
    limits = np.fmin.reduce(readings) + np.float32(_OVER_LOWEST * noise)
    sums, numbers = np.zeros((2, *limits.shape), np.float32)
    for each in readings:
        empty = each < limits
        sums += np.where(empty, each, 0)
        numbers += empty
    return sums / (numbers + np.float32(noise**2 / variance))


def _added_variance(readings: list[np.ndarray], noise: float) -> float:
    """Return the variance between the pixels of a frame, beyond `noise` and relative to it."""
    flat = (each.ravel() for each in readings[:_SCREENED_FRAMES])
    variance = np.mean([_variance(each - np.roll(each, each.size // 2 + 3)) for each in flat])
    return max(float(variance) / noise**2 - 1, 0.0)


def _variance(differences: np.ndarray) -> float:
    """Return half the variance of the differences, by an M-estimate that is smooth even for integers."""
    squares = differences[np.isfinite(differences)][:: differences.size // 200_000 | 1] ** 2
    if not squares.any():
        return MIN_NOISE**2
    variance = float(squares.mean())
    for _ in range(8):
        # These weights halve a Gaussian's variance.
        weights = np.exp(-squares / (2 * variance)) + 1e-30
        variance = 2 * max(float(np.average(squares, weights=weights)), MIN_NOISE**2)
    return variance / 2
