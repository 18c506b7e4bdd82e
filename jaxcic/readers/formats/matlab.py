"""MATLAB files up to version 7, through SciPy. A variable can only be loaded whole."""

import struct
import warnings
import weakref
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxcic.readers import limits
from jaxcic.readers.choosing import choose_array
from jaxcic.readers.keywords import as_header
from jaxcic.readers.source import Header, ReadOptions
from jaxcic.readers.stack import NUMERIC_KINDS, Stack, array_planes

_HEADER_BYTES = 128
_COMPRESSED = 15  # The data type of a zlib-compressed element (miCOMPRESSED).
# The array of the file that was opened last, until its first pass. Other passes load theirs again, so that a
# folder of open files does not fill the memory.
_unread: weakref.WeakKeyDictionary[object, np.ndarray] = weakref.WeakKeyDictionary()


def read(path: Path, options: ReadOptions) -> Stack:
    _check_sizes(path)
    _unread.clear()
    leaves = _load(path)
    shapes = {
        name: leaf.shape
        for name, leaf in leaves.items()
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in NUMERIC_KINDS
    }
    name, notes = choose_array(shapes, options.array)
    shape, dtype = shapes[name][::-1], leaves[name].dtype

    def load() -> np.ndarray:
        return _load(path)[name]

    def planes(indices: Sequence[int]) -> Iterator[np.ndarray]:
        return array_planes((_unread.pop(load) if load in _unread else load()).T, indices)

    _unread[load] = leaves[name]
    header = settings_of(as_header(leaves), name)
    return Stack("MATLAB", shape, dtype, planes, "usually last", True, header, notes)


def settings_of(header: Header, name: str) -> Header:
    """Return the settings that apply to one array: `runs.1.gain` says nothing of `runs.2.image`."""

    def applies(key: str) -> bool:
        for theirs, ours in zip(key.split("."), name.split("."), strict=False):
            if theirs != ours:
                return not (theirs.isdigit() and ours.isdigit())
        return True

    return {key: value for key, value in header.items() if applies(key)}


def _load(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        variables = loadmat(stream, simplify_cells=True)
    named = ((name, value) for name, value in variables.items() if not name.startswith("__"))
    return dict(leaf for name, value in named for leaf in _leaves(name, value))


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield all values in structs and cells, with names that count from 1: `data.runs.2.image`."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(f"{name}.{key}", inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, inner in enumerate(value, 1):
            yield from _leaves(f"{name}.{number}", inner)
    else:
        yield name, value


def _check_sizes(path: Path) -> None:
    """Measure every variable before SciPy is allowed to allocate it."""
    size, total = path.stat().st_size, 0
    limits.check_present(_HEADER_BYTES, size)
    with path.open("rb") as stream:
        order = "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := stream.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end = stream.tell() + length
            limits.check_present(end, size)
            for piece in _unpacked_lengths(stream, length) if kind == _COMPRESSED else [length]:
                total += piece
                limits.check_packing(total, size)
                limits.check_bytes(total, limits.MAX_PIECE_BYTES, "not being saved with -v7.3, its content")
            stream.seek(end)


def _unpacked_lengths(stream: IO[bytes], length: int) -> Iterator[int]:
    # zlib packs by 1032 to 1 at most, so a piece of this size unpacks to 17 MB or less.
    piece = 2**14
    inflater = zlib.decompressobj()
    for start in range(0, length, piece):
        yield len(inflater.decompress(stream.read(min(piece, length - start))))
