"""A frame as the cleaning hands it on, and the one interface of all its steps."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxcic.frames.code_counts import CodeCounts
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.frames.cropping import Cutout
from jaxcic.frames.findings import Log
from jaxcic.frames.frame import Frame
from jaxcic.frames.options import DataOptions


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A cleaned frame, or a batch of `small` ones with a frame in each row.

    Attributes:
        raw: Its codes before any offset was taken out.
        fresh: False for a copy of an earlier frame.
        alone: There is no other frame.
        touched: Pixels by kind of finding.
        variances: Relative changes of the Gaussian variance, by the estimated offsets that caused them.
        unlevelled: The frame as it was before its own row and column offsets were taken out, if any were.
    """

    frame: Frame
    cutout: Cutout
    raw: CodeCounts
    grid: ConverterGrid
    fresh: bool = True
    alone: bool = False
    touched: dict[str, int] = field(default_factory=dict)
    variances: dict[str, float] = field(default_factory=dict)
    unlevelled: "Cleaned | None" = None

    @property
    def added_variance(self) -> float:
        return sum(self.variances.values())

    def without(self, mask: np.ndarray, kind: str) -> "Cleaned":
        """With these pixels left out, unless none would be left."""
        if not mask.any() or not (frame := self.frame.without(mask)).tally.total:
            return self
        return replace(self, frame=frame).touching(kind, self.frame.tally.total - frame.tally.total)

    def shifted(self, offsets: np.ndarray) -> "Cleaned":
        """With a pattern, in bins, taken out."""
        return replace(self, frame=self.frame.shifted(offsets))

    def adding(self, **variances: float) -> "Cleaned":
        """With these entries of `variances` set."""
        return replace(self, variances=self.variances | variances)

    def touching(self, kind: str, pixels: int | None = None) -> "Cleaned":
        """With a finding for so many more pixels, by default all."""
        pixels = self.frame.tally.total if pixels is None else pixels
        return replace(self, touched=self.touched | {kind: self.touched.get(kind, 0) + pixels})


class Step:
    """One defect, for one pass over the frames. A step overrides what it needs.

    Attributes:
        known: The last `lesson` of an earlier pass, or None.
    """

    def __init__(self, options: DataOptions, log: Log, known: Any = None) -> None:
        self.options, self.log, self.known = options, log, known
        self.start()

    def start(self) -> None:
        """Set up what the step gathers during the pass."""

    def apply(self, cleaned: Cleaned) -> Cleaned:
        """Take the defect out of one frame."""
        return cleaned

    def skip(self, cutout: Cutout) -> None:
        """Note a blank frame."""

    def watch(self, cleaned: Cleaned) -> None:
        """Gather evidence from a frame that has been through every step, and is no copy."""

    def lesson(self) -> Any:
        """What this pass has shown, if that is worth another pass; or else None."""

    def finish(self, pixels: int) -> None:
        """Describe what needed all the frames, of which `pixels` were kept."""
