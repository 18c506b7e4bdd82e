"""Decide whether a fit has measured a gain, and if not, name the one cause.

Errors are sought in a fixed order, with each cause before its usual consequences, and only the first is told.
A result has `levels` (of brightness) if it is of a scene, whose light is uneven. Register CIC is charge made
in the gain register: `cic_ratio` is its rate over that of multiplication, and rises by `cic_per_flux` per e⁻.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import Diagnostic, first_error, info, warning
from jaxcic.fitting.judging import advice, cross_checks, failures
from jaxcic.fitting.judging.error_budget import GAIN_VARIES
from jaxcic.fitting.judging.multiplication import least_flux, no_multiplication
from jaxcic.fitting.problem import CIC_PER_FLUX_PRIOR, CIC_RATIO_PRIOR
from jaxcic.histogram.counts import header_value
from jaxcic.histogram.guesses import FEW_EMPTY_FLUX
from jaxcic.params import Params
from jaxcic.results.fit_result import DN_NAMES, Estimate, FitResult, fitted_histogram
from jaxcic.significance import significant

_MULTIPLICATION = ("gain", "flux", "register_cic", "gain_dn", "cic_ratio")
_READOUT = ("bias", "read_noise", "bias_dn", "read_noise_dn")
# A warning that the gain varies is kept only after these errors, which it can explain.
_OF_A_MEASURED_GAIN = ("misfit", "long_tail", "gain_differs", "imprecise_gain")
# A scene's bias and read noise are reported only if their errors are under these multiples of the read noise.
_BIAS_ERROR, _NOISE_ERROR = 1.0, 0.3
_ERROR_IF_BRIGHT = 0.1  # For both, if no pixel is empty. They then trade non-linearly against each other.
# With an error above these, most of what a scene says of its register CIC is the prior.
_CIC_RATIO_ERROR, _CIC_PER_FLUX_ERROR = 0.5 * CIC_RATIO_PRIOR, 0.8 * CIC_PER_FLUX_PRIOR


def judged(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> FitResult:
    """Return the result with its diagnostics, or a fit of read noise alone if no gain is measurable."""
    if result.parameters["gain_dn"].fixed or first_error(_before_the_fit(result)):
        return assessed(result)
    cause = no_multiplication(result, read_noise_alone)
    if cause is None or cause.code == "imprecise_gain":
        return assessed(result, cause)
    return without_gain(read_noise_alone(), _eight_bits_or(cause, result))


def assessed(result: FitResult, imprecise: Diagnostic | None = None) -> FitResult:
    """Return the result with its diagnostics, given that its pixels show multiplication.

    The error `imprecise` is told if no other cause is found.
    """
    if cause := first_error(_before_the_fit(result)):
        return without_unmeasured(refused(result, cause))
    if cause := first_error(_after_the_fit(result)) or imprecise:
        return without_unmeasured(refused(result, _eight_bits_or(cause, result)))
    hist = fitted_histogram(result)
    found = [*hist.diagnostics, *cross_checks.eight_bits(hist), *cross_checks.against_header(result)]
    warnings_first = sorted([*found, *advice.cautions(result)], key=lambda each: each.severity == "info")
    return without_unmeasured(replace(result, diagnostics=tuple(warnings_first)))


def _eight_bits_or(cause: Diagnostic, result: FitResult) -> Diagnostic:
    """Return `cause`, unless the values look scaled to 8 bits, which is then the likelier one."""
    return replace(next(cross_checks.eight_bits(fitted_histogram(result)), cause), severity="error")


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
    yield from cross_checks.processed(hist)
    # Frames that were smoothed, or had their own mean subtracted, would also set off the later checks.
    yield from _coded(result, "own_mean_subtracted")
    yield from _coded(result, "filtered")
    if result.goodness.rejected or not result.converged or hist.faults:
        yield from cross_checks.two_sided_tails(hist)
    yield from _coded(result, "eight_bit")
    yield from cross_checks.eight_bits(hist)
    yield from hist.diagnostics
    yield from _coded(result, "optimiser_stopped")


def _after_the_fit(result: FitResult) -> Iterator[Diagnostic]:
    if result.parameters["gain_dn"].fixed and result.converged:
        return
    yield from failures.thresholded(result)
    yield from failures.gross_drift(result)
    yield from failures.gross_misfit(result)
    if not result.converged:
        yield from _coded(result, "not_converged")
    yield from failures.disagreement(result)
    yield from failures.imprecise(result)
    yield from cross_checks.against_header(result)
    yield from cross_checks.against_differences(result)
    yield from cross_checks.unsorted_light(result)


def _coded(result: FitResult, code: str) -> list[Diagnostic]:
    return [each for each in result.diagnostics if each.code == code]


def without_gain(gaussian: FitResult, cause: Diagnostic) -> FitResult:
    """Return a fit of read noise alone, with every parameter of the multiplication marked unknown."""
    hist = fitted_histogram(gaussian)
    lit = (hist.signal_variance or hist.group_variance) and header_value(hist, "exposure") != 0
    # A signal that varies within or between frames shows light, so the Gaussian is not bias and read noise.
    readout = [name for name in _READOUT if lit and not gaussian.parameters[name].fixed]
    result = replace(_set_to_nan(gaussian, (*_MULTIPLICATION, *readout)), error_budget={}, share_used=None)
    result = refused(replace(result, frames=_blank(result.frames)) if "bias_dn" in readout else result, cause)
    if lit or cause.code in ("eight_bit", "too_few_pixels"):
        return result
    bias, noise = (gaussian.parameters[name] for name in ("bias_dn", "read_noise_dn"))
    message = f"if the frames are dark, the bias is {bias} DN and the read noise {noise} DN"
    return replace(result, diagnostics=(*result.diagnostics, info("level_and_noise", message)))


def has_absurd_register_cic(result: FitResult) -> bool:
    """Return whether a scene's register CIC far exceeds its prior, as when it mimics a blurred bias peak."""
    ratio = result.parameters["cic_ratio"]
    return bool(result.levels) and not ratio.fixed and bool(significant(ratio.value, CIC_RATIO_PRIOR))


def _set_to_nan(result: FitResult, names: Collection[str]) -> FitResult:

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
    bias_limit, noise_limit = (_ERROR_IF_BRIGHT, _ERROR_IF_BRIGHT) if lit else (_BIAS_ERROR, _NOISE_ERROR)
    no_bias = bias.error > noise.value * bias_limit or has_absurd_register_cic(result)
    no_noise = noise.error > noise.value * noise_limit or (noise.at_bound and (lit or no_bias))
    no_noise |= no_bias and not noise.fixed
    names = ["bias", "bias_dn", "flux"] if no_bias else []
    if no_noise:
        names += ["read_noise", "read_noise_dn"]
    if not ratio.fixed and (no_bias or ratio.error > _CIC_RATIO_ERROR):
        names += ["register_cic", "cic_ratio"]
    result = _set_to_nan(result, names)
    per_flux = result.parameters.get("cic_per_flux")
    if per_flux and (per_flux.error > _CIC_PER_FLUX_ERROR or (no_bias and not per_flux.fixed)):
        others = {name: each for name, each in result.parameters.items() if name != "cic_per_flux"}
        result = replace(result, parameters=others)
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
