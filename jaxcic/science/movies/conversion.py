"""Convert single readings from DN above the bias to electrons, with their errors."""

import math
from typing import NamedTuple

import numpy as np

from jaxcic.science.calibration import Calibration


class Conversion(NamedTuple):
    """The linear conversion from DN to e⁻, and the variance of its result.

    Attributes:
        offset: The mean signal with no light, from register CIC, in DN.
        slope: The mean signal per electron, in DN, including the register charge that grows with the light.
        variance: The variance at zero flux, in e⁻². It rises by `variance_slope` for each electron.
        read_variance: The part of `variance` that is read noise and quantisation.
        threshold: A reading below this many DN is given no shot noise.
    """

    offset: float
    slope: float
    variance: float
    variance_slope: float
    read_variance: float
    threshold: float

    @classmethod
    def of(cls, camera: Calibration, step: float) -> "Conversion":
        offset, variance, slope, variance_slope = map(float, camera.response(0.0, step=step).moments)
        # Too low a threshold counts read noise as shot noise, and too high a one misses electrons.
        threshold = camera.noise * min(max(1.5 + 0.7 * math.log(slope / camera.noise), 0.5), 3.5)
        read = camera.noise**2 + step**2 / 12
        return cls(offset, slope, variance / slope**2, variance_slope / slope**2, read / slope**2, threshold)

    def electrons(self, signal: np.ndarray) -> np.ndarray:
        """Return the electrons that readings of `signal` DN above the bias stand for."""
        return (signal - self.offset) * (1 / self.slope)

    def errors(self, signal: np.ndarray, ceiling: float) -> np.ndarray:
        """Return their read noise and shot noise together, or infinity above `ceiling` DN."""
        lit = signal * (signal > self.threshold)
        variance = lit * (self.variance_slope / self.slope) + self.read_variance
        variance[signal > ceiling] = np.inf
        return np.sqrt(variance)
