"""The NumPyro model: one latent site, close to a standard normal, and the parameters as functions of it."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Normal

from jaxcic.likelihood import Likelihood
from jaxcic.models.precision import require_float64
from jaxcic.params import Params
from jaxcic.results.fit_result import Maximum
from jaxcic.sampling.coordinates.domain import Domain, Values, Whitening
from jaxcic.sampling.coordinates.whitening import values_at
from jaxcic.sampling.priors import Prior, log_prior
from jaxcic.sampling.widening import Widening

LATENT = "whitened"


class Target(NamedTuple):
    """The posterior, as a pytree.

    Attributes:
        domain, white: The bounds of the parameters, and the map to them from the latent z.
        precision: 1/σ² of the fit's own Gaussian priors about 0, where the user's do not replace them.
        limits: The least and the greatest values that may be reported.
        e_per_dn: The conversion factor that the model runs at.
        known: For each name that is reported, whether it is measured or fixed.
    """

    likelihood: Likelihood
    priors: Mapping[int, Prior]
    precision: Values
    domain: Domain
    white: Whitening
    widening: Widening
    limits: tuple[Values, Values]
    e_per_dn: Any
    known: Mapping[str, Any]


def model(target: Target) -> Params:
    require_float64()
    z = numpyro.sample(LATENT, Normal().expand(target.white.centre.shape).to_event(1))
    numpyro.factor("pixels", _log_density(target, z) + z @ z / 2)
    sites = {name: numpyro.deterministic(name, value) for name, value in _sites(target, z).items()}
    return Params(*(sites[name] for name in Params._fields))


@jax.jit
def _log_density(target: Target, z: Array) -> Array:
    """Return the log density of the posterior of z, up to a constant."""
    values, spread, log_jacobian = values_at(jnp, target.domain, target.white, z)
    params, per_flux, spread = _point(jnp, target, values, spread)
    fit = target.likelihood(params, cic_per_flux=per_flux, signal_variance=spread)
    prior = log_prior(target.priors, target.domain, target.precision, values, _reported(jnp, target, values))
    return fit + prior + log_jacobian


@jax.jit
def _sites(target: Target, z: Array) -> dict[str, Array]:
    found = quantities(jnp, target, z)
    return {name: jnp.where(known, found[name], jnp.nan) for name, known in target.known.items()}


def _point(xp: ModuleType, target: Target, values: Values, spread: Any) -> Maximum:
    """Return the likelihood's arguments. None leaves a term out of the compiled code."""
    scene, name = target.domain.scene, target.likelihood.model
    noise, rate, gain = (
        each[..., 0] for each in (values.read_noise, target.domain.rate(xp, values), values.gain)
    )
    bias, flux = (values.bias @ scene.members, values.flux) if scene else (values.bias, values.flux[..., 0])
    lit = name == "exact" and (scene or "cic_per_flux" in target.known)
    per_flux: Any = values.cic_per_flux[..., 0] if lit else None
    return Maximum(Params(bias, noise, rate, gain, flux), per_flux, None if name == "paper" else spread)


def _stacked_points(target: Target, z: np.ndarray) -> Maximum:
    values, spread, _ = values_at(np, target.domain, target.white, z)
    return _point(np, target, values, spread)


def points_at(target: Target, z: np.ndarray) -> list[Maximum]:
    """Return the parameters at which the likelihood is evaluated, for each row of z."""
    leaves, structure = jax.tree.flatten(_stacked_points(target, z))
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _reported(xp: ModuleType, target: Target, values: Values) -> Values:
    """Return the widened parameters, with the flux of all the pixels."""
    if scene := target.domain.scene:
        rest = scene.left_out / (values.gain * (1 + values.cic_per_flux))
        values = values._replace(flux=(values.flux @ scene.shares)[..., None] + rest)
    return Values(*map(xp.clip, target.widening.widened(values), *target.limits))


def quantities(xp: ModuleType, target: Target, z: Any) -> dict[str, Any]:
    """Return every parameter of a result by name, with the leading axes of z. `biases_dn` has one more."""
    domain, k = target.domain, target.e_per_dn
    values = _reported(xp, target, values_at(xp, domain, target.white, z)[0])
    scalars = {
        **{name: getattr(values, name) for name in ("read_noise", "gain", "flux", "cic_per_flux")},
        "register_cic": domain.rate(xp, values),
        "cic_ratio": domain.ratio(xp, values.cic, values.gain),
    }
    found = {name: value[..., 0] for name, value in scalars.items()}
    scene = domain.scene
    found["bias"] = values.bias @ scene.members @ scene.shares if scene else values.bias.mean(axis=-1)
    in_dn = {f"{name}_dn": found[name] / k for name in ("gain", "read_noise", "bias")}
    return found | in_dn | {"biases_dn": values.bias / k}


def extremes(target: Target, z: np.ndarray) -> tuple[list[Params], dict[str, Any]]:
    """Return the rows of z that need the largest FFT, as parameters with their terms for uneven light."""
    params, per_flux, spread = _stacked_points(target, z)
    bias, flux = (each.reshape(len(z), -1) for each in (params.bias, params.flux))
    brightest = flux.max(axis=1)
    measures = (bias.mean(axis=1), *params[1:4], flux.min(axis=1), brightest, brightest * params.gain)
    rows = {int(pick(each)) for each in measures for pick in (np.argmin, np.argmax)}
    light = {"cic_per_flux": per_flux, "signal_variance": spread}
    return (
        [Params(*(values[row] for values in params)) for row in sorted(rows)],
        {name: np.max(values, axis=0) for name, values in light.items() if values is not None},
    )
