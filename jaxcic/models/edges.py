"""A converter whose edges are not evenly spaced: unequal codes and non-linearity are both that."""

import jax
import jax.numpy as jnp
from jax import Array


def between_edges(even: Array, edges: Array) -> tuple[Array, Array, Array]:
    """Share out what even bins hold: below the first of `edges`, between each two, and above the last.

    `edges` are positions in bins from the lower end of the first even one. The cumulative distribution is
    interpolated by a monotone cubic, whose slopes are harmonic means.
    """

    def sides(values: Array) -> tuple[Array, Array]:
        return jnp.concatenate([values[..., :1], values], -1), jnp.concatenate([values, values[..., -1:]], -1)

    # The harmonic mean is the least of these weighted sums, so a change in the weights adds no slope.
    left, right = sides(jnp.maximum(jax.lax.stop_gradient(even), 1e-15))
    share = right / (left + right)
    before, after = sides(even)
    density = 2 * (share**2 * before + (1 - share) ** 2 * after)
    total = jnp.cumsum(even, axis=-1)
    index = jnp.clip(jnp.floor(edges), 0, even.shape[-1] - 1).astype(int)
    u = jnp.clip(edges - index, 0.0, 1.0)
    ends = (1 - u) * density[..., index] - u * density[..., index + 1]
    below = total[..., index] + (u * u * (3 - 2 * u) - 1) * even[..., index] + u * (1 - u) * ends
    return below[..., :1], jnp.diff(below, axis=-1), total[..., -1:] - below[..., -1:]
