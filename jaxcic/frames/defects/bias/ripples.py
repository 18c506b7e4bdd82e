"""A bias pattern that is periodic, as clocks and pick-up make it. One frame is enough to measure it."""

import numpy as np

from jaxcic.diagnostics import info, warning
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.defects.bias.pixel_pattern import ADVICE, MIN_SHARE, in_peak, is_light, patch, unlit
from jaxcic.frames.frame import Frame

# −log of the chance that noise alone passes the quick test, which uses a patch in the middle of the frame.
_MIN_EVIDENCE = 9.0
# A wave is taken out if its power is this many times the noise's. One in 20,000 reaches that by chance.
_MIN_POWER = 10.0
_MIN_CYCLES = 3  # Fewer cycles across the patch cannot be told from a scene's low frequencies.
_MAX_TERMS_PER_PIXEL = 0.05  # A pattern that needs more Fourier terms per pixel is not periodic.


def have_ripples(frames: list[Corrected]) -> bool:
    """Return whether the first two frames show a periodic pattern."""
    return any(_find_ripples(each.frame) is not None for each in frames[:2])


def without_ripples(corrected: Corrected) -> Corrected:
    """Take out the waves that stand clear of the noise in the spectrum of a frame's empty pixels."""
    if (found := _find_ripples(corrected.frame)) is None:
        return corrected
    pattern, terms = found
    rms = float(pattern.std()) * corrected.grid.step
    message = f"A periodic pattern in the pixels' bias, of {rms:.3g} DN rms, was taken out."
    if corrected.cutout.neighbours:  # With other frames, any further fixed pattern can be measured.
        finding = info("periodic_pattern", message, rms_dn=rms)
    else:
        advice = f"Any fixed pattern that is not periodic stays in the read noise; {ADVICE}"
        finding = warning("periodic_pattern", f"{message} {advice}", rms_dn=rms)
    # Each term that is removed lowers the noise variance by 1/pixels of itself. But a wave between the FFT's
    # frequencies leaks into terms too weak to be removed, which raise it by about `_MIN_POWER` times as much.
    added = (_MIN_POWER - 1) * terms / pattern.size
    return corrected.shifted(pattern).with_variance(ripples=added).with_defect(finding)


def _find_ripples(frame: Frame) -> tuple[np.ndarray, int] | None:
    """Return the pattern in codes, and its number of Fourier terms: a sine and a cosine for each wave."""
    noise = frame.hist.peak.noise
    if min(frame.codes.shape) < 8:
        return None
    power = np.abs(np.fft.rfft2(in_peak(patch(frame), noise)[0])[1:, 1:]) ** 2
    # A wave is a sharp line in the spectrum. A scene is a broad hill.
    lines = power.copy()
    lines[:_MIN_CYCLES, :_MIN_CYCLES] = lines[-_MIN_CYCLES:, :_MIN_CYCLES] = 0
    row, column = divmod(int(lines.argmax()), power.shape[1])
    around = np.median(power[max(row - 4, 0) : row + 5, max(column - 4, 0) : column + 5])
    # Noise power is exponentially distributed, so its mean is its median over ln 2.
    if lines[row, column] <= (_MIN_EVIDENCE + np.log(power.size)) * max(power.mean(), around / np.log(2)):
        return None
    values = frame.centred()
    values[~unlit(values, noise)] = np.nan
    pattern = np.zeros_like(values)
    # Each round fills the gaps that events and masks leave, and centres the peak better.
    for _ in range(3):
        residuals, inside = in_peak(values - pattern, noise)
        filled = pattern + residuals / max(inside.mean(), 0.5)
        spectrum, power = _spectrum(filled)
        strong = power > _MIN_POWER
        pattern = np.fft.irfft2(np.where(strong, spectrum, 0), values.shape).astype(np.float32)
    terms = 2 * int(np.count_nonzero(strong))
    if pattern.var() < MIN_SHARE * noise**2 or terms > _MAX_TERMS_PER_PIXEL * pattern.size:
        return None
    return None if is_light(values, pattern, noise, frame.shows_electrons) else (pattern, terms)


def _spectrum(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Fourier transform, and its power over the noise's. Row and column patterns get power 0."""
    spectrum = np.fft.rfft2(image)
    power = spectrum.real**2 + spectrum.imag**2
    power[0] = power[:, 0] = 0
    # Noise may be coloured along the rows, as by a slow amplifier, so each frequency has a smoothed level.
    typical = np.median(power[1 :: len(power) // 64 + 1], axis=0) / np.log(2)
    typical = np.convolve(np.pad(typical[1:], (9, 8), "reflect"), np.full(17, 1 / 17), "valid")
    return spectrum, power / np.maximum(typical, 1e-30)
