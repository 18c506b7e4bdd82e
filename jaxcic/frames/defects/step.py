"""A frame as the cleaning hands it on, and the one interface of all its steps."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.cropping import Cutout
from jaxcic.frames.findings import Defect, Log
from jaxcic.frames.frame import Frame
from jaxcic.frames.options import DataOptions


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A cleaned frame, or a batch of `small` ones with a frame in each row.

    Attributes:
        raw: Its codes before any offset was taken out.
        fresh: False for a copy of an earlier frame.
        touched: The pixels that each defect touches.
        variances: Relative changes of the Gaussian variance, by the estimated offsets that caused them.
        unlevelled: The frame as it was before its own row and column offsets were taken out, if any were.
    """

    frame: Frame
    cutout: Cutout
    raw: CodeCounts
    grid: ConverterGrid
    fresh: bool = True
    touched: dict[Defect, int] = field(default_factory=dict)
    variances: dict[str, float] = field(default_factory=dict)
    unlevelled: "Cleaned | None" = None

    @property
    def added_variance(self) -> float:
        return sum(self.variances.values())

    def without(self, mask: np.ndarray, defect: Defect) -> "Cleaned":
        """With these pixels left out, unless none would be left."""
        if not mask.any() or not (frame := self.frame.without(mask)).tally.total:
            return self
        return replace(self, frame=frame).touching(defect, self.frame.tally.total - frame.tally.total)

    def shifted(self, offsets: np.ndarray) -> "Cleaned":
        """With a pattern, in bins, taken out."""
        return replace(self, frame=self.frame.shifted(offsets))

    def adding(self, **variances: float) -> "Cleaned":
        """With these entries of `variances` set."""
        return replace(self, variances=self.variances | variances)

    def touching(self, defect: Defect, pixels: int | None = None) -> "Cleaned":
        """With a finding for so many more pixels, by default all."""
        pixels = self.frame.tally.total if pixels is None else pixels
        return replace(self, touched=self.touched | {defect: self.touched.get(defect, 0) + pixels})


class Step:
    """One defect, for one pass over the frames. A step overrides what it needs.

    Attributes:
        switch: The field of `DataOptions` that turns it off.
        needs_image: It cannot use value lists, or batches of small frames.
        known: The last `lesson` of an earlier pass, or None.
    """

    switch: ClassVar[str] = "clean"
    needs_image: ClassVar[bool] = False

    def __init__(self, options: DataOptions, log: Log, known: Any = None) -> None:
        self.options, self.log, self.known = options, log, known
        self.start()

    def start(self) -> None:
        """Set up what the step gathers during the pass."""

    def acts_on(self, cutout: Cutout) -> bool:
        """Whether `apply` and `watch` are to get this frame."""
        return self.options.wants(self.switch) and (cutout.is_image or not self.needs_image)

    def apply(self, cleaned: Cleaned) -> Cleaned:
        """Take the defect out of one frame."""
        return cleaned

    def watch(self, cleaned: Cleaned) -> None:
        """Gather evidence from a frame that has been through every step, and is no copy."""

    def lesson(self) -> Any:
        """What this pass has shown, if that is worth another pass; or else None."""

    def finish(self, pixels: int) -> None:
        """Describe what needed all the frames, of which `pixels` were kept."""
