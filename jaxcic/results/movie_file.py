"""Movies written a frame at a time, as FITS or as TIFF for ImageJ."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcic.errors import InputError
from jaxcic.output import PathLike, check_output, whole_file
from jaxcic.results.products import CREATOR

_FITS, _TIFF = (".fits", ".fit", ".fts"), (".tif", ".tiff")
_FITS_BLOCK = 2880


class Plane(NamedTuple):
    """One movie: its FITS name and unit, and its float32 frames, which may be read only once."""

    name: str
    unit: str
    frames: Iterable[np.ndarray]


def output_paths(out: PathLike, names: Sequence[str], inputs: Sequence[PathLike]) -> list[Path]:
    """Return the checked files for planes of these names. In TIFF each plane is a file of its own."""
    path = Path(out)
    if path.suffix.lower() not in (*_FITS, *_TIFF):
        raise InputError(f"{path}: a movie's name must end in .fits or .tif")
    others = names[1:] if path.suffix.lower() in _TIFF else ()
    paths = [path, *(path.with_stem(f"{path.stem}_{name.lower()}") for name in others)]
    for each in paths:
        check_output(each, inputs)
    return paths


def write_movie(
    paths: list[Path], planes: list[Plane], shape: tuple[int, ...], header: Any, extensions: list[Any]
) -> None:
    """Write all the files or none. Only FITS takes the further `extensions`."""
    with ExitStack() as stack:
        scratches = [stack.enter_context(whole_file(each)) for each in paths]
        if paths[0].suffix.lower() in _FITS:
            _write_fits(scratches[0], planes, shape, header, extensions)
        else:
            for scratch, plane in zip(scratches, planes, strict=True):
                _write_tiff(scratch, plane, shape, header)


def _write_fits(
    path: Path, planes: list[Plane], shape: tuple[int, ...], header: Any, extensions: list[Any]
) -> None:
    from astropy.io import fits

    swapped = np.empty(shape[1:], ">f4")
    # Astropy's StreamingHDU would add some 40 % to the whole of `photons`.
    with path.open("wb") as file:
        for plane in planes:
            first = plane is planes[0]
            own = (fits.PrimaryHDU if first else fits.ImageHDU)(np.zeros((1, 1, 1), np.float32)).header
            own.update({f"NAXIS{axis}": length for axis, length in enumerate(shape[::-1], 1)})
            own.update(EXTNAME=plane.name, BUNIT=plane.unit)
            file.write((own + header if first else own).tostring().encode("ascii"))
            for frame in plane.frames:
                swapped[:] = frame
                file.write(swapped.data)
            file.write(bytes(-file.tell() % _FITS_BLOCK))
    for hdu in extensions:
        fits.append(path, hdu.data, hdu.header, verify=False)


def _write_tiff(path: Path, plane: Plane, shape: tuple[int, ...], header: Any) -> None:
    import tifffile

    tifffile.imwrite(
        path,
        iter(plane.frames),
        # With all six of ImageJ's axes, a width of 1 is not taken for the number of colours.
        shape=(shape[0], 1, 1, *shape[1:], 1),
        dtype=np.float32,
        imagej=True,
        # This is how `check_output` recognises a file that jaxcic wrote.
        software=f"CREATOR = '{CREATOR}'",
        # Beyond 4 GB only the first frame can be indexed, which is how ImageJ writes such stacks too.
        truncate=4 * np.prod(shape, dtype=float) + 256 * shape[0] > 4e9,
        metadata={"axes": "TZCYXS", "Info": f"{plane.name}\n" + header.tostring("\n", False, False)},
    )
