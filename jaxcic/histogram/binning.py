"""Lay the rows of a finished pass out on common bins."""

from dataclasses import replace

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.cropping import blaming
from jaxcic.frames.defects.converter import check_codes
from jaxcic.frames.inputs import Stream
from jaxcic.histogram.bin_limits import End, choose_ends
from jaxcic.histogram.counting import Counter
from jaxcic.histogram.counts import OFFSET_NODES, Counts
from jaxcic.histogram.rows import NO_OFFSET, Groups, node_weights

MAX_BINS = 1 << 17
_MAX_CELLS = 1 << 29


def assemble(counter: Counter, stream: Stream, e_per_dn: float | None) -> Counts:
    cleaner, groups = counter.cleaner, counter.groups
    options, log, grid = cleaner.options, cleaner.log, cleaner.grid
    if grid is None or groups.raw is None or groups.cleaned is None:
        raise InputError(cleaner.first_blank or f"{stream.name}: holds no frames")
    if cleaner.first_blank:
        log.warn("blank", f"{cleaner.first_blank}. Such frames were left out.")
    e_per_dn = stream.settings.conversion(e_per_dn, grid, stream.settings.units(options.units))
    if stream.settings.units(options.units) == "electrons" and e_per_dn is not None:
        step = grid.step / e_per_dn
        whole = grid.native and abs(step - round(step)) < 1e-4 * step
        grid = replace(grid, origin=grid.origin / e_per_dn, step=float(round(step)) if whole else step)
    with blaming(stream.name):
        histogram = _lay_out(groups, grid, *choose_ends(groups, grid, options, log))
    if options.wants("converter_codes") and grid.native:
        check_codes(groups.raw, groups.peaks, grid, log)
    deferred = cleaner.finish(histogram.pixels)
    within, between = _light(counter, grid, histogram.pixels)
    if len(groups.rows) == 1:
        within, between = within + between, 0.0
    return replace(
        histogram,
        e_per_dn=None if e_per_dn is None else float(e_per_dn),
        noise_scale=groups.noise_scale,
        deferred=deferred,
        signal_variance=within,
        group_variance=between,
        findings=log.findings(),
        warnings=(*stream.notes, *stream.settings.warnings.values(), *log.warnings.values()),
        camera=stream.settings.camera,
        files=stream.files,
        options=options.record(),
    )


def _lay_out(groups: Groups, grid: ConverterGrid, low: End, high: End) -> Counts:
    span = high.code - low.code + 1
    factor = -(-span // MAX_BINS)
    if factor > max(4 * max(peak.noise for peak in groups.peaks), 2):
        raise InputError(
            f"the values span {span * grid.step:.3g} DN, too much to resolve the noise in {MAX_BINS} bins; "
            "leave out the far values with --range"
        )
    # A widened bin may reach past an open end, but not past a limit.
    bins = -(-span // factor) if high.kind == "open" else span // factor
    if len(groups.rows) * bins > _MAX_CELLS:
        raise InputError(
            f"{len(groups.rows)} frames of {bins} bins are too many to keep apart; narrow --range, or pool "
            "them with --no-frame-bias"
        )
    largest = max(int(row.counts.max()) for row in groups.rows) * factor
    counts = np.zeros((len(groups.rows), bins), np.int32 if largest < 1 << 31 else np.int64)
    underflow, overflow = np.zeros((2, len(counts)), np.int64)
    for number, row in enumerate(groups.rows):
        index = (row.codes.astype(np.int64) - low.code) // factor
        start, stop = index.searchsorted((0, bins))
        np.add.at(counts[number], index[start:stop], row.counts[start:stop].astype(counts.dtype))
        underflow[number] = row.counts[:start].sum() if low.kind == "censored" else 0
        overflow[number] = row.counts[stop:].sum() if high.kind == "censored" else 0
    weights = None
    if any(row.weights is not NO_OFFSET for row in groups.rows):
        weights = np.array([node_weights(OFFSET_NODES / factor, row.weights) for row in groups.rows])
    first = grid.origin + grid.step * (low.code + (factor - 1) / 2)
    histogram = Counts(
        counts,
        float(first),
        underflow,
        overflow,
        step=float(grid.step * factor),
        cut_below=low.kind == "cut",
        cut_above=high.kind == "cut",
        offset_weights=weights,
    )
    return without_empty_groups(histogram)


def without_empty_groups(histogram: Counts) -> Counts:
    if np.count_nonzero(histogram.counts.any(axis=0)) < 2:
        raise InputError("fewer than two different values are left inside the range")
    filled = histogram.counts.any(axis=1)
    return histogram if filled.all() else histogram.select(np.flatnonzero(filled))


def _light(counter: Counter, grid: ConverterGrid, pixels: int) -> tuple[float, float]:
    """Variances of the signal within groups and between them, DN²."""
    light = counter.light
    uneven, batched, between = (
        grid.step**2 * variance
        for variance in (light.within_frames(), light.between_small_frames(), light.between_frames())
    )
    if uneven:
        message = f"The light is uneven: the mean signal varies by {uneven**0.5:.3g} DN (rms) between pixels."
        advice = "Only the exact model allows for that, and only roughly; a more even --region is safer."
        counter.cleaner.log.describe("uneven_illumination", pixels, message, advice)
    if batched or between:
        message = (
            f"The light varies between frames: the mean signal by {(batched + between) ** 0.5:.3g} DN (rms)."
        )
        advice = (
            "One flux describes them only roughly; give each its own with `jaxcic joint --flux-per-frame`."
        )
        counter.cleaner.log.describe("varying_light", pixels, message, advice)
    return uneven + batched, between
