"""Whether a fit has measured a gain, and if not, why."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import Diagnostic, error, first_error, warning
from jaxcic.fitting.judging import advice, cross_checks
from jaxcic.fitting.judging.multiplication import LIT_FLUX, has_plain_peak, least_flux, why_unmultiplied
from jaxcic.fitting.problem import CIC_PER_FLUX_PRIOR, CIC_RATIO_PRIOR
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

_NO_EMPTY_PIXELS = 4.0
# An excess χ² for each pixel: the model is then off by over a tenth in the typical pixel's bin.
_GROSS = 0.02
# Beyond this relative error, one that was widened for a misfit, or a scene's, is not itself to be trusted.
LOOSEST = 0.15
# In evenly bright frames the gain lies on a curved ridge, along which an error holds only up to this.
_LOOSEST_FLAT = 0.05
_MULTIPLICATION = ("gain", "flux", "register_cic", "gain_dn", "cic_ratio")
_REMEDIES = {
    "levels": "If the camera is not linear, give --nonlinearity or a lower --saturation",
    "halves": "Fit them apart, with --frames or --region",
}


def judged(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> FitResult:
    """Return the result with its diagnostics, or a fit of read noise alone if no gain is measurable."""
    settled = result.parameters["gain_dn"].fixed or any(_not_raw(result))
    reason = None if settled else why_unmultiplied(result, read_noise_alone)
    return without_gain(read_noise_alone(), reason) if reason else assessed(result)


def assessed(result: FitResult) -> FitResult:
    """Return the result with its diagnostics, given that its pixels show multiplication."""
    from_header = list(cross_checks.against_header(result, has_plain_peak(result)))
    if cause := first_error(_causes(result, from_header)):
        return without_unseen(refused(result, cause))
    found = (*fitted_histogram(result).diagnostics, *from_header, *advice.cautions(result))
    return without_unseen(replace(result, diagnostics=found))


def refused(result: FitResult, cause: Diagnostic) -> FitResult:
    """Return the result with this one error, followed by what was found in its frames.

    Other errors tend to follow from the first, and their remedies would not help, so they are left out.
    """
    found = fitted_histogram(result).diagnostics
    others = (each for each in found if each.severity != "error" and each.code != cause.code)
    return replace(result, diagnostics=(cause, *others))


def _causes(result: FitResult, from_header: list[Diagnostic]) -> Iterator[Diagnostic]:
    """Yield the reasons why a fit is not valid, with each cause before its usual consequences."""
    yield from _not_raw(result)
    if result.parameters["gain_dn"].fixed and result.converged:
        return
    yield from _peak_cut_away(result)
    yield from _gross_misfit(result)
    if not result.converged:
        yield from (each for each in result.diagnostics if each.code == "not_converged")
    yield from _disagreement(result)
    yield from _imprecise(result)
    yield from from_header
    yield from cross_checks.against_differences(result)
    yield from cross_checks.unsorted_light(result)


def without_gain(plain: FitResult, reason: str) -> FitResult:
    """Return a fit of read noise alone, with every parameter of the multiplication marked unknown."""
    message = (
        f"no multiplication measurable: {reason}. "
        "Only bias and read noise are given, and they include any signal. "
        "If these frames are lit, take those two from darks: --fix bias_dn=… --fix read_noise_dn=…"
    )
    unknown = replace(_unknown(plain, _MULTIPLICATION), error_budget={})
    return refused(unknown, error("no_multiplication", message))


def is_gross(result: FitResult) -> bool:
    """Whether the model is far from the pixels, however many, or a parameter is on an absurd bound."""
    chi2, dof, _ = result.goodness
    gain, ratio, noise = (result.parameters[name] for name in ("gain_dn", "cic_ratio", "read_noise_dn"))
    absurd = gain.at_bound or (noise.at_bound and not result.levels) or (ratio.at_bound and ratio.value > 0)
    return result.goodness.rejected and (absurd or chi2 - dof > _GROSS * result.pixels + 6 * np.sqrt(2 * dof))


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


def without_unseen(result: FitResult) -> FitResult:
    """Under a bright background only one combination of bias and read noise shows, and no register CIC."""
    if not result.levels:
        return result
    bias, noise, ratio = (result.parameters[name] for name in ("bias_dn", "read_noise_dn", "cic_ratio"))
    lit = least_flux(result) > _NO_EMPTY_PIXELS
    no_bias = bias.error > noise.value * (0.1 if lit else 1.0)
    no_noise = noise.error > noise.value * (0.1 if lit else 0.3) or (noise.at_bound and (lit or no_bias))
    no_noise |= no_bias and not noise.fixed
    names = ["bias", "bias_dn", "flux"] * no_bias + ["read_noise", "read_noise_dn"] * no_noise
    names += ["register_cic", "cic_ratio"] * (
        not ratio.fixed and (no_bias or ratio.error > CIC_RATIO_PRIOR / 2)
    )
    result = _unknown(result, names)
    if (
        "cic_per_flux" in result.parameters
        and result.parameters["cic_per_flux"].error > 0.8 * CIC_PER_FLUX_PRIOR
    ):
        result = replace(
            result, parameters={k: v for k, v in result.parameters.items() if k != "cic_per_flux"}
        )
    if not no_bias:
        return result
    note = (
        "the background leaves no pixel empty, so the bias, read noise and flux are not measured. "
        "The gain is from the rise of the noise with the light. Darks in `jaxcic joint` give the rest"
    )
    blank = {name: np.full_like(values, np.nan) for name, values in result.frames.items()}
    fluxes = {name: np.full_like(result.levels[name], np.nan) for name in ("flux", "flux_error")}
    found = (*result.diagnostics, warning("no_empty_pixels", note)) if result.valid else result.diagnostics
    return replace(result, frames=blank, levels=result.levels | fluxes, diagnostics=found)


def _not_raw(result: FitResult) -> Iterator[Diagnostic]:
    """Yield what is wrong with the pixels themselves, whatever is fitted to them."""
    hist = fitted_histogram(result)
    if result.goodness.rejected or not result.converged or hist.faults:
        yield from cross_checks.subtracted_dark(hist)
    yield from cross_checks.processed(hist)
    yield from (each for each in hist.diagnostics if each.severity == "error")


def _overstretched(gain: Estimate) -> bool:
    """Whether a widened error is too wide to be trusted itself."""
    return gain.error > max(LOOSEST * gain.value, 2 * (gain.formal_error or np.inf))


def _gross_misfit(result: FitResult) -> Iterator[Diagnostic]:
    gain, (chi2, dof, _) = result.parameters["gain_dn"], result.goodness
    if result.model != "exact" or not (is_gross(result) or (gain.robust_error and _overstretched(gain))):
        return
    remedy = "Look at the residuals with --plot; a --region or a --range may leave the cause out"
    if any(each.fixed for each in result.parameters.values()):
        remedy = "Check the values that you fixed, or look at the residuals with --plot"
    message = (
        f"the model does not describe these pixels (χ²/dof = {chi2 / dof:.3g}), from any start. {remedy}"
    )
    yield error("misfit", message, chi2=chi2, dof=dof)


def _disagreement(result: FitResult) -> Iterator[Diagnostic]:
    for name, parts in advice.PARTS.items():
        test = result.checks.get(name)
        if test and test.rejected and _overstretched(result.parameters["gain_dn"]):
            message = f"the {parts} give different gains (χ² = {test.chi2:.0f} for {test.dof})"
            yield error("gain_differs", f"{message}. {_REMEDIES[name]}", chi2=test.chi2, dof=test.dof)


def _peak_cut_away(result: FitResult) -> Iterator[Diagnostic]:
    """Yield an error if the counts only fall from a cut, and do not fit as the upper half of a peak."""
    hist, noise = fitted_histogram(result), result.parameters["read_noise_dn"]
    if result.levels or not hist.cut_below or result.parameters["bias_dn"].fixed:
        return
    counts = hist.counts.sum(axis=0)
    first = int(np.argmax(counts > 0))
    if counts.argmax() <= first + 1 and (result.goodness.rejected or relative_error(noise) > 1 / 3):
        yield error(
            "thresholded",
            f"the pixels below {hist.values[first]:g} DN were cut or set to one value, and with them the "
            "peak of empty pixels. Fit raw frames, or take from darks: --fix bias_dn=… --fix read_noise_dn=…",
            threshold_dn=float(hist.values[first]),
        )


def _imprecise(result: FitResult) -> Iterator[Diagnostic]:
    gain, flux = result.parameters["gain_dn"], result.parameters["flux"]
    precision = relative_error(gain)
    free = [name for name in ("bias_dn", "read_noise_dn", "cic_ratio") if not result.parameters[name].fixed]
    to_fix = " ".join("--fix register_cic=0" if name == "cic_ratio" else f"--fix {name}=…" for name in free)
    if result.levels and not precision < LOOSEST:
        remedy = (
            f", or take what darks give: {to_fix}" if least_flux(result) > _NO_EMPTY_PIXELS and free else ""
        )
        yield error(
            "imprecise_gain",
            f"these frames fix the gain only to {min(precision, 9.99):.0%}, too loosely "
            f"for its error to hold. Use more frames, or a wider range of light{remedy}",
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
        message = "no multiplication measurable: the gain is on a bound, or within its errors of 1"
        yield error("imprecise_gain", message, relative_error=precision)
