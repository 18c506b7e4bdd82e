"""The gain and frame time that reach a target SNR soonest, within the full wells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxcic.errors import InputError
from jaxcic.results.fit_result import Estimate
from jaxcic.results.snr_result import Exposure, Plan
from jaxcic.science.calibration import CIC, GAIN, GROWTH, Calibration, checked
from jaxcic.science.prediction import ESTIMATORS, Prediction, summary

OVERFLOW = 1e-4  # The chance, per pixel and frame, of passing a full well.
_LEAST_APPROXIMATE_GAIN = 20.0  # Below this, only the exact model has the right excess noise.
_LEAST_GAIN_DN = 5.0  # Below this, results in DN depend on e⁻/DN, so it must be known.
_MANY_FRAMES = 100  # From here on, rounding the number of frames up costs under 1 % of the time.


class _Cost(NamedTuple):
    """Costs compare by `duration`, the seconds to the target; `period` is the seconds a frame."""

    duration: float
    frames: float
    period: float


@dataclass(frozen=True)
class _Search:
    """What `plan` was given. Rates are in e⁻/s, times in s, gains in DN/e⁻, `ceiling` in DN over the bias."""

    camera: Calibration
    rate: float
    dark_current: float
    target: float
    read_time: float
    gains: tuple[float, float]
    ceiling: float
    ceiling_name: str
    well: float

    def flux(self, camera: Calibration, time: float) -> float:
        return max((self.rate + self.dark_current) * time + camera.dark, 0.0)

    def highest_gain(self, time: float) -> float:
        """Return the highest gain that does not overflow, assuming the longest (exponential) tails."""
        from scipy.special import chndtrinc

        values = self.camera.values
        events = self.flux(self.camera, time) * (1 + values[GROWTH]) + values[CIC] + 2 * OVERFLOW
        # The Poisson-gamma tail is a non-central χ². For many electrons it is Gaussian: 3.8 σ, times √2.
        reach = chndtrinc(2 * events, 2, OVERFLOW) / 2 if events < 1e4 else events + 5.4 * events**0.5
        return min(self.gains[1], (self.ceiling - 4 * self.camera.noise) / reach)

    def passed_limit(self, time: float) -> str | None:
        from scipy.special import pdtrc

        if self.well < math.inf and pdtrc(math.floor(self.well), self.flux(self.camera, time)) > OVERFLOW:
            return "pixel_full_well"
        return self.ceiling_name if self.highest_gain(time) < self.gains[0] else None

    def predict(self, camera: Calibration, time: float, gain: float) -> Prediction:
        camera = camera.with_value(GAIN, camera.gain * gain / self.camera.gain)
        lit = camera.response(self.flux(camera, time), step=camera.step)
        # Only the noises and the threshold are used, and they do not need the unlit response.
        return summary(np, lit, lit, None)

    def frames(self, prediction: Prediction, estimator: str, time: float) -> float:
        return float(self.target * getattr(prediction, f"noise_{estimator}") / (self.rate * time)) ** 2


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

    Every frame holds the calibration's dark flux, whatever its length. Each limit is passed in fewer than
    one frame in 10,000.

    Args:
        calibration: A `FitResult`, a `Posterior`, or a path to either.
        rate: The source's e⁻ per pixel and second.
        max_frame_time: The longest exposure, s, as cosmic rays or the science allow.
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
    search = _Search(
        camera,
        checked(rate, "rate", positive=True),
        checked(dark_current, "dark_current"),
        checked(target, "target", positive=True),
        checked(read_time, "read_time"),
        _gains(camera, max_gain),
        *_ceiling(camera, register_full_well, saturation),
        math.inf if pixel_full_well is None else checked(pixel_full_well, "pixel_full_well", positive=True),
    )
    checked(search.flux(camera, shortest), "the flux in the shortest frame")
    longest = min(longest, 1e9 / (search.rate + search.dark_current))  # The highest flux that is accepted.
    allowed, time_limit = _longest(search, shortest, longest)

    @cache
    def setting(x: float, y: float) -> tuple[float, float, Prediction]:
        """Return the time and the gain that lie these fractions along their logarithmic ranges."""
        time = shortest * (allowed / shortest) ** x
        gain = search.gains[0] * (search.highest_gain(time) / search.gains[0]) ** y
        return time, gain, search.predict(camera, time, gain)

    def quickest(estimator: str) -> Exposure:
        def cost(x: float, y: float) -> _Cost:
            time, _, prediction = setting(x, y)
            frames, period = search.frames(prediction, estimator, time), time + search.read_time
            return _Cost(max(frames, 1.0) * period, frames, period)

        x, y = _minimise(cost)
        gain_limit = "max_gain" if setting(x, y)[1] > 0.999 * search.gains[1] else search.ceiling_name
        reached = (("min_frame_time", x == 0), (time_limit, x == 1), (gain_limit, y == 1))
        limits = tuple(dict.fromkeys(name for name, at_limit in reached if at_limit))
        x, frames = _whole_frames(cost, x, y)
        (time, gain, prediction), period = setting(x, y), cost(x, y).period
        level = float(prediction.threshold) if estimator == "threshold" else math.nan
        _, error = camera.with_errors(lambda c: search.frames(search.predict(c, time, gain), estimator, time))
        total = Estimate(float(frames * period), float(error * period))
        return Exposure(gain * camera.e_per_dn, gain, time, search.rate * time, level, frames, total, limits)

    exposures = {estimator: quickest(estimator) for estimator in ESTIMATORS}
    return Plan(exposures, search.rate, search.target, tuple(camera.warnings()), camera)


def _in_dn(camera: Calibration, electrons: Any, name: str) -> float:
    if camera.result.e_per_dn is None:
        raise InputError(
            f"{name} is in electrons, and the calibration's e⁻/DN is unknown; fit with --e-per-dn"
        )
    return checked(electrons, name, positive=True) / camera.e_per_dn


def _ceiling(camera: Calibration, register_full_well: Any, saturation: Any) -> tuple[float, str]:
    limits = [(math.inf, "")]
    if register_full_well is not None:
        limits.append((_in_dn(camera, register_full_well, "register_full_well"), "register_full_well"))
    if saturation is not None:
        limits.append((checked(saturation, "saturation") - camera.bias, "saturation"))
    return min(limits)


def _gains(camera: Calibration, max_gain: Any) -> tuple[float, float]:
    """Return the lowest and the highest gain to try, DN/e⁻."""
    result = camera.result
    highest = camera.gain if max_gain is None else _in_dn(camera, max_gain, "max_gain")
    if max_gain is not None and not 1 <= highest * camera.e_per_dn <= 2.0 ** min(result.stages, 30):
        raise InputError(
            f"max_gain must be at least 1, and possible in {result.stages} stages, not {max_gain}"
        )
    least = 1.0 if result.model == "exact" else _LEAST_APPROXIMATE_GAIN
    return min(_LEAST_GAIN_DN if result.e_per_dn is None else least / camera.e_per_dn, highest), highest


def _longest(search: _Search, low: float, high: float) -> tuple[float, str]:
    """Return the longest frame that some gain allows, and the limit that forbids a longer one."""
    if stop := search.passed_limit(low):
        raise InputError(f"even a frame of {low:g} s at the lowest gain passes {stop}")
    if not search.passed_limit(high):
        return high, "max_frame_time"
    while high > low * (1 + 1e-6):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if search.passed_limit(middle) else (middle, high)
    return low, str(search.passed_limit(high))


def _whole_frames(cost: Callable[[float, float], _Cost], x: float, y: float) -> tuple[float, int]:
    """Move the frame time to where a whole number of frames just reaches the target."""
    from scipy.optimize import brentq

    needed = cost(x, y).frames
    options = [(x, math.ceil(needed))]
    for frames, end in ((math.ceil(needed), 0.0), (math.floor(needed), 1.0)):
        if 1 <= frames < _MANY_FRAMES and (needed - frames) * (cost(end, y).frames - frames) < 0:
            exact = brentq(lambda at, n: cost(at, y).frames / n - 1, x, end, args=(frames,), xtol=1e-7)
            options.append((exact, frames))
    return min(options, key=lambda each: each[1] * cost(each[0], y).period)


def _minimise(cost: Callable[[float, float], _Cost]) -> tuple[float, float]:
    """Minimise over the unit square. Low and high gain often each have a minimum, so a grid comes first."""
    grid = product(np.linspace(0, 1, 17), np.linspace(0, 1, 5))
    best = min(grid, key=lambda at: cost(*at))
    moves = np.array(list(product((0, -1, 1), repeat=2))) * (1 / 32, 1 / 8)
    while moves.max() > 2e-3:
        new = min(map(tuple, np.clip(best + moves, 0, 1)), key=lambda at: cost(*at))
        best, moves = new, moves / 2 if new == best else moves
    return best
