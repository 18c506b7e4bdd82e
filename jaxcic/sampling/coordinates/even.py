"""The parametrisation for darks and even light.

Flux and register CIC both add charge, and the data fix their total, times the gain, far better than its
split. In

    y = (CIC's share of the total, ln total, ln gain, ln read noise, each frame's bias)

that ridge is straight, and the bounds flux ≥ 0 and CIC ≥ 0 limit the share alone. The total counts CIC as an
equivalent flux. `take(low, high, free)` returns the next entry of y, or `low` if that entry is fixed.
"""

from types import ModuleType
from typing import Any

import numpy as np

from jaxcic.fitting.engine.derivatives import CIC, FLUX
from jaxcic.sampling.coordinates.domain import NEAR, Domain, Take, Values
from jaxcic.sampling.coordinates.laplace import Gaussian, Laplace

# The widths of a weak prior on the first four entries of y: a third of the share's range, and about a factor
# of 2 in the total, the gain and the read noise.
_WIDEST = 0.35, 0.7, 0.7, 0.5


def parameters(xp: ModuleType, domain: Domain, take: Take) -> tuple[Values, Any]:
    """Return the parameters and their log Jacobian: this is the `Parametrisation`."""
    lower, upper, free = domain.lower, domain.upper, domain.free
    # The bounds on register CIC, as a flux. The share moves only if both parts of the total are free.
    least, most, both = domain.flux_per_cic * lower.cic, domain.flux_per_cic * upper.cic, free.cic & free.flux
    share = take(least / (least + upper.flux + NEAR), most / (most + lower.flux + NEAR), both)
    of_cic, of_flux = xp.maximum(share, NEAR), xp.maximum(1 - share, NEAR)
    low = xp.where(both, xp.maximum(least / of_cic, lower.flux / of_flux), least + lower.flux)
    high = xp.where(both, xp.minimum(most / of_cic, upper.flux / of_flux), most + upper.flux)
    log_total = take(xp.log(low + NEAR), xp.log(high + NEAR), free.cic | free.flux)
    total = xp.exp(log_total)
    from_cic = xp.where(both, share * total, xp.where(free.cic, total - lower.flux, least))
    cic = from_cic / domain.flux_per_cic
    log_gain = take(*domain.log_gain_range(xp, cic), free.gain)
    log_noise = take(xp.log(lower.read_noise), xp.log(upper.read_noise), free.read_noise)
    bias = take(lower.bias, upper.bias, free.bias, len(lower.bias))
    values = Values(bias, xp.exp(log_noise), cic, xp.exp(log_gain), total - from_cic, 0 * total, 0 * total)
    free_parts = xp.where(both, 2.0, 1.0)  # With neither part free, the total is a constant.
    return values, free_parts * log_total + log_gain + log_noise


def approximated(domain: Domain, laplace: Laplace) -> tuple[Domain, Gaussian]:
    """Return the domain with its `flux_per_cic`, and the Laplace approximation in y."""
    values = Values(*map(np.clip, laplace.values(domain), domain.lower, domain.upper))
    # The constant keeps the ratio finite in a model that has no register CIC.
    information = laplace.evaluation.information.sum(axis=0).diagonal() + 1e-6
    flux_per_cic = np.sqrt(information[CIC] / information[FLUX])
    # The fit may express CIC as a ratio to P, a stage's chance of doubling, where the sampler does not.
    if laplace.problem.cic_is_ratio(0) and not domain.cic_is_ratio:
        flux_per_cic /= domain.probability(np, values.gain)
    # A total of 0 has no logarithm, so a small total is raised to the flux's error, taken as at most 1 e⁻.
    flux_error = 1 / np.sqrt(information[FLUX] + 1.0)
    if values.flux + flux_per_cic * values.cic < flux_error:
        raised = values._replace(flux=flux_error / 2, cic=flux_error / 2 / flux_per_cic)
        values = Values(*map(np.clip, raised, domain.lower, domain.upper))
    total = max(values.flux + flux_per_cic * values.cic, NEAR)
    y = np.r_[flux_per_cic * values.cic / total, np.log([total, values.gain, values.read_noise]), values.bias]
    domain = domain._replace(flux_per_cic=flux_per_cic)
    widest = np.r_[_WIDEST, np.full_like(values.bias, values.read_noise)]
    return domain, laplace.gaussian(parameters, domain, y, widest)
