"""The `exact` model: Poisson input, branching in the register, and register CIC, with no approximation.

In each of the M stages an electron doubles with probability P, and a new charge appears with probability Q
(`register_cic`). Ludwick (2025) gives this process as recursions; here it is a Laplace transform.
"""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcic.models import register
from jaxcic.params import HotStages, Params

# Soft limits on the flux's variance over its mean, which would otherwise diverge as the flux goes to 0.
_MIN_DISPERSION, _MAX_DISPERSION = -0.6, 4.0


def register_terms(
    t: Array,
    params: Params,
    stages: int,
    *,
    direct: bool = False,
    hot: HotStages | None = None,
    cic_per_flux: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Return (u_M, C) such that ln E[exp(−t·charge)] = C − flux·u_M, for complex t in 1/e⁻ with Re t ≥ 0.

    1 − u_M is the transform of one electron's output, and exp(C) is that of the register's CIC.
    `direct` runs the recursion over the stages in place of its closed form. With `cic_per_flux`, u_M also
    holds the register charge that grows with the light: Q/P rises by that much for each unit of flux.
    `hot` lists the stages that make more charge than the rest.
    """
    u0 = -jnp.expm1(-t)
    log_gain = jnp.log(jnp.asarray(params.gain, float))
    probability = jnp.expm1(log_gain / stages)
    rate = params.register_cic
    if direct:
        if hot is not None:
            # A position between two stages shares its rate between them.
            distance = jnp.abs(jnp.arange(1, stages + 1) - jnp.asarray(hot.stage)[:, None])
            rate = rate + jnp.asarray(hot.rate) @ jnp.where(distance < 1, 1 - distance, 0.0)
        return register.stage_by_stage(u0, probability, rate, stages, cic_per_flux)
    u, log_cic = register.closed_form(u0, log_gain, rate, stages, cic_per_flux)
    if hot is not None:
        for stage, extra in zip(hot.stage, hot.rate, strict=True):
            u_hot, _ = register.advance(u0, log_gain * (stages + 1 - stage) / stages, probability)
            log_cic += jnp.log1p(-extra * u_hot / (1 - rate * u_hot))
    return u, log_cic


def dispersion(xp: ModuleType, params: Params, signal_variance: Any) -> Any:
    """Return the flux's variance over its mean, given the variance (e⁻²) of gain × flux between pixels."""
    variance = signal_variance / params.gain**2
    limit = xp.where(variance < 0, _MIN_DISPERSION, _MAX_DISPERSION)
    return variance / xp.sqrt(params.flux**2 + (variance / limit) ** 2 + 1e-18)


def log_poisson(u: Array, params: Params, signal_variance: Any = None, long_tail: Any = None) -> Array:
    """Return the logarithm of the Poisson generating function, −flux·u, averaged over any variation of flux.

    Uneven light gives gain × flux a `signal_variance`, in e⁻², which may be negative by chance. The flux is
    taken to vary as a Poisson sum of exponentials, because the histogram then looks exactly as it would at a
    higher gain, and so a fit cannot draw false information from the assumed shape.

    A Gamma-distributed flux does change the shape. `long_tail` moves between the two explanations of one mean
    and variance: at 0 the avalanches give all of that variance, and at 1 a Gamma-distributed flux does.
    """
    cluster: Any = 1.0  # The factor by which the variation of flux seems to raise the gain.
    if signal_variance is not None:
        half_fano = dispersion(jnp, params, signal_variance) / 2
        u, cluster = u / (1 + half_fano * u), 1 + half_fano
    if long_tail is not None:
        # This is a Gamma mixture's ln(1 + 2a·v)/2a, with a = long_tail·cluster and v = u/(1 − a·u).
        u = jnp.arctanh(long_tail * cluster * u) / (long_tail * cluster)
    return -params.flux * u
