"""`count`: estimate a flux map from a stack of raw frames."""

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
from jaxcic.science.counting.dark_signal import DarkSignal, from_map, with_variance
from jaxcic.science.counting.estimate import MIN_FRAMES, estimate
from jaxcic.science.counting.sums import PixelSums, likelihood_basis, threshold_basis
from jaxcic.science.flat_field import FlatField, included_dark
from jaxcic.science.reading.gain_check import gain_mismatch
from jaxcic.science.reading.stream import FrameReader

ESTIMATORS = ("likelihood", "mean", "threshold")
_MIN_EFFICIENCY = 0.1  # A threshold that counts a smaller share of single electrons draws a warning.
_FAINT = 10  # A stack of few frames draws a warning only if some flux is under this many e⁻.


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
        bias_dn: The bias of all frames. By default each frame's is measured, where empty pixels show it.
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
    level = None if threshold_dn is None else thresholds.level_of(camera, threshold_dn)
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
    for frame, bias in reader:
        sums.add(frame.pixels.ravel(), frame.bad.ravel(), bias, reader.saturation)
    reader.finish(level)
    rule = "always" if estimator == "mean" else "never" if steady or level is not None else "where needed"
    arrays, from_mean, excess = estimate(reader, sums, rule, dark)

    flux = arrays["flux"] + dark.flux
    found = [
        *reader.warnings(flux, subtract_dark),
        *(gain_mismatch(camera, reader.observed_gain) or _mean_disagrees(flux, excess, rule)),
        *_estimator_limits(camera, level, rule, few=sums.frames < MIN_FRAMES and bool(np.any(flux < _FAINT))),
        *dark.diagnostics,
    ]
    if flat_field is not None:
        arrays = _flat_fielded(arrays, flat_field)
        found += flat_field.diagnostics
        if dark.origin == "none" and np.isfinite(flux).any():
            found += included_dark(reader, float(np.nanmean(flux)))
    if not np.isfinite(arrays["flux"]).any():
        found.append(error("no_pixel_measured", "no pixel could be measured; the quality flags say why"))
    chosen = {"steady": bool(steady), "quantum_efficiency": quantum_efficiency, "dark_map": None}
    return FluxMap(
        **arrays,
        **reader.record(chosen | names_of(dark_map=dark_map, flat=flat)),
        camera=reader.header,
        estimator=estimator,
        frames=sums.frames,
        exposure=exposure,
        pixels_from_mean=from_mean,
        dark_subtracted=dark.origin != "none",
        dark_map_flux=None if dark_map is None else float(np.nanmean(dark.flux)),
        threshold_dn=threshold_dn,
        diagnostics=tuple(found),
    )


def _flat_fielded(arrays: dict[str, Any], flat: FlatField) -> dict[str, Any]:
    arrays = with_variance(arrays, flat.variance(arrays["flux"]))
    names = "flux", "error", "lower", "upper", "calibration_error"
    quality = arrays["quality"] | np.uint8(Quality.NO_DATA) * np.isnan(flat.factor)
    return arrays | {name: arrays[name] * flat.factor for name in names} | {"quality": quality}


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
        yield warning("few_frames", f"with fewer than {MIN_FRAMES} frames, {effects[rule]}")


def _mean_disagrees(flux: np.ndarray, excess: float | None, rule: str) -> list[Diagnostic]:
    if excess is None:
        return []
    mean = flux[np.isfinite(flux)].mean()
    varies = ", or the light varies between frames, which the default estimator allows for"
    message = (
        f"the frames' mean value implies a mean flux of {mean + excess:.3g} e⁻, but the map's is {mean:.3g}: "
        f"the gain or the bias is not as assumed{varies if rule == 'never' and excess > 0 else ''}"
    )
    return [warning("mean_disagrees", message, flux=float(mean), excess=excess)]
