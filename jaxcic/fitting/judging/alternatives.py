"""Alternative models for a fit that χ² rejects, since its residuals may understate how far the gain is off.

A valid fit's gain can be quoted with its error. Register CIC is charge made inside the gain register.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from jaxcic.diagnostics import Diagnostic, first_error, warning
from jaxcic.errors import InputError
from jaxcic.fitting.engine.derivatives import GAIN
from jaxcic.fitting.judging import advice, verdict
from jaxcic.fitting.judging.error_budget import misfit_factor, with_term
from jaxcic.fitting.judging.failures import LOOSEST, is_gross
from jaxcic.fitting.judging.goodness import goodness
from jaxcic.fitting.problem import Problem
from jaxcic.fitting.solving import Solution, best_of, solve
from jaxcic.results.fit_result import Fault, FitResult, relative_error
from jaxcic.significance import SCREENING_TRIALS, significant

# The two kinds of longer tail, with the sizes that are tried in turn: the share of the apparent gain that is
# due to a Gamma-distributed flux, and the share of the pixels that are outliers, spread evenly over the bins.
_TAILS = {
    "long_tail": (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 0.92),
    "outliers": (1e-6, 1e-5, 1e-4, 1e-3, 1e-2),
}
# Refits stop this far below their maxima, in log-likelihood. That leaves the gain within √0.6 σ.
_NEAR_ENOUGH = 0.3
# A start whose gain is within this factor of a maximum's leads to that maximum.
_SAME_MAXIMUM = 1.5
_LONG_TAIL = (  # A hot stage is one of the register's that makes far more charge than the rest.
    "the tail is longer than one gain makes it, as from light that differs from pixel to pixel and does not "
    "repeat, warm pixels in a lone frame, or a hot stage"
)


class _TailFit(NamedTuple):
    """A fit with `tail`, a size for each kind in `_TAILS`. Its gain is `gain_ratio` times the plain fit's."""

    tail: dict[str, float]
    solution: Solution
    log_likelihood: float
    gain_ratio: float


def is_valid_but_rejected(result: FitResult) -> bool:
    return result.valid and advice.misfits(result) and not result.parameters["gain_dn"].fixed


def with_longer_tail(solution: Solution, result: FitResult) -> FitResult:
    """Widen a rejected fit's error if a model with a longer tail gives another gain.

    Light that varies between pixels, and does not repeat in neighbours or other frames, passes for gain. Its
    only trace is a slightly long tail.
    """
    unexplained = result.fault is Fault.MISFIT  # The fit was refused, with no cause known but its χ².
    # Register charge that was left out would give a long tail too.
    applies = result.model == "exact" and not solution.data.fixed.keys() & {"register_cic", "cic_ratio"}
    # Noise that was seen to grow faster than the light explains a long tail in another way.
    applies &= all(each.code != "bright_levels_depart" for each in result.diagnostics)
    if not applies or not (is_valid_but_rejected(result) or (unexplained and not is_gross(result))):
        return result
    gain = result.parameters["gain_dn"]
    plain = _TailFit({}, solution, solution.value, 1.0)
    spread, outliers = (_likeliest_tail(plain, kind) for kind in _TAILS)
    if spread.tail and outliers.log_likelihood > spread.log_likelihood:
        # A few outliers also favour a spread of light. So test the spread again, with the outliers fitted.
        spread = _likeliest_tail(outliers, "long_tail")
    other = gain.value * max(spread.gain_ratio, outliers.gain_ratio, key=lambda ratio: abs(ratio - 1))
    if abs(other - gain.value) < gain.error:
        return result
    cause = f"{_LONG_TAIL}. Allowing for that gives {other:.3g} DN/e⁻"
    remedy = "Use more frames or a smoother --region, or try `jaxcic hot-stages` on darks"
    return _widened_to_reach(result, warning("long_tail", cause, gain_dn=other), remedy)


def _likeliest_tail(base: _TailFit, kind: str) -> _TailFit:
    """Return the likeliest fit that adds this kind of tail to `base`; or `base`, if none is significant."""
    best, problem, entry = base, base.solution.problem, base.solution.index[0, GAIN]
    # A few far pixels can hold a fit at a second maximum, where register charge stands for all the flux.
    fresh = problem.first_start()
    for size in _TAILS[kind]:
        tail, x = base.tail | {kind: size}, best.solution.x
        trial = Problem(problem.sets, problem.model, problem.stages, tail=tail)
        starts = [x, fresh] if kind == "outliers" and x[entry] > _SAME_MAXIMUM * fresh[entry] else [x]
        try:
            refit = best_of([solve(trial, start, _NEAR_ENOUGH) for start in starts])
        except InputError:
            break
        if (height := refit.value + min(refit.distance, _NEAR_ENOUGH)) <= best.log_likelihood:
            break
        # The size of a long tail is the share of the fitted gain that is due to the light.
        ratio = refit.x[entry] / base.solution.x[entry] * (1 - tail.get("long_tail", 0.0))
        best = _TailFit(tail, refit, height, base.gain_ratio * float(ratio))
    if best is base:
        return base
    # Any misfit that remains inflates the rise in log-likelihood, as it does the variances.
    inflation = misfit_factor(*goodness(best.solution), scene=False)
    rise = 2 * (best.log_likelihood - base.log_likelihood) / inflation
    return best if significant(math.sqrt(rise), trials=SCREENING_TRIALS) else base


def with_no_register_cic(solution: Solution, result: FitResult) -> FitResult:
    """If register CIC is far beyond its prior, widen the error until 2σ covers the gain without any."""
    if not verdict.has_absurd_register_cic(result):
        return result
    data = replace(solution.data, fixed={**solution.data.fixed, "register_cic": 0.0})
    problem = Problem([data], result.model, result.stages)
    other = solve(problem, problem.first_start()).x[problem.index[0][0, GAIN]] / data.e_per_dn
    return with_term(result, "alternative_model", abs(other - result.parameters["gain_dn"].value) / 2)


def with_exact_model(result: FitResult, exact: FitResult) -> FitResult:
    """Widen the error of an approximate model's rejected fit until it covers the exact model's gain."""
    if cause := first_error(exact.diagnostics):
        return verdict.refused(result, cause)
    gain, exact_gain = result.parameters["gain_dn"], exact.parameters["gain_dn"]
    message = (
        f"the fit is rejected. Likely cause: the {result.model} model's approximations. "
        f"The exact model gives {exact_gain} DN/e⁻, and the gain's error was widened to reach that"
    )
    # The error must reach the exact model's gain within 2σ, and be no smaller than that model's error.
    term = math.sqrt(max((exact_gain.value - gain.value) ** 2 / 4, exact_gain.error**2 - gain.error**2))
    note = warning("approximate_model", message, gain_dn=exact_gain.value)
    return _explained(with_term(result, "alternative_model", term), note)


def with_separate_fit(result: FitResult, alone: FitResult) -> FitResult:
    """Widen one data set's error to cover its gain `alone`, if the sets of a joint fit disagree."""
    gain, own = result.parameters["gain_dn"], alone.parameters["gain_dn"]
    if not result.valid or not abs(own.value - gain.value) > max(gain.error, 2 * own.error):
        return result
    note = warning("separate_gain", f"alone, these frames give {own} DN/e⁻", gain_dn=own.value)
    return _widened_to_reach(result, note, "Share fewer parameters")


def _widened_to_reach(result: FitResult, note: Diagnostic, remedy: str) -> FitResult:
    """Widen the error until the gain in `note` lies within 2σ. If that is too wide, refuse the fit."""
    distance = abs(note.values["gain_dn"] - result.parameters["gain_dn"].value)
    result = with_term(result, "alternative_model", distance / 2)
    if not result.valid or relative_error(result.parameters["gain_dn"]) > LOOSEST:
        return verdict.refused(result, replace(note, severity="error", message=f"{note.message}. {remedy}"))
    message = f"{note.message}, and the gain's error was widened to reach that"
    return _explained(result, replace(note, message=message))


def _explained(result: FitResult, note: Diagnostic) -> FitResult:
    """Return the result with `note` in place of the diagnostic that only says that there is a misfit."""
    others = (each for each in result.diagnostics if each.code not in ("misfit", "small_misfit"))
    return replace(result, diagnostics=(note, *others))
