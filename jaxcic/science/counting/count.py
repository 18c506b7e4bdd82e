"""`count`: frames in, a flux map out."""

import math
import os
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import digitise
from jaxcic.frames.corrected import CorrectedFrame, corrected_frames
from jaxcic.frames.inputs import list_files
from jaxcic.frames.options import DataOptions
from jaxcic.science import thresholds
from jaxcic.science.calibration import Calibration
from jaxcic.science.counting import checks
from jaxcic.science.counting.bias import BiasRecord, BiasTracker
from jaxcic.science.counting.equations import tabulate
from jaxcic.science.counting.flux_map import FluxMap, Quality
from jaxcic.science.counting.sums import PixelSums, likelihood_levels, threshold_levels

ESTIMATORS = ("likelihood", "threshold")
DATA_OPTIONS = (
    *("region", "units", "read", "prescan", "master_bias", "mask"),
    *("saturation", "progress", "mixed_settings"),
)
_PIECE = 1 << 12
_BRIGHTEST = 1e6


def count(
    data: Any,
    calibration: Any,
    *,
    estimator: str = "likelihood",
    threshold_dn: float | None = None,
    subtract_dark: bool = False,
    bias_dn: float | None = None,
    cosmic_rays: bool = False,
    **options: Any,
) -> FluxMap:
    """Estimate each pixel's steady flux from a stack of raw frames, in one pass.

    Args:
        data: A cube (frames first), a list or an iterator of frames, or one or more paths.
        calibration: A `FitResult`, a `Posterior`, or a path to either, from darks at the same settings.
        estimator: "likelihood", on the raw values, or "threshold": counts, corrected for threshold loss,
            coincidence and false counts.
        threshold_dn: A count is a raw value above this, at the calibration's bias; it moves with each frame's
            bias. By default 5 σ.
        subtract_dark: Take off the calibration's dark flux.
        bias_dn: The bias of all frames. By default each frame's is measured, where empty pixels show it.
        cosmic_rays: Leave out cosmic rays that have a tail along the row. The search is slow in busy scenes.
        options: `region`, `units`, `read`, `prescan`, `master_bias`, `mask`, `saturation`, `progress` and
            `mixed_settings`, as for `Histogram.from_files`.
    """
    camera = Calibration.of(calibration)
    settings = _checked_options(camera, estimator, threshold_dn, bias_dn, options)
    if estimator == "threshold":
        given = threshold_dn is not None
        threshold_dn = thresholds.given_dn(camera, threshold_dn) if given else thresholds.usual_dn(camera)
    first_item = data[0] if isinstance(data, list | tuple) and data else data
    files = tuple(map(str, list_files(data))) if isinstance(first_item, str | os.PathLike) else ()
    level = None if threshold_dn is None else thresholds.level_of(camera, threshold_dn)
    frames = corrected_frames(data, camera.result.e_per_dn, cosmic_rays=cosmic_rays, **options)
    sums, bias, last = _read(frames, camera, level, bias_dn, settings)
    saturation = settings.saturation
    if saturation is None:
        saturation = checks.find_saturation(sums.highest, bias.mean, camera.noise, sums.step)
    elif saturation < bias.mean + max(5 * camera.noise, level or 0) + 2 * sums.step:
        raise InputError(f"saturation at {saturation:g} DN must lie above the read noise and any threshold")

    images, disagreement = _estimate(camera, sums, bias, saturation, bias_dn is None, subtract_dark)
    known = images["flux"][np.isfinite(images["flux"])]
    warnings = (
        *camera.warnings(),
        *checks.settings_differ(camera, last.camera, subtract_dark),
        *checks.bias_doubts(camera, bias, known, bias_dn is not None),
        *checks.threshold_doubts(camera, level),
        *checks.too_few_frames(sums.frames, known),
        *disagreement,
    )
    return FluxMap(
        **{name: image.reshape(last.pixels.shape) for name, image in images.items()},
        estimator=estimator,
        frames=sums.frames,
        dark_subtracted=bool(subtract_dark),
        threshold_dn=threshold_dn,
        saturation=saturation,
        bias_dn=bias,
        files=files,
        options=settings.record() | {"bias_dn": bias_dn, "cosmic_rays": cosmic_rays},
        warnings=warnings,
        _calibration=camera,
    )


def _read(
    frames: Iterator[CorrectedFrame],
    camera: Calibration,
    level: float | None,
    bias_dn: float | None,
    settings: DataOptions,
) -> tuple[PixelSums, BiasRecord, CorrectedFrame]:
    """The one pass over the frames. The last of them is returned for its shape and header."""
    first = next(frames, None)
    if first is None:
        raise InputError("the data holds no frames")
    step = _converter_step(first, camera, settings)
    noise = math.hypot(camera.noise, step / 12**0.5)
    levels = likelihood_levels(noise, camera.gain) if level is None else threshold_levels(level, step)
    sums, tracker = PixelSums(levels, first.pixels.size, step), BiasTracker(camera, step, bias_dn)
    for frame, bias in tracker.follow(_alike(chain([first], frames), first)):
        sums.add(frame.pixels.ravel(), frame.bad.ravel(), bias, settings.saturation)
    if not sums.counts().any():
        raise InputError(f"{first.name}: every pixel of every frame is masked or not finite")
    return sums, tracker.record(), frame


def _estimate(
    camera: Calibration,
    sums: PixelSums,
    bias: BiasRecord,
    saturation: float | None,
    own_bias: bool,
    subtract_dark: bool,
) -> tuple[dict[str, Any], list[str]]:
    """The arrays of a `FluxMap`, flat, and any warning that the mean values disagree with them."""
    used = sums.counts()
    number = np.maximum(used, 1)
    mean = sums.total / number
    saturated = sums.highest > (math.inf if saturation is None else saturation - checks.SMEAR * camera.noise)
    ceiling = saturation - bias.mean if saturation is not None and saturated.any() else None
    brightest = (1.3 * max(mean.max(), 0) + 3 * camera.noise) / camera.gain
    brightest = min(brightest + 6 * brightest**0.5 + 3, _BRIGHTEST)
    equations = tabulate(camera, sums, brightest, ceiling, bias.assumed / sums.frames * own_bias)
    pieces = (slice(start, start + _PIECE) for start in range(0, len(number), _PIECE))
    flux = np.concatenate([equations.solve(sums.shares(at) / number[at, None], number[at]) for at in pieces])

    too_bright = (used > 0) & np.isinf(flux)
    flux[too_bright | (used == 0)] = np.nan
    compared, unsteady = np.isfinite(flux) & ~saturated, np.zeros(len(flux), bool)
    unsteady[compared], warnings = checks.unsteady(camera, flux[compared], mean[compared], number[compared])
    flags = {
        Quality.NO_DATA: used == 0,
        Quality.TOO_BRIGHT: too_bright,
        Quality.SATURATED: saturated,
        Quality.MISSING_FRAMES: (used > 0) & (used < sums.frames),
        Quality.UNSTEADY: unsteady,
    }
    error, lower, upper = equations.errors(flux, number)
    lower[too_bright] = equations.lower_limit(number[too_bright], saturated=not sums.levels.edges)
    upper[too_bright] = np.inf
    dark = camera.dark if subtract_dark else 0.0
    common = equations.calibration_error(flux, subtract_dark)
    return {
        "flux": flux - dark,
        "error": error,
        "lower": lower - dark,
        "upper": upper - dark,
        "calibration_error": common if np.isfinite(camera.covariance).all() else common * np.nan,
        "quality": sum(np.uint8(flag) * where for flag, where in flags.items()),
        "frames_used": used.astype(np.int32),
    }, warnings


def _checked_options(
    camera: Calibration, estimator: str, threshold_dn: Any, bias_dn: Any, options: dict[str, Any]
) -> DataOptions:
    if estimator not in ESTIMATORS:
        raise InputError(f"estimator must be one of {', '.join(ESTIMATORS)}, not {estimator!r}")
    if threshold_dn is not None and estimator != "threshold":
        raise InputError('the likelihood estimator takes no threshold; choose the estimator "threshold"')
    if bias_dn is not None and not (isinstance(bias_dn, int | float | np.number) and math.isfinite(bias_dn)):
        raise InputError(f"bias_dn must be a number of DN, not {bias_dn!r}")
    if unknown := [name for name in options if name not in DATA_OPTIONS]:
        raise InputError(
            f"count has no option {unknown[0]!r}; its data options are {', '.join(DATA_OPTIONS)}"
        )
    settings = DataOptions.from_keywords(options)
    if settings.units == "electrons" and camera.result.e_per_dn is None:
        raise InputError("frames in electrons need a calibration whose e⁻/DN is known")
    return settings


def _converter_step(frame: CorrectedFrame, camera: Calibration, settings: DataOptions) -> float:
    """In DN. Values on no grid were calibrated with their rounding as part of the read noise."""
    if settings.master_bias is not None or np.count_nonzero(~frame.bad) < 100:
        return camera.step
    grid = digitise(frame.pixels, frame.bad, None).grid
    if not grid.native:
        return min(camera.step, camera.noise / 8)
    return grid.step if grid.step <= 4 * camera.noise else camera.step


def _alike(frames: Iterable[CorrectedFrame], first: CorrectedFrame) -> Iterator[CorrectedFrame]:
    for frame in frames:
        if frame.pixels.shape != first.pixels.shape:
            raise InputError(
                f"{frame.name}: has shape {frame.pixels.shape}, but {first.name} has {first.pixels.shape}"
            )
        yield frame
