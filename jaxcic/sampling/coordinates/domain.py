"""The parameters' bounds, and what the two parametrisations, for even light and for scenes, have in common.

A parametrisation maps a vector y, in which the likelihood's ridge is straight, to the parameters. Its first
four entries are shared by all the pixels. The rest come in blocks, with an entry for each frame or level. An
entry's bounds depend only on the entries before it. A fixed parameter keeps an unused entry, so that one
compilation serves whatever is fixed.

Everything takes NumPy or JAX as `xp`, and any leading axes. Scalars keep a last axis of length 1.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

SHARED = 4  # The number of coordinates that all frames share. Those of the biases follow them.
# Finite stand-ins for infinity and zero, whose gradients are harmless.
FAR, NEAR = 1e30, 1e-30


class Values(NamedTuple):
    """The parameters in electrons, in the order of a `Problem`'s columns. `cic` is Q/P or Q: see `Domain`."""

    bias: Any
    read_noise: Any
    cic: Any
    gain: Any
    flux: Any
    cic_per_flux: Any


class Scene(NamedTuple):
    """The constants of a scene's parametrisation, in electrons.

    Attributes:
        members: Shape (biases, levels): 1 where a level has that bias.
        shares: Each level's share of the pixels.
        left_out: What the pixels in no level add to the mean signal.
        mean, variance: The moments of the darkest level that has each bias.
        bright: 1 if that variance is known better than the bias, and else 0.
        kept, noise_scale: The read-out response's factors on the charge's variance and on the read noise.
        has_spread: Whether the levels' signal variances are free.
    """

    members: Any
    shares: Any
    left_out: Any
    mean: Any
    variance: Any
    bright: Any
    kept: Any
    noise_scale: Any
    has_spread: Any


class Domain(NamedTuple):
    """The parameters' bounds, as a pytree.

    Attributes:
        lower, upper: Equal where a parameter is not `free`. Each bias has its own.
        cic_is_ratio: The CIC entry is Q/P and not Q.
        weight: The flux that adds as much charge as one unit of the CIC entry.
        scene: None under even light.
    """

    lower: Values
    upper: Values
    free: Values
    cic_is_ratio: Any
    stages: Any
    weight: Any = 1.0
    scene: Scene | None = None

    def probability(self, xp: ModuleType, gain: Any) -> Any:
        return xp.expm1(xp.log(gain) / self.stages)

    def rate(self, xp: ModuleType, values: Values) -> Any:
        """Return Q, whichever form the CIC entry has."""
        return values.cic * xp.where(self.cic_is_ratio, self.probability(xp, values.gain), 1.0)

    def ratio(self, xp: ModuleType, cic: Any, gain: Any) -> Any:
        """Return Q/P, whichever form the CIC entry has."""
        return cic / xp.where(self.cic_is_ratio, 1.0, self.probability(xp, gain) + NEAR)

    def log_gains(self, xp: ModuleType, cic: Any) -> tuple[Any, Any]:
        """Return the range of ln gain, in which Q ≤ P."""
        least = self.stages * xp.log1p(xp.where(self.cic_is_ratio, 0.0, cic))
        return xp.maximum(xp.log(self.lower.gain), least), xp.log(self.upper.gain)


class Whitening(NamedTuple):
    """y = centre + slopes·(y − centre) + scale·(offset + spread·z), far from the bounds.

    `slopes` is zero on and above the diagonal, and may lack all but its first columns. The rest are vectors.
    """

    centre: Any
    slopes: Any
    scale: Any
    offset: Any
    spread: Any


def conditionals(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each entry's regression on those before it, and its residual scatter (modified Cholesky)."""
    size = np.sqrt(covariance.diagonal())
    root = np.linalg.cholesky(covariance / np.outer(size, size))
    return np.tril(-np.linalg.inv(root / root.diagonal()), -1) * size[:, None] / size, root.diagonal() * size
