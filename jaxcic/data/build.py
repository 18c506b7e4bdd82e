"""From frames, files or counts to a histogram."""

from typing import Any

import numpy as np

from jaxcic.data.histogram import Histogram
from jaxcic.data.options import DataOptions


def _rows(rows: list[tuple[np.ndarray, Any]], e_per_dn: float | None, options: DataOptions) -> Histogram:
    low, high = options.range or (None, None)
    first = int(min(v.min() for v, _ in rows) if low is None else np.ceil(low))
    last = int(max(v.max() for v, _ in rows) if high is None else np.floor(high))
    counts = np.zeros((len(rows), last - first + 1), np.int64)
    for row, (values, weights) in zip(counts, rows, strict=True):
        keep = (values >= first) & (values <= last)
        row[:] = np.bincount(values[keep] - first, None if weights is None else weights[keep], len(row))
    none = np.zeros(len(rows), np.int64)
    return Histogram(counts, float(first), none, none, 1.0, e_per_dn, low is not None, high is not None)


def from_frames(frames: Any, e_per_dn: float | None, keywords: dict[str, Any]) -> Histogram:
    if isinstance(frames, np.ndarray) and frames.ndim < 3:
        frames = [frames]
    rows = [(np.rint(frame).astype(np.int64).ravel(), None) for frame in frames]
    return _rows(rows, e_per_dn, DataOptions.from_keywords(keywords))


def from_counts(values: Any, counts: Any, e_per_dn: float | None, keywords: dict[str, Any]) -> Histogram:
    rows = [(np.rint(values).astype(np.int64), np.asarray(counts))]
    return _rows(rows, e_per_dn, DataOptions.from_keywords(keywords))


def from_files(paths: Any, e_per_dn: float | None, keywords: dict[str, Any]) -> Histogram:
    from jaxcic.data.readers import expand_paths, open_source

    read = DataOptions.from_keywords(keywords).read
    sources = [open_source(path, read) for path in expand_paths(paths)]
    if sources[0].table is not None:
        return from_counts(*sources[0].table, e_per_dn, keywords)
    return from_frames((frame for source in sources for frame in source.frames()), e_per_dn, keywords)
