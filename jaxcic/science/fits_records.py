"""How a FITS product was made, in its header; and reading such a product back."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.output import PathLike
from jaxcic.science.calibration import NAMES, Calibration
from jaxcic.version import __version__

Cards = list[tuple[str, Any, str]]
FLUX_UNIT = "electron / (pixel frame)"
CREATOR = f"jaxcic {__version__}"
_KEYWORDS = dict(zip(NAMES, ("BIAS", "NOISE", "CIC", "GAIN", "FLUX", "CICFX"), strict=True))


def record(
    header: Any, cards: Cards, camera: Calibration, notes: Iterable[str], files: Iterable[str]
) -> None:
    """Add the cards that have a value, the calibration, the notes and the first input files."""
    saved = camera.to_dict()
    cards = [
        ("CREATOR", CREATOR, ""),
        *cards,
        ("CALFILE", saved["file"], ""),
        ("CALMODEL", saved["model"], ""),
        ("CALSTAGE", saved["stages"], "gain stages"),
        ("CALEPDN", saved["e_per_dn"], "electrons per DN"),
        ("CALDEFER", saved["deferred"], "fraction of deferred charge"),
    ]
    for name, each in saved["parameters"].items():
        cards += [(f"CAL{_KEYWORDS[name]}", each["value"], name)]
        cards += [(f"E_{_KEYWORDS[name]}", each["error"], "its error")]
    for keyword, value, comment in cards:
        if isinstance(value, str):
            header[keyword] = (ascii_text(value), comment)
        elif value is not None and np.isfinite(value):
            header[keyword] = (value, comment)
    for text in (*notes, *(f"Input: {name}" for name in list(files)[:100])):
        header.add_history(ascii_text(text))


def image_hdu(name: str, array: np.ndarray, unit: str, meaning: str) -> Any:
    """An extension. Real numbers are stored as float32, and only they have the unit."""
    from astropy.io import fits

    real = array.dtype.kind == "f"
    hdu = fits.ImageHDU(array.astype(np.float32) if real else array, name=name)
    hdu.header.update({"BUNIT": unit} if real else {})
    hdu.header.add_comment(meaning)
    return hdu


def read_maps(path: PathLike) -> tuple[Any, dict[str, np.ndarray]]:
    """The first header of a FITS file of maps that jaxcic wrote, and its images by name."""
    import warnings

    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            header = hdus[0].header
            if "FLUXFMT" in header or "DARKFMT" in header:
                return header, {hdu.name: np.array(hdu.data, float) for hdu in hdus}
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(
            f"{path}: cannot be read as FITS: {getattr(error, 'strerror', None) or error}"
        ) from error
    raise InputError(
        f"{path}: is not a map that jaxcic made. If it holds raw frames, make one with `jaxcic count`"
    )


def ascii_text(text: str) -> str:
    plain = text.replace("e⁻", "e-").replace("σ", "sigma").replace("±", "+/-")
    return "".join(letter if " " <= letter <= "~" else "?" for letter in plain)
