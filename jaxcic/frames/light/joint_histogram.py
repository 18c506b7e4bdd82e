"""A 2-D histogram of predicted intensity (`light`) against converter code, with sums for each intensity bin.

A reading is one pixel of one frame. A quad is 2 × 2 pixels of a frame and of its partner, a similar frame
near it in time. It is anomalous if the light around it departs from the usual, as beside a blinking spot.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcic.frames.arrays import run_starts
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.light.prediction import NoiseModel, Prediction
from jaxcic.frames.light.quads import SIGNS, contrast

# Regular quads fill the first `INTENSITY_BINS` bins, and anomalous ones as many again.
INTENSITY_BINS = 2048
_BIN_WIDTH, _DARKEST_BIN = 0.1, 128  # Bins are 0.1σ of the noise wide. The darkest light is near bin 128.
# A quad is rejected if a reading exceeds its prediction by this many σ plus this many times the gain.
# Chance does that to 10⁻¹⁰ of bright readings, which are Gaussian, and to under e⁻¹⁴ of single electrons.
OUTLIER_SIGMAS, OUTLIER_GAINS = 6.5, 14.0
# A judgement: a reading is not used if another in its quad has this many times its variance, and so would
# dominate the contrast that measures its noise.
_MAX_VARIANCE_RATIO = 12.0
_READINGS_AT_ONCE = 1 << 17
_CODE_BITS = 32  # A key is intensity bin × 2³² + code + 2³¹. The last term makes room for negative codes.

# The sums in each bin. A trailing 2 is a square, and joined names are products. The residual is
# r = signal − light. The quad's contrast d sums its readings with alternating signs, this reading's being +,
# so r·d estimates the noise variance. rest = d − r, and cross = r·rest. `u` is r without the clipping at
# zero. `step` is the reading less that of the partner frame or, in a single frame, of the opposite corner.
SUMS = (
    *("one", "light", "light2", "r", "r_light", "r2", "d", "rd", "cross2", "rest2"),
    *("u", "step", "u_step", "u_step2"),
)


class Scale(NamedTuple):
    """Converts codes to their height above `zero`. Signal is that height, or if `clipped` at least 0."""

    zero: float
    clipped: bool

    def height(self, codes: np.ndarray) -> np.ndarray:
        height = codes.astype(np.float32)
        height -= np.float32(self.zero)
        return height

    def signal(self, height: np.ndarray) -> np.ndarray:
        return height.clip(0, np.inf) if self.clipped else height


class Readings(NamedTuple):
    """Frames arranged in quads. Either each frame has its own predicted intensity, or all share one.

    Attributes:
        codes: Shape (frames, 4 corners, quads).
        usable: Shape (frames, 1, quads): true if no corner is masked.
        no_flash: Like `codes`: false next to light that the prediction missed. None if true throughout.
        partner: The index of each frame's partner.
        offsets: For each predicted frame, the distribution of the bias left after subtracting whole codes.
    """

    codes: np.ndarray
    usable: np.ndarray
    no_flash: np.ndarray | None
    partner: np.ndarray
    offsets: np.ndarray | None


class JointHistogram:
    """Counts readings by predicted intensity and by code. `model` sets the widths of the intensity bins.

    Attributes:
        sums: Shape (`SUMS`, intensity bins).
        offsets: For each intensity bin, a histogram of the bias left after subtracting whole codes.
    """

    def __init__(self, scale: Scale, model: NoiseModel) -> None:
        self._scale, self._model = scale, model
        self.sums = np.zeros((len(SUMS), 2 * INTENSITY_BINS))
        self.offsets: np.ndarray | None = None
        self._counts = CodeCounts.of(np.zeros(0, int))  # Its "codes" are keys: see `_CODE_BITS`.

    def bin_of(self, light: np.ndarray) -> np.ndarray:
        position = self._model.stabilised(light) / _BIN_WIDTH + _DARKEST_BIN
        return position.clip(0, INTENSITY_BINS - 1).astype(np.int16)

    def counts(self, bins: np.ndarray) -> CodeCounts:
        """Return the histogram of codes in the intensity bins from the first of these to the last."""
        keys = np.array([bins[0], bins[-1] + 1]) << _CODE_BITS
        chosen = slice(*self._counts.codes.searchsorted(keys))
        codes = (self._counts.codes[chosen] & (1 << _CODE_BITS) - 1) - (1 << _CODE_BITS - 1)
        return CodeCounts.gather(codes, self._counts.counts[chosen])

    def add(self, readings: Readings, prediction: Prediction) -> None:
        frames, _, quads = readings.codes.shape
        lowest = int(readings.codes.min())
        span = int(readings.codes.max()) - lowest + 1
        # Keys that lie close together are counted much faster, so regular and anomalous bins are interleaved.
        kind = np.int32 if 2 * INTENSITY_BINS * span + abs(lowest) < 1 << 31 else np.int64
        keys, width = [], max(_READINGS_AT_ONCE // (4 * frames), 1)
        for start in range(0, quads, width):
            codes, usable, light, anomalous = (
                np.ascontiguousarray(each[..., start : start + width])
                for each in (readings.codes, readings.usable, prediction.light, prediction.anomalous)
            )
            height = self._scale.height(codes)
            signal, bin_index = self._scale.signal(height), self.bin_of(light)
            kept = _kept(signal, light, usable, readings.partner, prediction.model)
            if readings.no_flash is not None:
                kept &= readings.no_flash[..., start : start + width]
            interleaved = (2 * bin_index + anomalous).astype(kind)
            keys.append(np.add(codes, interleaved * span - lowest, dtype=kind)[kept])
            bin_index += np.int16(INTENSITY_BINS) * anomalous.astype(np.int16)
            self._add_sums(bin_index, light, _factors(height, signal, light, kept, readings.partner))
            if readings.offsets is not None:
                self._add_offsets(bin_index, kept, readings.offsets)
        hist = CodeCounts.of(np.concatenate(keys))
        places, values = np.divmod(hist.codes, span)
        bins = places // 2 + INTENSITY_BINS * (places % 2)
        joined = (bins << _CODE_BITS) + values + (lowest + (1 << _CODE_BITS - 1))
        self._counts = CodeCounts.sum([CodeCounts.gather(joined, hist.counts), self._counts])

    def _add_sums(self, bins: np.ndarray, light: np.ndarray, factors: list[np.ndarray]) -> None:
        """Add to `sums`. Sorting by bin once is several times quicker than a `bincount` for each sum."""
        # Each reading's index is packed below its bin, so that a plain sort gives the order too.
        bits = (bins.size - 1).bit_length()
        packed = bins.astype(np.uint32).ravel() << bits | np.arange(bins.size, dtype=np.uint32)
        packed.sort()
        order, bins = (packed & (1 << bits) - 1).astype(np.intp), packed >> bits

        def ordered(values: np.ndarray) -> np.ndarray:
            return values.take(order, mode="wrap")

        # Reordering is slow. It is done to the five factors, or to the sums of frames that share their bins.
        if factors[0].size == order.size:
            terms = _terms(*(ordered(each)[None] for each in factors))
        else:
            terms = map(ordered, _terms(*factors))
        one, r, light = next(terms), next(terms), ordered(light).astype(float)
        starts = run_starts(bins)
        totals = [np.add.reduceat(each, starts) for each in (one, one * light, one * light**2, r, r * light)]
        totals += [np.add.reduceat(each, starts) for each in terms]
        self.sums[:, bins[starts]] += totals

    def _add_offsets(self, bin_index: np.ndarray, kept: np.ndarray, offsets: np.ndarray) -> None:
        if self.offsets is None:
            self.offsets = np.zeros((2 * INTENSITY_BINS, offsets.shape[1]))
        lowest, predictions = int(bin_index.min()), len(bin_index)
        places = (bin_index - lowest).astype(np.intp) * predictions + np.arange(predictions)[:, None, None]
        readings = kept.reshape(-1, bin_index.size).sum(axis=0, dtype=np.float32)
        table = np.bincount(places.ravel(), readings, (int(bin_index.max()) - lowest + 1) * predictions)
        table = table.reshape(-1, predictions)
        filled = np.flatnonzero(table.any(axis=1))
        self.offsets[lowest + filled] += table[filled] @ offsets


def _kept(
    signal: np.ndarray, light: np.ndarray, usable: np.ndarray, partner: np.ndarray, model: NoiseModel
) -> np.ndarray:
    """Return which readings are used: those whose quad, in both frames, has no bad pixel and no outlier."""
    variance = model.at(light)
    reach, noisiest = OUTLIER_SIGMAS * np.sqrt(variance), variance.max(axis=1, keepdims=True)
    # The slope of variance against signal is twice the gain, because of the excess noise.
    near = (signal < light + reach + OUTLIER_GAINS * model.slope / 2) & (signal > light - reach)
    clean = usable & near.all(axis=1, keepdims=True)
    if len(light) > 1:
        noisiest = np.maximum(noisiest, noisiest[partner])
    return clean & clean[partner] & (noisiest < _MAX_VARIANCE_RATIO * variance)


def _factors(
    height: np.ndarray, signal: np.ndarray, light: np.ndarray, kept: np.ndarray, partner: np.ndarray
) -> list[np.ndarray]:
    """Return 1, r, d, u and step, as defined at `SUMS`. All are 0 where a reading is not kept."""
    movie, one = len(partner) > 1, kept.astype(np.float32)
    d = contrast(signal - signal[partner] if movie else signal) * SIGNS
    factors = [signal - light, d, height - light, height - (height[partner] if movie else height[:, ::-1])]
    for each in factors:
        each *= one
    return [one, *factors]


def _terms(
    one: np.ndarray, r: np.ndarray, d: np.ndarray, u: np.ndarray, step: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the terms of `SUMS` that lack `light`, summed over frames; one at a time, to stay in cache."""

    def total(term: np.ndarray) -> np.ndarray:
        return term[0] if len(term) == 1 else term.sum(axis=0)

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.einsum("f...,f...->...", first, second)

    yield from (total(one), total(r), total(r2 := r * r))
    yield from (total(d), dot(r, d))
    yield from (dot(r2, rest2 := (d - r) ** 2), total(rest2))
    yield from (total(u), total(step), total(u_step := u * step), dot(u_step, u_step))
