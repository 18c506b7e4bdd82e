"""HDF5, and MATLAB 7.3, which is HDF5 with the axes reversed. Both need the optional h5py package."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.failures import optional_library
from jaxcic.readers.keywords import Header
from jaxcic.readers.source import ReadOptions
from jaxcic.readers.stack import GATHER_BYTES, Stack, choose_array


def read(path: Path, options: ReadOptions) -> Stack:
    with _open(path) as file:
        datasets = _numeric_datasets(file)
        wanted = options.array and options.array.strip("/")
        name, notes = choose_array({name: dataset.shape for name, dataset in datasets.items()}, wanted)
        dataset = datasets[name]
        notes += _check_storage(dataset, options)
        header = _attributes(file) | _attributes(dataset.parent) | _attributes(dataset)
        if header.get("IMAGE_SUBCLASS") == "IMAGE_TRUECOLOR":
            raise InputError("is a colour (RGB) image, not raw camera frames")
        planes = _Planes(path, dataset.name, dataset.shape)
        return Stack("HDF5", dataset.shape, dataset.dtype, planes, "usually first", False, header, notes)


def read_matlab(path: Path, options: ReadOptions) -> Stack:
    with _open(path) as file:
        datasets = {
            name.replace("/", "."): dataset
            for name, dataset in _numeric_datasets(file).items()
            if _attributes(dataset).get("MATLAB_class") != "char" and "MATLAB_empty" not in dataset.attrs
        }
        # MATLAB has no one-dimensional arrays, and its image stacks are often rows × columns × 1 × frames.
        shapes = {name: tuple(n for n in dataset.shape if n != 1) for name, dataset in datasets.items()}
        name, notes = choose_array({name: shape[::-1] for name, shape in shapes.items()}, options.array)
        dataset = datasets[name]
        notes += _check_storage(dataset, options)
        scalars = {key: datasets[key] for key, shape in shapes.items() if not shape}
        header: Header = {
            key: scalar[()].item()
            for key, scalar in scalars.items()
            if scalar.dtype.kind in "uif" and not (scalar.external or scalar.is_virtual)
        }
        planes = _Planes(path, dataset.name, shapes[name])
        return Stack("MATLAB 7.3", shapes[name], dataset.dtype, planes, "usually last", True, header, notes)


def _open(path: Path) -> Any:
    return optional_library("h5py", "reading HDF5 or MATLAB 7.3").File(path, "r")


def _numeric_datasets(file: Any) -> dict[str, Any]:
    datasets = {}

    def visit(name: str, item: Any) -> None:
        if getattr(item, "shape", None) is not None and item.dtype.kind in "buifc":
            datasets[name] = item

    file.visititems(visit)
    return datasets


def _attributes(item: Any) -> Header:
    header: Header = {}
    for key in item.attrs:
        try:
            value = np.asarray(item.attrs[key]).item()
        except (OSError, TypeError, ValueError):
            continue  # Not a single value.
        if isinstance(value, bytes):
            value = value.decode("utf-8", "replace")
        if isinstance(value, bool | int | float | str):
            header[key] = value
    return header


def _check_storage(dataset: Any, options: ReadOptions) -> tuple[str, ...]:
    """HDF5 reads whatever is missing as a fill value, without complaint."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"keeps the pixels of {dataset.name} in other files: give those files instead")
    stored = dataset.id.get_storage_size()
    if dataset.chunks is None:
        limits.check_present(dataset.nbytes, stored)
        return ()
    chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize
    limits.check_bytes(chunk_bytes, limits.MAX_PIECE_BYTES, "one chunk")
    written = dataset.id.get_num_chunks()
    limits.check_packing(written * chunk_bytes, stored)
    expected = math.prod(
        -(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True)
    )
    if written == expected:
        return ()
    gap = f"only {written:,} of the {expected:,} chunks of {dataset.name} were ever written"
    if options.frames is None or not written:
        raise InputError(f"is truncated: {gap}; pick the frames that were with --frames")
    return (f"{gap}; the rest read as {dataset.fillvalue}",)


class _Planes:
    """`Stack.planes` of a dataset. `shape` is its own, or that without the axes of length 1."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...]) -> None:
        self.path, self.name, self.shape = path, name, shape

    def __call__(self, indices: range) -> Iterator[np.ndarray]:
        with _open(self.path) as file:
            dataset = file[self.name]
            if len(self.shape) < 3:
                yield dataset[()].reshape(self.shape)
            elif len(self.shape) == 3:
                yield from self._cube_planes(dataset, indices)
            else:
                yield from (dataset[np.unravel_index(index, self.shape[:-2])] for index in indices)

    def _cube_planes(self, dataset: Any, indices: range) -> Iterator[np.ndarray]:
        """Planes that share chunks are read together, so that no chunk is unpacked for each."""
        axis = dataset.shape.index(self.shape[0])
        plane_bytes = math.prod(self.shape[1:]) * dataset.dtype.itemsize
        depth = max(1, min(dataset.chunks[axis] if dataset.chunks else 1, GATHER_BYTES // plane_bytes))
        loaded, slab = -1, np.empty(0)
        for index in indices:
            if index // depth != loaded:
                loaded = index // depth
                slab = dataset[(slice(None),) * axis + (slice(loaded * depth, (loaded + 1) * depth),)]
            yield slab.reshape(-1, *self.shape[1:])[index % depth]
