"""Opening any file that jaxcic saves. It needs no JAX."""

import zipfile

from jaxcic.data import storage
from jaxcic.data.histogram import Histogram
from jaxcic.errors import InputError
from jaxcic.inference import posterior
from jaxcic.inference.result import FitResult
from jaxcic.output import PathLike


def load(path: PathLike) -> FitResult | Histogram:
    """Open a result's JSON, a `Posterior`'s draws or a saved `Histogram`, whatever the file's name."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return FitResult.load(path)
    if f"{posterior.KEY}.npy" in entries:
        return posterior.Posterior.load(path)
    if f"{storage.KEY}.npy" in entries:
        return Histogram.load(path)
    raise InputError(f"{path}: holds neither posterior draws nor a histogram saved by jaxcic")
