"""A frame together with the record of the corrections that have been applied to it."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxcic.diagnostics import Diagnostic
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import UNIT_GRID, ConverterGrid
from jaxcic.frames.cropping import Cutout
from jaxcic.frames.frame import Frame


@dataclass(frozen=True, eq=False)
class Corrected:
    """A corrected frame, or a batch of small ones with a frame in each row. Codes are the converter's (ADU).

    Attributes:
        frame: The corrected codes and their mask. `cutout` has the values as read; `grid` gives their codes.
        raw: The counts of its codes before any correction.
        variances: The relative change of the read noise's variance that each correction caused, by name.
        rounding: The fractions of a code that were rounded off in deconvolving the read-out response, if any.
    """

    frame: Frame
    cutout: Cutout
    raw: CodeCounts
    grid: ConverterGrid
    diagnostics: tuple[Diagnostic, ...] = ()
    variances: dict[str, float] = field(default_factory=dict)
    rounding: np.ndarray | None = None

    @property
    def added_variance(self) -> float:
        return sum(self.variances.values())

    def values(self) -> np.ndarray:
        """Return the corrected pixels in the data's own units, not rounded, with the bias still in."""
        values = self.frame.codes.astype(np.float32)
        if self.frame.bias_pattern.any():
            values -= self.frame.leftover  # The part of the bias pattern that is less than a whole code.
        if self.rounding is not None:
            values += self.rounding
        return values if self.grid == UNIT_GRID else self.grid.value(values.astype(float))

    def without(self, mask: np.ndarray, reason: Diagnostic) -> "Corrected":
        """Mask these pixels and record the reason, unless that would leave no pixels."""
        if not mask.any() or not (frame := self.frame.without(mask)).hist.total:
            return self
        return replace(self, frame=frame).with_defect(reason, self.frame.hist.total - frame.hist.total)

    def shifted(self, offsets: np.ndarray) -> "Corrected":
        """Subtract a bias pattern, in codes."""
        return replace(self, frame=self.frame.shifted(offsets))

    def with_noise_variance_change(self, **variances: float) -> "Corrected":
        """Record the fraction by which each named correction has changed the read noise's variance."""
        return replace(self, variances=self.variances | variances)

    def with_defect(self, defect: Diagnostic, pixels: int | None = None) -> "Corrected":
        """Record a defect that affects this number of pixels, by default all."""
        pixels = self.frame.hist.total if pixels is None else pixels
        if not pixels:
            return self
        return self.with_diagnostics(replace(defect, values=defect.values | {"pixels": pixels}))

    def with_diagnostics(self, *diagnostics: Diagnostic) -> "Corrected":
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics))


def evenly_chosen(frames: list[Corrected], most: int) -> list[Corrected]:
    """Return at most `most` of the frames, evenly spaced through the list."""
    return [frames[number] for number in np.linspace(0, len(frames) - 1, min(most, len(frames))).astype(int)]
