"""The converter's unequal codes (differential non-linearity, DNL), measured from a fit's residuals.

The widths have a part that repeats with the low bits of the code, and a random part. Only the latter's high
frequencies show in the residuals. Its low ones cannot be told from the camera, and widen the errors.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxcic.diagnostics import info
from jaxcic.fitting.judging.goodness import summed_counts
from jaxcic.fitting.problem import Problem
from jaxcic.fitting.solving import Solution, solve
from jaxcic.significance import SCREENING, significant

# The periods that errors in a converter's six lowest bits give, and how often one must fit in the data.
_PERIODS, _FEWEST_REPEATS = (2, 4, 8, 16, 32, 64), 1.5
# A bin that expects fewer pixels has residuals too far from Gaussian to be used.
_LEAST_EXPECTED = 10.0
# Once the codes are known to be unequal, 2 σ keeps a random part: it only widens the errors.
_EVIDENCE_OF_SCATTER = 4.0
# Read noise is not Gaussian to better than this, so less roughness shows nothing of the codes.
_SHAPE_TOLERANCE = 0.005
# The standard deviations of the codes' relative widths that are tried.
_SCATTERS = np.append(0.0, np.geomspace(0.003, 0.5, 40))
# The prior on an edge's displacement, in standard deviations of a width. It keeps the edges from drifting.
_DRIFT = 50.0
# The iterations end when one changes the expected counts by less than this χ².
_SETTLED, _MOST_ITERATIONS = 2.0, 12
# The period and the scatter are chosen anew only in this many iterations, so that the rest can converge.
_PERIOD_ITERATIONS, _SCATTER_ITERATIONS = 2, 4
# A code is an outlier, with a variance of its own, if its squared residual is this many times that expected.
_OUTLIER_CHI2 = 10
_MEDIAN_BINS = 15  # That residual is from a running median of this width, which follows a smooth misfit.
# The variance of x[i] − (x[i−1] + x[i+1])/2, for independent x of unit variance.
_SECOND_DIFFERENCE = 1.5


def with_measured_codes(problem: Problem, solution: Solution) -> tuple[Problem, Solution]:
    """Refit with the codes' own edges, if the residuals show that they are uneven."""
    hist = problem.sets[0].histogram
    observed, expected = (each[1:-1] for each in summed_counts(problem, solution.x))
    sigmas = max(_roughness(observed, expected)[1], 0) ** 0.5
    if hist.code_parameters or not significant(sigmas, trials=SCREENING):
        return problem, solution
    even = np.arange(len(expected) + 1.0) if hist.edges is None else hist.edges
    periodic, random = np.zeros((2, len(even)))
    period, scatter, parameters = 0, 0.0, 0.0
    for iteration in range(_MOST_ITERATIONS):
        density, before = _at_edges(expected), periodic + random
        # What is to be explained: the residuals, and what the edges explain so far.
        excess = observed - expected + np.diff(density * (periodic + random))
        known_period = period if iteration >= _PERIOD_ITERATIONS else None
        periodic, period = _periodic_part(excess, expected, _camera_changes(problem, solution), known_period)
        rest = excess - np.diff(density * periodic)
        if iteration < _SCATTER_ITERATIONS:
            scatter, evidence = _roughness(expected + rest, expected)
            scatter = scatter if evidence > _EVIDENCE_OF_SCATTER else 0.0
        random, parameters = _random_part(rest, expected, density, scatter)
        edges = np.maximum.accumulate(even + periodic + random)
        found = replace(
            hist, edges=edges, code_scatter=scatter, code_parameters=max(period - 1 + parameters, 1.0)
        )
        problem = problem.with_histogram(found)
        solution = solve(problem, solution.x)
        moved = np.diff(density * (periodic + random - before))
        if iteration >= _PERIOD_ITERATIONS and np.sum(moved**2 / np.maximum(expected, 1.0)) < _SETTLED:
            break
        expected = summed_counts(problem, solution.x)[1][1:-1]
    parts = []
    if period:
        parts.append(f"by {np.diff(periodic).std():.1%} in a pattern that repeats every {period} bins")
    if scatter:
        parts.append(f"by {scatter:.1%} at random, which widens the errors")
    how = " and ".join(parts) or "in a few places"
    message = f"The converter's codes differ in width {how}. Their edges were measured."
    others = (each for each in hist.diagnostics if each.code != "converter_codes")
    found = replace(found, diagnostics=(*others, info("converter_codes", message, pixels=hist.pixels)))
    return problem.with_histogram(found), solution


def _camera_changes(problem: Problem, solution: Solution) -> np.ndarray:
    """Return how the expected counts change with each of the five parameters: shape (bins, 5)."""
    changes = sum(block.counts.sum(axis=1) @ block.slopes[:5] for block in problem.blocks(solution.x))
    return (changes * problem.free[problem.index[0][0, :5], None])[:, 1:-1].T  # Without under- and overflow.


def _at_edges(expected: np.ndarray) -> np.ndarray:
    """Return the pixels per bin at each edge, as a harmonic mean; 0 at the ends, which stay in place."""
    return np.pad(2 * expected[1:] * expected[:-1] / (expected[1:] + expected[:-1] + 1e-300), 1)


def _rough_residuals(observed: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the bins with filled neighbours, their residuals' second differences, and the variances."""
    ratio, poisson = (
        observed / np.maximum(expected, 1e-300),
        1 / np.maximum(expected, 1e-300) + _SHAPE_TOLERANCE**2,
    )
    filled = expected >= _LEAST_EXPECTED
    bins = np.flatnonzero(filled[:-2] & filled[2:]) + 1
    rough = ratio[bins] - (ratio[bins - 1] + ratio[bins + 1]) / 2
    # A smooth misfit scales the Poisson scatter too.
    level = np.maximum((ratio[bins - 1] + ratio[bins] + ratio[bins + 1]) / 3, 1.0)
    return bins, rough / level, poisson[bins] + (poisson[bins - 1] + poisson[bins + 1]) / 4


def _roughness(observed: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """Return the maximum-likelihood scatter of the widths, and 2·ln of its likelihood ratio against none."""
    _, rough, poisson = _rough_residuals(observed, expected)
    variance = poisson + _SECOND_DIFFERENCE * _SCATTERS[:, None] ** 2
    # Neighbouring differences share their counts, which leaves about half of them independent.
    cost = (rough**2 / variance + np.log(variance)).sum(axis=1) / 2
    return float(_SCATTERS[cost.argmin()]), float(cost[0] - cost.min())


def _periodic_part(
    excess: np.ndarray, expected: np.ndarray, camera: np.ndarray, period: int | None
) -> tuple[np.ndarray, int]:
    """Return the edges' displacements with this period, or the best one by BIC. A period of 0 is none."""
    used, density = np.flatnonzero(expected >= _LEAST_EXPECTED), _at_edges(expected)
    edges = np.arange(len(density))
    # The camera is fitted too, or the slow part of a pattern would pass for bias and read noise.
    camera = camera / (np.abs(camera).max(axis=0) + 1e-300) * expected.max()
    best = (np.inf, np.zeros(len(density)), 0)
    for each in (0, *_PERIODS) if period is None else (period,):
        if each > len(used) / _FEWEST_REPEATS:
            break
        shifts, rest = np.zeros(len(density)), excess
        # Iteratively reweighted least squares, since the errors depend on the roughness that is left.
        for _ in range(3 if each else 0):
            errors = np.sqrt(expected + (_roughness(expected + rest, expected)[0] * expected) ** 2)[used]
            pattern = np.diff(density[:, None] * (np.eye(each)[edges % each] - 1 / each), axis=0)
            design = np.hstack([pattern, camera])[used] / errors[:, None]
            # Where few periods are filled, the pattern's drift is held to about a bin.
            design = np.vstack([design, np.eye(each, each + 5)])
            wanted = np.pad(excess[used] / errors, (0, each))
            shifts = np.linalg.lstsq(design, wanted, rcond=1e-9)[0][edges % each]
            rest = excess - np.diff(density * shifts)
        _, rough, poisson = _rough_residuals(expected + rest, expected)
        variance = poisson + _SECOND_DIFFERENCE * _roughness(expected + rest, expected)[0] ** 2
        cost = np.sum(rough**2 / variance + np.log(variance)) + max(each - 1, 0) * np.log(len(used) + 1)
        best = min(best, (cost, shifts.clip(-1, 1), each), key=lambda entry: entry[0])
    return best[1:]


def _random_part(
    excess: np.ndarray, expected: np.ndarray, density: np.ndarray, scatter: float
) -> tuple[np.ndarray, float]:
    """Return the likeliest displacements for widths of this scatter, and their degrees of freedom."""
    from scipy.linalg import solveh_banded

    weight = 1 / np.maximum(expected, 1.0)
    windows = sliding_window_view(np.pad(excess * weight, _MEDIAN_BINS // 2, "symmetric"), _MEDIAN_BINS)
    rough = excess * weight - np.median(windows, axis=1)
    odd = rough**2 > _OUTLIER_CHI2 * (weight + scatter**2 + _SHAPE_TOLERANCE**2)
    odd &= expected >= _LEAST_EXPECTED
    variance = np.where(odd, rough**2, scatter**2 + 1e-10)
    # The normal equations, with Gaussian priors on the widths and on the edges, are tridiagonal.
    stiffness = 1 / variance
    around = np.maximum(np.append(variance, 0), np.append(0, variance))
    diagonal = density**2 * (np.append(weight, 0) + np.append(0, weight)) + 1 / (_DRIFT**2 * around)
    diagonal += np.append(stiffness, 0) + np.append(0, stiffness)
    below = np.append(-density[1:] * density[:-1] * weight - stiffness, 0)
    pull = -density * np.diff(excess * weight, prepend=0, append=0)
    shifts = solveh_banded(np.stack([diagonal, below]), pull, lower=True)
    kept = 1 / (1 + variance * expected)
    return shifts.clip(-1, 1), float(np.sum(1 - kept))
