"""Planes that lie one after another in a stream of bytes, plain or gzipped."""

import gzip
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.stack import Stack

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    """Return a file's bytes, unpacked on the way if it is gzipped."""
    return cast(IO[bytes], gzip.open(path)) if is_gzipped(path) else path.open("rb")


def size_check(path: Path) -> Callable[[int], None]:
    """Return a function that refuses the file if it cannot hold a given number of bytes."""
    check, size = limits.check_packing if is_gzipped(path) else limits.check_present, path.stat().st_size
    return lambda needed: check(needed, size)


@dataclass(frozen=True)
class Layout:
    """Where an array lies in a stream. `stride` is the bytes from plane to plane, if they have gaps."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    stride: int | None = None

    @property
    def plane_bytes(self) -> int:
        return math.prod(self.shape[-2:]) * self.dtype.itemsize

    def start(self, plane: int) -> int:
        return self.offset + plane * (self.stride or self.plane_bytes)

    @property
    def end(self) -> int:
        return self.start(math.prod(self.shape[:-2]) - 1) + self.plane_bytes

    def stack(self, name: str, path: Path, **described: Any) -> Stack:
        """Return the `Stack` of this array in an uncompressed file, whose format is `name`."""
        limits.check_present(self.end, path.stat().st_size)
        return Stack(name, self.shape, self.dtype, partial(self.planes, lambda: path.open("rb")), **described)

    def planes(self, opener: Opener, indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield planes in one forward pass over the stream, so that nothing is unpacked twice."""
        with opener() as stream:
            for index in indices:
                plane = self.read(stream, index)
                if stream.tell() == self.end:
                    verify_checksum(stream)
                yield plane

    def read(self, stream: IO[bytes], index: int) -> np.ndarray:
        stream.seek(self.start(index))
        plane = np.empty(self.shape[-2:], self.dtype)
        if stream.readinto(plane.reshape(-1).view(np.uint8)) < plane.nbytes:  # type: ignore[attr-defined]
            raise InputError(f"is truncated: it ends within frame {index}")
        return plane


def verify_checksum(stream: IO[bytes]) -> None:
    """Read past any padding to the end, where a compressed stream verifies its checksum."""
    stream.read(limits.MIB)
