"""HDF5, through the optional h5py package."""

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

# Filters that can change values, by their registered numbers.
_LOSSY = {32013: "ZFP", 32017: "SZ", 32019: "JPEG", 32024: "SZ3", 32028: "SPERR"}
_SCALE_OFFSET = 6
# Where NeXus and areaDetector keep the frames, beside flat fields and masks.
_NEXUS_FRAMES = "entry/data/data"


def read(path: Path, options: ReadOptions) -> Stack:
    with open_file(path) as file:
        found = dict(_walk(file, "", {file["/"]}))
        datasets = {name: item for name, item in found.items() if _is_numeric(item)}
        wanted = options.array and options.array.strip("/")
        if wanted and _is_numeric(file.get(wanted)):
            datasets[wanted] = file[wanted]  # Perhaps a second name of one that is listed.
        notes: tuple[str, ...]
        for name, item in found.items():
            if isinstance(item, str) and wanted not in datasets:
                raise InputError(
                    f"its link {name} leads to {item}, which cannot be opened: put that file beside "
                    "it, or choose another dataset with --array"
                )
        shapes = {name: dataset.shape for name, dataset in datasets.items()}
        if wanted is None and len(shapes.get(_NEXUS_FRAMES, ())) > 1 and len(shapes) > 1:
            name, notes = (
                _NEXUS_FRAMES,
                (f"read {_NEXUS_FRAMES}, of {len(shapes)} arrays; --array takes others",),
            )
        else:
            name, notes = choose_array(shapes, wanted)
        dataset = datasets[name]
        notes += check_storage(dataset, options)
        header = attributes(file) | attributes(file[name.rpartition("/")[0] or "/"]) | attributes(dataset)
        if header.get("IMAGE_SUBCLASS") == "IMAGE_TRUECOLOR":
            raise InputError("is a colour (RGB) image, not raw camera frames")
        linked = None if path.samefile(dataset.file.filename) else Path(dataset.file.filename)
        if linked:
            notes += (f"{name} is a link to {dataset.name} in {linked.name}",)
        planes = DatasetPlanes(path, name, dataset.shape)
        return Stack(
            "HDF5", dataset.shape, dataset.dtype, planes, "usually first", False, header, notes, linked
        )


def open_file(path: Path) -> Any:
    return optional_library("h5py", "reading HDF5 or MATLAB 7.3").File(path, "r")


def _walk(group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Each dataset once, through links too. A link to a file that is not there gives that file's name."""
    for key in group:
        item, link = group.get(key), group.get(key, getlink=True)
        if item is None and hasattr(link, "filename"):
            yield prefix + key, f"{link.path} in {link.filename}"
        elif item is not None and item not in seen:
            seen.add(item)
            yield from (
                _walk(item, f"{prefix}{key}/", seen) if hasattr(item, "keys") else [(prefix + key, item)]
            )


def _is_numeric(item: Any) -> bool:
    return getattr(item, "shape", None) is not None and item.dtype.kind in "buifc"


def _check_filters(dataset: Any) -> None:
    from h5py import h5z

    creation = dataset.id.get_create_plist()
    for code, _, _, label in map(creation.get_filter, range(creation.get_nfilters())):
        name = _LOSSY.get(code) or label.decode(errors="replace")[:20] or f"filter {code}"
        if code in _LOSSY or (code == _SCALE_OFFSET and dataset.dtype.kind == "f"):
            raise InputError(f"has {name} compression, which can change pixel values")
        if not h5z.filter_avail(code):
            optional_library("hdf5plugin", f"its compression ({name})")
        if not h5z.filter_avail(code):
            raise InputError(
                f"has a compression ({name}) that h5py lacks: set HDF5_PLUGIN_PATH to its plugin"
            )


def attributes(item: Any) -> Header:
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


def check_storage(dataset: Any, options: ReadOptions) -> tuple[str, ...]:
    """HDF5 reads whatever is missing as a fill value, without complaint."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"keeps the pixels of {dataset.name} in other files: give those files instead")
    _check_filters(dataset)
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


class DatasetPlanes:
    """`Stack.planes` of a dataset. `shape` is its own, or that without the axes of length 1."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...]) -> None:
        self.path, self.name, self.shape = path, name, shape

    def __call__(self, indices: range) -> Iterator[np.ndarray]:
        with open_file(self.path) as file:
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
