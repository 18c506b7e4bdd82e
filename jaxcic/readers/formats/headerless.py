"""Headerless frames, described by the `--raw-` options or by a side-car, which is a text file beside them.

The microscope programs Picasso and storm-control (DAX files) write side-cars. So does Andor Solis, when it
streams a recording to disk as "spool" files. A `Layout` is an array's (byte offset, shape, pixel type, bytes
from frame to frame), and a `Stack` reads its frames on demand.
"""

import math
import re
from dataclasses import replace

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.file import InputFile, show_shape
from jaxcic.readers.formats.text.lines import read_lines
from jaxcic.readers.keywords import Keys
from jaxcic.readers.paths import sidecar_of
from jaxcic.readers.source import Header, ReadOptions
from jaxcic.readers.stack import Layout, Stack, check_pixel_type

_PICASSO, _DAX, _SPOOL = "Picasso raw", "DAX", "Andor spool"
# By the side-car's ending: the format, and the key that gives the number of frames.
_KINDS = {
    ".yaml": (_PICASSO, "Frames"),
    ".inf": (_DAX, "number of frames"),
    ".ini": (_SPOOL, "ImagesPerFile"),
}
_PIXEL_TYPES = {np.dtype(code).name: code for code in ("u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8")}
_SPOOL_TYPES = {"mono12": "<u2", "mono16": "<u2", "mono32": "<u4"}


def read(file: InputFile) -> Stack:
    sidecar, options = sidecar_of(file.path), file.options
    if sidecar is None:
        return _layout_from_options(file, options.raw_dtype).stack("raw", file, {})
    name, count_key = _KINDS[sidecar.suffix.casefold()]
    header, pixel_type = Header(), options.raw_dtype
    try:
        limits.check_bytes(sidecar.stat().st_size, limits.MAX_HEADER_BYTES, "it")
        header = (_yaml if name == _PICASSO else _ini)(read_lines(sidecar))
        pixel_type = _pixel_type(name, header)
        layout = _frame_layout(name, header, np.dtype(pixel_type))
    except InputError as error:
        if options.raw_shape is None:
            raise InputError(
                f"its side-car {sidecar.name} cannot be used: {error}. Mend it, or give --raw-shape"
            ) from error
    if options.raw_shape is not None:
        # The side-car still gives the settings, and the pixel type unless the user gave another.
        dtype = pixel_type if options.raw_dtype == ReadOptions.raw_dtype else options.raw_dtype
        file.notes.append(
            f"its pixels are read as {dtype!r}; --raw-dtype uint16 or '>u2' sets the byte order"
        )
        return _layout_from_options(file, dtype).stack("raw", file, header)
    frame_bytes = layout.start(plane=1)
    count, spare = divmod(file.size, frame_bytes)
    if not count:
        frame = f"{show_shape(layout.shape)} {layout.dtype.name} ({sidecar.name})"
        raise InputError(f"is truncated: its {file.size:,} bytes are less than one frame of {frame}")
    stack = replace(layout, shape=(count, *layout.shape)).stack(name, file, header)
    stated = Keys(header).number(count_key)
    if spare or stated is None or stated.value != count:
        more = f" and {spare:,} bytes more" if spare else ""
        says = f"says {stated.value:g}" if stated else "gives no number"
        note = f"it holds {count:,} whole frames{more}, where {sidecar.name} {says}; all {count:,} are read"
        file.notes.append(note)
    return _without_padding(file, stack) if name == _SPOOL else stack


def _layout_from_options(file: InputFile, pixel_type: str) -> Layout:
    options, size = file.options, file.size
    if file.path.suffix.casefold() == ".gz":
        raise InputError("is gzipped, which headerless frames may not be: unpack it first")
    shape = tuple(options.raw_shape or ())
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError("--raw-shape must be ROWS,COLUMNS or FRAMES,ROWS,COLUMNS, all positive")
    try:
        dtype = np.dtype(pixel_type)
    except (TypeError, ValueError, SyntaxError) as error:
        raise InputError(f"--raw-dtype {pixel_type!r} is no NumPy type; try uint16 or '>u2'") from error
    check_pixel_type(dtype)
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
    return Layout(options.raw_offset + before, (count, *shape[-2:]), dtype, stride)


def _yaml(lines: list[str]) -> Header:
    import yaml

    try:
        # Later YAML documents only record the analysis. BaseLoader builds nothing but text.
        document = next(filter(None, yaml.load_all("\n".join(lines), yaml.BaseLoader)), None)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"it is not YAML ({' '.join(str(error).split())[:150]})") from error
    entries = document.items() if isinstance(document, dict) else ()
    return {key: value for key, value in entries if isinstance(value, str)}


def _pixel_type(name: str, header: Header) -> str:
    if name == _PICASSO:
        order = _choice(header, "Byte Order", {"<": "<", ">": ">"})
        return order + _choice(header, "Data Type", _PIXEL_TYPES)
    if name == _SPOOL:
        return _choice(header, "PixelEncoding", _SPOOL_TYPES)
    # DAX movies come in both byte orders, so neither can be assumed.
    kind = re.search(r"16 bit.*(big|little).endian", _entry(header, "data type"))
    if kind is None:
        raise InputError("its data type is not 16 bit integers, big endian or little endian")
    return ">u2" if kind[1] == "big" else "<u2"


def _frame_layout(name: str, header: Header, dtype: np.dtype) -> Layout:
    if name == _PICASSO:
        return Layout(0, (_positive_integer(header, "Height"), _positive_integer(header, "Width")), dtype)
    if name == _DAX:
        size = re.fullmatch(r"([1-9]\d{0,8}) ?[x×] ?([1-9]\d{0,8})", _entry(header, "frame dimensions"))
        if size is None:
            raise InputError("its frame dimensions are not WIDTH x HEIGHT")
        width, height = map(int, size.groups())
        return Layout(0, (height, width), dtype)
    # A spool pads each row and each frame. AOI is Andor's "area of interest".
    names = ("AOIHeight", "AOIWidth", "AOIStride", "ImageSizeBytes")
    rows, columns, row_bytes, frame_bytes = (_positive_integer(header, key) for key in names)
    if row_bytes % dtype.itemsize or not columns * dtype.itemsize <= row_bytes <= frame_bytes // rows:
        raise InputError("its AOIStride disagrees with its other sizes")
    return Layout(0, (rows, row_bytes // dtype.itemsize), dtype, frame_bytes)


def _without_padding(file: InputFile, spool: Stack) -> Stack:
    """Cut off the padding of a spool's rows, and the blank frames that fill up its last file."""
    slots, rows, _ = spool.shape
    count, columns = slots, _positive_integer(spool.header, "AOIWidth")
    stack = replace(spool, planes=lambda indices: (plane[:, :columns] for plane in spool.planes(indices)))
    while count and not any(plane.any() for plane in stack.planes(range(count - 1, count))):
        count -= 1
    if count < slots:
        file.notes.append(f"its last {slots - count} frames were never written, and are left out")
    return replace(stack, shape=(count, rows, columns))


def _ini(lines: list[str]) -> Header:
    header: Header = {}
    for key, _, value in (line.partition("=") for line in lines):
        key, value = " ".join(key.split()), " ".join(value.split())
        if value and key[:1] not in "#;" and header.setdefault(key, value) != value:
            raise InputError(f"it gives {key} twice")
    return header


def _entry(header: Header, key: str) -> str:
    text = Keys(header).text(key)
    if text is None:
        raise InputError(f"it has no {key}")
    return text.casefold()


def _positive_integer(header: Header, key: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,17}", text := _entry(header, key)):
        raise InputError(f"its {key} is {text[:40]!r}, not a positive whole number")
    return int(text)


def _choice(header: Header, key: str, choices: dict[str, str]) -> str:
    if (text := _entry(header, key)) not in choices:
        raise InputError(f"its {key} is {text[:40]!r}, and only {', '.join(choices)} can be read")
    return choices[text]
