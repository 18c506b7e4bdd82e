"""Measure the row and column offsets of one frame, and tell them from structure in the light.

A line is a row or a column. Unlike a bias, light adds shot noise to a line, and mostly varies smoothly.
A scene is a frame with uneven light. The peak is the main peak of the histogram, in converter codes. It has
a position (`level`), a σ (`noise`), a `share` of the pixels, and above it an exponential tail of events
(pixels with multiplied charge) whose decay length is `tail_scale`.
"""

from dataclasses import dataclass

import numpy as np

from jaxcic.frames.code_counts import ROUNDING_VARIANCE, Peak, robust_deviation
from jaxcic.frames.defects.bias.line_peaks import MIN_LINES, Lines, even_fractions, measure_lines
from jaxcic.frames.frame import Frame
from jaxcic.significance import SCREENING_TRIALS, chi2_sigmas, significant

_MIN_LENGTH = 16  # A shorter line gives its bias to no better than a quarter of the read noise.
_MIN_SHARE = 1e-3  # A pattern matters from this share of the noise variance: 0.05 % of the read noise.
_SUSPECT_CHI2 = 30  # One line with this χ² has its axis measured. Chance gives that (5.5σ) once in 2 × 10⁷.
_MAX_BROADENING = 1.3  # Removing a bias can only narrow the peak, so lines this much broader hold light.
_HIDING_RMS = 0.3  # A pattern of this many read noises (9 % in variance) may hide one on the other axis.
# A single line is corrected if it is off by 6.5σ (10⁻¹⁰ by chance), and by enough read noises to add 4 % to
# its variance. From 5 read noises it lies clear of the peak, and is masked.
_EXTREME_SIGMAS, _MIN_EXTREME, _FAR_NOISES = 6.5, 0.2, 5
_SHOT_NOISE_SIGMAS = 4  # Offsets are light if the lines' variance rises with them this significantly.
_MIN_LIGHT = 0.1  # In read noises. Smaller offsets, or a smaller rise of variance with them, show no light.
# The lines of a scene are measured in its dim part if the peak holds a fifth of the pixels, and its tail's
# decay length is 3 read noises. That is twice the length from which single electrons count as resolved.
_DIM_SHARE, _DIM_TAIL = 0.2, 3
# The lowest or highest code is a pile-up above 10 counts. Clipped pixels are spread down over 0.8 read
# noises, about their true mean depth. Saturated ones are spread up over 20, far more than a peak's width.
_MIN_PILE_UP, _SPREAD_BELOW, _SPREAD_ABOVE = 10, 0.8, 20.0
_LIGHT_INFLATION = 1.3  # A judgement: subtracting the light's part of the offsets inflates their errors.
# The χ² of the offsets and that of the fluxes are divided by these, to allow for errors 5 % and 10 % too low.
_OFFSET_DISPERSION, _FLUX_DISPERSION = 1.1, 1.2
# A moving average over this many lines is a scene's trend. Jitter is the bias that changes from line to line.
_TREND_LINES = 15
_JITTER_MARGIN = 6  # Jitter is real if it exceeds the errors by a share of this / √lines, which is about 4σ.
_MAX_OVER_JITTER = 1.5  # Without the trend, offsets scatter by 0.97 of the jitter. A scene's edges add more.
# Offsets are smooth if their lag-1 autocorrelation exceeds 4σ or, with under 45 lines, 0.6.
_SMOOTH_SIGMAS, _SMOOTH = 4, 0.6


@dataclass(frozen=True, eq=False)
class Pattern:
    """The `offsets` of the rows or of the columns, in codes, shaped to broadcast over the frame.

    Attributes:
        far: Lines so far off that they are better left out.
        variance: Relative change of the Gaussian noise variance that subtracting the estimates causes.
        error: The rms error of the offsets.
    """

    offsets: np.ndarray
    far: np.ndarray
    variance: float
    error: float


def suspect_axes(frame: Frame, axes: list[int]) -> list[int]:
    """Return the axes (0: rows, 1: columns) whose lines' winsorised sums scatter too much, worst first."""
    shape, hist = frame.codes.shape, frame.hist
    axes = [axis for axis in axes if shape[axis] >= MIN_LINES and shape[1 - axis] >= _MIN_LENGTH]
    if not axes:
        return []
    reach = max(2 * hist.peak.noise, 1.0)
    low = max(round(hist.peak.level - reach), int(hist.codes[0]))
    high = min(round(hist.peak.level + reach), int(hist.codes[-1]))
    values = (hist.codes.clip(low, high) - low).astype(float)
    mean = hist.average(values)
    variance = hist.average((values - mean) ** 2)
    if variance <= 0:
        return []
    kind = frame.codes.dtype.type
    clipped = frame.codes.clip(kind(low), kind(high))
    if frame.bad is not None:
        clipped[frame.bad] = low
    excess = {}  # The variance between lines beyond chance, relative to that of the pixels.
    for axis in axes:
        length = shape[1 - axis]
        sums = clipped.sum(axis=1 - axis, dtype=np.int32 if max(high, -low) * length < 1 << 31 else np.int64)
        bad = 0 if frame.bad is None else np.count_nonzero(frame.bad, axis=1 - axis)
        good = np.maximum(length - bad, 1e-9)
        chi2 = (sums - low * length - good * mean) ** 2 / (good * variance)
        share = (float(chi2.mean()) - 1) / length
        # This test only screens, so it is laxer than `is_pattern` in both significance and size.
        scattered = significant(chi2_sigmas(chi2.sum(), chi2.size), trials=4) and share > _MIN_SHARE / 2
        if scattered or chi2.max() > _SUSPECT_CHI2:
            excess[axis] = share
    return sorted(excess, key=lambda axis: -excess[axis])


def find_patterns(frame: Frame, suspects: list[int], axes: list[int]) -> dict[int, Pattern]:
    """Return the patterns of the `suspects`, by axis. If one is strong, the other of `axes` is tried too."""
    values, peak, dark = _without_pile_ups(frame), frame.hist.peak, frame.has_bias_peak
    # A sharp peak gives the offsets best, even that of a scene's dim part. Without one, all pixels are used.
    sharp = dark or (peak.tail_scale > _DIM_TAIL * peak.noise and peak.share > _DIM_SHARE)
    patterns: dict[int, Pattern] = {}
    queue = suspects.copy()
    for turn in range(3):  # The worst axis, the other one, and the first again without the other's pattern.
        if not queue:
            break
        axis = queue.pop(0)
        rest = values - patterns[1 - axis].offsets.astype(np.float32) if 1 - axis in patterns else values
        lines = measure_lines(rest.T if axis else rest, peak.share if sharp else 1.0, per_row_start=not sharp)
        patterns.pop(axis, None)
        if lines is None or lines.noise > _MAX_BROADENING * peak.noise:
            continue
        if (pattern := _significant_pattern(lines, _bias_part(lines, peak, dark), axis)) is None:
            continue
        patterns[axis] = pattern
        strong = pattern.offsets.std() > _HIDING_RMS * lines.noise
        if strong and turn < 2 and 1 - axis in axes and not queue and values.shape[axis] >= _MIN_LENGTH:
            queue.append(1 - axis)
    return patterns


def _without_pile_ups(frame: Frame) -> np.ndarray:
    """Return centred values, with clipped and saturated pixels spread out so that they make no false peak."""
    values, hist = frame.centred(), frame.hist
    for end, inner, reach in ((0, 1, -_SPREAD_BELOW), (-1, -2, _SPREAD_ABOVE)):
        outside_peak = abs(hist.codes[end] - hist.peak.level) > max(hist.peak.noise, 2)
        if outside_peak and hist.counts[end] > max(hist.counts[inner], _MIN_PILE_UP):
            index = np.flatnonzero(frame.codes == hist.codes[end])
            values.ravel()[index] += reach * hist.peak.noise * even_fractions(index.size)
    return values


def _significant_pattern(lines: Lines, offsets: np.ndarray | None, axis: int) -> Pattern | None:
    """Keep the offsets if they are significant and matter, or else only those that stand out."""
    if offsets is None:
        return None
    usable, errors, noise = lines.usable, lines.errors, lines.noise
    errors_used = errors if np.array_equal(offsets, lines.offsets) else _LIGHT_INFLATION * errors
    offsets = np.where(usable, offsets - np.median(offsets[usable]), 0.0)
    scatter = robust_deviation(offsets[usable])
    threshold = np.maximum(_EXTREME_SIGMAS * np.maximum(errors_used, scatter), _MIN_EXTREME * noise)
    extreme = usable & (np.abs(offsets) > threshold)
    # A line that seems raised is lit, if two of the five around it are too bright to show their bias.
    lit = np.convolve(~usable & (lines.events > lines.pixels), np.ones(5))[2:-2] > 1
    usable = usable & ~(extreme & lit & (offsets > 0))
    extreme &= usable
    far = extreme & (np.abs(offsets) > _FAR_NOISES * noise)
    ordinary = usable & ~extreme
    variance = 0.0
    if is_pattern(offsets[ordinary], errors_used[ordinary], noise):
        offsets = np.where(usable, offsets - offsets[ordinary].mean(), 0.0)
        # An estimate adds its error variance, less twice its covariance with each pixel (Stein's lemma).
        change = np.sum(errors[usable] ** 2 - 2 * noise**2 / lines.pixels[usable]) / len(offsets)
        variance = float(change) / gaussian_variance(noise)
    elif extreme.any():
        offsets = np.where(extreme, offsets, 0.0)
    else:
        return None
    shape = (-1, 1) if axis == 0 else (1, -1)
    error = float(np.sqrt(np.mean(errors[usable] ** 2)))
    return Pattern(np.where(far, 0.0, offsets).reshape(shape), far.reshape(shape), variance, error)


def is_pattern(offsets: np.ndarray, errors: np.ndarray, noise: float) -> bool:
    """Return whether offsets scatter significantly more than their errors, and by enough to matter."""
    squares = (offsets - offsets.mean()) ** 2
    sigmas = chi2_sigmas(np.sum(squares / errors**2) / _OFFSET_DISPERSION, len(offsets) - 1)
    matters = np.mean(squares - errors**2) > _MIN_SHARE * noise**2
    return bool(significant(sigmas, trials=SCREENING_TRIALS) and matters)


def gaussian_variance(noise: float) -> float:
    """Return the variance of a peak without its quantisation noise (Sheppard's correction)."""
    return max(noise**2 - ROUNDING_VARIANCE, noise**2 / 2)


def _bias_part(lines: Lines, peak: Peak, dark: bool) -> np.ndarray | None:
    """Return the part of the offsets that light does not explain; None if it may all be light."""
    slope, error = _shot_noise(lines, lines.offsets)
    # At a few electrons a pixel the broad hump of the signal can pass for a zero-electron peak.
    rises = slope > max(_SHOT_NOISE_SIGMAS * error, _MIN_LIGHT * lines.noise)
    peak_is_light = rises and lines.offsets[lines.usable].std() > _MIN_LIGHT * lines.noise
    if dark and not peak_is_light:
        return lines.offsets - _shift_by_light(lines, peak)
    if not _may_be_light(lines, lines.offsets, peak):
        return lines.offsets
    index = np.arange(len(lines.offsets))
    offsets = np.interp(index, index[lines.usable], lines.offsets[lines.usable])
    padded = np.pad(offsets, _TREND_LINES // 2, "reflect", reflect_type="odd")
    rough = offsets - np.convolve(padded, np.full(_TREND_LINES, 1 / _TREND_LINES), "valid")
    # Second differences have 6 times the jitter's variance, and their median ignores a scene's few edges.
    jitter = robust_deviation(np.diff(offsets, 2)) / np.sqrt(6)
    by_chance = np.median(lines.errors[lines.usable]) * (1 + _JITTER_MARGIN / np.sqrt(len(offsets)))
    only_jitter = jitter > by_chance and rough.std() < _MAX_OVER_JITTER * jitter
    return rough if only_jitter and not _may_be_light(lines, rough, peak) else None


def _shift_by_light(lines: Lines, peak: Peak) -> np.ndarray | float:
    """Return how far uneven light shifts each line's peak, through the small events that hide in it."""
    usable = lines.usable
    flux = np.log1p(lines.events / np.maximum(lines.pixels, 1))  # A share exp(−flux) of the pixels is empty.
    flux -= flux[usable].mean()
    events, pixels = lines.events[usable].mean(), lines.pixels[usable].mean()
    scatter, binomial_variance = np.mean(flux[usable] ** 2), (events + 1) / (pixels * (pixels + events))
    chi2 = usable.sum() * scatter / binomial_variance / _FLUX_DISPERSION
    if not significant(chi2_sigmas(chi2, usable.sum()), trials=SCREENING_TRIALS):
        return 0.0
    slope = np.mean(flux[usable] * lines.offsets[usable]) / scatter
    # The limit: a share 4·noise/gain of the events hides in the peak, and each pulls it by about one noise.
    return np.clip(slope, 0, 4 * lines.noise**2 / max(peak.tail_scale, lines.noise)) * flux


def _shot_noise(lines: Lines, offsets: np.ndarray) -> tuple[float, float]:
    """Return the slope of the lines' variances against their offsets, and its error."""
    offsets, variances = offsets[lines.usable], lines.variances[lines.usable]
    offsets, variances = offsets - offsets.mean(), variances - variances.mean()
    power = max(float(np.sum(offsets**2)), 1e-30)
    slope = float(np.sum(offsets * variances)) / power
    return slope, float(np.std(variances - slope * offsets)) / power**0.5


def _may_be_light(lines: Lines, offsets: np.ndarray, peak: Peak) -> bool:
    """Return whether the offsets may be light, which shows by its shot noise and by being smooth."""
    slope, error = _shot_noise(lines, offsets)
    if slope > _SHOT_NOISE_SIGMAS * error:
        return True
    offsets = offsets[lines.usable] - offsets[lines.usable].mean()
    power = max(float(np.sum(offsets**2)), 1e-30)
    smooth = np.sum(offsets[1:] * offsets[:-1]) / power > min(_SMOOTH_SIGMAS / np.sqrt(len(offsets)), _SMOOTH)
    # Multiplied light has a variance of at least about its mean, in codes.
    too_quiet = lines.noise**2 < 0.5 * peak.level
    # Multiplied light is gamma distributed, so its slope would be skew·σ/2. Using 3 leaves a margin.
    too_flat = slope + 3 * error < lines.skew * lines.noise / 3
    return bool(smooth and (slope > 2 * error or not (too_quiet or too_flat)))
