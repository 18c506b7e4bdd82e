"""NumPy's npy and npz files. Only their headers go through NumPy's loader, so nothing is unpickled."""

import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

from numpy.lib import format as npy_format

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.counts import KEY as SAVED_HISTOGRAM_KEY
from jaxcic.readers.file import InputFile
from jaxcic.readers.stack import NUMERIC_KINDS, Layout, Stack, check_pixel_type


def read(file: InputFile) -> Stack:
    layout, fortran = _layout(file.open)
    check_pixel_type(layout.dtype)
    file.check_holds(layout.end)
    planes = partial(layout.planes, file.open)  # Reads 2-D slices on demand.
    return Stack("npy", layout.shape, layout.dtype, planes, frames_are="usually first", transposed=fortran)


def read_archive(file: InputFile) -> Stack:
    with zipfile.ZipFile(file.path) as archive:
        members = {m.filename[: -len(".npy")]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise InputError("is a zip archive or a spreadsheet: unpack it, or save the sheet as CSV")
        if SAVED_HISTOGRAM_KEY in members:
            raise InputError("is a histogram saved by jaxcic, and holds no frames")
        layouts = {name: _layout(partial(archive.open, member)) for name, member in members.items()}
    # An array of another type is kept if it was asked for or is the only one, so that its refusal says why.
    shapes = {
        name: layout.shape[::-1] if fortran else layout.shape
        for name, (layout, fortran) in layouts.items()
        if layout.dtype.kind in NUMERIC_KINDS or name == file.options.array or len(layouts) == 1
    }
    name = file.choose_array(shapes, file.options.array)
    layout, fortran = layouts[name]
    check_pixel_type(layout.dtype)
    limits.check_present(layout.end, members[name].file_size)
    limits.check_packing(layout.end, min(members[name].compress_size, file.size))
    planes = partial(layout.planes, partial(_open_member, file.path, members[name].filename))
    return Stack("npz", layout.shape, layout.dtype, planes, frames_are="usually first", transposed=fortran)


def _open_member(path: Path, name: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(name)  # The file stays open until this stream is closed.


def _layout(open_stream: Callable[[], IO[bytes]]) -> tuple[Layout, bool]:
    """Return the array's byte offset, stored shape and type, and whether it is in Fortran's order."""
    with open_stream() as stream:
        is_version_1 = npy_format.read_magic(stream) == (1, 0)
        if not is_version_1:  # Later versions give the header's length in 4 bytes, so it may be huge.
            length = int.from_bytes(stream.read(4), "little")
            limits.check_bytes(length, limits.MAX_HEADER_BYTES, "its header")
            stream.seek(npy_format.MAGIC_LEN)
        read_header = npy_format.read_array_header_1_0 if is_version_1 else npy_format.read_array_header_2_0
        # NumPy warns of headers that Python 2 wrote, and reads them all the same.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            shape, fortran, dtype = read_header(stream)
        return Layout(stream.tell(), shape[::-1] if fortran else shape, dtype), fortran
