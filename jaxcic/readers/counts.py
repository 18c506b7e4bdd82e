"""Ready-made histograms: columns of pixel values and counts, or an npz file that jaxcic saved."""

import zipfile
from collections.abc import Callable

import numpy as np

from jaxcic.errors import InputError
from jaxcic.output import PathLike
from jaxcic.readers import limits
from jaxcic.readers.file import InputFile
from jaxcic.readers.source import Source

KEY = "jaxcic_histogram"  # The entry that marks an npz file as a saved histogram.


def is_saved(path: PathLike) -> bool:
    """Return whether the file is a histogram that jaxcic saved."""
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{KEY}.npy" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def histogram_source(file: InputFile, name: str, pairs: np.ndarray, place: Callable[[int], str]) -> Source:
    """Return a `Source` of format `name` for unsorted (value, count) rows. `place(row)` is, say, "line 7"."""
    values, counts = pairs.astype(np.float64).T
    order = np.argsort(values, kind="stable")
    repeated = np.zeros(len(values), bool)
    repeated[order[1:]] = values[order[1:]] == values[order[:-1]]
    faults = (
        (~np.isfinite(values), "the value is missing or infinite; give it or remove the row"),
        (np.isnan(counts), "the value {value:.10g} has no count; write 0 or remove the row"),
        (
            repeated,
            "the value {value:.10g} comes twice, so these are not (value, count) pairs. Add up its counts, "
            "or name the columns; a list of pixels takes one column, with decimal points",
        ),
        (
            (counts < 0) | (counts != np.floor(counts)) | (counts >= limits.MAX_EXACT_INTEGER),
            "{count:.10g} is not a number of pixels; give whole counts, not normalised",
        ),
    )
    for wrong, complaint in faults:
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(f"{place(row)}: " + complaint.format(value=values[row], count=counts[row]))
    if not 0 < counts.sum() < limits.MAX_EXACT_INTEGER:
        raise InputError(f"is a histogram of {counts.sum():.0f} pixels, which cannot be fitted")
    values, no_frames = as_integers_if_whole(values[order]), (0, 0, 0)
    table, notes = (values, counts[order].astype(np.int64)), tuple(file.notes)
    return Source(
        file.path, name, no_frames, values.dtype, lambda: iter(()), table=table, spatial=False, notes=notes
    )


def as_integers_if_whole(values: np.ndarray) -> np.ndarray:
    """Return the values as int32 if all are whole and fit in it, and otherwise unchanged."""
    whole = np.all(np.abs(values) < 2**31) and np.all(values == np.floor(values))
    return values.astype(np.int32) if whole else values


def rises(values: np.ndarray) -> bool:
    return bool(np.all(values[1:] > values[:-1]))
