"""The converter's unequal codes (differential non-linearity, DNL), measured from a fit's residuals.

Widths have a part that repeats with the low bits of the code, and a random part. Only the rough side of the
random part shows in the residuals. Its smooth side cannot be told from the camera, and widens the errors.
"""

from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import info
from jaxcic.fitting.judging.goodness import summed_counts
from jaxcic.fitting.problem import Problem
from jaxcic.fitting.solving import Solution, solve
from jaxcic.significance import SCREENING, significant

_PERIODS = (2, 4, 8, 16, 32, 64)
_LEAST_EXPECTED = 10.0
# Once the codes are known to be unequal, 2 σ keeps a random part: it only widens the errors.
_EVIDENCE_OF_SCATTER = 4.0
# Read noise is not Gaussian to better than this, so less roughness shows nothing of the codes.
_LEEWAY = 0.005
_SCATTERS = np.append(0.0, np.geomspace(0.003, 0.5, 40))
# The random part moves an edge by about this many widths' scatter, no more.
_DRIFT = 50.0
# The rounds end when one moves the expected counts by less than this χ².
_SETTLED, _MOST_ROUNDS = 2.0, 12


def with_measured_codes(problem: Problem, state: Solution) -> tuple[Problem, Solution]:
    """Refit with the codes' own edges, if the residuals show that they are uneven."""
    hist = problem.sets[0].histogram
    observed, expected = (each[1:-1] for each in summed_counts(problem, state.x))
    if hist.code_parameters or not significant(
        max(_roughness(observed, expected)[1], 0) ** 0.5, trials=SCREENING
    ):
        return problem, state
    even = np.arange(len(expected) + 1.0) if hist.edges is None else hist.edges
    periodic, random = np.zeros((2, len(even)))
    period, scatter, parameters = 0, 0.0, 0.0
    for turn in range(_MOST_ROUNDS):
        density, before = _at_edges(expected), periodic + random
        # What is to be explained: the residuals, and what the edges explain so far.
        excess = observed - expected + np.diff(density * (periodic + random))
        periodic, period = _periodic_part(
            excess, expected, _camera_changes(problem, state), period if turn > 1 else None
        )
        rest = excess - np.diff(density * periodic)
        if turn < 4:
            scatter, evidence = _roughness(expected + rest, expected)
            scatter = scatter if evidence > _EVIDENCE_OF_SCATTER else 0.0
        random, parameters = _random_part(rest, expected, density, scatter)
        edges = np.maximum.accumulate(even + periodic + random)
        found = replace(
            hist, edges=edges, code_scatter=scatter, code_parameters=max(period - 1 + parameters, 1.0)
        )
        problem = problem.with_histogram(found)
        state = solve(problem, state.x)
        moved = np.diff(density * (periodic + random - before))
        if turn >= 2 and np.sum(moved**2 / np.maximum(expected, 1.0)) < _SETTLED:
            break
        expected = summed_counts(problem, state.x)[1][1:-1]
    parts = []
    if period:
        parts.append(f"by {np.diff(periodic).std():.1%} in a pattern that repeats every {period} bins")
    if scatter:
        parts.append(f"by {scatter:.1%} at random, which widens the errors")
    how = " and ".join(parts) or "in a few places"
    message = f"The converter's codes differ in width {how}. Their edges were measured."
    others = (each for each in hist.diagnostics if each.code != "converter_codes")
    found = replace(found, diagnostics=(*others, info("converter_codes", message, pixels=hist.pixels)))
    return problem.with_histogram(found), state


def _camera_changes(problem: Problem, state: Solution) -> np.ndarray:
    """Return how the expected counts change with each of the five parameters: shape (bins, 5)."""
    changes = sum(block.counts.sum(axis=1) @ block.slopes[:5] for block in problem.blocks(state.x))
    return (changes * problem.free[problem.index[0][0, :5], None])[:, 1:-1].T


def _at_edges(expected: np.ndarray) -> np.ndarray:
    """Pixels for each bin's width at the edges. The outermost edges stay where they are."""
    return np.pad(2 * expected[1:] * expected[:-1] / (expected[1:] + expected[:-1] + 1e-300), 1)


def _rough_residuals(observed: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the bins with filled neighbours, their residuals relative to those, and Poisson variances."""
    ratio, chance = observed / np.maximum(expected, 1e-300), 1 / np.maximum(expected, 1e-300) + _LEEWAY**2
    filled = expected >= _LEAST_EXPECTED
    bins = np.flatnonzero(filled[:-2] & filled[2:]) + 1
    rough = ratio[bins] - (ratio[bins - 1] + ratio[bins + 1]) / 2
    # A smooth misfit scales the chance scatter too.
    level = np.maximum((ratio[bins - 1] + ratio[bins] + ratio[bins + 1]) / 3, 1.0)
    return bins, rough / level, chance[bins] + (chance[bins - 1] + chance[bins + 1]) / 4


def _roughness(observed: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """Return the scatter of the widths that best explains the rough residuals, and the evidence for any."""
    _, rough, chance = _rough_residuals(observed, expected)
    variance = chance + 1.5 * _SCATTERS[:, None] ** 2
    # Neighbouring differences share their counts, which leaves about half of them independent.
    cost = (rough**2 / variance + np.log(variance)).sum(axis=1) / 2
    return float(_SCATTERS[cost.argmin()]), float(cost[0] - cost.min())


def _periodic_part(
    excess: np.ndarray, expected: np.ndarray, camera: np.ndarray, period: int | None
) -> tuple[np.ndarray, int]:
    """Return the edges' displacements with this period, or the best one by BIC. A period of 0 is none."""
    used, density = np.flatnonzero(expected >= _LEAST_EXPECTED), _at_edges(expected)
    edges = np.arange(len(density))
    # The camera is fitted along, or the slow part of a pattern would pass for bias and read noise.
    camera = camera / (np.abs(camera).max(axis=0) + 1e-300) * expected.max()
    best = (np.inf, np.zeros(len(density)), 0)
    for each in (0, *_PERIODS) if period is None else (period,):
        if each > len(used) / 1.5:
            break
        shifts, rest = np.zeros(len(density)), excess
        for _ in range(3 * bool(each)):
            errors = np.sqrt(expected + (_roughness(expected + rest, expected)[0] * expected) ** 2)[used]
            pattern = np.diff(density[:, None] * (np.eye(each)[edges % each] - 1 / each), axis=0)
            design = np.hstack([pattern, camera])[used] / errors[:, None]
            # Where few periods are filled, the pattern's drift is held to about a bin.
            design, wanted = (
                np.vstack([design, np.eye(each, each + 5)]),
                np.pad(excess[used] / errors, (0, each)),
            )
            shifts = np.linalg.lstsq(design, wanted, rcond=1e-9)[0][edges % each]
            rest = excess - np.diff(density * shifts)
        _, rough, chance = _rough_residuals(expected + rest, expected)
        variance = chance + 1.5 * _roughness(expected + rest, expected)[0] ** 2
        cost = np.sum(rough**2 / variance + np.log(variance)) + max(each - 1, 0) * np.log(len(used) + 1)
        best = min(best, (cost, shifts.clip(-1, 1), each), key=lambda entry: entry[0])
    return best[1:]


def _random_part(
    excess: np.ndarray, expected: np.ndarray, density: np.ndarray, scatter: float
) -> tuple[np.ndarray, float]:
    """Return the likeliest displacements for widths of this scatter, and their degrees of freedom."""
    from scipy.linalg import solveh_banded
    from scipy.ndimage import median_filter

    weight = 1 / np.maximum(expected, 1.0)
    rough = excess * weight - median_filter(excess * weight, 15)
    # A few codes are far worse than the rest.
    odd = (rough**2 > 10 * (weight + scatter**2 + _LEEWAY**2)) & (expected >= _LEAST_EXPECTED)
    variance = np.where(odd, rough**2, scatter**2 + 1e-10)
    stiffness = 1 / variance
    around = np.maximum(np.append(variance, 0), np.append(0, variance))
    diagonal = density**2 * (np.append(weight, 0) + np.append(0, weight)) + 1 / (_DRIFT**2 * around)
    diagonal += np.append(stiffness, 0) + np.append(0, stiffness)
    below = np.append(-density[1:] * density[:-1] * weight - stiffness, 0)
    pull = -density * np.diff(excess * weight, prepend=0, append=0)
    shifts = solveh_banded(np.stack([diagonal, below]), pull, lower=True)
    kept = 1 / (1 + variance * expected)
    return shifts.clip(-1, 1), float(np.sum(1 - kept))
