"""Gauss's hypergeometric function, as it arises in Ludwick's model of the register (arXiv:2405.17622).

`jax.scipy.special.hyp2f1` stops after a fixed number of terms. Here the series runs until its remainder is
negligible, so `a` may be a traced value. It is rescaled as it grows, so its logarithm never overflows.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxcic.models.precision import require_float64

# The series ends at this many terms, or when the remainder is this fraction of the sum of their magnitudes.
_MOST_TERMS = 20_000_000
_NEGLIGIBLE = 1e-20
# Terms that vanish at z = 0 still carry derivatives; this many more keep the first six exact.
_EXTRA_TERMS = 6
# An alternating series may lose six of float64's digits, which leaves nine.
_WORST_CANCELLATION = 1e6
_RESCALE = 2.0**300  # Terms that grow past this are divided by it, so that they cannot overflow.


def differentiable_loop(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give an elementwise function that holds a `while_loop` reverse-mode derivatives of every order."""
    wrapped = jax.custom_jvp(function)

    def slope(index: int, *arguments: Array) -> Array:
        def along(value: Array) -> Array:
            return function(*arguments[:index], value, *arguments[index + 1 :])

        return jax.jvp(along, (arguments[index],), (jnp.ones_like(arguments[index]),))[1]

    def rule(arguments: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        value = wrapped(*arguments)
        change = jnp.zeros_like(value)
        for index, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                change += differentiable_loop(partial(slope, index))(*arguments) * tangent
        return value, change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


class _Sum(NamedTuple):
    """The series after k terms. The true term and sums are these times exp(`log_scale`)."""

    k: Array
    term: Array
    total: Array
    bound: Array  # at least |term|, and positive even after b + k = 0, where terms still have a slope in b
    magnitude: Array  # the sum of |term|
    log_scale: Array
    settled: Array  # for how many terms every remainder has been negligible


def _terminates(a: Array) -> Array:
    return (a <= 0) & (a == jnp.round(a))


def _series(a: Array, b: Array, c: Array, z: Array) -> tuple[Array, Array]:
    """Sum Gauss's series. Return (m, s) with ₂F₁ = m·exp(s); m is NaN where it would lack nine digits."""
    finite = _terminates(a)
    usable = (finite | (jnp.abs(z) < 1)) & (c > 0) & jnp.isfinite(a + b + c + z)

    def unfinished(state: _Sum) -> Array:
        k = state.k
        # No later ratio of terms exceeds this one.
        ratio = jnp.where(finite, jnp.abs(a + k) / (k + 1), jnp.maximum(1, (jnp.abs(a) + k) / (k + 1)))
        ratio *= jnp.abs(z) * jnp.maximum(1, (jnp.abs(b) + k) / (c + k))
        return usable & (state.bound > _NEGLIGIBLE * state.magnitude * jnp.maximum(1 - ratio, 0))

    def add_term(state: _Sum) -> _Sum:
        k = state.k
        factor = (a + k) * z / ((c + k) * (k + 1))
        large = state.bound > _RESCALE
        shrink = jnp.where(large, 1 / _RESCALE, 1.0)
        term = state.term * shrink * factor * (b + k)
        return _Sum(
            k + 1,
            term,
            state.total * shrink + term,
            lax.stop_gradient(state.bound * shrink * jnp.abs(factor) * jnp.maximum(jnp.abs(b + k), 1)),
            lax.stop_gradient(state.magnitude * shrink + jnp.abs(term)),
            state.log_scale + jnp.where(large, math.log(_RESCALE), 0.0),
            jnp.where(unfinished(state).any(), 0, state.settled + 1),
        )

    one = jnp.ones(usable.shape)
    end = lax.while_loop(
        lambda state: (state.settled < _EXTRA_TERMS) & (state.k < _MOST_TERMS),
        add_term,
        _Sum(jnp.zeros(()), one, one, one, one, 0 * one, jnp.zeros((), int)),
    )
    trusted = usable & ~unfinished(end) & (end.magnitude < _WORST_CANCELLATION * jnp.abs(end.total))
    return end.total * jnp.where(trusted, 1.0, jnp.nan), end.log_scale


@differentiable_loop
def log_hyp2f1(a: Array, b: Array, c: Array, z: Array) -> Array:
    """Return ln ₂F₁ of float64 arrays, where the series terminates or converges to a positive sum."""
    total, log_scale = _series(a, b, c, z)
    return jnp.log(total) + log_scale


@differentiable_loop
def _summed(a: Array, b: Array, c: Array, z: Array) -> Array:
    total, log_scale = _series(a, b, c, z)
    return total * jnp.exp(log_scale)


def hyp2f1(a: ArrayLike, b: ArrayLike, c: ArrayLike, z: ArrayLike) -> Array:
    """Return ₂F₁(a, b; c; z) for c > 0: at any z if a is 0, −1, −2, …, and otherwise at z < 1.

    The arguments broadcast, may be traced, and are all differentiable, except for an `a` that ends the
    series. The result is NaN outside this domain, where an alternating series would lose more than six
    digits, and where z is so near 1 that 2e7 terms are too few.
    """
    require_float64()
    return _hyp2f1(*(jnp.asarray(value, float) for value in (a, b, c, z)))


@jax.jit
def _hyp2f1(a: Array, b: Array, c: Array, z: Array) -> Array:
    finite = _terminates(a)
    # Pfaff's transformation brings every negative z into (0, 1).
    reflect = ~finite & (z < 0)
    gap = jnp.where(reflect, 1 - z, 1.0)
    value = gap**-a * _summed(a, jnp.where(reflect, c - b, b), c, jnp.where(reflect, -z / gap, z))
    # The second term adds 0. Where `a` ends the series it makes the derivative in `a` NaN, because that
    # derivative would need the vanishing terms, which are not summed.
    return value + 0 * jnp.sqrt(a - lax.stop_gradient(a) + ~finite)
