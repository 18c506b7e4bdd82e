"""One file described in JSON values, for `jaxcic info`."""

import math
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.readers.counts import is_saved
from jaxcic.readers.opening import open_source
from jaxcic.readers.source import ReadOptions, Source

# Enough to read most files to their end, where damage shows, and still answer within a second or so.
_SURVEYED_PIXELS = 2**26


def summarise(path: Path, options: ReadOptions) -> dict[str, Any]:
    """Return what a file holds and what its header says. Whatever does not apply is None or empty.

    "shape" is [frames, rows, columns], and a histogram has "bins" instead. "spatial" is False for histograms
    and lists of values, whose pixels have no known neighbours. "regions" are a known sensor's image and
    prescan, as the slices "ROWS,COLUMNS". "values" is the range of the pixel values.
    """
    entry: dict[str, Any] = {"path": str(path), "file_format": "histogram saved by jaxcic", "spatial": False}
    entry |= dict.fromkeys(("shape", "dtype", "pixels", "bins", "values", "camera"))
    entry |= {"settings": {}, "regions": {}, "notes": [], "header": {}}
    if path.is_file() and is_saved(path):
        return entry
    source = open_source(path, options)
    camera = source.camera
    if source.table is None:
        entry |= {"shape": list(source.shape), "pixels": math.prod(source.shape)}
    else:
        values, counts = source.table
        entry |= {"bins": len(values), "pixels": int(counts.sum())}
    return entry | {
        "file_format": source.format,
        "spatial": source.spatial,
        "dtype": source.dtype.name,
        "values": _value_range(source),
        "camera": camera.name,
        "settings": camera.settings(),
        "regions": {
            name: f"{rows.start}:{rows.stop},{columns.start}:{columns.stop}"
            for name, (rows, columns) in camera.named_regions.items()
        },
        "notes": list(source.notes),
        "header": {
            key: str(value) if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in source.header.items()
        },
    }


def _occupied(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return values[counts > 0]


def _value_range(source: Source) -> dict[str, Any] | None:
    """Return the least and greatest finite value, with the number of frames looked at if that was not all."""
    count = max(1, _SURVEYED_PIXELS // max(1, math.prod(source.shape[1:])))
    arrays = [_occupied(*source.table)] if source.table else islice(source.frames(), count)
    low, high = math.inf, -math.inf
    for array in arrays:
        finite = array[np.isfinite(array)] if array.dtype.kind == "f" else array
        if finite.size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    if low > high:
        return None
    return {"min": low, "max": high, "frames": count if count < source.shape[0] else None}
