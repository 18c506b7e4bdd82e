"""Nikon ND2, through the optional nd2 package. Time points, positions and slices all count as frames."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.failures import optional_library
from jaxcic.readers.file import InputFile
from jaxcic.readers.source import Header
from jaxcic.readers.stack import GATHER_BYTES, IS_COLOUR, Stack


def read(file: InputFile) -> Stack:
    nd2 = optional_library("nd2", "reading ND2")
    with warnings.catch_warnings(action="ignore"), nd2.ND2File(file.path) as nd2_file:
        if nd2_file.is_rgb:
            raise InputError(IS_COLOUR)
        sizes, dtype = dict(nd2_file.sizes), np.dtype(nd2_file.dtype)
        compressed = nd2_file.is_legacy or nd2_file.attributes.compressionType is not None
        if nd2_file.attributes.compressionType == "lossy":
            raise InputError("has lossy compression, which changes pixel values")
        description = nd2_file.text_info.get("description", "")
        channels, rows, columns = (sizes.pop(axis, 1) for axis in "CYX")
        # The remaining axes give the frames that were planned, and `sequenceCount` those that were taken.
        planned = math.prod(sizes.values())
        count = nd2_file.attributes.sequenceCount or planned
        limits.check_frames(count, rows, columns)
        limits.check_packing(count * channels * rows * columns * dtype.itemsize, file.size)
        # Decompressing every frame here would double the time, so those are checked as they are read.
        numbers = [number for number in range(count) if compressed or _is_written(nd2_file, number)]
        while numbers and not _is_written(nd2_file, numbers[-1]):
            numbers.pop()
    if not numbers:
        raise InputError("is truncated: none of its frames was written")
    shape = (len(numbers), rows, columns)
    channel = file.choose_numbered("channel", [shape] * channels, file.options.array)
    if (unwritten := planned - len(numbers)) > 0:
        file.notes.append(f"{unwritten:,} of its {planned:,} frames were never written, and are left out")

    def planes(indices: Sequence[int]) -> Iterator[np.ndarray]:
        # The library maps the file into memory, and only closing it lets go of the pages that were read.
        batch = max(1, GATHER_BYTES // (channels * rows * columns * dtype.itemsize))
        for start in range(0, len(indices), batch):
            with nd2.ND2File(file.path) as nd2_file:
                for index in indices[start : start + batch]:
                    frame = nd2_file.read_frame(numbers[index])
                    if _is_filler(frame):
                        raise InputError(f"frame {index} was never written: pick others with --frames")
                    yield frame.reshape(channels, rows, columns)[channel].copy()

    return Stack("ND2", shape, dtype, planes, header=_header(description, channel))


def _is_written(nd2_file: Any, number: int) -> bool:
    try:
        return not _is_filler(nd2_file.read_frame(number))
    except IndexError:
        return False


def _is_filler(frame: np.ndarray) -> bool:
    """Return whether nd2 made up these zeros for a missing frame. Stored zeros are read-only."""
    return bool(frame.flags.writeable and not frame.any())


def _header(description: str, channel: int) -> Header:
    """Return the "label: value" lines for one channel. Each channel's section begins with "Plane #n:"."""
    common, *sections = re.split(r"Plane #\d+:", description)
    header: Header = {}
    for line in "\n".join([*sections[channel : channel + 1], common]).splitlines():
        label, _, value = line.partition(":")
        if value.strip():
            header.setdefault(label.strip(" \t{}"), value.strip())
    return header
