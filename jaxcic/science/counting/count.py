"""`count`: frames in, a flux map out."""

import math
import os
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np

from jaxcic.data.build import list_files
from jaxcic.data.corrected import CorrectedFrame, corrected_frames
from jaxcic.data.grid import digitise
from jaxcic.data.options import DataOptions
from jaxcic.errors import InputError
from jaxcic.science import thresholds
from jaxcic.science.calibration import Calibration
from jaxcic.science.counting import checks
from jaxcic.science.counting.bias import BiasTracker
from jaxcic.science.counting.equations import Equations, tabulate
from jaxcic.science.counting.flux_map import FluxMap, Quality
from jaxcic.science.counting.sums import PixelSums, likelihood_levels, threshold_levels

ESTIMATORS = ("likelihood", "threshold")
DATA_OPTIONS = (
    *("region", "units", "read", "prescan", "master_bias", "mask"),
    *("saturation", "progress", "mixed_settings", "cosmic_rays"),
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
        options: `region`, `units`, `read`, `prescan`, `master_bias`, `mask`, `saturation`, `progress`,
            `mixed_settings` and `cosmic_rays`, as for `Histogram.from_files`.
    """
    camera = Calibration.of(calibration)
    settings = _checked_options(camera, estimator, threshold_dn, bias_dn, options)
    if estimator == "threshold":
        given = threshold_dn is not None
        threshold_dn = thresholds.given_dn(camera, threshold_dn) if given else thresholds.usual_dn(camera)
    first_item = data[0] if isinstance(data, list | tuple) and data else data
    files = tuple(map(str, list_files(data))) if isinstance(first_item, str | os.PathLike) else ()
    frames = corrected_frames(data, camera.result.e_per_dn, **options)
    first = next(frames, None)
    if first is None:
        raise InputError(f"{files[0] if files else 'the data'}: holds no frames")

    step = _converter_step(first, camera, settings)
    level = None if threshold_dn is None else thresholds.level_of(camera, threshold_dn)
    if level is None:
        levels = likelihood_levels(math.hypot(camera.noise, step / 12**0.5), camera.gain)
    else:
        levels = threshold_levels(level, step)
    sums, tracker = PixelSums(levels, first.pixels.size, step), BiasTracker(camera, step, bias_dn)
    for frame, bias in tracker.follow(_alike(chain([first], frames), first)):
        sums.add(frame.pixels.ravel(), frame.bad.ravel(), bias, settings.saturation)
    used, record = sums.counts(), tracker.record()
    if not used.any():
        raise InputError(f"{first.name}: every pixel of every frame is masked or not finite")

    saturation = settings.saturation
    if saturation is None:
        saturation = checks.find_saturation(sums.highest, record.mean, camera.noise, step)
    if (
        saturation is not None
        and saturation < max(record.mean + 5 * camera.noise, threshold_dn or -math.inf) + 2 * step
    ):
        raise InputError(f"saturation at {saturation:g} DN must lie above the read noise and any threshold")
    number = np.maximum(used, 1)
    mean = sums.total / number
    saturated = sums.highest > (math.inf if saturation is None else saturation - checks.SMEAR * camera.noise)
    ceiling = saturation - record.mean if saturation is not None and saturated.any() else None
    brightest = max(mean.max(), 0, ceiling or 0) / camera.gain * 1.3 + 3 * camera.noise / camera.gain
    brightest = min(brightest + 6 * brightest**0.5 + 3, _BRIGHTEST)
    equations = tabulate(camera, sums, brightest, ceiling, record.assumed / sums.frames * (bias_dn is None))
    flux = _solve(equations, sums, number)

    known = (used > 0) & np.isfinite(flux)
    too_bright, steady = (used > 0) & ~known, known & ~saturated
    quality = Quality.NO_DATA.value * (used == 0) + Quality.TOO_BRIGHT.value * too_bright
    quality += Quality.SATURATED.value * saturated + Quality.MISSING_FRAMES.value * (used < sums.frames) * (
        used > 0
    )
    odd, disagreement = checks.unsteady(camera, flux[steady], mean[steady], number[steady])
    quality[steady] += Quality.UNSTEADY.value * odd
    warnings = (
        *camera.warnings(),
        *checks.settings_differ(camera, frame.camera, subtract_dark),
        *checks.bias_doubts(camera, record, flux[known], bias_dn is not None),
        *checks.threshold_doubts(camera, level),
        *disagreement,
    )

    flux[~known] = np.nan
    error, lower, upper = equations.errors(flux, number)
    lower[too_bright] = equations.lower_limit(number[too_bright], threshold_dn is None)
    upper[too_bright] = np.inf
    common = equations.calibration_error(flux, subtract_dark) + 0 * camera.covariance.sum()
    dark = camera.dark if subtract_dark else 0.0
    images = (
        flux - dark,
        error,
        lower - dark,
        upper - dark,
        common,
        quality.astype(np.uint8),
        used.astype(np.int32),
    )
    return FluxMap(
        *(image.reshape(first.pixels.shape) for image in images),
        estimator=estimator,
        frames=sums.frames,
        dark_subtracted=bool(subtract_dark),
        threshold_dn=threshold_dn,
        saturation=saturation,
        bias_dn=record,
        files=files,
        options=settings.record() | ({} if bias_dn is None else {"bias_dn": float(bias_dn)}),
        warnings=warnings,
        _calibration=camera,
    )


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


def _solve(equations: Equations, sums: PixelSums, number: np.ndarray) -> np.ndarray:
    pieces = (slice(start, start + _PIECE) for start in range(0, len(number), _PIECE))
    return np.concatenate(
        [equations.solve(sums.shares(each) / number[each, None], number[each]) for each in pieces]
    )
