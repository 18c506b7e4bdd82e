"""Signal-to-noise ratios of the three flux estimators, for one pixel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.results.fit_result import Estimate
from jaxcic.results.snr_result import SnrResult, SourceSnr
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
    given = None if threshold_dn is None else chosen_dn(camera, threshold_dn)

    def source(signal: float) -> SourceSnr:
        raw = best_dn(camera, signal + camera.dark) if given is None else given
        mean, variance, *noises = camera.estimates(lambda each: _one_frame(each, signal, raw))
        ratios, needed, seconds = {}, {}, {}
        for name, noise in zip(ESTIMATORS, noises, strict=True):
            # The SNR is signal·√frames / noise, so the frames that are needed grow as the noise squared.
            ratio, least = signal * number**0.5 / noise.value, (target * noise.value / signal) ** 2
            time, relative = least * (frame_time or np.nan), noise.error / noise.value
            ratios[name] = Estimate(ratio, ratio * relative)
            needed[name], seconds[name] = (Estimate(each, 2 * each * relative) for each in (least, time))
        return SourceSnr(signal, mean, variance, raw, ratios, needed, seconds)

    (excess_noise,) = camera.estimates(lambda each: [each.without_light().excess_noise_factor])
    sources, warnings = tuple(map(source, fluxes)), tuple(camera.warnings())
    return SnrResult(sources, excess_noise, int(number), target, frame_time, camera.dark, warnings, camera)


def _one_frame(camera: Calibration, signal: float, threshold_dn: float) -> list[float]:
    """Return the mean and variance of one reading, and the noise of the flux by each of `ESTIMATORS`."""
    flux = max(signal + camera.dark, 0.0)
    rounded = camera.response(flux, step=camera.step)
    mean, variance, slope, _ = rounded.moments
    # The threshold's level already allows for the converter's rounding.
    counts = counting_information(np, *camera.response(flux).at(np, level_of(camera, threshold_dn)))
    return [mean, variance, variance**0.5 / slope, counts**-0.5, information(np, rounded) ** -0.5]
