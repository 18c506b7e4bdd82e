"""Estimating equations for a pixel's flux, tabulated against the flux.

At each tabulated flux, the score ∂ln p/∂flux of a reading (one pixel in one frame) is projected by least
squares onto linear B-splines of its value, whose sums over the frames `PixelSums` holds. The estimate is the
flux at which the summed projection is zero. The projection has zero mean, so coarse knots lose a little
information but cause no bias. With a threshold, two splines count the readings below and above it, and the
same equation sets the expected number of counts equal to the observed one. Fluxes are e⁻ per pixel and frame.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcic.models.output import Output
from jaxcic.params import RESOLUTION
from jaxcic.science.calibration import NUDGE, Calibration
from jaxcic.science.counting.sums import PixelSums

_SMOOTHING = 1e-9  # The weight of a roughness penalty, which matters only where the model has no values.
_MAX_SATURATED = 0.9  # A pixel that is saturated in a larger share of its frames gets no estimate.
_ONE_SIGMA_TAIL = 0.1587  # The chance that a Gaussian exceeds its mean by 1 σ.
_FIRST_FLUX = 0.05  # The first flux above zero is one electron in the whole stack, but at most this many e⁻.
_MIN_ROWS = 4  # The table has at least zero flux and the three rows that a parabola needs.
_ERROR_STRIDE = 4  # The effect of the calibration's errors is costly and smooth, so one row in four has it.
# The step in flux is at most this share of the flux, and at most this many e⁻ plus this smaller share.
_FAINT_STEP_SHARE, _STEP_ELECTRONS, _STEP_SHARE = 0.4, 0.1, 0.08
# It is also at most this many σ of one reading, or this share of the flux if that is more.
_STEP_SIGMAS, _BRIGHT_STEP_SHARE = 0.7, 0.01
# The equation bends sharply at a threshold or at saturation. Once readings pass either with this probability,
# the step is at most this many σ.
_BEND_PROBABILITY, _BEND_STEP_SIGMAS = 1e-5, 0.15


class _Bins(NamedTuple):
    """Bins of the reading: `edges` in DN above the bias, and each bin's weight, splines and centre.

    The codes' offset from the bias, their phase, differs between frames. Each phase has its own set of bins,
    whose `weights` are the share of the readings that have it.
    """

    edges: np.ndarray
    weights: np.ndarray
    splines: np.ndarray
    values: np.ndarray

    def probabilities(self, response: Output, bias_change: float = 0.0) -> np.ndarray:
        """Return the bins' probabilities and their derivatives by the flux, with shape (2, bins)."""
        return -np.diff(response.at(np, self.edges - bias_change)) * self.weights


def _bins(response: Output, sums: PixelSums, ceiling: float | None) -> _Bins:
    """Return bins of whole converter codes: one set for each phase, end to end."""
    threshold_edges = sums.basis.threshold_edges
    wanted = np.concatenate([response.levels, threshold_edges, [] if ceiling is None else [ceiling]])
    phases, weights = sums.phases()
    # Where every bin spans several codes, the phase makes no difference.
    if np.diff(np.unique(response.levels)).min() > sums.step and not threshold_edges:
        phases, weights = phases[:1], np.ones(1)
    parts = [
        (np.unique(np.rint((wanted - phase) / sums.step - 0.5)) + 0.5) * sums.step + phase for phase in phases
    ]
    parts = [np.concatenate([part[:1] - sums.step, part, part[-1:] + sums.step]) for part in parts]
    edges, lengths = np.concatenate(parts), [len(part) for part in parts]
    weights = np.repeat(weights, lengths)
    weights[np.cumsum(lengths) - 1] = 0  # This is the gap between one set of bins and the next.
    values = np.minimum((edges[1:] + edges[:-1]) / 2, np.inf if ceiling is None else ceiling)
    return _Bins(edges, weights[:-1], sums.basis.evaluate(values), values)


@dataclass(frozen=True, eq=False)
class Equations:
    """The estimating equations and their properties, tabulated against `flux`, which starts at 0.

    A reading's features are its splines followed by its value in DN. A direction is one of the independent
    ways in which the true camera may lie 1σ from the calibration.

    Attributes:
        weights: Shape (fluxes, knots). Their product with a pixel's mean splines is, to first order, its flux
            minus the tabulated one.
        variance: The estimate's variance, times the number of frames.
        estimator_bias: Its first-order statistical bias, times the number of frames.
        p_above: The probability that a reading is saturated or, with a threshold, counted.
        shifts: Shape (directions, fluxes): the estimate minus the true flux, for a camera in each direction.
        dark_shifts: Each such camera's true dark flux minus the calibration's.
        products: Shape (fluxes, features, features): the second moments of the features.
        changes: Shape (directions, fluxes, features): each such camera's feature means minus the model's.
        bias_slope: The derivative of their means by the true bias level, in DN, at zero flux.
    """

    flux: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    estimator_bias: np.ndarray
    p_above: np.ndarray
    shifts: np.ndarray
    dark_shifts: np.ndarray
    products: np.ndarray
    changes: np.ndarray
    bias_slope: np.ndarray

    def solve(self, splines: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Solve for each pixel's flux from its mean `splines`, by bisection; infinite beyond the table.

        Below the first positive flux the weights are held fixed, so that the estimate continues smoothly to
        negative values. Clipping it at zero would bias faint pixels upward.
        """
        flux, last = self.flux, len(self.flux) - 1

        def residual(row: np.ndarray) -> np.ndarray:
            return np.einsum("pl,pl->p", splines, self.weights.take(row, axis=0))

        low, high = np.ones(len(splines), np.intp), np.full(len(splines), last)
        for _ in range((last - 2).bit_length()):
            middle = (low + high + 1) // 2
            brighter = residual(middle) > 0
            low, high = np.where(brighter, middle, low), np.where(brighter, high, middle)
        low = np.minimum(low, last - 1)
        rows = low, low + 1, np.where(low + 2 <= last, low + 2, low - 1)
        (x0, x1, x2), (y0, y1, y2) = (flux[row] for row in rows), (residual(row) for row in rows)
        # Interpolate the root linearly, and correct it with the parabola through a third point.
        slope = np.minimum((y1 - y0) / (x1 - x0), -1e-9)  # A divisor, which must be negative.
        curvature = ((y2 - y0) / (x2 - x0) - slope) / (x2 - x1)
        root = np.clip(x0 - y0 / slope, x0, x1)
        root = np.clip(root - curvature * (root - x0) * (root - x1) / slope, x0, x1)
        # Below the table the equation is continued with the slope that its curvature implies. The ideal slope
        # is −1, and the clip keeps this extrapolation within a factor of 2 of it.
        steepness = np.clip(1 - y0 * self.estimator_bias[1] / self.variance[1], 0.5, 2)
        root = np.where(y0 > 0, root, x0 + y0 / steepness)
        # A first-order correction means nothing once it is as large as the error.
        error = np.sqrt(np.interp(root, flux, self.variance) / frames)
        correction = np.interp(root, flux, self.estimator_bias) / frames
        correction[np.abs(correction) > error] = 0
        return np.where((low == last - 1) & (y1 > 0), np.inf, root - correction)

    def errors(self, flux: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a standard error, and the ends of the 68 % score interval.

        Like Wilson's interval, it holds each flux that lies within its own σ of the estimate. The error is
        evaluated at one electron more than was seen, so that a pixel that is faint by chance does not also
        seem precise.
        """
        at_estimate = np.interp(np.maximum(flux, 0), self.flux, self.variance) / frames
        at_one_more = np.interp(np.maximum(flux, 0) + 1 / frames, self.flux, self.variance) / frames
        shift = (at_one_more - at_estimate) * frames / 2
        half_width = np.sqrt(at_estimate + shift**2)
        return np.sqrt(at_one_more), flux + shift - half_width, flux + shift + half_width

    def lower_limit(self, frames: np.ndarray, saturated: bool) -> np.ndarray:
        """Return the 1σ lower limit on the flux of a pixel that was counted, or saturated, in every frame."""
        probability = np.minimum(_ONE_SIGMA_TAIL ** (1 / frames), _MAX_SATURATED if saturated else 1)
        return np.interp(probability, self.p_above, self.flux)


def tabulate(
    camera: Calibration, sums: PixelSums, brightest: float, ceiling: float | None, bias_share: float
) -> Equations:
    """Tabulate the equations up to the flux `brightest`, or until nearly all readings saturate or count.

    Args:
        ceiling: The level of saturation, DN above the bias.
        bias_share: The fraction of the frames that took the calibration's bias, and with it its error.
    """
    edges, penalty = sums.basis.threshold_edges, _roughness_penalty(sums.basis.knots)
    # With a threshold, the table ends where a quarter of a frame is expected to go uncounted.
    top, max_above = (np.median(edges), 1 - 0.25 / sums.frames) if edges else (ceiling, _MAX_SATURATED)
    nudged = camera.nudged()  # A copy for each direction of `Equations`, moved by `NUDGE` σ.
    fluxes = [0.0, min(1 / sums.frames, _FIRST_FLUX)]
    products, grams, slopes, weights, p_above, moved = [], [], [], [], [], {}
    for row, flux in enumerate(fluxes):  # Each row appends the next flux, until the table is done.
        response = camera.response(flux)
        bins = _bins(response, sums, ceiling)
        probabilities = bins.probabilities(response)
        features = np.column_stack([bins.splines, bins.values])
        products.append((features.T * np.abs(probabilities[0])) @ features)
        grams.append(products[-1][:-1, :-1].copy())  # The second moments of the splines alone.
        if not row:
            shift = 0.1 * camera.noise  # The step of a finite difference.
            bias_slope = (bins.probabilities(response, shift) - probabilities)[0] @ features / shift
        slopes.append(probabilities[1] @ bins.splines)
        if edges:
            # Far below a high threshold the counts are lost in round-off, but must still rise with the flux.
            grams[-1] += RESOLUTION * np.eye(2)
            slopes[-1] += RESOLUTION * np.array([-1, 1])
        score = np.linalg.solve(grams[-1] + penalty, slopes[-1])
        # The splines add up to 1, so a row sum of their second moments is their mean. The score is centred on
        # it, and divided by the Fisher information to give e⁻.
        weights.append((score - grams[-1].sum(axis=0) @ score) / (score @ slopes[-1]))
        p_above.append(0.0 if top is None else float(response.at(np, top)[0]))
        done = row + 1 >= _MIN_ROWS and (flux >= brightest or p_above[-1] > max_above)
        if row % _ERROR_STRIDE == 1 or done:  # The rows between are interpolated.
            others = [
                bins.probabilities(each.response(flux), bias_share * (each.bias - camera.bias))[0]
                for each in nudged
            ]
            moved[row] = (np.reshape(others, (-1, len(features))) - probabilities[0]) @ features / NUDGE
        if row and not done:
            spread = float(response.moments.variance) ** 0.5 / camera.gain
            fluxes.append(flux + _spacing(flux, spread, p_above[-1]))

    grid, table = np.array(fluxes), np.array(weights)
    # Zero flux borrows the next row's weights, shifted so that their mean is zero there.
    table[0] = table[1] - grams[0].sum(axis=0) @ table[1]
    # The axes are f: flux, k and l: spline or feature, r: row that has calibration errors, and d: direction.
    variance = np.einsum("fk,fkl,fl->f", table, np.array(grams), table)
    # The first-order bias is −variance/2 times the second derivative of the equation's mean by the true flux.
    bias = -variance / 2 * np.einsum("fl,fl->f", table, np.gradient(np.array(slopes), grid, axis=0))
    rows, changes = list(moved), np.array(list(moved.values()))
    interpolation = np.array([np.interp(grid, grid[rows], each) for each in np.eye(len(rows))])
    shifts = np.einsum("rdl,rl,rf->df", changes[..., :-1], table[rows], interpolation)
    changes = np.einsum("rdl,rf->dfl", changes, interpolation)
    dark_shifts = np.array([each.flux - camera.flux for each in nudged]) / NUDGE
    rising, moments = np.maximum.accumulate(p_above), np.array(products)
    return Equations(grid, table, variance, bias, rising, shifts, dark_shifts, moments, changes, bias_slope)


def _spacing(flux: float, sigma: float, p_above: float) -> float:
    """Return a step in flux small enough for parabolic interpolation. `sigma` is one reading's, in e⁻."""
    widest = max(_STEP_SIGMAS * sigma, _BRIGHT_STEP_SHARE * flux)
    if p_above > _BEND_PROBABILITY:
        widest = _BEND_STEP_SIGMAS * sigma
    return min(_FAINT_STEP_SHARE * flux, _STEP_ELECTRONS + _STEP_SHARE * flux, widest)


def _roughness_penalty(knots: np.ndarray) -> np.ndarray:
    gaps = np.diff(knots)
    slopes = np.diff(np.eye(len(knots)), axis=0) / gaps[:, None]
    curvature = np.diff(slopes, axis=0) * gaps[1:, None]
    return _SMOOTHING * curvature.T @ curvature
