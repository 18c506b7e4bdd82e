"""Find the pixels whose light varies between frames, and estimate their mean flux (e⁻ per pixel and frame).

Only an estimator that is linear in the charge is unbiased however the light varies. For steady light the
maximum-likelihood estimator has as little as half its variance, so it is kept unless the two differ
significantly (a Hausman test). A pixel's excess is its linear estimate minus its likelihood estimate.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxcic.science.counting.equations import Equations

_DESIGN_FLUX = 0.02  # The linear estimator minimises its variance at this flux, in e⁻, plus two penalties.
_ALLOWED_ERROR = 1e-3  # This relative systematic error, at any flux, costs as much as the mean's variance.
_BIAS_PENALTY = 10.0  # A shift of 1 DN for each DN of bias error costs this many times that variance.
_RIDGE = 1e-4  # A small penalty on the squared weights, in read noises, keeps their equations well posed.
_AS_PRECISE = 1.03  # In bright pixels the linear estimator is used if its variance is within this factor.
# An excess is significant above this many σ plus this many e⁻ in the whole stack. The second term allows for
# one large avalanche, which can move a faint pixel's mean by many σ.
_SIGMAS, _ELECTRONS = 5, 15
_CLASS_SIGMAS, _CLASS_ELECTRONS = 3, 3  # The same for all the pixels in one class of flux.
_REST_SIGMAS, _REST_ELECTRONS = 3.5, 5  # The same for all the remaining pixels together.
# The excess that is put down to the model, as a share of the flux: in one pixel, a group, and the whole map.
_PIXEL_TOLERANCE, _GROUP_TOLERANCE, _MAP_TOLERANCE = 0.01, 0.005, 0.02
_GROUP_CALIBRATION_SIGMAS, _MAP_CALIBRATION_SIGMAS = 2, 3  # So many σ of the calibration are allowed too.
_BIAS_ERROR = 0.03  # The error of the bias level that a group of pixels may share, in read noises.
_WINDOWS = (3, 9, 27)  # The sides of the neighbourhoods that are tested, in pixels.
# The edges of the classes of flux, in e⁻. Those that stand for too few e⁻ in the whole stack are dropped.
_CLASS_EDGES, _MIN_EDGE_ELECTRONS = 0.01 * 2.0 ** np.arange(12), 4
# Classing steady pixels by their own flux shifts their excess, by up to these e⁻ in the whole stack. A class
# with under `_TAIL_RATIO` as many pixels as the one below is mostly that one's tail, and shifts more.
_TAIL_SHIFT, _CLASS_SHIFT, _TAIL_RATIO = 0.4, 0.1, 0.4
# The variance of the excess is the linear estimate's less this share of the likelihood's, so that it is
# above zero even where the two are equally precise.
_SUBTRACTED_SHARE = 0.98
_MAP_ELECTRONS = 0.05  # The excess that the whole map may have, in e⁻ per pixel in the whole stack.
_MAX_OUTLIERS = 0.05  # A smaller share of discrepant pixels, such as dead ones, says nothing about the rest.


class LinearEstimator(NamedTuple):
    """The mean value in electrons, reweighted near the bias so that read noise and bias patterns cancel.

    Attributes:
        weights: Their product with a pixel's mean features, minus `offset`, is the flux. A reading's features
            are the linear B-splines of its value, followed by the value itself in DN above the bias.
        expected: The estimate's mean at each tabulated flux. Only saturation makes it differ from that flux.
        bias_shift: The estimate's change for a faint pixel, in e⁻, if the bias is off by one read noise.
        equations: The likelihood's tables, with this estimator's variance and calibration errors.
        calibration_error: The calibration's error in the difference between the two estimators.
    """

    weights: np.ndarray
    offset: float
    expected: np.ndarray
    bias_shift: float
    equations: Equations
    calibration_error: np.ndarray


def linear_estimator(equations: Equations, free: int, slope: float, noise: float) -> LinearEstimator:
    """Return the mean value divided by `slope` (DN/e⁻), plus a weighted sum of the first `free` splines.

    Those cover the read-noise peak, and are weighted by ridge regression. `noise` is the read noise in DN.
    """
    # `products` has axes (flux, feature, feature). The splines add up to 1, so summing them out gives means.
    means, flux = equations.products[:, :-1].sum(axis=1), equations.flux
    covariances = equations.products - means[:, :, None] * means[:, None]
    faint = covariances[flux.searchsorted(_DESIGN_FLUX)]
    mean_variance = faint[-1, -1]
    cost = faint / mean_variance + _BIAS_PENALTY * np.outer(equations.bias_slope, equations.bias_slope)
    # The splines' means change with the flux, which makes a systematic error. Row 0 is at zero flux.
    errors = (means[1:, :free] - means[0, :free]) / (slope * _ALLOWED_ERROR * flux[1:, None])
    normal = cost[:free, :free] + errors.T @ errors / len(errors) + _RIDGE / noise**2 * np.eye(free)
    weights = np.zeros(len(cost))
    weights[:free], weights[-1] = np.linalg.solve(normal, -cost[:free, -1]), 1.0
    weights /= slope
    tables = replace(equations, variance=covariances @ weights @ weights, shifts=equations.changes @ weights)
    offset, bias_shift = float(means[0] @ weights), abs(float(equations.bias_slope @ weights)) * noise
    calibration_error = np.linalg.norm(tables.shifts - equations.shifts, axis=0)
    return LinearEstimator(weights, offset, means @ weights - offset, bias_shift, tables, calibration_error)


class VariabilityTest:
    """Compares each pixel's linear estimate, `mean`, with its likelihood estimate, `flux`.

    Attributes:
        excess: `mean` minus `flux`, in e⁻, or 0 if there is no `flux`. Varying light raises it.
        discrepant: True where a single pixel's excess is significant, with either sign.
    """

    def __init__(
        self,
        equations: Equations,
        linear: LinearEstimator,
        flux: np.ndarray,
        mean: np.ndarray,
        frames: np.ndarray,
        saturated: np.ndarray,
    ) -> None:
        self._measured, self._flux = np.isfinite(flux), np.nan_to_num(flux)
        at_flux = partial(np.interp, self._flux, equations.flux)
        of_flux, of_mean = at_flux(equations.variance), at_flux(linear.equations.variance)
        self._systematic = at_flux(linear.calibration_error)
        self.excess = np.where(
            self._measured, mean - np.where(saturated, at_flux(linear.expected), flux), 0.0
        )
        worse = linear.equations.variance > _AS_PRECISE * equations.variance
        self._as_precise = self._flux > equations.flux[worse].max(initial=0)
        self._frames, self._bias_shift = frames, linear.bias_shift
        # An efficient estimator is uncorrelated with its difference from any other, so variances subtract.
        efficient = ~saturated & (of_flux <= of_mean)
        variance = of_mean + np.where(efficient, -_SUBTRACTED_SHARE, 1) * of_flux
        self._variance = variance / frames * self._measured
        limit = self._critical(self._variance) + _PIXEL_TOLERANCE * np.abs(self._flux) + self._bias_shift
        self.discrepant = np.abs(self.excess) > limit

    def _critical(self, variance: np.ndarray) -> np.ndarray:
        return _SIGMAS * np.sqrt(np.abs(variance)) + _ELECTRONS / self._frames

    def varying(self) -> np.ndarray:
        """Return where a pixel, its neighbourhood or its class of flux has a significant excess."""
        from scipy.ndimage import maximum_filter, uniform_filter

        flux, ordinary = self._flux, self._measured & ~self.discrepant
        varying = maximum_filter(self.discrepant & (self.excess > 0), 3)  # With their eight neighbours.
        allowed = _GROUP_CALIBRATION_SIGMAS * self._systematic + _GROUP_TOLERANCE * np.abs(flux)
        allowed = allowed + _BIAS_ERROR * self._bias_shift
        excess, variance = (self.excess - allowed) * ordinary, self._variance * ordinary
        for size in _WINDOWS:
            total, var = (uniform_filter(x, size, mode="constant") * size**2 for x in (excess, variance))
            varying |= maximum_filter(total > self._critical(var), size)
        # Sources too faint to test one by one may show an excess together, among pixels of similar flux.
        frames = self._frames.max()
        classes = _CLASS_EDGES[frames * _CLASS_EDGES >= _MIN_EDGE_ELECTRONS].searchsorted(flux)
        members, number = classes[ordinary], np.bincount(classes[ordinary])
        total, var = np.bincount(members, excess[ordinary]), np.bincount(members, variance[ordinary])
        is_tail = number < _TAIL_RATIO * np.roll(number, 1)
        selection = np.where(is_tail, _TAIL_SHIFT, _CLASS_SHIFT) * number / frames
        # Sources may straddle two classes. The lowest class is the background, which is tested last.
        total, var = (np.append(each[1:], 0) for each in (total - selection, var))
        margin = _CLASS_ELECTRONS / frames
        alone = total[:-1] > _CLASS_SIGMAS * np.sqrt(var[:-1]) + margin
        pair = total[:-1] + total[1:] > _CLASS_SIGMAS * np.sqrt(var[:-1] + var[1:]) + margin
        in_excess = np.flatnonzero(alone | (pair & (total[:-1] > 0))) + 1
        if in_excess.size:
            varying |= classes >= in_excess[0] - 1
        # An excess in the remaining pixels would bias the map, so all pixels are then taken to vary.
        # Selecting on noise may cause one, which shows as over 2σ in both the selected and the remaining.
        remaining = ordinary & ~varying
        sigma = np.sqrt(variance[remaining].sum())
        unbalanced = min(self.excess[ordinary & varying].sum(), abs(self.excess[remaining].sum())) > 2 * sigma
        if unbalanced or excess[remaining].sum() > _REST_SIGMAS * sigma + _REST_ELECTRONS / frames:
            return self._measured
        return (varying | self._as_precise) & self._measured

    def mean_excess(self, chosen: np.ndarray) -> float | None:
        """Return the `chosen` pixels' summed excess per measured pixel, if it is significant, or None."""
        chosen = chosen & self._measured
        # A minority of the pixels says too little about the whole map.
        if 2 * np.count_nonzero(chosen) < np.count_nonzero(self._measured):
            return None
        if np.count_nonzero(chosen & self.discrepant) < _MAX_OUTLIERS * np.count_nonzero(chosen):
            chosen &= ~self.discrepant
        allowed = _MAP_CALIBRATION_SIGMAS * self._systematic + _MAP_TOLERANCE * np.abs(self._flux)
        allowed = allowed + _BIAS_ERROR * self._bias_shift
        total, allowed = self.excess[chosen].sum(), (allowed + _MAP_ELECTRONS / self._frames)[chosen].sum()
        critical = _SIGMAS * np.sqrt(self._variance[chosen].sum()) + _ELECTRONS / self._frames.max()
        return float(total / self._measured.sum()) if abs(total) > critical + allowed else None
