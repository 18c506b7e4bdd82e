"""The map to the parameters from the latent vector z, which is close to a standard normal.

The map goes through y, the coordinates of `even` (even light) or `scene` (uneven light). Its first `SHARED`
entries serve all the pixels. Each part of y follows the Laplace approximation, as a linear function of the
parts before it plus a multiple of its own z. Softplus functions then keep it within its bounds. So the
Jacobian is triangular.
"""

from types import ModuleType
from typing import Any

import numpy as np

from jaxcic.sampling.coordinates import even, scene
from jaxcic.sampling.coordinates.domain import FAR, NEAR, SHARED, Domain, Values
from jaxcic.sampling.coordinates.laplace import Gaussian

# In a refit this share of each old scale is added in quadrature, so that entries that did not move keep one.
_KEPT_SCALE = 0.01
# A shared entry's least `Gaussian.spread`, so that a few draws that lie close together cannot narrow it much.
_LEAST_SPREAD = 0.5


def values_at(xp: ModuleType, domain: Domain, gaussian: Gaussian, z: Any) -> tuple[Values, Any]:
    """Return the parameters at z, and the log Jacobian up to a constant.

    A fixed parameter leaves its entry of z unused. The Jacobian gives that entry a standard normal density.
    """
    values, log_jacobian, _ = _unwhitened(xp, domain, gaussian, z)
    # Clipping makes the fixed values exact, and takes out round-off at the bounds.
    return Values(*map(xp.clip, values, domain.lower, domain.upper)), log_jacobian


def _unwhitened(xp: ModuleType, domain: Domain, gaussian: Gaussian, z: Any) -> tuple[Values, Any, Any]:
    """Return the parameters, the log Jacobian, and y's distances from its centre and from its two bounds."""
    distances, log_jacobian = [z[..., :0]] * 3, 0.0

    def take(low: Any, high: Any, free: Any, size: int = 1) -> Any:
        nonlocal distances, log_jacobian
        deviations, _, _ = distances
        start = deviations.shape[-1]
        centre, slopes, scale, offset, spread = (each[start : start + size] for each in gaussian)
        normal = z[..., start : start + size]
        least, most = xp.where(free, low, -FAR), xp.where(free, high, FAR)
        mean = centre + (slopes[:, :start] * deviations[..., None, :]).sum(axis=-1)
        y, log_slope = _soft_clip(xp, mean + scale * (offset + spread * normal), least, most, scale)
        log_jacobian += xp.where(free, log_slope, -(normal**2) / 2).sum(axis=-1)
        added = xp.where(free, y - centre, 0.0), y - least, most - y
        distances = [xp.concatenate(pair, axis=-1) for pair in zip(distances, added, strict=True)]
        return xp.where(free, y, low)

    values, log_determinant = (scene if domain.scene else even).parameters(xp, domain, take)
    return values, log_jacobian + log_determinant[..., 0], distances


def distance_to_bounds(domain: Domain, gaussian: Gaussian) -> float:
    """Return how far the centre lies from the nearest bound, in that entry's standard deviations."""
    _, _, (_, *gaps) = _unwhitened(np, domain, gaussian, np.zeros_like(gaussian.centre))
    return float(np.min(gaps / gaussian.scale))


def refitted(domain: Domain, old: Gaussian, z: np.ndarray) -> tuple[Gaussian, np.ndarray]:
    """Return a Gaussian that suits the draws z, of shape (draws, entries), and the same draws in its z."""
    _, _, (deviations, *gaps) = _unwhitened(np, domain, old, z)
    centre, slopes, scale = old.centre + deviations.mean(axis=0), old.slopes.copy(), old.scale.copy()
    deviations -= deviations.mean(axis=0)
    shared = deviations[:, :SHARED]
    covariance = np.cov(shared.T) + np.diag((_KEPT_SCALE * scale[:SHARED]) ** 2)
    root = np.linalg.cholesky(covariance)
    scale[:SHARED] = root.diagonal()
    slopes[:SHARED, :SHARED] = np.tril(-np.linalg.inv(root / root.diagonal()), -1)
    if domain.scene is None:
        # The frames' biases share one correction, because there may be more of them than there are draws.
        residuals = deviations[:, SHARED:] - shared @ slopes[SHARED:].T
        correction = np.linalg.solve(covariance, shared.T @ residuals.mean(axis=1) / len(z))
        slopes[SHARED:] += correction
        residuals = (residuals - (shared @ correction)[:, None]) / scale[SHARED:]
        scale[SHARED:] *= np.sqrt(np.mean(residuals**2) + _KEPT_SCALE**2)
    # These two terms undo the bending of `_soft_clip`.
    near_low, near_high = (np.log(-np.expm1(-np.maximum(gap / scale, NEAR))) for gap in gaps)
    z = (deviations - deviations[:, : slopes.shape[1]] @ slopes.T) / scale + near_low - near_high
    offset = z.mean(axis=0)
    spread = np.r_[z[:, :SHARED].std(axis=0).clip(_LEAST_SPREAD), np.ones(z.shape[1] - SHARED)]
    return Gaussian(centre, slopes, scale, offset, spread), (z - offset) / spread


def _soft_clip(xp: ModuleType, x: Any, low: Any, high: Any, scale: Any) -> tuple[Any, Any]:
    """Return x, bent over a length `scale` so as to stay between the bounds, and the log of its slope."""
    above, below = (x - low) / scale, (high - x) / scale
    lift, drop = xp.logaddexp(0.0, -above), xp.logaddexp(0.0, -below)
    # One function, written three ways so as to keep its digits close to either bound.
    value = xp.where(below < 0, high - scale * (xp.logaddexp(0.0, below) - lift), x + scale * (lift - drop))
    value = xp.where(above < 0, low + scale * (xp.logaddexp(0.0, above) - drop), value)
    return value, xp.log(-xp.expm1(-xp.maximum(high - low, NEAR) / scale)) - lift - drop
