"""Telling a histogram that jaxcic saved from an npz file of frames."""

import zipfile

from jaxcic.output import PathLike

KEY = "jaxcic_histogram"


def is_saved(path: PathLike) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{KEY}.npy" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False
