"""A table of the converter's non-linearity, applied to each frame's values."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.frames.cropping import blaming
from jaxcic.histogram.nonlinearity import _factors, _read


class Linearity:
    """`gain` picks the curve, in a table that has one for each gain."""

    def __init__(self, given: Any, gain: float | None) -> None:
        is_file = isinstance(given, str | os.PathLike)
        table = _read(Path(given)) if is_file else given
        with blaming(str(given) if is_file else "the non-linearity table"):
            self._curve = _factors(table, gain)

    def __call__(self, raw: Any, bias: float) -> Any:
        """Raw DN as a linear converter would give them."""
        return bias + (raw - bias) * np.interp(raw - bias, *self._curve)
