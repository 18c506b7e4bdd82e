"""Locate the zero-electron peak in each row of an array, by an M-estimate with Tukey's biweight.

Values are in converter codes. The reach is the biweight's cut-off, beyond which a pixel gets no weight.
Events are pixels that hold multiplied charge. A `Peak` has a position (`level`) and a σ (`noise`).
"""

from dataclasses import dataclass

import numpy as np

from jaxcic.frames.code_counts import MIN_NOISE, ROUNDING_VARIANCE, CodeCounts, Peak

MIN_LINES = 4  # Fewer rows or columns give no scatter to compare with their errors.
_REACH = 4.0  # In read noises. The biweight is then 91 % efficient, and ignores events.
_MEAN_WEIGHT, _KEPT_VARIANCE = 0.887, 0.76  # A Gaussian's mean weight and weighted variance, at that reach.
_MIN_REACH = 2.5  # In codes. However small the noise, the biweight spans five codes.
# The longest Newton step, and the step that ends the search, in reaches. The loss is convex only within 0.45.
_MAX_STEP, _CONVERGED = 0.3, 0.02
_MIN_CURVATURE = 0.2  # The loss's curvature per unit of weight is 0.77 for a Gaussian, and 0 with no peak.
_ROW_SAMPLE, _PEAK_SAMPLE = 160, 32768  # These pixels give a row's start to 0.1σ, and the peak's σ to 1 %.
# In a usable row the weights add up to 8, and the offset's error is under 0.4 read noises. The pixels below
# the reach, where no empty pixel lies, number at most 2 more than 0.2 of that sum of weights.
_MIN_WEIGHT, _MAX_ERROR, _MAX_BELOW = 8, 0.4, 0.2
_MIN_USABLE = 0.25  # The measurement fails unless this share of the rows is usable.
# A row starts from its own quantile if clearly more pixels lie near that than near the common peak, and not
# far fewer than in the median row. Both ratios are near 1 without a pattern or light.
_BETTER_START, _TYPICAL_START = 1.3, 0.6
_SETTLED = 0.9  # The peak's share of the pixels is estimated again while it falls by over a tenth.


@dataclass(frozen=True, eq=False)
class Lines:
    """The peak of each row, in the units of the values.

    Attributes:
        usable: False where too few pixels lie in the peak, as in a lit row.
        pixels, events: The numbers of pixels in the peak, and above the reach.
        variances: Weighted variance of the pixels in the peak.
        noise: The peak's standard deviation within rows.
        skew: The peak's skewness with `per_row_start`, and otherwise 0.
    """

    offsets: np.ndarray
    errors: np.ndarray
    usable: np.ndarray
    pixels: np.ndarray
    events: np.ndarray
    variances: np.ndarray
    noise: float
    skew: float


def measure_lines(values: np.ndarray, share: float, per_row_start: bool) -> Lines | None:
    """Measure float32 rows, in codes, whose common peak is near zero and holds `share` of the pixels.

    NaN is ignored. `per_row_start` suits a prescan or lit rows: the search always starts from each row's own
    quantile, never from the common peak, and a row may have any number of pixels below its peak.
    """
    stride = int(share * values.shape[1]) // _ROW_SAMPLE | 1  # An odd one samples odd and even columns alike.
    sample = np.sort(np.ascontiguousarray(values[:, ::stride]), axis=1)
    present = np.count_nonzero(np.isfinite(sample), axis=1)
    if np.count_nonzero(present) < MIN_LINES:
        return None
    for _ in range(3):
        # The peak holds a row's lowest pixels, so its median is the row's quantile at `share` / 2.
        start = np.where(present > 0, sample[np.arange(len(sample)), (present * share / 2).astype(int)], 0)
        peak = _peak(sample - start[:, None])
        share, before = peak.share, share
        if share > _SETTLED * before:
            break
    start, common = start + np.float32(peak.level), _peak(sample)
    # Starting from each row's own quantile adds its error, so take the narrower of the two peaks.
    reach = max(_REACH * min(peak.noise, common.noise), _MIN_REACH)
    near_own = np.count_nonzero(np.abs(sample - start[:, None]) < reach / 2, axis=1) / np.maximum(present, 1)
    near_common = np.count_nonzero(np.abs(sample - common.level) < reach / 2, axis=1) / np.maximum(present, 1)
    use_own = (near_own > _BETTER_START * near_common) & (near_own > _TYPICAL_START * np.median(near_own))
    start = np.where(use_own | per_row_start, start, common.level)
    return _biweight(values, start, reach, per_row_start, sample)


def _biweight(
    values: np.ndarray, start: np.ndarray, reach: float, per_row_start: bool, sample: np.ndarray
) -> Lines | None:
    """Take Newton steps from the offsets `start`. The peak's width comes from the `sample` of each row."""
    offsets = start.astype(np.float32)
    for _ in range(3):
        weights, roots, influence, influence_sq, squares, below, above = _row_sums(values, offsets, reach)
        total = weights.sum()
        curvature = (5 * total - 4 * roots.sum()) / max(total, 1)  # The derivative of wd is 5w − 4√w.
        if curvature < _MIN_CURVATURE:
            return None
        step, before = influence / (curvature * np.maximum(weights, 1)), offsets
        offsets = offsets + (reach * step.clip(-_MAX_STEP, _MAX_STEP)).astype(np.float32)
        if np.abs(step).max() < _CONVERGED:
            break
    noise, weights = _peak(sample - offsets[:, None]).noise, np.maximum(weights, 1e-9)
    errors = reach * np.sqrt(influence_sq.sum() / total / weights) / curvature
    usable = (weights >= _MIN_WEIGHT) & (errors < _MAX_ERROR * noise)
    usable &= per_row_start | (below <= 2 + _MAX_BELOW * weights)
    if np.count_nonzero(usable) < max(MIN_LINES, _MIN_USABLE * len(usable)):
        return None
    skew = _skew((values - before[:, None]) / reach) if per_row_start else 0.0
    variances = reach**2 * squares / weights / _KEPT_VARIANCE
    return Lines(offsets.astype(float), errors, usable, weights / _MEAN_WEIGHT, above, variances, noise, skew)


def _row_sums(values: np.ndarray, offsets: np.ndarray, reach: float) -> list[np.ndarray]:
    """Sum w, √w, wd, (wd)² and wd² in each row, for distances d in reaches and weights w = (1 − d²)².

    Then count the pixels below and above the reach.
    """
    distance = (values - offsets[:, None]) * np.float32(1 / reach)
    below, above = (side.astype(np.float32) for side in (distance < -1, distance > 1))
    # On the edge of the reach, a pixel enters no sum. `fmax` puts NaN there too.
    distance = np.fmax(distance.clip(-1, 1, out=distance), -1, out=distance)
    root = 1 - distance * distance
    weight = root * root
    influence, ones = weight * distance, np.ones(values.shape[1], np.float32)
    terms = (weight, root, influence, influence * influence, influence * distance, below, above)
    return [(each @ ones).astype(float) for each in terms]


def even_fractions(number: int) -> np.ndarray:
    """Return the golden-ratio sequence, which fills 0 to 1 evenly and is the same on every run."""
    return np.arange(number) * 0.6180339887 % 1


_DITHER = even_fractions(2 * _PEAK_SAMPLE) - 0.5


def _peak(values: np.ndarray) -> Peak:
    """Return the peak of values that need not be integers, from a histogram in quarters of a code."""
    flat = values.ravel()[:: values.size // _PEAK_SAMPLE | 1].clip(-1e8, 1e8)  # Clipped to fit an integer.
    bad = np.isnan(flat)
    flat = flat[~bad] if bad.any() else flat
    # Dither spreads each value over a code. Otherwise integers would show as many narrow peaks.
    peak = CodeCounts.of(np.rint(4 * (flat + _DITHER[: flat.size])).astype(np.intp)).peak
    noise = max((peak.noise / 4) ** 2 - ROUNDING_VARIANCE, MIN_NOISE**2) ** 0.5
    return Peak(peak.level / 4, noise, peak.share, peak.tail_scale / 4)


def _skew(distance: np.ndarray) -> float:
    """Return the skewness of the distances within 3 reaches, which leaves out cosmic rays."""
    near = distance[np.abs(distance) < 3]
    centred = near - near.mean()
    square = centred * centred
    return float(np.mean(square * centred) / max(float(square.mean()), 1e-12) ** 1.5)
