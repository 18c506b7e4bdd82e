"""The read-out response from the neighbours of single electrons, which suits frames with empty pixels.

The response is the way in which the read-out spreads a pixel's signal over the next few along a line (a row
or a column). Its taps are the shares at each lag. An event is a pixel clearly above the read noise. Most of
its neighbours are empty, so a robust regression on its height is far more precise than a covariance. The
pixel before the event is subtracted from the one after it, which cancels the line's bias, smooth light, and
any correlation of the read noise.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.frame import Frame
from jaxcic.frames.response.from_covariance import LAGS
from jaxcic.frames.response.response import ReadoutResponse, direction_of
from jaxcic.significance import significant

# The brightest events of a frame carry most of the information, and more would only take time.
_EVENTS_A_FRAME, _ENOUGH_EVENTS = 8192, 60_000
_FEWEST_EVENTS = 30  # With fewer, the sandwich error of a robust slope is not reliable.
# An event is isolated if its neighbours in the two lines beside it add up to under this share of its height.
# A spot of light puts more there, even one whose σ is only 0.55 pixels. An electron puts nothing there.
_ISOLATED = 0.3
# The biweight's cut-off in read noises. It is about 4.3 σ of a difference, where the efficiency is 93 %.
_BIWEIGHT_CUTOFF = 6.0
_CORRECTION_ERROR = 0.25  # The error assumed for the correction of regression dilution, as a share of it.
_MAX_TO_UNDO = 0.8  # The inverse filter diverges as the later taps' sum nears 1. A larger sum is not undone.
_MAX_NEWTON_STEP = 0.05  # The biweight's objective is not convex, so a longer step could leave its minimum.
_ALONG = np.arange(-LAGS, LAGS + 1)


class Taps(NamedTuple):
    """The response at lags 1 to `LAGS` relative to lag 0. It is `forward` if towards higher indices."""

    ratios: np.ndarray
    errors: np.ndarray
    forward: bool
    # Whether the neighbours hold any of an event's signal, on one side or on both.
    spreads: bool = True
    # The share that both neighbours hold and that light does not explain, as after a software filter.
    filtered_share: float = 0.0


def taps_from_events(frames: list[Frame], axis: int) -> Taps | None:
    """Measure the response along `axis`. Return None if the frames have too few isolated events.

    An event's height holds noise and some of its neighbours' signal, which lowers the slope (regression
    dilution). So a significant response is undone and measured again, and one step of the secant method
    gives the response that leaves no residue.
    """
    first = _slopes(frames, axis)
    if first is None or np.abs(first.ratios).sum() > _MAX_TO_UNDO:
        return first
    if not significant(abs(first.ratios[0]), first.errors[0]):
        return first
    taps = np.append(1.0, first.ratios)
    trial = ReadoutResponse(tuple(taps / taps.sum()), direction_of(axis, first.forward))
    residual = _slopes((_undone(frame, trial) for frame in frames), axis, first.forward)
    if residual is None:
        return first
    # The share of the first tap that the trial removed. The bounds keep noise from making the step too long.
    slope = float(np.clip(1 - residual.ratios[0] / first.ratios[0], 0.5, 1.0))
    ratios = np.convolve(taps, np.append(1.0, residual.ratios / slope))[1 : LAGS + 1]
    errors = np.hypot(residual.errors / slope, _CORRECTION_ERROR * (ratios - first.ratios))
    return Taps(ratios, errors, first.forward)


def _undone(frame: Frame, response: ReadoutResponse) -> Frame:
    """Return the frame with the response undone, in quarters of a code so that rounding adds nothing."""
    codes = np.rint(4 * response.undo(np.nan_to_num(frame.centred()))).astype(np.int32)
    return Frame(codes, frame.bad, CodeCounts.of(codes, frame.bad))


def _slopes(frames: Iterable[Frame], axis: int, forward: bool | None = None) -> Taps | None:
    """Regress the neighbours of isolated events on their heights. Find the direction, unless it is given."""
    windows, noises = list[np.ndarray](), []
    for frame in frames:
        if sum(each.shape[1] for each in windows) >= _ENOUGH_EVENTS:
            break
        if frame.hist.peak.has_em_tail:
            windows.append(_isolated_events(frame, axis))
            noises.append(frame.hist.peak.noise)
    if sum(each.shape[1] for each in windows) < _FEWEST_EVENTS:
        return None
    line = np.concatenate(windows, axis=1)  # The rows are the lags from −LAGS to LAGS.
    height, width = line[LAGS], _BIWEIGHT_CUTOFF * float(np.median(noises))
    after, before = line[LAGS + 1 :], line[LAGS - 1 :: -1]
    first, error = _robust_slope(after[0] - before[0], height, width)
    if forward is None:
        # A dip before the event and a rise after it make the same difference. The far pixels tell them apart.
        # Each is subtracted singly, since a mean of two skewed values would bias a robust slope.
        far, heights = np.concatenate([after[-1], before[-1]]), np.tile(height, 2)
        if not significant(abs(first), error):
            nearest, next_nearest = np.concatenate([after[:2], before[:2]], axis=1) - far
            near, near_error = _robust_slope(nearest, heights, width)
            spreads = bool(significant(abs(near), near_error))
            second, second_error = _robust_slope(next_nearest, heights, width) if spreads else (0.0, np.inf)
            # A spot of light gives the second neighbours about half as much as the first, or more.
            share = near if near < 0 else max(near - 2 * max(second, 0), 0)
            share = share if significant(abs(share), math.hypot(near_error, second_error)) else 0.0
            return Taps(np.pad([first], (0, LAGS - 1)), np.full(LAGS, error), True, spreads, share)
        sides = [_robust_slope(np.tile(each[0], 2) - far, heights, width)[0] for each in (after, before)]
        forward = abs(sides[0]) >= abs(sides[1])
    later = [_robust_slope(each, height, width) for each in after[1:] - before[1:]]
    ratios, errors = np.transpose([(first, error), *later])
    return Taps(ratios if forward else -ratios, errors, forward)


def _isolated_events(frame: Frame, axis: int) -> np.ndarray:
    """Return the values along the line through each isolated event, with a column for each event."""
    codes, peak = frame.codes, frame.hist.peak
    along, across = (1, codes.shape[1]) if axis else (codes.shape[1], 1)
    # `bright_places` lists at most 3 % of the pixels. If more than that are events, all are sought anew.
    dense = frame.bright_level > peak.event_level
    index = np.flatnonzero(codes > math.floor(peak.event_level)) if dense else frame.bright_places
    heights = codes.take(index) - np.float32(peak.level)
    # A first test of isolation, on the nearest pixel in each adjacent line, leaves fewer for the full test.
    beside = sum(codes.take(index + step, mode="clip") - np.float32(peak.level) for step in (-across, across))
    index, heights = (each[beside < _ISOLATED * heights] for each in (index, heights))
    if index.size > _EVENTS_A_FRAME:
        index = index[np.argpartition(heights, -_EVENTS_A_FRAME)[-_EVENTS_A_FRAME:]]
    places = np.divmod(index, codes.shape[1])
    inside = (places[axis] >= LAGS) & (places[axis] < codes.shape[axis] - LAGS)
    inside &= (places[1 - axis] >= 1) & (places[1 - axis] < codes.shape[1 - axis] - 1)
    # The highest code may be saturated.
    index = index[inside & (codes.take(index) < frame.hist.codes[-1])]
    corners = np.add.outer((-across, across), (-along, along)).ravel()
    # The rows are the pixels along the line, and then the six neighbours in the lines beside it.
    around = index + np.r_[along * _ALONG, -across, across, corners][:, None]
    values = codes.take(around).astype(np.float32) - np.float32(peak.level)
    line, height = values[: len(_ALONG)], values[LAGS]
    isolated = (values[len(_ALONG) :].sum(axis=0) < _ISOLATED * height) & (height >= line.max(axis=0))
    if frame.bad is not None:
        isolated &= ~frame.bad.take(around).any(axis=0)
    return line[:, isolated]


def _robust_slope(values: np.ndarray, heights: np.ndarray, width: float) -> tuple[float, float]:
    """Return the slope of `values` on `heights` by Tukey's biweight of this width, and its sandwich error."""
    weights = np.minimum(heights, np.quantile(heights, 0.95))  # The cap limits the leverage of the highest.
    slope = float(np.median(values / heights))
    for _ in range(8):
        residuals = values - np.float32(slope) * heights
        squares = np.minimum((residuals / np.float32(width)) ** 2, 1)
        influence = weights * residuals * (1 - squares) ** 2
        curvature = float((weights * heights) @ ((1 - squares) * (1 - 5 * squares)))  # −d(influence)/d(slope)
        if curvature <= 0:
            return 0.0, np.inf
        step, error = float(influence.sum()) / curvature, float(np.sqrt(influence @ influence)) / curvature
        slope += min(max(step, -_MAX_NEWTON_STEP), _MAX_NEWTON_STEP)
        if abs(step) < 0.1 * error:  # Further Newton steps would not matter.
            break
    return slope, max(error, 1e-6)
