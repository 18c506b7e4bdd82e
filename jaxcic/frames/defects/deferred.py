"""Charge that is read out one pixel late, measured from the neighbours of bright pixels.

With x[0] bright and a fraction c deferred, x[1] - x[-2] is c/(1 - c) times x[0] - x[-3], plus noise that
is symmetric at any flux. Differences along one line cancel its bias and smooth light.
"""

import numpy as np

from jaxcic.frames.code_counts import robust_deviation
from jaxcic.frames.frame import Frame

DIRECTIONS = ("next row", "previous row", "next column", "previous column")
_ENOUGH = 60_000
_SIGNIFICANT = 5.0
# Below this the gain moves by less than any fit can see.
_MATTERS = 0.002
_LARGEST = 0.3
_STEPS = np.array([1, -2, -3])


class DeferredCharge:
    """Keeps a bounded sample of bright pixels from dark frames, and covariances from the others."""

    def __init__(self) -> None:
        self._samples: list[np.ndarray] = []
        self._kept = 0
        self._noise = 0.0
        # For each axis: sums of squared differences at lags 1 to 3, and the number of pixels.
        self._lags = np.zeros((2, 4))

    def add_dark(self, frame: Frame, alone: bool) -> None:
        if self._kept >= _ENOUGH:
            return
        height, width = frame.codes.shape
        index = frame.brightest(1024 if alone else 4096)
        # The highest code may be saturated.
        index = index[frame.codes.take(index) < frame.tally.codes[-1]]
        rows, columns = np.divmod(index, width)
        places = index + np.outer(_STEPS, (width, -width, 1, -1))[..., None]
        inside = [(rows >= 3) & (rows < height - 3), (columns >= 3) & (columns < width - 3)]
        usable = np.repeat(inside, 2, axis=0)
        if frame.bad is not None:
            usable &= ~frame.bad.take(places, mode="clip").any(axis=0)
        after, before, earlier = frame.codes.take(places, mode="clip").astype(np.float32)
        own = frame.codes.take(index).astype(np.float32)
        weight = usable * (own - np.float32(frame.tally.peak.level))
        self._samples.append(np.stack([after - before, own - earlier, weight]))
        self._kept += index.size
        self._noise = frame.tally.peak.noise

    def add_lit(self, signal: np.ndarray) -> None:
        """Take a frame with no zero-electron peak, about its mean and zero where it is bad."""
        for axis, lines in enumerate((signal, signal.T)):
            if len(lines) >= 8:
                steps = [lines[lag:][: len(lines) - 3] - lines[:-3] for lag in (1, 2, 3)]
                # Two rare events side by side must not count for much.
                limit = np.float32(
                    5 * robust_deviation(steps[2].ravel("K")[:: steps[2].size // 4096 | 1]) + 1
                )
                steps = [step.clip(-limit, limit) for step in steps]
                sums = [np.einsum("ij,ij->i", step, step).sum(dtype=np.float64) for step in steps]
                self._lags[axis] += (*sums, lines[3:].size)

    def measure(self) -> tuple[float, float, str] | None:
        """The deferred fraction, its error and where it goes, if it is significant."""
        found = self._from_events() if self._kept >= 30 else self._from_covariance()
        return found if found is not None and _MATTERS < found[0] < _LARGEST else None

    def _from_events(self) -> tuple[float, float, str] | None:
        late, own, weight = np.concatenate(self._samples, axis=2)
        width = 2 * self._noise
        pulls = weight * late.clip(-width, width)
        if not np.any(pulls.sum(axis=1) > _SIGNIFICANT * np.sqrt((pulls**2).sum(axis=1))):
            return None
        slopes, errors = np.array(
            [_robust_slope(*line, width) for line in zip(late, own, weight, strict=True)]
        ).T
        best = int(np.argmax(np.where(slopes > _SIGNIFICANT * errors, slopes, -1)))
        opposite = best ^ 1
        # Blur, stars and the halos of cosmic rays are symmetric. Deferred charge is not.
        if slopes[best] - slopes[opposite] < max(
            3 * np.hypot(errors[best], errors[opposite]), slopes[best] / 4
        ):
            return None
        slope = slopes[best] - max(np.min(slopes - 2 * errors, where=np.isfinite(errors), initial=1.0), 0.0)
        return float(slope / (1 + slope)), float(errors[best]), f"the {DIRECTIONS[best]}"

    def _from_covariance(self) -> tuple[float, float, str] | None:
        """Only lag 1 is correlated, and along one axis only; a scene reaches further."""
        if not self._lags[:, 0].any():
            return None
        one, two, three, pixels = self._lags.T
        near, far = (two - one) / np.maximum(two, 1e-9), (three - two) / np.maximum(two, 1e-9)
        best = int(np.argmax(near))
        error = np.sqrt(2 / max(pixels[best], 1))
        if near[best] < max(_SIGNIFICANT * error, 3 * near[1 - best], 3 * abs(far[best]) - 6 * error):
            return None
        # The correlation is c(1 - c) / (c² + (1 - c)²).
        product = min(near[best] / (1 + 2 * near[best]), 0.25)
        return float(0.5 - np.sqrt(0.25 - product)), float(error), f"a neighbouring {('row', 'column')[best]}"


def _robust_slope(late: np.ndarray, own: np.ndarray, weight: np.ndarray, width: float) -> tuple[float, float]:
    """Huber's estimate by bisection, and its error."""
    late, own, weight = (column[weight > 0] for column in (late, own, weight))
    if len(weight) < 20:
        return 0.0, np.inf
    weight = np.minimum(weight, np.quantile(weight, 0.95))
    width = max(width, robust_deviation(late) / 8)
    low, high = -0.5, 1.0
    for _ in range(18):
        slope = (low + high) / 2
        pulls = weight * (late - slope * own).clip(-width, width)
        low, high = (slope, high) if pulls.sum() > 0 else (low, slope)
    response = np.sum(weight * own * (np.abs(late - slope * own) < width))
    return slope, float(np.sqrt(np.sum(pulls**2)) / response) if response > 0 else np.inf
