"""Where the bins begin and end, and what becomes of the pixels beyond them."""

import math
from dataclasses import dataclass

from jaxcic.errors import InputError
from jaxcic.frames import ends
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.findings import Log
from jaxcic.frames.options import DataOptions
from jaxcic.histogram.rows import Groups


@dataclass(frozen=True)
class End:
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


def saturated_code(saturation: float, grid: ConverterGrid) -> int:
    """The first code that may hold a pixel of this many DN or more."""
    return math.ceil(grid.code(saturation) - (1e-4 if grid.native else 0.5))


def choose_ends(groups: Groups, grid: ConverterGrid, options: DataOptions, log: Log) -> tuple[End, End]:
    """Limits in raw codes move inward by the largest offset, so that they hold for every pixel."""
    cleaned = groups.cleaned
    bottom, top = int(cleaned.codes[0]), int(cleaned.codes[-1])
    first, last = range_codes(options, grid, (bottom, top))
    floor, ceiling = _floor(groups, grid, options), _ceiling(groups, grid, options)
    least, most = groups.shifts
    low, high = End(bottom), End(top)
    if floor is not None and (first is None or first <= floor):
        low = End(floor + 1 - least, "censored") if bottom <= floor - least else low
    elif first is not None:
        low = End(first - least, "cut")
    if ceiling is not None and (last is None or last >= ceiling):
        high = End(ceiling - 1 - most, "censored") if top >= ceiling - most else high
    elif last is not None:
        high = End(last - most, "cut")

    if options.wants("outliers") and cleaned.total >= 100:
        lowest = ends.low_cut(cleaned, min(peak.level - 6 * peak.noise for peak in groups.peaks))
        highest = ends.high_cut(cleaned, max(peak.level + 6 * peak.noise for peak in groups.peaks))
        dropped = 0
        if lowest is not None and lowest >= low.code:
            dropped, low = round(cleaned.below(lowest - 0.5)), End(lowest, "cut")
        if highest is not None and highest <= high.code:
            dropped, high = dropped + cleaned.above(highest), End(highest, "cut")
        if dropped:
            span = " to ".join(f"{grid.value(end.code):g}" for end in (low, high))
            log.describe("outliers", dropped, f"Isolated values far outside {span} DN were cut.")
    if options.wants("censoring") and low == End(bottom) and ends.is_dead(cleaned):
        low = End((bottom + int(cleaned.codes[1])) // 2, "cut")
        message = f"Pixels stuck at {grid.value(bottom):g} DN, far below all others, were cut."
        log.describe("dead_pixels", int(cleaned.counts[0]), message)
    if low.code >= high.code:
        raise InputError("fewer than two bins are left inside the range and the limits of the converter")
    _report_censored(cleaned, grid, low, high, log)
    return low, high


def _floor(groups: Groups, grid: ConverterGrid, options: DataOptions) -> int | None:
    """The raw code at which pixels are clipped. A pile in one frame is none if others go well beyond it."""
    if not options.wants("censoring"):
        return None
    raw, zero = groups.raw, grid.code(0.0)
    lowest, noise = int(raw.codes[1 if ends.is_dead(raw) else 0]), min(peak.noise for peak in groups.peaks)
    found = [code for code in groups.floors if code - lowest <= 2 * noise]
    pile = ends.floor(raw, round(zero) if grid.native and abs(zero - round(zero)) < 0.01 else None)
    return max(found if pile is None else [*found, pile], default=None)


def _ceiling(groups: Groups, grid: ConverterGrid, options: DataOptions) -> int | None:
    """The same for saturation. A clamped bias moves it a little from frame to frame."""
    found = [] if options.saturation is None else [saturated_code(options.saturation, grid)]
    if options.wants("censoring"):
        highest, level = int(groups.raw.codes[-1]), min(peak.level for peak in groups.peaks)
        found += [code for code, top in groups.ceilings if highest - top <= 0.05 * (top - level)]
        if len(groups.peaks) > 1 and (pile := ends.ceiling(groups.raw)) is not None:
            found.append(pile)
        # Even one pixel at the very end of a 12-, 14- or 16-bit scale is saturated.
        if grid.native and grid.value(highest + 1) in (1 << 12, 1 << 14, 1 << 16):
            found.append(highest)
    return min(found, default=None)


def _report_censored(cleaned: CodeCounts, grid: ConverterGrid, low: End, high: End, log: Log) -> None:
    for end, kind, side, pixels, advice in (
        (low, "clipped", "below", round(cleaned.below(low.code - 0.5)), "Raise the camera's bias."),
        (high, "saturated", "above", cleaned.above(high.code), "Lower the gain or the light."),
    ):
        if end.kind == "censored":
            value, share = grid.value(end.code), pixels / cleaned.total
            message = f"{kind.capitalize()} pixels count only as lying {side} {value:g} DN."
            log.describe(
                kind, pixels, message, f"They are {share:.0%} of all. {advice}" if share > 0.4 else None
            )
