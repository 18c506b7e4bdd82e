"""Frames kept in a scratch file between two passes."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from jaxcic.errors import InputError
from jaxcic.output import PathLike


class Spool:
    """Float32 frames of one shape. Once all are added, they can be read many times."""

    def __init__(self, shape: tuple[int, ...], file: IO[bytes]) -> None:
        self.shape, self.frames, self._file = shape, 0, file

    def add(self, frame: np.ndarray) -> None:
        self.frames += 1
        self._file.write(np.ascontiguousarray(frame).data)

    def read(self, every: int = 1) -> Iterator[np.ndarray]:
        """Yield the frames in order, with a stride of `every`."""
        for number in range(0, self.frames, every):
            frame = np.empty(self.shape, np.float32)
            self._file.seek(number * frame.nbytes)
            self._file.readinto(frame)  # type: ignore[attr-defined]
            yield frame


@contextmanager
def spool_for(shape: tuple[int, ...], out: PathLike | None) -> Iterator[Spool]:
    """Open the scratch file, beside any output, since the system's temporary folder may be in memory."""
    try:
        with tempfile.TemporaryFile(dir=None if out is None else Path(out).parent) as file:
            yield Spool(shape, file)
    except OSError as error:
        place = out or tempfile.gettempdir()
        raise InputError(f"{place}: cannot be written: {error.strerror or error}") from error
