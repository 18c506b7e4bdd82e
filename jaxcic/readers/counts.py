"""Ready-made histograms: a column of pixel values and a column of counts."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.source import Source


def histogram_source(
    path: Path, name: str, pairs: np.ndarray, place: Callable[[int], str], notes: tuple[str, ...]
) -> Source:
    """Return a `Source` for (value, count) rows in any order. `place` names a row, as "line 7"."""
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
    table = (compact(values[order]), counts[order].astype(np.int64))
    return Source(
        path, name, (0, 0, 0), table[0].dtype, lambda: iter(()), table=table, spatial=False, notes=notes
    )


def compact(values: np.ndarray) -> np.ndarray:
    """Return whole numbers as integers, as the camera gave them, and other values unchanged."""
    whole = np.all(np.abs(values) < 2**31) and np.all(values == np.floor(values))
    return values.astype(np.int32) if whole else values


def rises(values: np.ndarray) -> bool:
    return bool(np.all(values[1:] > values[:-1]))
