"""The gain that a movie itself shows, from its noise against its signal.

Flicker can only add noise, so a gain that seems too high is believed only if no level of light shows a lower
one.
"""

import math

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.formatting import with_error
from jaxcic.frames import uniformity
from jaxcic.frames.noise_table import LEVEL_EDGES, NoiseTable, QuadSums
from jaxcic.results.fit_result import Estimate
from jaxcic.results.transfer_result import UNKNOWN
from jaxcic.science.calibration import CIC, GAIN, Calibration
from jaxcic.science.reading.bias import ReadFrame

# Frames are gathered to so many pixels, and large ones are thinned to bands of rows.
_BATCH_PIXELS, _FRAME_PIXELS = 1 << 18, 1 << 17
# The table's levels are pooled between these fluxes.
_FLUXES = np.array([0.12, 0.6, 2.5, 10, 50, 400])
# Only what stands this many read noises above the bias counts, so that errors in those two hardly matter.
_FOOT = 4.0
_LEAST_EVENTS = 200
# A reading passes (√flux + this)² electrons about once in a thousand times.
_HEADROOM = 2.6
# The method's own accuracy. Register charge that grows with the light, unknown to darks, costs about this.
_ACCURACY = 0.025
_WORST_ERROR = 0.25


class GainCheck:
    """Takes the frames in order, and keeps a table of their noise."""

    def __init__(self, camera: Calibration, shape: tuple[int, ...]) -> None:
        self._rows = np.arange(shape[0]) // 16 % math.ceil(math.prod(shape) / _FRAME_PIXELS) == 0
        self._batch = max(_BATCH_PIXELS // math.prod(shape) & ~1, 8)
        self._camera, self._table = camera, NoiseTable(camera.noise, from_zero=True)
        self._held: list[np.ndarray] = []
        self._frames = 0

    def add(self, frame: ReadFrame, bias: float) -> None:
        self._frames += 1
        if self._table.wants_next:
            heights = (frame.pixels[self._rows] - (bias + _FOOT * self._camera.noise)).clip(0, 1e12)
            heights[frame.bad[self._rows]] = np.nan
            self._held.append(heights)
        if self._frames % self._batch == 0:
            self._add_held()

    def _add_held(self) -> None:
        if self._held:
            self._table.add(np.array(self._held, np.float32), self._frames - len(self._held))
        else:
            self._table.skip()
        self._held = []

    def drift(self) -> tuple[Diagnostic, ...]:
        """Return a warning if the gain changes during the recording."""
        remedy = "Their results are off by as much. Calibrate and convert shorter parts, with --frames."
        return uniformity.drift(self._table.gain_through_time(), remedy)

    def measure(self, ceiling: float, bias_known: bool) -> Estimate:
        """Return the gain in DN/e⁻, or NaN. Values from `ceiling`, in DN above the bias, are saturated."""
        if self._held:
            self._add_held()
        camera, sums = self._camera, np.array(self._table.by_level())
        fluxes = np.append(LEVEL_EDGES, LEVEL_EDGES[-1]) * camera.noise / camera.gain
        linear = (np.sqrt(fluxes) + _HEADROOM) ** 2 * camera.gain < ceiling
        pooled = _FLUXES.searchsorted(fluxes)
        found = [
            _gain_of(QuadSums(*sums[:, linear & (pooled == level)].sum(axis=1)), camera, bias_known)
            for level in range(len(_FLUXES) + 1)
        ]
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


def gain_mismatch(camera: Calibration, shown: Estimate) -> list[Diagnostic]:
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


def _gain_of(level: QuadSums, camera: Calibration, bias_known: bool) -> Estimate:
    """Return the gain that one level of light shows."""
    if level.events < _LEAST_EVENTS:
        return UNKNOWN
    cells = float(level.quads)
    signal, noise, flicker = (float(each) / cells for each in (level.signal, level.noise, level.flicker))
    # At low gain only bright pixels stand clear of the read noise.
    if not noise > 0 or (camera.gain < 3 * camera.noise and signal < 2 * _FOOT * camera.noise):
        return UNKNOWN
    gain, flux, response, empty = _solve(camera, signal, noise)
    # Light that varies leaves more pixels empty than a higher gain does, or moves neighbours together.
    emptier = 1 - level.events / (8 * cells) > empty + 0.02 + cells**-0.5
    together = flicker > max(0.3 * noise * (1 - camera.gain / gain), 3 * level.flicker_squared**0.5 / cells)
    if gain > (1 + 2 * _ACCURACY) * camera.gain and (emptier or together):
        return UNKNOWN
    scatter = level.noise_squared / noise**2 + level.signal_squared / signal**2
    scatter = scatter - 2 * level.signal_by_noise / (signal * noise)
    errors = (
        abs(scatter) ** 0.5 / cells / response,
        0.15 * camera.values[CIC] / (camera.values[CIC] + flux + 1e-9),
        0.0 if bias_known else 2 * camera.noise / (signal + gain),
        _ACCURACY,
    )
    return Estimate(gain, gain * math.hypot(*errors))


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
