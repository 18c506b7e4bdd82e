"""From electrons to photons: each pixel's relative response (PRNU), and the quantum efficiency."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.errors import InputError
from jaxcic.science.calibration import checked
from jaxcic.science.given_maps import GivenMaps
from jaxcic.science.reading.stream import FrameReader

# A warning is given if the dark flux exceeds this share of the mean flux, which is about a gain's accuracy.
_NOTABLE_DARK = 0.01


@dataclass(frozen=True, eq=False)
class FlatField:
    """The factor that turns each pixel's electrons into photons, or into those of a pixel of mean response.

    Attributes:
        factor: An image, NaN where the flat has no positive value; or one number.
        relative_variance: The factor's variance over its square, from the flat's own noise.
        applied: A flat or a quantum efficiency was given. Otherwise the factor is 1.
    """

    factor: Any = 1.0
    relative_variance: Any = 0.0
    diagnostics: tuple[Diagnostic, ...] = ()
    applied: bool = True

    @classmethod
    def of(cls, flat: Any, efficiency: float | None, reader: FrameReader) -> "FlatField":
        """Return the correction for these frames, from a flat and a quantum efficiency that may be None."""
        if flat is None and efficiency is None:
            return cls(applied=False)
        efficiency = 1 if efficiency is None else efficiency
        efficiency = checked(efficiency, "quantum_efficiency", positive=True, most=1)
        if flat is None:
            return cls(1 / efficiency)
        maps = GivenMaps.flux_or_image(flat, "the flat")
        image = maps.images["FLUX"]
        finite = np.isfinite(image)
        # The mean is of the whole flat, so that a pixel's result does not depend on the region.
        mean = float(image[finite].mean()) if finite.any() else 0.0
        if image.ndim != 2 or not mean > 0:
            raise InputError(f"{maps.name}: a flat must be an image with a positive mean")
        part = maps.part(image.shape, reader)  # The index of the frames' region in the flat.
        response = np.where(finite & (image > 0), image, np.nan)[part]
        if np.isnan(response).all():
            raise InputError(f"{maps.name}: has no positive value in the frames' region")
        relative = (maps.images["ERROR"][part] / response) ** 2 if "ERROR" in maps.images else 0.0
        diagnostics = list(maps.differences(reader.header, ()))
        # FLUXFMT marks a map from `count`, and DARKSUB says that its dark flux was subtracted. Another image
        # is likely to be raw if it holds whole numbers that all lie above a bias that is clearly not zero.
        if "FLUXFMT" in maps.header:
            diagnostics += [] if maps.header["DARKSUB"] else _included_dark(reader, mean, maps.name)
        elif np.nanmin(response) > reader.camera.bias > 1 and np.all(image[finite] % 1 == 0):
            message = (
                f"{maps.name} holds whole numbers above the bias, as a raw frame does. With the bias in it, "
                "a flat corrects too little; make one from raw flats with `jaxcic count`"
            )
            diagnostics.append(warning("raw_flat", message))
        # The reciprocal of a noisy response is too large, on average, by its relative variance.
        return cls(mean / (efficiency * response * (1 + relative)), relative, tuple(diagnostics))

    def warnings(self, reader: FrameReader, mean_flux: float, dark_subtracted: bool) -> list[Diagnostic]:
        """Return the warnings about the flat, and about dark electrons that the result takes for light."""
        dark = _included_dark(reader, mean_flux, "the result") if self.applied and not dark_subtracted else []
        return [*self.diagnostics, *dark]


def _included_dark(reader: FrameReader, flux: float, name: str) -> list[Diagnostic]:
    """Return a warning if the calibration's dark flux, which is not light, matters in a mean `flux` of e⁻."""
    dark = reader.camera.dark
    if not dark > _NOTABLE_DARK * flux:
        return []
    message = (
        f"{name} has a mean of {flux:.3g} e⁻, of which the calibration's darks account for {dark:.2g}. "
        "They were taken for light; make it with --subtract-dark"
    )
    return [warning("dark_taken_for_light", message, dark=dark, flux=flux)]
