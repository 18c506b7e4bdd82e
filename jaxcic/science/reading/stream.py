"""Each frame with its bias, and what the frames turn out to show."""

import math
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import digitise
from jaxcic.frames.corrected import CorrectedFrame, corrected_frames
from jaxcic.frames.defects.rays.streaks import Streaks
from jaxcic.frames.inputs import are_paths, list_files
from jaxcic.frames.options import DataOptions
from jaxcic.histogram.nonlinearity import Linearity
from jaxcic.results.fit_result import Estimate
from jaxcic.science.calibration import NOISE, Calibration
from jaxcic.science.reading import doubts
from jaxcic.science.reading.bias import NOISE_SAMPLE, BiasRecord, BiasTracker, ReadFrame, noise_shown
from jaxcic.science.reading.deferred import Deferral
from jaxcic.science.reading.gain_check import GainCheck
from jaxcic.science.reading.saturation import Ceiling, find_ceiling, given_ceiling

DATA_OPTIONS = (
    *("region", "units", "read", "prescan", "master_bias", "mask", "saturation", "progress"),
    *("mixed_settings", "cosmic_threshold", "cosmic_tail", "save_mask", "nonlinearity"),
)
_MOST_AHEAD = 256


class Reading:
    """Opens the data, and yields (frame, bias) once. `finish` then sets the last three attributes.

    Attributes:
        camera: The calibration, with the frames' own read noise where that is plainly more.
        step: The converter's, in DN.
        saturation: As given, in the DN of the frames that are yielded.
        header: The camera's settings, from the frames read so far.
        bias: What was taken from the frames.
        ceiling: Saturation, as given or found.
        shown_gain: The gain in DN that the frames themselves show, or NaN.
    """

    bias: BiasRecord
    ceiling: Ceiling | None
    shown_gain: Estimate

    def __init__(
        self,
        data: Any,
        camera: Calibration,
        bias_dn: float | None,
        cosmic_rays: bool | None,
        deferred_to: str | None,
        options: dict[str, Any],
        bias_share: float = 0.0,
    ) -> None:
        self.camera = self._calibration = camera
        self._given_bias = bias_dn
        self.settings = _checked_options(camera, bias_dn, options)
        self.deferral = Deferral.of(camera, deferred_to, self.settings.region is not None)
        asked = self.settings.cosmic_threshold is not None or self.settings.cosmic_tail is not None
        self._streaks = Streaks(camera.noise, camera.gain)
        watch = self._streaks if cosmic_rays is None and not asked else None
        self._masks_rays = watch is None and cosmic_rays is not False
        self.files = tuple(map(str, list_files(data))) if are_paths(data) else ()
        options = options | {"cosmic_rays": True if cosmic_rays is None else cosmic_rays}
        self._frames = corrected_frames(data, camera.result.e_per_dn, watch, **options)
        first = next(self._frames, None)
        if first is None:
            raise InputError("the data holds no frames")
        self.name, self.shape, self.header = first.name, first.pixels.shape, first.camera
        self.step = _converter_step(first, camera, self.settings)
        self._linear, self.saturation = None, self.settings.saturation
        if self.settings.nonlinearity is not None:
            gain = self.header.get("gain", {}).get("value") or camera.gain * (camera.result.e_per_dn or 0)
            self._linear = Linearity(self.settings.nonlinearity, gain or None)
            if self.saturation is not None:
                self.saturation = float(self._linear(self.saturation, camera.bias))
        # Charge from a bright neighbour would pass for bias, so the bias is measured with it moved back.
        moved = self.deferral.moved_back(camera)
        more = islice(self._frames, min(NOISE_SAMPLE // first.pixels.size, _MOST_AHEAD))
        self._ahead = list(map(self._prepared, chain([first], more)))
        self._widening = noise_shown(moved, self.step, self._ahead) / moved.noise
        if self._widening > 1:
            self.camera = camera.with_value(NOISE, self._widening * camera.noise)
            moved = self.deferral.moved_back(self.camera)
        self._tracker = BiasTracker(moved, self.step, bias_dn, bias_share)
        self._gain = GainCheck(moved, self.shape)
        self._flat = self.deferral.undone(np.ones(self.shape, np.float32))

    def __iter__(self) -> Iterator[tuple[ReadFrame, float]]:
        seen = False
        for frame, bias in self._tracker.follow(chain(self._ahead, map(self._prepared, self._frames))):
            seen = seen or not frame.bad.all()
            if self._linear is not None:
                frame = self._moved(self._linear(frame.pixels, bias), frame.bad)
            self._gain.add(frame, bias)
            yield frame, float(bias)
        if not seen:
            raise InputError(f"{self.name}: every pixel of every frame is masked or not finite")

    def _prepared(self, frame: CorrectedFrame) -> ReadFrame:
        if frame.pixels.shape != self.shape:
            raise InputError(
                f"{frame.name}: has shape {frame.pixels.shape}, but {self.name} has {self.shape}"
            )
        self.header = frame.camera
        return self._moved(frame.pixels, frame.bad)

    def _moved(self, pixels: np.ndarray, bad: np.ndarray) -> ReadFrame:
        moved = pixels
        if self.deferral.direction:
            moved = self.deferral.undone(moved.astype(np.float32) - self.camera.bias)
            moved += self.camera.bias
        return ReadFrame(pixels, bad, moved)

    def above_bias(self, moved: np.ndarray, bias: float) -> np.ndarray:
        """Take the bias from a frame's `moved` pixels, in place."""
        # At the start of a line, moving charge back changes a constant too.
        drift = bias - self.camera.bias
        moved -= self._flat * drift + self.camera.bias if self.deferral.direction else bias
        return moved

    def finish(self, highest: np.ndarray, mean: np.ndarray, number: np.ndarray, level: float | None) -> None:
        """Takes each pixel's highest raw value, mean above the bias and number of values; and a threshold."""
        self.bias = self._tracker.record()
        if self.saturation is None:
            self.ceiling = find_ceiling(self.camera, self.step, self.bias.mean, highest, mean, number)
        else:
            self.ceiling = given_ceiling(self.camera, self.step, self.bias.mean, self.saturation, level)
        bias_known = self._given_bias is not None or not self.bias.assumed
        self.shown_gain = self._gain.measure(self.saturated_above - self.bias.highest, bias_known)

    @property
    def saturated_above(self) -> float:
        """In raw DN; infinite without saturation."""
        return math.inf if self.ceiling is None else self.ceiling.lowest

    @property
    def borrowed_bias(self) -> float:
        """The share of the frames that took the calibration's bias, and with it its error."""
        bias = self.bias
        return bias.assumed / (bias.assumed + bias.measured + bias.carried) * (self._given_bias is None)

    def record(self, options: dict[str, Any]) -> dict[str, Any]:
        """The fields of a `Counted` that the pass knows, with the caller's own `options` added."""
        own = {"bias_dn": self._given_bias, "cosmic_rays": self._masks_rays or self._streaks.found}
        return {
            "shown_gain_dn": self.shown_gain,
            "saturation": None if self.ceiling is None else self.ceiling.level,
            "bias_dn": self.bias,
            "files": self.files,
            "options": self.settings.record() | own | options,
            "_calibration": self._calibration,
        }

    def warnings(self, flux: np.ndarray, less_dark: bool = False) -> Iterator[Diagnostic]:
        """What the headers and the empty pixels say against the calibration. `flux` is of each pixel."""
        camera = self.camera
        yield from (warning("calibration_errors", text) for text in camera.warnings())
        if self._streaks.doubtful:
            yield warning(
                "streaks", "the frame has streaks along its rows; if they are cosmic rays, give --cosmic-rays"
            )
        if self._linear is None and any(each.kind == "nonlinearity" for each in camera.result.findings):
            yield warning(
                "nonlinearity_not_given",
                "the calibration was made with a table of non-linearity; give it here too, with "
                "--nonlinearity",
            )
        yield from doubts.of_settings(camera, self.header, less_dark)
        given = self._given_bias is not None
        yield from doubts.of_empty_pixels(camera, self.bias, self._widening, flux, given)


def _checked_options(camera: Calibration, bias_dn: Any, options: dict[str, Any]) -> DataOptions:
    if bias_dn is not None and not (isinstance(bias_dn, int | float | np.number) and math.isfinite(bias_dn)):
        raise InputError(f"bias_dn must be a number of DN, not {bias_dn!r}")
    if unknown := [name for name in options if name not in DATA_OPTIONS]:
        raise InputError(
            f"there is no option {unknown[0]!r} here; the data options are {', '.join(DATA_OPTIONS)}"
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
