"""The two ends of a histogram: piles at the converter's limits, and isolated values beyond all others."""

import math
from functools import lru_cache

import numpy as np

from jaxcic.frames.code_counts import CodeCounts, RunningCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.frame import Frame
from jaxcic.frames.options import DataOptions

# The chance that a real exponential tail shows a gap that is taken for its end.
_FALSE_GAP = 1e-6
_TAIL_SAMPLE = 48
_WIDTHS = 1 << np.arange(13)
# Relative shot noise of more electrons than a pixel holds.
_FULL_WELL = 0.002


class ConverterLimits(RunningCounts):
    """Finds where the converter clips and saturates, from the raw counts of one frame after another."""

    def __init__(self, options: DataOptions) -> None:
        self._searching, self._given = options.wants("censoring"), options.saturation
        super().__init__()
        # Piles that single frames showed. A ceiling comes with its frame's highest code.
        self._ceilings: set[tuple[int, int]] = set()
        self._floors: set[int] = set()
        self._frames, self._level, self._noise = 0, math.inf, math.inf

    def add(self, hist: CodeCounts) -> None:
        super().add(hist)
        self._frames += 1
        self._level, self._noise = min(self._level, hist.peak.level), min(self._noise, hist.peak.noise)
        if self._searching and (top := _pile_up_at_top(hist)) is not None:
            self._ceilings.add((top, int(hist.codes[-1])))
        if self._searching and (bottom := _pile_up_at_bottom(hist, None)) is not None:
            self._floors.add(bottom)

    def floor(self, grid: ConverterGrid) -> int | None:
        """Return the code at which pixels are clipped. A pile is none if other frames go well below it."""
        if not self._searching:
            return None
        raw, zero = self.counts, grid.code(0.0)
        lowest = int(raw.codes[1 if has_dead_pixels(raw) else 0])
        found = [code for code in self._floors if code - lowest <= 2 * self._noise]
        pile = _pile_up_at_bottom(
            raw, round(zero) if grid.native and abs(zero - round(zero)) < 0.01 else None
        )
        return max(found if pile is None else [*found, pile], default=None)

    def ceiling(self, grid: ConverterGrid) -> int | None:
        """Return the first saturated code. A clamped bias moves it a little from frame to frame."""
        found = [] if self._given is None else [saturated_code(self._given, grid)]
        if self._searching:
            highest = int(self.counts.codes[-1])
            found += [code for code, top in self._ceilings if highest - top <= 0.05 * (top - self._level)]
            if self._frames > 1 and (pile := _pile_up_at_top(self.counts)) is not None:
                found.append(pile)
            # Even one pixel at the very end of a 12-, 14- or 16-bit scale is saturated.
            if grid.native and grid.value(highest + 1) in (1 << 12, 1 << 14, 1 << 16):
                found.append(highest)
        return min(found, default=None)


def saturated_code(saturation: float, grid: ConverterGrid) -> int:
    """Return the first code that may hold a pixel of this many DN or more."""
    return math.ceil(grid.code(saturation) - (1e-4 if grid.native else 0.5))


def _pile_up_at_top(hist: CodeCounts) -> int | None:
    """The lowest code of a pile at the top that is too narrow to be light.

    A hard ceiling fills one code. One that is soft, folds back or is followed by read noise fills many.
    """
    top = int(hist.codes[-1])
    if len(hist.codes) < 6:
        return None
    marks = hist.total - hist.cumulative[hist.codes.searchsorted(top - np.outer((1, 5), _WIDTHS), "right")]
    pile, before = marks[0], (marks[1] - marks[0]) / 4
    piled = (pile >= 4) & (pile > 1.5 * before + 6 * np.sqrt(before))
    if not piled.any():
        return None
    # Four pixels in a few neighbouring codes can be chance in a sparse tail; in one code they cannot.
    piled[1:] &= (pile[1:] >= 12) & (top - 5 * _WIDTHS[1:] > hist.peak.edge)
    piled[0] &= top - hist.peak.level > 2 or hist.counts[-1] > 2 * hist.counts[-2]
    for index in 1 + np.flatnonzero(piled[1:]):
        piled[index] = _too_narrow(hist, top - int(_WIDTHS[index]))
    if not piled.any():
        return None
    # The narrowest window that holds the whole excess.
    excess = np.where(piled, pile - before, 0)
    whole = piled & (excess >= 0.98 * excess.max() - 2 * np.sqrt(before[piled].max()))
    width = int(_WIDTHS[np.argmax(whole)])
    # The response bends before it piles up.
    return top + 1 - (width if width <= 2 else 2 * width)


def _too_narrow(hist: CodeCounts, start: int) -> bool:
    """Whether the pixels above `start` scatter less than the shot noise of an evenly lit patch would."""
    peak, number = hist.peak, hist.above(start)
    middle, upper = hist.at_rank(hist.total - number * np.array([0.5, 0.16]))
    height, beyond = middle - peak.level, hist.above((peak.edge + start) / 2)
    # The smallest events show the gain even in a scene. Shot noise has a variance of 2·gain·height.
    gain, events = 0.0, hist.above(peak.edge) - beyond
    if events >= 20:
        gain = (hist.at_rank(hist.total - beyond - 0.8 * events) - peak.edge) / -np.log(0.8)
        gain = gain if gain > 1.5 * peak.noise else 0.0
    return bool(
        upper - middle
        < max(1.2 * peak.noise, _FULL_WELL * height, 0.3 * np.sqrt(min(gain, height / 4) * height))
    )


def _pile_up_at_bottom(hist: CodeCounts, zero: int | None) -> int | None:
    """The lowest code, if pixels are clipped there. `zero` is the code of 0 DN."""
    codes, counts = hist.codes, hist.counts
    if len(codes) < 4 or has_dead_pixels(hist):
        return None
    if codes[0] == zero:
        return zero
    piled = 1.5 * counts[1] + 6 * np.sqrt(counts[1]) + 3 < counts[0] < hist.total / 2
    return int(codes[0]) if piled else None


def has_dead_pixels(hist: CodeCounts) -> bool:
    """Whether the lowest code lies further below the next than the low side of any peak could reach."""
    if len(hist.codes) < 4 or hist.total - hist.counts[0] < 200:
        return False
    flank = hist.at_rank(hist.counts[0] + 50) - hist.codes[1]
    return bool(hist.codes[1] - hist.codes[0] > 3 * flank + 3)


def without_outliers(frame: Frame) -> Frame:
    """Without the isolated far values that are cut from the histogram later, and would swamp a variance."""
    peak, codes = frame.hist.peak, frame.codes
    top, bottom = high_cut(frame.hist, peak.edge), low_cut(frame.hist, peak.level - 6 * peak.noise)
    if top is None and bottom is None:
        return frame
    return frame.without(
        (codes > (np.inf if top is None else top)) | (codes < (-np.inf if bottom is None else bottom))
    )


def high_cut(hist: CodeCounts, lowest: float) -> int | None:
    """The last code to keep, at least `lowest`, if what lies above it is cut off from the tail by a gap."""
    for edge, gap, scale in _isolating_gaps(hist):
        if edge + gap > lowest:
            return max(edge + int(min(gap, 8 * scale)), int(lowest))
    return None


@lru_cache(maxsize=1)
def _isolating_gaps(hist: CodeCounts) -> list[tuple[int, int, float]]:
    """(code below, length, scale of the tail) of each gap that a real tail would not show.

    In an exponential tail the gap below the k-th highest pixel, times k, is exponential with the tail's own
    scale. That scale comes from the pixels just below the gap.
    """
    codes, peak, total = hist.codes, hist.peak, hist.total
    start = max(int(codes.searchsorted(int(hist.at_rank(max(total - max(0.005 * total, 3), 0))))) - 1, 0)
    lower, gaps = codes[start:-1], codes[start + 1 :] - codes[start:-1] - 1
    wide = np.flatnonzero(gaps > max(2 * peak.noise, peak.tail_scale, 3))
    found = []
    for index in wide[gaps[wide] * (total - hist.cumulative[start + 1 + wide]) > 10 * peak.tail_scale]:
        edge, gap = int(lower[index]), int(gaps[index])
        beyond = hist.above(edge)
        events = hist.above(peak.level + 5 * peak.noise) - beyond
        if events >= 8:
            number = min(events, _TAIL_SAMPLE)
            highest = hist.at_rank(total - beyond - 0.5 - np.arange(number))
            scale = max(highest[: n - 1].sum() / (n - 1) - highest[n - 1] for n in (8, number))
            scale = max(scale, peak.tail_scale if beyond < events / 4 else 0, 1.0)
            needed = (number - 1) * (_FALSE_GAP ** (-1 / (number - 1)) - 1)
            isolated = (
                gap > 3 * scale and beyond * gap > needed * scale and beyond <= max(events, 1e-4 * total)
            )
            # Register charge spreads evenly in the logarithm, so a few events may all be small ones.
            isolated &= events * beyond * np.log1p(gap / (edge - peak.level)) > 60
        else:
            # With no tail to compare with, these may be the only events. Cut what is too rare to give a gain.
            scale = max(edge - peak.level, peak.noise)
            rare = total >= 10_000 and beyond <= max(2, 2e-5 * total) and scale < 8 * peak.noise
            isolated = (rare and gap > 5 * peak.noise) or gap > 3000 * scale
        if isolated:
            found.append((edge, gap, float(scale)))
    return found


def low_cut(hist: CodeCounts, highest: float) -> int | None:
    """The first code to keep, at most `highest`, if what lies below is far beyond the reach of read noise."""
    codes, noise = hist.codes, hist.peak.noise
    number = int(codes.searchsorted(int(highest - noise)))
    if not 0 < number < len(codes):
        return None
    gaps = np.diff(codes[: number + 1]) - 1
    few = hist.cumulative[1 : number + 1] <= max(0.05 * hist.total, 3)
    few[0] = hist.counts[0] < hist.total / 2
    wide = np.flatnonzero((gaps > max(3 * noise, 2)) & few)
    if not wide.size:
        return None
    return min(int(codes[wide[-1] + 1] - min(gaps[wide[-1]], 4 * noise + 2)), int(highest))
