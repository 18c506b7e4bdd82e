"""The conversion factor, read noise, full well and linearity, from darks and a transfer curve."""

from collections.abc import Iterator

import numpy as np

from jaxcic.diagnostics import Diagnostic, info
from jaxcic.errors import InputError
from jaxcic.results.fit_result import Estimate
from jaxcic.results.transfer_result import UNKNOWN
from jaxcic.science.lines import fit_line
from jaxcic.science.transfer.curve import Curve
from jaxcic.science.transfer.levels import FlatLevel
from jaxcic.science.transfer.points import CurvePoint
from jaxcic.science.transfer.recordings import listed

_LEAST_EXPOSURES = 4  # A parabola takes three, and one more shows the lamp's scatter.
_SLOPE_SIGMAS = 10  # The bend is divided by the slope, whose own error must then be negligible.


def measure_bias(levels: list[FlatLevel]) -> tuple[Estimate, np.ndarray | None]:
    """Return the bias at one gain and its fixed pattern, from the shortest darks or else the prescan."""
    lit = [each for each in levels if not each.recording.dark]
    darks = [each for each in levels if each.image is not None]
    if not darks:
        values = np.array([each.prescan for each in lit])
        return Estimate(float(values.mean()), float(values.std())), None
    dark = min(darks, key=lambda each: each.recording.exposure or 0)
    assert dark.image is not None
    level, faintest = dark.image[dark.good].mean(), min(lit, key=lambda each: each.means.mean())
    if level - faintest.means.mean() > (faintest.highest - faintest.lowest) / 4:
        raise InputError(
            f"{dark.recording.name}: is taken as dark, but at {level:.6g} DN it is brighter than "
            f"{faintest.recording.name}; leave it out, or rename it"
        )
    ends = np.cumsum([len(span) for _, span in dark.parts])
    files = np.std([part.mean() for part in np.split(dark.means, ends[:-1])])
    frames = max(dark.means.std(), dark.image[dark.good].std() / np.sqrt(dark.good.sum()))
    return Estimate(float(level), float(np.hypot(frames / np.sqrt(ends[-1]), files))), dark.image - level


def parameters(
    curve: Curve, points: list[CurvePoint], bias: Estimate, well: Estimate | None, ceiling: float
) -> dict[str, Estimate]:
    slope = curve.slope
    e_per_dn = Estimate(1 / slope.value, slope.error / slope.value**2)
    clipped = any(each.clipped > 0 for each in points)
    full = well or (Estimate(ceiling, 0.0) if clipped else UNKNOWN)
    noise = _read_noise(curve) if np.isfinite(bias.value) else UNKNOWN
    # A response e(1 + εe) bends the variance three times as much as the signal.
    scale = (max(each.mean for each in curve.points) - curve.origin) / (3 * slope.value)
    return {
        "e_per_dn": e_per_dn,
        "read_noise": product(noise, e_per_dn),
        "read_noise_dn": noise,
        "bias_dn": bias,
        "full_scale": product(Estimate(full.value - bias.value, np.hypot(full.error, bias.error)), e_per_dn),
        "full_scale_dn": full,
        "nonlinearity": Estimate(curve.curvature.value * scale, curve.curvature.error * scale),
        "exposure_nonlinearity": _exposure_nonlinearity(curve, points),
        "neighbour_share": curve.neighbour_share,
    }


def product(first: Estimate, second: Estimate) -> Estimate:
    error = np.hypot(first.error * second.value, second.error * first.value)
    return Estimate(float(first.value * second.value), float(error))


def _read_noise(curve: Curve) -> Estimate:
    """Return the read noise in DN without quantisation noise, from darks or else the curve's intercept."""
    dark = next((each for each in curve.points if each.level.recording.dark), None)
    floor = curve.single.estimate(0)
    if dark is not None:
        floor = Estimate(dark.variance, dark.variance * np.sqrt(dark.relative_covariance[0, 0]))
    variance = floor.value - min(each.level.step for each in curve.points) ** 2 / 12
    if variance < 2 * floor.error:
        return UNKNOWN
    return Estimate(float(np.sqrt(variance)), float(floor.error / (2 * np.sqrt(variance))))


def _exposure_nonlinearity(curve: Curve, points: list[CurvePoint]) -> Estimate:
    """Return the non-linearity of signal against exposure, if one lamp lit four exposures or more."""
    left_out = {each.level for each in points if each not in curve.points}
    levels = {each.level for each in curve.points if not each.level.recording.dark} - left_out
    timed = [(each.recording.exposure, each.means.mean()) for each in levels if each.recording.exposure]
    if len({exposure for exposure, _ in timed}) < _LEAST_EXPOSURES:
        return UNKNOWN
    exposures, means = np.array(sorted(timed)).T
    # Only the relative weights matter: `fit_line` scales such tiny errors up to the lamp's scatter.
    signals = np.maximum(means - curve.origin, 0.05 * np.ptp(means))
    parabola = fit_line(exposures / exposures.max(), means, (1e-9 * signals) ** 2, degree=2)
    slope, bend = parabola.estimate(1), parabola.estimate(2)
    if slope.value < _SLOPE_SIGMAS * slope.error:
        return UNKNOWN
    return Estimate(bend.value / slope.value, bend.error / slope.value)


def remarks(
    levels: list[FlatLevel], points: list[CurvePoint], curve: Curve, found: dict[str, Estimate]
) -> Iterator[Diagnostic]:
    """Yield what was left out or could not be measured, and why."""
    measured = {each.level for each in points}
    lit = [each for each in levels if not each.recording.dark]
    gains = {each.recording.gain for each in lit}
    if alone := [each.recording.name for each in lit if each.recording.gain == 1 and each not in measured]:
        message = f"left out, with no second frame of the same light: {listed(alone)}"
        yield info("single_frames_left_out", message)
    if idle := [each.recording.name for each in levels if each.recording.gain not in gains]:
        yield info("darks_left_out", f"left out, as darks at a gain that has no flats: {listed(idle)}")
    if dropped := len(points) - len(curve.points):
        message = f"{dropped} of {len(points)} points are clipped or near saturation, and left out"
        yield info("points_left_out", message, points=dropped)
    if not curve.blend[0]:
        yield info("covariance_counted", "neighbouring pixels share their noise, and the variance counts it")
    if len(curve.line.coefficients) > 2:
        yield info("faint_limit", "the curve bends, so e⁻/DN is that of faint signals")
    if not np.isfinite(found["bias_dn"].value):
        yield info("no_darks", "bias and read noise need darks or a bias map (--dark)")
    if not np.isfinite(found["full_scale_dn"].value):
        top = max(each.mean for each in points)
        message = f"full scale was not reached: it is above {top:.0f} DN"
        yield info("full_scale_not_reached", message, above_dn=top)
