"""The pixels that were left out of each frame, written as a FITS cube."""

import os
import zlib
from pathlib import Path

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.cropping import Cutout
from jaxcic.frames.options import DataOptions
from jaxcic.output import check_output, whole_file
from jaxcic.version import __version__

_COMMENT = "1 where a pixel of the region was left out; a plane for each frame."


class SavedMask:
    """Collects each frame's mask if `save_mask` is set. The masks are held compressed until `write`."""

    def __init__(self, options: DataOptions) -> None:
        self._path = options.save_mask
        self._masks: list[bytes] = []
        self._shape: tuple[int, ...] = ()
        if self._path is not None:
            _check_target(Path(self._path), options)

    def add(self, cutout: Cutout, bad: np.ndarray | None) -> None:
        """Add the mask of a `cutout`: one frame's region, or several stacked. None means all are good."""
        if self._path is None:
            return
        self._shape = self._shape or cutout.shape
        if cutout.shape != self._shape:
            raise InputError(f"{self._path}: frames of shapes {self._shape} and {cutout.shape} make no cube")
        bad = np.zeros(cutout.pixels.shape, bool) if bad is None else bad
        for mask in bad.reshape(-1, *self._shape):
            self._masks.append(zlib.compress(np.packbits(mask).tobytes(), 1))

    def write(self) -> None:
        if self._path is None:
            return
        if not self._masks:
            raise InputError(f"{self._path}: there are no frames to write a mask for")
        from astropy.io import fits

        rows, columns = self._shape
        header = fits.PrimaryHDU(np.zeros((1, 1, 1), np.uint8)).header
        header.update(NAXIS1=columns, NAXIS2=rows, NAXIS3=len(self._masks), CREATOR=f"jaxcic {__version__}")
        header["COMMENT"] = _COMMENT
        with whole_file(self._path) as path, fits.StreamingHDU(str(path), header) as cube:
            for packed in self._masks:
                bits = np.frombuffer(zlib.decompress(packed), np.uint8)
                cube.write(np.unpackbits(bits, count=rows * columns))


def _check_target(path: Path, options: DataOptions) -> None:
    """Refuse to overwrite any file but an earlier mask, since it might hold the frames being read."""
    inputs = [given for given in (options.mask, options.master_bias) if isinstance(given, str | os.PathLike)]
    check_output(path, inputs)
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as stream:
            header = stream.read(2880)  # One FITS header block.
        if _COMMENT.encode() not in header:
            raise InputError(f"{path}: is not a saved mask, and will not be overwritten; choose another name")
