"""Check the calibration's gain by photon transfer on the frames themselves: their noise against their signal.

Noise is measured in quads, of 2 × 2 pixels in two successive frames, by differences that cancel the scene.
Flicker can only add noise, so a gain above the calibration's stands only if no range of flux contradicts it.
"""

import math
from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.formatting import with_error
from jaxcic.frames import uniformity
from jaxcic.frames.noise_table import INTENSITY_EDGES, NoiseTable, QuadSums
from jaxcic.results.fit_result import Estimate, e_per_dn_used
from jaxcic.results.transfer_result import UNKNOWN
from jaxcic.science.calibration import Calibration
from jaxcic.science.reading.bias import ReadFrame

_BATCH_PIXELS = 1 << 18  # Small frames are batched up to this many pixels.
_MIN_BATCH = 8  # A batch has at least this many frames, and an even number, since frames are paired.
_FRAME_PIXELS, _BAND_ROWS = 1 << 17, 16  # Large frames are thinned to this many pixels, in bands of rows.
_FLUXES = np.array([0.12, 0.6, 2.5, 10, 50, 400])  # A gain is measured in each range between these, in e⁻.
# Signal is the height above a threshold this many read noises above the bias, so that errors in the bias and
# the read noise hardly matter. An event is a reading above the threshold.
_THRESHOLD = 4.0
_MIN_EVENTS, _MAX_ERROR = 200, 0.25  # A range with fewer events, or a larger relative error, is not used.
_HEADROOM = 2.6  # A reading exceeds (√flux + this)² electrons about once in a thousand times.
# The method's relative accuracy, which is limited by register CIC that grows with the light, unseen in darks.
_ACCURACY = 0.025
_CIC_ERROR = 0.15  # The relative error of a gain that is measured only on the register's own charge (CIC).
_LOW_GAIN = 3  # Below this gain, in read noises, only bright pixels stand clear of the read noise.
_MISMATCH_SIGMAS = 3  # A gain that differs from the calibration's by this many errors draws a warning.
# One range's high gain is contradicted by another's that is this many errors lower, or that is not above the
# calibration's and has a relative error under this.
_LOWER_SIGMAS, _MATCH_ERROR = 2.5, 0.15
_EXTRA_EMPTY = 0.02  # Light is taken to vary if the share of empty pixels exceeds the model's by this much.
# Or if neighbours' covariance exceeds both this share of the excess variance and this many of its own errors.
_FLICKER_SHARE, _FLICKER_SIGMAS = 0.3, 3
# `_solve` takes at most this many steps, each of which changes the gain by at most this factor.
_MAX_STEPS, _MAX_FACTOR = 12, 2
# It has converged when the gain changes by under this share, and the flux by under this share plus these e⁻.
_GAIN_TOLERANCE, _FLUX_TOLERANCE, _FLUX_FLOOR = 2e-3, 0.02, 1e-4
_MIN_EM_GAIN, _DIVERGED_DN = 2, 1e9  # It tries no lower gain, in e⁻/e⁻, and gives up at this mean signal.


class GainCheck:
    """Takes the frames in order, and accumulates their noise against their signal."""

    def __init__(self, camera: Calibration, shape: tuple[int, ...]) -> None:
        self._rows = np.arange(shape[0]) // _BAND_ROWS % math.ceil(math.prod(shape) / _FRAME_PIXELS) == 0
        self._batch = max(_BATCH_PIXELS // math.prod(shape) & ~1, _MIN_BATCH)
        self._camera, self._table = camera, NoiseTable(camera.noise, from_zero=True)
        self._held: list[np.ndarray] = []
        self._frames = 0

    def add(self, frame: ReadFrame, bias: float) -> None:
        self._frames += 1
        if self._table.wants_next:
            heights = (frame.pixels[self._rows] - (bias + _THRESHOLD * self._camera.noise)).clip(0, 1e12)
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
        camera, sums = self._camera, np.array(self._table.by_intensity())
        # `sums` has axes (field of `QuadSums`, intensity bin). `fluxes` are the bins' upper edges, in e⁻.
        fluxes = np.append(INTENSITY_EDGES, np.inf) * camera.noise / camera.gain
        unsaturated = (np.sqrt(fluxes) + _HEADROOM) ** 2 * camera.gain <= ceiling
        ranges = _FLUXES.searchsorted(fluxes)
        gains = [
            _gain_of(QuadSums(*sums[:, unsaturated & (ranges == number)].sum(axis=1)), camera, bias_known)
            for number in range(len(_FLUXES) + 1)
        ]
        usable = [gain for gain in gains if gain.error < _MAX_ERROR * gain.value]
        # Start from the most precise gain, and try the others only while it is 2σ above the calibration's.
        best, calibrated = UNKNOWN, camera.gain
        for gain in sorted(usable, key=lambda gain: gain.error / gain.value):
            if best.value < calibrated + 2 * best.error:
                break
            resolved = gain.error < _MATCH_ERROR * calibrated < best.value - calibrated
            agrees = resolved and gain.value < calibrated + gain.error
            if agrees or best is UNKNOWN or best.value >= gain.value + _LOWER_SIGMAS * gain.error:
                best = gain
        return best


def gain_mismatch(camera: Calibration, observed: Estimate) -> list[Diagnostic]:
    error = math.hypot(observed.error, np.nan_to_num(camera.gain_error))
    if not abs(observed.value - camera.gain) > _MISMATCH_SIGMAS * error:
        return []
    shown, calibrated = f"{observed} DN/e⁻", f"{camera.gain:.4g} DN/e⁻"
    if e_per_dn := camera.result.e_per_dn:
        shown = f"{with_error(observed.value * e_per_dn, observed.error * e_per_dn)} ({shown})"
        calibrated = f"{camera.gain * e_per_dn:.4g} ({calibrated})"
    meaning = "so the results are too low"
    if observed.value > camera.gain:
        meaning = "so either the results are too high, or single pixels' light varies from frame to frame"
    message = (
        f"the frames' own noise shows a gain of {shown}, but the calibration's is {calibrated}, {meaning}. "
        "If the gain has changed, calibrate again; `jaxcic fit` takes these frames too"
    )
    values = {"gain_dn": observed.value, "error": observed.error, "calibrated": camera.gain}
    return [warning("gain_differs", message, **values)]


def _gain_of(sums: QuadSums, camera: Calibration, bias_known: bool) -> Estimate:
    """Return the gain from one range of flux, or `UNKNOWN` if it is too faint or its light varies."""
    if sums.events < _MIN_EVENTS:
        return UNKNOWN
    quads = float(sums.quads)
    signal, noise, flicker = (float(each) / quads for each in (sums.signal, sums.noise, sums.flicker))
    if not noise > 0 or (camera.gain < _LOW_GAIN * camera.noise and signal < 2 * _THRESHOLD * camera.noise):
        return UNKNOWN
    gain, flux, shot_share, empty = _solve(camera, signal, noise)
    # A quad is 8 readings. The last term is a margin for the sampling error.
    emptier = 1 - sums.events / (8 * quads) > empty + _EXTRA_EMPTY + quads**-0.5
    flicker_error = sums.flicker_squared**0.5 / quads
    excess_share = 1 - camera.gain / gain
    correlated = flicker > max(_FLICKER_SHARE * noise * excess_share, _FLICKER_SIGMAS * flicker_error)
    if gain > (1 + 2 * _ACCURACY) * camera.gain and (emptier or correlated):
        return UNKNOWN
    # The error of noise / signal comes from the quads' scatter, by the delta method.
    scatter = sums.noise_squared / noise**2 + sums.signal_squared / signal**2
    scatter = scatter - 2 * sums.signal_by_noise / (signal * noise)
    errors = (
        abs(scatter) ** 0.5 / quads / shot_share,
        _CIC_ERROR * camera.cic_ratio / (camera.cic_ratio + flux + 1e-9),
        0.0 if bias_known else 2 * camera.noise / (signal + gain),  # For a bias that was only assumed.
        _ACCURACY,
    )
    return Estimate(gain, gain * math.hypot(*errors))


def _solve(camera: Calibration, signal: float, noise: float) -> tuple[float, float, float, float]:
    """Return the gain and flux that give this mean and variance above the threshold; NaN if none do.

    Also return the shot noise's share of the variance, and the share of readings below the threshold.
    """
    threshold, min_gain = _THRESHOLD * camera.noise, _MIN_EM_GAIN / e_per_dn_used(camera.result)
    gain = max(noise / signal / 2, min_gain)  # At high gain, variance is 2 × gain × signal.
    flux = signal / gain
    for _ in range(_MAX_STEPS):
        model = replace(camera, gain=gain).response(flux, step=camera.step)
        edges = np.unique(np.append(model.levels, threshold))
        probabilities = -np.diff(model.at(np, edges))
        heights = np.maximum((edges[1:] + edges[:-1]) / 2 - threshold, 0)
        (mean, mean_slope), (square, square_slope) = probabilities @ heights, probabilities @ heights**2
        flux_step = max((signal - mean) / mean_slope, -flux)
        # Read noise moves the height with a mean slope that is the share of readings above the threshold.
        read = camera.noise**2 * float(model.at(np, threshold)[0]) ** 2
        shot = square - mean**2 + flux_step * (square_slope - 2 * mean * mean_slope) - read
        # At a given signal the shot noise's variance is proportional to the gain.
        ratio = float(np.clip((noise - read) / shot, 1 / _MAX_FACTOR, _MAX_FACTOR))
        if abs(ratio - 1) < _GAIN_TOLERANCE and abs(flux_step) < _FLUX_TOLERANCE * flux + _FLUX_FLOOR:
            return gain * ratio, flux + flux_step, shot / noise, float(probabilities[0] @ (heights == 0))
        gain, flux = max(gain * ratio, min_gain), (flux + flux_step) / ratio
        if not gain * flux < _DIVERGED_DN:
            break
    return math.nan, math.nan, math.nan, math.nan
