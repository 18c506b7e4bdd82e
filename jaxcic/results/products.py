"""Results made by applying a calibration, which is a fit of the camera, to frames; and their FITS header."""

import json
import os
import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from jaxcic.diagnostics import Diagnosed, Diagnostic
from jaxcic.formatting import SPELL_OUT
from jaxcic.output import PathLike, whole_file
from jaxcic.results.documents import Result
from jaxcic.results.fit_result import DN_NAMES, FitResult
from jaxcic.version import __version__

Cards = list[tuple[str, Any, str]]  # The keyword, value and comment of each FITS header card.
FLUX_UNIT = "electron / (pixel frame)"
CREATOR = f"jaxcic {__version__}"
# The keyword that marks each kind of map, and the newest version of its layout.
MAP_FORMATS = {"FLUXFMT": 2, "DARKFMT": 1}
# The stem of each calibration parameter's two FITS keywords, as in CALGAIN and E_GAIN.
_KEYWORDS = dict(zip(DN_NAMES, ("BIAS", "NOISE", "CIC", "GAIN", "FLUX"), strict=True), cic_per_flux="CICFX")


class UsedCalibration(Protocol):
    """What a product needs of the `science.calibration.Calibration` that it was made with."""

    @property
    def result(self) -> FitResult: ...
    @property
    def path(self) -> str | None: ...
    @property
    def dark(self) -> float: ...  # The dark flux, in e⁻ per pixel and frame.
    def describe(self) -> str: ...
    def readout_response(self) -> Any: ...  # The shares of a pixel's signal that are read with later pixels.
    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Product(Diagnosed, Result):
    """What flux maps, dark maps and movies share. `camera` holds the settings in the frames' headers."""

    files: tuple[str, ...]
    options: dict[str, Any]
    camera: dict[str, dict[str, Any]]
    diagnostics: tuple[Diagnostic, ...]
    _calibration: UsedCalibration

    _DERIVED: ClassVar = ("unit", "valid", "warnings")  # The properties that the JSON holds too.

    @abstractmethod
    def _history(self) -> str:
        """Return the header's first line of history."""

    @property
    def unit(self) -> str:
        """What is counted: "photon" if a quantum efficiency was given, and otherwise "electron"."""
        return "photon" if self.options.get("quantum_efficiency") else "electron"

    @property
    def _symbol(self) -> str:
        return "photons" if self.unit == "photon" else "e⁻"

    def _input_files(self) -> list[str]:
        return input_files(self.files, self._calibration, self.options)

    def _cards(self) -> Cards:
        saved = self._calibration.to_dict()
        cards = [
            ("REGION", self.options.get("region"), ""),
            # An apostrophe that falls at the end of a card would end the text.
            ("SETTINGS", json.dumps(self.camera).replace("'", r"\u0027"), ""),
            ("FLAT", self.options.get("flat"), ""),
            ("QE", self.options.get("quantum_efficiency"), "electrons per photon"),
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
        """Return a header of the cards that have a value, the warnings and the first 100 input files."""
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

        hdus: list[Any] = []
        for name, (key, unit, meaning) in self._HDUS.items():
            image, unit = getattr(self, key), unit.replace("electron", self.unit)
            if hdus:
                hdus.append(image_hdu(name, image, unit, meaning))
            else:
                header = self._header(("EXTNAME", name, meaning), ("BUNIT", unit, ""))
                hdus.append(fits.PrimaryHDU(image.astype(np.float32), header))
        with whole_file(path, self._input_files()) as scratch:
            fits.HDUList(hdus).writeto(scratch)


def input_files(files: tuple[str, ...], calibration: UsedCalibration, options: dict[str, Any]) -> list[str]:
    """Return every file that a result was made from, which it must not be saved over."""
    named = [calibration.path, *(value for value in options.values() if isinstance(value, str))]
    return [*files, *calibration.result.provenance.get("files", ()), *filter(None, named)]


def names_of(**given: Any) -> dict[str, str]:
    """Return the path of each option that is given as a file, and "in memory" for other images."""
    return {
        key: os.fspath(each) if isinstance(each, str | os.PathLike) else "in memory"
        for key, each in given.items()
        if each is not None
    }


def image_hdu(name: str, array: np.ndarray, unit: str, meaning: str) -> Any:
    """Return a FITS extension. Real numbers are stored as float32, and only they have the unit."""
    from astropy.io import fits

    real = array.dtype.kind == "f"
    hdu = fits.ImageHDU(array.astype(np.float32) if real else array, name=name)
    hdu.header.update({"BUNIT": unit} if real else {})
    for line in meaning.splitlines():
        hdu.header.add_comment(line)
    return hdu


def _ascii(text: str) -> str:
    """Return the text in the printable ASCII that a FITS header allows."""
    return re.sub("[^ -~]", "?", text.encode("ascii", SPELL_OUT).decode())
