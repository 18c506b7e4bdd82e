"""The likelihood equation of every pixel, as a table of weights against the flux.

At each tabulated flux, the score ∂ln p/∂flux is fitted by a function that is straight between the levels of
`PixelSums`. A pixel's flux is where its summed score is zero. The fit keeps the score's mean at zero, so
coarse levels could cost information but not cause a bias. With a threshold's two levels the same equation
says that the counts are as many as expected.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcic.models.response import RESOLUTION, Response
from jaxcic.science.calibration import BIAS, DARK, NUDGE, Calibration
from jaxcic.science.counting.sums import PixelSums

# Straightens the score where the model has no values to fit it to.
_STIFFNESS = 1e-9
# A pixel that is saturated more often than this gets no estimate.
MOST_SATURATED = 0.9
_ONE_SIGMA_TAIL = 0.1587


class _Cells(NamedTuple):
    """A partition of the values: `edges` in DN above the bias, and each cell's weight, shares and value."""

    edges: np.ndarray
    weights: np.ndarray
    shares: np.ndarray
    values: np.ndarray

    def chances(self, response: Response, bias_change: float = 0.0) -> np.ndarray:
        """Return the cells' probabilities and their derivatives by the flux, with shape (2, cells)."""
        return -np.diff(response.at(np, self.edges - bias_change)) * self.weights


def _cells(response: Response, sums: PixelSums, ceiling: float | None) -> _Cells:
    """Return a partition of the values for each phase of the converter's steps relative to the bias."""
    wanted = np.concatenate([response.levels, sums.levels.edges, [] if ceiling is None else [ceiling]])
    phases, weights = sums.phases()
    if np.diff(np.unique(response.levels)).min() > sums.step and not sums.levels.edges:
        phases, weights = phases[:1], np.ones(1)
    parts = [
        (np.unique(np.rint((wanted - phase) / sums.step - 0.5)) + 0.5) * sums.step + phase for phase in phases
    ]
    parts = [np.concatenate([part[:1] - sums.step, part, part[-1:] + sums.step]) for part in parts]
    # The gap from one partition to the next is no cell.
    each = [np.append(np.full(len(part) - 1, weight), 0) for part, weight in zip(parts, weights, strict=True)]
    edges = np.concatenate(parts)
    values = np.minimum((edges[1:] + edges[:-1]) / 2, np.inf if ceiling is None else ceiling)
    return _Cells(edges, np.concatenate(each)[:-1], sums.levels.shares(values), values)


@dataclass(frozen=True, eq=False)
class Equations:
    """Tables against `flux`, which starts at 0.

    Attributes:
        weights: Shape (fluxes, levels). With a pixel's mean shares they give, to first order, its flux less
            the tabulated one.
        variance: Of the estimate, times the number of frames. `bias` is its first-order bias, likewise.
        on_top: The chance that a value is saturated or, with a threshold, counted.
        shifts: Shape (directions, fluxes): the estimate's change for each of the calibration's errors.
        dark_shifts: The change of the dark flux that goes with each.
        products: Shape (fluxes, levels + 1, levels + 1): mean products of a value's shares and, last, its DN.
        changes: Shape (directions, fluxes, levels + 1): how their means change with the calibration's errors.
        pull: How they change at no flux, for each DN that the true bias is higher.
    """

    flux: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    bias: np.ndarray
    on_top: np.ndarray
    shifts: np.ndarray
    dark_shifts: np.ndarray
    products: np.ndarray
    changes: np.ndarray
    pull: np.ndarray

    def solve(self, shares: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Return each pixel's flux from its mean `shares`; infinite where it lies beyond the table.

        Below the first flux above zero the weights stay as they are there, and the estimate goes on smoothly
        to negative values. Clipping it at zero would bias faint pixels upward.
        """
        flux, last = self.flux, len(self.flux) - 1

        def excess(row: np.ndarray) -> np.ndarray:
            return np.einsum("pl,pl->p", shares, self.weights.take(row, axis=0))

        low, high = np.ones(len(shares), np.intp), np.full(len(shares), last)
        for _ in range((last - 2).bit_length()):
            middle = (low + high + 1) // 2
            brighter = excess(middle) > 0
            low, high = np.where(brighter, middle, low), np.where(brighter, high, middle)
        low = np.minimum(low, last - 1)
        rows = low, low + 1, np.where(low + 2 <= last, low + 2, low - 1)
        (x0, x1, x2), (y0, y1, y2) = (flux[row] for row in rows), (excess(row) for row in rows)
        # The zero of the chord, corrected by the parabola through a third point.
        slope = np.minimum((y1 - y0) / (x1 - x0), -1e-9)
        curvature = ((y2 - y0) / (x2 - x0) - slope) / (x2 - x1)
        root = np.clip(x0 - y0 / slope, x0, x1)
        root = np.clip(root - curvature * (root - x0) * (root - x1) / slope, x0, x1)
        bend = np.clip(1 - y0 * self.bias[1] / self.variance[1], 0.5, 2)
        root = np.where(y0 > 0, root, x0 + y0 / bend)
        # A first-order correction means nothing once it is as large as the error.
        most = np.sqrt(np.interp(root, flux, self.variance) / frames)
        correction = np.interp(root, flux, self.bias) / frames
        correction[np.abs(correction) > most] = 0
        return np.where((low == last - 1) & (y1 > 0), np.inf, root - correction)

    def errors(self, flux: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a standard error, and the ends of the 68 % score interval.

        The interval holds the fluxes from which the estimate is within one of their own standard deviations.
        The error is taken at one electron more than was seen, or a pixel that was faint by chance would
        seem precise too.
        """
        seen = np.maximum(flux, 0)
        here, further = (
            np.interp(seen + more / frames, self.flux, self.variance) / frames for more in (0, 1)
        )
        skew = (further - here) * frames / 2
        half = np.sqrt(here + skew**2)
        return np.sqrt(further), flux + skew - half, flux + skew + half

    def lower_limit(self, frames: np.ndarray, saturated: bool) -> np.ndarray:
        """Return the flux at which all a pixel's values would be counted or saturated once in six times."""
        chance = np.minimum(_ONE_SIGMA_TAIL ** (1 / frames), MOST_SATURATED if saturated else 1)
        return np.interp(chance, self.on_top, self.flux)


def tabulate(
    camera: Calibration, sums: PixelSums, brightest: float, ceiling: float | None, bias_share: float
) -> Equations:
    """Tabulate up to the flux `brightest`, or until nearly every value is on top.

    Args:
        ceiling: The level of saturation, DN above the bias.
        bias_share: The fraction of the frames that took the calibration's bias, and with it its error.
    """
    edges, stiffness = sums.levels.edges, _stiffness(sums.levels.coordinates)
    top, most = (np.median(edges), 1 - 0.25 / sums.frames) if edges else (ceiling, MOST_SATURATED)
    nudged = camera.nudged()
    fluxes = [0.0, min(1 / sums.frames, 0.05)]
    products, grams, slopes, weights, on_top, moved = [], [], [], [], [], {}
    for row, flux in enumerate(fluxes):
        response = camera.response(flux)
        cells = _cells(response, sums, ceiling)
        chances = cells.chances(response)
        features = np.column_stack([cells.shares, cells.values])
        products.append((features.T * np.abs(chances[0])) @ features)
        grams.append(products[-1][:-1, :-1].copy())
        if not row:
            shift = 0.1 * camera.noise
            pull = (cells.chances(response, shift) - chances)[0] @ features / shift
        slopes.append(chances[1] @ cells.shares)
        if edges:
            # Far below a high threshold the counts are lost in round-off, but must still rise with the flux.
            grams[-1] += RESOLUTION * np.eye(2)
            slopes[-1] += RESOLUTION * np.array([-1, 1])
        score = np.linalg.solve(grams[-1] + stiffness, slopes[-1])
        weights.append((score - grams[-1].sum(axis=0) @ score) / (score @ slopes[-1]))
        on_top.append(0.0 if top is None else float(response.at(np, top)[0]))
        done = row >= 3 and (flux >= brightest or on_top[-1] > most)
        if row % 4 == 1 or done:
            others = [
                cells.chances(each.response(flux), bias_share * (each.values - camera.values)[BIAS])[0]
                for each in nudged
            ]
            moved[row] = (np.reshape(others, (-1, len(features))) - chances[0]) @ features / NUDGE
        if row and not done:
            spread = float(response.moments.variance) ** 0.5 / camera.gain
            fluxes.append(flux + _spacing(flux, spread, on_top[-1]))

    grid, table, first = np.array(fluxes), np.array(weights), np.array(slopes)
    # The estimate below the first flux uses that flux's weights, whose mean at zero is not zero.
    table[0] = table[1] - grams[0].sum(axis=0) @ table[1]
    variance = np.einsum("fk,fkl,fl->f", table, np.array(grams), table)
    bias = -variance / 2 * np.einsum("fl,fl->f", table, np.gradient(first, grid, axis=0))
    rows = list(moved)
    between = np.array([np.interp(grid, grid[rows], each) for each in np.eye(len(rows))])
    changes = np.array(list(moved.values()))
    shifts = np.einsum("rdl,rl,rf->df", changes[..., :-1], table[rows], between)
    changes = np.einsum("rdl,rf->dfl", changes, between)
    dark = np.array([(each.values - camera.values)[DARK] for each in nudged])
    on_top_rising = np.maximum.accumulate(on_top)
    return Equations(
        grid, table, variance, bias, on_top_rising, shifts, dark / NUDGE, np.array(products), changes, pull
    )


def _spacing(flux: float, spread: float, on_top: float) -> float:
    """Return a step in flux that suits a parabola through three, and is within about one frame's σ."""
    # The equation bends sharply where the values cross a threshold or saturate.
    widest = 0.15 * spread if on_top > 1e-5 else max(0.7 * spread, 0.01 * flux)
    return min(0.4 * flux, 0.1 + 0.08 * flux, widest)


def _stiffness(coordinates: np.ndarray) -> np.ndarray:
    """Return a penalty on changes of slope between the levels."""
    gaps = np.diff(coordinates)
    slopes = np.diff(np.eye(len(coordinates)), axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) * gaps[1:, None]
    return _STIFFNESS * bends.T @ bends
