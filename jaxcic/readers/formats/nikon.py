"""Nikon ND2, through the optional nd2 package. Time points, positions and slices all count as frames."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.failures import optional_library
from jaxcic.readers.keywords import Header
from jaxcic.readers.source import ReadOptions
from jaxcic.readers.stack import Stack, choose_numbered


def read(path: Path, options: ReadOptions) -> Stack:
    nd2 = optional_library("nd2", "reading ND2")
    with warnings.catch_warnings(action="ignore"), nd2.ND2File(path) as file:
        if file.is_rgb:
            raise InputError("is a colour (RGB) image, not raw camera frames")
        sizes, dtype = dict(file.sizes), np.dtype(file.dtype)
        packed = file.is_legacy or file.attributes.compressionType is not None
        description = file.text_info.get("description", "")
    check = limits.check_packing if packed else limits.check_present
    check(math.prod(sizes.values()) * dtype.itemsize, path.stat().st_size)
    channels, rows, columns = (sizes.pop(axis, 1) for axis in "CYX")
    shape = (math.prod(sizes.values()), rows, columns)
    channel, notes = choose_numbered("channel", [shape] * channels, options.array)

    def planes(indices: range) -> Iterator[np.ndarray]:
        with nd2.ND2File(path) as file:
            for index in indices:
                # A copy, since the frame is a view of the file.
                yield file.read_frame(index).reshape(channels, rows, columns)[channel].copy()

    return Stack("ND2", shape, dtype, planes, header=_header(description), notes=notes)


def _header(description: str) -> Header:
    header: Header = {}
    for line in description.splitlines():
        label, _, value = line.partition(":")
        if value.strip():
            header.setdefault(label.strip(" \t{}"), value.strip())
    return header
