"""A fit or a posterior as the science commands use it: in DN about the bias, with its uncertainty."""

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
from jaxcic.models.pixel_grid import FULL_SCALE, Grid, reach
from jaxcic.models.response import Extras, Moments, Response, register_for, stored_response
from jaxcic.results.fit_result import DN_NAMES, Estimate, FitResult, params_from_dn, working_e_per_dn
from jaxcic.results.loading import load
from jaxcic.results.posterior import Posterior
from jaxcic.science.prediction import Prediction, summary

NAMES = (*DN_NAMES, "cic_per_flux")
BIAS, NOISE, CIC, GAIN, DARK, GROWTH = range(6)  # The index of each of `NAMES`.
# Errors are propagated linearly, with derivatives from a finite difference of this many standard deviations.
NUDGE = 0.1


@dataclass(frozen=True, eq=False)
class Calibration:
    """One set of values for a camera, and how uncertain they are.

    Attributes:
        values: The parameters, in the order of `NAMES`.
        covariance: The covariance of `values`, widened where the fit was rejected.
        path: The file that it was read from, if any.
        lit: The frames were of a scene, so the flux in `values` is not the dark flux.
    """

    result: FitResult
    values: np.ndarray
    covariance: np.ndarray
    path: str | None
    lit: bool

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
        estimates = [given.parameters.get(key, Estimate(0.0, 0.0)) for key in NAMES]
        values = np.array([each.value for each in estimates], float)
        if not given.valid:
            raise InputError(
                f"{name}: is not a valid fit" + (f": {given.warnings[0]}" if given.warnings else "")
            )
        if missing := [key for key in DN_NAMES[:GAIN] if math.isnan(given.parameters[key].value)]:
            raise InputError(
                f"{name}: gives a gain, but its frames had no empty pixels to show {', '.join(missing)}. "
                "Calibrate with darks at the same settings, or fit again with --fix for each of these"
            )
        if not np.isfinite(values).all() or values[NOISE] <= 0 or values[GAIN] <= 0 or values[1:].min() < 0:
            raise InputError(f"{name}: holds impossible values of {', '.join(NAMES)}: {values}")
        # Older files of rejected fits hold their widened errors apart from the covariance.
        widen = np.array([e.best_error / e.error if e.best_error > e.error > 0 else 1 for e in estimates])
        covariance = np.pad(given.covariance_dn, (0, 1))
        covariance[GROWTH, GROWTH] = np.nan_to_num(estimates[GROWTH].error) ** 2
        if isinstance(given, Posterior) and given.draws:
            # Only the draws show how `cic_per_flux` is correlated with the other parameters.
            covariance = np.cov(np.broadcast_arrays(*(np.ravel(given.draws.get(key, 0.0)) for key in NAMES)))
        return cls(given, values, covariance * np.outer(widen, widen), path, bool(given.levels))

    @property
    def bias(self) -> float:
        return float(self.values[BIAS])

    @property
    def noise(self) -> float:
        return float(self.values[NOISE])

    def rounded_noise(self, step: float) -> float:
        """Return the read noise with the rounding of a converter that has this step, in DN."""
        return math.hypot(self.noise, step / 12**0.5)

    @property
    def gain(self) -> float:
        return float(self.values[GAIN])

    @property
    def dark(self) -> float:
        """The dark flux, in e⁻ per pixel and frame; NaN where the calibration's frames were of a scene."""
        return math.nan if self.lit else float(self.values[DARK])

    def known_dark(self) -> float:
        if math.isnan(self.dark):
            raise InputError(
                f"{self.path or 'the calibration'}: is of a scene, so its flux is no dark flux. Give that "
                "with --dark, or with --dark-map for `count`"
            )
        return self.dark

    @property
    def step(self) -> float:
        """The converter's step: 1 DN, unless the noise shows that the values were finer."""
        return 1.0 if self.noise >= MIN_NOISE_BINS else 2.0 ** math.floor(math.log2(self.noise / 8))

    @property
    def e_per_dn(self) -> float:
        """The true conversion factor, or NaN, which then spreads to whatever is given in electrons."""
        return self.result.e_per_dn or math.nan

    @property
    def has_errors(self) -> bool:
        return bool(np.isfinite(self.covariance).all())

    def with_dark(self, dark: float | None) -> "Calibration":
        """Return a copy with this dark flux, taken as exact. With None it must have one of its own."""
        if dark is None:
            self.known_dark()
            return self
        dark, others = checked(dark, "dark"), np.arange(len(NAMES)) != DARK
        covariance = np.where(np.outer(others, others), self.covariance, 0.0)
        return replace(self.with_value(DARK, dark), covariance=covariance, lit=False)

    def with_value(self, index: int, value: float) -> "Calibration":
        """Return a copy with one of `values`, such as that at `GAIN`, replaced and the same errors."""
        return replace(self, values=np.where(np.arange(len(NAMES)) == index, value, self.values))

    def readout_response(self, direction: str | None = None) -> ReadoutResponse:
        """Return the camera's read-out response, with its own direction unless one is given."""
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
        return replace(self.with_value(NOISE, noise), result=replace(self.result, deferred=0.0))

    def response(self, flux: float, *, step: float = 0.0, light: float = math.nan) -> Response:
        """Return the output's distribution in DN above the bias.

        With `light`, the register's charge is that of a pixel in that light, whatever `flux` is, and no
        electron enters the neighbouring pixel.
        """
        result, e_per_dn = self.result, working_e_per_dn(self.result)
        # A finite difference must not take the read noise below 0, or the gain below 1.
        values = np.append(np.maximum(self.values[:DARK], (-np.inf, 0, -np.inf, 1 / e_per_dn)), flux)
        params = params_from_dn(values, e_per_dn, result.stages)
        register = register_for(result.model, result.stages, params.gain, flux)
        growth = self.values[GROWTH] if "cic_per_flux" in result.parameters else None
        extras = Extras(result.deferred or None, math.isnan(light), growth, light)
        with jax.enable_x64(True):
            arguments = jax.tree.map(np.float64, (params, step * e_per_dn, extras))
            levels, above, density, *moments = map(np.asarray, stored_response(register, *arguments))
        moments_dn = Moments(*np.divide(moments, e_per_dn ** np.array([1, 2, 1, 2])))
        return Response(levels / e_per_dn, above, density * e_per_dn, moments_dn)

    def grid(self, step: float, highest: float) -> Grid:
        """Return the nodes for tables of readings up to `highest` DN above the bias, at any flux."""
        gain = float(self.response(0.0).moments.mean_slope)
        # The light makes about cic_per_flux·ln(gain) charges, and a neighbour may defer as many again.
        events = 1 + self.values[GROWTH] * math.log(max(gain * working_e_per_dn(self.result), 1))
        events *= 2 if self.result.deferred else 1
        highest = max(highest, gain * reach(0.0, self.noise / gain))
        flux = reach(max(highest, FULL_SCALE) / gain, self.noise / gain)
        return Grid.of(self.noise, gain, step, events, highest, flux)

    def without_light(self, level: float | None = None) -> Prediction:
        """Return `jaxcic.predict` in DN at no flux, with the converter's rounding taken as uniform noise."""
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
        steps *= np.where(steps[:, CIC, None] < 0, -1, 1)
        return [replace(self, values=self.values + NUDGE * step) for step in steps]

    def with_errors(self, function: Callable[["Calibration"], Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return a function's values and their errors, by linear propagation."""
        values = np.asarray(function(self), float)
        squares = np.full(values.shape, 0.0 if self.has_errors else np.nan)
        for each in self.nudged():
            squares += ((function(each) - values) / NUDGE) ** 2
        return values, np.sqrt(squares)

    def estimates(self, function: Callable[["Calibration"], Any]) -> list[Estimate]:
        """Return `with_errors` for a function that gives a list of numbers."""
        return list(map(Estimate, *(each.tolist() for each in self.with_errors(function))))

    def describe(self) -> str:
        model = f"{self.result.model} model" + (", posterior" if isinstance(self.result, Posterior) else "")
        growth = f", cic_per_flux {self.values[GROWTH]:.2g}" if self.values[GROWTH] else ""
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
                for name, value, error in zip(NAMES, self.values, errors, strict=True)
                if name in result.parameters
            },
        }


def checked(value: Any, name: str, *, positive: bool = False, most: float = 1e9) -> float:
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
