"""Decide whether a fit has measured a gain, and if not, name the one cause."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import Diagnostic, error, first_error, info, warning
from jaxcic.fitting.judging import advice, cross_checks
from jaxcic.fitting.judging.error_budget import GAIN_VARIES
from jaxcic.fitting.judging.multiplication import has_plain_peak, least_flux, no_multiplication
from jaxcic.fitting.problem import CIC_PER_FLUX_PRIOR, CIC_RATIO_PRIOR
from jaxcic.histogram.guesses import FEW_EMPTY_FLUX, LIT_FLUX
from jaxcic.params import Params
from jaxcic.results.fit_result import (
    DN_NAMES,
    Estimate,
    FitResult,
    fitted_histogram,
    relative_error,
    working_e_per_dn,
)
from jaxcic.significance import significant

# An excess χ² for each pixel: the model is then off by over a tenth in the typical pixel's bin.
_GROSS = 0.02
# Beyond this relative error, one that was widened for a misfit, or a scene's, is not itself to be trusted.
LOOSEST = 0.15
# In evenly bright frames the gain lies on a curved ridge, along which an error holds only up to this.
_LOOSEST_FLAT = 0.05
_MULTIPLICATION = ("gain", "flux", "register_cic", "gain_dn", "cic_ratio")
_READOUT = ("bias", "read_noise", "bias_dn", "read_noise_dn")
# Causes that the frames' own checks find, and that also set off later checks. The first outranks the second.
_ROOT_CAUSES = ("own_mean_subtracted", "filtered")
# A gain that varies can explain these errors. With any other there is no gain to vary.
_OF_A_MEASURED_GAIN = ("misfit", "long_tail", "gain_differs", "imprecise_gain")


def judged(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> FitResult:
    """Return the result with its diagnostics, or a fit of read noise alone if no gain is measurable."""
    if result.parameters["gain_dn"].fixed or any(_before_the_fit(result)):
        return assessed(result)
    cause = no_multiplication(result, read_noise_alone)
    if cause is None:
        return assessed(result)
    if cause.code == "imprecise_gain":
        return assessed(result, cause)
    return without_gain(read_noise_alone(), _as_error(_eight_bits(result)) or cause)


def assessed(result: FitResult, imprecise: Diagnostic | None = None) -> FitResult:
    """Return the result with its diagnostics, given that its pixels show multiplication.

    The error `imprecise` is told if no other cause is found.
    """
    from_header = list(cross_checks.against_header(result, has_plain_peak(result)))
    scaled = _eight_bits(result)
    cause = first_error(_before_the_fit(result))
    if not cause and (cause := first_error(_after_the_fit(result, from_header)) or imprecise):
        cause = _as_error(scaled) or cause
    if cause:
        return without_unmeasured(refused(result, cause))
    found = (*fitted_histogram(result).diagnostics, scaled, *from_header, *advice.cautions(result))
    warnings_first = sorted(filter(None, found), key=lambda each: each.severity == "info")
    return without_unmeasured(replace(result, diagnostics=tuple(warnings_first)))


def _eight_bits(result: FitResult) -> Diagnostic | None:
    return cross_checks.eight_bits(fitted_histogram(result))


def _as_error(suspicion: Diagnostic | None) -> Diagnostic | None:
    """Return a warning as an error: once the fit has failed, it is the likeliest cause."""
    return suspicion and replace(suspicion, severity="error")


def refused(result: FitResult, cause: Diagnostic) -> FitResult:
    """Return the result with this one error, followed by what was found in its frames.

    Other errors tend to follow from the first, and their remedies would not help, so they are left out.
    """
    found = fitted_histogram(result).diagnostics
    left_out = {cause.code} if cause.code in _OF_A_MEASURED_GAIN else {cause.code, *GAIN_VARIES}
    others = (each for each in found if each.severity != "error" and each.code not in left_out)
    return replace(result, diagnostics=(cause, *others))


def _before_the_fit(result: FitResult) -> Iterator[Diagnostic]:
    """Yield the errors that make any fit meaningless: pixels that are not raw, or a stalled optimiser."""
    hist = fitted_histogram(result)
    errors = [
        each for each in (*result.diagnostics, _eight_bits(result)) if each and each.severity == "error"
    ]
    yield from cross_checks.processed(hist)
    for code in _ROOT_CAUSES:
        yield from (each for each in errors if each.code == code)
    if result.goodness.rejected or not result.converged or hist.faults:
        yield from cross_checks.two_sided_tails(hist)
    yield from (each for each in errors if each.code == "eight_bit")
    yield from (each for each in hist.diagnostics if each.severity == "error")
    yield from (each for each in errors if each.code == "optimiser_stopped")


def _after_the_fit(result: FitResult, from_header: list[Diagnostic]) -> Iterator[Diagnostic]:
    """Yield the reasons that the fit itself gives, with each cause before its usual consequences."""
    if result.parameters["gain_dn"].fixed and result.converged:
        return
    yield from _thresholded(result)
    yield from _gross_drift(result)
    yield from _gross_misfit(result)
    if not result.converged:
        yield from (each for each in result.diagnostics if each.code == "not_converged")
    yield from _disagreement(result)
    yield from _imprecise(result)
    yield from from_header
    yield from cross_checks.against_differences(result)
    yield from cross_checks.unsorted_light(result)


def without_gain(plain: FitResult, cause: Diagnostic) -> FitResult:
    """Return a fit of read noise alone, with every parameter of the multiplication marked unknown."""
    hist = fitted_histogram(plain)
    lit = (hist.signal_variance or hist.group_variance) and hist.camera.get("exposure", {}).get("value") != 0
    # Light adds to the level and the width of the Gaussian, which are then no bias or read noise.
    readout = [name for name in _READOUT if lit and not plain.parameters[name].fixed]
    result = replace(_unknown(plain, (*_MULTIPLICATION, *readout)), error_budget={}, share_used=None)
    result = refused(replace(result, frames=_blank(result.frames)) if "bias_dn" in readout else result, cause)
    if lit or cause.code in ("eight_bit", "too_few_pixels"):
        return result
    level, noise = (plain.parameters[name] for name in ("bias_dn", "read_noise_dn"))
    message = f"if the frames are dark, the bias is {level} DN and the read noise {noise} DN"
    return replace(result, diagnostics=(*result.diagnostics, info("level_and_noise", message)))


def is_gross(result: FitResult) -> bool:
    """Return whether the model is far from the pixels, or a parameter is on an absurd bound."""
    chi2, dof, _ = result.goodness
    gain, ratio, noise = (result.parameters[name] for name in ("gain_dn", "cic_ratio", "read_noise_dn"))
    # A scene's gain rests on the rise of its noise, and not on these two.
    absurd = gain.at_bound or (not result.levels and (noise.at_bound or (ratio.at_bound and ratio.value > 0)))
    return result.goodness.rejected and (absurd or chi2 - dof > _GROSS * result.pixels + 6 * np.sqrt(2 * dof))


def has_absurd_register_cic(result: FitResult) -> bool:
    """Return whether a scene's register CIC defies its prior, and so stands in for a blurred bias peak."""
    ratio = result.parameters["cic_ratio"]
    return bool(result.levels) and not ratio.fixed and bool(significant(ratio.value, CIC_RATIO_PRIOR))


def _unknown(result: FitResult, names: Collection[str]) -> FitResult:
    def blanked(matrix: np.ndarray, order: Sequence[str]) -> np.ndarray:
        lost = np.array([name in names for name in order])
        return np.where(lost[:, None] | lost, np.nan, matrix)

    return replace(
        result,
        parameters=result.parameters | dict.fromkeys(names, Estimate(np.nan, np.nan)),
        covariance=blanked(result.covariance, Params._fields),
        covariance_dn=blanked(result.covariance_dn, DN_NAMES),
    )


def _blank(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.full_like(values, np.nan) for name, values in columns.items()}


def without_unmeasured(result: FitResult) -> FitResult:
    """Return a scene's result with the parameters that it cannot measure marked unknown.

    A bright background shows only one combination of bias and read noise, and no register CIC.
    """
    if not result.levels:
        return result
    bias, noise, ratio = (result.parameters[name] for name in ("bias_dn", "read_noise_dn", "cic_ratio"))
    lit = least_flux(result) > FEW_EMPTY_FLUX
    no_bias = bias.error > noise.value * (0.1 if lit else 1.0) or has_absurd_register_cic(result)
    no_noise = noise.error > noise.value * (0.1 if lit else 0.3) or (noise.at_bound and (lit or no_bias))
    no_noise |= no_bias and not noise.fixed
    names = ["bias", "bias_dn", "flux"] if no_bias else []
    if no_noise:
        names += ["read_noise", "read_noise_dn"]
    if not ratio.fixed and (no_bias or ratio.error > CIC_RATIO_PRIOR / 2):
        names += ["register_cic", "cic_ratio"]
    result = _unknown(result, names)
    growth = result.parameters.get("cic_per_flux")
    if growth and (growth.error > 0.8 * CIC_PER_FLUX_PRIOR or (no_bias and not growth.fixed)):
        result = replace(
            result, parameters={k: v for k, v in result.parameters.items() if k != "cic_per_flux"}
        )
    if not no_bias:
        return result
    note = (
        "the background leaves no pixel empty, or none clearly so, and so the bias, read noise and flux are "
        "not measured. The gain is from the rise of the noise with the light. Darks in `jaxcic joint` give "
        "the rest"
    )
    fluxes = {name: np.full_like(result.levels[name], np.nan) for name in ("flux", "flux_error")}
    found = (*result.diagnostics, warning("no_empty_pixels", note)) if result.valid else result.diagnostics
    return replace(result, frames=_blank(result.frames), levels=result.levels | fluxes, diagnostics=found)


def _too_wide(gain: Estimate) -> bool:
    """Return whether a widened error is too wide to be trusted itself."""
    return gain.error > max(LOOSEST * gain.value, 2 * (gain.formal_error or np.inf))


def _gross_drift(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if the gain changes during the recording by more than any error could cover."""
    for each in fitted_histogram(result).diagnostics:
        if each.code == "gain_drift" and (scatter := each.values["scatter"]) > LOOSEST:
            message = f"the gain changes during the recording, by {scatter:.0%} rms"
            yield error("gain_drift", f"{message}. Fit shorter parts, with --frames", **each.values)


def _gross_misfit(result: FitResult) -> Iterator[Diagnostic]:
    gain, (chi2, dof, _) = result.parameters["gain_dn"], result.goodness
    if result.model != "exact" or not (is_gross(result) or (gain.robust_error and _too_wide(gain))):
        return
    hist = fitted_histogram(result)
    remedy = "Look at the residuals with --plot; a --range may leave the cause out"
    if len(hist.counts) > 1:
        remedy = "Look at the residuals with --plot, and fit any unlike parts apart with --frames or --region"
    if any(each.fixed for each in result.parameters.values()):
        remedy = "Check the values that you fixed, or look at the residuals with --plot"
    elif not cross_checks.header_shows_emccd(hist):
        other = (
            "a photomultiplier or an intensifier" if has_plain_peak(result) else "a CCD or an sCMOS camera"
        )
        remedy = (
            f"No header names an EMCCD, so they may be from {other}. If not: {remedy[0].lower()}{remedy[1:]}"
        )
    message = f"an EMCCD's model does not describe these pixels (χ²/dof = {chi2 / dof:.3g}). {remedy}"
    yield error("misfit", message, chi2=chi2, dof=dof)


def _disagreement(result: FitResult) -> Iterator[Diagnostic]:
    for name, (parts, remedy) in advice.PARTS.items():
        test = result.checks.get(name)
        if test and test.rejected and _too_wide(result.parameters["gain_dn"]):
            message = f"the {parts} give different gains (χ² = {test.chi2:.0f} for {test.dof})"
            if name == "levels" and fitted_histogram(result).frames_read == 1:
                remedy = f"One frame cannot tell fine detail from noise, so give several. {remedy}"
            yield error("gain_differs", f"{message}. {remedy}", chi2=test.chi2, dof=test.dof)


def _thresholded(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if the counts begin abruptly at their full height, and no peak explains that."""
    hist, noise = fitted_histogram(result), result.parameters["read_noise_dn"]
    if result.levels or result.parameters["bias_dn"].fixed:
        return
    counts = hist.counts.sum(axis=0)
    first = int(np.argmax(counts > 0))
    # A cut may leave the upper half of the peak, which then fits well.
    no_half_peak = hist.cut_below and (result.goodness.rejected or relative_error(noise) > 1 / 3)
    # A peak that is truly narrower than a bin stands far above the bins after it.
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


def _imprecise(result: FitResult) -> Iterator[Diagnostic]:
    gain, flux = result.parameters["gain_dn"], result.parameters["flux"]
    precision = relative_error(gain)
    fixed = {
        name.replace("register_cic", "cic_ratio") for name, each in result.parameters.items() if each.fixed
    }
    free = [name for name in ("bias_dn", "read_noise_dn", "cic_ratio") if name not in fixed]
    to_fix = " ".join("--fix register_cic=0" if name == "cic_ratio" else f"--fix {name}=…" for name in free)
    if result.levels and not precision < LOOSEST:
        remedy = "Use more frames, or a wider range of light"
        if result.error_budget.get("readout_response", 0.0) > gain.error / np.sqrt(2):
            remedy = "The read-out response is poorly measured, so use a larger region or more frames"
        elif least_flux(result) > FEW_EMPTY_FLUX and free:
            remedy += f", or take what darks give: {to_fix}"
        yield error(
            "imprecise_gain",
            f"these frames fix the gain only to {min(precision, 9.99):.0%}, too loosely "
            f"for its error to hold. {remedy}",
            relative_error=precision,
        )
    if not result.levels and flux.value > LIT_FLUX and free and not precision < _LOOSEST_FLAT:
        yield error(
            "no_bias_peak",
            "there is no zero-electron peak, so gain and flux cannot be told apart from the rest; "
            f"take those from darks and fix them: {to_fix}",
        )
    if not precision < 1:
        remedy = f", or fix what you know: {to_fix}" if free else ""
        yield error(
            "imprecise_gain",
            "the gain cannot be told apart from the flux: its error is as large as itself. "
            f"Use more pixels{remedy}",
            relative_error=precision,
        )
    if gain.at_bound or not significant(np.log(gain.value * working_e_per_dn(result)), precision):
        message = (
            "no multiplication measurable: the gain is on a bound, or within its errors of 1. "
            "Use more pixels, or record with a higher gain"
        )
        yield error("imprecise_gain", message, relative_error=precision)
