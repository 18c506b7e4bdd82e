"""The parametrisation for a scene: uneven light, whose pixels are sorted into brightness levels.

Under bright light the data fix each level's mean and variance far better than any parameter in them. So

    y = (cic_per_flux, CIC, read noise², ln of the slope of variance against mean,
         the biases, each level's mean, each level's signal variance)

CIC is the register's, which grows by `cic_per_flux` with the light. A signal variance is that of gain × flux
within a level. Where no pixel is empty, y holds a bias less the value that its darkest level's mean and
variance imply. The entries that often lie on a bound come first, so that the rest are conditioned on them.
`take(low, high, free, size)` returns the next entries of y, or `low` if they are fixed.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcic.fitting.engine.derivatives import NOISE
from jaxcic.histogram.counts import shot_variance_left
from jaxcic.histogram.public import Histogram
from jaxcic.models.register import charge_moments
from jaxcic.sampling.coordinates.domain import FAR, SHARED, Domain, Scene, Take, Values
from jaxcic.sampling.coordinates.laplace import Gaussian, Laplace

_PER_FLUX, _CIC, _READ_VARIANCE, _SLOPE = range(SHARED)
# A small read noise makes the FFT costly. So where its square lies within `_NEAR_ZERO_ERRORS` standard
# errors of 0, it is bounded below at `_LEAST_VARIANCE` of an error, which the data cannot tell from 0.
_NEAR_ZERO_ERRORS, _LEAST_VARIANCE = 6, 0.25
# The gain's scatter is estimated from `_DRAWS` draws. A bound that leaves under `_FEWEST_DRAWS` is ignored.
_DRAWS, _FEWEST_DRAWS = 20_000, 100


class _Line(NamedTuple):
    """A moment of the pixels, as a linear function of their flux."""

    at_zero: Any
    slope: Any


def parameters(xp: ModuleType, domain: Domain, take: Take) -> tuple[Values, Any]:
    """Return the parameters and their log Jacobian: this is the `Parametrisation`."""
    assert domain.scene is not None
    lower, upper, free, (biases, levels) = domain.lower, domain.upper, domain.free, domain.scene.members.shape
    per_flux = take(lower.cic_per_flux, upper.cic_per_flux, free.cic_per_flux)
    cic = take(lower.cic, upper.cic, free.cic)
    noise = xp.sqrt(take(lower.read_noise**2, upper.read_noise**2, free.read_noise))
    (low, high), excess = domain.log_gain_range(xp, cic), _log_excess_noise(xp, per_flux)
    log_gain = take(low + excess, high + excess, free.gain) - excess
    camera = Values(None, noise, cic, xp.exp(log_gain), None, per_flux, None)
    mean, variance = _moments(xp, domain, camera)
    origin = _bias_origin(domain.scene, mean, variance)
    bias = origin + take(lower.bias - origin, upper.bias - origin, free.bias, biases)
    dark_mean = domain.group_biases(bias) + mean.at_zero
    flux = (take(dark_mean + mean.slope * lower.flux, FAR, True, levels) - dark_mean) / mean.slope
    signal_variance = take(lower.signal_variance, upper.signal_variance, free.signal_variance, levels)
    values = camera._replace(bias=bias, flux=flux, signal_variance=signal_variance)
    return values, log_gain - xp.log(noise) - levels * xp.log(mean.slope)


def _log_excess_noise(xp: ModuleType, cic_per_flux: Any) -> Any:
    """Return ln of the slope of variance against mean, over the gain: the squared excess noise factor."""
    return xp.log((2 + cic_per_flux) / (1 + cic_per_flux))


def _moments(xp: ModuleType, domain: Domain, camera: Values) -> tuple[_Line, _Line]:
    """Return a pixel's mean above the bias, and its variance."""
    assert domain.scene is not None
    ratio, factor = domain.ratio(xp, camera), domain.scene.variance_factor
    square, cic_mean, cic_variance = charge_moments(camera.gain, domain.probability(xp, camera.gain))
    dark_variance = factor * ratio * cic_variance + (camera.read_noise * domain.scene.noise_scale) ** 2
    return (
        _Line(ratio * cic_mean, camera.gain + camera.cic_per_flux * cic_mean),
        _Line(dark_variance, factor * (square + camera.cic_per_flux * cic_variance)),
    )


def _bias_origin(scene: Scene, mean: _Line, variance: _Line) -> Any:
    """Return what y subtracts from each bias: 0, or the bias that its darkest level's moments imply."""
    flux = (scene.variance - variance.at_zero) / variance.slope
    return scene.bright * (scene.mean - mean.at_zero - mean.slope * flux)


def constants(hist: Histogram) -> Scene:
    """Return the constants that the histogram alone gives."""
    assert hist.levels is not None and hist.e_per_dn is not None
    members = 1.0 * (np.unique(hist.levels.bias_group)[:, None] == hist.levels.bias_group)
    shares, (share_left_out, mean_left_out) = hist.group_pixels / hist.pixels, hist.levels.left_out
    left_out = share_left_out * (mean_left_out - hist.levels.mean @ shares) * hist.e_per_dn
    variance_factor = shot_variance_left(hist)
    return Scene(*map(np.asarray, (members, shares, left_out, variance_factor, hist.noise_scale)))


def approximated(domain: Domain, laplace: Laplace) -> tuple[Domain, Gaussian]:
    """Return the domain with the rest of its `Scene`, and the Laplace approximation in y."""
    scene, values = constants(laplace.problem.sets[0].working), laplace.values(domain)
    mean, variance = _moments(np, domain._replace(scene=scene), values)
    means = values.bias + mean.at_zero + mean.slope * values.flux
    darkest = np.where(scene.members, values.flux, np.inf).argmin(axis=1)
    scene = scene._replace(
        mean=means[darkest], variance=variance.at_zero + variance.slope * values.flux[darkest]
    )
    log_slope = np.log(values.gain) + _log_excess_noise(np, values.cic_per_flux)
    shared = values.cic_per_flux, values.cic, values.read_noise**2, log_slope
    # The widths of a weak prior on y: a third of the range of both CIC entries, all of the darkest level's
    # variance, a factor of 2 in the gain, ten times the darkest level's width in a bias, and no limit beyond.
    widest = np.r_[0.35, 0.35, scene.variance.min(), 0.7, 10 * scene.variance**0.5, [FAR] * 2 * len(means)]

    def with_origin(bright: float) -> tuple[Domain, Gaussian]:
        trial = scene._replace(bright=np.float64(bright))
        biases = values.bias[darkest] - _bias_origin(trial, mean, variance)
        y, candidate = np.r_[shared, biases, means, values.signal_variance], domain._replace(scene=trial)
        return candidate, laplace.gaussian(parameters, candidate, y, widest)

    # Of the two origins, keep that whose Gaussian gives the first bias, entry `SHARED` of y, less scatter.
    domain, gaussian = min(map(with_origin, (0, 1)), key=lambda pair: np.linalg.norm(pair[1].root()[SHARED]))
    error = np.linalg.norm(gaussian.root()[_READ_VARIANCE])
    near_zero = gaussian.centre[_READ_VARIANCE] < _NEAR_ZERO_ERRORS * error
    if near_zero and domain.free.read_noise and NOISE not in laplace.priors:
        least = max(domain.lower.read_noise, np.sqrt(_LEAST_VARIANCE * error))
        domain = domain._replace(lower=domain.lower._replace(read_noise=least))
    return domain, gaussian


def gain_within_bounds(domain: Domain, gaussian: Gaussian) -> tuple[float, float]:
    """Return the gain's mean and σ in the Laplace approximation, cut to the bounds on CIC and read noise."""
    normal = np.random.default_rng(0).standard_normal((SHARED, _DRAWS))
    y = gaussian.centre[:SHARED, None] + gaussian.root()[:SHARED, :SHARED] @ normal
    low, high = ((end.cic_per_flux, end.cic, end.read_noise**2) for end in (domain.lower, domain.upper))
    for entry in (_PER_FLUX, _CIC, _READ_VARIANCE):
        inside = (low[entry] <= y[entry]) & (y[entry] <= high[entry])
        y = y[:, inside] if inside.sum() > _FEWEST_DRAWS else y
    gains = np.exp(y[_SLOPE] - _log_excess_noise(np, y[_PER_FLUX].clip(low[_PER_FLUX], high[_PER_FLUX])))
    return float(gains.mean()), float(gains.std())
