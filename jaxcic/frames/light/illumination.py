"""Measure how much the illumination varies between pixels and between frames, with no model of the register.

Noise is independent between pixels, so the covariance of two pixels that see the same light is the
variance of that light. The pairs share no row or column, which keeps bias patterns and deferred charge out.

A histogram's `peak` lies at the converter code `level`, has the σ `noise`, and holds a `share` of the pixels.
Pixels above its `event_level`, 4σ higher, are events. Their tail has the scale `tail_scale`.
"""

from dataclasses import dataclass

import numpy as np

from jaxcic.frames.frame import Frame
from jaxcic.frames.light.quads import quarter_sums
from jaxcic.significance import SCREENING_TRIALS, chi2_sigmas, significant

_SQUARE = 16  # The side of the squares whose sums show large-scale structure.
_PIECE = 256  # Products are summed in pieces of this length, which keeps float32 accurate.
# Frames count as equally lit if their signal (in darks) or their variance (otherwise) scatters by less than
# these fractions. Their squares, 4 × 10⁻⁴ and 3 × 10⁻⁵, are the relative variances that a fit may overlook.
_MIN_CHANGE_IN_DARKS, _MIN_CHANGE_IN_LIGHT = 0.02, 0.005
_DARK_SHARE = 0.4  # A dark frame has this share of empty pixels, which means a flux under 0.9 e⁻.
_LONG_TAIL = 3  # In read noises. With a shorter `tail_scale`, over 38 % of the signal lies below the edge.
# Products of events are skewed, so their sums pass a limit some ten times as often as a Gaussian's.
_TRIALS = (
    10 * SCREENING_TRIALS
)  # The Bonferroni factor. `SCREENING_TRIALS` is that of any test made on every recording.
# The χ² between frames is divided by 1.1 + 4 × the relative variance of one frame's measure of light. The
# first term allows for errors that are known to 5 %, and the second for the skew of a mean of few events.
_DISPERSION, _SKEW_MARGIN = 1.1, 4


def signal_image(frame: Frame) -> np.ndarray:
    """Return the signal about its mean, in codes and 0 where bad. In a dark frame only events are signal."""
    hist, peak = frame.hist, frame.hist.peak
    if peak.tail_scale < _LONG_TAIL * peak.noise or not frame.has_bias_peak:
        values = frame.centred() - np.float32(hist.average(hist.codes - peak.level))
        return np.nan_to_num(values, copy=False)
    # Scale up for the part of the signal that lies in events below the threshold, by at most 2.
    depth = (peak.event_level - peak.level) / peak.tail_scale
    scale = 1 / max(1 - peak.share * (1 - (1 + depth) * np.exp(-depth)), 0.5)
    edge = int(peak.event_level)
    mean = scale * hist.average((hist.codes - peak.level) * (hist.codes > edge))
    signal = frame.codes.astype(np.float32)
    signal -= np.float32(peak.level)
    signal *= frame.codes > edge  # This zeroes the rest, more quickly than indexing does.
    signal *= np.float32(scale)
    signal -= np.float32(mean)
    if frame.bad is not None:
        signal[frame.bad] = 0
    return signal


@dataclass
class _Covariance:
    """A running sum of products of pixel pairs, its variance by chance, and its three `largest` terms."""

    total: float = 0.0
    pairs: float = 0.0
    variance: float = 0.0
    largest: tuple[float, ...] = ()

    def add(self, products: np.ndarray, pairs: float, variance: float) -> None:
        self.total += float(products.sum(dtype=np.float64))
        self.pairs += pairs
        self.variance += variance
        top = np.partition(products, -3)[-3:] if products.size > 3 else products
        self.largest = tuple(sorted((*self.largest, *top.tolist()))[-3:])

    def add_pixels(self, first: np.ndarray, second: np.ndarray, variance: float, good: float) -> None:
        """Add pairs of pixels, each of this `variance`. The share `good` of the pairs is not masked."""
        piece = min(_PIECE, max(first.size // 256, 1))  # Keep 256 or more terms, as `positive` drops three.
        size = first.size // piece * piece
        products = np.vecdot(first[:size].reshape(-1, piece), second[:size].reshape(-1, piece))
        self.add(products, size * good, size * good * variance**2)

    @property
    def value(self) -> float:
        return self.total / self.pairs

    @property
    def error(self) -> float:
        return self.variance**0.5 / self.pairs

    @property
    def positive(self) -> bool:
        # Two large events side by side are chance, so the three highest terms do not count as evidence.
        return self.variance > 0 and significant(self.total - sum(self.largest), self.variance**0.5, _TRIALS)

    @property
    def negative(self) -> bool:
        return self.variance > 0 and significant(-self.total, self.variance**0.5, _TRIALS)


class Illumination:
    """Accumulates the variance of the expected signal, in codes², within frames and between them."""

    def __init__(self) -> None:
        self._squares, self._neighbours, self._successive_frames = _Covariance(), _Covariance(), _Covariance()
        self._small_frames, self._next_but_one = _Covariance(), _Covariance()
        self._previous: np.ndarray | None = None
        self._noise: float | None = None
        self._all_dark = True
        self._frame_measures: list[tuple[float, ...]] = []

    def add(self, frame: Frame, signal: np.ndarray) -> None:
        """Pair the `signal_image`'s diagonal neighbours, successive frames, and sums over squares."""
        height, width = signal.shape
        flat, good = signal.ravel(), frame.hist.total / signal.size
        variance = _sum_of_squares(signal) / frame.hist.total
        lag = width + 1 if height > 1 else 2  # The diagonal neighbour; in a single row, the next but one.
        self._neighbours.add_pixels(flat[:-lag], flat[lag:], variance, good**2)
        if self._previous is None and min(height, width) > 2:
            self._next_but_one.add_pixels(flat[: -2 * lag], flat[2 * lag :], variance, good**2)
        if self._previous is not None and self._previous.shape == signal.shape:
            self._successive_frames.add_pixels(flat, self._previous.ravel(), variance, good**2)
        self._previous = signal
        if min(height, width) >= 2 * _SQUARE:
            # Each square has four sums, by parity of row and column. Diagonal ones pair: 0 and 3, 1 and 2.
            sums = quarter_sums(signal, _SQUARE)
            products = (sums[:2] * sums[:1:-1]).ravel()
            sizes = np.full(sums.shape, _SQUARE**2 / 4)
            if frame.bad is not None:
                sizes = quarter_sums(~frame.bad, _SQUARE)
            pairs = float((sizes[:2] * sizes[:1:-1]).sum())
            self._squares.add(products, pairs, pairs * variance**2)

    def add_batch(self, frame: Frame, signal: np.ndarray) -> None:
        """Take small frames, one in each row. Alternate frames, and alternate pixels, make the pairs."""
        good = np.ones(signal.shape, bool) if frame.bad is None else ~frame.bad
        variance = _sum_of_squares(signal) / frame.hist.total
        kinds = ((signal, good, self._successive_frames), (signal.T, good.T, self._small_frames))
        for lines, present, covariance in kinds:
            # Each column of `lines` gives several pairs of sums, so that even tiny frames give many terms.
            parts = max(min(len(lines) // 2, 256 // lines.shape[1]), 1)
            size = len(lines) // (2 * parts) * 2 * parts
            if size:
                shape = (parts, -1, 2, lines.shape[1])
                sums, sizes = (each[:size].reshape(shape).sum(axis=1) for each in (lines, present))
                pairs = float((sizes[:, 0] * sizes[:, 1]).sum())
                covariance.add((sums[:, 0] * sums[:, 1]).ravel(), pairs, pairs * variance**2)

    def add_brightness(self, frame: Frame) -> None:
        """Record the frame's mean, then its event signal and its variance, each with its squared error."""
        hist, peak = frame.hist, frame.hist.peak
        self._noise = noise = self._noise or peak.noise
        self._all_dark &= peak.has_em_tail and peak.share > _DARK_SHARE
        height = hist.codes - peak.level
        mean = hist.average(height)
        row = [peak.level + mean]
        # Events count from 3 read noises, and in full from 5. The ramp keeps a shift of the bias harmless.
        for light in (height * ((height - 3 * noise) / (2 * noise)).clip(0, 1), (height - mean) ** 2):
            measure = hist.average(light)
            row += [measure, hist.average((light - measure) ** 2) / hist.total]
        self._frame_measures.append(tuple(row))

    def variances(self) -> tuple[float, float]:
        """Return the variances within frames and between them; each is 0 unless it is significant."""
        batched = self._small_frames.value if self._small_frames.positive else 0.0
        return self._within_frames(), batched + self._between_frames()

    def _within_frames(self) -> float:
        """Return the coarsest significant covariance, unless a finer, noisier one is higher by 3σ."""
        best = None
        for estimate in (self._squares, self._neighbours, self._successive_frames):
            if estimate.positive and (best is None or estimate.value > best.value + 3 * estimate.error):
                best = estimate
        if best is not None:
            return best.value
        # Fringes with a period of a few pixels give a negative covariance, no larger than their variance.
        return max([0.0, *(-each.value for each in (self._neighbours, self._next_but_one) if each.negative)])

    def _between_frames(self) -> float:
        """Compare the frames by their event signal if dark, else by their variance, which no bias changes."""
        if len(self._frame_measures) < 2:
            return 0.0
        means, signals, signal_errors2, variances, variance_errors2 = np.array(self._frame_measures).T
        light, errors2 = (signals, signal_errors2) if self._all_dark else (variances, variance_errors2)
        scatter, chance = light.var(ddof=1), errors2.mean()
        margin = _DISPERSION + _SKEW_MARGIN * chance / max(light.mean() ** 2, 1e-30)
        if chance <= 0:
            return 0.0
        sigmas = chi2_sigmas((len(light) - 1) * scatter / chance / margin, len(light) - 1)
        least = (_MIN_CHANGE_IN_DARKS if self._all_dark else _MIN_CHANGE_IN_LIGHT) * light.mean()
        if not significant(sigmas, trials=_TRIALS) or scatter <= least**2:
            return 0.0
        return float(scatter - chance if self._all_dark else means.var(ddof=1))


def _sum_of_squares(image: np.ndarray) -> float:
    return float(np.vecdot(image, image).sum(dtype=np.float64))
