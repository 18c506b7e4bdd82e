"""A frame as each step of the correction hands it to the next."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxcic.diagnostics import Diagnostic
from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.cropping import Cutout
from jaxcic.frames.frame import Frame


@dataclass(frozen=True, eq=False)
class Corrected:
    """A corrected frame, or a batch of small ones with a frame in each row.

    Attributes:
        raw: The counts of its codes before any correction.
        diagnostics: What was done to it.
        variances: Relative changes of the Gaussian noise variance, by the correction that caused them.
        rounding: What the codes lost when they were rounded after the inverse filter, if there was one.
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
        if self.frame.offset.any():
            values -= self.frame.leftover
        if self.rounding is not None:
            values += self.rounding
        return values if self.grid == ConverterGrid(0.0, 1.0) else self.grid.value(values.astype(float))

    def without(self, mask: np.ndarray, reason: Diagnostic) -> "Corrected":
        """Leave these pixels out, unless none would be left."""
        if not mask.any() or not (frame := self.frame.without(mask)).hist.total:
            return self
        return replace(self, frame=frame).with_defect(reason, self.frame.hist.total - frame.hist.total)

    def shifted(self, offsets: np.ndarray) -> "Corrected":
        """Subtract a bias pattern, in codes."""
        return replace(self, frame=self.frame.shifted(offsets))

    def with_variance(self, **variances: float) -> "Corrected":
        """Set these entries of `variances`."""
        return replace(self, variances=self.variances | variances)

    def with_defect(self, defect: Diagnostic, pixels: int | None = None) -> "Corrected":
        """Record a defect that touches so many pixels, by default all."""
        pixels = self.frame.hist.total if pixels is None else pixels
        return (
            self.with_diagnostics(replace(defect, values=defect.values | {"pixels": pixels}))
            if pixels
            else self
        )

    def with_diagnostics(self, *diagnostics: Diagnostic) -> "Corrected":
        """Record these diagnostics as they are."""
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics))


def evenly_chosen(frames: list[Corrected], most: int) -> list[Corrected]:
    """Return at most so many of the frames, from all parts of the list."""
    return [frames[number] for number in np.linspace(0, len(frames) - 1, min(most, len(frames))).astype(int)]
