"""The position of the zero-electron peak in each row of an array, by Tukey's biweight."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxcic.frames.arrays import median, row_counts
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
    sample = np.sort(values[:, :: int(share * values.shape[1]) // 160 | 1], axis=1)
    present = row_counts(np.isfinite(sample))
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
    reach = np.float32(max(_REACH * min(peak.noise, common.noise), 2.5))
    near_own = row_counts(np.abs(sample - start[:, None]) < reach / 2) / np.maximum(present, 1)
    near_common = row_counts(np.abs(sample - common.level) < reach / 2) / np.maximum(present, 1)
    follow = (near_own > 1.3 * near_common) & (near_own > 0.6 * median(near_own))
    offsets = np.where(follow | own_level, start, common.level).astype(np.float32)

    # Fresh arrays for each term would cost more than the arithmetic. NaN goes far below, out of reach.
    scaled, distance, root, pull = np.empty((4, *values.shape), np.float32)
    np.divide(values, reach, out=scaled)
    scaled[np.isnan(scaled)] = -1e9
    for _ in range(3):
        np.subtract(scaled, (offsets / reach)[:, None], out=distance)
        np.subtract(1, np.square(distance, out=root), out=root).clip(0, 1, out=root)
        weight = np.square(root, out=pull)
        mass = np.einsum("ij->i", weight).astype(float)
        total = mass.sum()
        stiffness = (5 * total - 4 * float(np.einsum("ij->i", root).sum())) / max(total, 1)
        if stiffness < 0.2:
            return None
        pull *= distance
        step = np.einsum("ij->i", pull) / (stiffness * np.maximum(mass, 1))
        offsets += (reach * step.clip(-0.3, 0.3)).astype(np.float32)
        if np.abs(step).max() < 0.02:
            break
    noise = _peak(sample - offsets[:, None]).noise
    mass = np.maximum(mass, 1e-9)
    errors = reach * np.sqrt(np.einsum("ij,ij->i", pull, pull).sum() / total / mass) / stiffness
    usable = (mass >= 8) & (errors < 0.4 * noise)
    if not own_level:
        # Nothing lies below a true zero-electron peak.
        usable &= row_counts((distance < -1) & (distance > -1e8)) <= 2 + 0.2 * mass
    if usable.sum() < max(MIN_LINES, len(usable) / 4):
        return None
    variances = reach**2 * np.einsum("ij,ij->i", pull, distance) / mass
    events = row_counts(distance > 1)
    skew = _skew(distance[np.abs(distance) < 3]) if own_level else 0.0
    # The weights take a known part off a Gaussian's variance; give it back.
    return Lines(
        offsets.astype(float), errors, usable, mass / _MEAN_WEIGHT, events, variances / 0.76, noise, skew
    )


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
    noise = np.sqrt(max((peak.noise / 4) ** 2 - 1 / 12, 0.09))
    return Peak(peak.level / 4, float(noise), peak.share, peak.tail_scale / 4)


def _skew(values: np.ndarray) -> float:
    centred = values - values.mean()
    square = centred * centred
    return float(np.mean(square * centred) / max(float(square.mean()), 1e-12) ** 1.5)
