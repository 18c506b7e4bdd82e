"""Where the bins begin and end, and what becomes of the pixels beyond them."""

import math
from dataclasses import dataclass

from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.defects import ends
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
    first = None if low is None else math.ceil((low - grid.origin) / grid.step + margin)
    last = None if high is None else math.floor((high - grid.origin) / grid.step - margin)
    if (first is not None and first > occupied[1]) or (last is not None and last < occupied[0]):
        span = " to ".join(f"{grid.origin + grid.step * code:g}" for code in occupied)
        raise InputError(f"no pixel lies in the range; the values run from {span} DN")
    return (
        None if first is None or first < occupied[0] - far else first,
        None if last is None or last > occupied[1] + far else last,
    )


def choose_ends(groups: Groups, grid: ConverterGrid, options: DataOptions, log: Log) -> tuple[End, End]:
    """Limits in raw codes move inward by the largest offset, so that they hold for every pixel."""
    cleaned = groups.cleaned
    bottom, top = int(cleaned.codes[0]), int(cleaned.codes[-1])
    first, last = range_codes(options, grid, (bottom, top))
    floor, ceiling = _piles(groups, grid, options)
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
            span = " to ".join(f"{grid.origin + grid.step * end.code:g}" for end in (low, high))
            log.describe("outliers", dropped, f"Isolated values far outside {span} DN were cut.")
    if options.wants("censoring") and low == End(bottom) and ends.is_dead(cleaned):
        low = End((bottom + int(cleaned.codes[1])) // 2, "cut")
        message = f"Pixels stuck at {grid.origin + grid.step * bottom:g} DN, far below all others, were cut."
        log.describe("dead_pixels", int(cleaned.counts[0]), message)
    if low.code >= high.code:
        raise InputError("fewer than two bins are left inside the range and the limits of the converter")
    _report_censored(groups, grid, low, high, log)
    return low, high


def _piles(groups: Groups, grid: ConverterGrid, options: DataOptions) -> tuple[int | None, int | None]:
    # A pile in one frame is no limit if others go well beyond it. A clamped bias moves it a little.
    lowest, highest = int(groups.raw.codes[0]), int(groups.raw.codes[-1])
    level, noise = min(peak.level for peak in groups.peaks), min(peak.noise for peak in groups.peaks)
    ceilings = {code for code, top in groups.ceilings if highest - top <= 0.05 * (top - level)}
    if ends.is_dead(groups.raw):
        lowest = int(groups.raw.codes[1])
    floors = {code for code in groups.floors if code - lowest <= 2 * noise}
    if options.wants("censoring"):
        zero = -grid.origin / grid.step
        floor = ends.floor(
            groups.raw, round(zero) if grid.native and abs(zero - round(zero)) < 0.01 else None
        )
        ceiling = ends.ceiling(groups.raw) if len(groups.peaks) > 1 else None
        top = grid.origin + grid.step * (groups.raw.codes[-1] + 1)
        # Even one pixel at the very end of a 12-, 14- or 16-bit scale is saturated.
        full = int(groups.raw.codes[-1]) if grid.native and top in (1 << 12, 1 << 14, 1 << 16) else None
        floors |= set() if floor is None else {floor}
        ceilings |= {code for code in (ceiling, full) if code is not None}
    if options.saturation is not None:
        ceilings.add(
            math.ceil((options.saturation - grid.origin) / grid.step - (1e-4 if grid.native else 0.5))
        )
    return max(floors, default=None), min(ceilings, default=None)


def _report_censored(groups: Groups, grid: ConverterGrid, low: End, high: End, log: Log) -> None:
    cleaned = groups.cleaned
    for end, kind, side, pixels, advice in (
        (low, "clipped", "below", round(cleaned.below(low.code - 0.5)), "Raise the camera's bias."),
        (high, "saturated", "above", cleaned.above(high.code), "Lower the gain or the light."),
    ):
        if end.kind == "censored":
            value, share = grid.origin + grid.step * end.code, pixels / cleaned.total
            message = f"{kind.capitalize()} pixels count only as lying {side} {value:g} DN."
            log.describe(
                kind, pixels, message, f"They are {share:.0%} of all. {advice}" if share > 0.4 else None
            )
