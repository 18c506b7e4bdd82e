"""The parametrisation for darks and even light.

Flux and register CIC both add charge, and the data fix their total, times the gain, far better than its
split. In

    y = (CIC's share of the total, ln total, ln gain, ln read noise, each frame's bias)

that ridge is straight, and flux ≥ 0, Q ≥ 0 bound the share alone.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jaxcic.fitting.engine.derivatives import BIAS, CIC, FLUX, GAIN
from jaxcic.fitting.problem import Problem
from jaxcic.sampling.coordinates.domain import NEAR, SHARED, Domain, Values, Whitening, conditionals

SHARE, TOTAL, LOG_GAIN, LOG_NOISE = range(SHARED)
# The widths of a weak Gaussian prior on the shared entries, which keeps the first whitening finite.
_WIDEST = np.array([0.35, 0.7, 0.7, 0.5])


def blocks(domain: Domain) -> list[tuple[int, Any]]:
    """Return the length of each part of y, and whether it moves."""
    free = domain.free
    shared = (free.cic & free.flux, free.cic | free.flux, free.gain, free.read_noise)
    return [*((1, each) for each in shared), (len(domain.lower.bias), free.bias)]


def natural(xp: ModuleType, domain: Domain, y: Any) -> tuple[Values, None, Any]:
    """Return the parameters at y, no signal variances, and the log Jacobian of the free parameters."""
    free, lower = domain.free, domain.lower
    share, log_total, log_gain, log_noise = (y[..., i : i + 1] for i in range(SHARED))
    total, both = xp.exp(log_total), free.cic & free.flux
    cic = xp.where(both, share * total, total - lower.flux) / domain.weight
    flux = xp.where(both, (1 - share) * total, total - domain.weight * lower.cic)
    values = (y[..., SHARED:], xp.exp(log_noise), cic, xp.exp(log_gain), flux, 0 * total)
    charges = 1.0 * free.cic + free.flux  # How many of the two are free.
    jacobian = charges * log_total + free.gain * log_gain + free.read_noise * log_noise
    # Clipping sets the fixed values, and takes out round-off at the bounds.
    return Values(*map(xp.clip, values, lower, domain.upper)), None, jacobian[..., 0]


def bounds(xp: ModuleType, domain: Domain, block: int, y: Any) -> tuple[Any, Any]:
    """Return the range of one part of y, given those before it."""
    lower, upper, free = domain.lower, domain.upper, domain.free
    least, most = domain.weight * lower.cic, domain.weight * upper.cic
    if block == SHARE:
        return least / (least + upper.flux + NEAR), most / (most + lower.flux + NEAR)
    if block == TOTAL:
        both, share = free.cic & free.flux, xp.clip(y[..., SHARE : SHARE + 1], NEAR, 1 - 1e-16)
        low = xp.where(both, xp.maximum(least / share, lower.flux / (1 - share)), least + lower.flux)
        high = xp.where(both, xp.minimum(most / share, upper.flux / (1 - share)), most + upper.flux)
        return xp.log(low + NEAR), xp.log(high + NEAR)
    if block == LOG_GAIN:
        return domain.log_gains(xp, natural(xp, domain, y)[0].cic)
    if block == LOG_NOISE:
        return xp.log(lower.read_noise), xp.log(upper.read_noise)
    return lower.bias, upper.bias


def first_coordinates(
    domain: Domain, problem: Problem, x: np.ndarray, gaussians: Mapping[int, tuple[Any, float]]
) -> tuple[Domain, Whitening]:
    """Return coordinates from the Laplace approximation at `x`, given each prior's (centre, width)."""
    index, information = problem.index[0], problem.evaluate(x).information[:, :5, :5]
    values = Values._make((x[index[:, BIAS]], *x[index[0, 1:5]], domain.lower.cic_per_flux))
    if problem.cic_is_ratio(0) and not domain.cic_is_ratio:
        probability = domain.probability(np, values.gain)
        change = np.eye(5)
        change[CIC, CIC] = 1 / probability
        change[CIC, GAIN] = -values.cic * (1 + 1 / probability) / (problem.stages * values.gain)
        information = change.T @ information @ change
        values = values._replace(cic=values.cic * probability)
    total = information.sum(axis=0)
    domain = domain._replace(weight=np.sqrt((total[CIC, CIC] + 1e-6) / (total[FLUX, FLUX] + 1e-6)))

    values = Values(*map(np.clip, values, domain.lower, domain.upper))
    # With no charge at all the total has no logarithm; one error above that serves as well.
    error = 1 / np.sqrt(total[FLUX, FLUX] + 1.0)
    if values.flux + domain.weight * values.cic < error:
        raised = values._replace(flux=error / 2, cic=error / 2 / domain.weight)
        values = Values(*map(np.clip, raised, domain.lower, domain.upper))
    score = np.zeros((len(index), 5))
    for column, (middle, width) in gaussians.items():
        precision = width**-2 / (1 if column == BIAS else len(index))
        information[:, column, column] += precision
        score[:, column] = precision * (middle - values[column])
    return domain, _from_information(domain, values, information, score)


def _from_information(
    domain: Domain, values: Values, information: np.ndarray, score: np.ndarray
) -> Whitening:
    """Return the whitening from each frame's `information` and `score`, in the order of `Params`."""
    cic, flux, free = values.cic, values.flux, domain.free
    total = max(flux + domain.weight * cic, NEAR)
    y = np.r_[domain.weight * cic / total, np.log([total, values.gain, values.read_noise]), values.bias]
    # Rows: read noise, CIC, gain, flux.
    jacobian = np.zeros((4, SHARED))
    jacobian[0, LOG_NOISE], jacobian[2, LOG_GAIN] = values.read_noise, values.gain
    jacobian[1, :2] = total / domain.weight, cic if free.flux else total / domain.weight
    jacobian[3, :2] = -total, flux if free.cic else total
    jacobian *= np.outer(free[1:5], [moves for _, moves in blocks(domain)[:SHARED]])

    # Eliminating the biases (the Schur complement) leaves the shared entries' own precision.
    own = information[:, BIAS, BIAS] + values.read_noise**-2
    bias_slopes = -float(free.bias) * (information[:, BIAS, 1:] @ jacobian) / own[:, None]
    precision = (
        jacobian.T @ information[:, 1:, 1:].sum(axis=0) @ jacobian - (bias_slopes.T * own) @ bias_slopes
    )
    covariance = np.linalg.inv(precision + np.diag(_WIDEST**-2))
    step = covariance @ (score[:, 1:].sum(axis=0) @ jacobian + score[:, BIAS] @ bias_slopes)
    step /= max(1.0, np.abs(step / _WIDEST).max())
    centre = y + np.concatenate([step, bias_slopes @ step + score[:, BIAS] / own])
    slopes, scale = conditionals(covariance)
    return Whitening(
        centre, np.vstack([slopes, bias_slopes]), np.concatenate([scale, own**-0.5]), 0 * y, np.ones_like(y)
    )
