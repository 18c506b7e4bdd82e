"""MATLAB files. SciPy reads those up to version 7, whole. Version 7.3 is HDF5 with the axes reversed.

A leaf is a value inside structs and cells, named by its path and counted from 1: `data.runs.2.image`. A
`Stack` reads one array's 2-D planes on demand. MATLAB's arrays are column-major, so they count as transposed.
"""

import struct
import warnings
import weakref
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxcic.readers import limits
from jaxcic.readers.file import InputFile
from jaxcic.readers.formats.hdf5 import attributes, check_storage, dataset_planes, is_numeric, open_hdf5
from jaxcic.readers.keywords import as_header
from jaxcic.readers.source import Header
from jaxcic.readers.stack import NUMERIC_KINDS, Stack, array_planes

_matlab_stack = partial(Stack, frames_are="usually last", transposed=True)
_HEADER_BYTES = 128
_COMPRESSED = 15  # The data type of a zlib-compressed element (miCOMPRESSED).
_LONGEST_TEXT = 200  # A longer text is no setting.
# The array of the file that was opened last, keyed by its loader and kept until its frames are first read.
# Every other reading loads the file again, so that a folder of open files does not fill the memory.
_unread: weakref.WeakKeyDictionary[object, np.ndarray] = weakref.WeakKeyDictionary()


def read(file: InputFile) -> Stack:
    _check_sizes(file)
    _unread.clear()
    leaves = _load(file.path)
    shapes = {
        name: leaf.shape
        for name, leaf in leaves.items()
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in NUMERIC_KINDS
    }
    name = file.choose_array(shapes, file.options.array)
    shape, dtype = shapes[name][::-1], leaves[name].dtype

    def load() -> np.ndarray:
        return _load(file.path)[name]

    def planes(indices: Sequence[int]) -> Iterator[np.ndarray]:
        return array_planes((_unread.pop(load) if load in _unread else load()).T, indices)

    _unread[load] = leaves[name]
    return _matlab_stack("MATLAB", shape, dtype, planes, header=_settings_of(as_header(leaves), name))


def read_hdf5(file: InputFile) -> Stack:
    with open_hdf5(file.path) as root:
        variables = (name for name in root if not name.startswith("#"))  # "#refs#" and such are internal.
        leaves = dict(leaf for name in variables for leaf in _hdf5_leaves(name, root.get(name), set()))
        header: Header = {}
        shapes = {}
        for name, leaf in leaves.items():
            is_text = attributes(leaf).get("MATLAB_class") == "char"
            if not is_text:
                # Axes of length 1 are dropped: lists are 1 × n, and stacks often rows × columns × 1 × frames.
                shapes[name] = tuple(length for length in leaf.shape[::-1] if length != 1)
            if leaf.dtype.kind in "uif" and not (leaf.external or leaf.is_virtual):
                if is_text and leaf.size <= _LONGEST_TEXT:
                    header[name] = leaf[()].astype("<u2").tobytes().decode("utf-16-le", "replace")
                elif leaf.size == 1:
                    header[name] = leaf[()].item()
        name = file.choose_array(shapes, file.options.array)
        dataset, shape = leaves[name], shapes[name][::-1]
        check_storage(file, dataset)
        planes, header = partial(dataset_planes, file.path, dataset.name, shape), _settings_of(header, name)
        return _matlab_stack("MATLAB 7.3", shape, dataset.dtype, planes, header=header)


def _settings_of(header: Header, name: str) -> Header:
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
    return dict(leaf for name, value in named for leaf in _scipy_leaves(name, value))


def _scipy_leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _scipy_leaves(f"{name}.{key}", inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, inner in enumerate(value, 1):
            yield from _scipy_leaves(f"{name}.{number}", inner)
    else:
        yield name, value


def _hdf5_leaves(name: str, item: Any, ancestors: set[Any]) -> Iterator[tuple[str, Any]]:
    """Yield the name and dataset of each numeric leaf. Cells and struct arrays hold HDF5 references."""
    if item is None or item in ancestors or "MATLAB_empty" in item.attrs:
        return
    ancestors = ancestors | {item}
    if hasattr(item, "keys"):
        for field, inner in item.items():
            # A struct array keeps each field as references, which have no class; a cell has one.
            if _is_references(inner) and "MATLAB_class" not in inner.attrs:
                for number, element in _elements(inner):
                    yield from _hdf5_leaves(f"{name}{number}.{field}", element, ancestors)
            else:
                yield from _hdf5_leaves(f"{name}.{field}", inner, ancestors)
    elif _is_references(item):
        for number, element in _elements(item):
            yield from _hdf5_leaves(f"{name}{number}", element, ancestors)
    elif is_numeric(item):
        yield name, item


def _is_references(item: Any) -> bool:
    return hasattr(item, "dtype") and "ref" in (item.dtype.metadata or {})


def _elements(references: Any) -> Iterator[tuple[str, Any]]:
    for number, reference in enumerate(references[()].ravel(), 1):
        if reference:
            yield f".{number}" if references.size > 1 else "", references.file[reference]


def _check_sizes(file: InputFile) -> None:
    """Measure every variable before SciPy is allowed to allocate it."""
    size, total = file.size, 0
    limits.check_present(_HEADER_BYTES, size)
    with file.open() as stream:
        order = "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"  # "MI" as a 16-bit number.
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
    piece = 2**14  # zlib packs by 1032 to 1 at most, so this many bytes unpack to 17 MB or less.
    inflater = zlib.decompressobj()
    for start in range(0, length, piece):
        yield len(inflater.decompress(stream.read(min(piece, length - start))))
