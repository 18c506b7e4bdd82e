"""One model's nested fits to one histogram: with and without Q, and with the read-out fixed or free."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxcic.diagnostics import error
from jaxcic.fitting.estimates import summarise
from jaxcic.fitting.fixing import fixed_in_electrons
from jaxcic.fitting.judging import alternatives, verdict
from jaxcic.fitting.problem import DataSet, Problem, has_one_maximum, starting_points
from jaxcic.fitting.single import fit_read_noise, with_ridge_error
from jaxcic.fitting.solving import Solution, best_of, solve
from jaxcic.histogram.public import Histogram
from jaxcic.results.fit_result import FitResult, working_point

_READOUT = ("bias", "read_noise", "bias_dn", "read_noise_dn")


class Variant(NamedTuple):
    """One of the paper's four fits."""

    readout_fixed: bool
    without_cic: bool

    def fix(self, given: Mapping[str, float]) -> dict[str, float]:
        kept = {
            name: float(value) for name, value in given.items() if self.readout_fixed or name not in _READOUT
        }
        return kept | ({"register_cic": 0.0} if self.without_cic else {})

    def is_within(self, other: "Variant") -> bool:
        """Return whether this fit is nested in `other`: it fixes all that `other` does, and more."""
        return self != other and all(mine >= theirs for mine, theirs in zip(self, other, strict=True))


class Nested(NamedTuple):
    """A variant's maximum. Where `fit` would find no multiplication, it is kept, but is not valid."""

    result: FitResult
    multiplied: bool


def variants(model: str, fix: Mapping[str, float]) -> list[Variant]:
    """Return every variant to fit, each after the more general ones in which it is nested."""
    readouts = (False, True) if any(name in _READOUT for name in fix) else (False,)
    cics = (False,) if model == "standard" else (False, True)
    return [Variant(readout, cic) for readout in readouts for cic in cics]


def fit_variants(
    hist: Histogram, model: str, fix: Mapping[str, float], stages: int, lead: FitResult
) -> dict[Variant, Nested]:
    """Fit every variant to `hist` as it stands, adding no cut. `lead` is a fit of it. Needs float64."""
    problems: dict[Variant, Problem] = {}
    states: dict[Variant, Solution] = {}
    for variant in variants(model, fix):
        data = DataSet(hist, fixed_in_electrons(variant.fix(fix), model, hist.e_per_dn, stages))
        problem = problems[variant] = Problem([data], model, stages)
        first, *others = (problem.vector([point]) for point in starting_points(data, model, stages))
        if lead.model == model and not states and lead.valid:
            first = problem.vector([working_point(lead)])
        starts = [first, *(state.x for each, state in states.items() if variant.is_within(each))]
        state = _highest(problem, starts)
        found, _ = problem.params(state.x)
        ambiguous = not hist.levels and not has_one_maximum(found.gain, found.read_noise, found.flux)
        if ambiguous or not state.converged:
            state = _highest(problem, [state.x, *others])
        states[variant] = state

    # A fit can be no worse than one that is nested in it; if it is, it goes on from that one's maximum.
    for variant in reversed(states):
        for inner in (state for each, state in states.items() if each.is_within(variant)):
            if inner.value > states[variant].value:
                states[variant] = _at_least(solve(problems[variant], inner.x), inner.value)

    return {each: _judged(problems[each], state, each.fix(fix)) for each, state in states.items()}


def has_gain(result: FitResult) -> bool:
    return bool(np.isfinite(result.parameters["gain_dn"].value))


def _judged(problem: Problem, state: Solution, fix: dict[str, float]) -> Nested:
    data, model, stages = problem.sets[0], problem.model, problem.stages
    own = with_ridge_error(problem, state, summarise(problem, state))
    options = data.histogram.options | {"model": model, "stages": stages, "fix": fix}
    own = replace(own, provenance=own.provenance | {"options": options})
    result = verdict.judged(own, cache(partial(fit_read_noise, data, model, stages)))
    if result.valid and result.goodness.rejected and (model != "exact" or fix.get("register_cic") == 0):
        reason = "this fit leaves register CIC out, or approximates it, and is rejected"
        return Nested(verdict.refused(result, error("approximate_model", reason)), True)
    if has_gain(result):
        return Nested(alternatives.with_longer_tail(problem, state, result), True)
    reason = "this fit measures no multiplication, and serves only for comparison"
    return Nested(verdict.refused(own, error("no_multiplication", reason)), False)


def _highest(problem: Problem, starts: list[np.ndarray]) -> Solution:
    states = [solve(problem, np.clip(start, problem.lower, problem.upper)) for start in starts]
    return best_of(states)


def _at_least(state: Solution, value: float) -> Solution:
    """Return the solution with at least this value, below which only round-off can have taken it."""
    return state._replace(best=state.best._replace(value=max(state.best.value, value)))
