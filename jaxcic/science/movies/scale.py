"""From DN above the bias to electrons and their errors, one reading at a time."""

import math
from typing import NamedTuple

import numpy as np

from jaxcic.science.calibration import Calibration


class Scale(NamedTuple):
    """The line from DN to e⁻, and the variance of the result.

    Attributes:
        base: The register's mean charge, DN. `slope` is in DN/e⁻, with the charge that grows with the light.
        variance: In e⁻², at no flux; `growth` is its rise for each electron.
        read: The read noise's part of `variance`.
        foot: The DN below which a reading is taken for read noise.
    """

    base: float
    slope: float
    variance: float
    growth: float
    read: float
    foot: float

    @classmethod
    def of(cls, camera: Calibration, step: float) -> "Scale":
        base, variance, slope, growth = map(float, camera.response(0.0, step=step).moments)
        # Too low a foot adds read noise to the shot noise, and too high a one misses electrons.
        foot = camera.noise * min(max(1.5 + 0.7 * math.log(slope / camera.noise), 0.5), 3.5)
        read = camera.noise**2 + step**2 / 12
        return cls(base, slope, variance / slope**2, growth / slope**2, read / slope**2, foot)

    def electrons(self, signal: np.ndarray) -> np.ndarray:
        """Return the electrons that readings of `signal` DN above the bias stand for."""
        return (signal - self.base) * (1 / self.slope)

    def errors(self, signal: np.ndarray, ceiling: float) -> np.ndarray:
        """Return their read noise and shot noise together, or infinity above `ceiling` DN."""
        variance = signal * (signal > self.foot) * (self.growth / self.slope) + self.read
        variance[signal > ceiling] = np.inf
        return np.sqrt(variance)
