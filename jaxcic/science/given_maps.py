"""Dark maps, flats and prior fluxes that are given with frames, and the check that they suit them."""

import json
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxcic.diagnostics import Diagnostic, warning
from jaxcic.errors import InputError
from jaxcic.frames.regions import resolve_region
from jaxcic.frames.settings import PLACE_SETTINGS, CameraSettings, differing_settings
from jaxcic.output import PathLike
from jaxcic.readers import open_source
from jaxcic.readers.source import Camera
from jaxcic.results.products import MAP_FORMATS, Maps
from jaxcic.science.reading.stream import FrameReader

# These decide a pixel's dark signal, with `PLACE_SETTINGS`: the serial number, binning and sub-array.
DARK_SETTINGS = ("temperature", "readout_rate")


class NoMapError(InputError):
    """The file is not a map that jaxcic made, but may be a plain image."""


class GivenMaps(NamedTuple):
    """A map that is used with frames: its FITS header, its images by name, and the camera's settings.

    `settings` is None for a map that jaxcic saved before it recorded them.
    """

    name: str
    header: Any
    images: dict[str, np.ndarray]
    settings: CameraSettings | None

    @classmethod
    def of(cls, given: Maps | PathLike, name: str) -> "GivenMaps":
        """Return a flux map or a dark map, in electrons. Messages call it `name` if it has no file."""
        if isinstance(given, Maps):
            # The header cards and the extensions that the map would have in its file.
            header = {keyword: value for keyword, value, _ in given._cards()}
            images = {hdu: getattr(given, key) for hdu, (key, *_) in given._HDUS.items()}
        else:
            name, (header, images) = os.fspath(given), _read_maps(given)
        # Each kind of map has a keyword that holds the version of its layout.
        if any(header.get(keyword, 0) > newest for keyword, newest in MAP_FORMATS.items()):
            raise InputError(f"{name}: has a newer format than this jaxcic reads; upgrade jaxcic")
        if header.get("FLAT") or header.get("QE"):
            raise InputError(
                f"{name}: was made with a flat or a quantum efficiency, but each pixel's own electrons are "
                "needed here; count its frames again without them"
            )
        try:
            return cls(name, header, images, json.loads(header.get("SETTINGS", "null")))
        except (TypeError, ValueError):
            raise InputError(f"{name}: its keyword SETTINGS is damaged; make the map again") from None

    @classmethod
    def flux_or_image(cls, given: Any, role: str) -> "GivenMaps":
        """Return a flux map, or a number, array or image file as a map's "FLUX". Messages call it `role`."""
        name, settings = role, CameraSettings()
        if isinstance(given, Maps | str | os.PathLike):
            try:
                maps = cls.of(given, role)
            except NoMapError:
                name, (given, settings) = str(given), one_image(given, role)
            else:
                if "FLUX" not in maps.images:
                    raise InputError(
                        f"{maps.name}: is a dark map, and {role} must be a map from `jaxcic count`"
                    )
                return maps
        try:
            return cls(name, {}, {"FLUX": np.ma.filled(np.ma.asarray(given, float), np.nan)}, settings)
        except (TypeError, ValueError):
            raise InputError(f"{role} must be an image or a flux map, not {given!r}") from None

    def part(self, shape: tuple[int, ...], reader: FrameReader) -> Any:
        """Return the index of the frames' region in images of this shape."""
        regions = of_map, of_frames = self.header.get("REGION"), reader.settings.record().get("region")
        if shape == reader.shape and (of_map == of_frames or None in regions):
            return ...
        # A map that was made with no region can be cut to a region that is a box, "Y0:Y1,X0:X1".
        if of_map is None and ":" in str(of_frames) and len(shape) == 2:
            with suppress(InputError):
                part = resolve_region(reader.settings.region, shape, Camera())
                if tuple(each.stop - each.start for each in part) == reader.shape:
                    return part
        of_map = f"{shape} (region {of_map})" if of_map else shape
        of_frames = f"{reader.shape} (region {of_frames})" if of_frames else reader.shape
        raise InputError(f"{self.name}: has shape {of_map}, but the frames have {of_frames}")

    def differences(self, header: CameraSettings, keys: Iterable[str]) -> Iterator[Diagnostic]:
        """Yield a warning for each of `PLACE_SETTINGS` and `keys` in which the frames differ from the map."""
        keys = (*PLACE_SETTINGS, *keys)
        if self.settings is None and header.keys() & keys:
            message = (
                f"{self.name} records no camera settings, so they could not be checked against the frames'. "
                "Make it again to record them"
            )
            yield warning("settings_not_recorded", message)
        yield from differing_settings(header, self.settings or {}, keys, self.name)


def _read_maps(path: PathLike) -> tuple[Any, dict[str, np.ndarray]]:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            if any(keyword in hdus[0].header for keyword in MAP_FORMATS):
                return hdus[0].header, {hdu.name: np.array(hdu.data, float) for hdu in hdus}
    except (OSError, ValueError, TypeError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise NoMapError(f"{path}: cannot be read as FITS: {cause}") from error
    raise NoMapError(
        f"{path}: is not a map that jaxcic made. If it holds raw frames, make one with `jaxcic count`"
    )


def one_image(path: Any, role: str) -> tuple[np.ndarray, CameraSettings]:
    """Return the only frame of a file, and the settings in its header."""
    source = open_source(path)
    if source.table is not None or source.shape[0] != 1:
        raise InputError(f"{path}: {role} must be one image. Of raw frames, `jaxcic count` makes one")
    return np.asarray(next(iter(source.frames()))), source.camera.settings()
