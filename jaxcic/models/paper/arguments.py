"""Argument checks. A bad value raises InputError, or becomes NaN if JAX is tracing it and it is unknown."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcic.errors import InputError
from jaxcic.models.precision import require_float64

# A longer array is made only on request, since it may not fit in memory.
_LARGEST_GRID = 1 << 24

# For each kind of argument: its least and greatest value, whether it is whole, and those in words.
_DOMAINS = {
    "real": (-math.inf, math.inf, False, "finite"),
    "whole": (-math.inf, math.inf, True, "a whole number"),
    "count": (0, math.inf, True, "a whole number, 0 or more"),
    "natural": (1, math.inf, True, "a whole number, 1 or more"),
    "non-negative": (0, math.inf, False, "0 or more"),
    "positive": (1e-300, math.inf, False, "positive"),
    "gain": (1, math.inf, False, "at least 1"),
    "probability": (0, 1, False, "from 0 to 1"),
    "rate": (0, math.nextafter(1, 0), False, "at least 0 and below 1"),
}


def concrete(value: Any) -> np.ndarray | None:
    """Return the value as NumPy floats, or None under `jit` and `vmap`. Under `grad` alone it is known."""
    try:
        return np.asarray(
            jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value, float
        )
    except jax.errors.TracerArrayConversionError:
        return None


def checked(name: str, value: Any, kind: str, *, scalar: bool = False) -> Any:
    """Return `value` in float64, after checking that it lies in the domain of this `kind`."""
    require_float64()
    least, most, whole, words = _DOMAINS[kind]
    known = concrete(value)
    traced = known is None or isinstance(value, jax.core.Tracer)
    array: Any = jnp.asarray(value, float) if traced else known
    if scalar and array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}; use jax.vmap")
    tested: Any = array if known is None else known
    valid = (tested >= least) & (tested <= most) & (abs(tested) < math.inf)
    if whole:
        valid &= tested == tested.round()
    if known is None:
        return array * jnp.where(valid, 1.0, jnp.nan)
    if not valid.all():
        raise InputError(f"{name} must be {words}, not {known[~valid].flat[0]:g}")
    return array


def bounded(name: str, value: Any, limit: Any, words: str) -> Any:
    """Return `value`, after checking that it does not exceed `limit`, which `words` describes."""
    known, most = concrete(value), concrete(limit)
    if known is None or most is None:
        return value * jnp.where(value <= limit, 1.0, jnp.nan)
    if np.any(known > most):
        raise InputError(f"{name} must be at most {words}")
    return value


def static_length(name: str, given: int | None, needed: float | None, advice: str) -> int:
    """Return the array length `given` if it is enough, or choose one from `needed` (None if traced)."""
    if given is None:
        if needed is None:
            raise InputError(f"under jit or vmap, pass `{name}`: {advice}")
        if needed > _LARGEST_GRID:
            raise InputError(f"these arguments need {name} = {needed:.3g}; pass it if memory allows")
        return rounded_up(needed)
    if not isinstance(given, int | np.integer) or given < 1:
        raise InputError(f"{name} must be a positive Python integer (static under jit), not {given}")
    if needed is not None and given < needed:
        raise InputError(f"{name} = {given} would truncate the answer; it needs {math.ceil(needed)}")
    return int(given)


def rounded_up(length: float) -> int:
    """Round up to one of four lengths per octave, so that calls share a compilation and FFTs are quick."""
    whole = math.ceil(max(length, 16))
    step = 1 << (whole.bit_length() - 3)  # Three leading bits are kept.
    return -(-whole // step) * step


def grid_size(x: Array, size: int | None) -> int:
    """Return the length of an electron grid 0, 1, … that holds every x."""
    known = concrete(x)
    needed = None if known is None else known.max(initial=0) + 1
    return static_length("size", size, needed, "a length above the largest x")
