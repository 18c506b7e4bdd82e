"""Convert single readings from DN above the bias to electrons, with their errors."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcic.science.calibration import Calibration
from jaxcic.science.flat_field import FlatField

# A reading below a threshold is given no shot noise. Too low a one counts read noise as shot noise, and too
# high a one misses electrons. The empirical compromise, in read noises, is linear in ln(gain / read noise).
_THRESHOLD_INTERCEPT, _THRESHOLD_SLOPE = 1.5, 0.7
_MIN_THRESHOLD, _MAX_THRESHOLD = 0.5, 3.5


class Conversion(NamedTuple):
    """The linear conversion from DN to e⁻, or with a flat field to photons, and the variance of its result.

    Attributes:
        offset: The mean signal with no light, in DN: the register's own charge, and any subtracted dark flux.
        scale: Electrons per DN, with register charge that grows with the light. A flat makes it an image.
        variance: The variance at `offset`, in DN². It rises by `variance_slope` for each DN of signal.
        read_variance: The part of `variance` that is read noise and quantisation.
        threshold: A reading below this many DN is given no shot noise.
        flat_variance: The variance of `scale` over its square, from the flat's own noise.
    """

    offset: float
    scale: Any
    variance: float
    variance_slope: float
    read_variance: float
    threshold: float
    flat_variance: Any

    @classmethod
    def of(cls, camera: Calibration, step: float, dark: float, flat: FlatField) -> "Conversion":
        """Return the conversion for a converter `step` in DN, and a `dark` flux to subtract in e⁻."""
        # The reading's mean and variance at that flux, and their derivatives by the flux.
        offset, variance, slope, variance_slope = map(float, camera.response(dark, step=step).moments)
        sigmas = _THRESHOLD_INTERCEPT + _THRESHOLD_SLOPE * math.log(slope / camera.noise)
        threshold = camera.noise * min(max(sigmas, _MIN_THRESHOLD), _MAX_THRESHOLD)
        scale, flat_variance = np.float32(flat.factor / slope), np.float32(flat.relative_variance)
        read_variance = camera.rounded_noise(step) ** 2
        return cls(offset, scale, variance, variance_slope / slope, read_variance, threshold, flat_variance)

    def electrons(self, signal: Any) -> np.ndarray:
        """Return the electrons that readings of `signal` DN above the bias stand for."""
        return (signal - self.offset) * self.scale

    def errors(self, signal: np.ndarray, ceiling: float) -> np.ndarray:
        """Return the errors of `electrons`, from read noise and shot noise; infinite above `ceiling` DN."""
        lit = signal * (signal > self.threshold)
        variance = lit * (self.variance_slope * self.scale**2) + self.read_variance * self.scale**2
        variance[signal > ceiling] = np.inf
        if np.ndim(self.flat_variance):
            variance += np.nan_to_num(self.electrons(signal) ** 2 * self.flat_variance)
        return np.sqrt(variance)

    def variance_of_mean(self, electrons: Any, readings: Any) -> Any:
        """Return the variance of the mean of this many readings, whose true value is `electrons`."""
        one_reading = self.scale * (self.variance * self.scale + self.variance_slope * electrons)
        return one_reading / readings + electrons**2 * np.nan_to_num(self.flat_variance)
