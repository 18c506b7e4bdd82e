"""Whether parts of the data agree on the gain: a score test that gives each part a gain of its own."""

import numpy as np

from jaxcic.fitting.engine.derivatives import GAIN
from jaxcic.fitting.solving import Solution
from jaxcic.results.fit_result import Goodness

_MOST_PARTS = 32  # Merged scenes may have more levels, and neighbouring ones are then tested together.


def agreement(solution: Solution) -> dict[str, Goodness]:
    """Test whether the gain is the same in both halves of the data, and at all of a scene's levels."""
    levels, count = solution.histogram.levels, len(solution.index)
    if count < 2 or not solution.problem.free[solution.index[0, GAIN]] or not solution.converged:
        return {}
    if levels is None:
        return {"halves": _score_test(solution, 2)}
    checks = {"levels": _score_test(solution, min(count, _MOST_PARTS))}
    difference, error = levels.halves
    return checks | ({"halves": Goodness.of((difference / error) ** 2, 1)} if error else {})


def _score_test(solution: Solution, count: int) -> Goodness:
    """Return Rao's score test of a separate gain for each of `count` runs of consecutive groups."""
    index, best, rows = solution.index, solution.best, solution.problem.rows(solution.number)
    parts, with_gain = np.arange(len(index)) * count // len(index), best.information[rows, :, GAIN]
    # The information on each part's gain, and between that gain and every fitted parameter.
    own, cross = np.bincount(parts, with_gain[:, GAIN]), np.zeros((len(solution.x), count))
    np.add.at(cross, (index, parts[:, None]), with_gain)
    response, scale = solution.covariance.times(cross), 1 / np.sqrt(np.maximum(own, 1e-300))
    score = (np.bincount(parts, best.group_scores[rows, GAIN]) - best.score @ response) * scale
    values, vectors = np.linalg.eigh((np.diag(own) - cross.T @ response) * np.outer(scale, scale))
    # Changing all the parts alike only changes the fitted gain, so that eigenvalue is 0 but for round-off.
    tested = values > 1e-7
    return Goodness.of(float(np.sum((score @ vectors[:, tested]) ** 2 / values[tested])), int(tested.sum()))
