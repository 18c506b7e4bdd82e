"""Opening any file that jaxcic saves."""

import zipfile
from typing import Any

from jaxcic.errors import InputError
from jaxcic.histogram import storage
from jaxcic.histogram.public import Histogram
from jaxcic.output import PathLike
from jaxcic.results import posterior
from jaxcic.results.comparison import Comparison
from jaxcic.results.documents import read_json
from jaxcic.results.fit_result import FitResult
from jaxcic.results.hot_stage_result import HotStageSearch
from jaxcic.results.joint_result import JointResult
from jaxcic.results.transfer_result import TransferResult

# Each kind of result, by a JSON key that only it has. A file with none of these keys is a `FitResult`.
_KINDS: dict[str, Any] = {
    "best": Comparison,
    "separate": JointResult,
    "uniform": HotStageSearch,
    "curve": TransferResult,
    "chains": posterior.PosteriorSummary,
}


def load(path: PathLike) -> Any:
    """Open a saved fit, posterior, comparison, joint fit, hot-stage search, photon transfer or histogram."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return read_json(path, _document)
    if f"{posterior.KEY}.npy" in entries:
        return posterior.Posterior.load(path)
    if f"{storage.KEY}.npy" in entries:
        return Histogram.load(path)
    raise InputError(f"{path}: holds neither posterior draws nor a histogram saved by jaxcic")


def _document(saved: dict[str, Any]) -> Any:
    return next((kind for key, kind in _KINDS.items() if key in saved), FitResult).from_dict(saved)
