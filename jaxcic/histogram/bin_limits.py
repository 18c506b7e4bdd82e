"""Choose the first and last ADC code to bin. Pixels beyond are cut (dropped) or censored (only counted)."""

import math
from collections.abc import Iterator

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.errors import InputError
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.converter_limits import has_dead_pixels
from jaxcic.frames.options import DataOptions
from jaxcic.frames.outliers import OUTLIER_NOISES, high_cut, low_cut
from jaxcic.histogram.counting import FrameCounter
from jaxcic.histogram.counts import Limit

_MANY_CENSORED = 0.4  # A larger share of censored pixels gets a warning.
_MIN_REACH = 32  # A user's limit within this many codes of the data is kept, however narrow their span.
_MIN_FOR_OUTLIERS = 100  # With fewer pixels, gaps in the histogram mean nothing.


def range_codes(
    options: DataOptions, grid: ConverterGrid, occupied: tuple[int, int]
) -> tuple[int | None, int | None]:
    """Return the user's range as first and last code; None for a limit so far out that it cuts nothing."""
    low, high = options.range or (None, None)
    # An ADC's code is inside if its value is, up to round-off. On any other grid the whole bin must be.
    margin = -1e-4 if grid.is_adc_grid else 0.5
    far = max(occupied[1] - occupied[0], _MIN_REACH)
    first = None if low is None else math.ceil(grid.code(low) + margin)
    last = None if high is None else math.floor(grid.code(high) - margin)
    if (first is not None and first > occupied[1]) or (last is not None and last < occupied[0]):
        span = " to ".join(f"{grid.value(code):g}" for code in occupied)
        raise InputError(f"no pixel lies in the range; the values run from {span} DN")
    return (
        None if first is None or first < occupied[0] - far else first,
        None if last is None or last > occupied[1] + far else last,
    )


def choose_limits(
    counter: FrameCounter, grid: ConverterGrid, cut_outliers: bool
) -> tuple[Limit, Limit, list[Diagnostic]]:
    groups, options, detector = counter.groups, counter.options, counter.detector
    hist, found = groups.all.counts, []
    bottom, top = int(hist.codes[0]), int(hist.codes[-1])
    first, last = range_codes(options, grid, (bottom, top))
    floor, ceiling = counter.limits.floor(grid), counter.limits.ceiling(grid)
    if ceiling is not None and detector is not None and detector.undo:
        # Deconvolving the read-out response lowers saturated values. Dither may lower them one more code.
        ceiling = int(detector.response.saturated_from(ceiling, min(peak.level for peak in groups.peaks))) - 1
    # Subtracting bias offsets has smeared each limit of the raw values, so the innermost position is used.
    min_offset, max_offset = groups.shifts
    low, high = Limit(bottom), Limit(top)
    if floor is not None and (first is None or first <= floor):
        low = Limit(floor + 1 - min_offset, "censored") if bottom <= floor - min_offset else low
    elif first is not None:
        low = Limit(first - min_offset, "cut")
    if ceiling is not None and (last is None or last >= ceiling):
        high = Limit(ceiling - 1 - max_offset, "censored") if top >= ceiling - max_offset else high
    elif last is not None:
        high = Limit(last - max_offset, "cut")

    if cut_outliers and options.wants("outliers") and hist.total >= _MIN_FOR_OUTLIERS:
        # `peak.level` and `peak.noise` are the position and σ of a frame's highest peak, in codes.
        lowest = low_cut(hist, min(peak.level - OUTLIER_NOISES * peak.noise for peak in groups.peaks))
        highest = high_cut(hist, max(peak.level + OUTLIER_NOISES * peak.noise for peak in groups.peaks))
        dropped = 0
        if lowest is not None and lowest >= low.code:
            dropped, low = round(hist.below(lowest - 0.5)), Limit(lowest, "cut")
        if highest is not None and highest <= high.code:
            dropped, high = dropped + hist.above(highest), Limit(highest, "cut")
        if dropped:
            span = " to ".join(f"{grid.value(end.code):g}" for end in (low, high))
            found.append(info("outliers", f"Isolated values far outside {span} DN were cut.", pixels=dropped))
    if options.wants("censoring") and low == Limit(bottom) and has_dead_pixels(hist):
        # Cut halfway between the dead pixels' code and the next occupied one.
        low = Limit((bottom + int(hist.codes[1])) // 2, "cut")
        message = f"Pixels stuck at {grid.value(bottom):g} DN, far below all others, were cut."
        found.append(info("dead_pixels", message, pixels=int(hist.counts[0])))
    if low.code >= high.code:
        raise InputError("fewer than two bins are left inside the range and the limits of the converter")
    return low, high, [*found, *_censored(hist, grid, low, high)]


def _censored(hist: CodeCounts, grid: ConverterGrid, low: Limit, high: Limit) -> Iterator[Diagnostic]:
    if low.kind == "censored":
        message = f"Clipped pixels count only as lying below {grid.value(low.code):g} DN."
        pixels = round(hist.below(low.code - 0.5))
        yield _diagnostic("clipped", message, pixels, hist.total, "Raise the camera's bias.")
    if high.kind == "censored":
        message = f"Saturated pixels count only as lying above {grid.value(high.code):g} DN."
        pixels = hist.above(high.code)
        yield _diagnostic("saturated", message, pixels, hist.total, "Lower the gain or the light.")


def _diagnostic(code: str, message: str, pixels: int, total: int, advice: str) -> Diagnostic:
    if pixels <= _MANY_CENSORED * total:
        return info(code, message, pixels=pixels)
    return warning(code, f"{message} They are {pixels / total:.0%} of all. {advice}", pixels=pixels)
