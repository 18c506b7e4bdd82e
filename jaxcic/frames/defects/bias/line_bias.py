"""Remove row and column bias (banding): both the part that all frames share, and each frame's own.

A line is a row (axis 0) or a column (axis 1). Frames that are `small` come in batches, with one frame in each
row. The peak is the main peak of a frame's histogram, which in a dark frame holds the empty pixels.
"""

from dataclasses import dataclass, field

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.frames.corrected import Corrected, evenly_chosen
from jaxcic.frames.defects.bias.line_pattern import Pattern, find_patterns, is_pattern, suspect_axes
from jaxcic.frames.options import DataOptions
from jaxcic.frames.parallel import mapped

_FRAMES = 8  # The patterns of this many frames are compared. Their mean has a third of the error of one.
_MAX_CLIPPED = 0.1  # If more of the peak is clipped, the lowest code is within 1.3σ and shifts the estimates.
_WEAK_PEAK = 0.2  # A smaller share of empty pixels (over 1.6 e⁻ per pixel) more than doubles a line's error.
_BAD_LINES = info("bad_lines", "Rows or columns whose bias is far off were left out.")
# Both tuples are indexed by axis. In a batch, the rows are frames and the columns are pixels.
_LINE_DEFECTS = (
    info("row_bias", "A bias that varies between rows was taken out."),
    info("column_bias", "A bias that varies between columns was taken out."),
)
_BATCH_DEFECTS = (
    info("frame_bias", "A bias that varies between small, pooled frames was taken out."),
    info("pixel_bias", "A bias that varies between the pixels of small frames was taken out."),
)
_CLIPPED = warning(
    "clipped_pattern",
    "Rows or columns differ in level, but too much of the peak is clipped to measure their bias. "
    "The read noise includes the pattern; raise the camera's bias.",
)
_FEW_EMPTY = warning(
    "weak_peak",
    "The bias varies between rows or columns, but few pixels are empty, so it is measured poorly. "
    "Give a prescan or a master bias, or use darker frames.",
)


@dataclass(frozen=True, eq=False)
class LineBias:
    """The row and column bias of frames of one `shape`.

    Attributes:
        steady: By axis, the pattern that all frames share.
        varying: The axes on which each frame's own pattern is sought.
        warnings: What made the steady patterns hard to measure.
    """

    shape: tuple[int, ...] = ()
    steady: dict[int, Pattern] = field(default_factory=dict)
    varying: tuple[int, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


def measure_line_bias(frames: list[Corrected], options: DataOptions, calibrating: bool) -> LineBias:
    """Return the patterns that a few frames of one shape share, and the axes on which they vary.

    `calibrating` is false when a calibration is applied to new frames. An axis on which these few frames show
    no pattern is then not searched in the others, because light could be mistaken for a pattern.
    """
    small = frames[0].cutout.small
    switches = (options.wants("row_bias") and (options.frame_bias or not small), options.wants("column_bias"))
    axes = [axis for axis in (0, 1) if switches[axis]]
    sample = evenly_chosen(frames, _FRAMES)
    patterns, warnings, suspects = zip(*mapped(lambda each: _own_patterns(each, axes), sample), strict=True)
    steady, varying = {}, []
    for axis in axes:
        seen = [by_axis[axis] for by_axis in patterns if axis in by_axis]
        if not seen:
            # If the lines differ in most frames and yet give no pattern, the cause is light: search no more.
            varies = calibrating and 2 * sum(axis in each for each in suspects) <= len(sample)
        elif 2 * len(seen) <= len(sample) or (axis == 0 and (small or len(seen) == 1)):
            varies = True  # Half of the frames lack it, or it is in the rows of a batch or of a lone frame.
        else:
            shared, varies = _shared_part(seen, sample[0].frame.hist.peak.noise)
            if shared is not None:
                steady[axis] = shared
        if varies:
            varying.append(axis)
    return LineBias(frames[0].cutout.shape, steady, tuple(varying), max(warnings, key=len))


def without_steady_lines(corrected: Corrected, lines: LineBias) -> Corrected:
    """Subtract the patterns that all frames of the measured shape share."""
    if corrected.cutout.shape != lines.shape:
        return corrected
    return _without_offsets(corrected, lines.steady).with_diagnostics(*lines.warnings)


def without_own_lines(corrected: Corrected, lines: LineBias) -> Corrected:
    """Measure and subtract the frame's own patterns. In a frame of another shape, all count as its own."""
    axes = [*lines.varying] if corrected.cutout.shape == lines.shape else [*lines.varying, *lines.steady]
    # A plain list of values is not `spatial`: it has no rows or columns.
    patterns, warnings, _ = _own_patterns(corrected, axes if corrected.cutout.spatial else [])
    return _without_offsets(corrected, patterns).with_diagnostics(*warnings)


def _own_patterns(
    corrected: Corrected, axes: list[int]
) -> tuple[dict[int, Pattern], tuple[Diagnostic, ...], list[int]]:
    """Return the frame's patterns, any warning, and the axes whose lines differ for whatever reason."""
    frame = corrected.frame
    suspects = suspect_axes(frame, axes)
    if not suspects or (corrected.cutout.small and not frame.has_bias_peak):
        return {}, (), suspects
    hist, peak = frame.hist, frame.hist.peak
    # A peak is clipped if the lowest code is within 3σ of it. That test needs a σ of more than one code.
    clipped = peak.noise > 1 and hist.codes[0] > peak.level - 3 * peak.noise
    if clipped and hist.counts[0] > _MAX_CLIPPED * peak.share * hist.total:
        return {}, (_CLIPPED,), suspects
    found = find_patterns(frame, suspects, axes)
    return found, (_FEW_EMPTY,) if found and peak.has_em_tail and peak.share < _WEAK_PEAK else (), suspects


def _shared_part(patterns: list[Pattern], noise: float) -> tuple[Pattern | None, bool]:
    """Return the mean of several frames' patterns, unless it is chance, and whether they differ from it."""
    if len(patterns) == 1:
        return patterns[0], False
    offsets, far = np.array([each.offsets for each in patterns]), np.array([each.far for each in patterns])
    number, mean, mostly_far = len(patterns), offsets.mean(axis=0), far.mean(axis=0) > 0.5
    error = float(np.mean([each.error for each in patterns]))
    # The factor is Bessel's correction. `far` marks the lines that are so far off that they are masked.
    departures = (offsets - mean).ravel() * (number / (number - 1)) ** 0.5
    changes = is_pattern(departures, np.asarray(error), noise) or bool((far != mostly_far).any())
    if changes and not is_pattern(mean.ravel(), np.asarray(departures.std() / number**0.5), noise):
        return None, True
    # `variance` is the relative change in the read noise's variance that subtracting a pattern causes.
    variance = float(np.mean([each.variance for each in patterns])) / number
    return Pattern(mean, mostly_far, variance, error / number**0.5), changes


def _without_offsets(corrected: Corrected, patterns: dict[int, Pattern]) -> Corrected:
    """Subtract the patterns, mask the lines that are far off, and record both."""
    if not patterns:
        return corrected
    defects = _BATCH_DEFECTS if corrected.cutout.small else _LINE_DEFECTS
    for axis, pattern in patterns.items():
        corrected = corrected.without(pattern.far, _BAD_LINES)
        if all(each.code != defects[axis].code for each in corrected.diagnostics):
            share = np.count_nonzero(pattern.offsets) / pattern.offsets.size
            corrected = corrected.with_defect(defects[axis], round(share * corrected.frame.hist.total))
        if pattern.variance:
            # This replaces any variance that the prescan recorded for the rows, whose residue is removed too.
            corrected = corrected.with_noise_variance_change(**{("rows", "columns")[axis]: pattern.variance})
    return corrected.shifted(sum((pattern.offsets for pattern in patterns.values()), np.zeros((1, 1))))
