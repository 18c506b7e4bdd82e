"""A TIFF file's planes, sorted into stacks by shape, type and channel.

Only the pages of the file itself are read. OME and Micro-Manager series run on into other files, which would
be counted twice when a folder is read.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.agreement import changes_within
from jaxcic.readers.binary import Layout
from jaxcic.readers.choosing import ALL, choose_numbered, select_frames
from jaxcic.readers.failures import optional_library
from jaxcic.readers.formats.tiff.headers import header_beside, original_header, page_camera, page_header
from jaxcic.readers.formats.tiff.series import Arrangement, Place, arrange
from jaxcic.readers.source import Camera, ReadOptions
from jaxcic.readers.stack import IS_COLOUR, Stack

# None, CCITT, LZW, Deflate, PackBits, LZMA, Zstandard and PNG. The others may lose, and no tag tells.
_LOSSLESS = (1, 2, 3, 4, 5, 8, 32946, 50013, 32773, 34925, 34926, 50000, 34933)
_CHANNEL_KEYS = ("Camera", "Channel", "ChannelIndex", "CameraChannelIndex")


class _Kind(NamedTuple):
    shape: tuple[int, int]
    dtype: np.dtype
    channel: tuple[object, ...]


def read(path: Path, options: ReadOptions) -> Stack:
    with _open(path) as tiff:
        if not tiff.pages:
            raise InputError("is truncated: it holds no image")
        if layout := _mislabelled_stack(tiff):
            note = "its colour planes are taken as frames"
            return layout.stack("TIFF", path, header=page_header(tiff.pages.first), notes=(note,))
        _check_page(tiff.pages.first)
        arrangement = _arrangement(path, tiff)
        stacks, cameras, plain = _sort_planes(tiff, arrangement, split=options.array != ALL)
        kind, notes = _choose(stacks, None if options.array == ALL else options.array)
        places = stacks[kind]
        chosen = [places[frame] for frame in select_frames(len(places), options.frames)]
        header = page_header(tiff.pages[chosen[0][0]]) or page_header(tiff.pages.first)
        channels = 1 if options.array == ALL else max(arrangement.channels.values(), default=0) + 1
        channel = arrangement.channels.get(chosen[0], 0) % channels
        header = header or original_header(tiff.pages.first, channel, channels)
    notes += arrangement.notes + changes_within(cameras[page] for page, _ in chosen if page in cameras)
    if len(places) == 1 and "Core-Camera" not in header:
        beside, unread = header_beside(path)
        header, notes = header | beside, notes + unread
    if options.array != ALL and chosen[0] in arrangement.channels:
        header["Channel"] = arrangement.channels[chosen[0]]
    planes = partial(_read_planes, path, places, plain)
    return Stack("TIFF", (len(places), *kind.shape), kind.dtype, planes, header=header, notes=notes)


def _arrangement(path: Path, tiff: Any) -> Arrangement:
    # Micro-Manager stores pages as they arrive, in no order that its summary gives, and labels each one.
    if tiff.is_micromanager and tiff.pages.is_multipage and page_header(tiff.pages[1]).keys() & _CHANNEL_KEYS:
        return Arrangement()
    # On a handle of its own, since reading the series strips the pages of their tags.
    with _open(path, is_ome=None) as whole:
        return arrange(whole)


def _choose(stacks: dict[_Kind, list[Place]], wanted: str | None) -> tuple[_Kind, tuple[str, ...]]:
    kinds = list(stacks)
    shapes = [(len(stacks[kind]), *kind.shape) for kind in kinds]
    if len({kind.channel for kind in kinds}) == 1:
        index, notes = choose_numbered("stack", shapes, wanted)
    else:
        names = [" ".join(part for part in kind.channel if isinstance(part, str)) for kind in kinds]
        index, notes = choose_numbered("channel", shapes, wanted, names)
    return kinds[index], notes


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


def _mislabelled_stack(tiff: Any) -> Layout | None:
    """Return the layout of three or four frames that tifffile, by default, saved as planes of colour."""
    page = tiff.pages.first
    is_planar = page.samplesperpixel > 1 and page.planarconfig == 2 and page.bitspersample > 8
    if not (is_planar and tiff.is_shaped and page.is_final) or tiff.pages.is_multipage:
        return None
    return Layout(page.dataoffsets[0], page.shape, page.dtype.newbyteorder(tiff.byteorder))


def _sort_planes(
    tiff: Any, arrangement: Arrangement, split: bool
) -> tuple[dict[_Kind, list[Place]], dict[int, Camera], dict[int, Layout]]:
    """Return the planes by kind, without thumbnails, once all are known to be there.

    Also return, by page, the camera's settings, and the layout of pixels that need no decoding.
    """
    stacks: dict[_Kind, list[Place]] = {}
    cameras, plain = {}, {}
    # A page without a header belongs with the one before it.
    label: tuple[object, ...] = ()
    size, unpacked = tiff.filehandle.size, 0
    for number in range(1 if arrangement.one_run else len(tiff.pages)):
        page, run = tiff.pages[number], arrangement.runs.get(number, 1)
        if page.is_reduced and number:
            continue
        _check_page(page)
        _check_written(page, run, size)
        unpacked += run * page.nbytes
        limits.check_packing(unpacked, size)
        if page.is_final:
            plain[number] = Layout(page.dataoffsets[0], page.shape, page.dtype.newbyteorder(tiff.byteorder))
        if header := page_header(page):
            cameras[number], label = page_camera(header, page.shape), tuple(map(header.get, _CHANNEL_KEYS))
        for place in ((number, plane) for plane in range(run)):
            channel = (arrangement.channels.get(place), *label) if split else ()
            stacks.setdefault(_Kind(page.shape, page.dtype, channel), []).append(place)
    if not arrangement.one_run:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
            raise InputError(f"is truncated: its list of pages breaks off after {len(tiff.pages)}")
    return stacks, cameras, plain


def _check_written(page: Any, run: int, size: int) -> None:
    limits.check_frames(run, *page.shape)
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if len(pieces) < math.prod(page.chunked) or not all(offset and count for offset, count in pieces):
        raise InputError(f"is truncated: part of page {page.index} was never written")
    if run > 1:
        limits.check_present(page.dataoffsets[0] + run * page.nbytes, size)
    limits.check_present(max(offset + count for offset, count in pieces), size)
    if page.compression == 1:
        limits.check_present(page.size * page.bitspersample // 8, sum(page.databytecounts))


def _read_planes(
    path: Path, places: Sequence[Place], plain: dict[int, Layout], indices: Sequence[int]
) -> Iterator[np.ndarray]:
    with _open(path) as tiff:
        for number, plane in (places[index] for index in indices):
            layout = plain.get(number)
            yield layout.read(tiff.filehandle, plane) if layout else _decoded(tiff.pages[number])


def _decoded(page: Any) -> np.ndarray:
    try:
        return page.asarray(maxworkers=1)
    except (ValueError, ImportError, NotImplementedError):
        optional_library("imagecodecs", "this kind of TIFF compression")
        raise
