"""The map between a parametrisation's y and a z that is close to a standard normal.

Each part of y is a linear function of those before it plus a multiple of its own z, kept within its bounds by
softplus functions. The Jacobian of that is triangular.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from jaxcic.sampling.coordinates import even, scene
from jaxcic.sampling.coordinates.domain import FAR, NEAR, SHARED, Domain, Values, Whitening, conditionals


def _parametrisation(domain: Domain) -> ModuleType:
    return even if domain.scene is None else scene


def moving(xp: ModuleType, domain: Domain) -> Any:
    """Return which entries of y are used, because their parameters are free."""
    return xp.concatenate([xp.full(size, moves) for size, moves in _parametrisation(domain).blocks(domain)])


def _parts(domain: Domain) -> Iterator[tuple[int, slice, Any]]:
    start = 0
    for block, (size, moves) in enumerate(_parametrisation(domain).blocks(domain)):
        yield block, slice(start, start + size), moves
        start += size


def _bounds(xp: ModuleType, domain: Domain, block: int, moves: Any, y: Any) -> tuple[Any, Any]:
    low, high = _parametrisation(domain).bounds(xp, domain, block, y)
    return xp.where(moves, low, -FAR), xp.where(moves, high, FAR)


def _mean(white: Whitening, part: slice, y: Any) -> Any:
    parents = min(part.start, white.slopes.shape[1])
    change = y[..., None, :parents] - white.centre[:parents]
    return white.centre[part] + (white.slopes[part, :parents] * change).sum(axis=-1)


def unwhitened(xp: ModuleType, domain: Domain, white: Whitening, z: Any) -> tuple[Any, Any]:
    """Return y at z, and the log Jacobian up to a constant. Unused entries get a standard normal density."""
    # Entries not yet reached stand at 1, where both parametrisations are finite.
    y, log_jacobian = xp.ones_like(z), 0.0
    for block, part, moves in _parts(domain):
        (low, high), scale = _bounds(xp, domain, block, moves, y), white.scale[part]
        straight = _mean(white, part, y) + scale * (white.offset[part] + white.spread[part] * z[..., part])
        above, below = (straight - low) / scale, (high - straight) / scale
        lift, drop = xp.logaddexp(0.0, -above), xp.logaddexp(0.0, -below)
        # One function, written three ways so as to keep its digits close to either bound.
        value = xp.where(
            below < 0, high - scale * (xp.logaddexp(0.0, below) - lift), straight + scale * (lift - drop)
        )
        value = xp.where(above < 0, low + scale * (xp.logaddexp(0.0, above) - drop), value)
        slope = xp.log(-xp.expm1(-xp.maximum(high - low, NEAR) / scale)) - lift - drop
        log_jacobian += xp.where(moves, slope, -(z[..., part] ** 2) / 2).sum(axis=-1)
        value = xp.where(moves, value, white.centre[part])
        y = xp.concatenate([y[..., : part.start], value, y[..., part.stop :]], axis=-1)
    return y, log_jacobian


def whitened(domain: Domain, white: Whitening, y: np.ndarray) -> np.ndarray:
    """Return the inverse of `unwhitened`. Unused entries are 0."""
    z = np.empty_like(y)
    for block, part, moves in _parts(domain):
        (low, high), scale, value = _bounds(np, domain, block, moves, y), white.scale[part], y[..., part]
        rise, fall = (
            np.log(-np.expm1(-np.maximum(gap / scale, NEAR))) for gap in (value - low, high - value)
        )
        z[..., part] = (value - _mean(white, part, y)) / scale + rise - fall
    return np.where(moving(np, domain), (z - white.offset) / white.spread, 0.0)


def values_at(xp: ModuleType, domain: Domain, white: Whitening, z: Any) -> tuple[Values, Any, Any]:
    """Return the parameters at z, a scene's signal variances, and the log Jacobian of the mapping."""
    y, bending = unwhitened(xp, domain, white, z)
    values, spread, jacobian = _parametrisation(domain).natural(xp, domain, y)
    return values, spread, bending + jacobian


def distortion_by_bounds(domain: Domain, white: Whitening) -> float:
    """Return the largest mean shift that the bounds give to any entry, in units of that entry's scatter."""
    z = np.random.default_rng(0).standard_normal((200, len(white.centre)))
    y = unwhitened(np, domain, white, z)[0]
    unbent = np.concatenate([_mean(white, part, y) for _, part, _ in _parts(domain)], axis=-1)
    moved = np.abs((y - unbent) / white.scale - white.offset - white.spread * z)
    return float((moved * moving(np, domain)).mean(axis=0).max())


def refitted(domain: Domain, old: Whitening, y: np.ndarray) -> Whitening:
    """Coordinates that suit draws of y, of shape (draws, entries)."""
    centre, moves = y.mean(axis=0), moving(np, domain)
    change, slopes, scale = y - centre, old.slopes.copy(), old.scale.copy()
    shared = change[:, :SHARED]
    # A little of the old scale keeps entries that did not move from collapsing.
    covariance = shared.T @ shared / len(y) + np.diag(np.where(moves, (0.01 * scale) ** 2, 1.0)[:SHARED])
    slopes[:SHARED, :SHARED], scale[:SHARED] = conditionals(covariance)
    if domain.scene is None:
        # The frames share one correction, because there may be more of them than there are draws.
        rest = change[:, SHARED:] - shared @ slopes[SHARED:].T
        correction = np.linalg.solve(covariance, shared.T @ rest.mean(axis=1) / len(y))
        rest = (rest - (shared @ correction)[:, None]) / scale[SHARED:]
        slopes[SHARED:] += correction
        scale[SHARED:] *= np.sqrt((rest**2).mean() + 1e-4)
    new = Whitening(centre, slopes, scale, 0 * centre, np.ones_like(centre))
    z = whitened(domain, new, y)
    spread = np.r_[z[:, :SHARED].std(axis=0), np.ones(len(centre) - SHARED)]
    return new._replace(offset=z.mean(axis=0), spread=np.maximum(spread, 0.5))
