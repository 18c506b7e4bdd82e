"""HDF5, through the optional h5py package. A `Stack` reads the dataset's 2-D planes on demand."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.failures import optional_library
from jaxcic.readers.file import InputFile, Shape
from jaxcic.readers.keywords import as_header
from jaxcic.readers.source import Header
from jaxcic.readers.stack import IS_COLOUR, NUMERIC_KINDS, Stack, array_planes

# Compression filters that can change values, by the numbers that The HDF Group has registered for them.
_LOSSY = {32013: "ZFP", 32017: "SZ", 32019: "JPEG", 32024: "SZ3", 32028: "SPERR"}
_SCALE_OFFSET = 6  # HDF5's number for the scale-offset filter, which rounds floats.
# Where the NeXus standard and EPICS's areaDetector software keep the frames, beside flat fields and masks.
_NEXUS_FRAMES = "entry/data/data"


def read(file: InputFile) -> Stack:
    with open_hdf5(file.path) as root:
        name = _choose(file, root)
        dataset = root[name]
        check_storage(file, dataset)
        parent = root[name.rpartition("/")[0] or "/"]
        header = attributes(root) | attributes(parent) | attributes(dataset)
        if header.get("IMAGE_SUBCLASS") == "IMAGE_TRUECOLOR":
            raise InputError(IS_COLOUR)
        linked = None if file.path.samefile(dataset.file.filename) else Path(dataset.file.filename)
        if linked:
            file.notes.append(f"{name} is a link to {dataset.name} in {linked.name}")
        shape, dtype = dataset.shape, dataset.dtype
        planes = partial(dataset_planes, file.path, name, shape)
        return Stack("HDF5", shape, dtype, planes, frames_are="usually first", header=header, linked=linked)


def _choose(file: InputFile, root: Any) -> str:
    wanted = file.options.array and file.options.array.strip("/")
    if wanted and is_numeric(root.get(wanted)):
        return wanted
    shapes = dict(_walk(root, "", {root["/"]}))
    if wanted is None and len(shapes.get(_NEXUS_FRAMES, ())) > 1 and len(shapes) > 1:
        file.notes.append(f"read {_NEXUS_FRAMES}, of {len(shapes)} arrays; --array takes others")
        return _NEXUS_FRAMES
    return file.choose_array(shapes, wanted)


def open_hdf5(path: Path) -> Any:
    return optional_library("h5py", "reading HDF5 or MATLAB 7.3").File(path, "r")


def _walk(group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Shape]]:
    """Yield the name and shape of each numeric dataset once, following links."""
    for key, item in group.items():
        if item is None:  # A broken link. Only one into another file has a `filename`.
            if hasattr(link := group.get(key, getlink=True), "filename"):
                raise InputError(
                    f"its link {prefix}{key} leads to {link.path} in {link.filename}, which cannot be "
                    "opened: put that file beside it, or choose another dataset with --array"
                )
        elif item not in seen:
            seen.add(item)
            if hasattr(item, "keys"):
                yield from _walk(item, f"{prefix}{key}/", seen)
            elif is_numeric(item):
                yield prefix + key, item.shape


def is_numeric(item: Any) -> bool:
    return getattr(item, "shape", None) is not None and item.dtype.kind in NUMERIC_KINDS


def _check_filters(dataset: Any) -> None:
    from h5py import h5z

    creation = dataset.id.get_create_plist()
    for code, _, _, label in map(creation.get_filter, range(creation.get_nfilters())):
        name = _LOSSY.get(code) or label.decode(errors="replace")[:20] or f"filter {code}"
        if code in _LOSSY or (code == _SCALE_OFFSET and dataset.dtype.kind == "f"):
            raise InputError(f"has {name} compression, which can change pixel values")
        if not h5z.filter_avail(code):  # Importing hdf5plugin registers more filters.
            optional_library("hdf5plugin", f"its compression ({name})")
        if not h5z.filter_avail(code):
            raise InputError(
                f"has a compression ({name}) that h5py lacks: set HDF5_PLUGIN_PATH to its plugin"
            )


def attributes(item: Any) -> Header:
    """Return those attributes of a group or dataset that are single values."""
    values = {}
    for key in item.attrs:
        with suppress(OSError, TypeError, ValueError):
            value = np.asarray(item.attrs[key]).item()
            values[key] = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
    return as_header(values)


def check_storage(file: InputFile, dataset: Any) -> None:
    """Refuse or note missing data, which HDF5 would silently read as a fill value."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"keeps the pixels of {dataset.name} in other files: give those files instead")
    _check_filters(dataset)
    stored = dataset.id.get_storage_size()
    if dataset.chunks is None:
        limits.check_present(dataset.nbytes, stored)
        return
    chunk_bytes = math.prod(dataset.chunks) * dataset.dtype.itemsize
    limits.check_bytes(chunk_bytes, limits.MAX_PIECE_BYTES, "one chunk")
    written = dataset.id.get_num_chunks()
    limits.check_packing(written * chunk_bytes, stored)
    sides = zip(dataset.shape, dataset.chunks, strict=True)
    expected = math.prod(math.ceil(length / chunk) for length, chunk in sides)
    if written != expected:
        gap = f"only {written:,} of the {expected:,} chunks of {dataset.name} were ever written"
        if file.options.frames is None or not written:
            raise InputError(f"is truncated: {gap}; pick the frames that were with --frames")
        file.notes.append(f"{gap}; the rest read as {dataset.fillvalue}")


def dataset_planes(path: Path, name: str, shape: Shape, indices: Sequence[int]) -> Iterator[np.ndarray]:
    with open_hdf5(path) as root:
        yield from array_planes(root[name], indices, shape, root[name].chunks)
