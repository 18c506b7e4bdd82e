"""The NumPyro model: one latent vector z, close to a standard normal, and the parameters as functions of it.

The first `SHARED` entries of z serve all the pixels. The rest belong to single frames or, in a scene (uneven
light), to biases and brightness levels. The likelihood's FFT is accurate only over a range of z.
"""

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
from jaxcic.sampling.coordinates.domain import SHARED, Domain, Values
from jaxcic.sampling.coordinates.laplace import Gaussian
from jaxcic.sampling.coordinates.whitening import values_at
from jaxcic.sampling.priors import Prior, log_prior
from jaxcic.sampling.widening import Widening

# The unshared entries of z seldom all lie far out at once, so `points_around` scales their radius by this.
_JOINT_SHARE = 0.7


class Target(NamedTuple):
    """The posterior, as a pytree.

    Attributes:
        priors: The user's, by their parameter's place in `Values`.
        precision: 1/σ² of the default Gaussian priors about 0, where the user's do not replace them.
        domain, gaussian: The bounds of the parameters, and the approximation that maps z to them.
        widening: The stretch that adds misfit and systematic errors to the reported values.
        limits: The least and the greatest values that may be reported.
        e_per_dn: The camera's conversion factor, or a typical one if that is unknown.
        has_value: For each name that is reported, whether the fit measures or fixes it.
    """

    likelihood: Likelihood
    priors: Mapping[int, Prior]
    precision: Values
    domain: Domain
    gaussian: Gaussian
    widening: Widening
    limits: tuple[Values, Values]
    e_per_dn: Any
    has_value: Mapping[str, Any]


def model(target: Target) -> Params:
    """Declare the NumPyro sites, and return the parameters in electrons."""
    require_float64()
    z = numpyro.sample("whitened", Normal().expand(target.gaussian.centre.shape).to_event(1))
    # The second term cancels the site's own normal density.
    numpyro.factor("pixels", log_density(target, z) + z @ z / 2)
    sites = {name: numpyro.deterministic(name, value) for name, value in _sites(target, z).items()}
    return Params(*(sites[name] for name in Params._fields))


@jax.jit
def log_density(target: Target, z: Array) -> Array:
    """Return the log density of the posterior of z, up to a constant."""
    values, log_jacobian = values_at(jnp, target.domain, target.gaussian, z)
    params, per_flux, variance = _arguments(jnp, target, values)
    fit = target.likelihood(params, cic_per_flux=per_flux, signal_variance=variance)
    prior = log_prior(target.priors, target.domain, target.precision, values, _reported(jnp, target, values))
    return fit + prior + log_jacobian


@jax.jit
def _sites(target: Target, z: Array) -> dict[str, Array]:
    by_name = quantities(jnp, target, z)
    return {
        name: jnp.where(has_value, by_name[name], jnp.nan) for name, has_value in target.has_value.items()
    }


def _arguments(xp: ModuleType, target: Target, values: Values) -> Maximum:
    """Return the likelihood's arguments. None leaves a term out of the compiled code."""
    domain, name = target.domain, target.likelihood.model
    noise, rate, gain = (each[..., 0] for each in (values.read_noise, domain.rate(xp, values), values.gain))
    flux = values.flux if domain.scene else values.flux[..., 0]
    # `cic_per_flux` is register CIC that grows with the light, which only the `exact` model has.
    cic_grows = name == "exact" and (domain.scene or "cic_per_flux" in target.has_value)
    per_flux: Any = values.cic_per_flux[..., 0] if cic_grows else None
    variance = values.signal_variance if domain.scene and name != "paper" else None
    return Maximum(Params(domain.group_biases(values.bias), noise, rate, gain, flux), per_flux, variance)


def points_at(target: Target, z: np.ndarray) -> list[Maximum]:
    """Return the likelihood's arguments at each row of z."""
    values = values_at(np, target.domain, target.gaussian, z)[0]
    leaves, structure = jax.tree.flatten(_arguments(np, target, values))
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _reported(xp: ModuleType, target: Target, values: Values) -> Values:
    """Return the widened parameters, with the mean flux of all pixels, even those in no brightness level."""
    if scene := target.domain.scene:
        left_out = scene.left_out / (values.gain * (1 + values.cic_per_flux))
        values = values._replace(flux=(values.flux @ scene.shares)[..., None] + left_out)
    return Values(*map(xp.clip, target.widening.widened(values), *target.limits))


def quantities(xp: ModuleType, target: Target, z: Any) -> dict[str, Any]:
    """Return every parameter of a result by name, with the leading axes of z. `biases_dn` has one more."""
    domain, scene = target.domain, target.domain.scene
    values = _reported(xp, target, values_at(xp, domain, target.gaussian, z)[0])
    cic = {"register_cic": domain.rate(xp, values), "cic_ratio": domain.ratio(xp, values)}
    by_name = {name: value[..., 0] for name, value in (values._asdict() | cic).items()}
    by_name["bias"] = domain.group_biases(values.bias) @ scene.shares if scene else values.bias.mean(axis=-1)
    in_dn = {f"{name}_dn": by_name[name] / target.e_per_dn for name in ("gain", "read_noise", "bias")}
    return by_name | in_dn | {"biases_dn": values.bias / target.e_per_dn}


def points_around(target: Target, radius: float) -> np.ndarray:
    """Return values of z this far out: along the shared axes, along the others together, and at random."""
    size = len(target.gaussian.centre)
    axes = np.vstack([np.eye(SHARED, size), _JOINT_SHARE * (np.arange(size) >= SHARED)])
    scattered = np.random.default_rng(0).standard_normal((50, size))
    return radius * np.vstack([axes, -axes, scattered / np.linalg.norm(scattered[:, :SHARED], axis=1).max()])


def extremes(target: Target, z: np.ndarray) -> tuple[list[Params], dict[str, Any]]:
    """Return the extreme parameters among the rows of z, and the greatest terms for uneven light, by name."""
    values = values_at(np, target.domain, target.gaussian, z)[0]
    params, per_flux, variance = _arguments(np, target, values)
    bias, faintest, brightest = values.bias.mean(axis=1), values.flux.min(axis=1), values.flux.max(axis=1)
    _, noise, register_cic, gain, _ = params
    measures = (bias, noise, register_cic, gain, faintest, brightest, brightest * gain)
    rows = {int(pick(each)) for each in measures for pick in (np.argmin, np.argmax)}
    light = {"cic_per_flux": per_flux, "signal_variance": variance}
    return (
        [Params(*(each[row] for each in params)) for row in sorted(rows)],
        {name: np.max(each, axis=0) for name, each in light.items() if each is not None},
    )


def with_fft_for(target: Target, z: np.ndarray) -> Target:
    """Return the target with an FFT that is accurate at every row of z."""
    points, light = extremes(target, z)
    return target._replace(likelihood=target.likelihood.spanning(points, **light))
