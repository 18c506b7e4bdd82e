"""The gain that a movie itself shows, from its noise against its signal.

A cell is two frames of 2 × 2 pixels. Differences across both time and space cancel the scene, and light that
flickers smoothly. Cells are sorted by the light around them, never by their own. What flicker is left can
only add noise, so a gain that seems too high is believed only if no level of light shows a lower one.
"""

import math

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.formatting import with_error
from jaxcic.results.fit_result import Estimate
from jaxcic.results.transfer_result import UNKNOWN
from jaxcic.science.calibration import CIC, GAIN, Calibration
from jaxcic.science.reading.bias import ReadFrame

_READINGS, _BLOCK, _FRAME_PIXELS = 1 << 21, 1 << 18, 1 << 17
_HIGHEST = 256
_LEVELS = np.array([0.12, 0.6, 2.5, 10, 50, 400])
# Only what stands this many read noises above the bias counts, so that errors in those two hardly matter.
_FOOT = 4.0
_LEAST_EVENTS, _ENOUGH_EVENTS = 200, 50_000
# The method's own accuracy. Register charge that grows with the light, unknown to darks, costs about this.
_ACCURACY = 0.025
_WORST_ERROR = 0.25


class _Level:
    """Sums over the cells at one level of light."""

    def __init__(self) -> None:
        # Products of 1, each cell's mean, its variance, and the covariance in time of its pixels.
        self.products = np.zeros((4, 4))
        self.events, self.highest = 0, np.zeros(0, np.float32)

    def add(self, cells: np.ndarray) -> None:
        events = cells[cells > 0]
        self.highest = np.append(self.highest, events)
        if self.highest.size > _HIGHEST:
            self.highest = np.partition(self.highest, -_HIGHEST)[-_HIGHEST:].copy()
        if events.size >= 50:
            # Beyond any avalanche lie cosmic rays.
            limit = 7 * np.quantile(events[:: events.size // 2000 | 1], 0.9)
            cells = cells.compress(cells.max(axis=0) < limit, axis=1)
        change = cells[:4] - cells[4:]
        # Across the diagonals, which deferred charge does not join even where it was not moved back.
        noise = ((change[0] - change[3]) ** 2 + (change[1] - change[2]) ** 2) / 8
        flicker = (change[0] + change[3]) * (change[1] + change[2]) / 8
        terms = np.array([np.ones(len(noise)), cells.mean(axis=0), noise, flicker])
        self.products += terms @ terms.T
        self.events += int(np.count_nonzero(cells > 0))

    def gain(self, camera: Calibration, ceiling: float, bias_known: bool) -> Estimate:
        saturated = np.count_nonzero(self.highest >= ceiling)
        if self.events < _LEAST_EVENTS or saturated > min(1e-3 * self.events, _HIGHEST - 1):
            return UNKNOWN
        cells = self.products[0, 0]
        signal, noise, flicker = self.products[0, 1:] / cells
        # At low gain only bright pixels stand clear of the read noise.
        if not noise > 0 or (camera.gain < 3 * camera.noise and signal < 2 * _FOOT * camera.noise):
            return UNKNOWN
        gain, flux, response, empty = _solve(camera, signal, noise)
        # Light that varies leaves more pixels empty than a higher gain does, or moves neighbours together.
        emptier = 1 - self.events / (8 * cells) > empty + 0.02 + cells**-0.5
        together = flicker > max(
            0.3 * noise * (1 - camera.gain / gain), 3 * self.products[3, 3] ** 0.5 / cells
        )
        if gain > (1 + 2 * _ACCURACY) * camera.gain and (emptier or together):
            return UNKNOWN
        ratio = np.array([0, -1 / signal, 1 / noise, 0])
        errors = (
            abs(ratio @ self.products @ ratio) ** 0.5 / cells / response,
            0.15 * camera.values[CIC] / (camera.values[CIC] + flux + 1e-9),
            0.0 if bias_known else 2 * camera.noise / (signal + gain),
            _ACCURACY,
        )
        return Estimate(gain, gain * math.hypot(*errors))


class GainCheck:
    """Takes the first frames, or bands of their rows, a block at a time."""

    def __init__(self, camera: Calibration, shape: tuple[int, ...]) -> None:
        every = math.ceil(math.prod(shape) / _FRAME_PIXELS)
        self._rows = np.flatnonzero(np.arange(shape[0]) // 16 % every == 0)
        frames = int(np.clip(_BLOCK // (2 * len(self._rows) * shape[1]), 4, 2048)) * 2
        self._block = np.empty((frames, len(self._rows), shape[1]), np.float32)
        self._camera, self._held, self._read = camera, 0, 0
        self._levels = [_Level() for _ in range(len(_LEVELS) + 1)]

    def add(self, frame: ReadFrame, bias: float) -> None:
        if self._read < _READINGS and sum(each.events for each in self._levels) < _ENOUGH_EVENTS:
            heights = (frame.moved[self._rows] - (bias + _FOOT * self._camera.noise)).clip(0, 1e12)
            heights[frame.bad[self._rows]] = np.nan
            self._block[self._held] = heights
            self._held += 1
            if self._held == len(self._block):
                self._sum_block()

    def _sum_block(self) -> None:
        block, self._held = self._block[: self._held], 0
        self._read += block.size
        if (cells := _cells(block)).size:
            levels = _LEVELS.searchsorted(_around(cells) / self._camera.gain)
            levels[np.isnan(cells.sum(axis=0))] = -1
            for number, level in enumerate(self._levels):
                level.add(cells.reshape(8, -1).compress(levels.ravel() == number, axis=1))

    def measure(self, ceiling: float, bias_known: bool) -> Estimate:
        """In DN/e⁻, or NaN. Values from `ceiling`, in DN above the bias, are saturated."""
        self._sum_block()
        top = ceiling - _FOOT * self._camera.noise
        found = [level.gain(self._camera, top, bias_known) for level in self._levels]
        usable = [each for each in found if each.error < _WORST_ERROR * each.value]
        best, gain = UNKNOWN, self._camera.gain
        for each in sorted(usable, key=lambda each: each.error / each.value):
            if best.value < gain + 2 * best.error:
                break
            # A gain that seems too high yields to a lower one: plainly lower, or like the calibration's.
            agrees = each.value < gain + each.error and each.error < 0.15 * gain < best.value - gain
            if agrees or not best.value < each.value + 2.5 * each.error:
                best = each
        return best


def gain_doubts(camera: Calibration, shown: Estimate) -> list[Diagnostic]:
    error = math.hypot(shown.error, np.nan_to_num(camera.covariance[GAIN, GAIN]) ** 0.5)
    if not abs(shown.value - camera.gain) > 3 * error:
        return []
    own, theirs = f"{shown} DN/e⁻", f"{camera.gain:.4g} DN/e⁻"
    if k := camera.result.e_per_dn:
        own = f"{with_error(shown.value * k, shown.error * k)} ({own})"
        theirs = f"{camera.gain * k:.4g} ({theirs})"
    meaning = "so the results are too low"
    if shown.value > camera.gain:
        meaning = "so either the results are too high, or single pixels' light varies from frame to frame"
    message = (
        f"the frames' own noise shows a gain of {own}, but the calibration's is {theirs}, {meaning}. "
        "If the gain has changed, calibrate again; `jaxcic fit` takes these frames too"
    )
    return [warning("gain_differs", message, gain_dn=shown.value, error=shown.error, calibrated=camera.gain)]


def _cells(sample: np.ndarray) -> np.ndarray:
    """Shape (8, pairs of frames, rows, columns). The first axis runs over time, row and column."""
    if len(sample) == 1 or sample.shape[1] == 1:
        # Alternate columns stand in for the missing second frame or row.
        even = sample.shape[2] // 2 * 2
        sample = np.concatenate([sample[..., 0:even:2], sample[..., 1:even:2]], axis=int(len(sample) > 1))
    frames, rows, columns = (length // 2 for length in sample.shape)
    blocks = sample[: 2 * frames, : 2 * rows, : 2 * columns].reshape(frames, 2, rows, 2, columns, 2)
    return blocks.transpose(1, 3, 5, 0, 2, 4).reshape(8, frames, rows, columns)


def _around(cells: np.ndarray) -> np.ndarray:
    """Each cell's brightest pixel in the other frames, or else a third of its neighbours' light."""
    pixels = np.nan_to_num(cells[:4] + cells[4:], copy=False)
    others = (pixels.sum(axis=1, keepdims=True) - pixels).max(axis=0) / (2 * max(pixels.shape[1] - 1, 1))
    light = pixels.sum(axis=0) / 8
    padded = np.pad(light, ((0, 0), (1, 1), (1, 1)))
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return np.maximum(others, (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:] - light) / 24)


def _solve(camera: Calibration, signal: float, noise: float) -> tuple[float, float, float, float]:
    """The gain and flux that give this mean and variance above the foot; NaN if none do.

    Also how closely the variance follows the gain, in logarithms, and the share of values below the foot.
    """
    foot, least = _FOOT * camera.noise, 2 / (camera.result.e_per_dn or 16)
    gain = max(noise / signal / 2, least)
    flux = signal / gain
    for _ in range(12):
        model = camera.with_value(GAIN, gain).response(flux, step=camera.step)
        edges = np.unique(np.append(model.levels, foot))
        chances, heights = -np.diff(model.at(np, edges)), np.maximum((edges[1:] + edges[:-1]) / 2 - foot, 0)
        (mean, mean_slope), (square, square_slope) = chances @ heights, chances @ heights**2
        more = max((signal - mean) / mean_slope, -flux)
        read = camera.noise**2 * float(model.at(np, foot)[0]) ** 2
        shot = square - mean**2 + more * (square_slope - 2 * mean * mean_slope) - read
        ratio = float(np.clip((noise - read) / shot, 0.5, 2))
        if abs(ratio - 1) < 2e-3 and abs(more) < 0.02 * flux + 1e-4:
            return gain * ratio, flux + more, shot / noise, float(chances[0] @ (heights == 0))
        gain, flux = max(gain * ratio, least), (flux + more) / ratio
        if not gain * flux < 1e9:
            break
    return math.nan, math.nan, math.nan, math.nan
