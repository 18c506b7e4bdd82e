"""A TIFF file's planes, sorted into stacks by shape, type and channel.

A plane is one 2-D image. A page is a TIFF directory of tags, which describes one plane, or the first of a
"run" of planes that are stored end to end. tifffile calls a page "final" if its pixels need no decoding.

Only the pages of the file itself are read. OME-TIFF and Micro-Manager recordings continue in other files,
which would be counted twice when a folder is read.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.agreement import changes_within
from jaxcic.readers.failures import optional_library
from jaxcic.readers.file import ALL, InputFile, select_frames
from jaxcic.readers.formats.tiff.headers import header_beside, original_header, page_camera, page_header
from jaxcic.readers.formats.tiff.series import Arrangement, arrange
from jaxcic.readers.source import Camera
from jaxcic.readers.stack import IS_COLOUR, Layout, Stack

# The compression codes of none, CCITT, LZW, Deflate, PackBits, LZMA, Zstandard and PNG. Others can be lossy.
_LOSSLESS = (1, 2, 3, 4, 5, 8, 32946, 50013, 32773, 34925, 34926, 50000, 34933)
_UNCOMPRESSED = 1  # The first of those codes.
_CHANNEL_KEYS = ("Camera", "Channel", "ChannelIndex", "CameraChannelIndex")


class _Kind(NamedTuple):
    """What the planes of one stack share. `channel` is its number, then the values of `_CHANNEL_KEYS`."""

    shape: tuple[int, int]
    dtype: np.dtype
    channel: tuple[Any, ...]


class _Plane(NamedTuple):
    """A plane's page, its place in that page's run, and the page's layout if it needs no decoding."""

    page: int
    place: int
    layout: Layout | None
    camera: Camera | None


def read(file: InputFile) -> Stack:
    by_channel = file.options.array != ALL
    with _open(file.path) as tiff:
        if not tiff.pages:
            raise InputError("is truncated: it holds no image")
        first = tiff.pages.first
        if _is_mislabelled_stack(tiff):
            file.notes.append("its colour planes are taken as frames")
            return _layout(first).stack("TIFF", file, page_header(first))
        _check_page(first)
        arrangement = _arrangement(file, tiff)
        stacks = _sort_planes(tiff, arrangement, by_channel)
        kind = _choose(file, stacks, file.options.array if by_channel else None)
        planes = stacks[kind]
        chosen = [planes[frame] for frame in select_frames(len(planes), file.options.frames)]
        channel = kind.channel[0] if by_channel else None
        channels = max(arrangement.channels.values(), default=0) + 1 if by_channel else 1
        header = page_header(tiff.pages[chosen[0].page]) or page_header(first)
        header = header or original_header(first, channel or 0, channels)
    file.notes += changes_within(plane.camera for plane in chosen if plane.camera)
    if len(planes) == 1 and "Core-Camera" not in header:
        header |= header_beside(file)
    if channel is not None:
        header["Channel"] = channel

    def read_planes(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with _open(file.path) as tiff:
            for page, place, layout, _ in (planes[index] for index in indices):
                yield layout.read(tiff.filehandle, place) if layout else _decoded(tiff.pages[page])

    return Stack("TIFF", (len(planes), *kind.shape), kind.dtype, read_planes, header=header)


def _arrangement(file: InputFile, tiff: Any) -> Arrangement:
    # Micro-Manager stores pages as they arrive, in no order that its summary gives, and labels each one.
    if tiff.is_micromanager and tiff.pages.is_multipage and page_header(tiff.pages[1]).keys() & _CHANNEL_KEYS:
        return Arrangement()
    # The file is opened again, since tifffile drops the pages' tags when it groups them into arrays.
    with _open(file.path, is_ome=None) as again:
        return arrange(file, again)


def _choose(file: InputFile, stacks: dict[_Kind, list[_Plane]], wanted: str | None) -> _Kind:
    kinds = list(stacks)
    shapes = [(len(stacks[kind]), *kind.shape) for kind in kinds]
    if len({kind.channel for kind in kinds}) == 1:
        return kinds[file.choose_numbered("stack", shapes, wanted)]
    names = [" ".join(part for part in kind.channel if isinstance(part, str)) for kind in kinds]
    return kinds[file.choose_numbered("channel", shapes, wanted, names)]


@contextmanager
def _open(path: Path, is_ome: bool | None = False) -> Iterator[Any]:
    """Open a TIFF file with tifffile's log silenced, since the checks here raise errors for damage."""
    logger = logging.getLogger("tifffile")

    def quiet(record: logging.LogRecord) -> bool:
        return False

    logger.addFilter(quiet)
    try:
        with tifffile.TiffFile(path, is_ome=is_ome, is_mmstack=False, is_ndtiff=False) as tiff:
            yield tiff
    finally:
        logger.removeFilter(quiet)


def _check_page(page: Any) -> None:
    if page.samplesperpixel != 1:
        raise InputError(
            f"{IS_COLOUR}. If it is a stack that tifffile wrote, write it with photometric='minisblack'"
        )
    if page.compression not in _LOSSLESS:
        raise InputError(
            f"has {getattr(page.compression, 'name', f'an unknown ({page.compression})')} compression, which "
            "can change pixel values: save the raw frames uncompressed, or with LZW or Deflate"
        )
    if page.dtype is None or len(page.shape) != 2:
        raise InputError("has a kind of TIFF page that is not a plain grey image")
    limits.check_frames(1, *page.shape)


def _is_mislabelled_stack(tiff: Any) -> bool:
    """Return whether this is three or four frames that tifffile, by default, saved as planes of colour."""
    page = tiff.pages.first
    is_planar = page.samplesperpixel > 1 and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE
    # Real colour images usually have 8 bits. `is_shaped` means that tifffile itself wrote the file.
    may_be_frames = is_planar and page.bitspersample > 8
    return may_be_frames and tiff.is_shaped and page.is_final and not tiff.pages.is_multipage


def _layout(page: Any) -> Layout:
    return Layout(page.dataoffsets[0], page.shape, page.dtype.newbyteorder(page.parent.byteorder))


def _sort_planes(tiff: Any, arrangement: Arrangement, by_channel: bool) -> dict[_Kind, list[_Plane]]:
    """Check that every plane is there, and return the planes by kind, without thumbnails."""
    stacks: dict[_Kind, list[_Plane]] = {}
    # A page without a header belongs with the one before it.
    label: tuple[object, ...] = ()
    size, unpacked = tiff.filehandle.size, 0
    for number in range(1 if arrangement.one_run else len(tiff.pages)):
        page, run = tiff.pages[number], arrangement.runs.get(number, 1)
        if page.is_reduced and number:  # A thumbnail.
            continue
        _check_page(page)
        _check_written(page, run, size)
        unpacked += run * page.nbytes
        limits.check_packing(unpacked, size)
        layout, camera = _layout(page) if page.is_final else None, None
        if header := page_header(page):
            camera, label = page_camera(header, page.shape), tuple(map(header.get, _CHANNEL_KEYS))
        for place in range(run):
            channel = (arrangement.channels.get((number, place)), *label) if by_channel else ()
            kind = _Kind(page.shape, page.dtype, channel)
            stacks.setdefault(kind, []).append(_Plane(number, place, layout, camera))
    if not arrangement.one_run:  # In a complete file, the last page's pointer to a next one is zero.
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
            raise InputError(f"is truncated: its list of pages breaks off after {len(tiff.pages)}")
    return stacks


def _check_written(page: Any, run: int, size: int) -> None:
    limits.check_frames(run, *page.shape)
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))  # Its strips or tiles.
    if len(pieces) < math.prod(page.chunked) or not all(offset and count for offset, count in pieces):
        raise InputError(f"is truncated: part of page {page.index} was never written")
    if run > 1:
        limits.check_present(page.dataoffsets[0] + run * page.nbytes, size)
    limits.check_present(max(offset + count for offset, count in pieces), size)
    if page.compression == _UNCOMPRESSED:
        limits.check_present(page.size * page.bitspersample // 8, sum(page.databytecounts))


def _decoded(page: Any) -> np.ndarray:
    try:
        return page.asarray(maxworkers=1)
    except (ValueError, ImportError, NotImplementedError):
        optional_library("imagecodecs", "this kind of TIFF compression")  # Raises if that is missing.
        raise
