"""What another model makes of pixels that reject the fitted one. Its residuals may understate the harm."""

from dataclasses import replace

import numpy as np

from jaxcic.errors import InputError
from jaxcic.fitting.engine.derivatives import GAIN
from jaxcic.fitting.judging import advice, errors, verdict
from jaxcic.fitting.judging.goodness import goodness
from jaxcic.fitting.problem import Problem, starting_points
from jaxcic.fitting.solving import Solution, best_of, solve
from jaxcic.results.fit_result import Fault, FitResult, fitted_histogram

# Two ways for a tail to be longer, each in steps: a Gamma spread of light, and a few pixels far out.
_TAILS = {
    "long_tail": (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 0.92),
    "outliers": (1e-6, 1e-5, 1e-4, 1e-3, 1e-2),
}
# Twice the rise in log-likelihood: 4 σ.
_EVIDENCE = 16.0
_LONG_TAIL = (
    "the tail is longer than one gain makes it, as from light that differs from pixel to pixel and does not "
    "repeat, warm pixels in a lone frame, or a hot stage"
)


def needs_a_rival(result: FitResult) -> bool:
    return result.valid and result.goodness.rejected and not result.parameters["gain_dn"].fixed


def against_unseen_light(problem: Problem, solution: Solution, result: FitResult) -> FitResult:
    """Light that no neighbour or other frame shows passes for gain, and leaves only a slightly long tail."""
    unexplained = result.fault is Fault.MISFIT
    # Register charge that was left out would give a long tail too.
    complete = problem.model == "exact" and not problem.sets[0].fixed.keys() & {"register_cic", "cic_ratio"}
    if not complete or not (needs_a_rival(result) or (unexplained and not verdict.is_gross(result))):
        return result
    gain = result.parameters["gain_dn"]
    factors = [_gain_with_tail(problem, solution, kind) for kind in _TAILS]
    other = gain.value * max(factors, key=lambda factor: abs(factor - 1))
    if abs(other - gain.value) < gain.error:
        return result
    cause = f"{_LONG_TAIL}. Allowing for that gives {other:.3g} DN/e⁻"
    remedy = "Use more frames or a smoother --region, or try `jaxcic hot-stages` on darks"
    result = _reaching(replace(result, warnings=result.warnings[unexplained:]), other, cause, remedy)
    return result if result.valid else replace(result, fault=Fault.LONG_TAIL)


def _gain_with_tail(problem: Problem, solution: Solution, kind: str) -> float:
    """The gain, over the fitted one, with the likeliest tail of this kind; 1 if the pixels want none."""
    size, rival, best, fresh = 0.0, problem, solution, []
    if kind == "outliers":
        # A few far pixels can hold a fit at a second maximum, where register charge stands for all the flux.
        fresh = [problem.vector([next(starting_points(problem.sets[0], problem.model, problem.stages))])]
    for longer in _TAILS[kind]:
        trial = Problem(problem.sets, problem.model, problem.stages, tail={kind: longer})
        try:
            found = best_of([solve(trial, x) for x in [best.x, *fresh]])
        except InputError:
            break
        if found.value <= best.value:
            break
        size, rival, best = longer, trial, found
    # Some other misfit, which this only eases, inflates the rise as it does χ².
    inflation = errors.misfit_factor(*goodness(rival, best.x), scene=False)
    if 2 * (best.value - solution.value) < _EVIDENCE * inflation:
        return 1.0
    entry = problem.index[0][0, GAIN]
    return float(best.x[entry] / solution.x[entry] * (1 - size * (kind == "long_tail")))


def against_exact(result: FitResult, exact: FitResult) -> FitResult:
    """For a fit of an approximate model."""
    if not exact.valid:
        warnings = (exact.warnings[0], *fitted_histogram(result).warnings)
        return replace(result, valid=False, fault=exact.fault, warnings=warnings)
    gain, found = result.parameters["gain_dn"], exact.parameters["gain_dn"]
    note = (
        f"the fit is rejected. Likely cause: the {result.model} model's approximations. "
        f"The exact model gives {found} DN/e⁻, and the gain's error was widened to reach that"
    )
    return widened(result, max(np.hypot(gain.error, (found.value - gain.value) / 2), found.error), note)


def against_own_fit(result: FitResult, alone: FitResult) -> FitResult:
    """For one data set of a joint fit whose sharing is rejected."""
    gain, own = result.parameters["gain_dn"], alone.parameters["gain_dn"]
    if not result.valid or not abs(own.value - gain.value) > max(gain.error, 2 * own.error):
        return result
    return _reaching(result, own.value, f"alone, these frames give {own} DN/e⁻", "Share fewer parameters")


def _reaching(result: FitResult, other: float, cause: str, remedy: str) -> FitResult:
    """With an error that reaches the `other` gain at two of it; not valid if that is too wide to trust."""
    gain = result.parameters["gain_dn"]
    error = np.hypot(gain.error, (other - gain.value) / 2)
    if not result.valid or error > verdict.LOOSEST * gain.value:
        return replace(widened(result, error, f"{cause}. {remedy}"), valid=False)
    return widened(result, error, f"{cause}, and the gain's error was widened to reach that")


def widened(result: FitResult, error_dn: float, note: str) -> FitResult:
    """With this error of the gain, and `note` in place of the warning that the fit is rejected."""
    ratio = error_dn / result.parameters["gain_dn"].error
    wider = {
        name: replace(
            each,
            error=ratio * each.error,
            robust_error=ratio * each.error,
            formal_error=each.formal_error or each.error,
        )
        for name, each in result.parameters.items()
        if name in ("gain", "gain_dn") and np.isfinite(each.value)
    }
    scale = np.where(np.arange(5) == GAIN, ratio, 1.0)
    return replace(
        result,
        parameters=result.parameters | wider,
        covariance=result.covariance * np.outer(scale, scale),
        covariance_dn=result.covariance_dn * np.outer(scale, scale),
        warnings=(note, *(text for text in result.warnings if text not in advice.misfit(result))),
    )
