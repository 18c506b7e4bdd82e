"""The float64 guard shared by every differentiable function."""

import jax


def require_float64() -> None:
    """Refuse float32 mode, whose round-off is larger than the probabilities in a histogram's tail."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            'jaxcic needs float64: call jax.config.update("jax_enable_x64", True) at the start of your '
            "program, or set JAX_ENABLE_X64=1"
        )
