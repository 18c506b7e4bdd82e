"""Plan an observation: a pixel's signal-to-noise ratio (SNR), and the quickest settings for a target."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.results.fit_result import Estimate
from jaxcic.results.snr_result import Exposure, Plan, SnrResult, SourceSnr
from jaxcic.science.calibration import LARGEST, Calibration, checked
from jaxcic.science.prediction import ESTIMATORS, Prediction, counting_information, information, summary
from jaxcic.science.thresholds import best_dn, chosen_dn, level_of

_OVERFLOW = 1e-4  # The chance, per pixel and frame, with which a full well may be passed.
_LEAST_APPROXIMATE_GAIN = 20.0  # Below this gain in e⁻/e⁻, only the "exact" model's excess noise is right.
_LEAST_GAIN_DN = 5.0  # Below this many DN/e⁻, results depend on e⁻/DN, so it must be known.
_MANY_FRAMES = 100  # From here on, rounding the number of frames up costs under 1 % of the time.
_GAUSSIAN_EVENTS = 1e4  # From this many electrons, the register's output is taken as Gaussian.
_OVERFLOW_SIGMAS = 5.4  # Just over the 3.7 σ of `_OVERFLOW`, times the excess noise factor of √2.
# Gives the frames needed and the seconds for each, at (x, y): the fractions along the logarithmic ranges of
# the exposure and of the gain.
_Needed = Callable[[float, float], tuple[float, float]]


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
    # `level_of` allows for the converter's rounding, so this distribution is the unrounded one.
    counts = counting_information(np, *camera.response(flux).at(np, level_of(camera, threshold_dn)))
    return [mean, variance, variance**0.5 / slope, counts**-0.5, information(np, rounded) ** -0.5]


class _Limits:
    """The range of gain, in DN/e⁻, and the full wells that `plan` must keep within."""

    def __init__(
        self, camera: Calibration, max_gain: Any, pixel_well: Any, register_well: Any, saturation: Any
    ) -> None:
        self._camera, result = camera, camera.result
        self.max_gain = camera.gain if max_gain is None else self._in_dn(max_gain, "max_gain")
        # A stage at most doubles the charge. The cap of 2³⁰ lies far above any real gain.
        if max_gain is not None and not 1 <= self.max_gain * camera.e_per_dn <= 2.0 ** min(result.stages, 30):
            raise InputError(
                f"max_gain must be at least 1, and possible in {result.stages} stages, not {max_gain}"
            )
        least = 1.0 if result.model == "exact" else _LEAST_APPROXIMATE_GAIN
        self.min_gain = min(least / result.e_per_dn if result.e_per_dn else _LEAST_GAIN_DN, self.max_gain)
        ceilings = [(math.inf, "")]  # In DN above the bias.
        if register_well is not None:
            ceilings.append((self._in_dn(register_well, "register_full_well"), "register_full_well"))
        if saturation is not None:
            ceilings.append((checked(saturation, "saturation") - camera.bias, "saturation"))
        self._ceiling, self.ceiling_name = min(ceilings)
        self._well = None if pixel_well is None else checked(pixel_well, "pixel_full_well", positive=True)

    def _in_dn(self, electrons: Any, name: str) -> float:
        if self._camera.result.e_per_dn is None:
            raise InputError(
                f"{name} is in electrons, and the calibration's e⁻/DN is unknown; fit with --e-per-dn"
            )
        return checked(electrons, name, positive=True) / self._camera.e_per_dn

    def highest_gain(self, flux: float) -> float:
        """Return the highest gain, in DN/e⁻, that does not overflow, assuming exponential multiplication."""
        from scipy.special import chndtrinc

        # The mean number of avalanches, with those that start in the register. The last term keeps the chance
        # of any avalanche above `_OVERFLOW`, so that the quantile exists.
        events = flux * (1 + self._camera.cic_per_flux) + self._camera.cic_ratio + 2 * _OVERFLOW
        if events < _GAUSSIAN_EVENTS:
            reach = chndtrinc(2 * events, 2, _OVERFLOW) / 2  # The Poisson-gamma tail is a non-central χ².
        else:
            reach = events + _OVERFLOW_SIGMAS * events**0.5
        # `reach` is the output, in gains, that is passed with the chance `_OVERFLOW`. Read noise gets 4σ.
        return min(self.max_gain, (self._ceiling - 4 * self._camera.noise) / reach)

    def passed(self, flux: float) -> str | None:
        """Return the name of a limit that this flux passes even at the lowest gain."""
        from scipy.special import pdtrc

        if self._well and pdtrc(math.floor(self._well), flux) > _OVERFLOW:
            return "pixel_full_well"
        return self.ceiling_name if self.highest_gain(flux) < self.min_gain else None


def plan(
    calibration: Any,
    rate: float,
    *,
    max_frame_time: float,
    min_frame_time: float = 1e-3,
    read_time: float = 0.0,
    target: float = 5.0,
    dark_current: float = 0.0,
    dark: float | None = None,
    max_gain: float | None = None,
    pixel_full_well: float | None = None,
    register_full_well: float | None = None,
    saturation: float | None = None,
) -> Plan:
    """Find, for each estimator, the gain and frame time that bring one pixel to a target SNR soonest.

    Every frame holds the calibration's dark flux, whatever its length. Full wells and saturation are passed
    in fewer than one frame in 10,000.

    Args:
        calibration: A `FitResult`, a `Posterior`, or a path to either.
        rate: The source's e⁻ per pixel and second.
        max_frame_time: The longest exposure, s, without `read_time`. `min_frame_time` is the shortest.
        read_time: Seconds between frames in which no light is collected.
        dark_current: Further background, e⁻ per pixel and second.
        dark: The dark flux in every frame, e⁻ per pixel, if it is not the calibration's.
        max_gain: In e⁻/e⁻. By default the calibration's gain.
        pixel_full_well: In e⁻, before the register. `register_full_well` is in e⁻ after it.
        saturation: The converter's highest raw DN.
    """
    camera = Calibration.of(calibration).with_dark(dark)
    shortest = checked(min_frame_time, "min_frame_time", positive=True)
    longest = checked(max_frame_time, "max_frame_time", positive=True)
    if shortest > longest:
        raise InputError(f"min_frame_time {shortest:g} is above max_frame_time {longest:g}")
    rate, target = checked(rate, "rate", positive=True), checked(target, "target", positive=True)
    total_rate, read_time = rate + checked(dark_current, "dark_current"), checked(read_time, "read_time")
    limits = _Limits(camera, max_gain, pixel_full_well, register_full_well, saturation)

    def flux(time: float) -> float:
        return total_rate * time + camera.dark

    checked(flux(shortest), "the flux in the shortest frame")
    longest = min(longest, LARGEST / total_rate)
    longest, time_limit = _longest(lambda time: limits.passed(flux(time)), shortest, longest)

    def setting(x: float, y: float) -> tuple[float, float]:
        """Return the exposure and the gain that lie these fractions along their logarithmic ranges."""
        time = shortest * (longest / shortest) ** x
        return time, limits.min_gain * (limits.highest_gain(flux(time)) / limits.min_gain) ** y

    @cache
    def predict(x: float, y: float, actual: Calibration) -> Prediction:
        """Predict one frame. `actual` is the calibration, or a copy that is off by part of its errors."""
        time, gain = setting(x, y)
        actual = replace(actual, gain=actual.gain * gain / camera.gain)
        lit = actual.response(max(total_rate * time + actual.dark, 0.0), step=actual.step)
        # Only the noises and the threshold are used, and they do not need an empty pixel's distribution.
        return summary(np, lit, lit, None)

    def quickest(estimator: str) -> Exposure:
        def needed(x: float, y: float, actual: Calibration = camera) -> tuple[float, float]:
            """Return the frames that reach the target, not rounded, and the seconds that each takes."""
            time, noise = setting(x, y)[0], getattr(predict(x, y, actual), f"noise_{estimator}")
            return float(target * noise / (rate * time)) ** 2, time + read_time

        x, y = _minimise(needed)
        gain_limit = "max_gain" if setting(x, y)[1] > 0.999 * limits.max_gain else limits.ceiling_name
        ends = (("min_frame_time", x == 0), (time_limit, x == 1), (gain_limit, y == 1))
        reached = tuple(dict.fromkeys(name for name, at_end in ends if at_end))
        x, frames = _whole_frames(needed, x, y)
        (time, gain), (_, period) = setting(x, y), needed(x, y)
        level = float(predict(x, y, camera).threshold) if estimator == "threshold" else math.nan
        _, error = camera.with_errors(lambda actual: needed(x, y, actual)[0])
        total = Estimate(float(frames * period), float(error * period))
        return Exposure(gain * camera.e_per_dn, gain, time, rate * time, level, frames, total, reached)

    exposures = {estimator: quickest(estimator) for estimator in ESTIMATORS}
    return Plan(exposures, rate, target, tuple(camera.warnings()), camera)


def _longest(passed: Callable[[float], str | None], low: float, high: float) -> tuple[float, str]:
    """Return the longest exposure that has `passed` no limit, and the limit that forbids a longer one."""
    if limit := passed(low):
        raise InputError(f"even a frame of {low:g} s at the lowest gain passes {limit}")
    if not passed(high):
        return high, "max_frame_time"
    while high > low * (1 + 1e-6):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if passed(middle) else (middle, high)
    return low, str(passed(high))


def _minimise(needed: _Needed) -> tuple[float, float]:
    """Return the point of the unit square that takes the least time, by a grid and then a pattern search.

    The grid comes first because low and high gain often each have a minimum.
    """

    def cost(point: tuple[float, float]) -> tuple[float, float]:
        frames, period = needed(*point)
        return max(frames, 1.0) * period, frames

    # The grid has 16 steps in exposure and 4 in gain. The moves start at half of those, and end below 0.002.
    best = min(product(np.linspace(0, 1, 17), np.linspace(0, 1, 5)), key=cost)
    moves = np.array(list(product((0, -1, 1), repeat=2))) * (1 / 32, 1 / 8)
    while moves.max() > 2e-3:
        moved = min(map(tuple, np.clip(best + moves, 0, 1)), key=cost)
        best, moves = moved, moves / 2 if moved == best else moves
    return best


def _whole_frames(needed: _Needed, x: float, y: float) -> tuple[float, int]:
    """Return the `x` at which a whole number of frames just reaches the target soonest, and that number."""
    from scipy.optimize import brentq

    fractional, _ = needed(x, y)
    options = [(x, math.ceil(fractional))]
    # Round up and shorten the exposure (towards x = 0), or round down and lengthen it (towards x = 1).
    for frames, end in ((math.ceil(fractional), 0.0), (math.floor(fractional), 1.0)):
        if 1 <= frames < _MANY_FRAMES and (fractional - frames) * (needed(end, y)[0] - frames) < 0:
            exact = brentq(lambda at, n: needed(at, y)[0] / n - 1, x, end, args=(frames,), xtol=1e-7)
            options.append((exact, frames))
    return min(options, key=lambda option: option[1] * needed(option[0], y)[1])
