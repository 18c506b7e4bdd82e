"""From the pixels' sums to the arrays of a flux map."""

from typing import Any

import numpy as np

from jaxcic.results.flux_map import Quality
from jaxcic.science.counting.dark_signal import Dark
from jaxcic.science.counting.equations import Equations, tabulate
from jaxcic.science.counting.sums import PEAK_LEVELS, PixelSums
from jaxcic.science.counting.varying import Disagreement, mean_value
from jaxcic.science.reading.bias import LEAST_GAIN
from jaxcic.science.reading.stream import FrameReader

_PIECE = 1 << 12
_BRIGHTEST = 1e6
# With fewer frames the likelihood's own bias passes 1 %. So it does below this frames × (gain / noise)².
LEAST_FRAMES, _LEAST_CONTRAST = 5, 200


def estimate(
    reader: FrameReader, sums: PixelSums, rule: str, dark: Dark
) -> tuple[dict[str, Any], int, float | None]:
    """Estimate the fluxes. `rule` says where the mean value is used: "never", "always" or "where needed".

    Returns the arrays of a `FluxMap`; the number of pixels whose flux is from their mean value; and how far
    the other pixels' mean values lie above their fluxes, if that is significant.
    """
    camera, shape, bias, ceiling = reader.camera, reader.shape, reader.bias, reader.ceiling
    used = sums.counts().reshape(shape)
    number = np.maximum(used, 1)
    plain = sums.total.reshape(shape) / number
    saturated = sums.highest.reshape(shape) > reader.saturated_above
    top = ceiling.level - bias.mean if ceiling is not None and saturated.any() else None
    brightest = (1.3 * max(plain.max(), 0) + 3 * camera.noise) / camera.gain
    brightest = min(brightest + 6 * brightest**0.5 + 3, _BRIGHTEST)
    equations = tabulate(camera, sums, brightest, top, reader.borrowed_bias)
    _, _, slope, _ = camera.response(0.0).moments
    # Where electrons do not stand out of the read noise, nothing does better than the plain mean.
    low_gain = camera.gain < LEAST_GAIN * camera.noise
    bent = 0 if sums.levels.edges or low_gain else len(PEAK_LEVELS)
    linear = mean_value(equations, bent, slope, camera.noise)
    flux, mean, on_top = _solve(equations, sums, linear.weights[:-1], number, top)
    mean += plain * linear.weights[-1] - linear.base

    too_bright = (used > 0) & (np.isinf(flux) | (plain + bias.mean > reader.saturated_above))
    flux[too_bright | (used == 0)] = np.nan
    check = Disagreement(equations, linear, flux, mean, number, saturated)
    from_mean = np.zeros(shape, bool)
    if rule != "never":
        short = sums.frames < max(LEAST_FRAMES, _LEAST_CONTRAST * (camera.noise / camera.gain) ** 2)
        always = rule == "always" or short or low_gain
        # Saturation takes an unknown part from the mean. For steady light the likelihood allows for it.
        clipped = saturated & (on_top > 0.25 * plain)
        lost = clipped & check.odd & (check.excess > 0)
        near_top = np.interp(flux, equations.flux, equations.on_top) > 1e-3
        from_mean = (always | check.varying()) & np.isfinite(flux) & ~clipped & ~near_top
        from_mean |= check.odd & (check.excess > 0)
        flux, too_bright = np.where(lost, np.nan, np.where(from_mean, mean, flux)), too_bright | lost

    (error, lower, upper), common = equations.errors(flux, number), dark.calibration_error(equations, flux)
    own = *linear.equations.errors(flux, number), dark.calibration_error(linear.equations, flux)
    error, lower, upper, common = np.where(from_mean, own, (error, lower, upper, common))
    limit = equations.lower_limit(number, saturated=not sums.levels.edges)
    lower[too_bright], upper[too_bright] = np.where(from_mean, mean, limit)[too_bright], np.inf
    flags = {
        Quality.NO_DATA: (used == 0) | np.isnan(dark.flux),
        Quality.TOO_BRIGHT: too_bright,
        Quality.SATURATED: saturated,
        Quality.MISSING_FRAMES: (used > 0) & (used < sums.frames),
        Quality.UNSTEADY: check.odd,
    }
    arrays = dark.taken_from(flux, error, lower, upper) | {
        "calibration_error": common if camera.has_errors else common * np.nan,
        "quality": sum(np.uint8(flag) * where for flag, where in flags.items()),
        "frames_used": used.astype(np.int32),
    }
    return arrays, int(np.count_nonzero(from_mean & ~too_bright)), check.overall(~from_mean)


def _solve(
    equations: Equations, sums: PixelSums, bend: np.ndarray, number: np.ndarray, top: float | None
) -> np.ndarray:
    """Return the steady flux, the shares weighted by `bend`, and a bound on the mean DN at `top`."""
    beyond = np.zeros(len(bend))
    if top is not None:
        at_top = sums.levels.shares(np.array([top]))[0]
        highest = np.flatnonzero(at_top)[-1]
        beyond[highest:] = top / at_top[highest]
    images = np.empty((3, number.size))
    for start in range(0, number.size, _PIECE):
        at = slice(start, start + _PIECE)
        shares = sums.shares(at) / number.ravel()[at, None]
        images[:, at] = equations.solve(shares, number.ravel()[at]), shares @ bend, shares @ beyond
    return images.reshape(3, *number.shape)
