"""Assemble the counts of a pass over the frames into one histogram on common bins.

The histogram has a row for each frame. In a scene (frames whose light is uneven or varies) it has a row for
each brightness level instead. `grid` converts ADC codes to DN. Pixels beyond a `Limit` are dropped ("cut"),
counted without their values ("censored"), or absent ("open").
"""

import math
from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.errors import InputError
from jaxcic.frames import uniformity
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.cropping import errors_about
from jaxcic.frames.inputs import Stream
from jaxcic.frames.saved_detector import saved_detector
from jaxcic.histogram.bin_limits import choose_limits
from jaxcic.histogram.conversion import error_of
from jaxcic.histogram.counting import FrameCounter
from jaxcic.histogram.counts import (
    NO_OFFSET,
    OFFSET_NODES,
    Counts,
    Limit,
    bin_count,
    node_weights,
    without_empty_groups,
)
from jaxcic.histogram.dnl import check_dnl
from jaxcic.histogram.nonlinearity import linearised
from jaxcic.histogram.rows import Groups
from jaxcic.histogram.scene import SceneCounter

MAX_BINS = 1 << 17  # Twice the codes of a 16-bit converter.
_MAX_ENTRIES = 1 << 29  # The limit on rows × bins, which bounds the memory.
_MAX_BIN_NOISES = 4  # Bins wider than this many read noises would not resolve the zero-electron peak.
_CUT_CLEARANCE = 4  # A lower cut this many bins below all of a scene's values is taken to remove nothing.


def assemble(counter: FrameCounter, stream: Stream, e_per_dn: float | None) -> Counts:
    """Return the histogram of a finished pass, in DN."""
    options, groups, grid, detector = counter.options, counter.groups, counter.grid, counter.detector
    if grid is None or not groups.peaks:
        raise InputError(counter.first_blank or f"{stream.name}: holds no frames")
    units = stream.settings.units(options.units)
    is_averaged = detector.is_averaged if detector else None
    e_per_dn = stream.settings.conversion(e_per_dn, grid, units, is_averaged)
    if units == "electrons" and e_per_dn is not None:
        step = grid.step / e_per_dn
        if grid.is_adc_grid and abs(step - round(step)) < 1e-4 * step:  # It is whole but for round-off.
            step = float(round(step))
        grid = replace(grid, origin=grid.origin / e_per_dn, step=step)
    with errors_about(stream.name):
        # A scene's bright pixels would look like outliers. Its true outliers were rejected while counting, by
        # comparing each value with the intensity that neighbouring pixels and frames predict.
        cut_outliers = not isinstance(counter, SceneCounter)
        low, high, at_limits = choose_limits(counter, grid, cut_outliers)
        if isinstance(counter, SceneCounter):
            histogram = without_empty_groups(_scene_histogram(counter, grid, low, high))
        else:
            histogram = without_empty_groups(_lay_out(groups, grid, low, high))
    counter.masks.write()
    found = [warning("file_note", note) for note in stream.notes]
    found += [*stream.settings.diagnostics, *counter.diagnostics, *at_limits]
    if options.wants("converter_codes") and grid.is_adc_grid:
        found += check_dnl(counter.limits.counts, groups.peaks, grid)
    histogram = _with_light(_with_detector(histogram, counter, grid), counter, grid, stream.total)
    histogram = replace(
        histogram,
        e_per_dn=None if e_per_dn is None else float(e_per_dn),
        e_per_dn_error=error_of(e_per_dn),
        noise_scale=groups.noise_scale,
        diagnostics=(*found, *histogram.diagnostics),
        camera=stream.settings.camera,
        files=stream.files,
        options=options.record(),
        frames_read=counter.frames,
    )
    return histogram if options.nonlinearity is None else linearised(histogram, options.nonlinearity)


def _scene_histogram(counter: SceneCounter, grid: ConverterGrid, low: Limit, high: Limit) -> Counts:
    groups = counter.groups
    bin_width = counter.fill_rows(high.code if high.kind == "censored" else None)
    if not bin_width:
        raise InputError("the light is uneven, and too few neighbouring pixels are left to sort them by it")
    bottom = min(int(row.codes[0]) for row in groups.rows)
    top = max(int(row.codes[-1]) for row in groups.rows)
    # Drop a limit that the chosen levels stay well inside. An upper cut is kept if they reach over halfway to
    # it, since their exponential tail may then extend beyond it.
    if bottom >= low.code + (_CUT_CLEARANCE * bin_width if low.kind == "cut" else 0):
        low = Limit(bottom)
    if top <= high.code and not (high.kind == "cut" and 2 * (top - bottom) > high.code - bottom):
        high = Limit(top)
    # Bins of every scene start at multiples of their width, so that histograms can be merged.
    start = low.code // bin_width if low.kind == "open" else math.ceil(low.code / bin_width)
    low = Limit(start * bin_width, low.kind)
    if low.code >= high.code:
        raise InputError("no level of light that can be fitted lies inside the range")
    histogram = _lay_out(groups, grid, low, high, bin_width)
    return replace(histogram, levels=counter.levels(grid), diagnostics=counter.faults)


def _with_detector(histogram: Counts, counter: FrameCounter, grid: ConverterGrid) -> Counts:
    """Add the camera's properties, and the share of a pixel's signal that the read-out gives to the next."""
    if (detector := counter.detector) is None or counter.first is None:
        return histogram
    response, pixel_count = detector.response, counter.groups.all.counts.total
    found = (*detector.diagnostics, *response.describe(pixel_count, detector.undo))
    return replace(
        histogram,
        deferred=max(response.share, 0.0),
        crosstalk=min(response.share, 0.0),
        crosstalk_error=response.error,
        response_removed=response.share if detector.undo else 0.0,
        detector=saved_detector(detector, grid, counter.first),
        diagnostics=(*found, *histogram.diagnostics),
    )


def _lay_out(groups: Groups, grid: ConverterGrid, low: Limit, high: Limit, min_width: int = 1) -> Counts:
    """Put the rows on common bins, each `min_width` codes wide, or wider if `MAX_BINS` demands it."""
    span = high.code - low.code + 1
    bin_width = math.ceil(span / MAX_BINS)
    # Bins of two codes are allowed however small the read noise is.
    if bin_width > max(min_width, _MAX_BIN_NOISES * max(peak.noise for peak in groups.peaks), 2):
        raise InputError(
            f"the values span {span * grid.step:.3g} DN, too much to resolve the noise in {MAX_BINS} bins; "
            "leave out the far values with --range"
        )
    bin_width = max(bin_width, min_width)
    bins = bin_count(low, high, bin_width)
    if len(groups.rows) * bins > _MAX_ENTRIES:
        raise InputError(
            f"{len(groups.rows)} frames of {bins} bins are too many to keep apart; narrow --range, or pool "
            "them with --no-frame-bias"
        )
    largest = max(int(row.counts.max()) for row in groups.rows) * bin_width
    counts = np.zeros((len(groups.rows), bins), np.int32 if largest < 1 << 31 else np.int64)
    underflow, overflow = np.zeros((2, len(counts)), np.int64)
    for number, row in enumerate(groups.rows):
        index = (row.codes.astype(np.int64) - low.code) // bin_width
        start, stop = index.searchsorted((0, bins))
        np.add.at(counts[number], index[start:stop], row.counts[start:stop].astype(counts.dtype))
        underflow[number] = row.counts[:start].sum() if low.kind == "censored" else 0
        overflow[number] = row.counts[stop:].sum() if high.kind == "censored" else 0
    weights = None  # For each row, the distribution of the sub-bin bias offsets that remain in its pixels.
    if any(row.weights is not NO_OFFSET for row in groups.rows):
        weights = np.array([node_weights(OFFSET_NODES / bin_width, row.weights) for row in groups.rows])
    return Counts(
        counts,
        float(grid.value(low.code + (bin_width - 1) / 2)),
        underflow,
        overflow,
        step=float(grid.step * bin_width),
        cut_below=low.kind == "cut",
        cut_above=high.kind == "cut",
        offset_weights=weights,
    )


def _with_light(histogram: Counts, counter: FrameCounter, grid: ConverterGrid, total: int | None) -> Counts:
    """Add the signal's variance in and between frames, and gain drift. The recording has `total` frames."""
    within, between = (grid.step**2 * each for each in counter.light.variances())
    levels, pixels, found = histogram.levels, histogram.pixels, list[Diagnostic]()
    if within:
        message = f"The light is uneven: the mean signal varies by {within**0.5:.4g} DN (rms) between pixels."
        found.append(info("uneven_illumination", message, pixels=pixels))
    if between:
        message = f"The light varies between frames: the mean signal by {between**0.5:.4g} DN (rms)."
        found.append(info("varying_light", message, pixels=pixels))
    if levels is not None:
        message = f"The pixels were sorted by intensity, and {len(levels.mean)} of the levels can be fitted."
        found.append(info("levels_of_light", message, pixels=pixels))
    if total is not None and counter.first is not None and counter.frames < total and levels is not None:
        message = (
            f"{counter.frames:,} of the {total:,} frames were read, in blocks from first to last. More would "
            "not shrink the error; --all-frames reads them."
        )
        found.append(info("frames_sampled", message, read=counter.frames, frames=total))
    periods = counter.noise_table.gain_through_time()
    _, _, _, relative_gain_errors = periods.T  # The others are the first frame, last frame and relative gain.
    remedy = "The fit gives the mean, and its error covers the change. Fit parts with --frames."
    found += uniformity.drift(periods, remedy)
    found += uniformity.across_chip(counter.noise_table.gain_across_chip())
    return replace(
        histogram,
        signal_variance=within,
        group_variance=between,
        gain_in_time=periods if len(periods) > 1 and np.all(relative_gain_errors < 1) else None,
        diagnostics=(*histogram.diagnostics, *found),
    )
