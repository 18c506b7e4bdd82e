"""Estimate rough camera parameters from a histogram's shape, to start a fit and to size its FFT.

Each row (group) of the histogram is a frame or, in a scene of uneven light, one brightness level. Q/P is a
register stage's chance of a clock-induced charge (CIC) over its chance of doubling an electron. The
thresholds only choose between starting points, and are judgements unless a derivation is given.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcic.frames.code_counts import MIN_NOISE, ROUNDING_VARIANCE
from jaxcic.histogram.counts import Counts, shot_variance_left

# Above `FEW_EMPTY_FLUX` e⁻ a pixel, under 2 % of the pixels are empty, so the zero-electron peak is a poor
# guide. Above `LIT_FLUX` under 0.1 % are, and a histogram shows little but its mean and variance.
FEW_EMPTY_FLUX, LIT_FLUX = 4.0, 7.0
_MIN_GAIN_TO_NOISE = 2  # Below this ratio, the tail cannot be told from the peak.
_TAIL_SIGMAS = 4.5  # The tail is measured from this many read noises above the bias.
_TYPICAL_CIC_RATIO = 0.003  # The starting Q/P in a scene, whose light hides the register's CIC.
_BELOW_MINUS_1_SIGMA, _BELOW_1_5_SIGMA = 0.1587, 0.9332  # The Gaussian distribution function.
_LOW_FLUX, _MIN_TAIL = 0.2, 200  # The tail's shape is fitted only below this flux, and with this many events.
_MIN_TAIL_GAIN = 3  # It also needs a gain of this many read noises.
_MAX_CLIPPING = 3  # A peak that lies more read noises than this below the first bin is not trusted.
_START_SHARE, _START_PIXELS = 0.03, 50  # The search for the peak starts from the lowest 3 %, or 50 pixels.
_VARIANCE_ERROR = 0.01  # The least relative error of a level's variance, so that no level dominates.
_SLOPE_SIGMAS = 3  # A photon transfer slope that is less significant is replaced by the gain from the skew.
# The third cumulant over (variance × gain), where shot noise is 90 % of the variance. Its limit is 3.
_SKEW_PER_GAIN = 2.7
_MIN_SHOT, _MAX_SHOT = 0.3, 0.9  # The limits on the shot noise's share of the darkest level's variance.
_AGREEMENT = 2  # The peak is preferred only if its gain is within this factor of the photon transfer slope's.
_MIN_SIGNAL = 0.01  # The mean must lie this many standard deviations above a known bias to give the gain.
_MIN_VARIANCE_RATIO = 1.2  # The variance must be this many times a known read noise's to give the gain.
# Below a skewness of 0.1 the cumulants hardly show the gain, which is then kept above 0.3 of the values' σ.
_LOW_SKEW, _MIN_GAIN = 0.1, 0.3
_MIN_READ_SHARE = 0.05  # The read noise is given at least this share of the variance.


class Guess(NamedTuple):
    """A guess in DN. `bias` has one value per group, and in a scene so has `flux`; `cic_ratio` is Q/P.

    `_from_peak` and `_from_cumulants` return it in bin widths instead, with 0 at the first bin's centre.
    """

    bias: Any
    read_noise: float
    cic_ratio: float
    gain: float
    flux: Any


def guesses(hist: Counts, bias: float | None = None, read_noise: float | None = None) -> Iterator[Guess]:
    """Yield guesses, most likely first, given the bias and read noise (DN) where they are known."""
    if hist.levels is not None:
        yield from _from_levels(hist, bias, read_noise)
        return
    shifts = _group_shifts(hist) if bias is None else np.zeros(len(hist.counts))
    counts = _aligned(hist, shifts) if np.ptp(shifts) > 1 else _summed(hist, slice(None))
    known = _in_bins(hist, bias, read_noise)
    peak = _from_peak(counts, *known)
    unresolved = peak.gain < _MIN_GAIN_TO_NOISE * peak.read_noise
    clipped = peak.bias < -_MAX_CLIPPING * peak.read_noise
    prefer_peak = not (peak.flux > FEW_EMPTY_FLUX or unresolved or clipped)
    if prefer_peak:
        yield _in_dn(hist, peak, shifts)
    yield _in_dn(hist, _from_cumulants(counts, *known), shifts)
    if not prefer_peak:
        yield _in_dn(hist, peak, shifts)


def _summed(hist: Counts, groups: slice) -> np.ndarray:
    """Return the counts of these groups together, with the censored pixels in the outer bins."""
    counts = hist.counts[groups].sum(axis=0, dtype=float)
    counts[[0, -1]] += hist.underflow[groups].sum(), hist.overflow[groups].sum()
    return counts


def _in_bins(hist: Counts, bias: float | None, noise: float | None) -> tuple[float | None, float | None]:
    return None if bias is None else (bias - hist.first) / hist.step, noise and noise / hist.step


def _in_dn(hist: Counts, guess: Guess, shifts: Any = 0.0) -> Guess:
    bias = hist.first + hist.step * (guess.bias + shifts)
    return guess._replace(bias=bias, read_noise=hist.step * guess.read_noise, gain=hist.step * guess.gain)


def cumulants(hist: Counts) -> np.ndarray:
    """Return shape (5, groups), in DN: mean, variance, third cumulant, and the errors of the last two."""
    pixels = np.maximum(hist.counts.sum(axis=1), 1)
    mean = hist.counts @ hist.values / pixels
    distance = hist.values - mean[:, None]
    # Products are many times quicker than powers.
    square = distance * distance
    powers = (square, square * distance, square * square, square * square * square)
    second, third, fourth, sixth = (np.vecdot(hist.counts, power) / pixels for power in powers)
    sampling_variances = [fourth - second**2, sixth - 6 * fourth * second + 9 * second**3 - third**2]
    errors = np.sqrt(np.abs(sampling_variances) / pixels)
    # Sheppard's correction removes the variance of rounding. The floors keep the results positive.
    variance = np.maximum(second - ROUNDING_VARIANCE * hist.step**2, second / 4 + 1e-9)
    return np.array([mean, variance, third, *(errors + 1e-9)])


def _from_levels(hist: Counts, bias: float | None, read_noise: float | None) -> Iterator[Guess]:
    """Yield two guesses: from the darkest level's zero-electron peak, and from the photon transfer slope."""
    assert hist.levels is not None
    _, variance, third, error, _ = cumulants(hist)
    mean, dark = hist.levels.mean, int(hist.levels.mean.argmin())
    # The variance from shot and read noise alone. The floor guards against an overestimated signal variance.
    noise = np.maximum(variance - hist.levels.signal_variance, variance / 4)
    weights = 1 / (error**2 + hist.levels.signal_variance_scale**2 + (_VARIANCE_ERROR * noise) ** 2)
    # Shot variance = excess × gain × signal. Excess noise gives 2, and deferred charge smooths it a little.
    excess = 2 * shot_variance_left(hist)
    least = 1e-3 * noise[dark] ** 0.5  # This keeps signals and gains positive.

    def guess(zero: float, width: float, gain: float) -> Guess:
        flux = np.maximum((mean - zero) / gain, 1e-3)
        return Guess(np.full(len(mean), zero), width, _TYPICAL_CIC_RATIO, gain, flux)

    peak = _from_peak(_summed(hist, slice(dark, dark + 1)), *_in_bins(hist, bias, read_noise))
    zero, width, _, tail_gain, flux = _in_dn(hist, peak)
    signal = np.maximum(mean - zero, least)
    gain = max((weights * signal) @ (noise - width**2) / ((weights * signal) @ signal) / excess, least)
    by_peak = guess(zero, width, gain)

    change = mean - np.average(mean, weights=weights)
    leverage = (weights * change) @ change + 1e-12
    slope = (weights * change) @ noise / leverage / excess
    if slope < _SLOPE_SIGMAS / np.sqrt(leverage) / excess:
        slope = max(np.average(third / noise, weights=hist.group_pixels) / _SKEW_PER_GAIN, least)
    # The third cumulant is 3 × gain × shot variance, and read noise adds nothing to it.
    shot = np.clip(third[dark] / (3 * slope), _MIN_SHOT * noise[dark], _MAX_SHOT * noise[dark])
    if read_noise is not None:
        shot = max(noise[dark] - read_noise**2, 0.01 * noise[dark])
    zero = mean[dark] - shot / (excess * slope) if bias is None else bias
    by_slope = guess(zero, read_noise or float(np.sqrt(noise[dark] - shot)), slope)
    prefer_peak = flux < FEW_EMPTY_FLUX and tail_gain > width and 1 / _AGREEMENT < gain / slope < _AGREEMENT
    yield from (by_peak, by_slope) if prefer_peak or bias is not None else (by_slope, by_peak)


def _group_shifts(hist: Counts) -> np.ndarray:
    """Return each group's bias less their mean, in bins, from its lower quartile, which lies in the peak."""
    if len(hist.counts) == 1:
        return np.zeros(1)
    rows = zip(hist.counts, hist.underflow, strict=True)
    quartiles = [_quantile(row.cumsum(dtype=float) + under, row.sum() / 4 + under) for row, under in rows]
    return np.array(quartiles) - np.mean(quartiles)


def _aligned(hist: Counts, shifts: np.ndarray) -> np.ndarray:
    """Return the sum of the groups' counts, each moved down by its shift in bins."""
    size = hist.counts.shape[1]
    total = np.zeros(size)
    for row, shift in zip(hist.counts, np.round(shifts).astype(int), strict=True):
        total += np.bincount(np.clip(np.arange(size) - shift, 0, size - 1), row, size)
    return total


def _quantile(cumulative: np.ndarray, rank: float) -> float:
    """Return the position, in bins, below which `rank` pixels lie."""
    index = min(int(cumulative.searchsorted(rank)), len(cumulative) - 1)
    before = cumulative[index - 1] if index else 0.0
    return index - 0.5 + (rank - before) / max(cumulative[index] - before, 1e-300)


def _from_peak(counts: np.ndarray, bias: float | None, noise: float | None) -> Guess:
    """Read the zero-electron peak and the tail separately, which suits a gain well above the read noise."""
    cumulative = np.cumsum(counts)
    pixels = cumulative[-1]

    def below(position: float) -> float:
        index = min(max(round(position), 0), len(counts) - 1)
        return float(cumulative[index] - counts[index] * min(max(index + 0.5 - position, 0.0), 1.0))

    # Iterate until the number of `empty` pixels agrees with the count up to 1.5σ above the bias.
    centre, width, empty = 0.0, 1.0, min(pixels, max(_START_SHARE * pixels, _START_PIXELS))
    for _ in range(12):
        middle, flank = _quantile(cumulative, empty / 2), _quantile(cumulative, _BELOW_MINUS_1_SIGMA * empty)
        centre = middle if bias is None else bias
        width = max(middle - flank, MIN_NOISE) if noise is None else noise
        empty, previous = min(max(below(centre + 1.5 * width) / _BELOW_1_5_SIGMA, 1.0), pixels), empty
        if abs(empty - previous) < 1e-3 * empty:
            break

    # The mean excess of an exponential tail over any threshold is its decay length, the gain.
    first = min(max(int(np.ceil(centre + _TAIL_SIGMAS * width)), 0), len(counts) - 1)
    events = max(counts[first:].sum(), 1.0)
    gain = max(counts[first:] @ np.arange(0.5, len(counts) - first) / events, 0.5)
    # Extrapolating the tail down to the bias, by a factor of at most e³, gives the share 1 − e^(−flux).
    flux = -np.log(max(1 - events / pixels * np.exp(min(_TAIL_SIGMAS * width / gain, 3.0)), 0.5 / pixels))
    signal = counts @ np.arange(len(counts)) / pixels - centre
    if flux > _LOW_FLUX:
        flux = max(-np.log(empty / pixels), _LOW_FLUX)
        return Guess(centre, width, 0.0, max(signal / flux, 0.1 * width), flux)
    if events < _MIN_TAIL or gain < _MIN_TAIL_GAIN * width:
        return Guess(centre, width, 0.0, gain, flux)
    return Guess(centre, width, *_split_tail(cumulative, centre, centre + _TAIL_SIGMAS * width, gain))


def _split_tail(
    cumulative: np.ndarray, centre: float, start: float, gain: float
) -> tuple[float, float, float]:
    """Fit Q/P, gain and flux to the tail above the bin `start`, by Fisher scoring.

    At a height x above the bias, the flux gives the density flux·e^(−x/gain)/gain, and register CIC gives
    (Q/P)·e^(−x/gain)/x. `pairs` corrects both, to first order, for pixels with two charges.
    """
    # Sixty edges grow geometrically to three times the data's reach, so that the empty tail counts too.
    first = int(np.ceil(start))
    ratios = (3 * (len(cumulative) - centre) / (first - centre)) ** (np.arange(60) / 59)
    edges = (centre + (first - centre) * ratios).round().astype(int)
    edges = edges[np.diff(edges, prepend=-1) > 0]
    observed = np.diff(cumulative.take(edges - 1, mode="clip"))
    x, width = (edges[1:] + edges[:-1] - 1) / 2 - centre, np.diff(edges) * cumulative[-1]
    tail = observed.sum() / cumulative[-1]
    ratio, flux = 0.1 * tail, 0.8 * tail  # Start with most of the tail ascribed to the flux.
    for _ in range(5):
        decay = width * np.exp(-x / gain)
        pairs = 1 + (flux + ratio) * (x / (2 * gain) - 1)
        from_cic, from_flux = decay / x * pairs, decay / gain * pairs
        expected = ratio * from_cic + flux * from_flux + 1e-9
        slopes = np.stack([from_cic, from_flux, expected * x / gain - flux * from_flux])
        information = (slopes / expected) @ slopes.T
        information += np.diag(1e-9 * np.diag(information) + 1e-30)
        d_ratio, d_flux, d_log_gain = np.linalg.solve(information, slopes @ (observed / expected - 1))
        # Limited steps keep the parameters positive, and 2 % in the gain is close enough for a start.
        ratio, flux = max(ratio + d_ratio, ratio / 10), max(flux + d_flux, flux / 4)
        gain *= np.exp(min(max(d_log_gain, -0.5), 0.5))
        if abs(d_log_gain) < 0.02:
            break
    return min(ratio, 0.5), gain, flux


def _from_cumulants(counts: np.ndarray, bias: float | None, noise: float | None) -> Guess:
    """Match cumulants, the nth of which is n!·flux·gainⁿ. This suits lit frames and low gain."""
    weights = counts / counts.sum()
    mean = weights @ np.arange(len(counts))
    x = np.arange(len(counts)) - mean
    squares = weights * x * x
    second, third = max(squares.sum(), 0.1), squares @ x
    fourth = squares @ (x * x) - 3 * second**2
    spread = np.sqrt(second)
    if bias is not None and mean - bias > _MIN_SIGNAL * spread:
        signal = mean - bias
        gain = np.sqrt(max(third, 0) / (6 * signal))
        if noise is not None and second > _MIN_VARIANCE_RATIO * noise**2:
            gain = (second - noise**2) / (2 * signal)
        # The shot variance, 2 × gain × signal, is kept between 4 % and all of the variance.
        gain = float(np.clip(gain, 0.02 * second / signal, 0.5 * second / signal))
        flux = signal / gain
    else:
        third = max(third, 0.01 * spread**3)
        least = _MIN_GAIN * spread if third < _LOW_SKEW * spread**3 else 0
        gain = max(fourth / (4 * third), third / (_SKEW_PER_GAIN * second), least)
        flux = third / (6 * gain**3)
    if noise is None:
        noise = np.sqrt(max(second - 2 * flux * gain**2, _MIN_READ_SHARE * second, MIN_NOISE**2))
    return Guess(mean - flux * gain if bias is None else bias, noise, 0.0, gain, flux)
