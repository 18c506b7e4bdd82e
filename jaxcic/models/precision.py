"""The float64 guard, and conversion to float64, shared by every differentiable function.

A value is *traced* while JAX compiles or differentiates through it, so its number is unknown. Otherwise it is
*concrete*, and may size an array or raise an error.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(tree: Any) -> bool:
    """Return whether JAX is tracing any value in the pytree, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(value: Any) -> Any:
    """Return an array of floats. It is NumPy's unless the value is traced, so that it can size an array."""
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)


def require_float64() -> None:
    """Refuse float32 mode, whose round-off is larger than the probabilities in a histogram's tail."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            'jaxcic needs float64: call jax.config.update("jax_enable_x64", True) at the start of your '
            "program, or set JAX_ENABLE_X64=1"
        )
