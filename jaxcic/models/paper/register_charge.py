"""Charge made inside the register ("partial CIC"), as Ludwick (2025) approximates it.

Each of the M stages makes a charge with probability Q (`register_cic`, or `rate`). q⁰(x) is the chance that
these leave as x electrons in all. "Eq." and "Fig." give LaTeX labels in the source of arXiv:2405.17622.
`checked` takes "natural" for an integer that is ≥ 1, and "rate" for a number in [0, 1).
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxcic.models.hypergeometric import log_hyp2f1
from jaxcic.models.paper.arguments import bounded, checked, concrete, rounded_up
from jaxcic.models.paper.multiplication import scaled_gamma_ratio
from jaxcic.models.paper.numerics import derivatives_at_zero, scaled_power, zero_where
from jaxcic.params import DEFAULT_STAGES, check_stages

# Values of x are taken this many at a time, to bound memory.
_CHUNK = 1024


def H(
    r: ArrayLike, x: ArrayLike, register_cic: ArrayLike, gain: ArrayLike, stages: ArrayLike = DEFAULT_STAGES
) -> Array:
    """Return the part of q⁰(x) whose earliest charge passes r stages, in closed form (Eq. H).

    1 ≤ r ≤ stages, and x ≥ 0 is in electrons. All the arguments broadcast.
    """
    length = checked("stages", stages, "natural")
    passed = bounded("r", checked("r", r, "natural"), length, "the number of stages")
    return _closed_form(
        passed, checked("x", x, "non-negative"), *checked_register(register_cic, gain), length
    )


def q0_pmf(x: ArrayLike, register_cic: ArrayLike, gain: ArrayLike, stages: int = DEFAULT_STAGES) -> Array:
    """Return q⁰(x), the chance that an empty pixel leaves the register with x electrons (Eq. q).

    It is (1 − Q)^M at x = 0 and Σ_r H(r, x) above, both over `q0_norm`. x has any shape; `register_cic`
    and `gain` are scalars.
    """
    check_stages(stages)
    points = checked("x", x, "real")
    rate, mean_gain = checked_register(register_cic, gain, scalar=True)
    known = concrete(points)
    charges = stages if known is None else charges_needed(known.max(initial=0), rate, mean_gain, stages)
    return q0_values(points, rate, mean_gain, stages, charges)


def q0_norm(register_cic: ArrayLike, gain: ArrayLike, stages: int = DEFAULT_STAGES) -> Array:
    """Return the sum of Eq. q over all x ≥ 0, before normalising. `register_cic` and `gain` broadcast."""
    return _checked_moments(register_cic, gain, stages)[0]


def q0_mean(register_cic: ArrayLike, gain: ArrayLike, stages: int = DEFAULT_STAGES) -> Array:
    """Return the mean of `q0_pmf`, e⁻ (Fig. mean_plot). `register_cic` and `gain` broadcast."""
    return _checked_moments(register_cic, gain, stages)[1]


def q0_variance(register_cic: ArrayLike, gain: ArrayLike, stages: int = DEFAULT_STAGES) -> Array:
    """Return the variance of `q0_pmf`, (e⁻)². `register_cic` and `gain` broadcast."""
    return _checked_moments(register_cic, gain, stages)[2]


def q0_std(register_cic: ArrayLike, gain: ArrayLike, stages: int = DEFAULT_STAGES) -> Array:
    """Return the standard deviation of `q0_pmf`, e⁻ (Fig. std_plot).

    It grows as √Q, so it has no finite slope at Q = 0; `q0_variance` has one.
    """
    return jnp.sqrt(q0_variance(register_cic, gain, stages))


def checked_register(register_cic: ArrayLike, gain: ArrayLike, scalar: bool = False) -> tuple[Array, Array]:
    rate = checked("register_cic", register_cic, "rate", scalar=scalar)
    return rate, checked("gain", gain, "gain", scalar=scalar)


def charges_needed(largest_x: float, register_cic: Array, gain: Array, stages: int) -> int:
    """Return how many register charges per pixel matter up to `largest_x`: all, if the values are traced."""
    rate, mean_gain = concrete(register_cic), concrete(gain)
    if rate is None or mean_gain is None:
        return stages
    r = np.arange(1, stages + 1)
    # H's term for i + 1 charges is at most about zⁱ/i!² times its first: below 1e-21 from i = e·√z + 25 on.
    z = np.max(r * rate / (1 - rate) * (largest_x + r) / mean_gain ** ((r + 1) / (2 * stages)))
    return min(stages, rounded_up(math.e * math.sqrt(z) + 26))


def _effective_gain(r: Array, gain: Array, stages: ArrayLike) -> Array:
    """Return γ, the gain of (r + 1)/2 stages, which the paper gives to charges made in the last r."""
    return jnp.exp(jnp.log(gain) * (r + 1) / (2 * stages))


@jax.jit
def _closed_form(r: Array, x: Array, rate: Array, gain: Array, stages: Array) -> Array:
    effective = _effective_gain(r, gain, stages)
    w = rate / ((1 - rate) * effective)
    r, x, w = jnp.broadcast_arrays(r, x, w)
    # At r = 1 the second series is multiplied by zero, and would not terminate.
    a = jnp.stack([1 - r, jnp.minimum(2 - r, 0)])
    c = jnp.array([1.0, 2.0]).reshape(2, *[1] * r.ndim)
    # H is built from ₂F₁(1 − r, x + 1; 1; −w) and ₂F₁(2 − r, x + 2; 2; −w). These are their logarithms.
    first, second = log_hyp2f1(a, x + c, c, -w)
    bracket = 1 - (r - 1) * w * jnp.exp(second - first)
    return rate / effective * bracket * jnp.exp(first - x / effective + (stages - 1) * jnp.log1p(-rate))


@partial(jax.jit, static_argnums=(3, 4))
def q0_values(x: Array, rate: Array, gain: Array, stages: int, charges: int) -> Array:
    """Return `q0_pmf` from the sum that defines H, as a matrix product over (x, r) and (r, charges)."""
    r, n = jnp.arange(1.0, stages + 1)[:, None], jnp.arange(1.0, charges + 1)
    effective = _effective_gain(r, gain, stages)
    # Writing each term relative to the largest effective gain keeps every factor within float64.
    top = effective[-1, 0]
    log_weights = gammaln(r) - gammaln(n) - gammaln(jnp.maximum(r - n, 0) + 1)
    log_weights += (stages - n) * jnp.log1p(-rate) + n * jnp.log(top / effective)
    weights = scaled_power(rate, n, jnp.where(n <= r, log_weights, -jnp.inf))

    @jax.checkpoint
    def sum_of_h(point: Array) -> Array:
        decay = jnp.exp(-point * (1 / effective[:, 0] - 1 / top))
        return decay @ weights @ scaled_gamma_ratio(point, n, top, 0.0)

    total = lax.map(sum_of_h, jnp.where(x < 0, 0.0, x).ravel(), batch_size=_CHUNK).reshape(x.shape)
    value = jnp.where(x == 0, no_charge_probability(rate, stages), zero_where(x < 0, total))
    return value / _q0_transform(jnp.zeros(()), rate, gain, stages)


def no_charge_probability(rate: Array, stages: int) -> Array:
    """Return (1 − Q)^M, the chance that no stage makes a charge."""
    return jnp.exp(stages * jnp.log1p(-rate))


def transform_of_h(t: Array, rate: Array, gain: Array, stages: int) -> Callable[[Array], Array]:
    """Return the Laplace transform Σ H(r, x)·exp(−t·x) over x ≥ 1, as a function of r.

    With γ the effective gain and z = exp(−t − 1/γ), `gamma_ratio` for i + 1 charges sums over x ≥ 0 to
    γ^(−i−1) times (1 − z)^(−i−1) − ((1 − z)^(−i) − 1)/z. The binomial theorem then does the sum over i.
    """
    u0, growth, log_none = -jnp.expm1(-t), jnp.exp(t), (stages - 1) * jnp.log1p(-rate)

    def of_stage(r: Array) -> Array:
        inverse_gain = 1 / _effective_gain(r, gain, stages)
        z0, odds = jnp.exp(-inverse_gain), rate / (1 - rate) * inverse_gain
        pole = 1 / (z0 * u0 - jnp.expm1(-inverse_gain))  # 1/(1 − z)
        power, pole_free = (jnp.exp(log_none + (r - 1) * jnp.log1p(each)) for each in (odds * pole, odds))
        at_zero = pole_free * (1 - (r - 1) * odds / (1 + odds))
        return rate * inverse_gain * (pole * power - (power - pole_free) * (growth / z0) - at_zero)

    return of_stage


def _q0_transform(t: Array, rate: Array, gain: Array, stages: int) -> Array:
    """Return the Laplace transform of Eq. q before it is normalised, at one real t."""
    by_stage = transform_of_h(t, rate[..., None], gain[..., None], stages)(jnp.arange(1.0, stages + 1))
    return no_charge_probability(rate, stages) + by_stage.sum(axis=-1)


def _checked_moments(register_cic: ArrayLike, gain: ArrayLike, stages: int) -> tuple[Array, Array, Array]:
    check_stages(stages)
    return _norm_mean_variance(*checked_register(register_cic, gain), stages)


@partial(jax.jit, static_argnums=2)
def _norm_mean_variance(rate: Array, gain: Array, stages: int) -> tuple[Array, Array, Array]:
    norm, first, second = derivatives_at_zero(lambda t: _q0_transform(t, rate, gain, stages))
    return norm, -first / norm, second / norm - (first / norm) ** 2
