"""A bias of its own in each pixel, measured from a stack.

Subtracting the stack's mean would take a part of each pixel's own charge and noise with it. So each frame
is corrected with the empty pixels of the other frames only.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxcic.frames.defects.bias.empty_pixels import MATTERS, in_peak, is_light, patch, unlit
from jaxcic.frames.defects.bias.prescan import relative_variance
from jaxcic.frames.defects.bias.ripples import ADVICE
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.findings import Log
from jaxcic.frames.frame import Frame
from jaxcic.frames.options import DataOptions

_SCREEN = 128
_SCREENED_FRAMES = 16
_SIGNIFICANT = 5.0


@dataclass
class _Sums:
    """Over the first `frames`: each pixel's values in the peak, their number, and all their squares."""

    shape: tuple[int, ...]
    values: np.ndarray
    numbers: np.ndarray
    squares: float = 0.0
    frames: int = 0

    def add(self, values: np.ndarray, inside: np.ndarray) -> None:
        self.values += values
        self.numbers += inside
        self.squares += float(np.einsum("ij,ij->i", values, values).sum(dtype=np.float64))
        self.frames += 1

    def variances(self) -> tuple[float, float, float]:
        """That of the pattern, from products of different frames; its error; and that of the noise."""
        numbers = self.numbers.astype(np.float64)
        pairs = max(float(np.sum(numbers * (numbers - 1))), 1.0)
        pattern = (float(np.sum(self.values.astype(np.float64) ** 2)) - self.squares) / pairs
        total = self.squares / max(float(numbers.sum()), 1.0)
        return pattern, total * (2 / pairs) ** 0.5, total - pattern

    def shows_pattern(self) -> bool:
        pattern, error, noise = self.variances()
        return pattern > max(_SIGNIFICANT * error, MATTERS * noise) and noise > 0

    def estimate(
        self, values: np.ndarray | float, inside: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Offsets from all but these readings, shrunk by their share of noise; and their variances."""
        pattern, _, noise = self.variances()
        weights = np.maximum(self.numbers - inside, 0) + np.float32(noise / pattern)
        return (self.values - values) * (self.numbers > inside) / weights, noise / weights


class FixedPattern(Step):
    """The first pass only screens a patch. Its lesson is True, for a pass that sums whole frames.

    The lesson of that pass is the sums.
    """

    def __init__(self, options: DataOptions, log: Log, known: "bool | _Sums | None" = None) -> None:
        super().__init__(options, log, known)
        self._sums: _Sums | None = None
        self._first: tuple[np.ndarray, Frame] | None = None
        self._whole = known is not None
        self._frames, self._pixels, self._step = 0, 0, 1.0

    def apply(self, cleaned: Cleaned) -> Cleaned:
        if not self.options.wants("fixed_pattern") or not cleaned.is_image:
            return cleaned
        if cleaned.alone:
            self._check_low_side(cleaned)
        elif isinstance(self.known, _Sums):
            return self._corrected(cleaned, self.known)
        elif cleaned.fresh and (self._whole or self._sums is None or self._sums.frames < _SCREENED_FRAMES):
            self._add(cleaned)
        return cleaned

    def lesson(self) -> "bool | _Sums | None":
        if self._sums is None or self._first is None or not self._sums.shows_pattern():
            return None
        values, frame = self._first
        noise = frame.tally.peak.noise
        offsets = self._sums.estimate(*_empty(values, noise, self._whole))[0]
        if is_light(np.where(unlit(values, noise), values, np.nan), offsets, noise, frame.shows_electrons):
            return None
        return self._sums if self._whole else True

    def finish(self, pixels: int) -> None:
        if self._pixels:
            rms = self.known.variances()[0] ** 0.5 * self._step
            message = f"A fixed pattern in the pixels' bias, of {rms:.3g} DN rms, was measured and taken out."
            self.log.describe("fixed_pattern", self._pixels, message)

    def _add(self, cleaned: Cleaned) -> None:
        frame = cleaned.frame
        # Ripples seldom come alone.
        self._whole |= self._sums is None and "ripples" in cleaned.variances
        values = frame.centred() if self._whole else patch(frame, _SCREEN)
        if self._sums is None:
            self._sums = _Sums(frame.codes.shape, np.zeros_like(values), np.zeros_like(values))
            # The source may fill the same buffer again.
            self._first = values, replace(frame, codes=frame.codes.copy())
        if frame.codes.shape == self._sums.shape:
            self._sums.add(*_empty(values, frame.tally.peak.noise, self._whole))

    def _corrected(self, cleaned: Cleaned, sums: _Sums) -> Cleaned:
        frame = cleaned.frame
        if frame.codes.shape != sums.shape:
            return cleaned
        self._frames += cleaned.fresh
        # The frames of an iterator go on beyond those that were summed.
        own = (
            _empty(frame.centred(), frame.tally.peak.noise, True)
            if self._frames <= sums.frames
            else (0.0, 0.0)
        )
        offsets, variances = sums.estimate(*own)
        self._pixels, self._step = self._pixels + frame.tally.total, cleaned.grid.step
        cleaned = cleaned.shifted(offsets)
        # What is left of the pattern counts where the read noise shows: in the empty pixels.
        left = float(np.average(variances, weights=sums.numbers))
        return cleaned.adding(fixed=relative_variance(cleaned.frame, left))

    def _check_low_side(self, cleaned: Cleaned) -> None:
        """No charge lowers a pixel, so too many far below the peak show a pattern, even in one frame."""
        tally, peak = cleaned.frame.tally, cleaned.frame.tally.peak
        low = tally.below(peak.level - 4 * peak.noise - 1) - tally.below(peak.level - 8 * peak.noise)
        if low > 20 + 2e-4 * tally.total and cleaned.frame.shows_bias:
            self.log.describe(
                "fixed_pattern",
                tally.total,
                "Too many pixels lie far below the bias for Gaussian noise, as with a fixed pattern.",
                f"One frame cannot measure it, so it counts as read noise and spoils the fit; {ADVICE}",
            )


def _empty(values: np.ndarray, noise: float, careful: bool) -> tuple[np.ndarray, np.ndarray]:
    return in_peak(np.where(unlit(values, noise), values, np.float32(np.nan)) if careful else values, noise)
