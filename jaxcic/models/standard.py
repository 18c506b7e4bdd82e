"""The `standard` model: Poisson input, an exponential output for each electron, and no register CIC."""

from jax import Array
from jax.typing import ArrayLike

from jaxcic.models.exact import log_poisson
from jaxcic.params import Params


def log_transform(t: Array, params: Params, signal_variance: ArrayLike | None = None) -> Array:
    """Return ln E[exp(−t·charge)] for complex t in 1/e⁻. Uneven light adds `signal_variance`, in e⁻²."""
    return log_poisson(params.gain * t / (1 + params.gain * t), params, signal_variance)
