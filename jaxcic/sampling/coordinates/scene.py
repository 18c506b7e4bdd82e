"""The parametrisation for a scene.

Under bright light the data fix each level's mean and variance far better than any parameter in them. So

    y = (cic_per_flux, CIC, read noise², ln of the slope of variance against mean,
         the biases, each level's mean, each level's signal variance)

and where no pixel is empty, a bias is measured from the one that keeps its darkest level's variance. The
entries that often lie on a bound come first, so that the rest can follow them.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from jaxcic.fitting.engine.derivatives import BIAS, CIC, FLUX, GAIN, NOISE, PER_FLUX, SPREAD
from jaxcic.fitting.problem import Problem
from jaxcic.models.register import charge_moments
from jaxcic.sampling.coordinates.domain import FAR, SHARED, Domain, Scene, Values, Whitening, conditionals

_PER_FLUX, _CIC, _VARIANCE, _SLOPE, _BIASES, _MEANS = range(6)
# A small read noise needs many frequencies. Where its square lies within the first number of errors of 0, it
# is bounded below at the second, which the data cannot tell from 0.
_NEAR_ZERO_ERRORS, _LEAST_VARIANCE = 6, 0.25


def blocks(domain: Domain) -> list[tuple[int, Any]]:
    """Return the length of each part of y, and whether it moves."""
    free, scene = domain.free, _scene(domain)
    biases, levels = scene.members.shape
    shared = (free.cic_per_flux, free.cic, free.read_noise, free.gain)
    return [*((1, each) for each in shared), (biases, free.bias), (levels, True), (levels, scene.has_spread)]


def natural(xp: ModuleType, domain: Domain, y: Any) -> tuple[Values, Any, Any]:
    """Return the parameters at y, the signal variances, and the log Jacobian of the free parameters."""
    values, spread = _unclipped(xp, domain, y)
    free, response = domain.free, _moments(xp, domain, values)[0]
    jacobian = free.gain * xp.log(values.gain) - free.read_noise * xp.log(values.read_noise)
    jacobian -= spread.shape[-1] * xp.log(response)
    return Values(*map(xp.clip, values, domain.lower, domain.upper)), spread, jacobian[..., 0]


def bounds(xp: ModuleType, domain: Domain, block: int, y: Any) -> tuple[Any, Any]:
    """Return the range of one part of y, given those before it."""
    lower, upper = domain.lower, domain.upper
    if block == _PER_FLUX:
        return lower.cic_per_flux, upper.cic_per_flux
    if block == _CIC:
        return lower.cic, upper.cic
    if block == _VARIANCE:
        return lower.read_noise**2, upper.read_noise**2
    if block > _MEANS:
        return -FAR, FAR
    camera = _camera(xp, domain, y)
    if block == _SLOPE:
        low, high = domain.log_gains(xp, camera.cic)
        return low + _log_excess(xp, camera.cic_per_flux), high + _log_excess(xp, camera.cic_per_flux)
    if block == _BIASES:
        origin = _origin(xp, domain, camera)
        return lower.bias - origin, upper.bias - origin
    response, charge = _moments(xp, domain, camera)[:2]
    return _biases(xp, domain, camera, y) @ _scene(domain).members + charge + response * lower.flux, FAR


def _scene(domain: Domain) -> Scene:
    assert domain.scene is not None
    return domain.scene


def _log_excess(xp: ModuleType, cic_per_flux: Any) -> Any:
    """Return ln of the slope of variance against mean, over the gain: the squared excess noise factor."""
    return xp.log((2 + cic_per_flux) / (1 + cic_per_flux))


def _camera(xp: ModuleType, domain: Domain, y: Any) -> Values:
    """Return the parameters that all levels share."""
    free, lower = domain.free, domain.lower
    per_flux, cic, variance, slope = (y[..., i : i + 1] for i in range(SHARED))
    per_flux = xp.where(free.cic_per_flux, per_flux, lower.cic_per_flux)
    gain = xp.where(free.gain, xp.exp(slope - _log_excess(xp, per_flux)), lower.gain)
    noise = xp.sqrt(xp.where(free.read_noise, variance, lower.read_noise**2))
    return Values(None, noise, xp.where(free.cic, cic, lower.cic), gain, None, per_flux)


def _moments(xp: ModuleType, domain: Domain, camera: Values) -> tuple[Any, Any, Any, Any]:
    """Return the slope with flux and the intercept of a pixel's mean above the bias, then of its variance."""
    gain, scene = camera.gain, _scene(domain)
    ratio = domain.ratio(xp, camera.cic, gain)
    square, cic_mean, cic_variance = charge_moments(gain, domain.probability(xp, gain))
    return (
        gain + camera.cic_per_flux * cic_mean,
        ratio * cic_mean,
        scene.kept * (square + camera.cic_per_flux * cic_variance),
        scene.kept * ratio * cic_variance + (camera.read_noise * scene.noise_scale) ** 2,
    )


def _origin(xp: ModuleType, domain: Domain, camera: Values) -> Any:
    """Return the value from which each bias is measured: 0, or what its darkest level's moments imply."""
    scene, (response, charge, shot, floor) = _scene(domain), _moments(xp, domain, camera)
    return scene.bright * (scene.mean - charge - (scene.variance - floor) * response / shot)


def _biases(xp: ModuleType, domain: Domain, camera: Values, y: Any) -> Any:
    own = y[..., SHARED : SHARED + len(domain.lower.bias)]
    return xp.where(domain.free.bias, own + _origin(xp, domain, camera), domain.lower.bias)


def _unclipped(xp: ModuleType, domain: Domain, y: Any) -> tuple[Values, Any]:
    camera, members = _camera(xp, domain, y), _scene(domain).members
    bias, (response, charge, _, _) = _biases(xp, domain, camera, y), _moments(xp, domain, camera)
    means, spread = xp.split(y[..., SHARED + len(members) :], 2, axis=-1)
    return camera._replace(bias=bias, flux=(means - bias @ members - charge) / response), spread


def first_coordinates(
    domain: Domain, problem: Problem, x: np.ndarray, gaussians: Mapping[int, tuple[Any, float]]
) -> tuple[Domain, Whitening]:
    """Return coordinates from the Laplace approximation at `x`, given each prior's (centre, width)."""
    hist, index = problem.sets[0].working, problem.index[0]
    assert hist.levels is not None and hist.e_per_dn is not None
    biases = np.unique(index[:, BIAS])
    members = 1.0 * (biases[:, None] == index[:, BIAS])
    shares, (share, rest) = hist.group_pixels / hist.pixels, hist.levels.left_out
    scene = Scene(
        members,
        shares,
        left_out=np.asarray(share * (rest - hist.levels.mean @ shares) * hist.e_per_dn),
        kept=np.asarray((1 - hist.response_left) ** 2 + hist.response_left**2),
        noise_scale=np.asarray(hist.noise_scale),
        has_spread=np.asarray(problem.free[index[0, SPREAD]]),
        mean=None,
        variance=None,
        bright=None,
    )
    domain = domain._replace(scene=scene)

    noise, cic, gain, per_flux = x[index[0, [NOISE, CIC, GAIN, PER_FLUX]]]
    if problem.cic_is_ratio(0) and not domain.cic_is_ratio:
        cic *= domain.probability(np, gain)
    camera, flux = Values(None, noise, cic, gain, None, per_flux), x[index[:, FLUX]]
    response, charge, shot, floor = _moments(np, domain, camera)
    means, darkest = x[index[:, BIAS]] + charge + response * flux, np.where(members, flux, np.inf).argmin(1)
    scene = scene._replace(mean=means[darkest], variance=floor + shot * flux[darkest])

    here = problem.evaluate(x)
    # An entry that is pressed against a bound falls off at the rate of its score.
    pinned = problem.free & (
        (x <= problem.lower) & (here.score < 0) | (x >= problem.upper) & (here.score > 0)
    )
    spreading = np.eye(len(x))[index.ravel()]
    information = spreading.T @ block_diag(*here.information) @ spreading + np.diag(pinned * here.score**2)
    # Try both origins of the biases, and keep the one that leaves the first bias less scatter.
    candidates = []
    for bright in (0.0, 1.0):
        trial = domain._replace(scene=scene._replace(bright=np.float64(bright)))
        shared = per_flux, cic, noise**2, np.log(gain) + _log_excess(np, per_flux)
        y = np.r_[shared, x[biases] - _origin(np, trial, camera), means, x[index[:, SPREAD]]]
        candidates.append(
            (trial, *_gaussian(trial, problem, y, here.score * ~pinned, information, gaussians))
        )
    domain, centre, covariance = min(candidates, key=lambda candidate: candidate[2][SHARED, SHARED])

    error = np.sqrt(covariance[_VARIANCE, _VARIANCE])
    if domain.free.read_noise and NOISE not in gaussians and centre[_VARIANCE] < _NEAR_ZERO_ERRORS * error:
        least = max(domain.lower.read_noise, np.sqrt(_LEAST_VARIANCE * error))
        domain = domain._replace(lower=domain.lower._replace(read_noise=least))
    return domain, Whitening(centre, *conditionals(covariance), 0 * centre, np.ones_like(centre))


def gain_within_bounds(domain: Domain, white: Whitening) -> tuple[float, float]:
    """Return the gain's mean and deviation in the Gaussian approximation, cut to the bounds of the rest."""
    draws = np.random.default_rng(0).standard_normal((SHARED, 20_000)) * white.scale[:SHARED, None]
    y = white.centre[:SHARED] + np.linalg.solve(np.eye(SHARED) - white.slopes[:SHARED, :SHARED], draws).T
    inside = np.ones(len(y), bool)
    for block in (_PER_FLUX, _CIC, _VARIANCE):
        low, high = bounds(np, domain, block, y)
        allowed = inside & (low <= y[:, block]) & (y[:, block] <= high)
        # Bounds that leave next to nothing, as those of a fixed parameter do, are not judged from draws.
        inside = allowed if allowed.sum() > 100 else inside
    y = y[inside].clip([0, -FAR, 0, -FAR])
    gains = _camera(np, domain, y).gain
    return float(gains.mean()), float(gains.std())


def _gaussian(
    domain: Domain,
    problem: Problem,
    y: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    gaussians: Mapping[int, tuple[Any, float]],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and covariance of y, from the score and information of the problem's vector there."""
    # The complex-step method gives derivatives to round-off.
    tiny, index, members = 1e-20, problem.index[0], _scene(domain).members
    values, spread = _unclipped(np, domain, y + 1j * tiny * np.eye(len(y)))
    cic = domain.ratio(np, values.cic, values.gain) if problem.cic_is_ratio(0) else values.cic
    jacobian = np.zeros((len(y), len(score)))
    for column, each in enumerate((*values._replace(bias=values.bias @ members, cic=cic), spread)):
        jacobian[:, index[:, column]] = each.imag / tiny
    jacobian *= problem.free
    precision, pull = jacobian @ information @ jacobian.T, jacobian @ score
    for column, (middle, width) in gaussians.items():
        slopes = values[column].imag / tiny / width
        precision += slopes @ slopes.T
        pull += slopes @ (middle - values[column][0].real) / width

    variance, levels = _scene(domain).variance, members.shape[1]
    # The widths of a weak Gaussian prior, which keeps the first whitening finite.
    widest = np.r_[0.35, 0.35, variance.min(), 0.7, 10 * np.sqrt(variance), np.full(2 * levels, FAR)]
    moving = np.concatenate([np.full(size, moves) for size, moves in blocks(domain)])
    precision += np.diag(np.where(moving, widest**-2, 1.0))
    size = np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    covariance = np.linalg.inv(precision / size) / size
    step = covariance @ pull
    return y + step / max(1.0, np.abs(step / widest).max()), covariance
