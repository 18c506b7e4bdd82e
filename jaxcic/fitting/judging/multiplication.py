"""Whether the pixels show multiplication at all, or only read noise or the shot noise of plain light.

A result has `levels` (of brightness) if it is of a scene, whose light is uneven. A code is one ADC step.
"""

from collections.abc import Callable
from numbers import Real

import numpy as np

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.histogram.counts import Counts, header_value
from jaxcic.histogram.guesses import LIT_FLUX, cumulants
from jaxcic.results.fit_result import FitResult, fitted_histogram, relative_error
from jaxcic.significance import SCREENING_TRIALS, chi2_sigmas, critical_sigmas, significant

# No camera without multiplication gives more codes to an electron than this.
_MOST_CODES = 15.0
# Variance over mean is 2·gain − 1, so an e⁻/DN that is twice too high makes a gain of 1 look like this.
_LEAST_GAIN = 1.5
# A test whose statistic is only roughly Gaussian, or χ², is corrected for this many trials. That is 5.2 σ.
_WIDE_MARGIN = SCREENING_TRIALS**2
# Darks hold about one electron in 100 pixels, so fewer than this may hold none at any gain.
_FEWEST_PIXELS = 300
# Single electrons stand apart from the peak at a gain of this many read noises, and plainly at the second.
_RESOLVED, _WELL_RESOLVED = 2, 3
_PEAK_FLUX = 2.0  # Below this flux, over 13 % of the pixels are empty and make a peak.
# Gain and flux are well measured below the first two relative errors, and loosely above the third.
_PRECISE_GAIN, _PRECISE_FLUX, _LOOSE = 0.1, 0.2, 1 / 3
# Read noise alone puts no pixel `_FAR_SIGMAS` above the bias, so `_FAR_PIXELS` there are a tail of electrons.
_FAR_SIGMAS, _FAR_PIXELS = 8, 20
# Floors on the relative errors of a variance and a third cumulant, so that no level dominates the skew test.
_VARIANCE_ACCURACY, _SKEW_ACCURACY = 0.01, 0.05
_TRANSFER = "`jaxcic transfer` measures e⁻/DN from flat fields"
_NO_REGISTER = "a CCD, an sCMOS camera or an EMCCD with its gain off"
_OTHER_DETECTORS = {
    "scmos": ("an sCMOS camera", _TRANSFER),
    "ccd": ("a conventional CCD", _TRANSFER),
    "photomultiplier": ("a photomultiplier", "jaxcic has no model of it, and calibrates only EMCCDs"),
}


def commanded_gain(hist: Counts) -> float:
    """Return the header's EM gain, or 0 if it gives no number."""
    value = header_value(hist, "gain")
    return float(value) if isinstance(value, Real) else 0.0


def header_shows_emccd(hist: Counts) -> bool:
    """Return whether the header gives an EM gain, or names the EM amplifier."""
    return commanded_gain(hist) > 0 or header_value(hist, "amplifier") == "EM"


def no_register_in_header(hist: Counts) -> Diagnostic | None:
    """Return an error if the header says that the pixels passed through no gain register."""
    if detector := hist.camera.get("detector"):
        kind, remedy = _OTHER_DETECTORS[detector["value"]]
        message = f"the header names {kind} ({detector['source']}), which has no EM gain. {remedy}"
        return error("not_an_emccd", message, detector=detector["value"])
    amplifier = hist.camera.get("amplifier", {})
    if amplifier.get("value") != "conventional":
        return None
    return error(
        "conventional_amplifier",
        f"the header ({amplifier['source']}) says that the conventional amplifier was used, which bypasses "
        f"the gain register. Record through the EM amplifier; for this one, {_TRANSFER}",
    )


def no_multiplication(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> Diagnostic | None:
    """Return an error unless the pixels show multiplication."""
    if result.levels:
        return _only_shot_noise(result)
    if _plainly_multiplied(result):
        return _only_shot_noise(result) if least_flux(result) > LIT_FLUX else None
    return _only_read_noise(result, read_noise_alone())


def least_flux(result: FitResult) -> float:
    """Return the flux, or in a scene that of the darkest level."""
    return float(np.min(result.levels.get("flux", result.parameters["flux"].value)))


def resolves_electrons(result: FitResult) -> bool:
    """Return whether empty pixels and single electrons stand well apart, which only multiplication can do."""
    gain, noise = (result.parameters[name].value for name in ("gain_dn", "read_noise_dn"))
    return least_flux(result) < _PEAK_FLUX and gain > _RESOLVED * noise


def _unmultiplied(result: FitResult, seen: str) -> Diagnostic:
    """Return the error for pixels that show no multiplication, with the likeliest reason for it."""
    hist = fitted_histogram(result)
    if hist.pixels < _FEWEST_PIXELS:
        seen = f"{hist.pixels} pixels are too few to show multiplication"
        return error("too_few_pixels", f"{seen}. Give raw frames, and more of them")
    if commanded := commanded_gain(hist):
        reason = f"The header's EM gain is {commanded:g}: record with a higher one"
    else:
        reason = f"These frames may be from {_NO_REGISTER}; {_TRANSFER}"
    if commanded != 1 and not (result.levels or result.parameters["bias_dn"].fixed):
        reason += (
            ". An evenly lit EMCCD looks the same: for that, take from darks "
            "--fix bias_dn=… --fix read_noise_dn=… --fix register_cic=0"
        )
    return error("no_multiplication", f"no multiplication measurable: {seen}. {reason}")


def _only_shot_noise(result: FitResult) -> Diagnostic | None:
    """Return an error if the variance of lit frames may be the shot noise of unmultiplied light."""
    if resolves_electrons(result):
        return None
    hist, gain = fitted_histogram(result), result.parameters["gain_dn"]
    readout = (result.parameters[name] for name in ("bias_dn", "read_noise_dn"))
    support = _skew_support(hist, gain.value, *(each.value if each.fixed else None for each in readout))
    sigmas, margin = np.sqrt(abs(support)), critical_sigmas() * gain.error
    ruled_in = _needs_multiplication(hist, gain.value - margin)
    # The skew's errors are rough, so it needs a wide margin to overrule the header or the size of the codes.
    if support < 0 and significant(sigmas, trials=_WIDE_MARGIN if ruled_in else 1):
        return _unmultiplied(result, "the noise has the skew of plain photon counts, not of multiplied ones")
    if not result.levels or ruled_in or significant(sigmas):
        return None
    # Multiplication is ruled out only if the gain's whole interval lies near 1, here taken as below 3.
    if hist.e_per_dn is not None and (gain.value + margin) * hist.e_per_dn < 2 * _LEAST_GAIN:
        return _unmultiplied(result, "the noise rises with the light about as it would at a gain of 1")
    if hist.e_per_dn is not None or _needs_multiplication(hist, gain.value):
        return error(
            "imprecise_gain",
            f"these frames fix the gain only to {min(relative_error(gain), 9.99):.0%}, too loosely to tell "
            "it from no multiplication. Use more frames, or a wider range of light",
            relative_error=relative_error(gain),
        )
    return error(
        "multiplication_unproven",
        f"no multiplication is shown: the noise rises with the light as it would in {_NO_REGISTER}, or in a "
        "mean of many frames. If these are raw frames from an EMCCD with its gain on, give --e-per-dn",
    )


def _plainly_multiplied(result: FitResult) -> bool:
    """Return whether multiplication is so clear that no fit of read noise alone is needed to test it."""
    gain, flux, noise = (result.parameters[name] for name in ("gain_dn", "flux", "read_noise_dn"))
    hist = fitted_histogram(result)
    if result.converged and relative_error(gain) < _PRECISE_GAIN and relative_error(flux) < _PRECISE_FLUX:
        return gain.value > _RESOLVED * noise.value
    far_bin = (result.frames["bias_dn"].max() + _FAR_SIGMAS * noise.value - hist.first) / hist.step
    far = hist.counts[:, max(int(far_bin) + 1, 0) :].sum()
    return flux.value < 1 and gain.value > _WELL_RESOLVED * noise.value and far >= _FAR_PIXELS


def _only_read_noise(result: FitResult, gaussian: FitResult) -> Diagnostic | None:
    """Return an error if the fit is no real improvement on the `gaussian` one of read noise alone."""
    gain, flux, noise = (result.parameters[name] for name in ("gain_dn", "flux", "read_noise_dn"))
    chi2, dof, _ = result.goodness
    rejected = result.goodness.rejected
    statistic = 2 * (result.log_likelihood - gaussian.log_likelihood) / (chi2 / dof if rejected else 1.0)
    # Multiplication adds three parameters: gain, flux and register CIC. Without it they are undefined, so the
    # likelihood ratio is only roughly χ².
    if not significant(chi2_sigmas(statistic, 3), trials=_WIDE_MARGIN):
        return _unmultiplied(result, "the pixels are Gaussian, as from read noise alone")
    # Any slight skew, as of the read noise or of a few plain photons, can pass for a small gain. Only a tail
    # fixes the flux as well, so that is required unless something else shows that there is a register.
    known = flux.fixed or _needs_multiplication(fitted_histogram(result), gain.value)
    loose = not all(relative_error(each) < _LOOSE for each in ([gain] if known else [gain, flux]))
    unresolved = gain.value < noise.value * (_WELL_RESOLVED if loose else 1)
    if flux.value < LIT_FLUX and unresolved and (loose or rejected):
        return _unmultiplied(result, "the pixels are not quite Gaussian, but have no tail to give a gain")
    return None


def _skew_support(hist: Counts, gain: float, bias: float | None, read_noise: float | None) -> float:
    """Return χ² without multiplication less χ² with it, from each level's first three cumulants in DN.

    Variance rises with the signal at some slope either way. The third cumulant rises with the variance at
    the same slope without multiplication, and at 1.5 times that slope with it.
    """
    from scipy.optimize import least_squares

    hist = hist if hist.levels else hist.pooled()
    mean, variance, third, variance_error, third_error = cumulants(hist)
    spread = np.zeros(1)
    if hist.levels is not None:
        spread, scale = hist.levels.signal_variance, hist.levels.signal_variance_scale
        # The spread of light in a level has an unmeasured skewness. Allow for 2, which is an exponential's.
        third_error = np.hypot(third_error, 2 * (np.abs(spread) + scale) ** 1.5)
        variance_error = np.hypot(variance_error, scale)
    # A lost tail lowers the cumulants, so only levels with next to no pixels beyond the bins are used.
    whole = hist.underflow + hist.overflow + hist.counts[:, -1] * hist.cut_above <= 1e-4 * hist.group_pixels
    noise, share, dark = variance - spread, hist.response_left, int(mean.argmin())
    # The read-out passes this `share` to the next pixel, which scales third cumulant / variance² by `mixing`.
    mixing = ((1 - share) ** 3 + share**3) / ((1 - share) ** 2 + share**2) ** 2
    variance_error = np.hypot(variance_error, _VARIANCE_ACCURACY * noise)
    third_error, least = np.hypot(third_error, _SKEW_ACCURACY * third), max(noise[dark], 1e-9)

    def misses(point: np.ndarray, ratio: float) -> np.ndarray:
        """Return the residuals in σ, if the third cumulant's slope is `ratio` times the variance's."""
        log_slope_ratio, read_noise_share, dark_change = point
        slope = 2 * gain * np.exp(log_slope_ratio)
        floor = read_noise_share * least if read_noise is None else read_noise**2
        start = least + dark_change * variance[dark] if bias is None else floor + slope * (mean[dark] - bias)
        line = start + slope * (mean - mean[dark])
        # The second term is the third cumulant that the spread of light adds through its shot noise.
        skew = ratio * mixing * slope * (line - floor) + (3 * slope * (variance - line) if hist.levels else 0)
        return np.concatenate([whole * (noise - line) / variance_error, whole * (third - skew) / third_error])

    bounds = ([-5.0, 0.0, -1.0], [5.0, 1.0, 1.0])  # Generous limits on the three unknowns in `misses`.
    none, multiplied = (
        least_squares(misses, [0.0, 0.2, 0.0], bounds=bounds, args=(ratio,), max_nfev=60).cost
        for ratio in (1.0, 1.5)
    )
    # Where neither fits, the difference is inflated as χ² is.
    return float(2 * (none - multiplied) / max(min(none, multiplied) / len(mean), 1.0))


def _needs_multiplication(hist: Counts, gain_dn: float) -> bool:
    """Return whether e⁻/DN, the header or the size of the codes shows this gain to be a register's."""
    if hist.e_per_dn is not None:
        return gain_dn * hist.e_per_dn > _LEAST_GAIN
    # Variance over mean is 2·gain_dn, which without multiplication would be the DN for one electron.
    code = np.inf if hist.levels is None else float(hist.levels.code_width)
    return commanded_gain(hist) > _LEAST_GAIN or 2 * gain_dn > _MOST_CODES * code
