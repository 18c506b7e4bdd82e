"""One model's nested fits: with bias and read noise fixed or free, and with and without register CIC.

That is clock-induced charge made inside the gain register. The "standard" model never has any.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxcic.diagnostics import error, first_error
from jaxcic.fitting.estimates import summarise
from jaxcic.fitting.fixing import fixed_in_electrons
from jaxcic.fitting.judging import alternatives, verdict
from jaxcic.fitting.problem import DataSet, Problem, has_one_maximum, starting_points
from jaxcic.fitting.single import fit_read_noise, with_profiled_gain_error
from jaxcic.fitting.solving import Solution, best_of, solve
from jaxcic.histogram.public import Histogram
from jaxcic.results.comparison import ComparedFit, label
from jaxcic.results.fit_result import FitResult, fitted_point

READOUT = ("bias", "read_noise", "bias_dn", "read_noise_dn")


class Variant(NamedTuple):
    """One of the four kinds of fit in Ludwick (2025). "Read-out" means the bias and the read noise."""

    readout_fixed: bool
    without_cic: bool

    def fix(self, given: Mapping[str, float]) -> dict[str, float]:
        """Return the values that this variant holds, out of those that the user has `given`."""
        kept = {
            name: float(value) for name, value in given.items() if self.readout_fixed or name not in READOUT
        }
        return kept | ({"register_cic": 0.0} if self.without_cic else {})

    def is_within(self, other: "Variant") -> bool:
        """Return whether this fit is nested in `other`: it fixes all that `other` does, and more."""
        return self != other and all(mine >= theirs for mine, theirs in zip(self, other, strict=True))


# One model's fits.
Family = dict[Variant, ComparedFit]


def variants(model: str, fix: Mapping[str, float]) -> list[Variant]:
    """Return every variant to fit, each after the more general ones in which it is nested."""
    readouts = (False, True) if any(name in READOUT for name in fix) else (False,)
    cics = (False,) if model == "standard" else (False, True)
    return [Variant(readout, cic) for readout in readouts for cic in cics]


def fit_variants(
    hist: Histogram, model: str, fix: Mapping[str, float], stages: int, first_fit: FitResult
) -> Family:
    """Fit every variant to the same bins of `hist`, so that their likelihoods compare. Needs float64.

    `first_fit` is an earlier fit to `hist`, which gives a starting point.
    """
    solutions: dict[Variant, Solution] = {}
    for variant in variants(model, fix):
        data = DataSet(hist, fixed_in_electrons(variant.fix(fix), model, hist.e_per_dn, stages))
        problem = Problem([data], model, stages)
        first, *others = (problem.vector([point]) for point in starting_points(data, model, stages))
        if first_fit.model == model and not solutions and first_fit.valid:
            first = problem.vector([fitted_point(first_fit)])
        starts = [first, *(solution.x for each, solution in solutions.items() if variant.is_within(each))]
        solution = _highest(problem, starts)
        params, _ = problem.params(solution.x)
        # In uneven light (`levels`), the rise of the noise with the brightness rules out a second maximum.
        ambiguous = not hist.levels and not has_one_maximum(params.gain, params.read_noise, params.flux)
        if ambiguous or not solution.converged:
            solution = _highest(problem, [solution.x, *others])
        solutions[variant] = solution

    # A fit can be no worse than one that is nested in it; if it is, restart it from that one's maximum.
    for variant in reversed(solutions):
        for inner in (solution for each, solution in solutions.items() if each.is_within(variant)):
            if inner.value > solutions[variant].value:
                solutions[variant] = _restarted(solutions[variant].problem, inner)

    family = {}
    for variant, solution in solutions.items():
        result = _judged(solution, variant.fix(fix))
        family[variant] = ComparedFit.of(result, label(model, *variant), variant.readout_fixed)
    return family


def has_gain(result: FitResult) -> bool:
    """Return whether a result of `fit` gives a gain. It gives none if no multiplication is measurable."""
    return bool(np.isfinite(result.parameters["gain_dn"].value))


def shows_multiplication(variant: ComparedFit) -> bool:
    """Return whether a variant measures a gain. Unlike a result of `fit`, it holds a value either way."""
    cause = first_error(variant.diagnostics)
    return cause is None or cause.code != "no_multiplication"


def _judged(solution: Solution, fix: dict[str, float]) -> FitResult:
    data, model, stages = solution.data, solution.problem.model, solution.problem.stages
    unjudged = with_profiled_gain_error(solution, summarise(solution))
    options = data.histogram.options | {"model": model, "stages": stages, "fix": fix}
    unjudged = replace(unjudged, provenance=unjudged.provenance | {"options": options})
    result = verdict.judged(unjudged, cache(partial(fit_read_noise, data, model, stages)))
    if result.valid and result.goodness.rejected and (model != "exact" or fix.get("register_cic") == 0):
        reason = "this fit leaves register CIC out, or approximates it, and is rejected"
        return verdict.refused(result, error("approximate_model", reason))
    if has_gain(result):
        return alternatives.with_longer_tail(solution, result)
    reason = "this fit measures no multiplication, and serves only for comparison"
    return verdict.refused(unjudged, error("no_multiplication", reason))


def _highest(problem: Problem, starts: list[np.ndarray]) -> Solution:
    return best_of([solve(problem, np.clip(start, problem.lower, problem.upper)) for start in starts])


def _restarted(problem: Problem, inner: Solution) -> Solution:
    """Refit from a nested fit's maximum. Only round-off can give a lower value, so keep the higher one."""
    solution = solve(problem, inner.x)
    return replace(solution, best=solution.best._replace(value=max(solution.value, inner.value)))
