"""Zeiss CZI, Leica LIF, DeltaVision and any other format that an installed BioIO plug-in reads.

Time points, slices and tiles all count as frames. Each channel of each scene is a stack of its own. A scene
is BioIO's word for one of a file's images, such as a stage position. Its axes are named C (channel), S (the
colour samples of an RGB pixel), Y (row) and X (column).
"""

import math
import re
from collections.abc import Iterator, Mapping
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.file import InputFile
from jaxcic.readers.keywords import channel_header
from jaxcic.readers.paths import ending_of
from jaxcic.readers.source import Header
from jaxcic.readers.stack import IS_COLOUR, Stack, array_planes

_PLUGINS = {".czi": "bioio-czi", ".lif": "bioio-lif", ".dv": "bioio-dv", ".r3d": "bioio-dv"}


def plugin_for(path: Path) -> Any:
    """Return the reader class of the installed plug-in that takes files of this ending, or None."""
    for entry in entry_points(group="bioio.readers"):
        if entry.name == _PLUGINS.get(ending_of(path), entry.name):  # For other endings, each is tried.
            described = entry.load().ReaderMetadata
            if ending_of(path) in (*_PLUGINS, *described.get_supported_extensions()):
                return described.get_reader()
    return None


def read(file: InputFile) -> Stack:
    if (plugin := plugin_for(file.path)) is None:
        name = _PLUGINS[ending_of(file.path)]
        raise InputError(f"reading it needs the package {name}: pip install {name}")
    image = plugin(file.path)
    stacks, shapes = [], []
    for scene, title in enumerate(image.scenes):
        image.set_scene(scene)
        sizes = dict(image.dims.items())
        channels, colours, rows, columns = (sizes.pop(axis, 1) for axis in "CSYX")
        for channel in range(channels):
            stacks.append((scene, channel, colours, title if len(image.scenes) > 1 else ""))
            shapes.append((math.prod(sizes.values()), rows, columns))
    number = file.choose_numbered("channel", shapes, file.options.array, [title for *_, title in stacks])
    (scene, channel, colours, _), shape = stacks[number], shapes[number]
    if colours > 1:
        raise InputError(IS_COLOUR)
    limits.check_frames(*shape)
    image.set_scene(scene)
    array = image.xarray_dask_data
    header = _header(image, scene, channel, array.sizes.get("C", 1))
    if any("jpg" in str(value).casefold() for key, value in header.items() if "CompressionMethod" in key):
        file.notes.append("it was compressed with JPEG XR, which can change pixel values")
    array = array.isel(C=channel, S=0, missing_dims="ignore").transpose(..., "Y", "X").data
    planes = partial(array_planes, array, chunks=array.shape, load=_computed)
    return Stack(ending_of(file.path)[1:].upper(), shape, array.dtype, planes, header=header)


def _computed(array: Any) -> np.ndarray:
    """Load a Dask array in this thread, even where a cluster is the default scheduler."""
    return array.compute(scheduler="synchronous")


def _header(image: Any, scene: int, channel: int, channels: int) -> Header:
    metadata = image.metadata
    # A Leica file describes each scene in an element of its own.
    images = metadata.findall(".//Element/Data/Image") if hasattr(metadata, "findall") else []
    if len(images) == len(image.scenes):
        metadata = images[scene]
    elif isinstance(metadata, dict) and "extended_header" in metadata:
        # A DeltaVision file describes each plane, under a name such as "C0T3Z1".
        planes = metadata["extended_header"].items()
        times = {plane["expTime"] for name, plane in planes if re.search(rf"C{channel}(?!\d)", name)}
        metadata = metadata | {"extended_header": {"expTime": times.pop()} if len(times) == 1 else {}}
    return channel_header(_tree_entries(metadata), channel, channels)


def _tree_entries(node: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """Yield each value in XML or in nested mappings, with its path as its key, such as "Camera|EMGain"."""
    if isinstance(node, Mapping):
        for key, inner in node.items():
            yield from _tree_entries(inner, f"{path}|{key}")
    elif isinstance(node, list | tuple):
        for inner in node:
            yield from _tree_entries(inner, path)
    elif hasattr(node, "attrib"):
        path = f"{path}|{str(node.tag).rpartition('}')[2]}"  # The tag without its {namespace}.
        yield from _tree_entries([dict(node.attrib), node.text, *node], path)
    elif isinstance(node, str | int | float) and (text := str(node).strip()):
        yield path[1:], text
