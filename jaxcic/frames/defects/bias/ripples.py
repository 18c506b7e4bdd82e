"""A bias pattern that is periodic, as clocks and pick-up make it. One frame is enough to measure it."""

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.defects.bias.pixel_pattern import ADVICE, MATTERS, in_peak, is_light, patch, unlit
from jaxcic.frames.frame import Frame

# -log of the chance that noise passes the screen.
_CONFIDENCE = 9.0
# A wave is taken out from this power, in units of the noise's, which one in 20,000 reaches by chance.
_STRONG = 10.0
_FEW_WAVES = 3  # Fewer cycles across the patch cannot be told from a scene's low frequencies.
_MAX_WAVE_SHARE = 0.05  # A pattern with more amplitudes than this share of the pixels is not periodic.


def have_ripples(frames: list[Corrected]) -> bool:
    """Return whether the first frames show any."""
    return any(_find_ripples(each.frame) is not None for each in frames[:2])


def without_ripples(corrected: Corrected) -> Corrected:
    """Take out the waves that stand clear of the noise in the spectrum of a frame's empty pixels."""
    if (found := _find_ripples(corrected.frame)) is None:
        return corrected
    pattern, waves = found
    rms = float(pattern.std()) * corrected.grid.step
    message = f"A periodic pattern in the pixels' bias, of {rms:.3g} DN rms, was taken out."
    if corrected.cutout.neighbours:
        finding = info("periodic_pattern", message, rms_dn=rms)
    else:
        advice = f"Any fixed pattern that is not periodic stays in the read noise; {ADVICE}"
        finding = warning("periodic_pattern", f"{message} {advice}", rms_dn=rms)
    # Each amplitude that is removed takes one unit of noise power with it. But a frequency between those of
    # the transform leaks as 1/distance², which leaves about `_STRONG` units below the threshold.
    added = (_STRONG - 1) * waves / pattern.size
    return corrected.shifted(pattern).with_variance(ripples=added).with_defect(finding)


def _find_ripples(frame: Frame) -> tuple[np.ndarray, int] | None:
    """Return the pattern in codes, and the number of real amplitudes that it has."""
    noise = frame.hist.peak.noise
    if min(frame.codes.shape) < 8:
        return None
    power = np.abs(np.fft.rfft2(in_peak(patch(frame), noise)[0])[1:, 1:]) ** 2
    # A wave is a sharp line in the spectrum. A scene is a broad hill.
    lines = power.copy()
    lines[:_FEW_WAVES, :_FEW_WAVES] = lines[-_FEW_WAVES:, :_FEW_WAVES] = 0
    row, column = divmod(int(lines.argmax()), power.shape[1])
    around = np.median(power[max(row - 4, 0) : row + 5, max(column - 4, 0) : column + 5])
    if lines[row, column] <= (_CONFIDENCE + np.log(power.size)) * max(power.mean(), around / np.log(2)):
        return None
    values = frame.centred()
    values[~unlit(values, noise)] = np.nan
    pattern = np.zeros_like(values)
    # Each round fills the gaps that events and masks leave, and centres the peak better.
    for _ in range(3):
        residuals, inside = in_peak(values - pattern, noise)
        filled = pattern + residuals / max(inside.mean(), 0.5)
        spectrum, power = _spectrum(filled)
        strong = power > _STRONG
        pattern = np.fft.irfft2(np.where(strong, spectrum, 0), values.shape).astype(np.float32)
    waves = 2 * int(np.count_nonzero(strong))
    if pattern.var() < MATTERS * noise**2 or waves > _MAX_WAVE_SHARE * pattern.size:
        return None
    return None if is_light(values, pattern, noise, frame.shows_electrons) else (pattern, waves)


def _spectrum(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Fourier transform, and its power over the noise's. Row and column patterns get power 0."""
    spectrum = np.fft.rfft2(image)
    power = spectrum.real**2 + spectrum.imag**2
    power[0] = power[:, 0] = 0
    # Noise may be coloured along the rows, as by the amplifier's bandwidth.
    typical = np.median(power[1 :: len(power) // 64 + 1], axis=0) / np.log(2)
    typical = np.convolve(np.pad(typical[1:], (9, 8), "reflect"), np.full(17, 1 / 17), "valid")
    return spectrum, power / np.maximum(typical, 1e-30)
