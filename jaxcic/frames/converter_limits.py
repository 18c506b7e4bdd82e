"""Find where the converter (ADC) clips and saturates, from pile-ups at the ends of the histogram of codes.

The histogram's main `peak` lies at the code `level` (the bias, in a dark frame), and has the σ `noise`.
Pixels above its `event_level`, 4σ higher, are events. Gains are in codes per electron.
"""

import math

import numpy as np

from jaxcic.frames.code_counts import MIN_TAIL_RATIO, CodeCounts, RunningCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.options import DataOptions

_WIDTHS = 1 << np.arange(13)  # The widths, in codes, of the windows in which a pile-up is sought.
# A pile-up holds 1.5 times the count beside it, plus 6 Poisson σ, which a falling tail never does. The factor
# allows for codes of unequal width (DNL), and 6σ for trying 13 windows in each of thousands of frames.
_PILE_UP_RATIO, _PILE_UP_SIGMAS = 1.5, 6
# A few pixels in one code are a pile-up. In a wider window of a sparse tail they may be chance.
_MIN_IN_ONE_CODE, _MIN_IN_WINDOW = 4, 12
_MIN_CODES = 6  # A histogram with fewer codes has no tail beside which a pile-up could show.
_CEILING_DRIFT = 0.05  # A judgement: the ceiling may drift by this share of its height above the peak.
_FULL_WELL_NOISE = 0.002  # The relative shot noise of 250,000 e⁻, which is more than a pixel holds.
# A pile-up is too narrow to be light if its σ is under 1.2 read noises, or under 0.3·√(gain·height). Shot
# noise is 1.4·√(gain·height), which leaves room for a gain that is estimated 20 times too high.
_NARROW_NOISES, _NARROW_SHOT = 1.2, 0.3
_MIN_ELECTRONS = 4  # The estimated gain is capped, so that a pile-up lies this many gains above the peak.
_WHOLE_EXCESS = 0.98  # The narrowest window with this share of the largest excess count, less 2σ, is chosen.
# The gain is estimated from the smallest 20 % of the events. With 20 events it is good to about 50 %.
_MIN_EVENTS, _SMALLEST_EVENTS = 20, 0.2
# The lowest code is dead pixels if the gap above it exceeds 3 flanks plus 3 codes. A flank is the span of the
# lowest 50 other pixels, of at least 200. In Gaussian noise the lowest gap is about a quarter of a flank.
_DEAD_GAP, _FLANK_PIXELS, _MIN_LIVE_PIXELS = 3, 50, 200


class ConverterLimits(RunningCounts):
    """Finds where the converter clips and saturates, from the raw counts of one frame after another."""

    def __init__(self, options: DataOptions) -> None:
        self._searching, self._given_saturation = options.wants("censoring"), options.saturation
        super().__init__()
        # The pile-ups that single frames showed. Each ceiling is paired with its frame's highest code.
        self._ceilings: set[tuple[int, int]] = set()
        self._floors: set[int] = set()
        self._frames, self._lowest_peak, self._noise = 0, math.inf, math.inf

    def add(self, hist: CodeCounts) -> None:
        super().add(hist)
        self._frames += 1
        self._lowest_peak = min(self._lowest_peak, hist.peak.level)
        self._noise = min(self._noise, hist.peak.noise)
        if self._searching and (top := _pile_up_at_top(hist)) is not None:
            self._ceilings.add((top, int(hist.codes[-1])))
        if self._searching and (bottom := _pile_up_at_bottom(hist, None)) is not None:
            self._floors.add(bottom)

    def floor(self, grid: ConverterGrid) -> int | None:
        """Return the code at which pixels clip. A frame's pile-up is ignored if others go 2σ below it."""
        if not self._searching:
            return None
        raw, zero = self.counts, grid.code(0.0)
        lowest = int(raw.codes[1 if has_dead_pixels(raw) else 0])
        floors = [code for code in self._floors if code - lowest <= 2 * self._noise]
        zero_is_code = grid.is_adc_grid and abs(zero - round(zero)) < 0.01
        pile = _pile_up_at_bottom(raw, round(zero) if zero_is_code else None)
        return max(floors if pile is None else [*floors, pile], default=None)

    def ceiling(self, grid: ConverterGrid) -> int | None:
        """Return the first saturated code. A camera's baseline clamp moves it a little between frames."""
        ceilings = [] if self._given_saturation is None else [saturated_code(self._given_saturation, grid)]
        if self._searching:
            highest = int(self.counts.codes[-1])
            for code, top in self._ceilings:
                if highest - top <= _CEILING_DRIFT * (top - self._lowest_peak):
                    ceilings.append(code)
            if self._frames > 1 and (pile := _pile_up_at_top(self.counts)) is not None:
                ceilings.append(pile)
            # Even one pixel at the very end of a 12-, 14- or 16-bit scale is saturated.
            if grid.is_adc_grid and grid.value(highest + 1) in (1 << 12, 1 << 14, 1 << 16):
                ceilings.append(highest)
        return min(ceilings, default=None)


def saturated_code(saturation: float, grid: ConverterGrid) -> int:
    """Return the first code that may hold a pixel of this many DN or more."""
    # A converter's code is one exact value, apart from round-off. Any other bin reaches half a step higher.
    return math.ceil(grid.code(saturation) - (1e-4 if grid.is_adc_grid else 0.5))


def _pile_up_at_top(hist: CodeCounts) -> int | None:
    """Return the lowest code of a pile-up at the top that is too narrow to be light, if there is one.

    A hard ceiling fills one code. One that is soft, folds back or is followed by read noise fills many.
    """
    top = int(hist.codes[-1])
    if len(hist.codes) < _MIN_CODES:
        return None
    # Compare each window below the highest code with the mean of the four windows below it.
    above = hist.total - hist.cumulative[hist.codes.searchsorted(top - np.outer((1, 5), _WIDTHS), "right")]
    pile, before = above[0], (above[1] - above[0]) / 4
    piled = (pile >= _MIN_IN_ONE_CODE) & (pile > _pile_up_threshold(before))
    if not piled.any():
        return None
    # Windows wider than one code, with the four below them, must lie clear of the main peak.
    piled[1:] &= (pile[1:] >= _MIN_IN_WINDOW) & (top - 5 * _WIDTHS[1:] > hist.peak.event_level)
    # A highest code within two codes of the peak may be part of it, so it must stand out more clearly.
    piled[0] &= top - hist.peak.level > 2 or hist.counts[-1] > 2 * hist.counts[-2]
    for index in 1 + np.flatnonzero(piled[1:]):
        piled[index] = _too_narrow(hist, top - int(_WIDTHS[index]))
    if not piled.any():
        return None
    excess = np.where(piled, pile - before, 0)
    whole = piled & (excess >= _WHOLE_EXCESS * excess.max() - 2 * np.sqrt(before[piled].max()))
    width = int(_WIDTHS[np.argmax(whole)])
    # A ceiling wider than two codes is soft, and non-linear below its pile-up, so twice the width is cut.
    return top + 1 - (width if width <= 2 else 2 * width)


def _pile_up_threshold(beside: np.ndarray) -> np.ndarray:
    return _PILE_UP_RATIO * beside + _PILE_UP_SIGMAS * np.sqrt(beside)


def _too_narrow(hist: CodeCounts, start: int) -> bool:
    """Return whether the pixels above `start` scatter less than the shot noise of even light would."""
    peak, number = hist.peak, hist.above(start)
    middle, upper = hist.at_rank(hist.total - number * np.array([0.5, 0.16]))  # The median, and 1σ above it.
    height, beyond = middle - peak.level, hist.above((peak.event_level + start) / 2)
    # Small events, less than halfway to `start`, are taken as exponential, with the gain as decay length.
    gain, events = 0.0, hist.above(peak.event_level) - beyond
    if events >= _MIN_EVENTS:
        larger = 1 - _SMALLEST_EVENTS
        gain = (hist.at_rank(hist.total - beyond - larger * events) - peak.event_level) / -np.log(larger)
        gain = gain if gain > MIN_TAIL_RATIO * peak.noise else 0.0
    gain = min(gain, height / _MIN_ELECTRONS)
    least_shot_noise = max(_FULL_WELL_NOISE * height, _NARROW_SHOT * np.sqrt(gain * height))
    return bool(upper - middle < max(_NARROW_NOISES * peak.noise, least_shot_noise))


def _pile_up_at_bottom(hist: CodeCounts, zero: int | None) -> int | None:
    """Return the lowest code, if pixels are clipped there. `zero` is the code of 0 DN."""
    codes, counts = hist.codes, hist.counts
    if len(codes) < 4 or has_dead_pixels(hist):
        return None
    if codes[0] == zero:
        return zero
    # A lowest code that holds half of all pixels is the peak itself.
    piled = _pile_up_threshold(counts[1]) + _MIN_IN_ONE_CODE - 1 < counts[0] < hist.total / 2
    return int(codes[0]) if piled else None


def has_dead_pixels(hist: CodeCounts) -> bool:
    """Return whether the lowest code lies further below the next than read noise could put it."""
    if len(hist.codes) < 4 or hist.total - hist.counts[0] < _MIN_LIVE_PIXELS:
        return False
    flank = hist.at_rank(hist.counts[0] + _FLANK_PIXELS) - hist.codes[1]
    return bool(hist.codes[1] - hist.codes[0] > _DEAD_GAP * flank + _DEAD_GAP)
