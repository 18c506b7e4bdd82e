"""Present arrays, iterators and files as one stream of frames."""

import os
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.options import DataOptions
from jaxcic.frames.settings import Settings
from jaxcic.readers import expand_paths, open_source
from jaxcic.readers.source import Camera, ReadOptions, Source

_NO_CAMERA = Camera()
_ALL = range(1 << 62)
_MANY_FILES = 256  # Beyond this many files, about 16 are opened. If equally long, all are taken to be so.


@dataclass(frozen=True, eq=False)
class Raw:
    """One frame as it was read, with its `number` in the recording; or a histogram's values and `counts`."""

    pixels: np.ndarray
    name: str
    spatial: bool = True  # The pixels form an image, and not just a list of values.
    camera: Camera = _NO_CAMERA
    counts: np.ndarray | None = None
    number: int = 0


@dataclass
class Stream:
    """A recording. One that has a `size` can be read again, and can `seek`.

    Attributes:
        start: Yields all the frames.
        settings: Collects the camera settings in the files' headers, and checks that they agree.
        total: The number of frames, if it is known yet.
        size: Returns the number of frames, and the number of pixels in the first.
        seek: Yields the frames with the given ascending numbers, in one pass over each file.
    """

    start: Callable[[], Iterator[Raw]]
    settings: Settings
    name: str = "the data"
    total: int | None = None
    size: Callable[[], tuple[int, int]] | None = None
    seek: Callable[[Sequence[int]], Iterator[Raw]] | None = None
    files: tuple[str, ...] = ()
    notes: dict[str, None] = field(default_factory=dict)  # Remarks for the user, as an ordered set.


def numeric_array(data: Any, name: str) -> np.ndarray:
    """Return the data as real numbers in native byte order, keeping any mask."""
    try:
        array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name}: is not an array of numbers: {error}") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name}: must hold integers or real numbers, not {array.dtype}")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def array_stream(frames: Any, options: DataOptions) -> Stream:
    """Return the frames of an array, or of a list or iterator of arrays, each a frame or a cube."""
    if isinstance(frames, str | bytes | os.PathLike):
        raise InputError(f"{frames!r} is a path, not pixels; use Histogram.from_files")
    listed = isinstance(frames, list | tuple)
    if listed and frames and _is_one_array(frames):
        masked = isinstance(frames[0], np.ma.MaskedArray)
        frames, listed = np.ma.stack(frames) if masked else numeric_array(frames, "the data"), False
    one_array = not listed and (hasattr(frames, "shape") or not isinstance(frames, Iterable))
    items = [frames] if one_array else frames

    def read(wanted: Sequence[int]) -> Iterator[Raw]:
        before = 0
        for item in items:
            numbers = _frame_numbers(item, options.read)
            chosen = _overlap(wanted, before, len(numbers))
            for place in chosen:
                name = "the data" if one_array and np.ndim(frames) < 3 else f"frame {before + place}"
                pixels = numeric_array(_frame(item, numbers[place], options.read.frame_axis), name)
                if not pixels.size:
                    raise InputError(f"{name}: holds no pixels (shape {pixels.shape})")
                yield Raw(np.atleast_2d(pixels), name, spatial=pixels.ndim == 2, number=before + place)
            before += len(numbers)

    stream = Stream(lambda: read(_ALL), Settings(options.mixed_settings))
    if one_array or listed:
        stream.total = total = sum(len(_frame_numbers(item, options.read)) for item in items)
        stream.size = cache(lambda: (total, next((raw.pixels.size for raw in read(range(1))), 1)))
        stream.seek = read
    return stream


def _overlap(wanted: Sequence[int], before: int, length: int) -> list[int]:
    """Return the wanted frames among the `length` that follow the first `before`, numbered from 0."""
    inside = wanted[bisect_left(wanted, before) : bisect_left(wanted, before + length)]
    return [number - before for number in inside]


def _is_one_array(items: Any) -> bool:
    """Return whether a list holds numbers, or the rows of one frame."""
    rank = len(_shape(items[0]))
    return rank == 0 or (rank == 1 and all(_shape(item) == _shape(items[0]) for item in items))


def _shape(item: Any) -> tuple[int, ...]:
    return tuple(item.shape if hasattr(item, "shape") else numeric_array(item, "the data").shape)


def _frame_numbers(item: Any, reader_options: ReadOptions) -> range:
    shape = _shape(item)
    if not 1 <= len(shape) <= 3:
        raise InputError(f"the data: shape {shape} is not that of a value list, a frame or a cube of frames")
    if len(shape) < 3:
        return range(1)
    if not -3 <= (axis := reader_options.frame_axis or 0) < 3:
        raise InputError(f"frame_axis {axis} is not an axis of a cube")
    return range(shape[axis])[reader_options.frames or slice(None)]


def _frame(item: Any, number: int, frame_axis: int | None) -> Any:
    """Index a cube rather than convert it, so that one on disk stays there."""
    item = item if hasattr(item, "shape") else numeric_array(item, "the data")
    return item[(*(slice(None),) * ((frame_axis or 0) % 3), number)] if len(item.shape) == 3 else item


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
    """Return the frames of these files. They are opened one at a time, so memory does not grow with them."""

    @lru_cache(maxsize=1)
    def opened(path: Path) -> Source | None:
        source = open_source(path, options.read)
        stream.settings.add(str(path), source.camera)
        if source.linked and any(map(source.linked.samefile, paths)):
            stream.notes[f"{path} only links to {source.linked.name}, whose frames are counted once"] = None
            return None
        stream.notes |= dict.fromkeys(source.notes)
        return source

    @cache
    def lengths() -> list[int]:
        if len(paths) > _MANY_FILES:
            probed = {_length(opened(path)) for path in paths[:: len(paths) // 16 + 1]}
            if len(probed) == 1:
                return [*probed] * len(paths)
        return [_length(opened(path)) for path in paths]

    @cache
    def size() -> tuple[int, int]:
        first = next(filter(None, map(opened, paths)), None)
        stream.total = sum(lengths())
        return stream.total, 1 if first is None else max(first.shape[1] * first.shape[2], 1)

    def start() -> Iterator[Raw]:
        before = 0
        for path in paths:
            if (source := opened(path)) is not None:
                yield from _frames_of(source, range(_length(source)), before)
                before += _length(source)

    def seek(wanted: Sequence[int]) -> Iterator[Raw]:
        for path, before, length in zip(paths, accumulate(lengths(), initial=0), lengths(), strict=False):
            if _overlap(wanted, before, length) and (source := opened(path)) is not None:
                yield from _frames_of(source, _overlap(wanted, before, _length(source)), before)

    name = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    stream = Stream(start, Settings(options.mixed_settings), name, None, size, seek, tuple(map(str, paths)))
    return stream


def _length(source: Source | None) -> int:
    return 0 if source is None else 1 if source.table is not None else source.shape[0]


def _frames_of(source: Source, wanted: Sequence[int], before: int) -> Iterator[Raw]:
    """Yield the wanted frames of one file. `before` is the number of frames in the earlier files."""
    if source.table is not None:
        yield _table(*source.table, str(source.path))
        return
    for index, frame in zip(wanted, source.frames(wanted), strict=True):
        name = f"{source.path}, frame {index}" if source.shape[0] > 1 else str(source.path)
        yield Raw(numeric_array(frame, name), name, source.spatial, source.camera, number=before + index)
