"""Headerless frames that a text file beside them describes: Picasso, storm-control and Andor's spools."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.binary import Layout
from jaxcic.readers.choosing import show_shape
from jaxcic.readers.formats.text.lines import read_lines
from jaxcic.readers.keywords import Keys
from jaxcic.readers.paths import sidecar_of
from jaxcic.readers.source import Header, ReadOptions
from jaxcic.readers.stack import Stack

_PIXEL_TYPES = {np.dtype(code).name: code for code in ("u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8")}
_SPOOL_TYPES = {"mono12": "<u2", "mono16": "<u2", "mono32": "<u4"}


def read(path: Path, options: ReadOptions) -> Stack:
    sidecar = sidecar_of(path)
    assert sidecar is not None
    try:
        name, describe = {
            ".yaml": ("Picasso raw", _picasso),
            ".inf": ("DAX", _dax),
            ".ini": ("Andor spool", _spool),
        }[sidecar.suffix.casefold()]
        limits.check_bytes(sidecar.stat().st_size, limits.MAX_HEADER_BYTES, "it")
        header, layout = describe(read_lines(sidecar))
    except InputError as error:
        raise InputError(
            f"its side-car {sidecar.name} cannot be used: {error}. Mend it, or give --raw-shape"
        ) from error
    limits.check_frames(*layout.shape)
    size, needed = path.stat().st_size, layout.start(layout.shape[0])
    if size != needed:
        raise InputError(
            f"{'is truncated: it ' * (size < needed)}holds {size:,} bytes, but {sidecar.name} describes "
            f"{needed:,} ({show_shape(layout.shape)}, {layout.dtype.name}); --raw-shape reads it without that"
        )
    stack = layout.stack(name, path, header=header)
    return _without_padding(stack) if describe is _spool else stack


def _picasso(lines: list[str]) -> tuple[Header, Layout]:
    import yaml

    try:
        # Later documents record what was done with the movie. BaseLoader builds nothing but text.
        document = next(filter(None, yaml.load_all("\n".join(lines), yaml.BaseLoader)), None)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"it is not YAML ({' '.join(str(error).split())[:150]})") from error
    entries = document.items() if isinstance(document, dict) else ()
    header: Header = {key: value for key, value in entries if isinstance(value, str)}
    frames, rows, columns = (_whole(header, key) for key in ("Frames", "Height", "Width"))
    order = _choice(header, "Byte Order", {"<": "<", ">": ">"})
    dtype = np.dtype(order + _choice(header, "Data Type", _PIXEL_TYPES))
    return header, Layout(0, (frames, rows, columns), dtype)


def _dax(lines: list[str]) -> tuple[Header, Layout]:
    header = _assignments(lines)
    size = re.fullmatch(r"(\d{1,9}) ?[x×] ?(\d{1,9})", _entry(header, "frame dimensions"))
    if size is None:
        raise InputError("its frame dimensions are not WIDTH x HEIGHT")
    # Both orders are in use, so neither can be assumed.
    kind = re.search(r"16 bit.*(big|little).endian", _entry(header, "data type"))
    if kind is None:
        raise InputError("its data type is not 16 bit integers, big endian or little endian")
    shape = (_whole(header, "number of frames"), int(size[2]), int(size[1]))
    return header, Layout(0, shape, np.dtype(">u2" if kind[1] == "big" else "<u2"))


def _spool(lines: list[str]) -> tuple[Header, Layout]:
    header = _assignments(lines)
    names = ("ImagesPerFile", "AOIHeight", "AOIWidth", "AOIStride", "ImageSizeBytes")
    frames, rows, columns, row_bytes, frame_bytes = (_whole(header, key) for key in names)
    dtype = np.dtype(_choice(header, "PixelEncoding", _SPOOL_TYPES))
    if row_bytes % dtype.itemsize or not columns * dtype.itemsize <= row_bytes <= frame_bytes // rows:
        raise InputError("its AOIStride disagrees with its other sizes")
    return header, Layout(0, (frames, rows, row_bytes // dtype.itemsize), dtype, frame_bytes)


def _without_padding(spool: Stack) -> Stack:
    """A spool's rows are padded, and its last file is filled up with zeros to the length of the others."""
    slots, rows, _ = spool.shape
    count, columns = slots, _whole(spool.header, "AOIWidth")
    stack = replace(spool, planes=lambda indices: (plane[:, :columns] for plane in spool.planes(indices)))
    while count and not any(plane.any() for plane in stack.planes(range(count - 1, count))):
        count -= 1
    notes = (f"its last {slots - count} frames were never written, and are left out",) * (count < slots)
    return replace(stack, shape=(count, rows, columns), notes=notes)


def _assignments(lines: list[str]) -> Header:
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


def _whole(header: Header, key: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,17}", text := _entry(header, key)):
        raise InputError(f"its {key} is {text[:40]!r}, not a positive whole number")
    return int(text)


def _choice(header: Header, key: str, known: dict[str, str]) -> str:
    if (text := _entry(header, key)) not in known:
        raise InputError(f"its {key} is {text[:40]!r}, and only {', '.join(known)} can be read")
    return known[text]
