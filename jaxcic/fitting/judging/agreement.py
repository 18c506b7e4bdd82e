"""Whether parts of the data agree on the gain: a score test that gives each part a gain of its own."""

import numpy as np

from jaxcic.fitting.covariance import Covariance
from jaxcic.fitting.engine.derivatives import GAIN
from jaxcic.fitting.problem import Problem
from jaxcic.fitting.solving import Solution
from jaxcic.results.fit_result import Goodness


def agreement(
    problem: Problem, solution: Solution, covariance: Covariance, number: int
) -> dict[str, Goodness]:
    """Test whether the gain is the same in both halves of the data, and at all of a scene's levels."""
    hist, index = problem.sets[number].histogram, problem.index[number]
    groups = np.arange(len(index))
    if len(index) < 2 or not problem.free[index[0, GAIN]] or not solution.converged:
        return {}
    if hist.levels is None:
        return {"halves": _score_test(problem, solution, covariance, number, 2 * groups // len(groups))}
    checks = {
        "levels": _score_test(
            problem, solution, covariance, number, groups * min(len(groups), 32) // len(groups)
        )
    }
    difference, error = hist.levels.halves
    return checks | ({"halves": Goodness.of((difference / error) ** 2, 1)} if error else {})


def _score_test(
    problem: Problem, solution: Solution, covariance: Covariance, number: int, parts: np.ndarray
) -> Goodness:
    index, first = problem.index[number], sum(map(len, problem.index[:number]))
    with_gain = solution.best.information[first : first + len(index), :, GAIN]
    own = np.bincount(parts, with_gain[:, GAIN])
    cross = np.zeros((problem.layout.size, len(own)))
    np.add.at(cross, (index, parts[:, None]), with_gain)
    response = covariance.times(cross)
    score = np.bincount(parts, solution.best.group_scores[first : first + len(index), GAIN])
    scale = 1 / np.sqrt(np.maximum(own, 1e-300))
    score = (score - solution.best.score @ response) * scale
    values, vectors = np.linalg.eigh((np.diag(own) - cross.T @ response) * np.outer(scale, scale))
    # Moving every part's gain alike is no test, for that is the fit's own gain.
    told = values > 1e-7
    return Goodness.of(float(np.sum((score @ vectors[:, told]) ** 2 / values[told])), int(told.sum()))
