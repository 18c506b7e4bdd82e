"""A calibration: a camera's parameters in DN, from a fit or a posterior, with their covariance.

A reading is one pixel's value in one frame. The flux is the mean number of e⁻ that enter the gain register
for each reading. Register CIC is the clock-induced charge that arises inside the register.
"""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.response.response import DIRECTIONS, ReadoutResponse
from jaxcic.frames.saved_detector import saved_response
from jaxcic.models.fft_grid import MIN_NOISE_BINS
from jaxcic.models.output import Extras, Moments, Output, register_for, stored_output
from jaxcic.models.pixel_grid import FULL_SCALE, Grid, reach
from jaxcic.results.fit_result import DN_NAMES, Estimate, FitResult, e_per_dn_used, params_from_dn
from jaxcic.results.loading import load
from jaxcic.results.posterior import Posterior
from jaxcic.science.prediction import Prediction, summary

# The names in a `FitResult` of the parameters, each with its attribute of `Calibration`.
_PARAMETERS = dict(zip(DN_NAMES, ("bias", "noise", "cic_ratio", "gain", "flux"), strict=True))
_PARAMETERS["cic_per_flux"] = "cic_per_flux"
# Errors are propagated linearly, with derivatives from a finite difference of this many standard deviations.
NUDGE = 0.1
LARGEST = 1e9  # By default a user's flux, rate or time may be at most this.


@dataclass(frozen=True, eq=False)
class Calibration:
    """A camera's parameters, their covariance, and the distribution of readings that they predict.

    Attributes:
        bias, noise, gain: The bias and the read noise in DN, and the gain in DN/e⁻.
        cic_ratio: The register CIC as Q/P: a stage's chance of making a charge, over that of doubling one.
        cic_per_flux: The rise of Q/P for each e⁻ of flux.
        flux: The flux of the calibration's own frames, in e⁻ per pixel and frame.
        covariance: The covariance of those six, widened if the fit failed its goodness-of-fit test.
        of_scene: Its frames were lit unevenly in space or time, so `flux` is not the dark flux.
    """

    bias: float
    noise: float
    cic_ratio: float
    gain: float
    flux: float
    cic_per_flux: float
    covariance: np.ndarray
    result: FitResult
    path: str | None
    of_scene: bool

    @classmethod
    def of(cls, given: Any) -> "Calibration":
        """Return the calibration in a `FitResult`, a `Posterior`, or the file of either."""
        path = os.fspath(given) if isinstance(given, str | os.PathLike) else None
        if path is not None:
            given = load(path)
        name = path or "the calibration"
        if not isinstance(given, FitResult):
            raise InputError(
                f"{name}: must be the result of a fit or a posterior, not {type(given).__name__}"
            )
        if not given.valid:
            raise InputError(": ".join([name, "is not a valid fit", *given.warnings[:1]]))
        from_empty_pixels = ("bias_dn", "read_noise_dn", "cic_ratio")
        if missing := [key for key in from_empty_pixels if math.isnan(given.parameters[key].value)]:
            raise InputError(
                f"{name}: gives a gain, but its frames had no empty pixels to show {', '.join(missing)}. "
                "Calibrate with darks at the same settings, or fit again with --fix for each of these"
            )
        estimates = [given.parameters.get(key, Estimate(0.0, 0.0)) for key in _PARAMETERS]
        bias, noise, cic_ratio, gain, flux, cic_per_flux = values = [float(each.value) for each in estimates]
        if not np.isfinite(values).all() or min(noise, gain) <= 0 or min(cic_ratio, flux, cic_per_flux) < 0:
            raise InputError(f"{name}: holds impossible values of {', '.join(_PARAMETERS)}: {values}")
        covariance = np.pad(given.covariance_dn, (0, 1))  # The added row is for `cic_per_flux`.
        covariance[-1, -1] = np.nan_to_num(estimates[-1].error) ** 2
        if isinstance(given, Posterior) and given.draws:
            # Only the draws show how `cic_per_flux` is correlated with the other parameters.
            draws = [np.ravel(given.draws.get(key, 0.0)) for key in _PARAMETERS]
            covariance = np.cov(np.broadcast_arrays(*draws))
        # Older files of rejected fits hold their widened errors apart from the covariance.
        widen = np.array([e.best_error / e.error if e.best_error > e.error > 0 else 1 for e in estimates])
        # Only the fit of a scene sorts its readings into brightness `levels`.
        covariance, of_scene = covariance * np.outer(widen, widen), bool(given.levels)
        return cls(bias, noise, cic_ratio, gain, flux, cic_per_flux, covariance, given, path, of_scene)

    @property
    def values(self) -> list[float]:
        """The six parameters, in the order of `covariance`."""
        return [getattr(self, name) for name in _PARAMETERS.values()]

    def rounded_noise(self, step: float) -> float:
        """Return the read noise with the quantisation noise of a converter that has this step, in DN."""
        return math.hypot(self.noise, step / 12**0.5)

    @property
    def dark(self) -> float:
        """The dark flux, in e⁻ per pixel and frame; NaN where the calibration's frames were of a scene."""
        return math.nan if self.of_scene else self.flux

    def known_dark(self) -> float:
        """Return the dark flux, or raise `InputError` if the calibration has none."""
        if self.of_scene:
            raise InputError(
                f"{self.path or 'the calibration'}: is of a scene, so its flux is no dark flux. Give that "
                "with --dark, or with --dark-map for `count`"
            )
        return self.dark

    @property
    def step(self) -> float:
        """The converter's step: 1 DN, or for a read noise far below that, the power of 2 under noise / 8."""
        return 1.0 if self.noise >= MIN_NOISE_BINS else 2.0 ** math.floor(math.log2(self.noise / 8))

    @property
    def e_per_dn(self) -> float:
        """The conversion factor, or NaN if it is unknown, which then spreads to results in electrons."""
        return self.result.e_per_dn or math.nan

    @property
    def gain_error(self) -> float:
        index = DN_NAMES.index("gain_dn")
        return float(self.covariance[index, index] ** 0.5)

    @property
    def has_errors(self) -> bool:
        return bool(np.isfinite(self.covariance).all())

    def with_dark(self, dark: float | None) -> "Calibration":
        """Return a copy with this dark flux, taken as exact. None stands for the calibration's own."""
        if dark is None:
            return replace(self, flux=self.known_dark())
        others = np.array([name != "flux" for name in _PARAMETERS])
        covariance = np.where(np.outer(others, others), self.covariance, 0.0)
        return replace(self, flux=checked(dark, "dark"), covariance=covariance, of_scene=False)

    def readout_response(self, direction: str | None = None) -> ReadoutResponse:
        """Return how the read-out spreads a pixel's signal to later ones, in `direction` if it is given."""
        response = saved_response(self.result.detector, self.result.deferred)
        if direction is not None and (direction := str(direction).replace("-", " ")) not in DIRECTIONS:
            raise InputError(f"deferred_to must be one of {', '.join(DIRECTIONS)}, not {direction!r}")
        return replace(response, direction=(direction or response.direction) if response.share else None)

    def after_undoing(self, response: ReadoutResponse, step: float) -> "Calibration":
        """Return the calibration that describes frames whose read-out response has been undone."""
        if response.direction is None:
            return self
        # The inverse filter scales the converter's rounding too.
        rounding = (response.inverse @ response.inverse - 1) * step**2 / 12
        noise = math.sqrt(self.noise**2 * response.noise_ratio + rounding)
        return replace(self, noise=noise, result=replace(self.result, deferred=0.0))

    def response(self, flux: float, *, step: float = 0.0, light: float = math.nan) -> Output:
        """Return the distribution of a reading at this flux, in DN above the bias, rounded to any `step`.

        This is the response to light, not `readout_response`. Any deferred charge comes from a neighbour at
        the same flux. With `light`, that neighbour is empty, and the register CIC is that of a pixel with
        `light` e⁻, whatever `flux` is. A `flux` of 0 then gives an empty pixel in a lit scene.
        """
        result, e_per_dn = self.result, e_per_dn_used(self.result)
        # A finite difference must not take the read noise below 0, or the gain below 1.
        values = np.array([self.bias, max(self.noise, 0), self.cic_ratio, max(self.gain, 1 / e_per_dn), flux])
        params = params_from_dn(values, e_per_dn, result.stages)
        register = register_for(result.model, result.stages, params.gain, flux)
        cic_per_flux = self.cic_per_flux if "cic_per_flux" in result.parameters else None
        extras = Extras(result.deferred or None, math.isnan(light), cic_per_flux, light)
        with jax.enable_x64(True):
            arguments = jax.tree.map(np.float64, (params, step * e_per_dn, extras))
            levels, above, density, *moments = map(np.asarray, stored_output(register, *arguments))
        # The mean and the variance, and their derivatives by the flux, scale with these powers of the unit.
        moments_dn = Moments(*np.divide(moments, e_per_dn ** np.array([1, 2, 1, 2])))
        return Output(levels / e_per_dn, above, density * e_per_dn, moments_dn)

    def grid(self, step: float, highest: float) -> Grid:
        """Return the nodes for tables of readings up to `highest` DN above the bias, at any flux."""
        gain = float(self.response(0.0).moments.mean_slope)
        # An electron adds about cic_per_flux·ln(gain) register charges, and a neighbour may defer as many.
        events = 1 + self.cic_per_flux * math.log(max(gain * e_per_dn_used(self.result), 1))
        events *= 2 if self.result.deferred else 1
        # `reach` is the most that a reading can be, in e⁻, at a flux. It also bounds the flux of a reading.
        highest = max(highest, gain * reach(0.0, self.noise / gain))
        flux = reach(max(highest, FULL_SCALE) / gain, self.noise / gain)
        return Grid.of(self.noise, gain, step, events, highest, flux)

    def without_light(self, level: float | None = None) -> Prediction:
        """Return `jaxcic.predict` in DN at no flux, for a threshold `level` DN above the bias or the best."""
        lit, unlit = self.response(0.0, step=self.step), self.response(0.0, step=self.step, light=0.0)
        return summary(np, lit, unlit, level)

    def nudged(self) -> list["Calibration"]:
        """Return copies moved by `NUDGE` σ along independent directions, whose effects add in quadrature."""
        if not self.has_errors:
            return []
        errors = np.sqrt(np.abs(np.diag(self.covariance)))
        scale = np.where(errors > 0, errors, 1.0)
        variances, axes = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        steps = (scale[:, None] * axes * np.sqrt(np.abs(variances))).T[variances > 1e-12]
        # Register CIC may be on its lower bound, so no step may lower it.
        steps *= np.where(steps[:, [DN_NAMES.index("cic_ratio")]] < 0, -1, 1)
        moved = (self.values + NUDGE * steps).tolist()
        return [replace(self, **dict(zip(_PARAMETERS.values(), each, strict=True))) for each in moved]

    def with_errors(self, function: Callable[["Calibration"], Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return a function's values and their errors, by linear propagation."""
        values = np.asarray(function(self), float)
        squares = np.full(values.shape, 0.0 if self.has_errors else np.nan)
        for each in self.nudged():
            squares += ((function(each) - values) / NUDGE) ** 2
        return values, np.sqrt(squares)

    def estimates(self, function: Callable[["Calibration"], Any]) -> list[Estimate]:
        """Return a function's list of numbers, each with its propagated error."""
        return list(map(Estimate, *(each.tolist() for each in self.with_errors(function))))

    def describe(self) -> str:
        model = f"{self.result.model} model" + (", posterior" if isinstance(self.result, Posterior) else "")
        growth = f", cic_per_flux {self.cic_per_flux:.2g}" if self.cic_per_flux else ""
        values = f"gain {self.gain:.4g} DN/e⁻, read noise {self.noise:.4g} DN, bias {self.bias:.2f} DN"
        return f"{model}: {values}{growth}"

    def warnings(self) -> Iterator[str]:
        if self.result.goodness.rejected:
            yield "the calibration's fit was rejected, so its errors were widened; its model may mislead"
        if not self.has_errors:
            yield "the calibration's covariance is not finite, so its errors cannot be carried through"

    def to_dict(self) -> dict[str, Any]:
        result, errors = self.result, np.sqrt(np.abs(np.diag(self.covariance)))
        return {
            "file": self.path,
            **{name: getattr(result, name) for name in ("model", "e_per_dn", "stages", "deferred")},
            "parameters": {
                name: {"value": value, "error": error}
                for name, value, error in zip(_PARAMETERS, self.values, errors, strict=True)
                if name in result.parameters
            },
        }


def checked(value: Any, name: str, *, positive: bool = False, most: float = LARGEST) -> float:
    """Return a user's number as a float, and refuse it if it is negative or above `most`."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None
    if not 0 <= number <= most or (positive and number == 0):
        raise InputError(
            f"{name} must be {'above' if positive else 'at least'} 0 and at most {most:g}, not {value}"
        )
    return number
