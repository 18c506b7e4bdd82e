"""Andor SIF: a text header, then frames of little-endian float32.

The header's middle changes with every version of Andor's program Solis, so only its first line of settings
and its closing description of the image are read. An area is one of the sensor's regions that form a frame.
"""

import re
from typing import IO

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.file import InputFile
from jaxcic.readers.keywords import as_number
from jaxcic.readers.source import Header
from jaxcic.readers.stack import Layout, Stack

# The line that describes the image: a version number from 65530 to 65549, the four edges, and then the counts
# of frames, areas in a frame, all pixels and pixels in a frame. Each area follows on a line that begins 655.
_IMAGE = re.compile(rb"655[34]\d(?: -?\d{1,9}){4} (\d{1,9}) (\d{1,5}) (\d{1,18}) (\d{1,12}) ?\n(?=655\d\d )")
# Each setting's index among the words of the line of settings, and the label that Solis exports it under.
_SETTINGS = {
    5: "Temperature (C)",
    12: "Exposure Time (secs)",
    15: "Number of Accumulations",
    18: "READTIME",  # Seconds per pixel.
    21: "Gain level",
    43: "Pre-Amplifier Gain",
    44: "Serial Number",
    47: "Unstabilized Temperature (C)",
}
# Three axis labels precede the image's line, each after its length. The second names the pixels' unit, such
# as "Counts", and runs straight into the digits of the next length.
_DATA_TYPE = re.compile(rb"\d\n[ -~]+\d\n([ -~]*[A-Za-z][ -~]*\d)\n[ -~]*\Z")
_LINE_BYTES = 200  # More than any of the short lines that are read here.
_PIXEL_TYPE = np.dtype("<f4")


def read(file: InputFile) -> Stack:
    if file.path.suffix.casefold() == ".sifx":
        raise InputError(
            "is the index of an Andor spool, and holds no pixels: give its folder or the *spool.dat files "
            "in it, or export the series from Solis as SIF or FITS"
        )
    with file.open() as stream:
        start = stream.read(limits.MAX_HEADER_BYTES)
        image = _IMAGE.search(start)
        if image is None:
            raise InputError("is truncated, or a kind of SIF file that is not known: export it as FITS")
        count, areas, total, pixels = map(int, image.groups())
        limits.check_present(image.end() + _PIXEL_TYPE.itemsize * count * pixels, file.size)
        stream.seek(image.end())
        rows, columns, binning = _frame_shape(stream, areas)
        if rows * columns != pixels or count * pixels != total:
            raise InputError(f"is damaged: {count} frames of {rows} × {columns} are not its {total} pixels")
        limits.check_frames(count, rows, columns)
        _skip_time_stamps(stream, count)
        layout = Layout(stream.tell(), (count, rows, columns), _PIXEL_TYPE)
        stack = layout.stack("SIF", file, _settings(start[: image.start()]) | binning)
        stream.seek(layout.end)
        # A number, XML or the file's end follows the pixels. Otherwise they did not begin where expected.
        if not re.match(rb"\s*(\d+\s|\d?$|<)", stream.read(_LINE_BYTES)):
            raise InputError("is damaged, or a kind of SIF file that is not known: export it as FITS")
    return stack


def _frame_shape(stream: IO[bytes], areas: int) -> tuple[int, int, Header]:
    """Return the rows, columns and binning. Several areas (tracks) are stacked into one frame."""
    rows, widths = 0, set()
    for _ in range(areas):
        left, top, right, bottom, row_bin, column_bin = map(int, stream.readline(_LINE_BYTES).split()[1:7])
        rows += (abs(top - bottom) + 1) // row_bin
        widths.add((abs(right - left) + 1) // column_bin)
    if len(widths) != 1:
        raise InputError("has no image area, or areas of different widths")
    return rows, widths.pop(), {"Horizontal Binning": column_bin, "Vertical Binning": row_bin}


def _skip_time_stamps(stream: IO[bytes], count: int) -> None:
    """Skip a line for each frame, and then a second such list if a flag announces one."""

    def skip_list() -> None:
        for _ in range(count):
            if not re.fullmatch(rb" *-?\d+ *\n", stream.readline(_LINE_BYTES)):
                raise InputError("is damaged or truncated among its time stamps")

    skip_list()
    position = stream.tell()
    flag = stream.read(2)
    if flag == b"1\n":
        skip_list()
    elif flag != b"0\n":
        stream.seek(position)


def _settings(start: bytes) -> Header:
    text = start[:4096].decode("latin-1").split("\n", 2)[-1]  # The settings begin on the third line.
    # They end with the length of the camera model's name, and the name itself is on the next line.
    model = re.search(r" \d+\n([ -~]*?) *\n", text)
    words = text[: model.start() if model else 0].split(" ")
    header: Header = {"Model": model[1]} if model else {}
    for place, label in _SETTINGS.items():
        if place < len(words) and (number := as_number(words[place])) is not None:
            header[label] = number
    if kind := _DATA_TYPE.search(start[-_LINE_BYTES:]):
        header["Data Type"] = kind[1].decode().rstrip("0123456789")
    return header
