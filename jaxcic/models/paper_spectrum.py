"""The `paper` model through its generating functions, which is what makes it quick enough to fit.

The model is that of Ludwick (2025). "Eq." gives a LaTeX label in its source, arXiv:2405.17622. pⁿ(x) is the
chance that n electrons leave a register of gain g as x. q⁰(x) is the chance that the register's own CIC comes
to x, and H(r, x) is the part of q⁰(x) whose earliest charge passes r stages. The ratio of Gamma functions in
pⁿ (Eq. Pnexact) is a difference of two binomial coefficients. So with s = exp(−t) and z = s·exp(−1/g), the
generating functions of pⁿ and H have closed forms.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.errors import InputError
from jaxcic.models.paper.numerics import poisson
from jaxcic.models.paper.register_charge import no_charge_probability, transform_of_h
from jaxcic.params import Params

# Below this gain the sums that normalise pⁿ are lost to cancellation, and the model means little.
MIN_GAIN = 2.0
# This many Gauss nodes give the sum over the stages to 1e-11.
_STAGE_NODES = 40


def check_paper_gain(gain: float) -> None:
    """Refuse a concrete gain below `MIN_GAIN`, by more than round-off."""
    if gain < MIN_GAIN * (1 - 1e-9):
        raise InputError(
            f"the paper model needs a gain of at least {MIN_GAIN:g}, not {gain:g}; use the exact model"
        )


def register_transform(t: Array, params: Params, stages: int) -> Array:
    """Return E[exp(−t·x)] under the normalised q⁰ (Eq. q), for a vector of complex t in 1/e⁻."""
    # The value at t = 0 is the normaliser.
    t = jnp.append(t, 0.0)
    of_stage = transform_of_h(t, params.register_cic, params.gain, stages)

    @jax.checkpoint
    def add_stage(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        r, weight = node
        return total + weight * of_stage(r), None

    empty = no_charge_probability(params.register_cic, stages) * jnp.ones_like(t)
    total, _ = jax.lax.scan(add_stage, empty, _stage_quadrature(stages))
    return total[:-1] / total[-1].real


def poisson_transform(t: Array, params: Params, terms: int) -> Array:
    """Return E[exp(−t·x)] under the Poisson mixture of the normalised pⁿ, n ≤ `terms` (Eq. P_Pg_no).

    With F_n(z) the generating function of the Gamma ratio on x ≥ n,
    F_n = F_{n−1}/(1 − z) − Catalan(n − 1)·z^(n−1). F_n is scaled by (1 − z₀)ⁿ to stay near 1; z₀ = exp(−1/g).
    """
    inverse_gain = 1 / jnp.asarray(params.gain, float)
    z0, one_less_z0 = jnp.exp(-inverse_gain), -jnp.expm1(-inverse_gain)
    u0 = -jnp.expm1(-t)
    ratio, s = one_less_z0 / (one_less_z0 + z0 * u0), 1 - u0
    counts = jnp.arange(terms + 1.0)
    weights = jax.vmap(poisson, (0, None))(counts, jnp.asarray(params.flux, float))

    # `transform` is F_n, and `norm` is F_n at t = 0.
    def add_electron(carry: tuple[Array, ...], term: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (total, transform, norm, catalan, s_power), (n, weight) = carry, term
        transform, norm = transform * ratio - catalan * s_power, norm - catalan
        catalan = catalan * z0 * one_less_z0 * (4 * n - 2) / (n + 1)
        return (total + weight / norm * transform, transform, norm, catalan, s_power * s), None

    one = jnp.ones_like(t)
    start: tuple[Array, ...] = (weights[0] * one, one, jnp.ones_like(one_less_z0), one_less_z0, one)
    (total, *_), _ = jax.lax.scan(add_electron, start, (counts[1:], weights[1:]))
    return total


@cache
def _stage_quadrature(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss nodes and weights for a sum over r = 1 … stages (Golub and Welsch; Gram polynomials)."""
    k = np.arange(1, min(stages, _STAGE_NODES))
    off_diagonal = np.sqrt(k**2 * (stages**2 - k**2) / (4 * (4.0 * k**2 - 1)))
    nodes, vectors = np.linalg.eigh(np.diag(off_diagonal, -1))
    return nodes + (stages + 1) / 2, stages * vectors[0] ** 2
