"""How well a fitted model describes its histogram, and errors that allow for a poor description."""

import numpy as np

from jaxcic.fitting.problem import Problem
from jaxcic.results.fit_result import Goodness

# Neighbouring bins are merged until they expect about this many pixels.
_LEAST_EXPECTED = 10.0


def merged_starts(expected: np.ndarray, least: float = _LEAST_EXPECTED) -> np.ndarray:
    """Where each run of bins starts, for `np.add.reduceat`, so that every run expects at least `least`."""
    cumulative = np.cumsum(np.minimum(expected, least))
    ends = np.searchsorted(cumulative, np.arange(least, cumulative[-1] - least / 2, least) - 1e-6)
    starts = np.concatenate([[0], ends[ends + 1 < len(expected)] + 1])
    starts = starts[np.diff(starts, prepend=-1) > 0]
    # Cutting at multiples leaves a few short runs, each of which joins the run before it.
    keep = np.add.reduceat(expected, starts) >= least / 2
    keep[0] = True
    return starts[keep]


def goodness(problem: Problem, x: np.ndarray, number: int = 0) -> Goodness:
    from scipy.special import chdtrc

    chi2, dof = 0.0, 0
    for block in problem.blocks(x, number):
        for observed, probabilities in zip(block.counts, block.probabilities, strict=True):
            expected = probabilities * observed.sum()
            if observed.any():
                starts = merged_starts(expected)
                observed, expected = np.add.reduceat(observed, starts), np.add.reduceat(expected, starts)
                chi2 += float(((observed - expected) ** 2 / expected).sum())
                dof += len(starts) - 1
    dof = max(dof - int(problem.free[np.unique(problem.index[number])].sum()), 0)
    return Goodness(chi2, dof, float(chdtrc(dof, chi2)) if dof else np.nan)


def expected_beyond(problem: Problem, x: np.ndarray, first: int, last: int) -> tuple[float, float]:
    """How many pixels the model expects below bin `first` and above bin `last`."""
    below = above = 0.0
    for block in problem.blocks(x):
        expected = block.counts.sum(axis=1) @ block.probabilities
        below += expected[: first + 1].sum()
        above += expected[last + 2 :].sum()
    return below, above


def resampled_variances(problem: Problem, x: np.ndarray, number: int, influence: np.ndarray) -> np.ndarray:
    """Variances from the scatter of the data about the model: the larger of bin to bin and frame to frame.

    These are sandwich estimates, the linear limit of resampling bins or frames. `influence` is the covariance
    matrix times the gradients of the quantities wanted, of shape (entries, quantities).
    """
    by_bin: np.ndarray | float = 0.0
    by_group = []
    for block in problem.blocks(x, number):
        safe = np.where(block.probabilities > 0, block.probabilities, 1.0)
        excess = block.counts / safe - block.counts.sum(axis=1, keepdims=True)
        weights = influence[problem.index[number][block.groups]]
        pull = np.einsum("kgn,gn,gkq->gnq", block.slopes, excess, weights, optimize=True)
        by_bin = by_bin + pull.sum(axis=0)
        by_group.append(pull.sum(axis=1))
    groups = np.concatenate(by_group)
    between_groups = len(groups) * groups.var(axis=0, ddof=1) if len(groups) > 1 else 0.0
    return np.maximum(np.square(by_bin).sum(axis=0), between_groups)
