"""Arrays, iterators and files as one stream of frames."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.options import DataOptions
from jaxcic.frames.settings import Settings
from jaxcic.readers import expand_paths, open_source
from jaxcic.readers.source import Camera, ReadOptions

_NO_CAMERA = Camera()


@dataclass(frozen=True, eq=False)
class Raw:
    """One two-dimensional frame as it came, or a ready-made histogram's values with their `counts`."""

    pixels: np.ndarray
    name: str
    spatial: bool = True
    camera: Camera = _NO_CAMERA
    counts: np.ndarray | None = None


@dataclass
class Stream:
    """Frames to go through. `total` counts them, as far as is known so far."""

    start: Callable[[], Iterator[Raw]]
    settings: Settings
    name: str = "the data"
    total: int | None = None
    repeatable: bool = True
    files: tuple[str, ...] = ()
    notes: dict[str, None] = field(default_factory=dict)


def numeric_array(data: Any, name: str) -> np.ndarray:
    try:
        array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name}: is not an array of numbers: {error}") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name}: must hold integers or real numbers, not {array.dtype}")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def array_stream(frames: Any, options: DataOptions) -> Stream:
    if isinstance(frames, str | bytes | os.PathLike):
        raise InputError(f"{frames!r} is a path, not pixels; use Histogram.from_files")
    listed = isinstance(frames, list | tuple)
    if listed and frames and _is_one_array(frames):
        masked = isinstance(frames[0], np.ma.MaskedArray)
        frames, listed = np.ma.stack(frames) if masked else numeric_array(frames, "the data"), False
    whole = not listed and (hasattr(frames, "shape") or not isinstance(frames, Iterable))
    items = [frames] if whole else frames

    def start() -> Iterator[Raw]:
        each = (frame for item in items for frame in _split(item, options.read))
        for number, frame in enumerate(each):
            name = "the data" if whole and np.ndim(frames) < 3 else f"frame {number}"
            pixels = numeric_array(frame, name)
            if not pixels.size:
                raise InputError(f"{name}: holds no pixels (shape {pixels.shape})")
            yield Raw(np.atleast_2d(pixels), name, spatial=pixels.ndim == 2)

    repeatable = whole or listed
    total = sum(len(_frame_numbers(item, options.read)) for item in items) if repeatable else None
    return Stream(start, Settings(options.mixed_settings), total=total, repeatable=repeatable)


def _is_one_array(items: Any) -> bool:
    """Whether a list holds numbers, or the rows of one frame."""
    rank = len(_shape(items[0]))
    return rank == 0 or (rank == 1 and all(_shape(item) == _shape(items[0]) for item in items))


def _shape(item: Any) -> tuple[int, ...]:
    return tuple(item.shape if hasattr(item, "shape") else numeric_array(item, "the data").shape)


def _frame_numbers(item: Any, read: ReadOptions) -> range:
    shape = _shape(item)
    if not 1 <= len(shape) <= 3:
        raise InputError(f"the data: shape {shape} is not that of a value list, a frame or a cube of frames")
    if len(shape) < 3:
        return range(1)
    if not -3 <= (read.frame_axis or 0) < 3:
        raise InputError(f"frame_axis {read.frame_axis} is not an axis of a cube")
    return range(shape[read.frame_axis or 0])[read.frames or slice(None)]


def _split(item: Any, read: ReadOptions) -> Iterator[Any]:
    """Index a cube rather than convert it, so that one on disk stays there."""
    item = item if hasattr(item, "shape") else numeric_array(item, "the data")
    before = (slice(None),) * ((read.frame_axis or 0) % 3)
    for number in _frame_numbers(item, read):
        yield item[(*before, number)] if len(item.shape) == 3 else item


def table_stream(values: Any, counts: Any, options: DataOptions) -> Stream:
    table = _table(values, counts, "the histogram")
    return Stream(lambda: iter([table]), Settings(options.mixed_settings), table.name, total=1)


def _table(values: Any, counts: Any, name: str) -> Raw:
    values, counts = (np.asarray(numeric_array(column, name), np.float64) for column in (values, counts))
    if values.ndim != 1 or values.shape != counts.shape:
        raise InputError(
            f"{name}: values and counts must be equally long lists, not {values.shape} and {counts.shape}"
        )
    if not np.all(np.isfinite(values)):
        raise InputError(f"{name}: has values that are not finite")
    if not np.all((counts >= 0) & (counts < 2**53) & (counts == np.rint(counts))):
        raise InputError(f"{name}: counts must be whole numbers of pixels, not negative and not normalised")
    if np.unique(values[counts > 0]).size < 2:
        raise InputError(f"{name}: has pixels at fewer than two values")
    return Raw(values, name, spatial=False, counts=counts.astype(np.int64))


def are_paths(data: Any) -> bool:
    return isinstance(data[0] if isinstance(data, list | tuple) and data else data, str | os.PathLike)


def list_files(paths: Any) -> list[Path]:
    return list(expand_paths([paths] if isinstance(paths, str | os.PathLike) else list(paths)))


def file_stream(paths: list[Path], options: DataOptions) -> Stream:
    """Files are opened one at a time, so memory does not grow with their number."""

    def start() -> Iterator[Raw]:
        seen = 0
        for number, path in enumerate(paths):
            source = open_source(path, options.read)
            stream.settings.add(str(path), source.camera)
            if source.linked and any(map(source.linked.samefile, paths)):
                note = f"{path} only links to {source.linked.name}, whose frames are counted once"
                stream.notes[note] = None
                continue
            stream.notes |= dict.fromkeys(source.notes)
            length = 1 if source.table is not None else source.shape[0]
            stream.total = seen + length * (len(paths) - number)
            seen += length
            if source.table is not None:
                yield _table(*source.table, str(path))
                continue
            for index, frame in enumerate(source.frames()):
                name = f"{path}, frame {index}" if length > 1 else str(path)
                yield Raw(numeric_array(frame, name), name, source.spatial, source.camera)

    name = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    stream = Stream(start, Settings(options.mixed_settings), name, files=tuple(map(str, paths)))
    return stream
