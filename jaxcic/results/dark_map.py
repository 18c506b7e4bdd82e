"""Maps of dark current and clock-induced charge (CIC), as a table and as a FITS file."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxcic.formatting import Rows, with_error
from jaxcic.results.products import FLUX_UNIT, MAP_FORMATS, Cards, Maps

_RATE_UNIT = "electron / (pixel s)"


@dataclass(frozen=True, eq=False, repr=False)
class DarkMap(Maps):
    """What `dark_map` returns: each pixel's dark flux is `cic` + `dark_current` × exposure.

    Attributes:
        dark_current: e⁻ per pixel and second. `cic` is in e⁻ per pixel and frame. Both may be negative, so
            that averages are unbiased.
        covariance: The covariance of `dark_current` and `cic` in each pixel.
        exposures: The exposure time of each set of darks, in seconds.
    """

    dark_current: np.ndarray = field(repr=False)
    dark_current_error: np.ndarray = field(repr=False)
    cic: np.ndarray = field(repr=False)
    cic_error: np.ndarray = field(repr=False)
    covariance: np.ndarray = field(repr=False)
    exposures: tuple[float, ...]

    _HDUS: ClassVar = {  # The attribute, unit and meaning of each FITS extension.
        "CURRENT": ("dark_current", _RATE_UNIT, "dark current"),
        "CURRERR": ("dark_current_error", _RATE_UNIT, "Standard error of the dark current"),
        "CIC": ("cic", FLUX_UNIT, "Charge made before the gain register, whatever the exposure"),
        "CICERR": ("cic_error", FLUX_UNIT, "Standard error of the CIC"),
        "COVAR": ("covariance", "electron2 / (pixel2 frame s)", "Covariance of dark current and CIC"),
    }

    def _values(self) -> dict[str, Any]:
        values, measured = super()._values(), np.isfinite(self.cic)
        for name in ("dark_current", "cic"):
            image, error = getattr(self, name)[measured], getattr(self, f"{name}_error")[measured]
            values[f"mean_{name}"] = {"value": image.mean(), "error": np.linalg.norm(error) / error.size}
        return values

    def _parts(self) -> tuple[str, Rows, list[str]]:
        rows = [["", "mean", "median error of a pixel", "unit"]]
        for name, unit in (("dark_current", "e⁻/pixel/s"), ("cic", "e⁻/pixel/frame")):
            error = np.nanmedian(getattr(self, f"{name}_error"))
            rows.append([name, with_error(**self._values()[f"mean_{name}"]), f"{error:.2g}", unit])
        times = ", ".join(f"{each:g}" for each in self.exposures)
        heading = f"Dark map of {' × '.join(map(str, self.cic.shape))}, from darks at {times} s"
        return heading, rows, [f"Calibration: {self._calibration.describe()}."]

    def _cards(self) -> Cards:
        return [("DARKFMT", MAP_FORMATS["DARKFMT"], "version of this layout"), *super()._cards()]

    def _history(self) -> str:
        return f"Exposures, s: {self.exposures}"
