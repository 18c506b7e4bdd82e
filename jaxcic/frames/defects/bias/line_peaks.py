"""The position of the zero-electron peak in each row of an array, by Tukey's biweight."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxcic.frames.code_counts import CodeCounts, Peak

MIN_LINES = 4
_REACH = 4.0
_SAMPLE = 32768
# The mean weight of Gaussian pixels at that reach.
_MEAN_WEIGHT = 0.887


@dataclass(frozen=True, eq=False)
class Lines:
    """One entry for each row, in the units of the values.

    Attributes:
        usable: False where too few pixels lie in the peak, as in a lit row.
        pixels: Pixels in the peak.
        events: Pixels above it.
        variances: Weighted variance of the pixels in the peak.
        noise: The peak's standard deviation within rows.
        skew: Its skewness, where `own_level` was asked for.
    """

    offsets: np.ndarray
    errors: np.ndarray
    usable: np.ndarray
    pixels: np.ndarray
    events: np.ndarray
    variances: np.ndarray
    noise: float
    skew: float


def measure_lines(values: np.ndarray, share: float, own_level: bool) -> Lines | None:
    """Measure float32 rows, in bins, whose common peak is near zero and holds `share` of the pixels.

    NaN is left out. Unless `own_level`, a row that light has spread is not followed away from zero.
    """
    sample = np.sort(np.ascontiguousarray(values[:, :: int(share * values.shape[1]) // 160 | 1]), axis=1)
    present = np.count_nonzero(np.isfinite(sample), axis=1)
    if np.count_nonzero(present) < MIN_LINES:
        return None
    for _ in range(3):
        start = np.where(present > 0, sample[np.arange(len(sample)), (present * share / 2).astype(int)], 0)
        peak = _peak(sample - start[:, None])
        share, before = peak.share, share
        if share > 0.9 * before:
            break
    start, common = start + np.float32(peak.level), _peak(sample)
    # Starting from each row's own quantile adds its error, so take the narrower of the two peaks.
    reach = max(_REACH * min(peak.noise, common.noise), 2.5)
    near_own = np.count_nonzero(np.abs(sample - start[:, None]) < reach / 2, axis=1) / np.maximum(present, 1)
    near_common = np.count_nonzero(np.abs(sample - common.level) < reach / 2, axis=1) / np.maximum(present, 1)
    follow = (near_own > 1.3 * near_common) & (near_own > 0.6 * np.median(near_own))
    start = np.where(follow | own_level, start, common.level)
    return _biweight(values, start, reach, own_level, sample)


def _biweight(
    values: np.ndarray, start: np.ndarray, reach: float, own_level: bool, sample: np.ndarray
) -> Lines | None:
    """Iterate from the offsets `start`. The peak's width comes from the `sample` of each row."""
    offsets = start.astype(np.float32)
    for _ in range(3):
        mass, roots, influence, influence_squares, squares, below, above = _row_sums(values, offsets, reach)
        total = mass.sum()
        curvature = (5 * total - 4 * roots.sum()) / max(total, 1)
        if curvature < 0.2:
            return None
        step, before = influence / (curvature * np.maximum(mass, 1)), offsets
        offsets = offsets + (reach * step.clip(-0.3, 0.3)).astype(np.float32)
        if np.abs(step).max() < 0.02:
            break
    noise, mass = _peak(sample - offsets[:, None]).noise, np.maximum(mass, 1e-9)
    errors = reach * np.sqrt(influence_squares.sum() / total / mass) / curvature
    # Nothing lies below a true zero-electron peak.
    usable = (mass >= 8) & (errors < 0.4 * noise) & (own_level | (below <= 2 + 0.2 * mass))
    if np.count_nonzero(usable) < max(MIN_LINES, len(usable) / 4):
        return None
    skew = _skew((values - before[:, None]) / reach) if own_level else 0.0
    # The weights take a known part off a Gaussian's variance; give it back.
    variances = reach**2 * squares / mass / 0.76
    return Lines(offsets.astype(float), errors, usable, mass / _MEAN_WEIGHT, above, variances, noise, skew)


def _row_sums(values: np.ndarray, offsets: np.ndarray, reach: float) -> list[np.ndarray]:
    """With d the distance in reaches and w = (1 − d²)² inside them, sum w, √w, wd, (wd)² and wd² in each row.

    Then count the pixels below and above the reach.
    """
    distance = (values - offsets[:, None]) * np.float32(1 / reach)
    below, above = (np.count_nonzero(side, axis=1) for side in (distance < -1, distance > 1))
    # On the edge of the reach, a pixel enters no sum.
    distance = np.nan_to_num(distance, copy=False, nan=-1).clip(-1, 1, out=distance)
    root = 1 - distance * distance
    weight = root * root
    pull, ones = weight * distance, np.ones(values.shape[1], np.float32)
    sums = [each @ ones for each in (weight, root, pull, pull * pull, pull * distance)]
    return [each.astype(float) for each in (*sums, below, above)]


def even_fractions(number: int) -> np.ndarray:
    """Numbers that fill 0 to 1 evenly in any stretch, and are the same on every run."""
    return np.arange(number) * 0.6180339887 % 1


@cache
def _dither() -> np.ndarray:
    return even_fractions(2 * _SAMPLE) - 0.5


def _peak(values: np.ndarray) -> Peak:
    flat = values.ravel()[:: values.size // _SAMPLE | 1]
    flat = flat.clip(-1e8, 1e8)
    flat = flat[~gaps] if (gaps := np.isnan(flat)).any() else flat
    # Spread each value over a bin, or a lattice of values would show as many narrow peaks.
    quarters = flat + _dither()[: flat.size]
    quarters *= 4
    peak = CodeCounts.of(np.rint(quarters, out=quarters).astype(np.intp)).peak
    return Peak(
        peak.level / 4, max((peak.noise / 4) ** 2 - 1 / 12, 0.09) ** 0.5, peak.share, peak.tail_scale / 4
    )


def _skew(distance: np.ndarray) -> float:
    near = distance[np.abs(distance) < 3]
    centred = near - near.mean()
    square = centred * centred
    return float(np.mean(square * centred) / max(float(square.mean()), 1e-12) ** 1.5)
