"""Setting up the sampler's coordinates: from the fit's Fisher information, and again from warm-up draws."""

from collections.abc import Mapping

import numpy as np

from jaxcic.errors import InputError
from jaxcic.fitting.problem import BIAS, CIC, FLUX, GAIN, Problem
from jaxcic.params import Params, stage_probability
from jaxcic.sampling import coordinates
from jaxcic.sampling.coordinates import FAR, LOG_GAIN, SHARED, Domain, Whitening
from jaxcic.sampling.priors import GAIN_LIMIT, Prior

# The most that the share, ln total, ln gain and ln read noise are first taken to vary.
_WIDEST = np.array([0.35, 0.7, 0.7, 0.5])


def first_coordinates(
    problem: Problem, estimate: Params, priors: Mapping[int, Prior], prior_is_on_rate: bool
) -> tuple[Domain, Whitening]:
    """Coordinates from the Gaussian approximation at the fit's `estimate`, with the priors' own."""
    index, x = problem.index[0], problem.vector([estimate])
    information = problem.evaluate(x).information
    lower, upper = (np.clip(ends[index[0]], -FAR, FAR) for ends in (problem.lower, problem.upper))
    values = Params(x[index[:, BIAS]], *x[index[0, 1:]])
    if problem.free[index[0, GAIN]] and GAIN not in priors:
        upper[GAIN] = min(upper[GAIN], max(GAIN_LIMIT, 10 * values.gain))
    if prior_is_on_rate:
        probability = stage_probability(values.gain, problem.stages)
        change = np.eye(5)
        change[CIC, CIC] = 1 / probability
        change[CIC, GAIN] = -values.register_cic * (1 + 1 / probability) / (problem.stages * values.gain)
        information = change.T @ information @ change
        values = values._replace(register_cic=values.register_cic * probability)
    total = information.sum(axis=0)
    weight = np.sqrt((total[CIC, CIC] + 1e-6) / (total[FLUX, FLUX] + 1e-6))
    for column, prior in priors.items():
        low, high = prior.bounds()
        lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
    is_ratio = problem.cic_is_ratio(0) and not prior_is_on_rate
    if prior_is_on_rate:
        upper[CIC] = min(upper[CIC], stage_probability(upper[GAIN], problem.stages))
    for column in priors:
        if not lower[column] < upper[column]:
            raise InputError(f"the prior on {Params._fields[column]} allows no value that the model can take")
    domain = Domain(lower, upper, np.bool_(is_ratio), np.float64(weight), np.float64(problem.stages))

    values = Params(*map(np.clip, values, lower, upper))
    # With no charge at all the total has no logarithm; one error above that serves as well.
    error = 1 / np.sqrt(total[FLUX, FLUX] + 1.0)
    if values.flux + weight * values.register_cic < error:
        raised = values._replace(flux=error / 2, register_cic=error / 2 / weight)
        values = Params(*map(np.clip, raised, lower, upper))
    score = np.zeros((len(index), 5))
    for column, prior in priors.items():
        if guide := prior.middle_and_width():
            precision = guide[1] ** -2 / (1 if column == BIAS else len(index))
            information[:, column, column] += precision
            score[:, column] = precision * (guide[0] - values[column])
    return domain, _from_information(domain, values, information, score)


def _from_information(
    domain: Domain, values: Params, information: np.ndarray, score: np.ndarray
) -> Whitening:
    """`information` (frames, 5, 5) and `score` (frames, 5) are each frame's, in the order of `Params`."""
    y, moving = coordinates.straightened(domain, values), domain.moving(np, len(score))
    cic, flux, free = values.register_cic, values.flux, domain.free
    total = flux + domain.weight * cic
    # Rows: read noise, CIC, gain, flux.
    jacobian = np.zeros((4, SHARED))
    jacobian[0, 3], jacobian[2, LOG_GAIN] = values.read_noise, values.gain
    jacobian[1, :2] = total / domain.weight, cic if free[FLUX] else total / domain.weight
    jacobian[3, :2] = -total, flux if free[CIC] else total
    jacobian *= free[1:, None] * moving[:SHARED]

    # Eliminating the biases leaves the shared entries' own precision.
    own = information[:, BIAS, BIAS] + values.read_noise**-2
    bias_slopes = -free[BIAS].astype(float) * (information[:, BIAS, 1:] @ jacobian) / own[:, None]
    precision = (
        jacobian.T @ information[:, 1:, 1:].sum(axis=0) @ jacobian - (bias_slopes.T * own) @ bias_slopes
    )
    covariance = np.linalg.inv(precision + np.diag(_WIDEST**-2))
    step = covariance @ (score[:, 1:].sum(axis=0) @ jacobian + score[:, BIAS] @ bias_slopes)
    step /= max(1.0, np.abs(step / _WIDEST).max())
    centre = y + np.concatenate([step, bias_slopes @ step + score[:, BIAS] / own])
    slopes, scale = _conditionals(covariance)
    return Whitening(
        centre, np.vstack([slopes, bias_slopes]), np.concatenate([scale, own**-0.5]), 0 * y, np.ones_like(y)
    )


def _conditionals(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's regression on those before it, and its scatter about that."""
    root = np.linalg.cholesky(covariance)
    return np.tril(-np.linalg.inv(root / np.diag(root)), -1), np.diag(root)


def refitted(domain: Domain, old: Whitening, y: np.ndarray) -> Whitening:
    """Coordinates that suit draws of y, of shape (draws, entries)."""
    moving, centre = domain.moving(np, y.shape[1] - SHARED), y.mean(axis=0)
    shared, biases = np.split(y - centre, [SHARED], axis=1)
    # A little of the old scale keeps entries that did not move from collapsing.
    floor = np.where(moving, (0.01 * old.scale) ** 2, 1.0)
    covariance = shared.T @ shared / len(y) + np.diag(floor[:SHARED])
    slopes, scale = _conditionals(covariance)
    # The frames share one correction, because there may be more of them than there are draws.
    rest = biases - shared @ old.slopes[SHARED:].T
    correction = np.linalg.solve(covariance, shared.T @ rest.mean(axis=1) / len(y))
    rest = (rest - (shared @ correction)[:, None]) / old.scale[SHARED:]
    bias_scale = old.scale[SHARED:] * np.sqrt((rest**2).mean() + 1e-4)
    slopes, scale = np.vstack([slopes, old.slopes[SHARED:] + correction]), np.concatenate([scale, bias_scale])
    new = Whitening(centre, slopes, scale, 0 * centre, np.ones_like(centre))
    z = coordinates.whitened(domain, new, y)
    spread = np.concatenate([z[:, :SHARED].std(axis=0), np.ones(len(bias_scale))])
    return new._replace(offset=z.mean(axis=0), spread=np.maximum(spread, 0.5))
