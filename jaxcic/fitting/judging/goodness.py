"""Tests of a fit: Pearson's χ² against its histogram, and whether parts of the data agree on the gain.

A group of pixels is a frame or, in a scene (frames of uneven light), a level of brightness. A solution
describes data set `number` of its problem. Its `index` places each group's parameters in the fitted vector.
"""

import numpy as np

from jaxcic.fitting.engine.derivatives import GAIN, SPREAD
from jaxcic.fitting.solving import Solution
from jaxcic.results.fit_result import Goodness

# A bin that expects fewer pixels has residuals too far from Gaussian, and is merged with its neighbours.
LEAST_EXPECTED = 10.0
# A smooth misfit, which is the kind that moves the gain, shows best in a few wide bins. These are their
# numbers for the sum of all frames, and for each level of a scene.
_WIDE_BINS, _WIDE_BINS_OF_A_LEVEL = 24, 10
_MOST_PARTS = 32  # The most gains that are compared. With more levels, adjacent ones share a gain.


def merged_starts(expected: np.ndarray, least: float = LEAST_EXPECTED) -> np.ndarray:
    """Return the starts of runs of bins that each expect at least `least`, for `np.add.reduceat`."""
    cumulative = np.cumsum(np.minimum(expected, least))
    ends = np.searchsorted(cumulative, np.arange(least, cumulative[-1] - least / 2, least) - 1e-6)
    is_start = np.zeros(len(expected) + 2, bool)
    is_start[0] = is_start[ends + 1] = True
    starts = np.flatnonzero(is_start[:-2])
    # Cutting at multiples leaves a few short runs, each of which joins the run before it.
    keep = np.add.reduceat(expected, starts) >= least / 2
    keep[0] = True
    return starts[keep]


def goodness(solution: Solution) -> tuple[Goodness, dict[str, Goodness]]:
    """Return Pearson's χ² over all bins; and the same with the groups `summed`, and in `wide` bins.

    A misfit that all groups share, or a smooth one, is lost among the many bins of the first test. So its
    p-value is that of the worst of them, allowing for their number.
    """
    problem, hist, index = solution.problem, solution.histogram, solution.index
    # `by_group` (fine bins) and `by_level` (wide bins) each sum the pair (χ², degrees of freedom).
    by_group, by_level, totals = np.zeros(2), np.zeros(2), np.zeros((2, hist.counts.shape[1] + 2))
    for block in solution.blocks():
        for observed, probabilities in zip(block.counts, block.probabilities, strict=True):
            if observed.any():
                expected = probabilities * observed.sum()
                starts = merged_starts(expected)
                by_group += _pearson(observed, expected, starts)
                totals += observed, expected
                if hist.levels:
                    by_level += _pearson(observed, expected, _wide(expected, starts, _WIDE_BINS_OF_A_LEVEL))
    # The variance of the light within a level (`SPREAD`) is fitted, but neighbouring readings measure it too.
    # That adds one datum for the one parameter, so it takes no degree of freedom.
    fitted = int((problem.free & (problem.column != SPREAD))[np.unique(index)].sum())
    shared = int(problem.free[index[0, :5]].sum())  # Of bias, read noise, register CIC, gain and flux.
    tests, (observed, expected) = {}, totals
    if len(index) > 1:
        starts = merged_starts(expected)
        chi2, dof = _pearson(observed, expected, starts)
        # `code_parameters` counts what was fitted to the converter's unequal bin widths.
        tests["summed"] = Goodness.of(chi2, dof - shared - hist.code_parameters)
    if hist.levels:
        tests["wide"] = Goodness.of(*by_level - (0, fitted))
    elif by_group[1] > 2 * _WIDE_BINS * len(index):  # Otherwise the bins are nearly that wide already.
        # Parameters fitted to finer bins take less than a degree of freedom each from these.
        wide = _pearson(observed, expected, _wide(expected, starts, _WIDE_BINS))
        tests["wide"] = Goodness.of(*wide - (0, max(shared - 1, 0)))
    whole = Goodness.of(by_group[0], by_group[1] - fitted - hist.code_parameters)
    p_values = [test.p_value for test in (whole, *tests.values()) if test.dof]
    if whole.dof:
        whole = whole._replace(p_value=_least_with_sidak_correction(p_values))
    return whole, tests


def _least_with_sidak_correction(p_values: list[float]) -> float:
    return float(-np.expm1(len(p_values) * np.log1p(-min(*p_values, 1 - 1e-16))))


def _wide(expected: np.ndarray, starts: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` of the `starts`, at equal steps in √density, to serve peak and tail alike."""
    roots = np.cumsum(np.sqrt(expected))
    return starts[np.unique((roots[starts] * (most / roots[-1])).astype(int), return_index=True)[1]]


def _pearson(observed: np.ndarray, expected: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return χ² over the runs of bins that begin at `starts`, and its degrees of freedom."""
    observed, expected = np.add.reduceat(observed, starts), np.add.reduceat(expected, starts)
    return np.array([((observed - expected) ** 2 / expected).sum(), len(starts) - 1])


def summed_counts(solution: Solution) -> np.ndarray:
    """Return the observed and expected counts of all groups: (2, bins + 2), with underflow and overflow."""
    totals = np.zeros((2, solution.histogram.counts.shape[1] + 2))
    for block in solution.blocks():
        totals += block.counts.sum(axis=0), block.counts.sum(axis=1) @ block.probabilities
    return totals


def agreement(solution: Solution) -> dict[str, Goodness]:
    """Test whether the gain is the same in both halves of the recording, and at all of a scene's levels."""
    levels, count = solution.histogram.levels, len(solution.index)
    if count < 2 or not solution.problem.free[solution.index[0, GAIN]] or not solution.converged:
        return {}
    if levels is None:
        return {"halves": _score_test(solution, 2)}
    checks = {"levels": _score_test(solution, min(count, _MOST_PARTS))}
    difference, error = levels.halves  # The relative change of gain from the first half to the second.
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
