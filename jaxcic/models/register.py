"""The gain register's generating function, stage by stage and in closed form.

In each of the M stages an electron doubles with probability P, and a new charge (CIC) appears with
probability Q. With s the generating function's argument, one stage maps u = 1 − s to u·(1 + P − P·u). After r
stages, 1 − u_r generates the charge that one electron has become, and Π(1 − Q·u_r) generates the CIC.

The closed form needs no loop over stages. With κ = −ln(1 + P)/ln(1 − P), the function

    ln u − κ·ln s + h(u)

grows by exactly ln(1 + P) at each stage (Abel's equation), where h is a polynomial of order P². Solving
that for u_r takes two Newton steps. Sums over the stages telescope in the same way: every power series
F(u) is a multiple of the step in ln s, plus the step in a polynomial.
"""

from functools import cache
from math import comb
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# The series below reach round-off for P and Q up to this value.
SERIES_LIMIT = 0.02
_ORDER = 9  # The degree at which they are cut off.
# Where the gain is traced, and so unknown, the closed form is used only if it is accurate up to this gain.
USUAL_MAX_GAIN = 1e4


def charge_moments(gain: Any, probability: Any) -> tuple[Any, Any, Any]:
    """Return the mean square of one electron's output, then the mean and variance of the register's CIC.

    The last two are for a unit of Q/P, to first order in Q. They are geometric sums over the stages.
    """
    square = (2 * gain**2 - gain * (1 - probability)) / (1 + probability)
    variance = (gain**2 - 1) * 2 * (1 + probability) / (2 + probability) - (gain - 1) * (1 - probability)
    return square, (1 + probability) * (gain - 1), variance


def stage_by_stage(
    u0: Array,
    probability: ArrayLike,
    register_cic: ArrayLike,
    stages: int,
    cic_per_flux: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """Return u_M and ln Π(1 − Q_r·u_r). `register_cic` is a scalar or one value per stage, input first.

    Where Q/P rises by `cic_per_flux` for each electron of flux, u_M + cic_per_flux·P·Σ u_r replaces u_M.
    """

    def stage(carry: tuple[Array, ...], rate: Array) -> tuple[tuple[Array, ...], None]:
        u, product, total = carry
        u = u * (1 + probability * (1 - u))
        return (u, product * (1 - rate * u), total + u), None

    rates = jnp.broadcast_to(jnp.asarray(register_cic, float), (stages,))[::-1]
    start: tuple[Array, ...] = (u0, jnp.ones_like(u0), jnp.zeros_like(u0))
    (u, product, total), _ = jax.lax.scan(stage, start, rates)
    return u if cic_per_flux is None else u + total * cic_per_flux * probability, jnp.log(product)


def closed_form(
    u0: Array, log_gain: Array, register_cic: ArrayLike, stages: int, cic_per_flux: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Return the results of `stage_by_stage`, for a uniform Q. P and Q must be below `SERIES_LIMIT`."""
    # At a gain of exactly 1 the formulas are 0/0, with a smooth limit.
    log_gain = log_gain + jnp.where(jnp.abs(log_gain) < 1e-12, 1e-12, 0.0)
    probability = jnp.expm1(log_gain / stages)
    u, log_s_ratio = advance(u0, log_gain, probability)

    def telescoped(at_one: ArrayLike, coefficients: Array) -> Array:
        """Return Σ F(u_r), given F(1) as `at_one` and the `coefficients` of the sum's polynomial part."""
        steps = at_one * log_s_ratio / jnp.log1p(-probability)
        return steps + _polynomial(coefficients, u) - _polynomial(coefficients, u0)

    # The series is P times the sum, so its terms in P⁰, which start at Q², become terms in 1/P.
    regular, pole = np.pad(_cic_series()[..., 1:], ((0, 0), (0, 0), (0, 1))), _cic_series()[2:, :, 0]
    rate_powers, by_power = _powers(jnp.asarray(register_cic, float)), regular @ _powers(probability)
    coefficients = rate_powers @ by_power + rate_powers[2:] @ pole / probability
    log_cic = telescoped(jnp.log1p(-jnp.asarray(register_cic)), coefficients)
    if cic_per_flux is None:
        return u, log_cic
    # −Σ u_r is the term of first order in Q.
    return u - cic_per_flux * probability * telescoped(-1.0, by_power[1]), log_cic


@jax.custom_jvp
def advance(u0: Array, log_gain: Array, probability: Array) -> tuple[Array, Array]:
    """Return u_r and ln(s_r/s_0) after the stages that give `log_gain`; r need not be whole.

    Not differentiable in `u0`, which only ever holds frequencies.
    """
    epsilon, h = _abel_terms(probability)
    target = log_gain + _polynomial(h, u0)

    def newton(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        last_z, last_step = state[:2]
        z = last_z + last_step
        excess = u0 * jnp.expm1(z)
        u, log_s_ratio = (u0 + excess) / (1 + excess), -jnp.log1p(excess)
        residual = z + epsilon * log_s_ratio + _polynomial(h, u) - target
        slope = _abel_slope(epsilon, h, u)
        # Halley's correction, with the curvature's leading term.
        return z, -residual / (slope + residual * epsilon * u * (1 - u) / 2), u, log_s_ratio

    # z is the logarithm of the factor by which the odds u/s have grown.
    zero = jnp.zeros_like(u0)
    _, step, u, log_s_ratio = jax.lax.fori_loop(0, 2, newton, (zero + log_gain, zero, zero, zero))
    # The last step in z is small, so it is applied by a second-order Taylor series.
    u_times_s = u * (1 - u)
    return u + u_times_s * step * (1 + (0.5 - u) * step), log_s_ratio - step * (u + u_times_s * step / 2)


@advance.defjvp
def _advance_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (u0, _, probability), (_, d_log_gain, d_probability) = primals, tangents
    u, log_s_ratio = advance(*primals)
    (epsilon, h), (d_epsilon, d_h) = jax.jvp(_abel_terms, (probability,), (jnp.ones_like(probability),))
    drift = d_epsilon * log_s_ratio + _polynomial(d_h, u) - _polynomial(d_h, u0)
    u_dz = (d_log_gain - drift * d_probability) * (u / _abel_slope(epsilon, h, u))
    return (u, log_s_ratio), ((1 - u) * u_dz, -u_dz)


def _abel_terms(probability: Array) -> tuple[Array, Array]:
    """Return 1 − κ and the coefficients of h, as the module's docstring defines them."""
    epsilon = jnp.log1p(-(probability**2)) / jnp.log1p(-probability)
    return epsilon, _abel_table() @ _powers(probability)


def _abel_slope(epsilon: Array, h: Array, u: Array) -> Array:
    """Return the derivative of ln u − κ·ln s + h(u) with respect to ln(u/s)."""
    return 1 - epsilon * u + _polynomial(h[1:] * np.arange(1, _ORDER + 1), u) * u * (1 - u)


@jax.custom_jvp
def _powers(x: Array) -> Array:
    """Return 1, x, x², …, with derivatives that are finite at 0. JAX's own second derivative is NaN there."""
    return x ** np.arange(_ORDER + 1.0)


@_powers.defjvp
def _powers_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    powers = _powers(*primals)
    return powers, jnp.roll(powers, 1) * np.arange(_ORDER + 1) * tangents[0]


def _polynomial(coefficients: Array, u: Array) -> Array:
    return jnp.polyval(coefficients[::-1], u)


def _telescope(series: np.ndarray) -> np.ndarray:
    """Return the polynomial w whose change over one stage is P·(F(u) − c·ln(1 − P·u)), for the `series` F.

    The constant c keeps w regular at u = 1. F and w are coefficients, indexed by the powers of u and of P.
    """
    size = _ORDER + 1
    # ln(1 − P·u)/ln(1 − P), by long division.
    ratio = np.zeros((size + 1, size))
    for j in range(size):
        ratio[j + 1, j] = 1 / (j + 1)
        ratio[:, j] -= sum(ratio[:, j - i] / (i + 1) for i in range(1, j + 1))
    remainder = np.zeros((3 * size, size))
    remainder[: len(series)] = series
    for j, at_one in enumerate(series.sum(axis=0)):
        remainder[: size + 1, j:] -= at_one * ratio[:, : size - j]
    w = np.zeros_like(remainder)
    for j in range(size):
        # The leading part of a stage's step is P·u·(1 − u)·dw/du; its higher parts join later orders.
        w[1 : size + 1, j] = np.cumsum(remainder[1 : size + 1, j]) / np.arange(1, size + 1)
        for i in range(2, size + 1 - j):
            binomial = np.array([(-1) ** n * comb(i, n) for n in range(i + 1)])
            term = np.convolve(w[: size + 1, j] * [comb(k, i) for k in range(size + 1)], binomial)
            remainder[: len(term), j + i - 1] -= term
    return w[:size]


@cache
def _abel_table() -> np.ndarray:
    """Return the coefficients of h, whose change over one stage is −ln(1 − P·u/(1 + P)) + κ·ln(1 − P·u)."""
    series = np.zeros((_ORDER + 2, _ORDER + 1))
    for k in range(1, _ORDER + 2):
        for j in range(_ORDER + 2 - k):
            series[k, k + j - 1] = (-1) ** j * comb(k + j - 1, j) / k
    return _telescope(series)


@cache
def _cic_series() -> np.ndarray:
    """Return P times the polynomial part of Σ ln(1 − Q·u_r), indexed by the powers of Q, u and P."""
    table = np.zeros((_ORDER + 1,) * 3)
    for m in range(1, _ORDER + 1):
        series = np.zeros((_ORDER + 1, _ORDER + 1))
        series[m, 0] = -1 / m
        table[m] = _telescope(series)
        # Telescoping sums r = 0 … M − 1, but a new charge passes 1 … M stages.
        table[m, m, 1] -= 1 / m
        table[m, :, _ORDER + 2 - m :] = 0  # Drop the terms of total degree above `_ORDER` in Q and P.
    return table
