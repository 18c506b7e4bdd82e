"""TIFF stacks: plain, BigTIFF, ImageJ, OME, Micro-Manager and Nüvü.

Only the pages of the file itself are read. OME and Micro-Manager series run on into other files, which would
be counted twice when a folder is read.
"""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.binary import Layout
from jaxcic.readers.cameras import describe_camera
from jaxcic.readers.failures import optional_library
from jaxcic.readers.keywords import Header
from jaxcic.readers.source import ReadOptions
from jaxcic.readers.stack import Stack, choose_numbered, select_frames

_MICRO_MANAGER_TAG = 51123
_FIRST_NUVU_TAG = 65000
_NUVU_NAME = re.compile(r"Field '\d+' is '(.+)'")
_JPEG = (6, 7, 33007, 34892)
# Channels and other cycles of settings show within the first few pages.
_PAGES_COMPARED = 16


def read(path: Path, options: ReadOptions) -> Stack:
    with _open(path) as tiff:
        if not tiff.pages:
            raise InputError("is truncated: it holds no image")
        layout = _mislabelled_stack(tiff)
        notes: tuple[str, ...] = ("its colour planes are taken as frames",) if layout else ()
        layout = layout or _contiguous_layout(tiff)
        if layout is not None:
            limits.check_present(layout.end, path.stat().st_size)
            planes = layout.planes_of(path)
            return Stack(
                "TIFF", layout.shape, layout.dtype, planes, header=_header(tiff.pages.first), notes=notes
            )
        groups = _pages_by_kind(tiff)
        index, notes = choose_numbered(
            "stack", [(len(n), *kind[0]) for kind, n in groups.items()], options.array
        )
        (shape, dtype), numbers = list(groups.items())[index]
        chosen = [numbers[frame] for frame in select_frames(len(numbers), options.frames)]
        headers = [_header(tiff.pages[number]) for number in chosen[:_PAGES_COMPARED] + chosen[-1:]]
    notes += _changing_settings(headers, shape)
    pages = partial(_read_pages, path, numbers)
    return Stack("TIFF", (len(numbers), *shape), dtype, pages, header=headers[0], notes=notes)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """tifffile logs damage and carries on. The checks here raise instead, so its log is kept quiet."""
    logger = logging.getLogger("tifffile")

    def quiet(record: logging.LogRecord) -> bool:
        return False

    logger.addFilter(quiet)
    try:
        with tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False) as tiff:
            yield tiff
    finally:
        logger.removeFilter(quiet)


def _check_grey(page: Any) -> None:
    if page.samplesperpixel != 1:
        raise InputError(
            "is a colour (RGB) image, not raw camera frames. If it is a stack that tifffile wrote, "
            "write it with photometric='minisblack'"
        )
    if page.compression in _JPEG:
        raise InputError("is JPEG-compressed, which changes pixel values")
    if page.dtype is None or len(page.shape) != 2:
        raise InputError("has a kind of TIFF page that is not a plain grey image")
    limits.check_frames(1, *page.shape)


def _mislabelled_stack(tiff: Any) -> Layout | None:
    """Unless told otherwise, tifffile saves a stack of three or four frames as planes of colour."""
    page = tiff.pages.first
    is_planar = page.samplesperpixel > 1 and page.planarconfig == 2 and page.bitspersample > 8
    if not (is_planar and tiff.is_shaped and page.is_final) or tiff.pages.is_multipage:
        return None
    return Layout(page.dataoffsets[0], page.shape, page.dtype.newbyteorder(tiff.byteorder))


def _contiguous_layout(tiff: Any) -> Layout | None:
    """ImageJ and tifffile store a stack in one run, and describe only its first page if it is very large."""
    first = tiff.pages.first
    _check_grey(first)
    if not first.is_final:
        return None
    if tiff.is_imagej and not tiff.is_micromanager:
        count = int(tiff.imagej_metadata.get("images", 1))
        follows = first.dataoffsets[0] + first.nbytes
        if count < 2 or (tiff.pages.is_multipage and tiff.pages[1].dataoffsets[0] != follows):
            return None
    elif tiff.is_shaped and '"truncated": true' in first.description:
        count = math.prod(tiff.shaped_metadata[0]["shape"]) // first.size
    else:
        return None
    return Layout(first.dataoffsets[0], (count, *first.shape), first.dtype.newbyteorder(tiff.byteorder))


def _pages_by_kind(tiff: Any) -> dict[tuple[tuple[int, int], np.dtype], list[int]]:
    """Page numbers by shape and type, without thumbnails, once every page is known to be all there."""
    groups: dict[tuple[tuple[int, int], np.dtype], list[int]] = {}
    size, unpacked = tiff.filehandle.size, 0
    for number in range(len(tiff.pages)):
        page = tiff.pages[number]
        if page.is_reduced and number:
            continue
        _check_grey(page)
        pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        if len(pieces) < math.prod(page.chunked) or not all(offset and count for offset, count in pieces):
            raise InputError(f"is truncated: part of page {number} was never written")
        limits.check_present(max(offset + count for offset, count in pieces), size)
        if page.compression == 1:
            limits.check_present(page.size * page.bitspersample // 8, sum(page.databytecounts))
        unpacked += page.nbytes
        limits.check_packing(unpacked, size)
        groups.setdefault((page.shape, page.dtype), []).append(number)
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise InputError(f"is truncated: its list of pages breaks off after {len(tiff.pages)}")
    return groups


def _read_pages(path: Path, numbers: Sequence[int], indices: range) -> Iterator[np.ndarray]:
    with _open(path) as tiff:
        for index in indices:
            try:
                pixels = tiff.pages[numbers[index]].asarray(maxworkers=1)
            except (ValueError, ImportError, NotImplementedError):
                optional_library("imagecodecs", "this kind of TIFF compression")
                raise
            yield pixels


def _header(page: Any) -> Header:
    header: dict[str, object] = {}
    settings = page.tags.valueof(_MICRO_MANAGER_TAG)
    if isinstance(settings, dict):
        # Micro-Manager 2 wraps some values as {"PropVal": ...} or {"scalar": ...}.
        for key, value in settings.items():
            header[key] = value.get("PropVal", value.get("scalar")) if isinstance(value, dict) else value
    for tag in page.tags:
        # The tag number that a Nüvü name quotes is wrong: its value is always in the next tag.
        if tag.code >= _FIRST_NUVU_TAG and (name := _NUVU_NAME.match(str(tag.value))):
            header[name[1]] = page.tags.valueof(tag.code + 1)
    return {key: value for key, value in header.items() if isinstance(value, bool | int | float | str)}


def _changing_settings(headers: list[Header], shape: tuple[int, int]) -> tuple[str, ...]:
    cameras = [describe_camera(header, shape) for header in headers]
    notes = []
    for name in ("gain", "amplifier", "exposure"):
        settings = [getattr(camera, name) for camera in cameras]
        values = list(dict.fromkeys(str(setting.value) for setting in settings if setting))
        if len(values) > 1:
            change = (
                f"its {name} changes between frames ({', '.join(values)}): pick one setting with --frames"
            )
            if name != "exposure":
                raise InputError(change)
            notes.append(change)
    return tuple(notes)
