"""From the likelihood's curvature to errors that can be quoted."""

import math

import numpy as np

from jaxcic.fitting.covariance import Covariance
from jaxcic.fitting.engine.derivatives import CIC, FLUX, GAIN, PER_FLUX, SPREAD
from jaxcic.fitting.problem import Problem
from jaxcic.results.fit_result import Goodness

# What a smooth misfit can do to a parameter is about the root of its excess χ², in errors. Of wide bins that
# reject a fit, this many are taken to hold all of the excess.
_SMOOTH_MODES = 6
# Parts of the data that agree less well than this widen the errors.
_DISAGREE = 0.02
# With e⁻/DN unknown, so is the excess noise 2 − 1/gain. From 3 to 30 e⁻/DN that moves a gain taken from the
# variance by this many DN per electron (rms).
_UNKNOWN_CONVERSION = 0.05


def misfit_factor(goodness: Goodness, checks: dict[str, Goodness], scene: bool) -> float:
    """The factor on the variances that the tests call for."""
    factors = [1.0]
    for name, test in {"all": goodness, **checks}.items():
        if name == "wide" and test.rejected and scene:
            # Each level's own flux and spread hide more of a misfit, so all that chance cannot give counts.
            factors.append(max(test.chi2 / test.dof, test.chi2 - test.dof - 3 * math.sqrt(2 * test.dof)))
        elif name == "wide" and test.rejected:
            factors.append(1 + (test.chi2 - test.dof) / min(test.dof, _SMOOTH_MODES))
        elif test.dof and (test.p_value < _DISAGREE if name in ("levels", "halves") else goodness.rejected):
            factors.append(test.chi2 / test.dof)
    return max(factors)


def quoted_variances(
    problem: Problem,
    x: np.ndarray,
    number: int,
    influence: np.ndarray,
    formal: np.ndarray,
    factor: float,
    rejected: bool,
) -> np.ndarray:
    """`influence` is the covariance times the quantities' gradients, of shape (entries, quantities)."""
    hist = problem.sets[number].histogram
    # No misfit makes the priors on register charge any less certain.
    priors = problem.precision * ((problem.column == CIC) | (problem.column == PER_FLUX))
    from_priors = np.minimum(priors @ influence**2, formal)
    variances = from_priors + factor * (formal - from_priors) if factor > 1 else formal
    if rejected and hist.levels is None:
        variances = np.maximum(variances, _resampled(problem, x, number, influence))
    for other, data in enumerate(problem.sets):
        if data.histogram.code_scatter:
            variances = variances + data.histogram.code_scatter**2 * _from_widths(
                problem, x, other, influence
            )
    return variances


def gain_doubt(
    problem: Problem, x: np.ndarray, number: int, covariance: Covariance, with_gain: np.ndarray
) -> float:
    """The gain's error from what scenes leave in doubt. `with_gain` holds each entry's covariance with it."""
    gain = problem.index[number][0, GAIN]
    if not problem.free[gain]:
        return 0.0
    shift = 0.0
    for data, index in zip(problem.sets, problem.index, strict=True):
        if (levels := data.histogram.levels) is not None:
            # What one level's spread misses, the others' miss too.
            doubt = np.zeros(len(x))
            doubt[index[:, SPREAD]] = levels.signal_variance_doubt * (data.working.e_per_dn or 1.0) ** 2
            shift += with_gain * problem.precision @ doubt * _multiple_shown(problem, x, covariance, doubt)
    data, flux = problem.sets[number], x[problem.index[number][:, FLUX]]
    hist = data.histogram
    # Charge passed to a neighbour counts once in single events, and three times in a variance from contrasts.
    passed_on = x[gain] * hist.crosstalk_error * (3 - 2 * np.exp(-flux) @ hist.group_pixels / hist.pixels)
    conversion = (
        _UNKNOWN_CONVERSION * (data.working.e_per_dn or 1.0) * bool(hist.levels and hist.e_per_dn is None)
    )
    return math.hypot(shift, passed_on, conversion)


def _multiple_shown(problem: Problem, x: np.ndarray, covariance: Covariance, doubt: np.ndarray) -> float:
    """How many times `doubt` the measured spreads fall short, where the levels plainly show more than once.

    A spread that no neighbour shares grows as the square of the light, and so bends the line of the noise.
    """
    pull = problem.precision * doubt
    information = pull @ doubt - pull @ covariance.times(pull[:, None])[:, 0]
    if not information > 0:
        return 1.0
    multiple = max(pull @ (x - problem.centre) / information, 0.0)
    return math.sqrt(max(multiple**2 - 3**2 / information, 1.0))


def _resampled(problem: Problem, x: np.ndarray, number: int, influence: np.ndarray) -> np.ndarray:
    """Sandwich estimates, the linear limit of resampling bins or frames: the larger of the two."""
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


def _from_widths(problem: Problem, x: np.ndarray, number: int, influence: np.ndarray) -> np.ndarray:
    """Variances if each bin's width were off by an independent unit, which moves every edge above it."""
    by_edge: np.ndarray | float = 0.0
    for block in problem.blocks(x, number):
        safe = np.maximum(block.probabilities[:, 1:-1], 1e-12)
        weights = influence[problem.index[number][block.groups]]
        pull = np.einsum("kgn,gkq->gnq", block.slopes[..., 1:-1] / safe, weights, optimize=True)
        density = block.counts.sum(axis=1, keepdims=True) * np.sqrt(safe[:, 1:] * safe[:, :-1])
        by_edge = by_edge + np.einsum("gn,gnq->nq", density, np.diff(pull, axis=1))
    by_width = np.cumsum(np.asarray(by_edge)[::-1], axis=0)
    # A width below all the pixels moves only the bias, whose zero the codes themselves define.
    return np.square(by_width - by_width[-1] * (np.abs(by_width - by_width[-1]) < np.abs(by_width))).sum(
        axis=0
    )
