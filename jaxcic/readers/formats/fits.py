"""FITS images and cubes, or a frame in each extension: plain, gzipped or tile-compressed.

An HDU (header-data unit) is one header with its image or table. A plane is one 2-D image in an HDU, and the
`Stack` that is returned reads planes on demand.
"""

import math
import re
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, groupby
from typing import IO, Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.agreement import changes_within
from jaxcic.readers.cameras import describe_camera
from jaxcic.readers.file import ALL, InputFile, listed, select_frames
from jaxcic.readers.formats.fits_headers import Hdu, scan_hdus
from jaxcic.readers.keywords import as_number
from jaxcic.readers.source import Header
from jaxcic.readers.stack import IS_COLOUR, Layout, Stack, array_planes, verify_checksum_at

_TYPE_BY_BITPIX: dict[object, str] = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# Entries of the primary header that describe its own pixels, and so do not pass to an extension.
_NOT_INHERITED = ("BZERO", "BSCALE", "BLANK", "NAXIS1", "NAXIS2", "NAXIS3")
# HDU names whose number counts frames. In AMP2, CCD2 or IM2 it counts amplifiers, each with its own gain.
_NUMBERED_FRAME = re.compile(r"(FRAME|IMAGE|IMG|EXP|EXPOSURE|DARK|BIAS|FLAT|RAW|)[ _.-]?\d+")
_CHIP_OR_AMPLIFIER_KEYS = ("CCDCHIP", "CCDNAME", "AMPNAME", "DETSEC", "DETECTOR", "CHANNEL")


def read(file: InputFile) -> Stack:
    hdus, options = scan_hdus(file), file.options
    chosen = _choose(file, hdus)
    dtype = np.result_type(*{_checked_type(hdu).newbyteorder("=") for hdu in chosen})
    # The number of each HDU's first frame, and then the number of frames in all.
    starts = [0, *accumulate(math.prod(hdu.shape[:-2]) for hdu in chosen)]
    not_inherited = (*_NOT_INHERITED, "BUNIT") if hdus[0].shape else _NOT_INHERITED
    inherited = {key: value for key, value in hdus[0].header.items() if key not in not_inherited}

    def hdu_of(index: int) -> int:
        return bisect_right(starts, index) - 1

    def planes(indices: Sequence[int]) -> Iterator[np.ndarray]:
        with file.open() as stream, file.open() as astropy_stream:
            astropy_hdus = _open_with_astropy(astropy_stream) if any(hdu.tiled for hdu in chosen) else []
            for number, part in groupby(indices, hdu_of):
                hdu, within = chosen[number], (index - starts[number] for index in part)
                layout = Layout(hdu.offset, hdu.shape, _stored_type(hdu))
                _, scale = _scaling(hdu.header, layout.dtype)
                if hdu.tiled:
                    with warnings.catch_warnings(action="ignore"):
                        section = astropy_hdus[hdu.index].section
                    yield from map(scale, array_planes(section, within, chunks=_tile_shape(hdu)))
                    continue
                for index in within:
                    plane = layout.read(stream, index)
                    if hdu is chosen[-1]:
                        verify_checksum_at(layout.end, stream)
                    yield scale(plane)

    shape, used = chosen[0].shape, chosen
    if len(chosen) > 1:
        if options.frame_axis not in (None, 0, -3):  # 0 and -3 both name the first of three axes.
            raise InputError("--frame-axis applies to one cube: choose its HDU with --array")
        shape = (starts[-1], *shape[-2:])
        used = [chosen[n] for n in dict.fromkeys(map(hdu_of, select_frames(shape[0], options.frames)))]
        file.notes += changes_within(describe_camera(inherited | hdu.header, shape[1:]) for hdu in used)
    if used[0].malformed:
        file.notes.append(f"malformed header cards were skipped: {', '.join(used[0].malformed[:10])}")
    if any(map(_is_lossy, used)):
        file.notes.append("its tile compression is lossy, so the pixels are not raw")
    return Stack("FITS", shape, dtype, planes, header=inherited | used[0].header)


def _choose(file: InputFile, hdus: list[Hdu]) -> list[Hdu]:
    """Return the HDUs that hold the frames: the first image, and all that are like it."""
    wanted = file.options.array
    images = [hdu for hdu in hdus if hdu.shape and min(hdu.shape) > 0]
    if not images:
        raise InputError("holds no image: its HDUs are empty or are tables")
    choices = listed((f"{hdu.index} {hdu.name}", hdu.shape) for hdu in images)
    asked = None if wanted is None else str(wanted).upper()
    if numbered := [hdu for hdu in images if str(hdu.index) == asked]:
        return numbered
    named = [hdu for hdu in images if hdu.name.upper() == asked]
    if not named and asked not in (None, ALL.upper()):
        raise InputError(f"has no image HDU {wanted!r}; --array takes the number or name of: {choices}")
    candidates = named or images
    first = next((hdu for hdu in candidates if len(hdu.shape) > 1), candidates[0])
    alike = [hdu for hdu in candidates if hdu.shape[-2:] == first.shape[-2:] and len(hdu.shape) > 1]
    alike, wants_all = alike or [first], asked and not named
    chosen = alike if wants_all else [hdu for hdu in alike if _kind(hdu) == _kind(first)]
    what = f"{len(chosen)} HDUs, {first.index} to {chosen[-1].index}, are read as frames"
    if len(chosen) < len(candidates):
        what = what if len(chosen) > 1 else f"HDU {first.index} is read"
        hint = f"; --array {ALL} takes those of that shape as frames" if len(alike) > len(chosen) else ""
        file.notes.append(f"only {what}, of {len(images)} images; --array chooses among: {choices}{hint}")
    elif len(chosen) > 1 and not asked:
        file.notes.append(f"{what}; --array chooses one")
    return chosen


def _kind(hdu: Hdu) -> tuple[object, ...]:
    """Return a key that is equal for the HDUs of one recording, but not for its masks or other chips."""
    name = "" if hdu.name == "PRIMARY" else hdu.name.upper()
    numbered = _NUMBERED_FRAME.fullmatch(name)
    name_without_number = numbered[1] if numbered else name
    return name_without_number, hdu.bitpix, *map(hdu.header.get, _CHIP_OR_AMPLIFIER_KEYS)


def _stored_type(hdu: Hdu) -> np.dtype:
    if hdu.bitpix not in _TYPE_BY_BITPIX:
        raise InputError(f"has BITPIX = {hdu.bitpix}, which is not a FITS pixel type")
    return np.dtype(_TYPE_BY_BITPIX[hdu.bitpix])


def _checked_type(hdu: Hdu) -> np.dtype:
    """Check that an image can be read, and return the type of its values after BSCALE and BZERO."""
    stored = _stored_type(hdu)
    if hdu.tiled:
        limits.check_packing(math.prod(hdu.shape) * stored.itemsize, hdu.size)
        limits.check_bytes(math.prod(_tile_shape(hdu)) * stored.itemsize, limits.MAX_PIECE_BYTES, "one tile")
    if str(hdu.header.get("CTYPE3", "")).upper() == "RGB" or hdu.header.get("COLORSPC") == "RGB":
        raise InputError(IS_COLOUR)
    scaled_type, _ = _scaling(hdu.header, stored)
    return scaled_type


def _is_lossy(hdu: Hdu) -> bool:
    # ZSCALE, a keyword or a column, is the step that floats were rounded to. ZVAL1 is HCOMPRESS's scale.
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
        is_exact_offset = zero.is_integer() and abs(zero) < limits.MAX_EXACT_INTEGER
        if stored.kind != "f" and stored.itemsize < 8 and is_exact_offset:  # The sum then fits in int64.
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
