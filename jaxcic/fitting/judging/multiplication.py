"""Whether the pixels show multiplication at all, or only read noise or the shot noise of plain light."""

from collections.abc import Callable

import numpy as np

from jaxcic.fitting.judging.cross_checks import commanded_gain
from jaxcic.histogram.counts import Counts
from jaxcic.histogram.guesses import cumulants
from jaxcic.results.fit_result import FitResult, fitted_histogram, relative_error

# With more electrons a pixel than this, under 0.1 % of the pixels are empty and show the bias.
LIT_FLUX = 7.0
# Twice the log-likelihood by which a fit must beat read noise alone: about 5 σ for three parameters.
_DETECTION = 32.0
# A difference in χ² of 3 σ.
_CONVINCING = 9.0
# No camera without multiplication gives more codes to an electron than this.
_MOST_CODES = 15.0


def why_unmultiplied(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> str | None:
    """None if the pixels do show multiplication."""
    return _why_only_light(result) if result.levels else _why_only_noise(result, read_noise_alone)


def least_flux(result: FitResult) -> float:
    return float(np.min(result.levels.get("flux", result.parameters["flux"].value)))


def has_plain_peak(result: FitResult) -> bool:
    """Whether empty pixels and single electrons stand well apart, which only multiplication can do."""
    gain, noise = (result.parameters[name].value for name in ("gain_dn", "read_noise_dn"))
    return least_flux(result) < 2 and gain > 2 * noise


def _why_only_light(result: FitResult) -> str | None:
    """For frames whose variance may come from light alone."""
    if has_plain_peak(result):
        return None
    readout = (result.parameters[name] for name in ("bias_dn", "read_noise_dn"))
    bias, noise = (each.value if each.fixed else None for each in readout)
    support = _skew_support(fitted_histogram(result), result.parameters["gain_dn"].value, bias, noise)
    stated = _is_stated(result)
    if support < -_CONVINCING * (3 if stated else 1):
        return "the noise has the skew of plain photon counts, not of multiplied ones"
    if result.levels and support < _CONVINCING and not stated:
        if result.e_per_dn is not None:
            return "the noise rises with the light no faster than it would at a gain of 1"
        return (
            "the noise rises with the light as it would without multiplication, at another e⁻/DN, and the "
            "header states no gain. If the EM gain was on, give --e-per-dn"
        )
    return None


def _plainly_multiplied(result: FitResult) -> bool:
    """Whether the fit of read noise alone can be spared, because it could not compete."""
    gain, flux, noise = (result.parameters[name] for name in ("gain_dn", "flux", "read_noise_dn"))
    hist = fitted_histogram(result)
    if result.converged and relative_error(gain) < 0.1 and relative_error(flux) < 0.2:
        return gain.value > 2 * noise.value
    level = (result.frames["bias_dn"].max() + 8 * noise.value - hist.first) / hist.step
    far = hist.counts[:, max(int(level) + 1, 0) :].sum()
    return flux.value < 1 and gain.value > 3 * noise.value and far >= 20


def _why_only_noise(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> str | None:
    if _plainly_multiplied(result):
        return _why_only_light(result) if least_flux(result) > LIT_FLUX else None
    plain = read_noise_alone()
    gain, flux, noise = (result.parameters[name] for name in ("gain_dn", "flux", "read_noise_dn"))
    chi2, dof, _ = result.goodness
    rejected = result.goodness.rejected
    if 2 * (result.log_likelihood - plain.log_likelihood) < _DETECTION * (chi2 / dof if rejected else 1.0):
        return "read noise alone describes the pixels as well"
    # Any slight skew of the read noise can pass for a small gain.
    loose = not relative_error(gain) < 1 / 3
    small = gain.value < noise.value * (3 if loose else rejected)
    if flux.value < LIT_FLUX and small:
        return "the pixels are not quite Gaussian, but show no tail from which to measure a gain"
    return None


def _skew_support(hist: Counts, gain: float, bias: float | None, read_noise: float | None) -> float:
    """χ² without multiplication less χ² with it, from each group's first three cumulants. Units are DN.

    Variance rises with the signal at some slope either way. The third cumulant rises with the variance at
    the same slope without multiplication, and at 1.5 times that slope with it.
    """
    from scipy.optimize import least_squares

    hist = hist if hist.levels else hist.pooled()
    mean, variance, third, variance_error, third_error = cumulants(hist)
    spread = np.zeros(1)
    if hist.levels is not None:
        spread, scale = hist.levels.signal_variance, hist.levels.signal_variance_scale
        # The spread of light has a skew of its own, which is not measured.
        third_error = np.hypot(third_error, 2 * (np.abs(spread) + scale) ** 1.5)
        variance_error = np.hypot(variance_error, scale)
    # A cut or censored tail leaves the cumulants short.
    whole = (hist.underflow + hist.overflow + hist.counts[:, -1] * hist.cut_above) <= 1e-4 * hist.group_pixels
    noise, c, dark = variance - spread, hist.response_left, int(mean.argmin())
    shape = ((1 - c) ** 3 + c**3) / ((1 - c) ** 2 + c**2) ** 2
    least, deviation = max(noise[dark], 1e-9), np.sqrt(variance[dark])

    def misses(point: np.ndarray, ratio: float) -> np.ndarray:
        slope = 2 * gain * np.exp(point[0])
        floor = point[1] * least if read_noise is None else read_noise**2
        start = floor + slope * (mean[dark] - bias) if bias is not None else least + point[2] * deviation**2
        line = start + slope * (mean - mean[dark])
        skew = ratio * shape * slope * (line - floor) + 3 * slope * (variance - line) * bool(hist.levels)
        errors = np.hypot(variance_error, 0.01 * noise), np.hypot(third_error, 0.05 * third)
        return np.concatenate([whole * (noise - line) / errors[0], whole * (third - skew) / errors[1]])

    bounds = ([-5.0, 0.0, -1.0], [5.0, 1.0, 1.0])
    none, multiplied = (
        least_squares(misses, [0.0, 0.2, 0.0], bounds=bounds, args=(ratio,), max_nfev=60).cost
        for ratio in (1.0, 1.5)
    )
    # Where neither fits, the difference is inflated as χ² is.
    return float(2 * (none - multiplied) / max(min(none, multiplied) / len(mean), 1.0))


def _is_stated(result: FitResult) -> bool:
    """Whether the header or the scale of the codes rules out a camera without multiplication."""
    hist, gain = fitted_histogram(result), result.parameters["gain_dn"]
    least = gain.value - 3 * gain.error
    if hist.e_per_dn is not None:
        return least * hist.e_per_dn > 1.5
    code = np.inf if hist.levels is None else float(hist.levels.code_width)
    return commanded_gain(hist) > 1.5 or 2 * least > _MOST_CODES * code
