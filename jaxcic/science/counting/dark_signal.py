"""The dark signal that `count` takes off: the calibration's one flux, or each pixel's own from a map."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.formatting import Rows, with_error
from jaxcic.frames.regions import resolve_region
from jaxcic.output import PathLike, whole_file
from jaxcic.readers.source import Camera
from jaxcic.science.calibration import Calibration
from jaxcic.science.counting.equations import Equations
from jaxcic.science.counting.flux_map import FLUX_FORMAT, FluxMap
from jaxcic.science.counting.reading import Reading, input_files
from jaxcic.science.fits_records import FLUX_UNIT, image_hdu, read_maps, record
from jaxcic.science.tabulated import Tabulated

DARK_FORMAT = 1
_RATE_UNIT = "electron / (pixel s)"
_EXTENSIONS = {
    "CURRERR": ("dark_current_error", _RATE_UNIT, "Standard error of the dark current"),
    "CIC": ("cic", FLUX_UNIT, "Charge made before the gain register, whatever the exposure"),
    "CICERR": ("cic_error", FLUX_UNIT, "Standard error of the CIC"),
    "COVAR": ("covariance", "electron2 / (pixel2 frame s)", "Covariance of dark current and CIC"),
}


@dataclass(frozen=True, eq=False)
class Dark:
    """What is taken off the frames' flux, in e⁻ per pixel and frame.

    Attributes:
        origin: "none", "calibration", or "map" if it was measured with the frames' calibration, and else
            "other map".
        common: A further error that all pixels share.
    """

    origin: str
    flux: Any = 0.0
    variance: Any = 0.0
    common: float = 0.0
    warnings: tuple[str, ...] = ()

    @classmethod
    def uniform(cls, camera: Calibration, subtract: bool) -> "Dark":
        return cls("calibration", camera.known_dark()) if subtract else cls("none")

    def calibration_error(self, equations: Equations, flux: np.ndarray) -> np.ndarray:
        """Of the difference. One calibration moves the frames and their darks alike."""
        squares = np.full(flux.shape, self.common**2)
        for shifts, dark_shift in zip(equations.shifts, equations.dark_shifts, strict=True):
            ours, theirs = (np.interp(each, equations.flux, shifts) for each in (flux, self.flux))
            along = {"calibration": dark_shift, "map": -theirs}.get(self.origin, 0.0)
            squares += (ours + along) ** 2 + theirs**2 * (self.origin == "other map")
        return np.sqrt(squares)

    def taken_from(self, flux: Any, error: Any, lower: Any, upper: Any) -> dict[str, np.ndarray]:
        """The difference, whose interval keeps its middle and widens."""
        with np.errstate(invalid="ignore"):
            half = (upper - lower) / 2
            wider = np.where(np.isinf(upper), self.variance**0.5, np.sqrt(half**2 + self.variance) - half)
        return {
            "flux": flux - self.flux,
            "error": np.sqrt(error**2 + self.variance),
            "lower": lower - wider - self.flux,
            "upper": upper + wider - self.flux,
        }


@dataclass(frozen=True, eq=False, repr=False)
class DarkMap(Tabulated):
    """What `dark_map` returns: each pixel's dark flux is `cic` + `dark_current` × exposure.

    Attributes:
        dark_current: e⁻ per pixel and second. `cic` is in e⁻ per pixel and frame. Both may be negative, so
            that averages are unbiased.
        covariance: Between the two, in each pixel.
        exposures: Of each set of darks, in seconds.
    """

    dark_current: np.ndarray = field(repr=False)
    dark_current_error: np.ndarray = field(repr=False)
    cic: np.ndarray = field(repr=False)
    cic_error: np.ndarray = field(repr=False)
    covariance: np.ndarray = field(repr=False)
    exposures: tuple[float, ...]
    files: tuple[str, ...]
    options: dict[str, Any]
    warnings: tuple[str, ...]
    _calibration: Calibration

    def _means(self) -> dict[str, dict[str, float]]:
        known = np.isfinite(self.cic)
        pairs = {
            "dark_current": (self.dark_current, self.dark_current_error),
            "cic": (self.cic, self.cic_error),
        }
        return {
            name: {
                "value": float(image[known].mean()),
                "error": float(np.linalg.norm(error[known]) / known.sum()),
            }
            for name, (image, error) in pairs.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """How the maps were made and their means, as strict JSON values."""
        return super().to_dict() | {f"mean_{name}": each for name, each in self._means().items()}

    def _parts(self) -> tuple[str, Rows, list[str]]:
        rows = [["", "mean", "median error of a pixel", "unit"]]
        for (name, mean), unit in zip(self._means().items(), ("e⁻/pixel/s", "e⁻/pixel/frame"), strict=True):
            error = np.nanmedian(getattr(self, f"{name}_error"))
            rows.append([name, with_error(*mean.values()), f"{error:.2g}", unit])
        times = ", ".join(f"{each:g}" for each in self.exposures)
        heading = f"Dark map of {' × '.join(map(str, self.cic.shape))}, from darks at {times} s"
        return heading, rows, [f"Calibration: {self._calibration.describe()}."]

    def save(self, path: PathLike) -> None:
        """Write a FITS file, whole or not at all, and never over an input."""
        from astropy.io import fits

        first = fits.PrimaryHDU(self.dark_current.astype(np.float32))
        cards = [
            ("EXTNAME", "CURRENT", "dark current"),
            ("BUNIT", _RATE_UNIT, ""),
            ("DARKFMT", DARK_FORMAT, "version of this layout"),
            ("REGION", self.options.get("region"), ""),
        ]
        notes = [f"Exposures, s: {self.exposures}", *(f"Warning: {each}" for each in self.warnings)]
        record(first.header, cards, self._calibration, notes, self.files)
        others = [image_hdu(name, getattr(self, key), *rest) for name, (key, *rest) in _EXTENSIONS.items()]
        with whole_file(path, input_files(self.files, self._calibration, self.options)) as scratch:
            fits.HDUList([first, *others]).writeto(scratch)


@dataclass(frozen=True, eq=False)
class DarkSource:
    """A dark map of either kind, with its `images` named as in its file."""

    name: str
    images: dict[str, np.ndarray]
    exposure: float | None
    region: Any
    gain: float

    def for_frames(self, reading: Reading, exposure: float | None) -> Dark:
        images = {name: self._cut(image, reading) for name, image in self.images.items()}
        origin = "map" if math.isclose(self.gain, reading.camera.gain) else "other map"
        if not np.isfinite(images.get("CIC", images.get("FLUX", np.nan))).any():
            raise InputError(f"{self.name}: has no measured pixel in the frames' region")
        if "FLUX" in images:
            return self._scaled(origin, images, exposure)
        if exposure is None:
            raise InputError(f"{reading.name}: states no exposure, which {self.name} needs; give --exposure")
        variance = images["CICERR"] ** 2 + exposure * (
            2 * images["COVAR"] + exposure * images["CURRERR"] ** 2
        )
        return Dark(origin, images["CIC"] + exposure * images["CURRENT"], np.maximum(variance, 0))

    def _cut(self, image: np.ndarray, reading: Reading) -> np.ndarray:
        region = reading.options.get("region")
        if image.shape == reading.shape and (self.region == region or None in (self.region, region)):
            return image
        if self.region is None and region is not None and ":" in str(region):
            try:
                return image[resolve_region(reading.settings.region, image.shape, Camera())].reshape(
                    reading.shape
                )
            except (InputError, ValueError):
                pass
        theirs, ours = (f" (region {each})" if each else "" for each in (self.region, region))
        raise InputError(
            f"{self.name}: has shape {image.shape}{theirs}, but the frames have {reading.shape}{ours}"
        )

    def _scaled(self, origin: str, images: dict[str, np.ndarray], exposure: float | None) -> Dark:
        """From darks at one exposure. What a pixel has above the others is dark current."""
        flux = images["FLUX"]
        variance = np.maximum((images["UPPER"] - flux) * (flux - images["LOWER"]), 0)
        if exposure is None or self.exposure is None:
            lacking = "the frames state" if exposure is None else f"{self.name} states"
            note = f"{lacking} no exposure, so the dark map was not scaled; give it with --exposure"
            return Dark(origin, flux, variance, warnings=(note,) * (exposure != self.exposure))
        if math.isclose(exposure, self.exposure, rel_tol=1e-3):
            return Dark(origin, flux, variance)
        if not self.exposure:
            raise InputError(
                f"{self.name}: is of darks with no exposure, which show no dark current to scale"
            )
        scale = exposure / self.exposure
        level = float(flux[flux < np.nanmedian(flux) + 6 * np.nanmedian(images["ERROR"])].mean())
        common = abs(level * (scale - 1))
        note = (
            f"the darks' exposure is {self.exposure:g} s, and the frames' {exposure:g} s. The {level:.2g} e⁻ "
            "that all pixels share was taken for CIC, and not scaled; if it is dark current, the flux is "
            f"{common:.2g} e⁻ too {'high' if scale > 1 else 'low'}. `jaxcic dark-map` tells the two apart, "
            "given darks at a second exposure"
        )
        return Dark(origin, level + scale * (flux - level), scale**2 * variance, common, (note,))


def dark_source(given: Any) -> DarkSource:
    """From a `DarkMap`, the `FluxMap` of darks, or the file of either."""
    name, subtracted = "the dark map", False
    if isinstance(given, str | os.PathLike):
        name, (header, images) = os.fspath(given), read_maps(given)
        if header.get("DARKFMT", 0) > DARK_FORMAT or header.get("FLUXFMT", 0) > FLUX_FORMAT:
            raise InputError(f"{name}: has a newer format than this jaxcic reads; upgrade jaxcic")
        needed = ("CURRENT", *_EXTENSIONS) if "DARKFMT" in header else ("FLUX", "ERROR", "LOWER", "UPPER")
        if missing := [each for each in needed if each not in images]:
            raise InputError(f"{name}: lacks its extension {missing[0]}")
        facts = header.get("EXPTIME"), header.get("REGION"), header.get("CALGAIN", math.nan)
        images, subtracted = {each: images[each] for each in needed}, header.get("DARKSUB", False)
    elif isinstance(given, DarkMap):
        images = {each: getattr(given, key) for each, (key, *_) in _EXTENSIONS.items()}
        images["CURRENT"] = given.dark_current
        facts = None, given.options.get("region"), given._calibration.gain
    elif isinstance(given, FluxMap):
        images = {key.upper(): getattr(given, key) for key in ("flux", "error", "lower", "upper")}
        facts = given.exposure, given.options.get("region"), given._calibration.gain
        subtracted = given.dark_subtracted
    else:
        raise InputError(
            f"dark_map must be a result of count or dark_map, or its file, not {type(given).__name__}"
        )
    if subtracted:
        raise InputError(f"{name}: has had its dark flux subtracted; count the darks again without that")
    return DarkSource(name, images, *facts)
