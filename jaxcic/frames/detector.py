"""One model of the detector: `measure` it from some frames, and then `correct` any frame with it.

Codes are the converter's integer values (ADU), lines are rows or columns, and rays are cosmic rays. The
read-out response is the spread of a pixel's signal into those read after it, as by deferred charge (CTI).
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from jaxcic.diagnostics import Diagnostic
from jaxcic.frames.converter_grid import ConverterGrid, digitise
from jaxcic.frames.converter_limits import ConverterLimits
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.cropping import Cutout, errors_about
from jaxcic.frames.defects import filled_areas, hot, stack_checks
from jaxcic.frames.defects.bias import line_bias, pixel_pattern
from jaxcic.frames.defects.bias.master import without_master_bias
from jaxcic.frames.defects.bias.prescan import without_prescan_bias
from jaxcic.frames.defects.rays import search
from jaxcic.frames.frame import Frame
from jaxcic.frames.options import DataOptions
from jaxcic.frames.parallel import mapped
from jaxcic.frames.response.measuring import measure_response
from jaxcic.frames.response.response import ReadoutResponse, without_response


@dataclass(frozen=True, eq=False)
class KnownProperties:
    """What a saved calibration knows of the detector, for use on frames that are too bright to show it.

    Attributes:
        pattern: The steady bias pattern of the frames' region, in the data's own units, if there is one.
        bias: The bias, in the same units.
        rays: Whether the user asked to mask cosmic rays. If not, only frames with ray tails are searched.
    """

    response: ReadoutResponse
    pattern: np.ndarray | None
    bias: float
    rays: bool


@dataclass(frozen=True, eq=False)
class Detector:
    """All that is needed to correct a frame. Patterns are in codes, and belong to regions of `shape`.

    Attributes:
        known: What a saved calibration supplies; None if these frames are to make the calibration.
        limits: The codes at which the converter clips and saturates, where it does.
        undo: Whether to deconvolve the read-out response. A fit leaves a small one to the likelihood.
        lines: The bias of rows and columns: a steady part, and a part that is each frame's own.
        rays: How to recognise cosmic rays; None if they are not sought.
        ripples: Whether each frame is searched for a periodic bias pattern, as from electrical pick-up.
        max_log_range: A frame is odd, and rejected, if the log of its interdecile range exceeds this.
        is_averaged: Whether values that step by 1/N DN are means of N readings; None if that is not known.
        diagnostics: Errors that show only in a stack of frames.
    """

    options: DataOptions
    grid: ConverterGrid
    shape: tuple[int, ...]
    known: KnownProperties | None = None
    limits: tuple[int | None, int | None] = (None, None)
    response: ReadoutResponse = field(default_factory=ReadoutResponse)
    undo: bool = False
    lines: line_bias.LineBias = field(default_factory=line_bias.LineBias)
    rays: search.RayCriteria | None = None
    ripples: bool = False
    fixed_pattern: pixel_pattern.FixedPattern | None = None
    hot_pixels: np.ndarray | None = None
    max_log_range: float = math.inf
    is_averaged: bool | None = None
    diagnostics: tuple[Diagnostic, ...] = ()

    def is_odd(self, corrected: Corrected) -> bool:
        """Return whether this frame holds far more charge than most frames of the sample."""
        return corrected.cutout.is_image and stack_checks.log_range(corrected) > self.max_log_range


def correct(detector: Detector, cutout: Cutout) -> Corrected | None:
    """Return the corrected frame, or None if it is blank. Frames may come in any order, on any thread."""
    if (corrected := _as_codes(cutout, detector.grid, detector.options)) is None:
        return None
    corrected = line_bias.without_steady_lines(_without_response(detector, corrected), detector.lines)
    levelled = line_bias.without_own_lines(corrected, detector.lines)
    # A ray can bias the estimate of its own row or column, so the search also sees the unlevelled frame.
    corrected = search.without_rays(corrected, levelled, detector.rays, detector.lines)
    return _without_pixel_defects(detector, _without_ripples(detector, corrected))


def measure(
    sample: list[Cutout], options: DataOptions, known: KnownProperties | None = None, whole: bool = False
) -> tuple[Detector | None, list[Corrected | None]]:
    """Measure the detector, and return it with the corrected sample. It is None if all frames are blank.

    The options' switches say which defects are sought. `whole` says that the sample is the entire recording.
    """
    first = next(filter(None, (_as_codes(cutout, None, options) for cutout in sample)), None)
    if first is None:
        return None, [None] * len(sample)
    detector = Detector(options, first.grid, first.cutout.shape, known)
    coded = list(mapped(lambda c: first if c is first.cutout else _as_codes(c, first.grid, options), sample))
    frames = [each for each in coded if each is not None]
    detector = _with_converter(detector, frames, whole)
    if known is not None:
        detector = replace(detector, response=known.response, undo=known.response.direction is not None)
    detector, corrected = _with_lines_and_rays(detector, frames)
    comparable = _comparable(detector, corrected)
    if known is None and options.wants("deferred_charge") and comparable:
        response, faults = measure_response(comparable)
        detector = replace(detector, response=response, diagnostics=detector.diagnostics + faults)
        if not response.is_small:
            # The response widens the peak, and makes single electrons look like small rays. Measure again.
            detector, corrected = _with_lines_and_rays(replace(detector, undo=True), frames)
    detector, corrected = _with_pixel_defects(detector, corrected)
    remaining = iter(corrected)
    return detector, [each and next(remaining) for each in coded]  # Blank frames stay None.


def _comparable(detector: Detector, frames: list[Corrected], images: bool = False) -> list[Corrected]:
    """Return the distinct frames of the detector's shape. With `images`, skip batches of small frames."""
    return [
        each
        for each in frames
        if each.cutout.shape == detector.shape and each.cutout.spatial and not each.cutout.is_copy
        if each.cutout.is_image or not images
    ]


def _with_converter(detector: Detector, frames: list[Corrected], whole: bool) -> Detector:
    """Add the converter's limits, and any signs that the frames are not its raw output."""
    limits = ConverterLimits(replace(detector.options, saturation=None))
    for each in frames:
        limits.add(each.raw)
    detector = replace(detector, limits=(limits.floor(detector.grid), limits.ceiling(detector.grid)))
    if not detector.options.clean or not (images := _comparable(detector, frames, images=True)):
        return detector
    faults = stack_checks.own_mean_subtracted(images) if whole and detector.known is None else ()
    return replace(detector, is_averaged=stack_checks.is_averaged(images), diagnostics=faults)


def _with_lines_and_rays(detector: Detector, frames: list[Corrected]) -> tuple[Detector, list[Corrected]]:
    """Measure the row and column bias, and then the cosmic rays. Return the frames without them too."""
    options, known, lines, rays = detector.options, detector.known, line_bias.LineBias(), None
    frames = list(mapped(partial(_without_response, detector), frames))
    comparable = _comparable(detector, frames)
    # Without empty pixels, light is easily mistaken for a bias pattern and would be lost from a flux map.
    if comparable and (known is None or all(each.frame.has_bias_peak for each in comparable)):
        lines = line_bias.measure_line_bias(comparable, options, calibrating=known is None)
    frames = list(mapped(partial(line_bias.without_steady_lines, lines=lines), frames))
    levelled = list(mapped(partial(line_bias.without_own_lines, lines=lines), frames))
    if options.wants("cosmic_rays") and (images := _comparable(detector, levelled, images=True)):
        asked = known is not None and known.rays
        tails_only = known is not None and not asked and not any(map(search.has_long_tails, comparable))
        rays = search.measure_rays([] if tails_only else images, options, asked)
        # `measure_rays` may set `tails_only`, since a fit rejects rays that have no tail as outliers. Flux
        # maps and saved masks have no such step, so for them its choice is overruled.
        if known is not None or options.save_mask is not None:
            rays = replace(rays, tails_only=tails_only)
    pairs = list(zip(frames, levelled, strict=True))
    frames = list(mapped(lambda pair: search.without_rays(*pair, rays, lines), pairs))
    return replace(detector, lines=lines, rays=rays), frames


def _with_pixel_defects(detector: Detector, frames: list[Corrected]) -> tuple[Detector, list[Corrected]]:
    """Measure ripples, odd frames, the fixed pattern and hot pixels. Return the frames without them too."""
    options = detector.options
    if options.wants("fixed_pattern"):
        probes = _comparable(detector, frames, images=True)[:2]  # Two frames decide whether all are searched.
        detector = replace(detector, ripples=any(pixel_pattern.find_ripples(each.frame) for each in probes))
        frames = list(mapped(partial(_without_ripples, detector), frames))
    if detector.known is not None or not options.clean:
        return detector, frames
    images = _comparable(detector, frames, images=True)
    detector = replace(detector, max_log_range=stack_checks.max_log_range(images))
    # A master bias has removed the fixed pattern already.
    if options.fixed_pattern and options.master_bias is None:
        images = [each for each in images if not detector.is_odd(each)]
        if len(images) > 1:
            detector = replace(detector, fixed_pattern=pixel_pattern.measure_fixed_pattern(images))
        elif len(frames) == len(images) == 1:
            frames = [pixel_pattern.with_pattern_warning(frames[0])]
    frames = list(mapped(partial(_without_pixel_defects, detector), frames))
    if options.hot_pixels:
        ordinary = [each for each in _comparable(detector, frames) if not detector.is_odd(each)]
        detector = replace(detector, hot_pixels=hot.measure_hot_pixels(ordinary))
        frames = [_without_pixel_defects(replace(detector, fixed_pattern=None), each) for each in frames]
    return detector, frames


def _as_codes(cutout: Cutout, grid: ConverterGrid | None, options: DataOptions) -> Corrected | None:
    """Convert the frame to codes, and subtract any master bias and prescan. Return None if it is blank."""
    bad = cutout.bad
    good = cutout.pixels.ravel() if bad is None else cutout.pixels[~bad]
    # A blank frame has only one value. A look at the first few pixels spares most frames the full test.
    if not good.size or (np.all(good[:64] == good[0]) and np.all(good == good[0])):
        return None
    with errors_about(cutout.name):
        grid, frame = digitise(cutout.pixels, bad, grid)
    bad = None if bad is None else cutout.laid_out(bad)
    frame = Frame(cutout.laid_out(frame.codes), bad, frame.hist, cutout.laid_out(frame.bias_pattern))
    corrected = Corrected(frame, cutout, frame.hist, grid, cutout.diagnostics)
    if cutout.is_image and options.wants("censoring"):
        corrected = filled_areas.without_padding(corrected)
    if cutout.is_image and options.wants("cosmic_rays"):
        corrected = filled_areas.without_saturated_rows(corrected)
    return without_prescan_bias(without_master_bias(corrected))


def _without_response(detector: Detector, corrected: Corrected) -> Corrected:
    """Undo the read-out response, and then subtract a calibration's saved bias pattern."""
    known, cutout = detector.known, corrected.cutout
    if detector.undo and cutout.spatial:
        bias = None if known is None else detector.grid.code(known.bias)
        corrected = without_response(corrected, detector.response, detector.limits, bias)
    if known is not None and known.pattern is not None and cutout.shape == detector.shape:
        pattern = known.pattern.reshape(1, -1) if cutout.small else known.pattern
        corrected = corrected.shifted(pattern / detector.grid.step)
    return corrected


def _without_ripples(detector: Detector, corrected: Corrected) -> Corrected:
    searched = detector.ripples and corrected.cutout.is_image
    return pixel_pattern.without_ripples(corrected) if searched else corrected


def _without_pixel_defects(detector: Detector, corrected: Corrected) -> Corrected:
    if corrected.cutout.shape != detector.shape or not corrected.cutout.spatial:
        return corrected
    if detector.fixed_pattern is not None:
        corrected = pixel_pattern.without_fixed_pattern(corrected, detector.fixed_pattern)
    if detector.hot_pixels is not None:
        corrected = hot.without_hot_pixels(corrected, detector.hot_pixels)
    return corrected
