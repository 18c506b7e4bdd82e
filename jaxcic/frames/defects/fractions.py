"""Values that step by 1/N DN: means of N readings, or raw ones less a master frame that was such a mean."""

import numpy as np

from jaxcic.frames.defects.step import Cleaned, Step


class Fractions(Step):
    """A master frame leaves each pixel the same fraction in every frame, and the gain as it was.

    Attributes:
        vary: Whether the fractions differ between the first two frames; None if no two were compared.
    """

    needs_image = True

    def start(self) -> None:
        self.vary: bool | None = None
        self._first: np.ndarray | None = None

    def apply(self, cleaned: Cleaned) -> Cleaned:
        codes, parts = cleaned.frame.codes, round(1 / cleaned.grid.step)
        if self.vary is None and parts > 1 and cleaned.fresh:
            if self._first is not None and self._first.shape == codes.shape:
                # Along a row, so that an offset of the frame or of the row drops out.
                changes = np.diff(codes.astype(np.int64) - self._first, axis=1) % parts
                self.vary = bool(np.mean(changes > 0) > 0.25)
            self._first = codes
        return cleaned
