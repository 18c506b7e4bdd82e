"""The mean flux of pixels whose light varies, and finding those pixels.

Only an estimate that is linear in the charge is unbiased for every way of varying. For steady light the
likelihood's estimate has up to half its variance, so that one is kept until the two disagree.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcic.science.counting.equations import Equations

# The relative bias that is allowed at any flux, in return for less noise.
_SLACK = 1e-3
# A pixel of the read-noise peak that moves with the bias costs this many times the variance.
_PULL_COST = 10.0
# In bright pixels the mean's variance is within this factor of the likelihood's, and the mean is used.
_AS_GOOD = 1.03
# Picking steady pixels by their own flux moves their excess by up to this many e⁻ in the whole stack: in a
# class that is the tail of the one below, and in any other.
_PICKED = (0.4, 0.1)
_WINDOWS = (3, 9, 27)
_CLASSES = 0.01 * 2.0 ** np.arange(12)


class MeanValue(NamedTuple):
    """The mean value in electrons, bent near the bias so that read noise and bias patterns cancel.

    Attributes:
        weights: Of a pixel's mean shares, and last of its mean DN. Their sum, less `base`, is the flux.
        expected: That estimate's mean at each tabulated flux, which saturation alone keeps from the flux.
        pull: Its change for a faint pixel, in e⁻, if the bias is off by the read noise.
        equations: With this estimate's variance and calibration errors.
        common: The error that the calibration gives its difference from the likelihood's estimate.
    """

    weights: np.ndarray
    base: float
    expected: np.ndarray
    pull: float
    equations: Equations
    common: np.ndarray


def mean_value(equations: Equations, bent: int, slope: float, noise: float) -> MeanValue:
    """Return the estimate whose first `bent` levels may depart from a line of `slope` DN/e⁻."""
    means, flux = equations.products[:, :-1].sum(axis=1), equations.flux
    spreads = equations.products - means[:, :, None] * means[:, None]
    faint = spreads[flux.searchsorted(0.02)]
    cost = faint / faint[-1, -1] + _PULL_COST * np.outer(equations.pull, equations.pull)
    bias = (means[1:, :bent] - means[0, :bent]) / (slope * _SLACK * flux[1:, None])
    normal = cost[:bent, :bent] + bias.T @ bias / len(bias) + 1e-4 / noise**2 * np.eye(bent)
    weights = np.zeros(len(cost))
    weights[:bent], weights[-1] = np.linalg.solve(normal, -cost[:bent, -1]), 1.0
    weights /= slope
    own = replace(equations, variance=spreads @ weights @ weights, shifts=equations.changes @ weights)
    base, pull = float(means[0] @ weights), abs(float(equations.pull @ weights)) * noise
    common = np.linalg.norm(own.shifts - equations.shifts, axis=0)
    return MeanValue(weights, base, means @ weights - base, pull, own, common)


class Disagreement:
    """Each pixel's mean value against what a steady flux would give. Light that varies raises it.

    Attributes:
        excess: In e⁻, and 0 where the pixel has no `flux`.
        odd: True where a pixel disagrees on its own, either way.
    """

    def __init__(
        self,
        equations: Equations,
        linear: MeanValue,
        flux: np.ndarray,
        mean: np.ndarray,
        frames: np.ndarray,
        saturated: np.ndarray,
    ) -> None:
        self._known, self._flux = np.isfinite(flux), np.nan_to_num(flux)
        steady, plain, self._common, clipped = (
            np.interp(self._flux, equations.flux, table)
            for table in (equations.variance, linear.equations.variance, linear.common, linear.expected)
        )
        self.excess = np.where(self._known, mean - np.where(saturated, clipped, flux), 0.0)
        worse = linear.equations.variance > _AS_GOOD * equations.variance
        self._as_good = self._flux > equations.flux[worse].max(initial=0)
        self._frames, self._pull = frames, linear.pull
        # An efficient estimate is uncorrelated with its difference from any other.
        self._variance = (
            np.where(saturated | (steady > plain), plain + steady, plain - 0.98 * steady) / frames
        )
        self._variance *= self._known
        self.odd = np.abs(self.excess) > self._chance(self._variance) + 0.01 * np.abs(self._flux) + self._pull

    def _chance(self, variance: np.ndarray) -> np.ndarray:
        # One large avalanche can move a faint pixel's mean by many of its standard deviations.
        return 5 * np.sqrt(np.abs(variance)) + 15 / self._frames

    def varying(self) -> np.ndarray:
        """Return where to use the mean value: the pixel, its surroundings or those of like flux disagree."""
        from scipy.ndimage import maximum_filter, uniform_filter

        flux, rest = self._flux, self._known & ~self.odd
        found = maximum_filter(self.odd & (self.excess > 0), 3)
        allowed = 2 * self._common + 0.005 * np.abs(flux) + 0.03 * self._pull
        excess, variance = (self.excess - allowed) * rest, self._variance * rest
        for size in _WINDOWS:
            near, spread = (
                uniform_filter(each, size, mode="constant") * size**2 for each in (excess, variance)
            )
            found |= maximum_filter(near > self._chance(spread), size)
        # Sites too faint to tell one by one still show it together, if they stand out from the background.
        frames = self._frames.max()
        classes = _CLASSES[frames * _CLASSES >= 4].searchsorted(flux)
        total, spread, number = (np.bincount(classes[rest], each[rest]) for each in (excess, variance, rest))
        picked = np.where(number < 0.4 * np.roll(number, 1), *_PICKED) * number / frames
        # Sites may straddle two classes. The lowest is the background, which is judged last.
        total, spread = (np.append(each[1:], 0) for each in (total - picked, spread))
        alone = total[:-1] > 3 * np.sqrt(spread[:-1]) + 3 / frames
        paired = total[:-1] + total[1:] > 3 * np.sqrt(spread[:-1] + spread[1:]) + 3 / frames
        shown = np.flatnonzero(alone | (paired & (total[:-1] > 0))) + 1
        if shown.size:
            found |= classes >= shown[0] - 1
        # The excess of the pixels that are left is the map's bias, and picking the others may have made some.
        left = rest & ~found
        chance = np.sqrt(variance[left].sum())
        unbalanced = min(self.excess[rest & found].sum(), abs(self.excess[left].sum())) > 2 * chance
        if unbalanced or excess[left].sum() > 3.5 * chance + 5 / frames:
            return self._known
        return (found | self._as_good) & self._known

    def overall(self, chosen: np.ndarray) -> float | None:
        """Return the mean excess of these pixels, if it is more than chance and the calibration allow."""
        chosen = chosen & self._known
        if 2 * np.count_nonzero(chosen) < np.count_nonzero(self._known):
            return None
        # A few dead or struck pixels say nothing about the rest.
        if np.count_nonzero(chosen & self.odd) < 0.05 * np.count_nonzero(chosen):
            chosen &= ~self.odd
        allowed = 3 * self._common + 0.02 * np.abs(self._flux) + 0.03 * self._pull + 0.05 / self._frames
        total = self.excess[chosen].sum()
        chance = 5 * np.sqrt(self._variance[chosen].sum()) + 15 / self._frames.max()
        return float(total / self._known.sum()) if abs(total) > chance + allowed[chosen].sum() else None
