"""Coordinates in which the posterior is close to a standard normal, bounds and curved ridges included.

Flux and register CIC both add charge, and the data fix their total, times the gain, far better than its
split. So the first change of variables is to

    y = (CIC's share of the total, ln total, ln gain, ln read noise, each frame's bias)

in which that ridge is straight and flux ≥ 0, Q ≥ 0 bound the share alone. Then each y is a linear function
of those before it plus a multiple of its own z, bent aside where it would cross a bound. The Jacobian of
that is triangular, and costs no more than the number of frames. A fixed parameter keeps an idle z, so that
one compilation serves whatever is fixed.

Everything takes NumPy or JAX as `xp`, and any leading axes. Scalars keep a last axis of length 1.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcic.fitting.problem import BIAS, CIC, FLUX, GAIN, NOISE
from jaxcic.params import Params

SHARE, TOTAL, LOG_GAIN, LOG_NOISE = range(4)
SHARED = 4
# Finite stand-ins for infinity and zero, whose gradients are harmless.
FAR, NEAR = 1e30, 1e-30


class Domain(NamedTuple):
    """Where the parameters may lie: a pytree whose arrays are in the order of `Params`, in electrons.

    Attributes:
        lower, upper: Equal where a parameter is fixed.
        cic_is_ratio: The CIC entry is Q/P and not Q.
        weight: The flux that adds as much to the total as one unit of the CIC entry.
    """

    lower: Any
    upper: Any
    cic_is_ratio: Any
    weight: Any
    stages: Any

    @property
    def free(self) -> Any:
        return self.lower < self.upper

    def moving(self, xp: ModuleType, frames: int) -> Any:
        """Which entries of y matter."""
        free = self.free
        shared = xp.stack([free[CIC] & free[FLUX], free[CIC] | free[FLUX], free[GAIN], free[NOISE]])
        return xp.concatenate([shared, xp.broadcast_to(free[BIAS], (frames,))])


class Whitening(NamedTuple):
    """y = centre + slopes·(y[:4] − centre[:4]) + scale·(offset + spread·z), far from the bounds.

    `slopes` has shape (4 + frames, 4), and is zero on and above the diagonal. The rest are vectors.
    """

    centre: Any
    slopes: Any
    scale: Any
    offset: Any
    spread: Any


def natural(xp: ModuleType, domain: Domain, y: Any) -> tuple[Params, Any]:
    """The parameters at y, with CIC in the domain's units, and the log Jacobian of the free ones."""
    free, lower = domain.free, domain.lower
    share, log_total, log_gain, log_noise = (y[..., i : i + 1] for i in range(SHARED))
    total, both = xp.exp(log_total), free[CIC] & free[FLUX]
    cic = xp.where(both, share * total, total - lower[FLUX]) / domain.weight
    flux = xp.where(both, (1 - share) * total, total - domain.weight * lower[CIC])
    values = (y[..., SHARED:], xp.exp(log_noise), cic, xp.exp(log_gain), flux)
    jacobian = (1.0 * free[CIC] + free[FLUX]) * log_total + free[GAIN] * log_gain + free[NOISE] * log_noise
    # Clipping sets the fixed values, and takes out round-off at the bounds.
    return Params(*map(xp.clip, values, lower, domain.upper)), jacobian[..., 0]


def straightened(domain: Domain, values: Params) -> np.ndarray:
    """The inverse of `natural`, for one point."""
    charge = domain.weight * values.register_cic
    total = max(values.flux + charge, NEAR)
    return np.concatenate([[charge / total, *np.log([total, values.gain, values.read_noise])], values.bias])


def stage_rate(xp: ModuleType, domain: Domain, values: Params) -> Params:
    """`values` with Q itself as their CIC."""
    probability = xp.expm1(xp.log(values.gain) / domain.stages)
    return values._replace(register_cic=values.register_cic * xp.where(domain.cic_is_ratio, probability, 1.0))


def bounds(xp: ModuleType, domain: Domain, entry: int, y: Any) -> tuple[Any, Any]:
    """The range of one entry of y, given those before it. Entry 4 stands for all the biases."""
    lower, upper, free = domain.lower, domain.upper, domain.free
    least, most = domain.weight * lower[CIC], domain.weight * upper[CIC]
    if entry == SHARE:
        low, high = least / (least + upper[FLUX] + NEAR), most / (most + lower[FLUX] + NEAR)
    elif entry == TOTAL:
        both, share = free[CIC] & free[FLUX], xp.clip(y[..., SHARE : SHARE + 1], NEAR, 1 - 1e-16)
        low = xp.where(both, xp.maximum(least / share, lower[FLUX] / (1 - share)), least + lower[FLUX])
        high = xp.where(both, xp.minimum(most / share, upper[FLUX] / (1 - share)), most + upper[FLUX])
        low, high = xp.log(low + NEAR), xp.log(high + NEAR)
    elif entry == LOG_GAIN:
        # Q ≤ P.
        rate = xp.where(domain.cic_is_ratio, 0.0, natural(xp, domain, y)[0].register_cic)
        low, high = xp.maximum(xp.log(lower[GAIN]), domain.stages * xp.log1p(rate)), xp.log(upper[GAIN])
    elif entry == LOG_NOISE:
        low, high = xp.log(lower[NOISE]), xp.log(upper[NOISE])
    else:
        low, high = lower[BIAS], upper[BIAS]
    moving = domain.moving(xp, 1)[entry]
    return xp.where(moving, low, -FAR), xp.where(moving, high, FAR)


def _entry(entry: int) -> slice:
    return slice(entry, entry + 1 if entry < SHARED else None)


def _mean(white: Whitening, entry: int, y: Any) -> Any:
    part = _entry(entry)
    change = y[..., None, :SHARED] - white.centre[:SHARED]
    return white.centre[part] + (white.slopes[part] * change).sum(axis=-1)


def unwhitened(xp: ModuleType, domain: Domain, white: Whitening, z: Any) -> tuple[Any, Any]:
    """y, and the log density to add to its own so as to get that of z, up to a constant."""
    moving = domain.moving(xp, z.shape[-1] - SHARED)
    y, log_jacobian = white.centre + 0 * z, -xp.where(moving, 0.0, z**2 / 2).sum(axis=-1)
    for entry in range(SHARED + 1):
        part = _entry(entry)
        (low, high), scale = bounds(xp, domain, entry, y), white.scale[part]
        straight = _mean(white, entry, y) + scale * (white.offset[part] + white.spread[part] * z[..., part])
        above, below = (straight - low) / scale, (high - straight) / scale
        lift, drop = xp.logaddexp(0.0, -above), xp.logaddexp(0.0, -below)
        # One function, written three ways so as to keep its digits close to either bound.
        value = xp.where(
            below < 0, high - scale * (xp.logaddexp(0.0, below) - lift), straight + scale * (lift - drop)
        )
        value = xp.where(above < 0, low + scale * (xp.logaddexp(0.0, above) - drop), value)
        slope = xp.log(-xp.expm1(-xp.maximum(high - low, NEAR) / scale)) - lift - drop
        log_jacobian += xp.where(moving[part], slope, 0.0).sum(axis=-1)
        pieces = [y[..., :entry], xp.where(moving[part], value, y[..., part])]
        y = xp.concatenate(pieces + [y[..., entry + 1 :]] * (entry < SHARED), axis=-1)
    return y, log_jacobian


def whitened(domain: Domain, white: Whitening, y: np.ndarray) -> np.ndarray:
    """The inverse of `unwhitened`. Idle entries are 0."""
    z = np.empty_like(y)
    for entry in range(SHARED + 1):
        part = _entry(entry)
        (low, high), scale, value = bounds(np, domain, entry, y), white.scale[part], y[..., part]
        rise, fall = (
            np.log(-np.expm1(-np.maximum(gap / scale, NEAR))) for gap in (value - low, high - value)
        )
        z[..., part] = (value - _mean(white, entry, y)) / scale + rise - fall
    return np.where(domain.moving(np, y.shape[-1] - SHARED), (z - white.offset) / white.spread, 0.0)


def parameters_at(domain: Domain, white: Whitening, z: np.ndarray) -> Params:
    """`Params` with the leading axes of z; the bias has one more, for the frames."""
    values = stage_rate(np, domain, natural(np, domain, unwhitened(np, domain, white, z)[0])[0])
    return Params(values.bias, *(value[..., 0] for value in values[1:]))
