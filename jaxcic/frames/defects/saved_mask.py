"""The pixels that were left out of each frame, written as a FITS cube."""

import os
import zlib
from pathlib import Path

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.cropping import Cutout
from jaxcic.frames.defects.step import Cleaned, Step
from jaxcic.frames.options import DataOptions
from jaxcic.output import check_output, whole_file
from jaxcic.version import __version__

_COMMENT = "1 where a pixel of the region was left out; a plane for each frame."


class SavedMask(Step):
    """Holds the masks compressed, since only the last pass is written."""

    def start(self) -> None:
        self._masks: list[bytes] = []
        self._shape: tuple[int, ...] = ()
        if self.options.save_mask is not None:
            _check_target(Path(self.options.save_mask), self.options)

    def skip(self, cutout: Cutout) -> None:
        for _ in range(len(cutout.pixels) // cutout.shape[0]):
            self.add(np.ones(cutout.shape, bool))

    def apply(self, cleaned: Cleaned) -> Cleaned:
        if self.options.save_mask is not None:
            frame = cleaned.frame
            bad = np.zeros(frame.codes.shape, bool) if frame.bad is None else frame.bad
            for mask in bad.reshape(-1, *cleaned.cutout.shape):
                self.add(mask)
        return cleaned

    def add(self, mask: np.ndarray) -> None:
        if self.options.save_mask is None:
            return
        self._shape = self._shape or mask.shape
        if mask.shape != self._shape:
            raise InputError(
                f"{self.options.save_mask}: frames of shapes {self._shape} and {mask.shape} make no cube"
            )
        self._masks.append(zlib.compress(np.packbits(mask).tobytes(), 1))

    def finish(self, pixels: int) -> None:
        if self.options.save_mask is None:
            return
        if not self._masks:
            raise InputError(f"{self.options.save_mask}: there are no frames to write a mask for")
        from astropy.io import fits

        rows, columns = self._shape
        header = fits.PrimaryHDU(np.zeros((1, 1, 1), np.uint8)).header
        header.update(NAXIS1=columns, NAXIS2=rows, NAXIS3=len(self._masks), CREATOR=f"jaxcic {__version__}")
        header["COMMENT"] = _COMMENT
        with whole_file(self.options.save_mask) as path, fits.StreamingHDU(str(path), header) as cube:
            for packed in self._masks:
                cube.write(
                    np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), count=rows * columns)
                )


def _check_target(path: Path, options: DataOptions) -> None:
    """Only an earlier mask is replaced: frames that jaxcic simulated may be the input."""
    check_output(
        path, [given for given in (options.mask, options.master_bias) if isinstance(given, str | os.PathLike)]
    )
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as stream:
            if _COMMENT.encode() not in stream.read(2880):
                raise InputError(
                    f"{path}: is not a saved mask, and will not be overwritten; choose another name"
                )
