"""`count`: estimate a flux map, in e⁻ per pixel and frame, from a stack of raw frames."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcic.diagnostics import Diagnostic, error, warning
from jaxcic.errors import InputError
from jaxcic.results.flux_map import FluxMap, Quality
from jaxcic.results.products import names_of
from jaxcic.science import thresholds
from jaxcic.science.calibration import Calibration, checked
from jaxcic.science.counting.dark_signal import DarkSignal, from_map
from jaxcic.science.counting.equations import Equations, tabulate
from jaxcic.science.counting.sums import PEAK_KNOTS, PixelSums, likelihood_basis, threshold_basis
from jaxcic.science.counting.varying import VariabilityTest, linear_estimator
from jaxcic.science.flat_field import FlatField
from jaxcic.science.reading.bias import MIN_GAIN
from jaxcic.science.reading.stream import FrameReader

ESTIMATORS = ("likelihood", "mean", "threshold")
_MIN_EFFICIENCY = 0.1  # A threshold that counts a smaller share of single electrons draws a warning.
_FAINT = 10  # A stack of few frames draws a warning only if some flux is under this many e⁻.
_PIECE = 1 << 12  # Pixels are solved this many at a time, which bounds the memory.
_MAX_FLUX = 1e6  # The table of equations reaches no further than this many e⁻.
# The likelihood estimate is biased by over 1 % with fewer frames than this, or if frames × (gain / read
# noise)² is under this. The default estimator then uses the mean.
_MIN_FRAMES, _MIN_CONTRAST = 5, 200
# The mean is not used if saturated readings make up this share of it, or are expected with this probability.
_CLIPPED_SHARE, _NEAR_SATURATION = 0.25, 1e-3


def count(
    data: Any,
    calibration: Any,
    *,
    estimator: str = "likelihood",
    steady: bool = False,
    threshold_dn: float | None = None,
    subtract_dark: bool = False,
    dark_map: Any = None,
    exposure: float | None = None,
    flat: Any = None,
    quantum_efficiency: float | None = None,
    bias_dn: float | None = None,
    cosmic_rays: bool | None = None,
    deferred_to: str | None = None,
    **options: Any,
) -> FluxMap:
    """Estimate each pixel's mean flux from a stack of raw frames, in one pass.

    Args:
        data: A cube (frames first), a list or an iterator of frames, or one or more paths.
        calibration: A `FitResult`, a `Posterior`, or a path to either, made at the same settings.
        estimator: "likelihood", on the raw values, replaced by "mean" wherever the light is seen to vary;
            "mean", which is unbiased for any light and noisier in faint light; or "threshold", for steady
            light: counts, corrected for threshold loss, coincidence and false counts.
        steady: The light is known to be steady, so the likelihood is used in every pixel.
        threshold_dn: A count is a raw value above this, at the calibration's bias; it moves with each frame's
            bias. By default 5 σ.
        subtract_dark: Subtract the calibration's dark flux.
        dark_map: Subtract each pixel's own dark flux: a result of `dark_map` or `count`, or its file.
        exposure: The exposure time of one frame, in seconds. By default the header's.
        flat: Divide by each pixel's response, scaled to a mean of 1: what `count` of flats returned, whose
            errors are carried through, or an image with no bias in it, or the file of either.
        quantum_efficiency: Electrons per photon, up to 1. With it the map is in photons.
        bias_dn: The bias of all frames. By default each frame's is measured in pixels with no electron.
        cosmic_rays: Leave out cosmic rays and their tails, and with them any brief flash. By default from the
            first frame that has long tails, or if `cosmic_threshold` or `cosmic_tail` is given.
        deferred_to: "next row", "previous row", "next column" or "previous column", where the calibration
            does not say where its deferred charge goes.
        options: `region`, `units`, `read`, `prescan`, `master_bias`, `mask`, `saturation`, `nonlinearity`,
            `cosmic_threshold`, `cosmic_tail`, `save_mask`, `progress` and `mixed_settings`, as
            for `Histogram.from_files`.
    """
    camera = Calibration.of(calibration)
    _check_choices(estimator, steady, threshold_dn, subtract_dark and dark_map is not None)
    if estimator == "threshold":
        threshold_dn = thresholds.chosen_dn(camera, threshold_dn)
    level = None if threshold_dn is None else thresholds.level_of(camera, threshold_dn)  # DN above the bias.
    reader = FrameReader(data, camera, bias_dn, cosmic_rays, deferred_to, options)
    exposure = reader.header.get("exposure", {}).get("value") if exposure is None else exposure
    exposure = None if exposure is None else checked(exposure, "exposure")
    if dark_map is not None:
        dark = from_map(dark_map, reader, exposure)
    else:
        dark = DarkSignal("calibration", camera.known_dark()) if subtract_dark else DarkSignal("none")
    flat_field = FlatField.of(flat, quantum_efficiency, reader)

    noise, step = camera.rounded_noise(reader.step), reader.step
    basis = likelihood_basis(noise, camera.gain) if level is None else threshold_basis(level, step)
    sums = PixelSums(basis, math.prod(reader.shape), step)
    for signal, bad, _ in reader.signals(level, clip=True):
        sums.add(signal.ravel(), bad.ravel())
    rule = "always" if estimator == "mean" else "never" if steady or level is not None else "where needed"
    arrays, from_mean, excess = _estimate(reader, sums, rule, dark)

    # The checks are on the flux in e⁻, dark flux included, in the pixels that the dark map covers.
    flux = np.where(np.isnan(dark.flux), np.nan, arrays["flux"])
    mean_flux = float(np.nanmean(flux)) if np.isfinite(flux).any() else math.nan
    diagnostics = list(reader.warnings(flux, subtract_dark))
    if excess is not None and all(each.code != "gain_differs" for each in diagnostics):
        diagnostics.append(_mean_disagrees(mean_flux, excess, rule))
    few_frames = sums.frames < _MIN_FRAMES and bool(np.any(flux < _FAINT))
    diagnostics += [*_estimator_limits(camera, level, rule, few_frames), *dark.diagnostics]
    diagnostics += flat_field.warnings(reader, mean_flux, dark.origin != "none")
    arrays |= _corrected(arrays, dark, flat_field)
    if not np.isfinite(arrays["flux"]).any():
        message = "no pixel could be measured; the quality flags say why"
        diagnostics.append(error("no_pixel_measured", message))
    chosen = {"steady": bool(steady), "quantum_efficiency": quantum_efficiency, "dark_map": None}
    return FluxMap(
        **arrays,
        **reader.record(chosen | names_of(dark_map=dark_map, flat=flat)),
        estimator=estimator,
        frames=sums.frames,
        exposure=exposure,
        pixels_from_mean=from_mean,
        dark_subtracted=dark.origin != "none",
        dark_map_flux=None if dark_map is None else float(np.nanmean(dark.flux)),
        threshold_dn=threshold_dn,
        diagnostics=tuple(diagnostics),
    )


def _estimate(
    reader: FrameReader, sums: PixelSums, rule: str, dark: DarkSignal
) -> tuple[dict[str, Any], int, float | None]:
    """Estimate the fluxes. `rule` says where the mean value is used: "never", "always" or "where needed".

    Returns the arrays of a `FluxMap`, in e⁻ with the dark flux still in; the number of pixels whose flux is
    from their mean value; and how far the other pixels' mean values exceed their fluxes, if significantly.
    """
    camera, shape, bias, ceiling = reader.camera, reader.shape, reader.bias, reader.ceiling
    used, frames, mean_dn = reader.readings, np.maximum(reader.readings, 1), np.nan_to_num(reader.mean_dn)
    saturated = reader.highest > reader.saturated_above
    ceiling_dn = ceiling.level - bias.mean if ceiling is not None and saturated.any() else None
    # The table of equations must cover any flux that the brightest pixel's mean value allows. The margins are
    # generous: 30 % and 3 read noises on that value, and then 6σ of Poisson noise and 3 e⁻ on the flux.
    brightest = (1.3 * max(mean_dn.max(), 0) + 3 * camera.noise) / camera.gain
    brightest = min(brightest + 6 * brightest**0.5 + 3, _MAX_FLUX)
    equations = tabulate(camera, sums, brightest, ceiling_dn, reader.assumed_bias_share)
    # Where electrons do not stand out of the read noise, nothing does better than the plain mean.
    low_gain = camera.gain < MIN_GAIN * camera.noise
    # Otherwise the linear estimator reweights the readings in the read-noise peak, at this many knots.
    free_knots = 0 if sums.basis.threshold_edges or low_gain else len(PEAK_KNOTS)
    linear = linear_estimator(equations, free_knots, camera.response(0.0).moments.mean_slope, camera.noise)
    spline_weights, value_weight = linear.weights[:-1], linear.weights[-1]
    flux, mean, saturated_dn = _solve(equations, sums, spline_weights, frames, ceiling_dn)
    mean += mean_dn * value_weight - linear.offset

    too_bright = (used > 0) & (np.isinf(flux) | (mean_dn + bias.mean > reader.saturated_above))
    flux[too_bright | (used == 0)] = np.nan
    test = VariabilityTest(equations, linear, flux, mean, frames, saturated)
    from_mean = np.zeros(shape, bool)
    if rule != "never":
        short = sums.frames < max(_MIN_FRAMES, _MIN_CONTRAST * (camera.noise / camera.gain) ** 2)
        always = rule == "always" or short or low_gain
        # Saturation takes an unknown part from the mean. For steady light the likelihood allows for it.
        clipped = saturated & (saturated_dn > _CLIPPED_SHARE * mean_dn)
        flashing = test.discrepant & (test.excess > 0)  # The mean is well above the likelihood's flux.
        lost = clipped & flashing  # Neither estimator holds, so only a lower limit is given.
        near_ceiling = np.interp(flux, equations.flux, equations.p_above) > _NEAR_SATURATION
        from_mean = flashing | ((always | test.varying()) & np.isfinite(flux) & ~clipped & ~near_ceiling)
        flux, too_bright = np.where(lost, np.nan, np.where(from_mean, mean, flux)), too_bright | lost

    of_likelihood = *equations.errors(flux, frames), dark.calibration_error(equations, flux)
    of_mean = *linear.equations.errors(flux, frames), dark.calibration_error(linear.equations, flux)
    error, lower, upper, calibration_error = np.where(from_mean, of_mean, of_likelihood)
    limit = equations.lower_limit(frames, saturated=not sums.basis.threshold_edges)
    lower[too_bright], upper[too_bright] = np.where(from_mean, mean, limit)[too_bright], np.inf
    flags = {
        Quality.NO_DATA: used == 0,
        Quality.TOO_BRIGHT: too_bright,
        Quality.SATURATED: saturated,
        Quality.MISSING_FRAMES: (used > 0) & (used < sums.frames),
        Quality.UNSTEADY: test.discrepant,
    }
    arrays = {"flux": flux, "error": error, "lower": lower, "upper": upper, "frames_used": used}
    arrays["calibration_error"] = calibration_error if camera.has_errors else np.full(shape, np.nan)
    arrays["quality"] = sum(np.uint8(flag) * where for flag, where in flags.items())
    return arrays, int(np.count_nonzero(from_mean & ~too_bright)), test.mean_excess(~from_mean)


def _solve(
    equations: Equations, sums: PixelSums, weights: np.ndarray, frames: np.ndarray, ceiling_dn: float | None
) -> np.ndarray:
    """Return images of the likelihood's flux, the splines' weighted mean, and the saturated part.

    The splines are the linear B-splines of the readings that `sums` holds. The saturated part is an upper
    limit on the DN that readings at saturation, `ceiling_dn` above the bias, add to a pixel's mean value.
    """
    beyond = np.zeros(len(weights))
    if ceiling_dn is not None:
        at_top = sums.basis.evaluate(np.array([ceiling_dn]))[0]
        highest = np.flatnonzero(at_top)[-1]
        beyond[highest:] = ceiling_dn / at_top[highest]
    images = np.empty((3, frames.size))
    for start in range(0, frames.size, _PIECE):
        at = slice(start, start + _PIECE)
        splines = sums.spline_sums(at) / frames.ravel()[at, None]
        images[:, at] = equations.solve(splines, frames.ravel()[at]), splines @ weights, splines @ beyond
    return images.reshape(3, *frames.shape)


def _corrected(arrays: dict[str, Any], dark: DarkSignal, flat: FlatField) -> dict[str, Any]:
    """Subtract the dark signal and apply the flat, adding their noise to the error and to the interval."""
    flux, lower, upper = (arrays[name] - dark.flux for name in ("flux", "lower", "upper"))
    variance = dark.variance + np.nan_to_num(flux**2 * flat.relative_variance)
    with np.errstate(invalid="ignore"):
        half_width = (upper - lower) / 2
        widening = np.where(np.isinf(upper), variance**0.5, np.sqrt(half_width**2 + variance) - half_width)
    return {
        "flux": flux * flat.factor,
        "error": np.sqrt(arrays["error"] ** 2 + variance) * flat.factor,
        "lower": (lower - widening) * flat.factor,
        "upper": (upper + widening) * flat.factor,
        "calibration_error": arrays["calibration_error"] * flat.factor,
        "quality": arrays["quality"] | np.uint8(Quality.NO_DATA) * np.isnan(dark.flux * flat.factor),
    }


def _check_choices(estimator: str, steady: bool, threshold_dn: Any, two_darks: bool) -> None:
    if estimator not in ESTIMATORS:
        raise InputError(f"estimator must be one of {', '.join(ESTIMATORS)}, not {estimator!r}")
    if threshold_dn is not None and estimator != "threshold":
        raise InputError(f'the {estimator} estimator takes no threshold; choose the estimator "threshold"')
    if steady and estimator == "mean":
        raise InputError("steady is for the likelihood estimator; the mean needs no such promise")
    if two_darks:
        raise InputError("a dark map holds the calibration's dark flux too; subtract one or the other")


def _estimator_limits(camera: Calibration, level: float | None, rule: str, few: bool) -> Iterator[Diagnostic]:
    """Warn of a threshold `level` that misses most electrons, and of faint pixels in `few` frames."""
    if level is not None and (efficiency := camera.without_light(level).efficiency) < _MIN_EFFICIENCY:
        message = (
            f"the threshold counts only {100 * efficiency:.2g} % of single electrons, so the fluxes and "
            "errors of pixels with few counts are unreliable; use the likelihood estimator"
        )
        yield warning("threshold_inefficient", message, efficiency=float(efficiency))
    effects = {
        "never": "pixels of a few electrons or less are biased, by up to a quarter in one frame",
        "where needed": "every flux is from the pixel's mean value, which is noisier in faint light",
    }
    if few and rule in effects:
        yield warning("few_frames", f"with fewer than {_MIN_FRAMES} frames, {effects[rule]}")


def _mean_disagrees(mean: float, excess: float, rule: str) -> Diagnostic:
    varies = ", or the light varies between frames, which the default estimator allows for"
    message = (
        f"the frames' mean value implies a mean flux of {mean + excess:.3g} e⁻, but the map's is {mean:.3g}: "
        f"the gain or the bias is not as assumed{varies if rule == 'never' and excess > 0 else ''}"
    )
    return warning("mean_disagrees", message, flux=mean, excess=excess)
