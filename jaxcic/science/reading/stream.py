"""Read frames, correct them as their calibration prescribes, and measure their bias, saturation and gain."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.errors import InputError
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.converter_limits import ConverterLimits
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.cropping import Cutout, cutouts
from jaxcic.frames.defects.rays.clusters import find_streaks
from jaxcic.frames.defects.rays.search import RAYS
from jaxcic.frames.detector import KnownProperties, correct, measure
from jaxcic.frames.inputs import Raw, are_paths, array_stream, file_stream, list_files
from jaxcic.frames.options import DataOptions
from jaxcic.frames.parallel import mapped
from jaxcic.frames.references import References
from jaxcic.frames.sampling import take_sample
from jaxcic.frames.saved_detector import saved_pattern
from jaxcic.frames.saved_mask import SavedMask
from jaxcic.histogram.nonlinearity import Linearity
from jaxcic.science.calibration import Calibration
from jaxcic.science.reading import mismatches
from jaxcic.science.reading.bias import NOISE_SAMPLE, BiasTracker, ReadFrame, observed_noise
from jaxcic.science.reading.gain_check import GainCheck, gain_mismatch

DATA_OPTIONS = (
    *("region", "units", "read", "prescan", "master_bias", "mask", "saturation", "progress"),
    *("mixed_settings", "cosmic_threshold", "cosmic_tail", "save_mask", "nonlinearity"),
)
_MAX_AHEAD = 256  # At most this many frames are read ahead to measure the read noise.
_SAMPLE_PIXELS = 1 << 19  # The converter's step and the detector's defects are sought in this many pixels.
_SMEAR = 3.0  # Subtracting a bias pattern smears saturated values over up to this many read noises.
# The calibration's saturation is ignored if values exceed it by this share of its height above the bias.
_BEYOND_SATURATION = 0.1
_MIN_CEILING = 20  # A pile-up within this many read noises of the bias is not saturation.
_NOISE_REACH = 5  # A saturation that is given must lie this many read noises above the bias.
# The frames' own converter step is used if it is at most this many read noises, and this many pixels show it.
_MAX_STEP, _MIN_STEP_PIXELS = 4, 100
_BINS_PER_NOISE = 8  # Values that show no converter step are given this many steps to a read noise.
# With `per_frame`, each frame has its own result, which carries its bias error in full. That matters more at
# low gain, so the bias is measured in a share of the pixels that is this many times (read noise / gain)².
_BIAS_SHARE = 15


class Ceiling(NamedTuple):
    """Saturation in corrected DN: saturated values scatter around `level`, and none is below `lowest`."""

    level: float
    lowest: float


class FrameReader:
    """Makes one pass over raw frames, with `signals`. The attributes from `frames` on are known after it.

    Attributes:
        response: How the read-out spreads a pixel's signal to later ones; undone if its direction is known.
        settings: The caller's `options`, checked. The other arguments are as for `jaxcic.count`.
        camera: The calibration for the corrected frames, with their own read noise if that is clearly higher.
        step: The converter's step, in DN.
        saturation: The saturation that was given, in corrected DN.
        header: The camera's settings, from the frames read so far.
        frames: The number of frames that were read.
        highest: Each pixel's highest corrected DN, with the bias in it; −∞ if it was always masked.
        readings: The number of frames in which each pixel was not masked.
        mean_dn: Each pixel's mean DN above the bias; NaN if it was always masked.
        bias: A summary of the bias levels of the frames.
        ceiling: The saturation that was given or that the frames show, or None.
        observed_gain: The gain in DN/e⁻ from the frames' own noise, or NaN.
    """

    def __init__(
        self,
        data: Any,
        camera: Calibration,
        bias_dn: float | None,
        cosmic_rays: bool | None,
        deferred_to: str | None,
        options: dict[str, Any],
        per_frame: bool = False,
    ) -> None:
        self._calibration, self._given_bias = camera, bias_dn
        self.settings = settings = _checked_options(camera, bias_dn, options)
        self.response = camera.readout_response(deferred_to)
        has_ray_options = settings.cosmic_threshold is not None or settings.cosmic_tail is not None
        self._masks_rays = has_ray_options if cosmic_rays is None else bool(cosmic_rays)
        # Each frame's bias is measured here, from the calibration's own shape of the peak.
        self._options = replace(settings, cosmic_rays=cosmic_rays is not False, frame_bias=False)
        stream = file_stream(list_files(data), settings) if are_paths(data) else array_stream(data, settings)
        self._stream, self.files, self.header = stream, stream.files, stream.settings.camera
        self._limits, self._masks = ConverterLimits(replace(settings, saturation=None)), SavedMask(settings)
        self._streaks = False
        self._rest = self._unbatched(self._measured())
        self._linear, self.saturation = None, settings.saturation
        if settings.nonlinearity is not None:
            gain = self.header.get("gain", {}).get("value") or camera.gain * (camera.result.e_per_dn or 0)
            self._linear = Linearity(settings.nonlinearity, gain or None)
            if self.saturation is not None:
                self.saturation = float(self._linear(self.saturation, camera.bias))
        bias_share = _BIAS_SHARE * (camera.noise / camera.gain) ** 2 if per_frame else 0.0
        camera = camera.after_undoing(self.response, self.step)
        self._ahead = list(islice(self._rest, 1 + min(NOISE_SAMPLE // math.prod(self.shape), _MAX_AHEAD)))
        self._widening = observed_noise(camera, self.step, self._ahead) / camera.noise
        self.camera = replace(camera, noise=self._widening * camera.noise)
        self._tracker = BiasTracker(self.camera, self.step, bias_dn, bias_share)
        self._gain = GainCheck(self.camera, self.shape)

    def _measured(self) -> Iterator[tuple[Cutout, Corrected | None]]:
        """Measure what the calibration does not record, such as the converter's step, and correct all frames.

        Each item is a frame, or a batch of small ones, cut to the region; and its corrected form, if any.
        """
        stream, camera, self._references = self._stream, self._calibration, References(self.settings)
        sample = take_sample(stream, _SAMPLE_PIXELS)
        if not (frames := list(self._cut(sample.frames))):
            raise InputError("the data holds no frames")
        self.name, self.shape = frames[0].name, frames[0].shape
        electrons = stream.settings.units(self.settings.units) == "electrons"
        self._per_dn = (camera.result.e_per_dn or 1.0) if electrons else 1.0  # The data's units in a DN.
        pattern = saved_pattern(camera.result.detector, frames[0])
        pattern = None if pattern is None else pattern * self._per_dn
        bias = (camera.bias if self._given_bias is None else self._given_bias) * self._per_dn
        known = KnownProperties(self.response, pattern, bias, self._masks_rays)
        detector, corrected = measure(frames, self._options, known)
        self.step = camera.step
        self._grid = ConverterGrid(0.0, 1.0) if detector is None else detector.grid
        if detector is not None:
            if electrons:
                factor = stream.settings.conversion(camera.result.e_per_dn, detector.grid, "electrons")
                self._per_dn = factor or 1.0
            step = detector.grid.step / self._per_dn
            # Values that are not the converter's codes were calibrated with its rounding in the read noise.
            if not detector.grid.is_adc_grid:
                self.step = min(camera.step, camera.noise / _BINS_PER_NOISE)
            elif step <= _MAX_STEP * camera.noise and sum(f.pixels.size for f in frames) >= _MIN_STEP_PIXELS:
                self.step = step
        if sample.whole:
            return zip(frames, corrected, strict=True)
        raw = stream.start() if sample.rest is None else chain(sample.frames, sample.rest)
        every = self._cut(raw)
        return mapped(lambda cutout: (cutout, None if detector is None else correct(detector, cutout)), every)

    def _cut(self, frames: Any) -> Iterator[Cutout]:
        for each in cutouts(frames, self._options, self._references):
            if isinstance(each, Raw):
                raise InputError(f"{each.name}: is a histogram, and holds no frames")
            yield each

    def _unbatched(self, frames: Iterator[tuple[Cutout, Corrected | None]]) -> Iterator[ReadFrame]:
        """Yield single frames in DN, and gather the evidence of saturation and cosmic rays on the way."""
        done = 0
        for cutout, corrected in frames:
            if cutout.shape != self.shape:
                raise InputError(f"{cutout.name}: has shape {cutout.shape}, but {self.name} has {self.shape}")
            if corrected is not None:
                values, bad = corrected.values(), corrected.frame.bad
                self._limits.add(corrected.raw)
                self._masks_rays |= any(each.code == RAYS.code for each in corrected.diagnostics)
                # Streaks along the rows may be rays' tails. They are reported only for a lone frame.
                self._streaks |= self._stream.total == 1 and bool(find_streaks(corrected.frame)[0].size)
            else:
                # A frame of one value has nothing to correct, but may be saturated throughout.
                values, bad = cutout.pixels.astype(np.float32), cutout.bad
                if bad is None:
                    self._limits.add(CodeCounts.of(np.rint(self._grid.code(values)).astype(int)))
            self._masks.add(cutout, bad)
            values = (values if self._per_dn == 1 else values / self._per_dn).reshape(-1, *self.shape)
            bad = np.zeros(values.shape, bool) if bad is None else bad.reshape(values.shape)
            for frame in map(ReadFrame, values, bad):
                yield frame
                done += 1
                if self.settings.progress is not None:
                    self.settings.progress(done, self._stream.total)
        self._masks.write()

    def signals(
        self, threshold: float | None = None, clip: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yield each frame as float32 DN above its bias, with 0 where it is masked; its mask; and its bias.

        A `threshold`, in DN above the bias, must lie below any given `saturation`. With `clip`, values above
        that saturation are lowered to it.
        """
        self.frames, self.highest = 0, np.full(self.shape, -np.inf, np.float32)
        total, masked = np.zeros(self.shape), np.zeros(self.shape, np.int32)
        for frame, bias in self._tracker.follow(chain(self._ahead, self._rest)):
            if self._linear is not None:
                frame = frame._replace(pixels=self._linear(frame.pixels, bias))
            self._gain.add(frame, bias)
            signal, bad = frame.pixels.astype(np.float32, order="C"), np.flatnonzero(frame.bad)
            if clip and self.saturation is not None:
                np.minimum(signal, self.saturation, out=signal)
            signal.put(bad, -np.inf)
            np.maximum(self.highest, signal, out=self.highest)
            signal -= np.float32(bias)
            signal.put(bad, 0)
            masked.ravel()[bad] += 1
            total += signal
            self.frames += 1
            yield signal, frame.bad, float(bias)
        self.readings, self.bias = self.frames - masked, self._tracker.record()
        if not self.readings.any():
            raise InputError(f"{self.name}: every pixel of every frame is masked or not finite")
        self.mean_dn = total / np.where(self.readings, self.readings, np.nan)
        self.ceiling = self._checked_ceiling(threshold or 0)
        bias_known = self._given_bias is not None or not self.bias.assumed
        self.observed_gain = self._gain.measure(self.saturated_above - self.bias.highest, bias_known)

    def _checked_ceiling(self, threshold: float) -> Ceiling | None:
        """Return the saturation that was given or found, allowing for what the corrections did to it."""
        saturation, bias, noise = self.saturation, self.bias.mean, self.camera.noise
        least = bias + max(_NOISE_REACH * noise, threshold) + 2 * self.step
        if saturation is not None and saturation < least:
            raise InputError(
                f"saturation at {saturation:g} DN must lie above the read noise and any threshold"
            )
        ceiling = self._found_ceiling() if saturation is None else Ceiling(saturation, saturation)
        if ceiling is None:
            return None
        return Ceiling(ceiling.level, self.response.saturated_from(ceiling.lowest, bias) - _SMEAR * noise)

    def _found_ceiling(self) -> Ceiling | None:
        """Return the saturation that a fit of these frames would find, or else that of the calibration."""
        grid, counts, bias = self._grid, self._limits.counts, self.bias.mean
        if not counts.total:
            return None
        grid = replace(grid, origin=grid.origin / self._per_dn, step=grid.step / self._per_dn)
        code, highest = self._limits.ceiling(grid), grid.value(counts.codes[-1])
        saved = self._calibration.result.detector.get("saturation_dn", math.inf)
        if code is None and saved <= highest <= saved + _BEYOND_SATURATION * (saved - bias):
            code = math.ceil(grid.code(saved))
        if code is None or highest < bias + _MIN_CEILING * self.camera.noise:
            return None
        # `code` is the first saturated code, and `typical` is the median of the codes from it up.
        typical = round(counts.at_rank(counts.total - counts.above(code - 1) / 2))
        levels = grid.value(np.array([typical, code]))
        return Ceiling(*map(float, levels if self._linear is None else self._linear(levels, bias)))

    @property
    def saturated_above(self) -> float:
        """The corrected DN above which a reading counts as saturated; infinite without saturation."""
        return math.inf if self.ceiling is None else self.ceiling.lowest

    @property
    def assumed_bias_share(self) -> float:
        """The share of the frames that took the calibration's bias, and with it its error."""
        return self.bias.assumed / self.frames if self._given_bias is None else 0.0

    def record(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return the fields that flux maps and movies share, with the caller's own `options` added."""
        own = {"bias_dn": self._given_bias, "cosmic_rays": self._masks_rays}
        return {
            "shown_gain_dn": self.observed_gain,
            "saturation": None if self.ceiling is None else self.ceiling.level,
            "bias_dn": self.bias,
            "files": self.files,
            "camera": self.header,
            "options": self.settings.record() | own | options,
            "_calibration": self._calibration,
        }

    def warnings(self, flux: np.ndarray, less_dark: bool = False) -> Iterator[Diagnostic]:
        """Warn where the headers or the frames contradict the calibration.

        `flux` is each pixel's, in e⁻. `less_dark` says that the calibration's dark flux is subtracted.
        """
        camera = self.camera
        yield from (warning("calibration_errors", text) for text in camera.warnings())
        if self._streaks and not self._masks_rays and self._options.cosmic_rays:
            message = "the frame has streaks along its rows; if they are cosmic rays, give --cosmic-rays"
            yield warning("streaks", message)
        if self._linear is None and any(each.kind == "nonlinearity" for each in camera.result.findings):
            message = "the calibration was made with a table of non-linearity; give it here too"
            yield warning("nonlinearity_not_given", f"{message}, with --nonlinearity")
        if self._linear is not None:
            yield from self._linear.diagnostics
        yield from mismatches.of_settings(camera, self.header, less_dark)
        yield from self._references.differences(self.header)
        given = self._given_bias is not None
        yield from mismatches.of_empty_pixels(camera, self.bias, self._widening, flux, given)
        yield from self._gain.drift()
        if self.response.share and self.response.direction is None:
            yield warning(
                "deferred_direction_unknown",
                f"{100 * self.response.share:.2g} % of each pixel's charge is deferred to a neighbour, and "
                "stays there, because the calibration does not say which. Give it with --deferred-to",
                fraction=self.response.share,
            )
        yield from gain_mismatch(camera, self.observed_gain)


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
