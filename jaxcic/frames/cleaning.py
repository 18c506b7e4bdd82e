"""Cleaning: each frame in turn loses its bias patterns and its bad pixels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcic.frames.converter_grid import ConverterGrid, digitise
from jaxcic.frames.cropping import Cutout, blaming
from jaxcic.frames.defects.bias.fixed import FixedPattern
from jaxcic.frames.defects.bias.line_bias import LineBias
from jaxcic.frames.defects.bias.master import MasterBias
from jaxcic.frames.defects.bias.prescan import PrescanBias
from jaxcic.frames.defects.bias.ripples import Ripples
from jaxcic.frames.defects.deferred import DeferredCharge
from jaxcic.frames.defects.fractions import Fractions
from jaxcic.frames.defects.hot import HotPixels
from jaxcic.frames.defects.padding import Padding
from jaxcic.frames.defects.rays.floods import Floods
from jaxcic.frames.defects.rays.search import CosmicRays
from jaxcic.frames.defects.repeats import Repeats
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.findings import Defect, Log
from jaxcic.frames.frame import Frame
from jaxcic.frames.options import DataOptions
from jaxcic.frames.saved_mask import SavedMask

# In the order in which they act. A new defect is one more `Step` here.
STEPS: Sequence[type[Step]] = (
    Repeats,
    Fractions,
    Padding,
    HotPixels,
    Floods,
    MasterBias,
    PrescanBias,
    LineBias,
    CosmicRays,
    Ripples,
    FixedPattern,
    DeferredCharge,
)
_BLANK = Defect("blank_frames", "Frames that are constant, or have no usable pixel, were left out.")


class Cleaner:
    """One pass over the frames. `known` holds what the steps of earlier passes have learnt.

    Attributes:
        first_blank: The first frame that had nothing to count, and why.
    """

    def __init__(self, options: DataOptions, known: dict[type[Step], Any] | None = None) -> None:
        self.options, self.log = options, Log()
        self.grid: ConverterGrid | None = None
        self.first_blank: str | None = None
        self._known, self._masks = known or {}, SavedMask(options)
        self._steps = [kind(options, self.log, self._known.get(kind)) for kind in STEPS]
        self.deferred = next(step for step in self._steps if isinstance(step, DeferredCharge))
        self.fractions = next(step for step in self._steps if isinstance(step, Fractions))

    def clean(self, cutout: Cutout) -> Cleaned | None:
        """None for a blank frame."""
        cleaned = self._coded(cutout)
        if cleaned is None:
            self._masks.add(cutout, np.ones(cutout.pixels.shape, bool))
            return None
        steps = [step for step in self._steps if step.acts_on(cutout)]
        for step in steps:
            cleaned = step.apply(cleaned)
        if cleaned.fresh:
            for step in steps:
                step.watch(cleaned)
        for defect, pixels in cleaned.touched.items():
            self.log.count(defect, pixels)
        self._masks.add(cutout, cleaned.frame.bad)
        return cleaned

    def again(self) -> "Cleaner":
        """A cleaner for another pass, which knows what this one knew at its start."""
        return Cleaner(self.options, self._known)

    def wiser(self) -> "Cleaner | None":
        """A cleaner that knows what this pass has shown, if that is worth another pass."""
        lessons = {type(step): lesson for step in self._steps if (lesson := step.lesson()) is not None}
        return Cleaner(self.options, self._known | lessons) if lessons else None

    def finish(self, pixels: int) -> float:
        """Describe what needed all the frames, of which `pixels` were kept; return the deferred fraction."""
        for step in self._steps:
            step.finish(pixels)
        self._masks.write()
        return self.deferred.fraction

    def _coded(self, cutout: Cutout) -> Cleaned | None:
        """The frame on the common grid, or None if it is blank."""
        bad = cutout.bad
        good = cutout.pixels.ravel() if bad is None else cutout.pixels[~bad]
        if not good.size or (np.all(good[:64] == good[0]) and np.all(good == good[0])):
            cause = f"every pixel has the value {good[0]:g}" if good.size else "every pixel is NaN or masked"
            self.first_blank = self.first_blank or f"{cutout.name}: {cause}"
            self.log.count(_BLANK, good.size)
            return None
        with blaming(cutout.name):
            coded = digitise(cutout.pixels, bad, self.grid)
        self.grid = coded.grid
        offset = np.zeros((1, 1)) if coded.phase is None else cutout.laid_out(-coded.phase)
        bad = None if bad is None else cutout.laid_out(bad)
        frame = Frame(cutout.laid_out(coded.codes), bad, coded.tally, offset)
        return Cleaned(frame, cutout, coded.tally, coded.grid)
