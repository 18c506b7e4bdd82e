"""The dark signal that `count` subtracts: the calibration's dark flux, or each pixel's own from a map."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.errors import InputError
from jaxcic.results.dark_map import DarkMap
from jaxcic.results.products import Maps
from jaxcic.science.counting.equations import Equations
from jaxcic.science.given_maps import DARK_SETTINGS, GivenMaps
from jaxcic.science.reading.stream import FrameReader

_WARM_SIGMAS = 6  # A pixel this many errors above the median is warm, and is left out of the shared flux.


@dataclass(frozen=True, eq=False)
class DarkSignal:
    """The flux to subtract, in e⁻ per pixel and frame, and its variance.

    Attributes:
        origin: "none", "calibration", "map" (made with the frames' calibration) or "other map".
        systematic: An error that all pixels share, in e⁻.
    """

    origin: str
    flux: Any = 0.0
    variance: Any = 0.0
    systematic: float = 0.0
    diagnostics: tuple[Diagnostic, ...] = ()

    def calibration_error(self, equations: Equations, flux: np.ndarray) -> np.ndarray:
        """Return the calibration's error in `flux` minus the dark flux. Errors that both share cancel."""
        squares = np.full(flux.shape, self.systematic**2)
        # Each term is for a true camera 1σ from the calibration. An estimate, such as a map of darks, is then
        # too high by `shifts`, at each of `equations.flux`. The calibration's dark flux is too low by
        # `dark_shift`, so subtracting it leaves the result too high by that as well.
        for shifts, dark_shift in zip(equations.shifts, equations.dark_shifts, strict=True):
            of_flux, of_dark = (np.interp(each, equations.flux, shifts) for each in (flux, self.flux))
            correlated = {"calibration": dark_shift, "map": -of_dark}.get(self.origin, 0.0)
            squares += (of_flux + correlated) ** 2 + (of_dark**2 if self.origin == "other map" else 0.0)
        return np.sqrt(squares)


def from_map(given: Any, reader: FrameReader, exposure: float | None) -> DarkSignal:
    """Return these frames' dark signal from a `DarkMap`, the `FluxMap` of darks, or the file of either."""
    if not isinstance(given, Maps | str | os.PathLike):
        raise InputError(
            f"dark_map must be a result of count or dark_map, or its file, not {type(given).__name__}"
        )
    maps = GivenMaps.of(given, "the dark map")
    if maps.header.get("DARKSUB"):
        raise InputError(f"{maps.name}: has had its dark flux subtracted; count the darks again without that")
    # DARKFMT marks a `DarkMap`: images of dark CURRENT and CIC, their errors, and their covariance (COVAR).
    needed = list(DarkMap._HDUS) if "DARKFMT" in maps.header else ["FLUX", "ERROR", "LOWER", "UPPER"]
    if missing := [each for each in needed if each not in maps.images]:
        raise InputError(f"{maps.name}: lacks its extension {missing[0]}")
    part = maps.part(maps.images[needed[0]].shape, reader)
    images = {each: maps.images[each][part] for each in needed}
    if not np.isfinite(images[needed[0]]).any():
        raise InputError(f"{maps.name}: has no measured pixel in the frames' region")
    # CALGAIN is the gain of the calibration that the map was made with.
    origin = "map" if math.isclose(maps.header.get("CALGAIN", math.nan), reader.camera.gain) else "other map"
    differences = tuple(maps.differences(reader.header, DARK_SETTINGS))
    if "FLUX" in images:
        dark = _scaled(maps._replace(images=images), origin, exposure)
        return replace(dark, diagnostics=differences + dark.diagnostics)
    if exposure is None:
        raise InputError(f"{reader.name}: states no exposure, which {maps.name} needs; give --exposure")
    variance = images["CICERR"] ** 2 + exposure * (2 * images["COVAR"] + exposure * images["CURRERR"] ** 2)
    flux = images["CIC"] + exposure * images["CURRENT"]
    return DarkSignal(origin, flux, np.maximum(variance, 0), diagnostics=differences)


def _scaled(maps: GivenMaps, origin: str, exposure: float | None) -> DarkSignal:
    """Scale a map of darks to another exposure, taking a pixel's excess over the rest as dark current."""
    images, flux, dark_time = maps.images, maps.images["FLUX"], maps.header.get("EXPTIME")
    # The distances to the ends of the 68 % score interval multiply to the variance at the estimate.
    variance = np.maximum((images["UPPER"] - flux) * (flux - images["LOWER"]), 0)
    if exposure == dark_time or (exposure and dark_time and math.isclose(exposure, dark_time, rel_tol=1e-3)):
        return DarkSignal(origin, flux, variance)
    if exposure is None or dark_time is None:
        lacking = "the frames state" if exposure is None else f"{maps.name} states"
        note = f"{lacking} no exposure, so the dark map was not scaled; give it with --exposure"
        return DarkSignal(origin, flux, variance, diagnostics=(warning("dark_map_not_scaled", note),))
    if not dark_time:
        raise InputError(f"{maps.name}: is of darks with no exposure, which show no dark current to scale")
    scale = exposure / dark_time
    shared = float(flux[flux < np.nanmedian(flux) + _WARM_SIGMAS * np.nanmedian(images["ERROR"])].mean())
    systematic = abs(shared * (scale - 1))
    note = (
        f"the darks' exposure is {dark_time:g} s, and the frames' {exposure:g} s. The {shared:.2g} e⁻ "
        "that all pixels share was taken for CIC, and not scaled; if it is dark current, the flux is "
        f"{systematic:.2g} e⁻ too {'high' if scale > 1 else 'low'}. `jaxcic dark-map` tells the two apart, "
        "given darks at a second exposure"
    )
    scaled = warning("dark_map_scaled", note, scale=scale, shared_flux=shared, possible_error=systematic)
    return DarkSignal(origin, shared + scale * (flux - shared), scale**2 * variance, systematic, (scaled,))
