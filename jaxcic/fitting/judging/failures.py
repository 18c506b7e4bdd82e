"""Checks of whether a fit is too poor, or too imprecise, for its gain to be quoted.

A result has `levels` (of brightness) if it is of a scene, whose light is uneven. An error is widened where it
exceeds the `formal_error`, from the Fisher information. `robust_error` is set where a misfit widened it.
"""

from collections.abc import Iterator

import numpy as np

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.fitting.judging.advice import PARTS
from jaxcic.fitting.judging.multiplication import header_shows_emccd, least_flux, resolves_electrons
from jaxcic.histogram.guesses import FEW_EMPTY_FLUX, LIT_FLUX
from jaxcic.results.fit_result import Estimate, FitResult, e_per_dn_used, fitted_histogram, relative_error
from jaxcic.significance import significant

# A misfit is gross if χ² exceeds its mean by this much a pixel, plus this many of its standard deviations.
# The model is then off by over a tenth in the typical pixel's bin.
_GROSS, _GROSS_SIGMAS = 0.02, 6
# Beyond this relative error, one that was widened for a misfit, or a scene's, is not itself to be trusted.
LOOSEST = 0.15
# In bright flats the gain trades non-linearly against flux and bias, so a relative error holds only to this.
_LOOSEST_FLAT = 0.05


def is_gross(result: FitResult) -> bool:
    """Return whether the model is far from the pixels, or a parameter is on an absurd bound."""
    chi2, dof, _ = result.goodness
    gain, ratio, noise = (result.parameters[name] for name in ("gain_dn", "cic_ratio", "read_noise_dn"))
    # At the upper bound of `cic_ratio`, a stage makes a charge as often as it doubles one. But a
    # scene's gain rests on the rise of its noise with the light, and not on that or the read noise.
    absurd = gain.at_bound or (not result.levels and (noise.at_bound or (ratio.at_bound and ratio.value > 0)))
    far = chi2 - dof > _GROSS * result.pixels + _GROSS_SIGMAS * np.sqrt(2 * dof)
    return result.goodness.rejected and (absurd or far)


def _too_wide(gain: Estimate) -> bool:
    """Return whether an error is too wide to trust: over `LOOSEST`, and more than doubled by widening."""
    return gain.error > max(LOOSEST * gain.value, 2 * (gain.formal_error or np.inf))


def gross_drift(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if the gain changes during the recording by more than any error could cover.

    The evidence is the noise in successive runs of frames. `disagreement` compares only two halves, so it
    would miss a gain that drifts away and back. It also misses a drift that leaves the fit itself imprecise.
    """
    for each in fitted_histogram(result).diagnostics:
        if each.code == "gain_drift" and (scatter := each.values["scatter"]) > LOOSEST:
            message = f"the gain changes during the recording, by {scatter:.0%} rms"
            yield error("gain_drift", f"{message}. Fit shorter parts, with --frames", **each.values)


def gross_misfit(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if the exact model is far from the pixels, or its misfit makes the error too wide."""
    gain, (chi2, dof, _) = result.parameters["gain_dn"], result.goodness
    if result.model != "exact" or not (is_gross(result) or (gain.robust_error and _too_wide(gain))):
        return
    hist = fitted_histogram(result)
    remedy = "at the residuals with --plot; a --range may leave the cause out"
    if len(hist.counts) > 1:  # There are several frames, or several levels.
        remedy = "at the residuals with --plot, and fit any unlike parts apart with --frames or --region"
    if any(each.fixed for each in result.parameters.values()):
        remedy = "Check the values that you fixed, or look at the residuals with --plot"
    elif header_shows_emccd(hist):
        remedy = f"Look {remedy}"
    else:
        multiplier = resolves_electrons(result)
        other = "a photomultiplier or an intensifier" if multiplier else "a CCD or an sCMOS camera"
        remedy = f"No header names an EMCCD, so they may be from {other}. If not: look {remedy}"
    message = f"an EMCCD's model does not describe these pixels (χ²/dof = {chi2 / dof:.3g}). {remedy}"
    yield error("misfit", message, chi2=chi2, dof=dof)


def disagreement(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if the levels, or the recording's halves, differ in gain and its error is too wide."""
    for name, (parts, remedy) in PARTS.items():
        test = result.checks.get(name)
        if test and test.rejected and _too_wide(result.parameters["gain_dn"]):
            message = f"the {parts} give different gains (χ² = {test.chi2:.0f} for {test.dof})"
            if name == "levels" and fitted_histogram(result).frames_read == 1:
                remedy = f"One frame cannot tell fine detail from noise, so give several. {remedy}"
            yield error("gain_differs", f"{message}. {remedy}", chi2=test.chi2, dof=test.dof)


def thresholded(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if the histogram begins abruptly at its full height, and no peak explains that."""
    hist, noise = fitted_histogram(result), result.parameters["read_noise_dn"]
    if result.levels or result.parameters["bias_dn"].fixed:
        return
    counts = hist.counts.sum(axis=0)
    first = int(np.argmax(counts > 0))
    # A cut may leave the upper half of the bias peak. That fits well, with a read noise over 3σ from 0.
    no_half_peak = hist.cut_below and (result.goodness.rejected or relative_error(noise) > 1 / 3)
    # A peak that is truly narrower than a bin stands far above the next four bins. A threshold does not: the
    # counts are highest near their start, and stay above a quarter of that.
    start, after = counts[first : first + 2].max(), counts[first + 2 : first + 6].sum() / 4
    no_narrow_peak = noise.at_bound and counts.max() < min(2 * start, 4 * after)
    mostly_one_value = any(each.kind == "dead_pixels" and each.pixels > hist.pixels for each in hist.findings)
    if mostly_one_value or no_narrow_peak or (no_half_peak and counts.argmax() <= first + 1):
        yield error(
            "thresholded",
            f"the pixels below {hist.values[first]:g} DN were cut or set to one value, and with them the "
            "peak of empty pixels. Fit raw frames, or take from darks: --fix bias_dn=… --fix read_noise_dn=…",
            threshold_dn=float(hist.values[first]),
        )


def imprecise(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if the gain is too loosely measured for its error to hold. Messages cap it at 999 %."""
    gain, flux = result.parameters["gain_dn"], result.parameters["flux"]
    precision = relative_error(gain)
    flags = [f"--fix {name}=…" for name in ("bias_dn", "read_noise_dn") if not result.parameters[name].fixed]
    if not (result.parameters["register_cic"].fixed or result.parameters["cic_ratio"].fixed):
        flags.append("--fix register_cic=0")
    to_fix = " ".join(flags)
    if result.levels and not precision < LOOSEST:
        remedy = "Use more frames, or a wider range of light"
        if result.error_budget.get("readout_response", 0.0) > gain.error / np.sqrt(2):
            remedy = "The read-out response is poorly measured, so use a larger region or more frames"
        elif least_flux(result) > FEW_EMPTY_FLUX and flags:
            remedy += f", or take what darks give: {to_fix}"
        yield error(
            "imprecise_gain",
            f"these frames fix the gain only to {min(precision, 9.99):.0%}, too loosely "
            f"for its error to hold. {remedy}",
            relative_error=precision,
        )
    no_empty_pixels = not result.levels and flux.value > LIT_FLUX
    if no_empty_pixels and flags and not precision < _LOOSEST_FLAT:
        yield error(
            "no_bias_peak",
            "there is no zero-electron peak, so gain and flux cannot be told apart from the rest; "
            f"take those from darks and fix them: {to_fix}",
        )
    if not precision < 1:
        remedy = f", or fix what you know: {to_fix}" if flags else ""
        yield error(
            "imprecise_gain",
            "the gain cannot be told apart from the flux: its error is as large as itself. "
            f"Use more pixels{remedy}",
            relative_error=precision,
        )
    # Without multiplication the gain in electrons is 1, so its logarithm is 0, with an error of `precision`.
    if gain.at_bound or not significant(np.log(gain.value * e_per_dn_used(result)), precision):
        message = (
            "no multiplication measurable: the gain is on a bound, or within its errors of 1. "
            "Use more pixels, or record with a higher gain"
        )
        yield error("imprecise_gain", message, relative_error=precision)
