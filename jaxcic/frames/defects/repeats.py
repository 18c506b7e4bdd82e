"""Frames that occur twice."""

from dataclasses import replace

import numpy as np

from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.findings import Defect

_REPEATED = Defect("repeated_frames", "Some frames are copies of earlier ones, and were counted again.")


class Repeats(Step):
    """Marks a copy of an earlier frame, whose events would all pass for hot pixels."""

    def start(self) -> None:
        self._seen: set[int] = set()

    def apply(self, cleaned: Cleaned) -> Cleaned:
        if cleaned.cutout.alone:
            return cleaned
        codes, tally = cleaned.frame.codes, cleaned.frame.tally
        sample = codes.ravel()[:: codes.size // 256 | 1].astype(np.int64) - tally.codes[0]
        key = hash((tally.counts.tobytes(), sample.tobytes()))
        if key not in self._seen:
            self._seen.add(key)
            return cleaned
        name = cleaned.cutout.name
        self.log.warn(
            "repeated",
            f"{name} repeats an earlier frame. Copies make the errors too small; a scene's are left out.",
        )
        return replace(cleaned, fresh=False).touching(_REPEATED)
