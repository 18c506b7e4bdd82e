"""Remove a bias that differs between pixels: periodic ripples, and fixed-pattern noise (DSNU).

One frame shows ripples, which clocks and pick-up make. A fixed pattern needs a stack. Subtracting the stack's
mean would remove a part of each pixel's own charge and noise, so each frame is corrected with a leave-one-out
mean of the empty readings in the other frames. A reading is one pixel's value in one frame, in converter
codes. It is empty if it lies in the histogram's main peak, whose σ is `noise`, and an event if it lies above.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.frames.arrays import box_sums
from jaxcic.frames.code_counts import EVENT_SIGMAS, MIN_NOISE
from jaxcic.frames.corrected import Corrected, evenly_chosen
from jaxcic.frames.frame import Frame
from jaxcic.significance import SCREENING_TRIALS, significant

_MIN_SHARE = 0.01  # A pattern matters from this share of the noise variance: 0.5 % of the read noise.
_PATCH_SIDE = 128  # Quick tests use a patch of this side, or of the same area. It gives a variance to 1 %.
_MAX_LIT_NEIGHBOURS = 20  # Events in 20 of the 7 × 7 pixels around mean 0.5 e⁻ or more, which hides the bias.
# Light raises the variance by twice the gain for each code of signal, and a bias by nothing. If single
# electrons are resolved, that slope exceeds 3 read noises. A pattern may then be light if its slope is surely
# (at 3σ) above 0.5 read noises, or possibly (at 2σ) above 2.
_SURE_SLOPE, _POSSIBLE_SLOPE = 0.5, 2
_MIN_SHOT_NOISE = 0.2  # The limit on that slope if they are not resolved, in codes. A gain of 0.1 gives it.
_MIN_PIXELS = 100  # Fewer cannot show that a pattern is not light.

_MIN_EVIDENCE = 9.0  # Noise alone passes the quick test for ripples in one frame of e⁹ = 8000.
_MIN_POWER = 10.0  # A wave with this many times the noise's power is removed. Noise passes once in 20,000.
_MIN_CYCLES = 3  # Fewer cycles across the patch cannot be told from a scene's low frequencies.
_MAX_TERMS_PER_PIXEL = 0.05  # With more Fourier terms, the correction would add 45 % to the noise variance.

# The numbers of frames for the quick test and for the fixed pattern, whose subtraction adds 1/15 in variance.
_SCREENED_FRAMES, _FRAMES = 8, 16
_MAX_ADDED = 0.25  # A pattern is not subtracted if that adds this share of variance, as a mean of four does.
# A pixel's mean omits readings this many σ above its lowest. The lowest of 15 is at −1.7σ, so that is +2.6σ.
_OVER_LOWEST = 4.3
# One frame shows a pattern if 20 pixels plus this share lie 4σ (and a code, for rounding) to 8σ below the
# peak. Gaussian noise puts a sixth of that share there.
_MIN_LOW_PIXELS, _MIN_LOW_SHARE = 20, 2e-4
_ADVICE = "give a stack of frames, or --master-bias."
_IN_ONE_FRAME = warning(
    "fixed_pattern",
    "Too many pixels lie far below the bias for Gaussian noise, as with a fixed pattern. One frame cannot "
    f"measure it, so it counts as read noise and spoils the fit; {_ADVICE}",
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
    patches = [_empty_readings(_patch(each.frame), noise) for each in evenly_chosen(frames, _SCREENED_FRAMES)]
    # Ripples often come with a fixed pattern, which the patch may miss, so they bypass the quick test.
    had_ripples = "ripples" in frames[0].variances
    if not had_ripples and _variance_and_noise(patches, _patch(first), frames[0]) is None:
        return None
    frames = evenly_chosen(frames, _FRAMES)
    images = [each.frame.centred() for each in frames]
    readings = [_empty_readings(_where_unlit(each, noise), noise) for each in images]
    if (measured := _variance_and_noise(readings, images[0], frames[0])) is None:
        return None
    variance, own_noise = measured
    others = [_pixel_means(readings[:n] + readings[n + 1 :], own_noise, variance) for n in range(len(frames))]
    residuals = [each - offsets for each, offsets in zip(readings, others, strict=True)]
    added = _added_variance(residuals, own_noise)
    if added >= _MAX_ADDED:
        return FixedPattern(None, {}, variance**0.5, _added_variance(readings, own_noise))
    by_number = {each.cutout.number: offsets for each, offsets in zip(frames, others, strict=True)}
    return FixedPattern(_pixel_means(readings, own_noise, variance), by_number, variance**0.5, added)


def without_fixed_pattern(corrected: Corrected, pattern: FixedPattern) -> Corrected:
    """Subtract the pattern, or else allow for it as noise."""
    rms = pattern.rms * corrected.grid.step
    seen = f"A fixed pattern in the pixels' bias, of {rms:.3g} DN rms,"
    # The variance was measured after the ripples were taken out, so it includes what they left.
    corrected = corrected.with_noise_variance_change(fixed=pattern.added_variance, ripples=0.0)
    if pattern.offsets is None:
        advice = "The frames are too few to take it out; give more, or --master-bias."
        message = f"{seen} counts as Gaussian noise. {advice}"
        return corrected.with_defect(warning("fixed_pattern", message, rms_dn=rms))
    corrected = corrected.shifted(pattern.from_others.get(corrected.cutout.number, pattern.offsets))
    return corrected.with_defect(info("fixed_pattern", f"{seen} was measured and taken out.", rms_dn=rms))


def with_pattern_warning(corrected: Corrected) -> Corrected:
    """Warn of a pattern in a single frame if many pixels lie far below the peak, where charge puts none."""
    hist, peak = corrected.frame.hist, corrected.frame.hist.peak
    low = hist.below(peak.level - 4 * peak.noise - 1) - hist.below(peak.level - 8 * peak.noise)
    too_many = low > _MIN_LOW_PIXELS + _MIN_LOW_SHARE * hist.total
    return corrected.with_defect(_IN_ONE_FRAME) if too_many and corrected.frame.has_bias_peak else corrected


def without_ripples(corrected: Corrected) -> Corrected:
    """Take out the waves that stand clear of the noise in the spectrum of a frame's empty pixels."""
    if (ripples := find_ripples(corrected.frame)) is None:
        return corrected
    pattern, terms = ripples
    rms = float(pattern.std()) * corrected.grid.step
    message = f"A periodic pattern in the pixels' bias, of {rms:.3g} DN rms, was taken out."
    if corrected.cutout.neighbours:  # With other frames, any further fixed pattern can be measured.
        finding = info("periodic_pattern", message, rms_dn=rms)
    else:
        advice = f"Any fixed pattern that is not periodic stays in the read noise; {_ADVICE}"
        finding = warning("periodic_pattern", f"{message} {advice}", rms_dn=rms)
    # Each term that is removed lowers the noise variance by 1/pixels of itself. But a wave between the FFT's
    # frequencies leaks into terms too weak to be removed, which raise it by about `_MIN_POWER` times as much.
    added = (_MIN_POWER - 1) * terms / pattern.size
    return corrected.shifted(pattern).with_noise_variance_change(ripples=added).with_defect(finding)


def find_ripples(frame: Frame) -> tuple[np.ndarray, int] | None:
    """Return any periodic pattern in codes, and its number of Fourier terms, which is two for each wave."""
    noise = frame.hist.peak.noise
    power = np.abs(np.fft.rfft2(_in_peak(_patch(frame), noise)[0])[1:, 1:]) ** 2
    # Row and column patterns are left out. A wave is a sharp line in the spectrum, and uneven light is broad.
    lines = power.copy()
    lines[:_MIN_CYCLES, :_MIN_CYCLES] = lines[-_MIN_CYCLES:, :_MIN_CYCLES] = 0
    row, column = divmod(int(lines.argmax()), power.shape[1])
    around = np.median(power[max(row - 4, 0) : row + 5, max(column - 4, 0) : column + 5])
    # Noise power is exponentially distributed, so its mean is its median over ln 2.
    if lines[row, column] <= (_MIN_EVIDENCE + np.log(power.size)) * max(power.mean(), around / np.log(2)):
        return None
    values = _where_unlit(frame.centred(), noise)
    pattern = np.zeros_like(values)
    # Each round fills the gaps that events and masks leave, and centres the peak better.
    for _ in range(3):
        residuals, inside = _in_peak(values - pattern, noise)
        # Dividing by the share inside restores the amplitude. The floor keeps it from inflating the noise.
        filled = pattern + residuals / max(inside.mean(), 0.5)
        spectrum, power = _spectrum(filled)
        strong = power > _MIN_POWER
        pattern = np.fft.irfft2(np.where(strong, spectrum, 0), values.shape).astype(np.float32)
    terms = 2 * int(np.count_nonzero(strong))
    if pattern.var() < _MIN_SHARE * noise**2 or terms > _MAX_TERMS_PER_PIXEL * pattern.size:
        return None
    return None if _may_be_light(values, pattern, noise, frame.shows_electrons) else (pattern, terms)


def _spectrum(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Fourier transform, and its power over the noise's. Row and column patterns get power 0."""
    spectrum = np.fft.rfft2(image)
    power = spectrum.real**2 + spectrum.imag**2
    power[0] = power[:, 0] = 0
    # Noise may be coloured along the rows, as by a slow amplifier. So each frequency along them has its own
    # noise power: the median of up to 64 rows of the spectrum over ln 2, smoothed over 17 frequencies.
    typical = np.median(power[1 :: len(power) // 64 + 1], axis=0) / np.log(2)
    typical = np.convolve(np.pad(typical[1:], (9, 8), "reflect"), np.full(17, 1 / 17), "valid")
    return spectrum, power / np.maximum(typical, 1e-30)


def _empty_readings(values: np.ndarray, noise: float) -> np.ndarray:
    kept, inside = _in_peak(values, noise)
    return np.where(inside, kept, np.float32(np.nan))


def _variance_and_noise(
    readings: list[np.ndarray], image: np.ndarray, first: Corrected
) -> tuple[float, float] | None:
    """Return the pattern's variance and a pixel's noise, or None for no pattern. `image` is one frame."""
    stack = np.array(readings)  # The axes are frame, row and column.
    numbers, stack = np.isfinite(stack).sum(axis=0), np.nan_to_num(stack, copy=False)
    squares = float(np.einsum("fij,fij->i", stack, stack).sum(dtype=np.float64))
    # Products of different frames hold the pattern and no noise.
    pairs = max(float(np.sum(numbers * (numbers - 1))), 1.0)
    variance = (float(np.sum(stack.sum(axis=0, dtype=np.float64) ** 2)) - squares) / pairs
    total = squares / max(float(numbers.sum()), 1.0)
    error = total * (2 / pairs) ** 0.5
    if not (total > variance > _MIN_SHARE * total and significant(variance, error, SCREENING_TRIALS)):
        return None
    own_variances = [_half_variance(before - after) for before, after in pairwise(readings)]
    own_noise, noise = float(np.mean(own_variances)) ** 0.5, first.frame.hist.peak.noise
    # An empty pixel's noise from frame to frame is at most 1.5 times the peak's σ, even with small events.
    # Far noisier pixels are lit, and the peak is a chance bump in their broad distribution.
    if own_noise > 2 * noise:
        return None
    dim, offsets = _where_unlit(image, noise), _pixel_means(readings[1:], own_noise, variance)
    return None if _may_be_light(dim, offsets, noise, first.frame.shows_electrons) else (variance, own_noise)


def _pixel_means(readings: list[np.ndarray], noise: float, variance: float) -> np.ndarray:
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
    # Each pixel is paired with one that is half a frame away and 3 columns along, and so is unrelated.
    variance = np.mean([_half_variance(each - np.roll(each, each.size // 2 + 3)) for each in flat])
    return max(float(variance) / noise**2 - 1, 0.0)


def _half_variance(differences: np.ndarray) -> float:
    """Return half the variance of a sample of the differences, by an M-estimate that suits integers too."""
    squares = differences[np.isfinite(differences)][:: differences.size // 200_000 | 1] ** 2
    if not squares.any():
        return MIN_NOISE**2
    variance = float(squares.mean())
    for _ in range(8):
        # These weights halve a Gaussian's variance.
        weights = np.exp(-squares / (2 * variance)) + 1e-30
        variance = 2 * max(float(np.average(squares, weights=weights)), MIN_NOISE**2)
    return variance / 2


def _in_peak(values: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the values from −8σ to +4σ about their mean, with zero elsewhere, and a mask of those inside."""
    inside = (values < EVENT_SIGMAS * noise) & (values > -2 * EVENT_SIGMAS * noise)
    kept = np.where(inside, values, np.float32(0))
    kept -= np.float32(kept.sum() / max(np.count_nonzero(inside), 1))
    kept *= inside  # This zeroes the rest again, more quickly than indexing does.
    return kept, inside


def _patch(frame: Frame) -> np.ndarray:
    """Return the centred values of a patch in the middle of the frame, for a quick test."""
    height, width = frame.codes.shape
    rows = min(height, _PATCH_SIDE**2 // min(width, _PATCH_SIDE))
    columns = min(width, _PATCH_SIDE**2 // rows)
    top, left = (height - rows) // 2, (width - columns) // 2
    return frame.centred(np.s_[top : top + rows, left : left + columns])


def _where_unlit(values: np.ndarray, noise: float) -> np.ndarray:
    """Return the values, with NaN where so many pixels around hold events that the bias cannot be seen."""
    events = box_sums((values > EVENT_SIGMAS * noise).view(np.uint8), 7, 7, mirrored=True)
    return np.where(events < _MAX_LIT_NEIGHBOURS, values, np.float32(np.nan))


def _may_be_light(values: np.ndarray, pattern: np.ndarray, noise: float, resolved: bool) -> bool:
    """Return whether the pattern may be light. Light adds shot noise where it is higher; a bias adds none.

    `resolved` says that single electrons stand clear of the peak. Light would then be plain to see.
    """
    used = np.isfinite(values) & (pattern != 0)
    if np.count_nonzero(used) < _MIN_PIXELS:
        return True
    pattern = pattern[used]
    residuals = values[used] - pattern
    squares = np.minimum((residuals - np.median(residuals)) ** 2, (EVENT_SIGMAS * noise) ** 2)
    pattern = pattern - pattern.mean()
    products, power = (squares - squares.mean()) * pattern, max(float(pattern @ pattern), 1e-30)
    slope, error = float(products.sum()) / power, float(np.sqrt(products @ products)) / power
    # Less noise where the pattern is higher is light that saturates.
    slope = abs(slope)
    if not resolved:
        return slope + 2 * error > _MIN_SHOT_NOISE
    return slope - 3 * error > _SURE_SLOPE * noise or slope + 2 * error > _POSSIBLE_SLOPE * noise
