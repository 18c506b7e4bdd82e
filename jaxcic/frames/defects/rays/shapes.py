"""Tell cosmic rays from spots of light by their edges. Light has the wings of the point-spread function.

Values are in converter codes above the histogram's main peak, and the gain is in codes per electron. An event
is a pixel clearly above the read noise. A scene is uneven light. Evidence is −log of a probability.
"""

from dataclasses import dataclass
from statistics import median_low

import numpy as np

from jaxcic.frames.arrays import box_sums, run_starts
from jaxcic.frames.code_counts import EVENT_SIGMAS
from jaxcic.frames.defects.rays.clusters import are_clusters, find_streaks, neighbour_scores
from jaxcic.frames.frame import DIRECT, Frame

_HALF = 4  # A spot's window has 9 × 9 pixels. Its middle 3 × 3 give the charge, its border the background.
_OFFSETS = np.arange(-_HALF, _HALF + 1)
_INNER, _MIDDLE = (np.maximum.outer(np.abs(_OFFSETS), np.abs(_OFFSETS)) < reach for reach in (_HALF, 2))
_BORDER_RANKS = [5, 16, 22]  # The 16th, 50th and 70th percentiles of the 32 pixels on a window's border.
_BORDER_SIGMAS = 1.5  # For Gaussian noise, the first and the last of those lie this many σ apart.
_MAX_PEAKS = 8192  # Only the most prominent peaks of a frame are examined, which bounds the time.
_WINGS = 0.2  # Around the core of a spot with a FWHM of 1.6 pixels, the pixels hold this share of its height.
_MIN_EVIDENCE = 14.0  # An edge is sharp if light gives it only once in e¹⁴ spots, or 150 × `_MAX_PEAKS`.
_BACKGROUND_VARIANCE = 0.05  # The median of 32 pixels has π/64 of the variance of one.
# The least height of a spot, in electrons and then in σ of its surroundings. A lone peak, which has no bright
# neighbours, must be rarer: 0.7 % of single electrons are multiplied to 5 times the gain, and 14 % to twice.
_PEAK_ELECTRONS, _LONE_PEAK_ELECTRONS = 2, 5
_PEAK_SIGMAS, _LONE_PEAK_SIGMAS = 3, 12
_BRIGHTER = 1.5  # A peak is the highest of its own spot, so a pixel this much higher is another spot's.
# A spot recurs if other frames show its core at most this many times lower (light gives 1, a ray far more)
# or, unless it is sharp, if they show its middle this many σ above the background.
_RECUR_RATIO, _RECUR_SIGMAS = 3, 3
_COINCIDENCE = 10  # Stars all recur, so if one other frame matches under 1 in 10 sharp spots, it is chance.
# A faint patch is a ray if it is this much brighter than in other frames, and at most this many pixels wide.
_PATCH_RATIO, _MAX_PATCH_SIDE = 8, 24
_BOX = 5  # Faint patches are sought in sums over boxes of this side.
_MAX_AVALANCHE = 4  # A pixel counts as at most this many electrons, so that one alone cannot make a patch.
_MIN_EVENTS = 40  # The gain's estimate uses the highest 3 × `_TOP_EVENTS`, which must not be all the events.
_TOP_SHARE, _TOP_EVENTS = 0.02, 10  # The top of the events is their highest 2 %, but at least 10 of them.


@dataclass(frozen=True, eq=False)
class Spots:
    """The spots that stand out from one frame. Each array has an entry for each spot.

    Attributes:
        places: Flat indices of a square window about each, with the axes spot, row and column.
        core: The pixels of the window that reach half the peak's height.
        height: The core's mean over its surroundings, in codes.
        steep: Whether the pixels around the core hold under half of what light would put there.
        sharp: Whether the edge is significantly too steep, or the spot is a thin streak.
        cluster: Whether several pixels are too bright for chance.
        gain: A rough gain, in codes per electron, which is common to all the spots.
    """

    places: np.ndarray
    core: np.ndarray
    height: np.ndarray
    steep: np.ndarray
    sharp: np.ndarray
    cluster: np.ndarray
    gain: float

    def core_mask(self, chosen: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return a mask of the cores of the `chosen` spots, for a frame of this shape."""
        image = np.zeros(shape, bool)
        image.ravel()[self.places[chosen][self.core[chosen]]] = True
        return image

    def recur_in(self, others: list[np.ndarray]) -> np.ndarray:
        """Return whether most other frames show each spot too."""
        if not others or not self.height.size:
            return np.zeros(len(self.height), bool)
        ordered = np.sort([other.take(self.places) for other in others], axis=0)
        values = ordered[max(len(others) // 2 - 1, 0)].astype(float)  # Most frames are at least this high.
        low, background = np.quantile(values[:, ~_INNER], (0.16, 0.5), axis=1)
        values -= background[:, None, None]
        high = values > self.height[:, None, None] / _RECUR_RATIO
        recurs = 2 * _count(self.core & high) >= _count(self.core)
        middle = np.median(values[:, _MIDDLE], axis=1)
        if len(others) == 1 and _COINCIDENCE * np.count_nonzero(recurs & self.sharp) < self.sharp.sum():
            recurs &= ~self.sharp
        # `low` is the 16th percentile, 1σ below the median. The extra code allows for rounding.
        return recurs | (~self.sharp & (middle > _RECUR_SIGMAS * (background - low) + 1))


def find_spots(frame: Frame) -> Spots:
    """Find the peaks that are clusters, or that are isolated and higher than any event should be."""
    values, noise = frame.centred(), frame.hist.peak.noise
    gain, highest_event = _event_heights(frame)
    streaks, thin = find_streaks(frame)
    index = np.sort(np.append(_maxima(values, max(_PEAK_ELECTRONS * gain, EVENT_SIGMAS * noise)), streaks))
    index = index[run_starts(index)]

    # Most peaks of a scene are its shot noise or single electrons, and are dropped by the cheapest tests.
    padded, in_streak = np.pad(values, _HALF, "reflect"), np.zeros(index.size, bool)
    in_streak[index.searchsorted(streaks)] = True
    low, background, high = np.sort(_in_window(padded, index, ~_INNER), axis=1).T[_BORDER_RANKS]
    expected_noise = np.sqrt(noise**2 + 2 * gain * np.maximum(background, 0))  # 2 is the ENF squared.
    scatter = np.maximum((high - low) / _BORDER_SIGMAS, expected_noise)
    prominent = np.flatnonzero(in_streak | (values.take(index) - background > _PEAK_SIGMAS * scatter))
    index, background, scatter = index[prominent], background[prominent], scatter[prominent]
    cluster = in_streak[prominent] | are_clusters(frame, index, neighbour_scores(frame, index))
    total = _in_window(padded, index, _MIDDLE).sum(axis=1)
    # An edge gives at most about one unit of evidence per electron, so a fainter spot cannot prove sharp.
    charged = total - 9 * background > min(highest_event, _MIN_EVIDENCE * gain)
    examined = cluster | (charged & (values.take(index) > _LONE_PEAK_ELECTRONS * gain))
    index, cluster, total = index[examined], cluster[examined], total[examined]
    background, scatter = background[examined], scatter[examined]

    places = _windows(index, values.shape)
    window = values.take(places)
    present = np.isfinite(window)
    window[~present] = 0
    # The middle 9 pixels together may be far too high for the light around, though none is alone.
    total, expected = np.maximum([total, 9 * window[:, ~_INNER].mean(axis=1)], 0)
    cluster |= np.sqrt(total) - np.sqrt(expected) > np.sqrt(highest_event)
    window -= background[:, None, None]
    core = window >= window[:, _HALF, _HALF, None, None] / 2
    core[:, _HALF, _HALF] = True
    edge = (box_sums(core, 3, 1) | box_sums(core, 1, 3)) & ~core & present
    inside, outside = _count(core), np.maximum(_count(edge), 1)
    height = np.maximum(window.sum(axis=(1, 2), where=core) / inside, 0)
    wings = np.maximum(window.sum(axis=(1, 2), where=edge) / outside, 0)
    # The square root of multiplied charge has a variance of gain / 2. The surroundings add their own noise.
    shot_noise = gain * (1 / outside + _WINGS / inside)
    other_noise = 2 * scatter**2 * (1 / outside + _BACKGROUND_VARIANCE)
    # These are the evidences, z²/2, that the wings are too low for light, given each of the two noises alone.
    by_shot = (np.sqrt(_WINGS * height) - np.sqrt(wings)) ** 2 / shot_noise
    by_other = (_WINGS * height - wings) ** 2 / other_noise
    steep = (wings < _WINGS / 2 * height) & (_count(edge) >= 2)
    steep &= window.max(axis=(1, 2)) < _BRIGHTER * window[:, _HALF, _HALF]
    # Variances add, so the two evidences combine as the sum of their reciprocals.
    sharp = steep & (by_shot * by_other > _MIN_EVIDENCE * (by_shot + by_other))
    sharp |= np.isin(index, streaks[thin])
    # On the flank of something broad, noise makes peaks and edges of its own.
    keep = sharp | (cluster & (height > _PEAK_SIGMAS * scatter))
    keep |= steep & (height > np.maximum(highest_event, _LONE_PEAK_SIGMAS * scatter))
    steep |= sharp
    return Spots(places[keep], core[keep], height[keep], steep[keep], sharp[keep], cluster[keep], gain)


def faint_patches(frame: Frame, gain: float, others: list[np.ndarray]) -> np.ndarray:
    """Return a mask of broad, faint rays: small patches with too much charge, which `others` do not show."""
    from scipy.ndimage import label

    peak, values = frame.hist.peak, np.nan_to_num(frame.centred(), copy=False)
    capped = np.minimum(values, _MAX_AVALANCHE * gain)
    charge = np.where(values > EVENT_SIGMAS * peak.noise, capped, 0) / np.float32(gain)
    expected = _BOX**2 * float(charge.sum()) / frame.hist.total
    # A box reaches s electrons with a chance under exp(−(√s − √expected)²). So e⁻² boxes a frame pass this.
    limit = (expected**0.5 + (np.log(charge.size) + 2) ** 0.5) ** 2
    excess = box_sums(charge, _BOX, _BOX, mirrored=True) > limit
    rays, labels = np.zeros(values.shape, bool), label(excess)[0][excess] - 1
    places = np.flatnonzero(excess)[np.argsort(labels)]
    for patch in np.split(places, np.bincount(labels).cumsum())[:-1]:
        side = np.ptp(np.divmod(patch, values.shape[1]), axis=1).max() + 1
        elsewhere = median_low([np.median(other.take(patch)) - peak.level for other in others] or [0.0])
        rays.put(patch, side <= _MAX_PATCH_SIDE and elsewhere < values.take(patch).mean() / _PATCH_RATIO)
    return rays


def _count(windows: np.ndarray) -> np.ndarray:
    return windows.sum(axis=(1, 2))


def _in_window(padded: np.ndarray, index: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Return this part of each pixel's window, from a frame padded by `_HALF`. Bad pixels are 0."""
    width = padded.shape[1] - 2 * _HALF
    steps = np.nonzero(part)[0] * padded.shape[1] + np.nonzero(part)[1]
    values = padded.take((index + index // width * (2 * _HALF))[:, None] + steps)
    values[np.isnan(values)] = 0
    return values


def _windows(index: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the flat indices of a window around each pixel, mirrored at the frame's edges."""
    rows, columns = (
        np.pad(np.arange(length), _HALF, "reflect")[place[:, None] + _HALF + _OFFSETS]
        for place, length in zip(np.divmod(index, shape[1]), shape, strict=True)
    )
    return rows[:, :, None] * shape[1] + columns[:, None, :]


def _maxima(values: np.ndarray, threshold: float) -> np.ndarray:
    """Return the local maxima above `threshold`. Of too many, keep those highest above the rows nearby."""
    flat, width = values.ravel(), values.shape[1]
    peaks = flat > threshold
    for step in (1, width, width - 1, width + 1):
        # Of equal pixels only the first counts. Bad pixels, and places outside the frame, lose.
        if 0 < step < flat.size:
            peaks[step:] &= ~(flat[:-step] >= flat[step:])
            peaks[:-step] &= ~(flat[step:] > flat[:-step])
    index = np.flatnonzero(peaks)
    if index.size > _MAX_PEAKS:
        around = np.fmin(flat.take(index - 2 * width, mode="clip"), flat.take(index + 2 * width, mode="clip"))
        index = index[np.argpartition(np.nan_to_num(around) - flat[index], _MAX_PEAKS)[:_MAX_PEAKS]]
    return index


def _event_heights(frame: Frame) -> tuple[float, float]:
    """Return a high estimate of the gain from isolated events, and a height that one frame in ten reaches.

    With too few isolated events, the gain is the median height of those few, or of all events if they fill
    most of the frame. It is never less than the peak's σ.
    """
    peak, noise = frame.hist.peak, frame.hist.peak.noise
    heights, lit = (
        frame.isolated_events(DIRECT, peak.event_level) - peak.level,
        frame.hist.above(peak.event_level),
    )
    if heights.size < _MIN_EVENTS:
        if 2 * lit > frame.hist.total:
            heights = np.array([frame.hist.at_rank(frame.hist.total - lit / 2) - peak.level])
        return float(max(noise, np.median(heights) if heights.size else 0)), np.inf
    # Charge made in the register gives small events, so only the top of the exponential tail is used. There
    # the number of higher events falls by a factor of 3 over a distance of gain × ln 3.
    share = max(_TOP_SHARE, _TOP_EVENTS / heights.size)
    median, middle, high = np.quantile(heights, (0.5, 1 - 3 * share, 1 - share))
    # The median's excess over the event threshold is a lower limit, for a tail that saturation has flattened.
    gain = max(float(high - middle) / np.log(3), float(median) - EVENT_SIGMAS * noise, noise)
    return gain, float(high + gain * np.log(10 * share * lit))
