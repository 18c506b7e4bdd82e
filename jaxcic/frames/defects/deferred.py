"""Charge that is read out one pixel late, measured from the neighbours of bright pixels.

With x[0] bright and a fraction c deferred, x[1] - x[-2] is c/(1 - c) times x[0] - x[-3], plus noise that
is symmetric at any flux. Differences along one line cancel its bias and smooth light.
"""

import numpy as np

from jaxcic.frames.arrays import quantiles
from jaxcic.frames.code_counts import robust_deviation
from jaxcic.frames.defects.correlation import Correlation, NoiseSpectrum
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.frame import Frame

DIRECTIONS = ("next row", "previous row", "next column", "previous column")
_ENOUGH = 60_000
_SIGNIFICANT = 5.0
# Below this the gain moves by less than any fit can see.
_MATTERS = 0.002
_LARGEST = 0.3
_CORRELATED = (
    "The read-out, or a filter applied later, mixes neighbouring pixels. The gain that their noise shows "
    "is then not the register's; use unfiltered frames, or a slower read-out."
)
_STEPS = np.array([1, -2, -3])


class DeferredCharge(Step):
    """Keeps a bounded sample of lone events from dark frames, and the noise's spectrum from the others.

    Attributes:
        fraction: The deferred fraction, after `finish`; 0 unless it is significant.
        error: How far it may be off, also where it is taken as 0; infinite if the frames cannot tell.
        correlations: Of the noise of lit frames between neighbouring rows, and columns, where significant.
        resampled: Whether that noise shows an interpolation.
    """

    switch, needs_image = "deferred_charge", True

    def start(self) -> None:
        self.fraction, self.error, self.correlations, self.resampled = 0.0, np.inf, (0.0, 0.0), False
        self._samples: list[np.ndarray] = []
        self._kept, self._scene = 0, False
        self._noise = 0.0
        self._spectrum = NoiseSpectrum()

    def watch(self, cleaned: Cleaned) -> None:
        frame = cleaned.frame
        if not frame.tally.peak.is_dark:
            self._spectrum.add(frame)
        elif self._kept < _ENOUGH or self._scene:
            index = frame.brightest(1024 if cleaned.cutout.alone else 4096)
            # The slopes of a scene would pass for deferred charge.
            sample = index[:: index.size // 64 + 1]
            if scene := bool(4 * np.count_nonzero(_lit_neighbours(frame, sample) > 2) > sample.size):
                self._scene = True
                self._spectrum.add(frame)
            if self._kept < _ENOUGH:
                self._add_events(frame, _lone_events(frame) if scene else index, scene)

    def finish(self, pixels: int) -> None:
        found = [self._from_events()] if self._kept >= 30 else []
        noise = self._spectrum.measure()
        self.resampled = noise is not None and noise.resampled
        if noise is not None and noise.like_deferred:
            found.append(_from_correlation(noise))
        elif noise is not None and noise.matters:
            self.correlations = noise.significant
            self.log.describe("correlated_noise", pixels, noise.message, _CORRELATED)
        fraction, self.error, direction = min(found, key=lambda each: each[1], default=(0.0, np.inf, ""))
        if _MATTERS < fraction < _LARGEST:
            self.fraction = fraction
            share = f"{100 * fraction:.2f} ± {100 * self.error:.2f} %"
            self.log.describe(
                "deferred_charge", pixels, f"{share} of each pixel's charge is read out with {direction}."
            )

    def _add_events(self, frame: Frame, index: np.ndarray, lone: bool) -> None:
        height, width = frame.codes.shape
        # The highest code may be saturated.
        index = index[frame.codes.take(index) < frame.tally.codes[-1]]
        level = np.float32(frame.tally.peak.level)
        own = frame.codes.take(index).astype(np.float32)
        rows, columns = np.divmod(index, width)
        places = index + np.outer(_STEPS, (width, -width, 1, -1))[..., None]
        inside = [(rows >= 3) & (rows < height - 3), (columns >= 3) & (columns < width - 3)]
        usable = np.repeat(inside, 2, axis=0)
        if frame.bad is not None:
            usable &= ~frame.bad.take(places, mode="clip").any(axis=0)
        after, before, earlier = frame.codes.take(places, mode="clip").astype(np.float32)
        if lone:
            # These events were chosen for their dark neighbours, so what those are compared with must be too.
            usable &= np.maximum(after, before) <= _lit_level(frame, index)
        weight = usable * (own - level)
        self._samples.append(np.stack([after - before, own - earlier, weight]))
        self._kept += index.size
        self._noise = frame.tally.peak.noise

    def _from_events(self) -> tuple[float, float, str]:
        """The fraction, or 0 if it is not significant; its error; and where it goes."""
        late, own, weight = np.concatenate(self._samples, axis=2)
        width = 2 * self._noise
        pulls = weight * late.clip(-width, width)
        scatter = np.sqrt((pulls**2).sum(axis=1))
        if not np.any(pulls.sum(axis=1) > _SIGNIFICANT * scatter):
            response = float((weight * own * (np.abs(late) < width)).sum())
            doubt = 4 * np.hypot(scatter.mean(), max(pulls.sum(axis=1).max(), 0))
            return 0.0, float(doubt) / response if response > 0 else np.inf, ""
        slopes, errors = np.array(
            [_robust_slope(*line, width) for line in zip(late, own, weight, strict=True)]
        ).T
        best = int(np.argmax(np.where(slopes > _SIGNIFICANT * errors, slopes, -1)))
        opposite = best ^ 1
        # Blur, stars and the halos of cosmic rays are symmetric. Deferred charge is not.
        if slopes[best] - slopes[opposite] < max(
            3 * np.hypot(errors[best], errors[opposite]), slopes[best] / 4
        ):
            return 0.0, float(np.hypot(errors[best], slopes[best] - slopes[opposite])), ""
        slope = slopes[best] - max(np.min(slopes - 2 * errors, where=np.isfinite(errors), initial=1.0), 0.0)
        return float(slope / (1 + slope)), float(errors[best]), f"the {DIRECTIONS[best]}"


def _lit_level(frame: Frame, index: np.ndarray) -> np.ndarray:
    """A neighbour above this stands out of the peak, and reaches a quarter of the pixel's height."""
    peak = frame.tally.peak
    return np.maximum(peak.level + (frame.codes.take(index) - peak.level) / 4, peak.edge)


def _lit_neighbours(frame: Frame, index: np.ndarray) -> np.ndarray:
    """How many of each pixel's eight neighbours are lit."""
    width = frame.codes.shape[1]
    steps = np.array([1, width - 1, width, width + 1])
    around = frame.codes.take(index + np.append(steps, -steps)[:, None], mode="clip")
    return (around > _lit_level(frame, index)).sum(axis=0, dtype=np.uint8)


def _lone_events(frame: Frame) -> np.ndarray:
    """The highest events in the dark parts of a scene. Deferred charge does not reach their corners."""
    peak, codes = frame.tally.peak, frame.codes
    empty = codes < peak.level + 2.5 * peak.noise
    lone = np.zeros(codes.shape, bool)
    lone[1:-1, 1:-1] = empty[:-2, :-2] & empty[:-2, 2:] & empty[2:, :-2] & empty[2:, 2:]
    index = np.flatnonzero(lone & (codes > peak.edge) & (True if frame.bad is None else ~frame.bad))
    index = index[_lit_neighbours(frame, index) <= 1]
    return index[np.argsort(codes.take(index))[-4096:]]


def _from_correlation(noise: Correlation) -> tuple[float, float, str]:
    """Neighbours correlate by c(1 - c) / (c² + (1 - c)²)."""
    axis = int(np.argmax(noise.significant))
    product = min(noise.significant[axis] / (1 + 2 * noise.significant[axis]), 0.25)
    return float(0.5 - np.sqrt(0.25 - product)), noise.error, f"a neighbouring {('row', 'column')[axis]}"


def _robust_slope(late: np.ndarray, own: np.ndarray, weight: np.ndarray, width: float) -> tuple[float, float]:
    """Huber's estimate by bisection, and its error."""
    late, own, weight = np.compress(weight > 0, [late, own, weight], axis=1)
    if len(weight) < 20:
        return 0.0, np.inf
    weight = np.minimum(weight, np.float32(quantiles(weight, [0.95])[0]))
    width = max(width, robust_deviation(late) / 8)
    low, high, pulls = -0.5, 1.0, np.empty_like(late)
    for _ in range(18):
        slope = (low + high) / 2
        np.subtract(late, np.multiply(own, slope, out=pulls), out=pulls).clip(-width, width, out=pulls)
        pulls *= weight
        low, high = (slope, high) if pulls.sum() > 0 else (low, slope)
    response = np.sum(weight * own * (np.abs(late - slope * own) < width))
    return slope, float(np.sqrt(np.sum(pulls**2)) / response) if response > 0 else np.inf
