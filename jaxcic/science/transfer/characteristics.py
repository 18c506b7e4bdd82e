"""The conversion factor, read noise, full well and linearity, from darks and a photon transfer curve.

A level is a set of frames of one illumination, and a point is a bin of its pixels of like brightness.
"""

from collections.abc import Iterator

import numpy as np

from jaxcic.diagnostics import Diagnostic, info
from jaxcic.errors import InputError
from jaxcic.results.fit_result import Estimate
from jaxcic.results.transfer_result import UNKNOWN
from jaxcic.science.lines import fit_line, product
from jaxcic.science.transfer.curve import Curve
from jaxcic.science.transfer.levels import FlatLevel
from jaxcic.science.transfer.points import CurvePoint, converter_limits
from jaxcic.science.transfer.recordings import listed

_LEAST_EXPOSURES = 4  # A parabola takes three, and one more shows the lamp's scatter.
_SLOPE_SIGMAS = 10  # The bend is divided by the slope, whose own error must then be negligible.


def measure_bias(levels: list[FlatLevel]) -> tuple[Estimate, np.ndarray | None]:
    """Return the bias at one gain and its fixed pattern, from the shortest darks or else the prescan."""
    lit = [each for each in levels if not each.recording.dark]
    dark = min(levels, key=lambda each: (each in lit, each.recording.exposure or 0))
    if dark.image is None:  # Only darks keep their mean image, so there are none.
        values = [each.statistics["prescan"].mean() for each in lit]
        return Estimate(float(np.mean(values)), float(np.std(values))), None
    pixels, means = dark.image[dark.good], dark.statistics["mean"]
    faintest = min(lit, key=lambda each: each.mean)
    # The bias may drift, but not by a quarter of the faintest flat's range of values.
    if pixels.mean() - faintest.mean > np.ptp(converter_limits([faintest], None)) / 4:
        raise InputError(
            f"{dark.recording.name}: is taken as dark, but at {pixels.mean():.6g} DN it is brighter than "
            f"{faintest.recording.name}; leave it out, or rename it"
        )
    # The error is that of the mean of the frames, and the whole scatter between files.
    file_starts = np.flatnonzero([number == 0 for _, number in dark.sources])
    between_files = np.std([part.mean() for part in np.split(means, file_starts[1:])])
    error = np.hypot(max(means.std(), pixels.std() / pixels.size**0.5) / means.size**0.5, between_files)
    return Estimate(float(pixels.mean()), float(error)), dark.image - pixels.mean()


def parameters(
    curve: Curve, points: list[CurvePoint], bias: Estimate, well: Estimate | None, ceiling: float
) -> dict[str, Estimate]:
    """Return the camera's parameters by name. The full `well` and the converter's `ceiling` are in raw DN."""
    e_per_dn = product(Estimate(1.0, 0.0), curve.slope, -1)
    full = well or (Estimate(ceiling, 0.0) if any(each.clipped > 0 for each in points) else UNKNOWN)
    noise = _read_noise(curve) if np.isfinite(bias.value) else UNKNOWN
    # If e electrons give a signal ∝ e(1 + εe), the curve's relative bend is 3εe. The non-linearity is εe at
    # the brightest fitted point.
    scale = (max(each.mean for each in curve.points) - curve.origin) / (3 * curve.slope.value)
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


def _read_noise(curve: Curve) -> Estimate:
    """Return the read noise in DN without quantisation noise, from darks or else the curve's intercept."""
    floor = curve.single.estimate(0)  # The intercept of the fit to single pixels' variances.
    if dark := curve.dark_point:
        floor = Estimate(dark.variance, dark.variance * np.sqrt(dark.relative_covariance[0, 0]))
    variance = floor.value - min(each.level.step for each in curve.points) ** 2 / 12
    if variance < 2 * floor.error:  # It is not 2σ above the quantisation noise.
        return UNKNOWN
    return Estimate(float(np.sqrt(variance)), float(floor.error / (2 * np.sqrt(variance))))


def _exposure_nonlinearity(curve: Curve, points: list[CurvePoint]) -> Estimate:
    """Return the non-linearity of signal against exposure, if one lamp lit four exposures or more."""
    timed = [
        (time, each.mean) for each in curve.fully_fitted_flats(points) if (time := each.recording.exposure)
    ]
    if len({exposure for exposure, _ in timed}) < _LEAST_EXPOSURES:
        return UNKNOWN
    exposures, means = np.array(sorted(timed)).T
    # Only the relative weights matter: `fit_line` scales such tiny errors up to the lamp's scatter. The floor
    # of a twentieth of the range keeps the faintest flat from taking all the weight.
    signals = np.maximum(means - curve.origin, 0.05 * np.ptp(means))
    parabola = fit_line(exposures / exposures.max(), means, (1e-9 * signals) ** 2, degree=2)
    slope, bend = parabola.estimate(1), parabola.estimate(2)
    if slope.value < _SLOPE_SIGMAS * slope.error:
        return UNKNOWN
    return Estimate(bend.value / slope.value, bend.error / slope.value)


def remarks(
    levels: list[FlatLevel], points: list[CurvePoint], curve: Curve, estimates: dict[str, Estimate]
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
    if not curve.shares[0]:  # The fit gave the single pixel's variance alone no weight.
        yield info("covariance_counted", "neighbouring pixels share their noise, and the variance counts it")
    if len(curve.line.coefficients) > 2:
        yield info("faint_limit", "the curve bends, so e⁻/DN is that of faint signals")
    if not np.isfinite(estimates["bias_dn"].value):
        yield info("no_darks", "bias and read noise need darks or a bias map (--dark)")
    if not np.isfinite(estimates["full_scale_dn"].value):
        top = max(each.mean for each in points)
        message = f"full scale was not reached: it is above {top:.0f} DN"
        yield info("full_scale_not_reached", message, above_dn=top)
