"""The converter's unequal codes (differential non-linearity, DNL), measured from a fit's residuals.

The widths have a periodic part, set by the low bits of the code, and a random part. The residuals show only
the random part's high frequencies. Its low frequencies mimic the camera's parameters, and widen the errors.
`shifts` move the bins' edges upwards, in bins. `excess` is the observed less the expected counts in each bin.
`scatter` is the standard deviation of the random part of the widths, relative to their mean.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxcic.diagnostics import info
from jaxcic.fitting.judging.goodness import LEAST_EXPECTED, summed_counts
from jaxcic.fitting.solving import Solution, solve
from jaxcic.significance import SCREENING_TRIALS, significant

# The periods that errors in a converter's six lowest bits give, and how often one must fit in the data.
_PERIODS, _FEWEST_REPEATS = (2, 4, 8, 16, 32, 64), 1.5
# The random part is kept if it has this significance in σ. That is lenient, since it only widens the errors.
_SCATTER_SIGMAS = 2.0
# The read noise is Gaussian only to this fraction of a bin's counts, so smaller residuals are not DNL.
_SHAPE_TOLERANCE = 0.005
_SCATTERS = np.append(0.0, np.geomspace(0.003, 0.5, 40))  # The values of `scatter` that are tried.
# The σ of the prior on an edge's displacement, in units of `scatter`. It limits the accumulated shift.
_DRIFT = 50.0
# The iterations end when one changes the expected counts by less than this χ².
_SETTLED, _MOST_ITERATIONS = 2.0, 12
# The period and the scatter are chosen anew only in this many iterations, so that the rest can converge.
_PERIOD_ITERATIONS, _SCATTER_ITERATIONS = 2, 4
# A code is an outlier, with a variance of its own, if its squared residual is this many times that expected.
_OUTLIER_CHI2 = 10
_MEDIAN_BINS = 15  # That residual is taken from a running median of this width, to remove a smooth misfit.
_SECOND_DIFFERENCE = np.array([-0.5, 1.0, -0.5])


class _Roughness(NamedTuple):
    """The likeliest scatter of the widths, its significance in σ, and −2·ln of its likelihood."""

    scatter: float
    sigmas: float
    deviance: float


def with_measured_codes(solution: Solution) -> Solution:
    """Refit with the codes' own edges, if the residuals show that they are uneven."""
    hist = solution.histogram
    observed, expected = summed_counts(solution)[:, 1:-1]  # Without the underflow and overflow.
    already_measured = bool(hist.code_parameters)
    if already_measured or not significant(
        _roughness(observed - expected, expected).sigmas, 1, SCREENING_TRIALS
    ):
        return solution
    even = np.arange(len(expected) + 1.0) if hist.edges is None else hist.edges
    shifts, period, scatter = np.zeros(len(even)), 0, 0.0
    for iteration in range(_MOST_ITERATIONS):
        density, before = _at_edges(expected), shifts
        # The excess that there would be without the displacements found so far.
        excess = observed - expected + np.diff(density * shifts)
        periods = (period,) if iteration >= _PERIOD_ITERATIONS else (0, *_PERIODS)
        periodic, period = _periodic_part(excess, expected, _camera_changes(solution), periods)
        excess -= np.diff(density * periodic)
        if iteration < _SCATTER_ITERATIONS:
            roughness = _roughness(excess, expected)
            scatter = roughness.scatter if roughness.sigmas > _SCATTER_SIGMAS else 0.0
        random, dof = _random_part(excess, expected, density, scatter)
        # A pattern has one free shift for each edge in its period, less their mean.
        shifts, dof = periodic + random, max(period - 1 + dof, 1.0)
        edges = np.maximum.accumulate(even + shifts)
        measured = replace(hist, edges=edges, code_scatter=scatter, code_parameters=dof)
        solution = solve(solution.problem.with_histogram(measured), solution.x)
        moved = np.diff(density * (shifts - before))
        if iteration >= _PERIOD_ITERATIONS and np.sum(moved**2 / np.maximum(expected, 1.0)) < _SETTLED:
            break
        _, expected = summed_counts(solution)[:, 1:-1]
    parts = []
    if period:
        parts.append(f"by {np.diff(periodic).std():.1%} in a pattern that repeats every {period} bins")
    if scatter:
        parts.append(f"by {scatter:.1%} at random, which widens the errors")
    how = " and ".join(parts) or "in a few places"
    message = f"The converter's codes differ in width {how}. Their edges were measured."
    others = (each for each in hist.diagnostics if each.code != "converter_codes")
    measured = replace(measured, diagnostics=(*others, info("converter_codes", message, pixels=hist.pixels)))
    return replace(solution, problem=solution.problem.with_histogram(measured))


def _camera_changes(solution: Solution) -> np.ndarray:
    """Return the expected counts' derivatives in bias, read noise, CIC, gain and flux: shape (bins, 5)."""
    changes = sum(block.counts.sum(axis=1) @ block.slopes[:5, :, 1:-1] for block in solution.blocks())
    return np.transpose(changes) * solution.problem.free[solution.index[0, :5]]


def _at_edges(expected: np.ndarray) -> np.ndarray:
    """Return the pixels per bin at each edge, as a harmonic mean; 0 at the ends, which stay in place."""
    return np.pad(2 * expected[1:] * expected[:-1] / (expected[1:] + expected[:-1] + 1e-300), 1)


def _roughness(excess: np.ndarray, expected: np.ndarray) -> _Roughness:
    """Estimate the scatter of the widths from the residuals' second differences, where trends cancel."""
    inverse = 1 / np.maximum(expected, 1e-300)
    filled = (expected[:-2] >= LEAST_EXPECTED) & (expected[2:] >= LEAST_EXPECTED)
    # Each row holds a bin between its two neighbours.
    triples = np.flatnonzero(filled)[:, None] + np.arange(3)
    ratios = 1 + (excess * inverse)[triples]
    # Where a smooth misfit raises the counts it raises their scatter too, so divide by the local ratio.
    rough = ratios @ _SECOND_DIFFERENCE / np.maximum(ratios.mean(axis=1), 1.0)
    poisson = (inverse[triples] + _SHAPE_TOLERANCE**2) @ _SECOND_DIFFERENCE**2
    variance = poisson + np.sum(_SECOND_DIFFERENCE**2) * _SCATTERS[:, None] ** 2
    deviance = (rough**2 / variance + np.log(variance)).sum(axis=1)
    # Neighbouring differences share their counts, which leaves about half of them independent.
    sigmas = np.sqrt((deviance[0] - deviance.min()) / 2)
    return _Roughness(float(_SCATTERS[deviance.argmin()]), sigmas, deviance.min())


def _periodic_part(
    excess: np.ndarray, expected: np.ndarray, camera: np.ndarray, periods: tuple[int, ...]
) -> tuple[np.ndarray, int]:
    """Return the edges' periodic displacements, and the best of `periods` by BIC. A period of 0 is none."""
    used, density = np.flatnonzero(expected >= LEAST_EXPECTED), _at_edges(expected)
    edges = np.arange(len(density))
    # `camera` (from `_camera_changes`) is fitted too, or a slow pattern would pass for bias and read noise.
    camera = camera / (np.abs(camera).max(axis=0) + 1e-300) * expected.max()
    least, best = np.inf, (np.zeros(len(edges)), 0)
    for period in periods:
        if period > len(used) / _FEWEST_REPEATS:
            break
        shifts, roughness = np.zeros(len(edges)), _roughness(excess, expected)
        # Iteratively reweighted least squares, since the errors depend on the roughness that is left.
        for _ in range(3 if period else 0):
            errors = np.sqrt(expected + (roughness.scatter * expected) ** 2)[used]
            pattern = np.diff(density[:, None] * (np.eye(period)[edges % period] - 1 / period), axis=0)
            design = np.hstack([pattern, camera])[used] / errors[:, None]
            # These rows are a prior of 1 bin on each shift, which matters where few periods are filled.
            design = np.vstack([design, np.eye(period, period + 5)])
            wanted = np.pad(excess[used] / errors, (0, period))
            shifts = np.linalg.lstsq(design, wanted, rcond=1e-9)[0][edges % period]
            roughness = _roughness(excess - np.diff(density * shifts), expected)
        if (bic := roughness.deviance + max(period - 1, 0) * np.log(len(used) + 1)) < least:
            least, best = bic, (shifts.clip(-1, 1), period)
    return best


def _random_part(
    excess: np.ndarray, expected: np.ndarray, density: np.ndarray, scatter: float
) -> tuple[np.ndarray, float]:
    """Return the likeliest displacements for widths of this scatter, and their degrees of freedom."""
    from scipy.linalg import solveh_banded

    weight = 1 / np.maximum(expected, 1.0)
    windows = sliding_window_view(np.pad(excess * weight, _MEDIAN_BINS // 2, "symmetric"), _MEDIAN_BINS)
    rough = excess * weight - np.median(windows, axis=1)
    outlier = rough**2 > _OUTLIER_CHI2 * (weight + scatter**2 + _SHAPE_TOLERANCE**2)
    outlier &= expected >= LEAST_EXPECTED
    variance = np.where(outlier, rough**2, scatter**2 + 1e-10)
    # The normal equations, with Gaussian priors on the widths and on the edges, are tridiagonal.
    stiffness = 1 / variance
    around = np.maximum(np.append(variance, 0), np.append(0, variance))
    diagonal = density**2 * (np.append(weight, 0) + np.append(0, weight)) + 1 / (_DRIFT**2 * around)
    diagonal += np.append(stiffness, 0) + np.append(0, stiffness)
    subdiagonal = np.append(-density[1:] * density[:-1] * weight - stiffness, 0)
    right_side = -density * np.diff(excess * weight, prepend=0, append=0)
    shifts = solveh_banded(np.stack([diagonal, subdiagonal]), right_side, lower=True)
    # Each width uses a part of one degree of freedom: the share of its information that is from the counts.
    return shifts.clip(-1, 1), float(np.sum(1 - 1 / (1 + variance * expected)))
