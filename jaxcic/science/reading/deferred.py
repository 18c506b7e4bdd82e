"""Moving deferred charge back to the pixel that it came from."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.errors import InputError
from jaxcic.frames.defects.deferred import DIRECTIONS
from jaxcic.science.calibration import NOISE, Calibration

_LEFT_OVER = 5e-4


class Deferral(NamedTuple):
    """The `fraction` of each pixel's charge that is read with its neighbour in `direction`.

    Attributes:
        cropped: The first pixel of a line has a neighbour outside the image, taken to be as bright.
    """

    fraction: float
    direction: str | None
    cropped: bool

    @classmethod
    def of(cls, camera: Calibration, direction: str | None, cropped: bool) -> "Deferral":
        """With the direction that is given, or else the one that the calibration found."""
        if direction is None:
            found = " ".join(
                each.message for each in camera.result.findings if each.kind == "deferred_charge"
            )
            direction = next((each for each in DIRECTIONS if each in found), None)
        elif (direction := str(direction).replace("-", " ")) not in DIRECTIONS:
            raise InputError(f"deferred_to must be one of {', '.join(DIRECTIONS)}, not {direction!r}")
        return cls(camera.result.deferred, direction if camera.result.deferred else None, cropped)

    def moved_back(self, camera: Calibration) -> Calibration:
        """The camera that `undone` frames seem to come from: no deferred charge, and more read noise."""
        if self.direction is None:
            return camera
        noisier = camera.with_value(NOISE, camera.noise / (1 - 2 * self.fraction) ** 0.5)
        return replace(noisier, result=replace(camera.result, deferred=0.0))

    def lines(self, image: np.ndarray) -> np.ndarray:
        """A view whose first axis runs the way that the charge moves."""
        assert self.direction is not None
        lines = image.T if "column" in self.direction else image
        return lines[::-1] if "previous" in self.direction else lines

    def undone(self, signal: np.ndarray) -> np.ndarray:
        """An image above its bias, as it would be with no deferred charge. NaN counts as an empty pixel."""
        if self.direction is None:
            return signal
        # The inverse of (1 − c) + c·shift is a geometric series.
        ratio = self.fraction / (1 - self.fraction)
        result = signal * (1 / (1 - self.fraction))
        lines, term = self.lines(result), self.lines(np.where(np.isfinite(result), result, 0))
        if self.cropped:
            lines[0] *= 1 - self.fraction
            term[0] *= 1 - self.fraction
        for shift in range(1, min(math.ceil(math.log(_LEFT_OVER, abs(ratio))), len(lines))):
            term *= -ratio
            lines[shift:] += term[:-shift]
        return result

    def warnings(self) -> list[Diagnostic]:
        if self.direction or not self.fraction:
            return []
        message = (
            f"{100 * self.fraction:.2g} % of each pixel's charge is deferred to a neighbour, and stays "
            "there, because the calibration does not say which. Give it with --deferred-to"
        )
        return [warning("deferred_direction_unknown", message, fraction=self.fraction)]
