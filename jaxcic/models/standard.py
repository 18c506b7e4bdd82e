"""The `standard` model: Poisson, then the continuous Erlang distribution (Eq. Erlang). It has no Q."""

from jax import Array

from jaxcic.params import Params


def log_transform(t: Array, params: Params) -> Array:
    """ln E[exp(−t·charge)] for complex t in 1/e⁻."""
    return -params.flux * (params.gain * t / (1 + params.gain * t))
