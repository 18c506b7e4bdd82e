"""Where the bins begin and end, and what becomes of the pixels beyond them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from jaxcic.diagnostics import Diagnostic, info
from jaxcic.errors import InputError
from jaxcic.frames import converter_limits
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.options import DataOptions
from jaxcic.histogram.counting import FrameCounter

_MANY_CENSORED = 0.4


@dataclass(frozen=True)
class Limit:
    """The outermost code that has a bin. Pixels beyond it are dropped ("cut"), or "censored", or none."""

    code: int
    kind: str = "open"


def range_codes(
    options: DataOptions, grid: ConverterGrid, occupied: tuple[int, int]
) -> tuple[int | None, int | None]:
    """The user's range as first and last code; None for a limit so far out that it cuts nothing."""
    low, high = options.range or (None, None)
    # Bins of our own choice must lie wholly inside; a converter's code is inside if its value is.
    margin = -1e-4 if grid.native else 0.5
    far = max(occupied[1] - occupied[0], 32)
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
    """Return both ends, and what lies beyond them. Limits move inward until they hold for every pixel."""
    groups, options, detector = counter.groups, counter.options, counter.detector
    hist, found = groups.all.counts, []
    bottom, top = int(hist.codes[0]), int(hist.codes[-1])
    first, last = range_codes(options, grid, (bottom, top))
    floor, ceiling = counter.limits.floor(grid), counter.limits.ceiling(grid)
    if ceiling is not None and detector is not None and detector.undo:
        # The dither may take off one more code.
        ceiling = int(detector.response.saturated_from(ceiling, min(peak.level for peak in groups.peaks))) - 1
    least, most = groups.shifts
    low, high = Limit(bottom), Limit(top)
    if floor is not None and (first is None or first <= floor):
        low = Limit(floor + 1 - least, "censored") if bottom <= floor - least else low
    elif first is not None:
        low = Limit(first - least, "cut")
    if ceiling is not None and (last is None or last >= ceiling):
        high = Limit(ceiling - 1 - most, "censored") if top >= ceiling - most else high
    elif last is not None:
        high = Limit(last - most, "cut")

    if cut_outliers and options.wants("outliers") and hist.total >= 100:
        lowest = converter_limits.low_cut(hist, min(peak.level - 6 * peak.noise for peak in groups.peaks))
        highest = converter_limits.high_cut(hist, max(peak.level + 6 * peak.noise for peak in groups.peaks))
        dropped = 0
        if lowest is not None and lowest >= low.code:
            dropped, low = round(hist.below(lowest - 0.5)), Limit(lowest, "cut")
        if highest is not None and highest <= high.code:
            dropped, high = dropped + hist.above(highest), Limit(highest, "cut")
        if dropped:
            span = " to ".join(f"{grid.value(end.code):g}" for end in (low, high))
            found.append(info("outliers", f"Isolated values far outside {span} DN were cut.", pixels=dropped))
    if options.wants("censoring") and low == Limit(bottom) and converter_limits.has_dead_pixels(hist):
        low = Limit((bottom + int(hist.codes[1])) // 2, "cut")
        message = f"Pixels stuck at {grid.value(bottom):g} DN, far below all others, were cut."
        found.append(info("dead_pixels", message, pixels=int(hist.counts[0])))
    if low.code >= high.code:
        raise InputError("fewer than two bins are left inside the range and the limits of the converter")
    return low, high, [*found, *_censored(hist, grid, low, high)]


def _censored(hist: CodeCounts, grid: ConverterGrid, low: Limit, high: Limit) -> Iterator[Diagnostic]:
    if low.kind == "censored":
        clipped = info("clipped", f"Clipped pixels count only as lying below {grid.value(low.code):g} DN.")
        yield _with_share(clipped, round(hist.below(low.code - 0.5)), hist.total, "Raise the camera's bias.")
    if high.kind == "censored":
        saturated = info(
            "saturated", f"Saturated pixels count only as lying above {grid.value(high.code):g} DN."
        )
        yield _with_share(saturated, hist.above(high.code), hist.total, "Lower the gain or the light.")


def _with_share(found: Diagnostic, pixels: int, total: int, advice: str) -> Diagnostic:
    found = replace(found, values={"pixels": pixels})
    if pixels <= _MANY_CENSORED * total:
        return found
    return replace(
        found, severity="warning", message=f"{found.message} They are {pixels / total:.0%} of all. {advice}"
    )
