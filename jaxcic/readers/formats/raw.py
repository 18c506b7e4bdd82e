"""Headerless binary frames, whose shape and type the user gives."""

import math
from pathlib import Path

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers.binary import Layout
from jaxcic.readers.choosing import show_shape
from jaxcic.readers.source import ReadOptions
from jaxcic.readers.stack import Stack, check_pixel_type


def read(path: Path, options: ReadOptions) -> Stack:
    if path.suffix.casefold() == ".gz":
        raise InputError("is gzipped, which headerless frames may not be: unpack it first")
    shape = tuple(options.raw_shape or ())
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError("--raw-shape must be ROWS,COLUMNS or FRAMES,ROWS,COLUMNS, all positive")
    try:
        dtype = np.dtype(options.raw_dtype)
    except (TypeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"--raw-dtype {options.raw_dtype!r} is no NumPy type; try uint16 or '>u2'"
        ) from error
    check_pixel_type(dtype)
    size = path.stat().st_size
    if not 0 <= options.raw_offset < size:
        raise InputError(f"--raw-offset {options.raw_offset} lies outside its {size:,} bytes")
    before, after = options.raw_before or 0, options.raw_after or 0
    if min(before, after) < 0:
        raise InputError("--raw-before and --raw-after cannot be negative")
    length, stride = size - options.raw_offset, before + math.prod(shape[-2:]) * dtype.itemsize + after
    count = shape[0] if len(shape) == 3 else max(1, length // stride)
    # A remainder nearly always means a wrong shape, type or offset, which would scramble the pixels.
    if length != count * stride:
        spare, uneven = divmod(length - count * stride, count)
        gaps = f". If each frame has {before + after + spare:,} more bytes, give --raw-before or --raw-after"
        raise InputError(
            f"its {length:,} bytes of data make {length / stride:.8g} frames of {show_shape(shape[-2:])} "
            f"{dtype.name}, not {count}: check --raw-shape, --raw-dtype and --raw-offset"
            + (gaps if spare > 0 and not uneven else "")
        )
    return Layout(options.raw_offset + before, (count, *shape[-2:]), dtype, stride).stack("raw", path)
