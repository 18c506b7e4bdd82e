"""Arithmetic that stays accurate, and differentiable, at the edges of the domain of Ludwick's formulas."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcic.errors import InputError

Method = Literal["fft", "direct"]

# From here on, four terms of Stirling's series reach round-off.
_STIRLING_FROM = 30.0
# Powers up to this one are taken as products, whose derivatives are right at 0.
_PLAIN_POWERS = 4


def zero_where(outside: Array, value: Array) -> Array:
    """Mask `value` but keep its NaNs, which XLA drops from a product with a boolean."""
    return jnp.where(outside, 0 * value, value)


def log_rising(start: Array, count: Array) -> Array:
    """Return ln Γ(start + count) − ln Γ(start), for count ≥ −1. Plain `gammaln` errs by 1e-9 at 1e6."""

    def correction(value: Array) -> Array:
        square = value**-2
        return (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / value

    large = jnp.maximum(start, _STIRLING_FROM - 1)
    stirling = (large - 0.5) * jnp.log1p(count / large) + count * (jnp.log(large + count) - 1)
    stirling += correction(large + count) - correction(large)
    return jnp.where(start < _STIRLING_FROM, gammaln(start + count) - gammaln(start), stirling)


def scaled_power(base: Array, power: Array, log_factor: Array) -> Array:
    """Return base^power · exp(log_factor) for whole power ≥ 0, with four correct derivatives at base = 0."""
    # Under 1e-70, a base to any higher power than `_PLAIN_POWERS` is taken as 0.
    low, vanishing = power <= _PLAIN_POWERS, (base < 1e-70) & (power >= 0)
    plain = jnp.exp(jnp.where(low, log_factor, 0.0))
    for order in range(_PLAIN_POWERS):
        plain *= jnp.where(power > order, base, 1.0)
    logarithm = power * jnp.log(jnp.where(vanishing, 1.0, base)) + log_factor
    return jnp.where(low, plain, jnp.exp(jnp.where(vanishing | low, -jnp.inf, logarithm)))


@jax.jit
def poisson(n: Array, mean: Array) -> Array:
    """Return the Poisson probability of n. Its derivatives are right at a mean of 0."""
    return scaled_power(mean, n, -mean - gammaln(n + 1))


def derivatives_at_zero(function: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
    """Return a function's value and first two derivatives at 0. Those of a transform give the moments."""

    def with_slope(t: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (t,), (jnp.ones(()),))

    (value, first), (_, second) = jax.jvp(with_slope, (jnp.zeros(()),), (jnp.ones(()),))
    return value, first, second


def convolve(first: Array, second: Array, method: Method) -> Array:
    """Return the convolution of two pmfs on the grid 0 … size − 1, which nothing beyond it can affect."""
    if method not in ("fft", "direct"):
        raise InputError(f"method must be 'fft' or 'direct', not {method!r}")
    size = first.size
    # The masses at zero are the largest by far: keep them out of the FFT's round-off.
    first_rest, second_rest = first.at[0].set(0), second.at[0].set(0)
    if method == "fft":
        spectrum = jnp.fft.rfft(first_rest, 2 * size) * jnp.fft.rfft(second_rest, 2 * size)
        # Both factors start at index 1, so the first two entries hold nothing but round-off.
        both = jnp.where(jnp.arange(size) < 2, 0.0, jnp.fft.irfft(spectrum)[:size])
    else:
        both = jnp.convolve(first_rest, second_rest)[:size]
    return first[0] * second + second[0] * first_rest + both


def look_up(tables: Array, x: Array) -> Array:
    """Return tables[..., x], with x broadcast against the leading axes: 0 below the grid and NaN above it."""
    *leading, size = tables.shape
    flat = tables.reshape(-1, size)
    row = jnp.arange(len(flat)).reshape(leading)
    value = flat[row, jnp.clip(jnp.nan_to_num(x), 0, size - 1).astype(int)]
    return value * jnp.where(x < 0, 0.0, jnp.where(x < size, 1.0, jnp.nan))
