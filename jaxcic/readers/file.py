"""The file that a reader is given: its bytes, the choice among its arrays, and the notes for the user."""

import gzip
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, cast

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.source import ReadOptions

ALL = "all"  # Given to `--array`, this reads every TIFF channel, or every FITS image of one shape.
_MOST_LISTED = 20

Shape = tuple[int, ...]


class InputFile:
    """A file that is being opened. Its reader adds to `notes` what the user should know of how it is read."""

    def __init__(self, path: Path, options: ReadOptions = ReadOptions()) -> None:  # noqa: B008
        self.path, self.options, self.size = path, options, path.stat().st_size
        self.gzipped = self.stored_bytes(0, 2) == b"\x1f\x8b"
        self.notes: list[str] = []

    def stored_bytes(self, offset: int, length: int) -> bytes:
        """Return bytes as they are on disk, without unpacking them."""
        with self.path.open("rb") as stream:
            stream.seek(offset)
            return stream.read(length)

    def open(self) -> IO[bytes]:
        """Return a stream of the file's bytes, which unpacks them if the file is gzipped."""
        return cast(IO[bytes], gzip.open(self.path)) if self.gzipped else self.path.open("rb")

    def check_holds(self, needed: int) -> None:
        """Refuse the file if its stream cannot be as long as `needed` bytes."""
        check = limits.check_packing if self.gzipped else limits.check_present
        check(needed, self.size)

    def choose_array(self, shapes: dict[str, Shape], wanted: str | None) -> str:
        """Return the name of the array that is `wanted`, or else of the only one that can be the frames."""
        arrays = [(name, shape) for name, shape in shapes.items() if all(shape)]
        arrays.sort(key=lambda name_and_shape: -math.prod(name_and_shape[1]))
        if not arrays:
            raise InputError("holds no numeric array")
        if wanted is not None:
            if wanted not in shapes:
                raise InputError(f"has no numeric array {wanted!r}; --array takes {listed(arrays)}")
            return wanted
        name, largest = arrays[0]
        if others := [(key, shape) for key, shape in arrays[1:] if _may_be_frames(shape, math.prod(largest))]:
            raise InputError(f"holds several arrays; choose one with --array: {listed([arrays[0], *others])}")
        if len(shapes) > 1:
            self.notes.append(f"read {name}, the largest of {len(shapes)} arrays")
        return name

    def choose_numbered(
        self, kind: str, shapes: Sequence[Shape], wanted: str | None, names: Sequence[str] = ()
    ) -> int:
        """Return the index of the `wanted` channel, stack or region of interest (the `kind`), or else 0."""
        choices = listed((f"{n} {names[n] if names else ''}", shape) for n, shape in enumerate(shapes))
        if wanted is not None and str(wanted) not in map(str, range(len(shapes))):
            raise InputError(f"has no {kind} {wanted!r}; --array takes {choices}")
        if wanted is None and len(shapes) > 1:
            self.notes.append(f"only {kind} 0 is read; --array chooses among: {choices}")
        return int(wanted or 0)


def _may_be_frames(shape: Shape, largest: int) -> bool:
    """Return whether an array is too big for settings or time stamps. The biggest has `largest` values."""
    is_image = sum(length > 1 for length in shape) >= 2
    # These sizes are judgements. Any array over 1/8 of the largest may be frames. So may an image over 1/1000
    # of it, unless it has 64 values or fewer, as a small table of settings does.
    least = max(largest / 1000, min(64, largest / 8)) if is_image else largest / 8
    return math.prod(shape) > least


def select_frames(count: int, frames: slice | None) -> range:
    """Return the indices that `ReadOptions.frames` picks out of `count` frames."""
    if frames is None:
        return range(count)
    if frames.step is not None and frames.step < 1:
        raise InputError("the step of --frames must be positive")
    chosen = range(count)[frames]
    if not chosen:
        raise InputError(f"--frames selects none of its {count} frames, which are counted from 0")
    return chosen


def show_shape(shape: Shape) -> str:
    return " × ".join(map(str, shape)) or "scalar"


def listed(arrays: Iterable[tuple[str, Shape]]) -> str:
    entries = [f"{name.strip()} ({show_shape(shape)})" for name, shape in arrays]
    more = len(entries) - _MOST_LISTED
    return ", ".join(entries[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")
