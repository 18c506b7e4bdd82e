"""Find isolated values that a gap separates from the rest of the histogram of converter codes (ADU).

The main `peak` lies at the code `level`, has the σ `noise`, and ends 4σ higher, at `event_level`. Above it,
multiplied electrons make an exponential tail, whose decay length is `tail_scale`.
"""

from functools import lru_cache

import numpy as np

from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.frame import Frame

OUTLIER_NOISES = 6  # Nothing within this many read noises of the peak is cut. Noise leaves 10⁻⁹ beyond.
_FALSE_GAP = 1e-6  # The chance that a real exponential tail shows a gap that is taken for its end.
_SEARCHED_SHARE = 0.005  # Gaps are sought among this share of the highest pixels, where codes are sparse.
_EVENT_NOISES = 5  # Events lie this many read noises above the peak, where noise puts 3 pixels in 10⁷.
_MIN_TAIL, _MAX_TAIL = 8, 48  # From 8 to 48 events just below a gap give the decay length, within 38–15 %.
# A gap must span 3 decay lengths, and 10 when multiplied by the pixels above it, which has a chance of e⁻¹⁰.
_MIN_GAP, _MIN_TOTAL_GAP = 3, 10
_MIN_LOG_EVIDENCE = 60  # A judgement: events below a gap × pixels above × ln(its top/bottom) must exceed it.
_MAX_HIGH_SHARE = 1e-4  # Outliers that outnumber the events below them may be only this share of the pixels.
# A histogram has no tail if it ends within 8 read noises of its peak; noise reaches 5 or 6. If it has 10,000
# pixels or more, up to two stray ones, or a share of 2 × 10⁻⁵, are too few to give a gain, and are cut.
_NO_TAIL_NOISES, _MIN_PIXELS, _TOO_RARE = 8, 10_000, 2e-5
_HUGE_GAP = 3000  # A gap of this many times the histogram's width is beyond any gain, and is always cut.
_KEPT_LENGTHS = 8  # The cut lies up to this many decay lengths into the gap, so the tail loses only e⁻⁸.
_LOW_GAP, _KEPT_NOISES = 3, 4  # In read noises: the least gap below the peak, and how far into it to cut.
_MAX_LOW_SHARE = 0.05  # A larger share of pixels below a gap is a second population, and is kept.


def without_outliers(frame: Frame) -> Frame:
    """Mask the pixels beyond `high_cut` and `low_cut`, which would swamp a variance."""
    hist, peak = frame.hist, frame.hist.peak
    top, bottom = high_cut(hist, peak.event_level), low_cut(hist, peak.level - OUTLIER_NOISES * peak.noise)
    if top is not None:
        frame = frame.without(frame.codes > top)
    return frame if bottom is None else frame.without(frame.codes < bottom)


def high_cut(hist: CodeCounts, lowest: float) -> int | None:
    """Return the last code to keep, at least `lowest`; None if no gap separates outliers from the tail."""
    for last, gap, scale in _isolating_gaps(hist):
        if last + gap > lowest:
            return max(last + int(min(gap, _KEPT_LENGTHS * scale)), int(lowest))
    return None


@lru_cache(maxsize=1)
def _isolating_gaps(hist: CodeCounts) -> list[tuple[int, int, float]]:
    """Return (code below, length, decay length) of each gap that an exponential tail would not show.

    The gap below the k-th highest pixel, times k, is exponential with the tail's decay length (Rényi's
    representation of order statistics). The pixels just below the gap estimate that length.
    """
    codes, peak, total = hist.codes, hist.peak, hist.total
    rank = max(total - max(_SEARCHED_SHARE * total, 3), 0)  # At least the top three pixels are searched.
    start = max(int(codes.searchsorted(int(hist.at_rank(rank)))) - 1, 0)
    lower, gaps = codes[start:-1], codes[start + 1 :] - codes[start:-1] - 1
    # Gaps that read noise, the tail itself or a few missing codes can explain are not tested.
    wide = np.flatnonzero(gaps > max(2 * peak.noise, peak.tail_scale, 3))
    isolating = []
    total_gaps = gaps[wide] * (total - hist.cumulative[start + 1 + wide])
    for index in wide[total_gaps > _MIN_TOTAL_GAP * peak.tail_scale]:
        last, gap = int(lower[index]), int(gaps[index])
        beyond = hist.above(last)
        events = hist.above(peak.level + _EVENT_NOISES * peak.noise) - beyond
        if events >= _MIN_TAIL:
            number = min(events, _MAX_TAIL)
            highest = hist.at_rank(total - beyond - 0.5 - np.arange(number))
            # The decay length is the mean excess over the n-th highest event. The longest estimate is used,
            # including the whole tail's, unless so many pixels lie beyond the gap that they inflate it.
            scale = max(highest[: n - 1].sum() / (n - 1) - highest[n - 1] for n in (_MIN_TAIL, number))
            scale = max(scale, peak.tail_scale if beyond < events / 4 else 0, 1.0)
            # The gap divided by an estimated decay length has a Pareto (Lomax) distribution.
            needed = (number - 1) * (_FALSE_GAP ** (-1 / (number - 1)) - 1)
            isolated = gap > max(_MIN_GAP, needed / beyond) * scale
            isolated &= beyond <= max(events, _MAX_HIGH_SHARE * total)
            # Charge made inside the gain register is spread evenly in log height, so its tail has wide gaps.
            isolated &= events * beyond * np.log1p(gap / (last - peak.level)) > _MIN_LOG_EVIDENCE
        else:
            # With no tail to compare with, these may be the only events. Cut what is too rare to give a gain.
            scale = max(last - peak.level, peak.noise)
            rare = total >= _MIN_PIXELS and beyond <= max(2, _TOO_RARE * total)
            no_tail = scale < _NO_TAIL_NOISES * peak.noise
            isolated = (rare and no_tail and gap > _EVENT_NOISES * peak.noise) or gap > _HUGE_GAP * scale
        if isolated:
            isolating.append((last, gap, float(scale)))
    return isolating


def low_cut(hist: CodeCounts, highest: float) -> int | None:
    """Return the first code to keep, at most `highest`; None unless outliers lie far below the peak."""
    codes, noise = hist.codes, hist.peak.noise
    number = int(codes.searchsorted(int(highest - noise)))
    if not 0 < number < len(codes):
        return None
    gaps = np.diff(codes[: number + 1]) - 1
    few = hist.cumulative[1 : number + 1] <= max(_MAX_LOW_SHARE * hist.total, 3)
    few[0] = hist.counts[0] < hist.total / 2  # Dead pixels share the lowest code, and may be many.
    # The margins of two codes, here and below, allow for missing codes where the read noise is small.
    wide = np.flatnonzero((gaps > max(_LOW_GAP * noise, 2)) & few)
    if not wide.size:
        return None
    return min(int(codes[wide[-1] + 1] - min(gaps[wide[-1]], _KEPT_NOISES * noise + 2)), int(highest))
