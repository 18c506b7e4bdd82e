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
    """Return the keys of docs/reference/files.md. Whatever does not apply is null or empty."""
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
        entry |= {"bins": len(source.table[0]), "pixels": int(source.table[1].sum())}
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


def _value_range(source: Source) -> dict[str, Any] | None:
    """Return the least and greatest finite value, with the number of frames looked at if that was not all."""
    count = max(1, _SURVEYED_PIXELS // max(1, math.prod(source.shape[1:])))
    arrays = [source.table[0][source.table[1] > 0]] if source.table else islice(source.frames(), count)
    low, high = math.inf, -math.inf
    for array in arrays:
        finite = array[np.isfinite(array)] if array.dtype.kind == "f" else array
        if finite.size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    if low > high:
        return None
    return {"min": low, "max": high, "frames": count if count < source.shape[0] else None}
