"""Results made from frames and a calibration: how they were made, as a FITS header; and maps read back."""

import os
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxcic.errors import InputError
from jaxcic.output import PathLike, whole_file
from jaxcic.science.calibration import NAMES, Calibration
from jaxcic.science.tabulated import Tabulated
from jaxcic.version import __version__

Cards = list[tuple[str, Any, str]]
FLUX_UNIT = "electron / (pixel frame)"
CREATOR = f"jaxcic {__version__}"
# The keyword that marks each kind of map, and the newest version of its layout.
MAP_FORMATS = {"FLUXFMT": 2, "DARKFMT": 1}
_KEYWORDS = dict(zip(NAMES, ("BIAS", "NOISE", "CIC", "GAIN", "FLUX", "CICFX"), strict=True))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Product(Tabulated):
    """What flux maps, dark maps and movies share."""

    files: tuple[str, ...]
    options: dict[str, Any]
    warnings: tuple[str, ...]
    _calibration: Calibration

    @abstractmethod
    def _history(self) -> str:
        """The header's first line of history."""

    def _input_files(self) -> list[str]:
        return input_files(self.files, self._calibration, self.options)

    def _cards(self) -> Cards:
        saved = self._calibration.to_dict()
        cards = [
            ("REGION", self.options.get("region"), ""),
            ("CALFILE", saved["file"], ""),
            ("CALMODEL", saved["model"], ""),
            ("CALSTAGE", saved["stages"], "gain stages"),
            ("CALEPDN", saved["e_per_dn"], "electrons per DN"),
            ("CALDEFER", saved["deferred"], "fraction of deferred charge"),
        ]
        for name, each in saved["parameters"].items():
            cards += [(f"CAL{_KEYWORDS[name]}", each["value"], name)]
            cards += [(f"E_{_KEYWORDS[name]}", each["error"], "its error")]
        return cards

    def _header(self, *first: tuple[str, Any, str]) -> Any:
        """The cards that have a value, the warnings and the first input files."""
        from astropy.io import fits

        header = fits.Header()
        for keyword, value, comment in [("CREATOR", CREATOR, ""), *first, *self._cards()]:
            if isinstance(value, str):
                header[keyword] = (_ascii(value), comment)
            elif value is not None and np.isfinite(value):
                header[keyword] = (value, comment)
        warnings = [f"Warning: {text}" for text in self.warnings]
        for text in (self._history(), *warnings, *(f"Input: {name}" for name in self.files[:100])):
            header.add_history(_ascii(text))
        return header


class Maps(Product):
    """A product that is a few images."""

    # The attribute, unit and meaning of each HDU.
    _HDUS: ClassVar[dict[str, tuple[str, str, str]]]

    def save(self, path: PathLike) -> None:
        """Write a FITS file, whole or not at all, and never over an input."""
        from astropy.io import fits

        (name, (key, unit, meaning)), *others = self._HDUS.items()
        header = self._header(("EXTNAME", name, meaning), ("BUNIT", unit, ""))
        hdus = [fits.PrimaryHDU(getattr(self, key).astype(np.float32), header)]
        hdus += [image_hdu(name, getattr(self, key), unit, meaning) for name, (key, unit, meaning) in others]
        with whole_file(path, self._input_files()) as scratch:
            fits.HDUList(hdus).writeto(scratch)


def input_files(files: tuple[str, ...], camera: Calibration, options: dict[str, Any]) -> list[str]:
    """Every file that a result was made from, which it must not be saved over."""
    named = [camera.path, *(value for value in options.values() if isinstance(value, str))]
    return [*files, *camera.result.provenance.get("files", ()), *filter(None, named)]


def image_hdu(name: str, array: np.ndarray, unit: str, meaning: str) -> Any:
    """An extension. Real numbers are stored as float32, and only they have the unit."""
    from astropy.io import fits

    real = array.dtype.kind == "f"
    hdu = fits.ImageHDU(array.astype(np.float32) if real else array, name=name)
    hdu.header.update({"BUNIT": unit} if real else {})
    for line in meaning.splitlines():
        hdu.header.add_comment(line)
    return hdu


def _ascii(text: str) -> str:
    plain = text.replace("e⁻", "e-").replace("σ", "sigma").replace("±", "+/-")
    return "".join(letter if " " <= letter <= "~" else "?" for letter in plain)


class NoMapError(InputError):
    """The file is something else, perhaps a plain image."""


class GivenMaps(NamedTuple):
    """A flux map or a dark map, in memory or from its file, with the file's keywords and names of images."""

    name: str
    header: Any
    images: dict[str, np.ndarray]

    @classmethod
    def of(cls, given: Maps | PathLike, name: str) -> "GivenMaps":
        """`name` stands in messages for maps that have no file."""
        if isinstance(given, Maps):
            images = {hdu: getattr(given, key) for hdu, (key, *_) in given._HDUS.items()}
            return cls(name, {keyword: value for keyword, value, _ in given._cards()}, images)
        header, images = _read_maps(given)
        if any(header.get(keyword, 0) > newest for keyword, newest in MAP_FORMATS.items()):
            raise InputError(f"{given}: has a newer format than this jaxcic reads; upgrade jaxcic")
        return cls(os.fspath(given), header, images)


def _read_maps(path: PathLike) -> tuple[Any, dict[str, np.ndarray]]:
    import warnings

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
