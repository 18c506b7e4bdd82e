"""Movies written a frame at a time, as FITS or as TIFF for ImageJ."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.output import PathLike, check_output, whole_file
from jaxcic.results.products import CREATOR

_FITS, _TIFF = (".fits", ".fit", ".fts"), (".tif", ".tiff")
_FITS_BLOCK = 2880  # FITS pads its data to a multiple of this many bytes.
# The cubes that each mode of `photons` writes, each as its attribute of `PhotonMovie`, FITS name and unit.
# "probability" is the chance that a reading holds at least one electron.
CUBES = {
    "electrons": (("electrons", "ELECTRONS", "electron / pixel"), ("error", "ERROR", "electron / pixel")),
    "threshold": (("electrons", "COUNTS", "count / pixel"),),
    "posterior": (("electrons", "POSTERIOR", "electron / pixel"), ("probability", "PROBABILITY", "")),
}
# A cube to write: its FITS name, its unit, and its float32 frames, which may be read only once.
Cube = tuple[str, str, Iterable[np.ndarray]]


def movie_paths(out: PathLike, mode: str, inputs: Sequence[PathLike]) -> list[Path]:
    """Return the checked files for a movie of this mode. In TIFF each cube is a file of its own."""
    path = Path(out)
    if path.suffix.lower() not in (*_FITS, *_TIFF):
        raise InputError(f"{path}: a movie's name must end in .fits or .tif")
    others = CUBES[mode][1:] if path.suffix.lower() in _TIFF else ()
    paths = [path, *(path.with_stem(f"{path.stem}_{name.lower()}") for _, name, _ in others)]
    for each in paths:
        check_output(each, inputs)
    return paths


def write_movie(paths: list[Path], cubes: list[Cube], shape: tuple[int, ...], header: Any, hdus: Any) -> None:
    """Write all the files or none. Only FITS takes the further `hdus`."""
    with ExitStack() as stack:
        scratches = [stack.enter_context(whole_file(each)) for each in paths]
        if paths[0].suffix.lower() in _FITS:
            _write_fits(scratches[0], cubes, shape, header, hdus)
        else:
            for scratch, (name, _, frames) in zip(scratches, cubes, strict=True):
                _write_tiff(scratch, name, frames, shape, header)


def _write_fits(path: Path, cubes: list[Cube], shape: tuple[int, ...], header: Any, hdus: Any) -> None:
    from astropy.io import fits

    swapped = np.empty(shape[1:], ">f4")  # FITS is big-endian.
    # The bytes are written directly, since Astropy's StreamingHDU would slow `photons` by some 40 %.
    with path.open("wb") as file:
        for name, unit, frames in cubes:
            first = not file.tell()
            cards = (fits.PrimaryHDU if first else fits.ImageHDU)(np.zeros((1, 1, 1), np.float32)).header
            cards.update({f"NAXIS{axis}": length for axis, length in enumerate(shape[::-1], 1)})
            cards.update(EXTNAME=name, BUNIT=unit)
            file.write((cards + header if first else cards).tostring().encode("ascii"))
            for frame in frames:
                swapped[:] = frame
                file.write(swapped.data)
            file.write(bytes(-file.tell() % _FITS_BLOCK))
    for hdu in hdus:
        fits.append(path, hdu.data, hdu.header, verify=False)


def _write_tiff(path: Path, name: str, frames: Any, shape: tuple[int, ...], header: Any) -> None:
    import tifffile

    tifffile.imwrite(
        path,
        iter(frames),
        # With all six of ImageJ's axes, a width of 1 is not taken for the number of colours.
        shape=(shape[0], 1, 1, *shape[1:], 1),
        dtype=np.float32,
        imagej=True,
        # This is how `check_output` recognises a file that jaxcic wrote.
        software=f"CREATOR = '{CREATOR}'",
        # Beyond 4 GB only the first frame can be indexed, which is how ImageJ writes such stacks too. The
        # size allows 4 bytes for a pixel, and 256 for each frame's tags.
        truncate=4 * np.prod(shape, dtype=float) + 256 * shape[0] > 4e9,
        metadata={"axes": "TZCYXS", "Info": f"{name}\n" + header.tostring("\n", False, False)},
    )
