"""Signal-to-noise ratios of the three flux estimators, for one pixel."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.results.snr_result import SnrResult, SourceSnr
from jaxcic.results.tabulated import estimates
from jaxcic.science.calibration import Calibration, checked
from jaxcic.science.prediction import ESTIMATORS, counting_information, information
from jaxcic.science.thresholds import best_dn, chosen_dn, level_of


def snr(
    calibration: Any,
    flux: float | Sequence[float] = (0.01, 0.1, 1.0, 10.0),
    *,
    frames: int = 1,
    target: float = 5.0,
    frame_time: float | None = None,
    threshold_dn: float | None = None,
    dark: float | None = None,
) -> SnrResult:
    """Predict one pixel's SNR for analogue averaging, thresholded counts and maximum likelihood.

    The signal is the source's flux. The noise is the standard deviation of its estimate, with the dark flux
    taken as known and nothing saturated. It holds once the frames together hold several electrons.

    Args:
        calibration: A `FitResult`, a `Posterior`, or a path to either.
        flux: One or more sources, in e⁻ per pixel and frame, without the dark flux.
        frames: The number of frames that the SNR is given for.
        target: The SNR for which to give the frames needed.
        frame_time: Seconds from one frame to the next, to give the time needed.
        threshold_dn: A count is a raw value above this. By default the best threshold for each flux.
        dark: The dark flux, e⁻ per pixel and frame, if it is not the calibration's.
    """
    camera = Calibration.of(calibration).with_dark(dark)
    fluxes = [checked(each, "flux", positive=True) for each in np.ravel(np.asarray(flux, object))]
    if not fluxes:
        raise InputError("flux holds no value")
    if (number := checked(frames, "frames", positive=True, most=1e15)) % 1:
        raise InputError(f"frames must be a whole number, not {frames}")
    target = checked(target, "target", positive=True)
    frame_time = None if frame_time is None else checked(frame_time, "frame_time", positive=True)
    given, sources = None if threshold_dn is None else chosen_dn(camera, threshold_dn), []
    for signal in fluxes:
        raw = best_dn(camera, signal + camera.dark) if given is None else given
        values, errors = camera.with_errors(partial(_statistics, signal=signal, raw=raw))
        ratio, relative = signal / values[2:], errors[2:] / values[2:]
        needed = (target / ratio) ** 2
        seconds = needed * (frame_time or np.nan)
        tables = [
            dict(zip(ESTIMATORS, estimates(value, value * (power * relative)), strict=True))
            for value, power in ((ratio * number**0.5, 1), (needed, 2), (seconds, 2))
        ]
        mean, variance = estimates(values[:2], errors[:2])
        sources.append(SourceSnr(signal, mean, variance, raw, *tables))
    (factor,) = estimates(*camera.with_errors(lambda each: [each.without_light().excess_noise_factor]))
    warnings = tuple(camera.warnings())
    return SnrResult(tuple(sources), factor, int(number), target, frame_time, camera.dark, warnings, camera)


def _statistics(camera: Calibration, signal: float, raw: float) -> np.ndarray:
    """Return the mean, the variance, and each estimator's noise in one frame."""
    flux = max(signal + camera.dark, 0.0)
    rounded = camera.response(flux, step=camera.step)
    mean, variance, slope, _ = rounded.moments
    counts = counting_information(np, *camera.response(flux).at(np, level_of(camera, raw)))
    return np.array([mean, variance, variance**0.5 / slope, counts**-0.5, information(np, rounded) ** -0.5])
