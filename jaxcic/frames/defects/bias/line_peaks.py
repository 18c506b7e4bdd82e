"""Locate the zero-electron peak in each row of an array, by an M-estimate with Tukey's biweight."""

from dataclasses import dataclass

import numpy as np

from jaxcic.frames.code_counts import MIN_NOISE, ROUNDING_VARIANCE, CodeCounts, Peak

MIN_LINES = 4  # Fewer rows or columns give no scatter to compare with their errors.
_REACH = 4.0  # The biweight's tuning constant, in read noises. It is 91 % efficient, and ignores events.
_MEAN_WEIGHT, _KEPT_VARIANCE = 0.887, 0.76  # A Gaussian's mean weight and weighted variance, at that reach.
_MIN_REACH = 2.5  # In codes. However small the noise, the biweight spans five codes.
_MAX_STEP, _CONVERGED = 0.3, 0.02  # Newton's steps, in reaches. The biweight is convex only within 0.45.
_MIN_CURVATURE = 0.2  # The objective's relative curvature is 0.77 for a Gaussian, and 0 with no peak.
_ROW_PIXELS, _PEAK_PIXELS = 160, 32768  # Samples that give a row's start to 0.1σ, and the peak's σ to 1 %.
# A usable row has 8 pixels in its peak, which give its bias to about 0.4 read noises. It has few below the
# peak, where an empty pixel never lies. The measurement fails unless a quarter of the rows are usable.
_MIN_WEIGHT, _MAX_ERROR, _MAX_BELOW, _MIN_USABLE = 8, 0.4, 0.2, 0.25
# A row starts from its own quantile if clearly more pixels lie near that than near the common peak, and not
# far fewer than in the median row. Both ratios are near 1 without a pattern or light.
_BETTER_START, _TYPICAL_START = 1.3, 0.6
_SETTLED = 0.9  # The peak's share of the pixels is estimated again while it falls by over a tenth.


@dataclass(frozen=True, eq=False)
class Lines:
    """The peak of each row, in the units of the values.

    Attributes:
        usable: False where too few pixels lie in the peak, as in a lit row.
        pixels, events: The numbers of pixels in the peak, and above it.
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
    """Measure float32 rows, in codes, whose common peak is near zero and holds `share` of the pixels.

    NaN is ignored. With `own_level`, each row starts from its own quantile even if it has no sharp peak.
    """
    sample = np.sort(
        np.ascontiguousarray(values[:, :: int(share * values.shape[1]) // _ROW_PIXELS | 1]), axis=1
    )
    present = np.count_nonzero(np.isfinite(sample), axis=1)
    if np.count_nonzero(present) < MIN_LINES:
        return None
    for _ in range(3):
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
    follow = (near_own > _BETTER_START * near_common) & (near_own > _TYPICAL_START * np.median(near_own))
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
        if curvature < _MIN_CURVATURE:
            return None
        step, before = influence / (curvature * np.maximum(mass, 1)), offsets
        offsets = offsets + (reach * step.clip(-_MAX_STEP, _MAX_STEP)).astype(np.float32)
        if np.abs(step).max() < _CONVERGED:
            break
    noise, mass = _peak(sample - offsets[:, None]).noise, np.maximum(mass, 1e-9)
    errors = reach * np.sqrt(influence_squares.sum() / total / mass) / curvature
    usable = (mass >= _MIN_WEIGHT) & (errors < _MAX_ERROR * noise)
    usable &= own_level | (below <= 2 + _MAX_BELOW * mass)
    if np.count_nonzero(usable) < max(MIN_LINES, _MIN_USABLE * len(usable)):
        return None
    skew = _skew((values - before[:, None]) / reach) if own_level else 0.0
    variances = reach**2 * squares / mass / _KEPT_VARIANCE
    return Lines(offsets.astype(float), errors, usable, mass / _MEAN_WEIGHT, above, variances, noise, skew)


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
    pull, ones = weight * distance, np.ones(values.shape[1], np.float32)
    terms = (weight, root, pull, pull * pull, pull * distance, below, above)
    return [(each @ ones).astype(float) for each in terms]


def even_fractions(number: int) -> np.ndarray:
    """Return the golden-ratio sequence, which fills 0 to 1 evenly and is the same on every run."""
    return np.arange(number) * 0.6180339887 % 1


_DITHER = even_fractions(2 * _PEAK_PIXELS) - 0.5


def _peak(values: np.ndarray) -> Peak:
    """Return the peak of real values, from a histogram in quarters of a code."""
    flat = values.ravel()[:: values.size // _PEAK_PIXELS | 1].clip(-1e8, 1e8)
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
