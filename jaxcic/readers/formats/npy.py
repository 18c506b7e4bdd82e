"""NumPy's npy and npz files. Only their headers go through NumPy's loader, so nothing is unpickled."""

import warnings
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

from numpy.lib import format as npy_format

from jaxcic.errors import InputError
from jaxcic.readers import limits, saved
from jaxcic.readers.binary import Layout, Opener, open_bytes, size_check
from jaxcic.readers.choosing import choose_array
from jaxcic.readers.source import ReadOptions
from jaxcic.readers.stack import NUMERIC_KINDS, Stack, check_pixel_type


def read(path: Path, options: ReadOptions) -> Stack:
    opener = partial(open_bytes, path)
    layout, fortran = _layout(opener)
    check_pixel_type(layout.dtype)
    size_check(path)(layout.end)
    return Stack("npy", layout.shape, layout.dtype, partial(layout.planes, opener), "usually first", fortran)


def read_archive(path: Path, options: ReadOptions) -> Stack:
    with zipfile.ZipFile(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise InputError("is a zip archive or a spreadsheet: unpack it, or save the sheet as CSV")
        if saved.KEY in members:
            raise InputError("is a histogram saved by jaxcic, and holds no frames")
        layouts = {name: _layout(partial(archive.open, member)) for name, member in members.items()}
    shapes = {
        name: layout.shape[::-1] if fortran else layout.shape
        for name, (layout, fortran) in layouts.items()
        if layout.dtype.kind in NUMERIC_KINDS or name == options.array or len(layouts) == 1
    }
    name, notes = choose_array(shapes, options.array)
    layout, fortran = layouts[name]
    check_pixel_type(layout.dtype)
    limits.check_present(layout.end, members[name].file_size)
    limits.check_packing(layout.end, min(members[name].compress_size, path.stat().st_size))
    planes = partial(layout.planes, partial(_open_member, path, members[name].filename))
    return Stack("npz", layout.shape, layout.dtype, planes, "usually first", fortran, notes=notes)


def _open_member(path: Path, name: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(name)  # The file stays open until this stream is closed.


def _layout(opener: Opener) -> tuple[Layout, bool]:
    """Return the array as it is stored, and whether that is in Fortran's order."""
    with opener() as stream:
        short = npy_format.read_magic(stream) == (1, 0)
        if not short:
            length = int.from_bytes(stream.read(4), "little")
            limits.check_bytes(length, limits.MAX_HEADER_BYTES, "its header")
            stream.seek(npy_format.MAGIC_LEN)
        read_header = npy_format.read_array_header_1_0 if short else npy_format.read_array_header_2_0
        # NumPy warns of headers that Python 2 wrote, and reads them all the same.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            shape, fortran, dtype = read_header(stream)
        return Layout(stream.tell(), shape[::-1] if fortran else shape, dtype), fortran
