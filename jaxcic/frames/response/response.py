"""The read-out response as a causal filter, and its inverse.

A line is a row or a column, whichever the signal moves along. Pixel values are in converter codes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxcic.diagnostics import Diagnostic, info
from jaxcic.frames.code_counts import ROUNDING_VARIANCE, CodeCounts
from jaxcic.frames.corrected import Corrected
from jaxcic.frames.frame import Frame

# Where a pixel's signal goes, as (axis, step of the index).
DIRECTIONS = {"next row": (0, 1), "previous row": (0, -1), "next column": (1, 1), "previous column": (1, -1)}
# Up to this share, a fit can model the response with two taps, so the pixels need no filtering or rounding.
_MAX_SMALL_SHARE = 0.045
_NEGLIGIBLE, _LONGEST_INVERSE = 2e-4, 32  # The inverse filter ends at weights this small, or at this many.
_BESIDE_UNKNOWN = info(
    "beside_unknown",
    "Pixels read just after a masked, saturated or clipped one, or first in a line, were left out.",
)


@dataclass(frozen=True)
class ReadoutResponse:
    """How the read-out spreads one pixel's signal over the pixels that are read after it.

    Attributes:
        taps: The shares of the pixel itself and of each later one. They add up to 1.
        direction: One of `DIRECTIONS`; None if there is no response, or if it is not known.
        error: The error of `share`, also where no response was found.
        noise_ratio: The variance of the read noise after the inverse filter, over that before it.
        noise_covariance: The covariance of the read noise of neighbours after the inverse filter, in codes².
    """

    taps: tuple[float, ...] = (1.0,)
    direction: str | None = None
    error: float = 0.0
    noise_ratio: float = 1.0
    noise_covariance: float = 0.0

    @property
    def share(self) -> float:
        """The share of a pixel's signal that is read with later ones; negative for an overshoot."""
        return 1 - self.taps[0]

    @property
    def is_small(self) -> bool:
        """Whether a fit can leave the response in the pixels, and allow for it in the likelihood."""
        return len(self.taps) <= 2 and abs(self.share) <= _MAX_SMALL_SHARE

    @cached_property
    def inverse(self) -> np.ndarray:
        """The weights of the inverse filter, which passes a flat field unchanged."""
        weights = series_inverse(np.array(self.taps), _LONGEST_INVERSE)
        weights = weights[: np.flatnonzero(np.abs(weights) > _NEGLIGIBLE)[-1] + 1]
        return weights / weights.sum()

    def lines(self, images: np.ndarray) -> np.ndarray:
        """Return a view of one or more images whose last axis runs the way that the signal moves."""
        assert self.direction is not None
        axis, step = DIRECTIONS[self.direction]
        return (images if axis else images.swapaxes(-1, -2))[..., ::step]

    def undo(self, images: np.ndarray, before: float | None = None) -> np.ndarray:
        """Apply the inverse filter. Each line is padded with `before`, or else with its first pixel."""
        result = images * np.float32(self.inverse[0])
        source, target = self.lines(images), self.lines(result)
        for lag, weight in enumerate(self.inverse[1:].astype(np.float32), 1):
            target[..., lag:] += weight * source[..., :-lag]
            target[..., :lag] += weight * (source[..., :1] if before is None else before)
        return result

    def saturated_from(self, ceiling: float, bias: float) -> float:
        """Return the lowest value that the inverse filter can make of a saturated one."""
        # It is lowest if earlier pixels are saturated where the weights are negative, and otherwise empty.
        least = self.inverse[0] + self.inverse[1:].clip(None, 0).sum() if self.direction else 1.0
        return float(bias + (ceiling - bias) * least)

    def describe(self, pixels: int, undone: bool) -> tuple[Diagnostic, ...]:
        """Report `deferred_charge`, or `crosstalk` for a negative share. `pixels` is the number affected."""
        if not self.share:
            return ()
        size = f"{100 * abs(self.share):.2f} ± {100 * self.error:.2f} %"
        done = "that was undone" if undone else "the model allows for that"
        values = {"pixels": pixels, "share": self.share, "error": self.error, "direction": self.direction}
        if self.share > 0:
            message = f"{size} of each pixel's signal is read out with the {self.direction}, and {done}."
            return (info("deferred_charge", message, **values),)
        message = f"The read-out overshoots by {size}, which lowers the {self.direction}, and {done}."
        return (info("crosstalk", message, **values),)


def direction_of(axis: int, forward: bool) -> str:
    """Return the name of the direction along this axis, towards higher indices if `forward`."""
    return next(name for name, way in DIRECTIONS.items() if way == (axis, 1 if forward else -1))


def series_inverse(weights: np.ndarray, length: int) -> np.ndarray:
    """Return the first terms of the power series 1 / Σ weights[k]·zᵏ."""
    return np.polydiv(np.eye(length + len(weights) - 1)[0], weights)[0]


def without_response(
    corrected: Corrected, response: ReadoutResponse, limits: tuple[int | None, int | None], bias: float | None
) -> Corrected:
    """Undo the response, and round to the converter's codes again.

    Args:
        limits: The low code at which the converter clips and the high one at which it saturates, or None.
        bias: The code of the empty pixels that precede each line. Without it, a line's first pixel is masked
            unless the response is small.
    """
    frame, cutout = corrected.frame, corrected.cutout
    shape, level = (-1, *cutout.shape), np.float32(frame.hist.peak.level)
    values = np.nan_to_num(frame.centred(), copy=False).reshape(shape)
    # In a cropped frame, the pixels that precede a line need not be empty.
    before = None if bias is None or cutout.shape != cutout.whole_shape else bias - float(level)
    filtered = response.undo(values, before) + level
    # Filtered integers fall on a lattice, which would leave a comb in the histogram. Dither blurs it.
    dither = np.random.default_rng(cutout.number).random(values.shape, np.float32) - np.float32(0.5)
    codes = np.rint(filtered + response.undo(dither))
    # The true values of `unknown` pixels are not known. `lost` pixels cannot be restored, and are masked.
    unknown = np.zeros(values.shape, bool) if frame.bad is None else frame.bad.reshape(shape).copy()
    lost = np.zeros_like(unknown)
    raw = (frame.codes + np.rint(frame.bias_pattern)).reshape(shape) if limits != (None, None) else codes
    floor, ceiling = limits
    if ceiling is not None:
        unknown |= raw >= ceiling
    if floor is not None:
        # A pixel that an overshoot pushed under the floor may have held any small signal.
        lost |= (raw <= floor) & (filtered > floor + 1)
        codes[raw <= floor] = floor
    if not response.is_small:
        response.lines(lost)[..., 1:] |= response.lines(unknown)[..., :-1] & ~response.lines(unknown)[..., 1:]
        response.lines(lost)[..., 0] |= bias is None
    narrow = np.int16 if np.abs(codes).max() < 1 << 15 else np.int32
    codes = codes.astype(narrow).reshape(frame.codes.shape)
    # The converter's rounding and the dither each add a quantisation noise, which the filter then scales.
    added = 2 * ROUNDING_VARIANCE * float(response.inverse @ response.inverse) / frame.hist.peak.noise**2
    frame = Frame(codes, frame.bad, CodeCounts.of(codes, frame.bad))
    rounding = filtered.reshape(codes.shape) - codes.astype(np.float32)
    undone = replace(corrected, frame=frame, rounding=rounding)
    undone = undone.with_noise_variance_change(response=response.noise_ratio - 1 + added)
    return undone.without(lost.reshape(codes.shape), _BESIDE_UNKNOWN)
