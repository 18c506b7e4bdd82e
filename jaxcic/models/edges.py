"""A converter with unevenly spaced code edges, which describes both DNL and non-linearity."""

import jax.numpy as jnp
from jax import Array


def between_edges(even: Array, edges: Array) -> tuple[Array, Array, Array]:
    """Rebin the probabilities of `even` bins: return those below `edges`, between each two, and above them.

    `edges` are positions in bins from the lower end of the first even one. The cumulative distribution is
    interpolated by a cubic Hermite spline, with fourth-order slopes that are limited to keep it monotone.
    """
    padded = jnp.concatenate([even[..., :1]] * 2 + [even] + [even[..., -1:]] * 2, axis=-1)
    left, right = jnp.maximum(padded[..., 1:-2], 1e-15), jnp.maximum(padded[..., 2:-1], 1e-15)
    smooth = (7 * (left + right) - padded[..., :-3] - padded[..., 3:]) / 12
    # In a steep tail a polynomial fails, and the harmonic mean is close.
    density = smooth.clip(2 * left * right / (left + right), 3 * jnp.minimum(left, right))
    total = jnp.cumsum(even, axis=-1)
    index = jnp.clip(jnp.floor(edges), 0, even.shape[-1] - 1).astype(int)
    u = jnp.clip(edges - index, 0.0, 1.0)
    slope_term = (1 - u) * density[..., index] - u * density[..., index + 1]
    below = total[..., index] + (u * u * (3 - 2 * u) - 1) * even[..., index] + u * (1 - u) * slope_term
    return below[..., :1], jnp.diff(below, axis=-1), total[..., -1:] - below[..., -1:]
