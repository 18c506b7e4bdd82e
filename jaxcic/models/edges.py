"""A converter whose edges are not evenly spaced: unequal codes and non-linearity are both that."""

from types import ModuleType
from typing import Any


def between_edges(xp: ModuleType, even: Any, probabilities: Any, edges: Any) -> tuple[Any, Any, Any]:
    """Share out what even bins hold: below the first of `edges`, between each two, and above the last.

    `edges` are positions in bins from the lower end of the first even one. The cumulative distribution is
    interpolated by a monotone cubic, whose slopes are harmonic means. Given `probabilities`, that is linear
    in `even`, which may therefore be those probabilities or their derivatives, with leading axes.
    """

    def sides(values: Any) -> tuple[Any, Any]:
        return xp.concatenate([values[..., :1], values], -1), xp.concatenate([values, values[..., -1:]], -1)

    left, right = sides(xp.maximum(probabilities, 1e-15))
    share = right / (left + right)
    before, after = sides(even)
    density = 2 * (share**2 * before + (1 - share) ** 2 * after)
    total = xp.cumsum(even, axis=-1)
    index = xp.clip(xp.floor(edges), 0, even.shape[-1] - 1).astype(int)
    u = xp.clip(edges - index, 0.0, 1.0)
    ends = (1 - u) * density[..., index] - u * density[..., index + 1]
    below = total[..., index] + (u * u * (3 - 2 * u) - 1) * even[..., index] + u * (1 - u) * ends
    return below[..., :1], xp.diff(below, axis=-1), total[..., -1:] - below[..., -1:]
