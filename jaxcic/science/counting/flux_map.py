"""A flux map with its errors and flags, as a table and as a FITS file."""

from dataclasses import dataclass, field
from enum import IntFlag
from typing import Any

import numpy as np

from jaxcic.formatting import Rows, with_error
from jaxcic.output import PathLike, whole_file
from jaxcic.results.documents import FORMAT, strict_json
from jaxcic.results.fit_result import DN_NAMES
from jaxcic.science.calibration import Calibration
from jaxcic.science.counting.bias import BiasRecord
from jaxcic.science.tabulated import Tabulated
from jaxcic.version import __version__

_UNIT = "electron / (pixel frame)"


class Quality(IntFlag):
    """The bits of `FluxMap.quality`."""

    NO_DATA = 1
    TOO_BRIGHT = 2
    SATURATED = 4
    MISSING_FRAMES = 8
    UNSTEADY = 16


_MEANINGS = {
    Quality.NO_DATA: "no usable value; the flux is NaN",
    Quality.TOO_BRIGHT: "always counted, or nearly always saturated; flux NaN",
    Quality.SATURATED: "saturated in some frames, which is allowed for",
    Quality.MISSING_FRAMES: "left out of some frames: NaN, mask or cosmic ray",
    Quality.UNSTEADY: "its mean value does not fit a steady flux",
}
_KEYWORDS = ("CALBIAS", "CALNOISE", "CALCIC", "CALGAIN", "CALFLUX")
_EXTENSIONS = {
    "ERROR": ("error", "Statistical standard error"),
    "QUALITY": ("quality", "Sum of the flags below"),
    "LOWER": ("lower", "Lower end of the 68 % interval"),
    "UPPER": ("upper", "Upper end of the 68 % interval"),
    "CALERR": ("calibration_error", "Error from the calibration, common to all pixels"),
    "NFRAMES": ("frames_used", "Frames that gave a value"),
}


@dataclass(frozen=True, eq=False, repr=False)
class FluxMap(Tabulated):
    """What `count` returns. The arrays have the shape of the region.

    Attributes:
        flux: Mean e⁻ per pixel and frame entering the register, with the dark flux unless `dark_subtracted`.
            Faint pixels may be negative, so that averages are unbiased.
        error: Statistical standard error, independent between pixels.
        lower: With `upper`, the 68 % interval. Where a pixel is too bright to measure, a lower limit.
        calibration_error: The error from the calibration, which does not average down over pixels.
        quality: 0, or the sum of: 1 no data, 2 too bright, 4 saturated, 8 missing frames, 16 unsteady.
        frames_used: The frames in which each pixel had a value.
        threshold_dn: For the threshold estimator, the raw DN that a count exceeds at the calibration's bias.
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
    dark_subtracted: bool
    threshold_dn: float | None
    saturation: float | None
    bias_dn: BiasRecord
    files: tuple[str, ...]
    options: dict[str, Any]
    warnings: tuple[str, ...]
    _calibration: Calibration

    def _summary(self) -> dict[str, Any]:
        known = np.isfinite(self.flux)
        number = np.count_nonzero(known) or np.nan
        # Unlike `error`, this is the variance at each pixel's own estimate, which is what adds up.
        variance = (self.upper - self.flux) * (self.flux - self.lower)
        mean = {
            "value": self.flux[known].sum() / number,
            "error": np.sqrt(variance[known].sum()) / number,
            "calibration_error": self.calibration_error[known].sum() / number,
        }
        flagged = {str(flag.name).lower(): np.count_nonzero(self.quality & int(flag)) for flag in Quality}
        return {"shape": self.flux.shape, "mean_flux": mean, "flagged": flagged}

    def to_dict(self) -> dict[str, Any]:
        """How the map was made and a summary of it, as strict JSON values. The arrays are left out."""
        return super().to_dict() | strict_json(self._summary())

    def _bias_note(self) -> str:
        bias = self.bias_dn
        source = "the calibration's" if self.options["bias_dn"] is None else "the given one"
        runs = f" (up to {bias.pooled} frames together)" if bias.pooled > 1 else ""
        parts = {
            f"measured from empty pixels{runs}": bias.measured,
            "the last one measured": bias.carried,
            source: bias.assumed,
        }
        span = f"{bias.lowest:.2f}" + (f" to {bias.highest:.2f}" if bias.highest > bias.lowest else "")
        return (
            f"Bias {span} DN: " + "; ".join(f"{text} in {n} frames" for text, n in parts.items() if n) + "."
        )

    def _parts(self) -> tuple[str, Rows, list[str]]:
        summary, known = self._summary(), np.isfinite(self.flux)
        mean, dark = summary["mean_flux"], self._calibration.dark
        rows = [["", "e⁻ per pixel and frame"], ["mean flux", with_error(mean["value"], mean["error"])]]
        if known.any():
            rows += [
                ["its error from the calibration", f"{mean['calibration_error']:.2g}"],
                [
                    "lowest, median, highest",
                    ", ".join(f"{x:.3g}" for x in np.quantile(self.flux[known], (0, 0.5, 1))),
                ],
                ["median error of a pixel", f"{np.median(self.error[known]):.3g}"],
            ]
        notes = [
            f"Calibration: {self._calibration.describe()}.",
            f"Its dark flux of {dark:.3g} e⁻ is {'subtracted' if self.dark_subtracted else 'included'}.",
            self._bias_note(),
        ]
        if self.saturation is not None:
            notes.append(f"Saturation at {self.saturation:.6g} DN.")
        for flag, number in zip(Quality, summary["flagged"].values(), strict=True):
            notes += [f"Quality {flag.value}, {number:,} pixels: {_MEANINGS[flag]}."] * bool(number)
        how = (
            "maximum likelihood"
            if self.threshold_dn is None
            else f"counts of raw DN > {self.threshold_dn:.10g}"
        )
        return (
            f"Flux map by {how}, {self.frames} frames of {' × '.join(map(str, self.flux.shape))}",
            rows,
            notes,
        )

    def save(self, path: PathLike) -> None:
        """Write a FITS file, whole or not at all, and never over an input."""
        from astropy.io import fits

        hdus = [fits.PrimaryHDU(self.flux.astype(np.float32))]
        header = hdus[0].header
        for keyword, value, comment in self._cards():
            if value is not None and value == value:
                header[keyword] = (_ascii(value) if isinstance(value, str) else value, comment)
        for text in (self._bias_note(), *(f"Warning: {each}" for each in self.warnings)):
            header.add_history(_ascii(text))
        for name in self.files[:100]:
            header.add_history(_ascii(f"Input: {name}"))
        for name, (attribute, meaning) in _EXTENSIONS.items():
            array = getattr(self, attribute)
            is_flux = array.dtype.kind == "f"
            hdus.append(fits.ImageHDU(array.astype(np.float32) if is_flux else array, name=name))
            hdus[-1].header.update({"BUNIT": _UNIT} if is_flux else {})
            hdus[-1].header.add_comment(meaning)
        for flag, meaning in _MEANINGS.items():
            hdus[2].header.add_comment(f"{flag.value}: {meaning}")
        references = [self._calibration.path, self.options.get("master_bias"), self.options.get("mask")]
        inputs = [
            *self.files,
            *self._calibration.result.provenance.get("files", ()),
            *filter(None, references),
        ]
        with whole_file(path, inputs) as scratch:
            fits.HDUList(hdus).writeto(scratch)

    def _cards(self) -> list[tuple[str, Any, str]]:
        camera = self._calibration.to_dict()
        cards = [
            ("EXTNAME", "FLUX", "mean electrons entering the gain register"),
            ("BUNIT", _UNIT, ""),
            ("CREATOR", f"jaxcic {__version__}", ""),
            ("FLUXFMT", FORMAT, "version of this layout"),
            ("ESTIMATR", self.estimator, ""),
            ("THRESHLD", self.threshold_dn, "a count is raw DN above this, at CALBIAS"),
            ("NFRAMES", self.frames, "frames read"),
            ("DARKSUB", self.dark_subtracted, "whether CALFLUX was subtracted"),
            ("BIASMEAN", self.bias_dn.mean, "mean bias taken from the frames, DN"),
            ("BIASMEAS", self.bias_dn.measured, "frames whose bias was measured"),
            ("SATURATE", self.saturation, "raw DN"),
            ("REGION", self.options.get("region"), ""),
            ("CALFILE", camera["file"], ""),
            ("CALMODEL", camera["model"], ""),
            ("CALSTAGE", camera["stages"], "gain stages"),
            ("CALEPDN", camera["e_per_dn"], "electrons per DN"),
            ("CALDEFER", camera["deferred"], "fraction of deferred charge"),
        ]
        for keyword, name in zip(_KEYWORDS, DN_NAMES, strict=True):
            value, error = camera["parameters"][name].values()
            cards += [
                (keyword, value, name),
                (f"E_{keyword[3:]}", error if error < np.inf else None, "its error"),
            ]
        return cards


def _ascii(text: str) -> str:
    plain = text.replace("e⁻", "e-").replace("σ", "sigma")
    return "".join(letter if " " <= letter <= "~" else "?" for letter in plain)
