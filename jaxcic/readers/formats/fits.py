"""FITS images and cubes: plain, gzipped or tile-compressed."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.binary import Layout, check_holds, open_bytes
from jaxcic.readers.formats.fits_headers import Unit, scan_units
from jaxcic.readers.keywords import Header, as_number
from jaxcic.readers.source import ReadOptions
from jaxcic.readers.stack import Planes, Stack, show_shape

_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# Entries of the primary header that describe its own pixels, and so do not pass to an extension.
_NOT_INHERITED = ("BZERO", "BSCALE", "BLANK", "BUNIT", "NAXIS1", "NAXIS2", "NAXIS3")


def read(path: Path, options: ReadOptions) -> Stack:
    units, scan_notes = scan_units(path)
    unit, choice_notes = _choose(units, options.array)
    bitpix = unit.header.get("ZBITPIX" if unit.tiled else "BITPIX")
    if bitpix not in _STORED_TYPES:
        raise InputError(f"has BITPIX = {bitpix}, which is not a FITS pixel type")
    stored = np.dtype(_STORED_TYPES[int(bitpix)])
    check_holds(path, unit.offset + unit.size)
    stored_planes: Planes
    if unit.tiled:
        _check_tiles(unit, stored)
        stored_planes = partial(_tiled_planes, path, unit)
    else:
        stored_planes = partial(Layout(unit.offset, unit.shape, stored).planes, partial(open_bytes, path))
    dtype, scale = _scaling(unit.header, stored)
    inherited = {key: value for key, value in units[0].header.items() if key not in _NOT_INHERITED}
    if str(unit.header.get("CTYPE3", "")).upper() == "RGB" or unit.header.get("COLORSPC") == "RGB":
        raise InputError("is a colour (RGB) image, not raw camera frames")

    def planes(indices: range) -> Iterator[np.ndarray]:
        yield from (scale(plane) for plane in stored_planes(indices))

    notes = choice_notes + scan_notes + unit.notes
    return Stack("FITS", unit.shape, dtype, planes, header=inherited | unit.header, notes=notes)


def _choose(units: list[Unit], wanted: str | None) -> tuple[Unit, tuple[str, ...]]:
    images = [unit for unit in units if unit.shape and min(unit.shape) > 0]
    if not images:
        raise InputError("holds no image: its HDUs are empty or are tables")
    listed = ", ".join(
        f"{unit.index} {unit.name}".strip() + f" ({show_shape(unit.shape)})" for unit in images[:20]
    )
    if wanted is not None:
        for unit in images:
            if str(wanted).upper() in (str(unit.index), unit.name.upper()):
                return unit, ()
        raise InputError(f"has no image HDU {wanted!r}; --array takes the number or name of: {listed}")
    unit = next((unit for unit in images if len(unit.shape) > 1), images[0])
    if len(images) == 1:
        return unit, ()
    return unit, (f"only HDU {unit.index} is read, of {len(images)} images; --array chooses among: {listed}",)


def _scaling(header: Header, stored: np.dtype) -> tuple[np.dtype, Callable[[np.ndarray], np.ndarray]]:
    """The type of the true pixel values, and the function that gives them from the stored ones."""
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


def _check_tiles(unit: Unit, stored: np.dtype) -> None:
    limits.check_packing(math.prod(unit.shape) * stored.itemsize, unit.size)
    limits.check_bytes(math.prod(_tile_shape(unit)) * stored.itemsize, limits.MAX_PIECE_BYTES, "one tile")


def _tile_shape(unit: Unit) -> list[int]:
    return [int(unit.header.get(f"ZTILE{axis}", 1)) for axis in range(len(unit.shape), 0, -1)]


def _tiled_planes(path: Path, unit: Unit, indices: range) -> Iterator[np.ndarray]:
    from astropy.io import fits

    # A tile may span several frames, which are then unpacked together.
    depth = max(1, _tile_shape(unit)[0]) if len(unit.shape) == 3 else 1
    with open_bytes(path) as stream:
        with warnings.catch_warnings(action="ignore"):
            hdus = fits.open(stream, memmap=False, do_not_scale_image_data=True, uint=False)
            section = hdus[unit.index].section
        loaded, slab = -1, np.empty(0)
        for index in indices:
            if len(unit.shape) != 3:
                yield section[(*map(int, np.unravel_index(index, unit.shape[:-2])), ...)]
                continue
            if index // depth != loaded:
                loaded = index // depth
                slab = section[loaded * depth : (loaded + 1) * depth]
            yield slab[index % depth]
