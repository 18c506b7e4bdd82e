"""Approximations to the chance that n electrons leave a register of gain g as x, and their normalisers.

"Eq. name" is the equation with that LaTeX label in the source of Ludwick (2025), arXiv:2405.17622.
`checked` takes "whole" for any integer, "count" for one that is ≥ 0, and "natural" for one that is ≥ 1.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxcic.models.hypergeometric import differentiable_loop, log_hyp2f1
from jaxcic.models.paper.arguments import checked
from jaxcic.models.paper.numerics import log_rising, scaled_power, zero_where

# Row n − 1 is the Eulerian polynomial A, highest power first, in Σ x^(n−1)·t^x = t·A(t)/(1 − t)^n over x ≥ 1.
_EULERIAN = ((0, 0, 0, 1), (0, 0, 0, 1), (0, 0, 1, 1), (0, 1, 4, 1), (1, 11, 11, 1))
# For larger n the sum is a Fourier series. Its terms beyond this many add up to less than 1e-17.
_HARMONICS = 256


def exponential_pdf(x: ArrayLike, gain: ArrayLike) -> Array:
    """Return exp(−x/g)/g per electron, and 0 for x < 0 (Eq. exp). The arguments broadcast."""
    return erlang_pdf(x, 1, gain)


def erlang_pdf(x: ArrayLike, n: ArrayLike, gain: ArrayLike) -> Array:
    """Return the Erlang density per electron, for n ≥ 1 electrons in and real x out (Eq. Erlang).

    It is 0 for x < 0 and integrates to 1. The arguments broadcast.
    """
    return _erlang_pdf(checked("x", x, "real"), checked("n", n, "natural"), checked("gain", gain, "gain"))


def erlang_norm(n: ArrayLike, gain: ArrayLike) -> Array:
    """Return the sum of `erlang_pdf` over whole x ≥ n (Eq. HurwitzLerch). The arguments broadcast."""
    return _erlang_norm(checked("n", n, "natural"), checked("gain", gain, "gain"))


def gamma_ratio(x: ArrayLike, n: ArrayLike, gain: ArrayLike) -> Array:
    """Return g⁻ⁿ·exp(−x/g)·(x − n + 2)·Γ(n + x)/(Γ(n)·Γ(x + 2)), for x ≥ 0 and n ≥ 1 (Eq. Pnexact).

    This is `gain_pmf` before it is normalised. It is evaluated below x = n too, as the formula for register
    CIC requires, and is negative for x < n − 2. The arguments broadcast.
    """
    arguments = checked("x", x, "non-negative"), checked("n", n, "natural"), checked("gain", gain, "gain")
    return scaled_gamma_ratio(*arguments, 0.0)


def gamma_ratio_norm(n: ArrayLike, gain: ArrayLike) -> Array:
    """Return the sum of `gamma_ratio` over whole x ≥ n (Eq. Pnexactnorm). The arguments broadcast."""
    return jnp.exp(_log_gamma_ratio_norm(checked("n", n, "natural"), checked("gain", gain, "gain")))


def gain_pmf(x: ArrayLike, n: ArrayLike, gain: ArrayLike) -> Array:
    """Return pⁿ(x), the chance that n electrons leave the register as x: `gamma_ratio` over its norm.

    It is 0 for x < n, and n = 0 gives x = 0. It interpolates between whole x. The arguments broadcast.
    """
    return _gain_pmf(checked("x", x, "real"), checked("n", n, "count"), checked("gain", gain, "gain"))


@jax.jit
def _erlang_pdf(x: Array, n: Array, gain: Array) -> Array:
    scaled = jnp.where(x < 0, 0.0, x) / gain
    return zero_where(x < 0, scaled_power(scaled, n - 1, -scaled - gammaln(n)) / gain)


@jax.jit
def _erlang_norm(n: Array, gain: Array) -> Array:
    rows = len(_EULERIAN)
    few = jnp.minimum(n, rows)
    decay = jnp.exp(-1 / gain)
    coefficients = jnp.array(_EULERIAN, float)[few.astype(int) - 1]
    polynomial = jnp.sum(coefficients * decay[..., None] ** jnp.arange(3, -1, -1), axis=-1)
    closed = decay * polynomial * jnp.exp(-gammaln(few) - few * jnp.log(-gain * jnp.expm1(-1 / gain)))
    # Poisson's summation formula, whose terms are the density's characteristic function at 2πk.
    phase, order = 2 * jnp.pi * gain[..., None] * jnp.arange(1, _HARMONICS), n[..., None]
    harmonics = jnp.exp(-order / 2 * jnp.log1p(phase**2)) * jnp.cos(order * jnp.arctan(phase))
    return jnp.where(n <= rows, closed, 1 + 2 * harmonics.sum(axis=-1)) - _erlang_head(n, gain)


@differentiable_loop
def _erlang_head(n: Array, gain: Array) -> Array:
    """Return the sum of the Erlang density over x = 1 … n − 1."""

    def add(x: Array, total: Array) -> Array:
        return total + zero_where(x >= n, _erlang_pdf(x, n, gain))

    return lax.fori_loop(1, jnp.nan_to_num(n).max(initial=0).astype(int), add, 0 * n * gain)


@jax.jit
def scaled_gamma_ratio(x: Array, n: Array, gain: Array, log_divisor: ArrayLike) -> Array:
    """Return `gamma_ratio` over exp(log_divisor); either may overflow alone."""
    logarithm = log_rising(x + 2, n - 2) - gammaln(n) - n * jnp.log(gain) - x / gain
    # The linear factor joins the exponent too, or values near 1e-300 would underflow early.
    return (x - n + 2) / (x + 1) * jnp.exp(logarithm + jnp.log1p(x) - log_divisor)


@jax.jit
def _log_gamma_ratio_norm(n: Array, gain: Array) -> Array:
    """Return the logarithm of `gamma_ratio_norm`, for n ≥ 1.

    The paper's two ₂F₁ series need about n·g terms. Pfaff's transformation turns them, for n ≥ 2, into
    polynomials of n − 1 positive terms.
    """
    odds = 1 / jnp.expm1(1 / gain)
    many = jnp.maximum(n, 2)
    shape = jnp.broadcast_shapes(n.shape, gain.shape)
    b = jnp.array([1.0, 2.0]).reshape(2, *[1] * len(shape))
    first, second = log_hyp2f1(2 - many, b, many + 1 + b, -odds)
    series = jnp.logaddexp(first, second + jnp.log(odds * many / (many + 2))) + jnp.log1p(odds)
    factor = many * (jnp.log(4 / gain) - 1 / gain) - log_rising(many + 0.5, jnp.array(1.5))
    return jnp.where(n == 1, jnp.log(odds / gain), series + factor - math.log(math.pi) / 2)


@jax.jit
def _gain_pmf(x: Array, n: Array, gain: Array) -> Array:
    at_least_one = jnp.maximum(n, 1)
    log_norm = _log_gamma_ratio_norm(at_least_one, gain)
    value = zero_where(x < n, scaled_gamma_ratio(jnp.where(x < n, n, x), at_least_one, gain, log_norm))
    return jnp.where(n == 0, (x == 0) + 0 * value, value)
