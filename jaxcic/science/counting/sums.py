"""Accumulate approximately sufficient statistics for each pixel's flux while the frames stream past.

They are the sums of linear B-splines (hat functions) of the pixel's values. From those, any function that is
linear between the knots can be summed over the frames exactly, and the log-likelihood is very nearly one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcic.errors import InputError

# Each pixel has a 64-bit word for each interval between knots. The high bits count the values in it, and the
# low bits sum their fractional positions in fixed point, so that a frame costs only one scatter-add.
_FRACTION_BITS, _COUNT_SHIFT = 16, 40
MAX_FRAMES = 2**24 - 1  # The most that the 24 high bits can count.
_DROPPED_BITS = 10  # Without its last bits, a float32 indexes a look-up table in steps of a part in 8192.
PEAK_KNOTS = (-4, -2, 0, 1, 1.75, 2.5, 3, 3.5, 4, 4.5, 5, 6, 8)  # In read noises above the bias.
# A phase is the offset of the converter's codes from the bias, as a fraction of its step. Each frame adds the
# phases of about this many pixels to a histogram of this many bins.
_PHASE_SAMPLE, _PHASES = 256, 8


class SplineBasis(NamedTuple):
    """Linear B-splines of a pixel's value. Each is 1 at its own knot, and falls to 0 at the adjacent ones.

    Attributes:
        knots: Their positions, on the scale on which the splines are linear.
        position: Maps DN above the bias to a fractional index into `knots`, in units of 2**-16.
        threshold_edges: With a threshold, the DN around it at which the model must resolve single codes.
    """

    knots: np.ndarray
    position: Callable[[np.ndarray], np.ndarray]
    threshold_edges: tuple[float, ...] = ()

    def evaluate(self, values: np.ndarray) -> np.ndarray:
        """Return every spline at each value, with shape (values, knots)."""
        place = self.position(values.astype(np.float32)) / 2**_FRACTION_BITS
        return np.maximum(1 - np.abs(place[:, None] - np.arange(len(self.knots))), 0)


def likelihood_basis(noise: float, gain: float) -> SplineBasis:
    """Return a basis whose knots are dense where single electrons emerge from the read noise, then geometric.

    The splines are linear in the square root of the value, as a bright pixel's log-likelihood is. `noise` is
    the read noise in DN, and `gain` is in DN/e⁻.
    """
    knots_dn = [noise * each for each in PEAK_KNOTS]
    # The knots double up to 8 e⁻ or 32 read noises, whichever is more. Beyond, the log-likelihood is
    # smoother, so they quadruple, until they pass any likely value.
    while knots_dn[-1] < max(1e6 * gain, 1e4 * noise):
        knots_dn.append(knots_dn[-1] * (2 if knots_dn[-1] < 8 * max(gain, 4 * noise) else 4))
    offset = np.float32(5 * noise)  # This makes the lowest knot, at −4 read noises, positive.
    # Positive floats are ordered as their bits are. `bits` is the middle of each entry of the look-up table.
    ends = np.array([knots_dn[0], knots_dn[-1]], np.float32) + offset
    first, last = map(int, ends.view(np.int32) >> _DROPPED_BITS)
    bits = (np.arange(first, last + 1, dtype=np.int32) << _DROPPED_BITS) + 2**_DROPPED_BITS // 2
    knots = np.sqrt(np.array(knots_dn) + offset)
    table = _fixed_point(np.interp(np.sqrt(bits.view(np.float32)), knots, np.arange(len(knots_dn))))

    def position(values: np.ndarray) -> np.ndarray:
        # Negative floats are negative integers too, and are clipped with the rest.
        return table.take(((values + offset).view(np.int32) >> _DROPPED_BITS) - first, mode="clip")

    return SplineBasis(knots, position)


def threshold_basis(level: float, step: float) -> SplineBasis:
    """Return two splines that count the values below and above `level`, in DN above the bias.

    A code that straddles it is split between them. `step` is the converter's step, in DN.
    """

    def position(values: np.ndarray) -> np.ndarray:
        return _fixed_point(np.clip((values - np.float32(level)) / np.float32(step) + 0.5, 0, 1))

    return SplineBasis(np.arange(2.0), position, tuple(level + step * np.arange(-2, 3)))


def _fixed_point(place: np.ndarray) -> np.ndarray:
    return np.rint(place * 2**_FRACTION_BITS).astype(np.int64)


class PixelSums:
    """Each pixel's running sums of the splines. Their size does not grow with the number of frames."""

    def __init__(self, basis: SplineBasis, pixels: int, step: float) -> None:
        self.basis, self.step, self.frames = basis, step, 0
        self._words = np.zeros((len(basis.knots), pixels), np.uint64)
        self._phases, self._pixels = np.zeros((2, _PHASES)), np.arange(pixels)

    def add(self, signal: np.ndarray, bad: np.ndarray) -> None:
        """Add one flattened frame of float32 DN above the bias, without its `bad` pixels."""
        if self.frames == MAX_FRAMES:
            raise InputError(f"more than {MAX_FRAMES:,} frames cannot be counted at once")
        self.frames += 1
        pixels, words = len(signal), self._words.reshape(-1)
        position = self.basis.position(signal)
        increment = (position & (2**_FRACTION_BITS - 1)) | (1 << _COUNT_SHIFT)
        increment[bad] = 0
        np.add.at(words, (position >> _FRACTION_BITS) * pixels + self._pixels, increment.view(np.uint64))
        stride = pixels // _PHASE_SAMPLE | 1  # An odd stride does not keep to the even columns.
        sample = slice(self.frames % stride, None, stride)
        phase = signal[sample][~bad[sample]] / self.step % 1
        part = np.minimum(phase * _PHASES, _PHASES - 1).astype(int)
        self._phases += np.bincount(part, minlength=_PHASES), np.bincount(part, phase, _PHASES)

    def phases(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the phases that were seen, in DN, and the share of the readings that has each."""
        counts, sums = self._phases[:, self._phases[0] > 0]
        if not counts.size:  # Every sampled pixel was masked, so all phases are taken as equally likely.
            counts, sums = np.ones(_PHASES), (np.arange(_PHASES) + 0.5) / _PHASES
        return self.step * sums / counts, counts / counts.sum()

    def spline_sums(self, piece: slice) -> np.ndarray:
        """Return each spline's sum over all frames for these pixels, with shape (pixels, knots)."""
        words = self._words[:, piece]
        # A value's fractional position is its weight in the interval's upper knot. The lower has the rest.
        upper = (words & (2**_COUNT_SHIFT - 1)) / 2**_FRACTION_BITS
        sums = (words >> _COUNT_SHIFT) - upper
        sums[1:] += upper[:-1]
        return np.ascontiguousarray(sums.T)
