"""The parameters' bounds, and what the two parametrisations, for even light and for scenes, have in common.

A parametrisation is a function from coordinates y, in which the likelihood's ridge is straight, to the
parameters. It asks for y a part at a time through `Take`, and so can bound each part by those before it.
The first `SHARED` entries serve all the pixels, and the last part has one for each group: a frame or, in a
scene (uneven light), a brightness level. P and Q are a stage's chances of doubling and of making a charge.
A fixed parameter keeps an unused entry, so that one compilation serves whatever is fixed.

Everything takes NumPy or JAX as `xp`, and any leading axes. Scalars keep a last axis of length 1.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Protocol

SHARED = 4
# Finite stand-ins for infinity and zero, whose gradients are harmless.
FAR, NEAR = 1e30, 1e-30


class Values(NamedTuple):
    """The parameters in electrons, in the order of a fit's columns.

    `cic` is Q/P or Q, as `Domain.cic_is_ratio` says, and Q/P rises by `cic_per_flux` for each e⁻ of flux.
    `signal_variance` is the variance of gain × flux within each brightness level.
    """

    bias: Any
    read_noise: Any
    cic: Any
    gain: Any
    flux: Any
    cic_per_flux: Any
    signal_variance: Any


class Scene(NamedTuple):
    """The constants of a scene's parametrisation, in electrons.

    Attributes:
        members: Shape (biases, levels): 1 where a level has that bias.
        shares: Each level's share of the pixels.
        left_out: What the pixels in no level add to the mean signal.
        variance_factor: The factor by which charge deferred to the next pixel changes the charge's variance.
        noise_scale: The histogram's Gaussian noise over the camera's read noise.
        mean, variance: The moments of the darkest level that has each bias.
        bright: 1 if y holds each bias less the value that those moments imply, and 0 if it holds the bias.
    """

    members: Any
    shares: Any
    left_out: Any
    variance_factor: Any
    noise_scale: Any
    mean: Any = None
    variance: Any = None
    bright: Any = None


class Domain(NamedTuple):
    """The parameters' bounds, as a pytree.

    Attributes:
        lower, upper: Equal where a parameter is not `free`. Each bias has its own.
        cic_is_ratio: The CIC entry is Q/P and not Q.
        flux_per_cic: Under even light, the flux that changes the histogram as much as a unit of CIC does.
        scene: None under even light.
    """

    lower: Values
    upper: Values
    free: Values
    cic_is_ratio: Any
    stages: Any
    flux_per_cic: Any = 1.0
    scene: Scene | None = None

    def probability(self, xp: ModuleType, gain: Any) -> Any:
        """Return P, the probability of multiplication in one stage."""
        return xp.expm1(xp.log(gain) / self.stages)

    def rate(self, xp: ModuleType, values: Values) -> Any:
        """Return Q, whichever form the CIC entry has."""
        return values.cic * xp.where(self.cic_is_ratio, self.probability(xp, values.gain), 1.0)

    def ratio(self, xp: ModuleType, values: Values) -> Any:
        """Return Q/P, whichever form the CIC entry has."""
        return values.cic / xp.where(self.cic_is_ratio, 1.0, self.probability(xp, values.gain) + NEAR)

    def log_gain_range(self, xp: ModuleType, cic: Any) -> tuple[Any, Any]:
        """Return the range of ln gain, in which Q ≤ P."""
        least = self.stages * xp.log1p(xp.where(self.cic_is_ratio, 0.0, cic))
        return xp.maximum(xp.log(self.lower.gain), least), xp.log(self.upper.gain)

    def group_biases(self, biases: Any) -> Any:
        """Return the bias of each group. In a scene, several levels may share one."""
        return biases @ self.scene.members if self.scene else biases


class Take(Protocol):
    def __call__(self, low: Any, high: Any, free: Any, size: int = 1) -> Any:
        """Return the next `size` entries of y, which lie between the bounds; or `low`, if not `free`."""


# It returns the parameters, and the log Jacobian of the free ones with respect to y, up to a constant.
Parametrisation = Callable[[ModuleType, Domain, Take], tuple[Values, Any]]
