"""Turn the pixels' sums into the arrays of a flux map, choosing an estimator for each pixel."""

from typing import Any

import numpy as np

from jaxcic.results.flux_map import Quality
from jaxcic.science.counting.dark_signal import DarkSignal
from jaxcic.science.counting.equations import Equations, tabulate
from jaxcic.science.counting.sums import PEAK_KNOTS, PixelSums
from jaxcic.science.counting.varying import VariabilityTest, linear_estimator
from jaxcic.science.reading.bias import MIN_GAIN
from jaxcic.science.reading.stream import FrameReader

_PIECE = 1 << 12  # Pixels are solved this many at a time, which bounds the memory.
_MAX_FLUX = 1e6
MIN_FRAMES = 5  # With fewer frames, the likelihood estimate's statistical bias exceeds 1 %.
_MIN_CONTRAST = 200  # So it does where frames × (gain / read noise)² is below this.
# The mean is not used if saturated readings make up this share of it, or are expected with this probability.
_CLIPPED_SHARE, _NEAR_SATURATION = 0.25, 1e-3


def estimate(
    reader: FrameReader, sums: PixelSums, rule: str, dark: DarkSignal
) -> tuple[dict[str, Any], int, float | None]:
    """Estimate the fluxes. `rule` says where the mean value is used: "never", "always" or "where needed".

    Returns the arrays of a `FluxMap`; the number of pixels whose flux is from their mean value; and how far
    the other pixels' mean values lie above their fluxes, if that is significant.
    """
    camera, shape, bias, ceiling = reader.camera, reader.shape, reader.bias, reader.ceiling
    used = sums.counts().reshape(shape)
    frames = np.maximum(used, 1)
    mean_dn = sums.total.reshape(shape) / frames
    saturated = sums.highest.reshape(shape) > reader.saturated_above
    top = ceiling.level - bias.mean if ceiling is not None and saturated.any() else None
    # The table must reach well beyond the flux that the brightest pixel's mean value implies.
    brightest = (1.3 * max(mean_dn.max(), 0) + 3 * camera.noise) / camera.gain
    brightest = min(brightest + 6 * brightest**0.5 + 3, _MAX_FLUX)
    equations = tabulate(camera, sums, brightest, top, reader.assumed_bias_share)
    # Where electrons do not stand out of the read noise, nothing does better than the plain mean.
    low_gain = camera.gain < MIN_GAIN * camera.noise
    free_knots = 0 if sums.basis.threshold_edges or low_gain else len(PEAK_KNOTS)
    linear = linear_estimator(equations, free_knots, camera.response(0.0).moments.mean_slope, camera.noise)
    flux, mean, saturated_dn = _solve(equations, sums, linear.weights[:-1], frames, top)
    mean += mean_dn * linear.weights[-1] - linear.offset

    too_bright = (used > 0) & (np.isinf(flux) | (mean_dn + bias.mean > reader.saturated_above))
    flux[too_bright | (used == 0)] = np.nan
    test = VariabilityTest(equations, linear, flux, mean, frames, saturated)
    from_mean = np.zeros(shape, bool)
    if rule != "never":
        short = sums.frames < max(MIN_FRAMES, _MIN_CONTRAST * (camera.noise / camera.gain) ** 2)
        always = rule == "always" or short or low_gain
        # Saturation takes an unknown part from the mean. For steady light the likelihood allows for it.
        clipped = saturated & (saturated_dn > _CLIPPED_SHARE * mean_dn)
        lost = clipped & test.discrepant & (test.excess > 0)
        near_ceiling = np.interp(flux, equations.flux, equations.p_above) > _NEAR_SATURATION
        from_mean = (always | test.varying()) & np.isfinite(flux) & ~clipped & ~near_ceiling
        from_mean |= test.discrepant & (test.excess > 0)
        flux, too_bright = np.where(lost, np.nan, np.where(from_mean, mean, flux)), too_bright | lost

    (error, lower, upper), common = equations.errors(flux, frames), dark.calibration_error(equations, flux)
    of_mean = *linear.equations.errors(flux, frames), dark.calibration_error(linear.equations, flux)
    error, lower, upper, common = np.where(from_mean, of_mean, (error, lower, upper, common))
    limit = equations.lower_limit(frames, saturated=not sums.basis.threshold_edges)
    lower[too_bright], upper[too_bright] = np.where(from_mean, mean, limit)[too_bright], np.inf
    flags = {
        Quality.NO_DATA: (used == 0) | np.isnan(dark.flux),
        Quality.TOO_BRIGHT: too_bright,
        Quality.SATURATED: saturated,
        Quality.MISSING_FRAMES: (used > 0) & (used < sums.frames),
        Quality.UNSTEADY: test.discrepant,
    }
    arrays = dark.subtracted_from(flux, error, lower, upper) | {
        "calibration_error": common if camera.has_errors else common * np.nan,
        "quality": sum(np.uint8(flag) * where for flag, where in flags.items()),
        "frames_used": used.astype(np.int32),
    }
    return arrays, int(np.count_nonzero(from_mean & ~too_bright)), test.mean_excess(~from_mean)


def _solve(
    equations: Equations, sums: PixelSums, weights: np.ndarray, frames: np.ndarray, top: float | None
) -> np.ndarray:
    """Return the likelihood's flux, the splines' weighted mean, and a bound on the mean DN from `top` up."""
    beyond = np.zeros(len(weights))
    if top is not None:
        at_top = sums.basis.evaluate(np.array([top]))[0]
        highest = np.flatnonzero(at_top)[-1]
        beyond[highest:] = top / at_top[highest]
    images = np.empty((3, frames.size))
    for start in range(0, frames.size, _PIECE):
        at = slice(start, start + _PIECE)
        splines = sums.spline_sums(at) / frames.ravel()[at, None]
        images[:, at] = equations.solve(splines, frames.ravel()[at]), splines @ weights, splines @ beyond
    return images.reshape(3, *frames.shape)
