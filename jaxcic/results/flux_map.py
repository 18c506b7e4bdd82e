"""A flux map with its errors and flags, as a table and as a FITS file."""

from dataclasses import dataclass, field
from enum import IntFlag
from typing import Any, ClassVar

import numpy as np

from jaxcic.formatting import Rows, with_error
from jaxcic.results.products import FLUX_UNIT, MAP_FORMATS, Cards, Maps
from jaxcic.results.reading_record import Counted


class Quality(IntFlag):
    """The bits of `FluxMap.quality`."""

    NO_DATA = 1
    TOO_BRIGHT = 2
    SATURATED = 4
    MISSING_FRAMES = 8
    UNSTEADY = 16


_MEANINGS = {
    Quality.NO_DATA: "no usable value, here, in the dark map or in the flat; the flux is NaN",
    Quality.TOO_BRIGHT: "always counted, or too often saturated; flux NaN",
    Quality.SATURATED: "saturated in some frames, which is allowed for",
    Quality.MISSING_FRAMES: "left out of some frames: NaN, mask or cosmic ray",
    Quality.UNSTEADY: "its values do not fit a steady flux",
}
_FLAGS = "".join(f"\n{flag.value}: {meaning}" for flag, meaning in _MEANINGS.items())


@dataclass(frozen=True, eq=False, repr=False)
class FluxMap(Counted, Maps):
    """What `count` returns. The arrays have the shape of the region of the frames that was read.

    Attributes:
        flux: Mean e⁻ per pixel and frame entering the register, with the dark flux unless `dark_subtracted`.
            It is in photons if `unit` says so. Faint pixels may be negative, so that averages are unbiased.
        error: Statistical standard error, independent between pixels.
        lower, upper: The 68 % interval. Where a pixel is too bright to measure, `lower` is a lower limit.
        calibration_error: The error from the calibration, which does not average down over pixels.
        quality: 0, or the sum of: 1 no data, 2 too bright, 4 saturated, 8 missing frames, 16 unsteady.
        frames_used: The frames in which each pixel had a value.
        exposure: The exposure time of one frame, in seconds, if known.
        estimator: "likelihood", "threshold" or "mean": how the flux was found from each pixel's values.
        pixels_from_mean: How many pixels were bright or perhaps varying, so that their mean value was used.
        shown_gain_dn: The gain from the frames' own noise, as a check; NaN if it cannot be measured.
        dark_map_flux: The mean e⁻ per pixel and frame of any dark map that was subtracted.
        threshold_dn: The threshold estimator counts raw values above this, at the calibration's bias.
        saturation: The raw DN of saturation, as given or found.
    """

    flux: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)
    lower: np.ndarray = field(repr=False)
    upper: np.ndarray = field(repr=False)
    calibration_error: np.ndarray = field(repr=False)
    quality: np.ndarray = field(repr=False)
    frames_used: np.ndarray = field(repr=False)
    estimator: str
    frames: int
    exposure: float | None
    pixels_from_mean: int
    dark_subtracted: bool
    dark_map_flux: float | None

    _HDUS: ClassVar = {  # The attribute, unit and meaning of each FITS extension.
        "FLUX": ("flux", FLUX_UNIT, "mean flux, before multiplication"),
        "ERROR": ("error", FLUX_UNIT, "Statistical standard error"),
        "QUALITY": ("quality", "", f"Sum of the flags below{_FLAGS}"),
        "LOWER": ("lower", FLUX_UNIT, "Lower end of the 68 % interval"),
        "UPPER": ("upper", FLUX_UNIT, "Upper end of the 68 % interval"),
        "CALERR": ("calibration_error", FLUX_UNIT, "Error from the calibration, common to all pixels"),
        "NFRAMES": ("frames_used", "", "Frames that gave a value"),
    }

    @property
    def variance(self) -> np.ndarray:
        """The variance to add up for a sum over pixels. `error` squared is too large in faint pixels."""
        return (self.upper - self.flux) * (self.flux - self.lower)

    def _values(self) -> dict[str, Any]:
        known = np.isfinite(self.flux)
        number = np.count_nonzero(known) or np.nan
        mean = {
            "value": self.flux[known].sum() / number,
            "error": np.sqrt(self.variance[known].sum()) / number,
            "calibration_error": self.calibration_error[known].sum() / number,
        }
        flagged = {str(flag.name).lower(): np.count_nonzero(self.quality & int(flag)) for flag in Quality}
        return super()._values() | {"shape": self.flux.shape, "mean_flux": mean, "flagged": flagged}

    def _parts(self) -> tuple[str, Rows, list[str]]:
        summary, known = self._values(), np.isfinite(self.flux)
        mean, dark_flux = summary["mean_flux"], self._calibration.dark
        dark = "The dark flux" if np.isnan(dark_flux) else f"Its dark flux of {dark_flux:.3g} e⁻"
        if self.dark_map_flux is not None:
            dark = f"A dark map with a mean of {self.dark_map_flux:.3g} e⁻"
        rows = [
            ["", f"{self._symbol} per pixel and frame"],
            ["mean flux", with_error(mean["value"], mean["error"])],
        ]
        if known.any():
            spread = ", ".join(f"{each:.3g}" for each in np.quantile(self.flux[known], (0, 0.5, 1)))
            rows += [
                ["its error from the calibration", f"{mean['calibration_error']:.2g}"],
                ["lowest, median, highest", spread],
                ["median error of a pixel", f"{np.median(self.error[known]):.3g}"],
            ]
        notes = [
            f"Calibration: {self._calibration.describe()}.",
            f"{dark} is {'subtracted' if self.dark_subtracted else 'included'}.",
            *self._frame_notes(),
        ]
        if self.pixels_from_mean and self.estimator == "likelihood":
            notes.append(
                f"{self.pixels_from_mean:,} pixels, bright or perhaps varying, are from their mean value."
            )
        for flag, number in zip(Quality, summary["flagged"].values(), strict=True):
            if number:
                notes.append(f"Quality {flag.value}, {number:,} pixels: {_MEANINGS[flag]}.")
        how = "the mean value" if self.estimator == "mean" else "maximum likelihood"
        how = how if self.threshold_dn is None else f"counts of raw DN > {self.threshold_dn:.10g}"
        shape = " × ".join(map(str, self.flux.shape))
        return f"Flux map by {how}, {self.frames} frames of {shape}", rows, notes

    def _cards(self) -> Cards:
        return [
            ("FLUXFMT", MAP_FORMATS["FLUXFMT"], "version of this layout"),
            ("ESTIMATR", self.estimator, ""),
            ("FROMMEAN", self.pixels_from_mean, "pixels whose flux is from their mean value"),
            ("NFRAMES", self.frames, "frames read"),
            ("EXPTIME", self.exposure, "of one frame, s"),
            ("DARKSUB", self.dark_subtracted, "whether CALFLUX or a dark map was subtracted"),
            ("DARKMEAN", self.dark_map_flux, "mean of the dark map that was subtracted"),
            ("DARKMAP", self.options["dark_map"], ""),
            *super()._cards(),
        ]
