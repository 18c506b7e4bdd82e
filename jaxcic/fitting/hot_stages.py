"""The search for hot stages: those of the gain register that make more clock-induced charge than the rest.

At each position, the score for a hot stage's rate, less what the other parameters can absorb, is a standard
normal variable Z if the register is uniform. Z changes smoothly with position, so the chance that its maximum
exceeds z is at most P(Z > z) + L·exp(−z²/2)/2π, and close to that when small. L is the length of the curve
that the normalised scores trace on the unit sphere (Hotelling's tube formula; Davies's bound).
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcic.diagnostics import warning
from jaxcic.errors import InputError
from jaxcic.fitting.blocks import Block
from jaxcic.fitting.covariance import Covariance
from jaxcic.fitting.estimates import summarise
from jaxcic.fitting.fixing import fixed_in_electrons
from jaxcic.fitting.judging import verdict
from jaxcic.fitting.problem import DataSet, Problem
from jaxcic.fitting.single import fit
from jaxcic.fitting.solving import Solution, solve
from jaxcic.params import DEFAULT_STAGES, HotStages
from jaxcic.results.fit_result import Estimate, Maximum, fitted_histogram, fitted_point
from jaxcic.results.hot_stage_result import HotStage, HotStageSearch, StageTest

# Positions at which Z is computed. It changes slowly, and the fit of a stage then refines its position.
_POSITIONS = 41
# A rate (chance of a charge) within this many σ of 0 is too loosely measured for symmetric errors to hold.
_LEAST_SIGMAS = 3
# Where the other parameters leave less than this share of a rate's information, it is only round-off.
_LEAST_INFORMATION = 1e-8


def find_hot_stages(
    data: Any,
    *,
    most: int = 2,
    significance: float = 0.01,
    fix: Mapping[str, float] | None = None,
    stages: int = DEFAULT_STAGES,
    e_per_dn: float | None = None,
    **options: Any,
) -> HotStageSearch:
    """Fit the `exact` model with uniform register CIC, then add hot stages while the data call for them.

    Args:
        most: The most hot stages to fit, from 1 to 8.
        significance: A stage is added where its p-value, which allows for the search, is below this. With 1,
            `most` stages are always fitted.
        data, fix, stages, e_per_dn, options: As in `fit`.
    """
    if not isinstance(most, int | np.integer) or not 1 <= most <= 8:
        raise InputError(f"most must be a whole number from 1 to 8, not {most}")
    if not 0 < significance <= 1:
        raise InputError(f"significance must be above 0 and at most 1, not {significance}")
    uniform = fit(data, "exact", fix=fix, stages=stages, e_per_dn=e_per_dn, **options)
    search = HotStageSearch(uniform, uniform.parameters, uniform.goodness, uniform.diagnostics)
    if not uniform.converged or np.isnan(uniform.parameters["gain_dn"].value):
        return search
    data_set = DataSet(fitted_histogram(uniform), fixed_in_electrons(fix, "exact", uniform.e_per_dn, stages))
    params, hot = fitted_point(uniform), HotStages(np.empty(0), np.empty(0))
    with jax.enable_x64(True):
        for count in range(1, most + 1):
            problem = Problem([data_set], "exact", stages, hot_stages=count)
            positions, z, test = _scan(problem, params, hot)
            search = replace(search, tests=(*search.tests, test))
            if count == 1:
                search = replace(search, scan_stages=positions, scan_z=z)
            if test.p_value > significance:
                break
            solution = _fit_new_stage(problem, _with_stage(problem, params, hot, test.stage))
            params, search = problem.maximum(solution.x), _with_latest_fit(search, solution)
            hot = HotStages(*solution.x[_hot_entries(problem)])
    return search


def _hot_entries(problem: Problem) -> np.ndarray:
    """Return the hot stages' places in the problem's vector: a row for positions, and a row for rates."""
    (index,) = problem.index  # Axes: (frames, kinds of parameter). All frames share the hot stages.
    return index[0, problem.first_hot :].reshape(2, -1)


def _with_stage(problem: Problem, params: Maximum, hot: HotStages, stage: float) -> np.ndarray:
    """Return the problem's vector with one more hot stage, at this position and with a rate of 0."""
    return problem.vector([params], HotStages(np.append(hot.stage, stage), np.append(hot.rate, 0.0)))


def _scan(problem: Problem, params: Maximum, hot: HotStages) -> tuple[np.ndarray, np.ndarray, StageTest]:
    """Return positions for one more hot stage, Z at each, and the test of the greatest Z."""
    _, rate = _hot_entries(problem)[:, -1]
    others = problem.free & (np.arange(problem.layout.size) != rate)
    stages, z, length = [], [], 0.0
    previous = None
    for stage in np.linspace(1, problem.stages, _POSITIONS):
        x = _with_stage(problem, params, hot, stage)
        here = problem.evaluate(x)
        # The information between each parameter and the new stage's rate, which is each frame's last one.
        with_rate = problem.layout.total(here.information[:, :, -1])
        # Along this direction the rate rises by 1, and the other parameters imitate that as best they can.
        direction = -Covariance(problem.layout, here.information, others).times(with_rate[:, None])[:, 0]
        direction[rate] = 1.0
        change = np.concatenate([_change(block, direction[problem.index[0]]) for block in problem.blocks(x)])
        information = np.vdot(change, change)
        if not information > _LEAST_INFORMATION * with_rate[rate]:
            continue
        unit = change / np.sqrt(information)
        if previous is not None:
            length += 2 * np.arcsin(min(np.linalg.norm(unit - previous) / 2, 1.0))  # The arc over that chord.
        previous = unit
        stages.append(stage)
        z.append(here.score @ direction / np.sqrt(information))
    if not z:
        return np.empty(0), np.empty(0), StageTest(problem.stages / 2, 0.0, 1.0)
    best = int(np.argmax(z))
    top = float(z[best])
    p_value = math.erfc(top / math.sqrt(2)) / 2 + length / (2 * np.pi) * math.exp(-(max(top, 0) ** 2) / 2)
    return np.array(stages), np.array(z), StageTest(float(stages[best]), top, min(float(p_value), 1.0))


def _change(block: Block, direction: np.ndarray) -> np.ndarray:
    """Return the change of the expected counts along `direction`, in their standard deviations."""
    slope = np.einsum("kgn,gk->gn", block.slopes, direction[block.groups])  # Parameter k, frame g, bin n.
    pixels = block.counts.sum(axis=1, keepdims=True)
    return slope * np.sqrt(pixels / np.where(block.probabilities > 0, block.probabilities, 1.0))


def _fit_new_stage(problem: Problem, start: np.ndarray) -> Solution:
    """Find the rate with the position held, since the position means nothing while the rate is 0."""
    position, _ = _hot_entries(problem)[:, -1]
    held = Problem(problem.sets, problem.model, problem.stages, hot_stages=problem.hot_stages)
    held.hold(position, start[position])
    return solve(problem, solve(held, start).x)


def _with_latest_fit(search: HotStageSearch, solution: Solution) -> HotStageSearch:
    result = verdict.assessed(summarise(solution))
    problem, covariance = solution.problem, solution.covariance
    errors = np.where(covariance.informed, np.sqrt(np.abs(covariance.variances())), np.inf)
    bounded = (solution.x <= problem.lower) | (solution.x >= problem.upper)

    def estimate(entry: int) -> Estimate:
        return Estimate(float(solution.x[entry]), float(errors[entry]), at_bound=bool(bounded[entry]))

    found = [HotStage(estimate(stage), estimate(rate)) for stage, rate in _hot_entries(problem).T]
    diagnostics = result.diagnostics
    precise = all(each.rate.error < each.rate.value / _LEAST_SIGMAS for each in found)
    if not precise or any(each.stage.at_bound or each.rate.at_bound for each in found):
        message = "a hot stage is on a bound or loosely measured, so its errors are only a guide"
        diagnostics += (warning("imprecise_hot_stage", message),)
    return replace(
        search,
        parameters=result.parameters,
        goodness=result.goodness,
        found=tuple(sorted(found, key=lambda each: each.stage.value)),
        improvement=2 * (result.log_likelihood - search.uniform.log_likelihood),
        diagnostics=diagnostics,
    )
