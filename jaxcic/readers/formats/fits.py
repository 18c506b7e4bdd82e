"""FITS images and cubes, or a frame in each extension: plain, gzipped or tile-compressed."""

import math
import re
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, groupby
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.agreement import changes_within
from jaxcic.readers.binary import Layout, open_bytes, verify_checksum
from jaxcic.readers.cameras import describe_camera
from jaxcic.readers.choosing import ALL, listed, select_frames
from jaxcic.readers.formats.fits_headers import Hdu, scan_hdus
from jaxcic.readers.keywords import as_number
from jaxcic.readers.source import Header, ReadOptions
from jaxcic.readers.stack import IS_COLOUR, Stack, array_planes

_STORED_TYPES: dict[object, str] = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# Entries of the primary header that describe its own pixels, and so do not pass to an extension.
_NOT_INHERITED = ("BZERO", "BSCALE", "BLANK", "NAXIS1", "NAXIS2", "NAXIS3")
# Names whose number counts frames. In AMP2, CCD2 or IM2 it counts outputs, each with a gain of its own.
_NUMBERED_FRAME = re.compile(r"(FRAME|IMAGE|IMG|EXP|EXPOSURE|DARK|BIAS|FLAT|RAW|)[ _.-]?\d+")
_OUTPUT_KEYS = ("CCDCHIP", "CCDNAME", "AMPNAME", "DETSEC", "DETECTOR", "CHANNEL")


def read(path: Path, options: ReadOptions) -> Stack:
    hdus, scan_notes = scan_hdus(path)
    chosen, notes = _choose(hdus, options.array)
    dtype = np.result_type(*{_checked_type(hdu).newbyteorder("=") for hdu in chosen})
    # The number of each HDU's first frame, and then the number of frames in all.
    starts = [0, *accumulate(math.prod(hdu.shape[:-2]) for hdu in chosen)]
    not_inherited = (*_NOT_INHERITED, "BUNIT") if hdus[0].shape else _NOT_INHERITED
    inherited = {key: value for key, value in hdus[0].header.items() if key not in not_inherited}

    def hdu_of(index: int) -> int:
        return bisect_right(starts, index) - 1

    def planes(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with open_bytes(path) as stream, open_bytes(path) as tiles:
            opened = _open_with_astropy(tiles) if any(hdu.tiled for hdu in chosen) else []
            for number, part in groupby(indices, hdu_of):
                hdu, within = chosen[number], (index - starts[number] for index in part)
                layout = Layout(hdu.offset, hdu.shape, _stored_type(hdu))
                scale = _scaling(hdu.header, layout.dtype)[1]
                if hdu.tiled:
                    yield from map(scale, _tiled_planes(opened, hdu, within))
                    continue
                for index in within:
                    plane = layout.read(stream, index)
                    if starts[number] + index == starts[-1] - 1:
                        verify_checksum(stream)
                    yield scale(plane)

    shape, used = chosen[0].shape, chosen
    if len(chosen) > 1:
        if options.frame_axis not in (None, 0, -3):
            raise InputError("--frame-axis applies to one cube: choose its HDU with --array")
        shape = (starts[-1], *shape[-2:])
        used = [chosen[n] for n in dict.fromkeys(map(hdu_of, select_frames(shape[0], options.frames)))]
        notes += changes_within(describe_camera(inherited | hdu.header, (shape[1], shape[2])) for hdu in used)
    notes += scan_notes + used[0].notes
    if any(map(_is_lossy, used)):
        notes += ("its tile compression is lossy, so the pixels are not raw",)
    return Stack("FITS", shape, dtype, planes, header=inherited | used[0].header, notes=notes)


def _choose(hdus: list[Hdu], wanted: str | None) -> tuple[list[Hdu], tuple[str, ...]]:
    """Return the HDUs that hold the frames: the first image, and all that are like it."""
    images = [hdu for hdu in hdus if hdu.shape and min(hdu.shape) > 0]
    if not images:
        raise InputError("holds no image: its HDUs are empty or are tables")
    choices = listed((f"{hdu.index} {hdu.name}", hdu.shape) for hdu in images)
    asked = None if wanted is None else str(wanted).upper()
    if numbered := [hdu for hdu in images if str(hdu.index) == asked]:
        return numbered, ()
    named = [hdu for hdu in images if hdu.name.upper() == asked]
    if not named and asked not in (None, ALL.upper()):
        raise InputError(f"has no image HDU {wanted!r}; --array takes the number or name of: {choices}")
    among = named or images
    first = next((hdu for hdu in among if len(hdu.shape) > 1), among[0])
    alike = [hdu for hdu in among if hdu.shape[-2:] == first.shape[-2:] and len(hdu.shape) > 1] or [first]
    chosen = alike if asked and not named else [hdu for hdu in alike if _kind(hdu) == _kind(first)]
    what = f"{len(chosen)} HDUs, {first.index} to {chosen[-1].index}, are read as frames"
    if len(chosen) == len(among):
        return chosen, (f"{what}; --array chooses one",) if len(chosen) > 1 and not asked else ()
    what = what if len(chosen) > 1 else f"HDU {first.index} is read"
    every = f"; --array {ALL} takes those of that shape as frames" if len(alike) > len(chosen) else ""
    return chosen, (f"only {what}, of {len(images)} images; --array chooses among: {choices}{every}",)


def _kind(hdu: Hdu) -> tuple[object, ...]:
    """Return what the HDUs of frames share, and what sets error maps, masks and other outputs apart."""
    name = "" if hdu.name == "PRIMARY" else hdu.name.upper()
    numbered = _NUMBERED_FRAME.fullmatch(name)
    return numbered[1] if numbered else name, hdu.bitpix, *map(hdu.header.get, _OUTPUT_KEYS)


def _stored_type(hdu: Hdu) -> np.dtype:
    if hdu.bitpix not in _STORED_TYPES:
        raise InputError(f"has BITPIX = {hdu.bitpix}, which is not a FITS pixel type")
    return np.dtype(_STORED_TYPES[hdu.bitpix])


def _checked_type(hdu: Hdu) -> np.dtype:
    """Return the type of an image's true values, once it is known to be readable."""
    stored = _stored_type(hdu)
    if hdu.tiled:
        limits.check_packing(math.prod(hdu.shape) * stored.itemsize, hdu.size)
        limits.check_bytes(math.prod(_tile_shape(hdu)) * stored.itemsize, limits.MAX_PIECE_BYTES, "one tile")
    if str(hdu.header.get("CTYPE3", "")).upper() == "RGB" or hdu.header.get("COLORSPC") == "RGB":
        raise InputError(IS_COLOUR)
    return _scaling(hdu.header, stored)[0]


def _is_lossy(hdu: Hdu) -> bool:
    quantised = "ZSCALE" in hdu.header or "ZSCALE" in hdu.header.values()
    smoothed = hdu.header.get("ZCMPTYPE") == "HCOMPRESS_1" and hdu.header.get("ZVAL1")
    return bool(quantised or smoothed)


def _scaling(header: Header, stored: np.dtype) -> tuple[np.dtype, Callable[[np.ndarray], np.ndarray]]:
    """Return the type of the true pixel values, and the function that gives them from the stored ones."""
    scale, zero = as_number(header.get("BSCALE", 1)), as_number(header.get("BZERO", 0))
    if not scale or zero is None:
        raise InputError("has a BSCALE or BZERO that is no usable number, so its pixel values are unknown")
    blank = as_number(header.get("BLANK", header.get("ZBLANK"))) if stored.kind != "f" else None
    if scale == 1 and blank is None:
        if zero == 0:
            return stored, lambda plane: plane
        half = 2 ** (8 * stored.itemsize - 1)
        if (stored.kind, zero) in (("i", half), ("u", -half)):
            # The standard's way to store the other signedness: the offset flips the top bit.
            flipped = np.dtype(f"{'u' if stored.kind == 'i' else 'i'}{stored.itemsize}")
            return flipped, lambda plane: plane.astype(flipped) ^ flipped.type(int(zero))
        if stored.kind != "f" and stored.itemsize < 8 and zero.is_integer() and abs(zero) < 2**53:
            return np.dtype(np.int64), lambda plane: plane.astype(np.int64) + int(zero)

    def to_float(plane: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = plane.astype(np.float64) * scale + zero
        if blank is not None:
            values[plane == blank] = np.nan
        return values

    return np.dtype(np.float64), to_float


def _tile_shape(hdu: Hdu) -> list[int]:
    return [int(hdu.header.get(f"ZTILE{axis}", 1)) for axis in range(len(hdu.shape), 0, -1)]


def _open_with_astropy(stream: IO[bytes]) -> Any:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"):
        return fits.open(stream, memmap=False, do_not_scale_image_data=True, uint=False)


def _tiled_planes(opened: Any, hdu: Hdu, indices: Iterable[int]) -> Iterator[np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        return array_planes(opened[hdu.index].section, indices, chunks=_tile_shape(hdu))
