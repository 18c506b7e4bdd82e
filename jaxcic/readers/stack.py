"""From an array as a file stores it to a `Source`: frame axis, choice of frames, limits and byte order.

A `Source` yields a file's frames one at a time, and a cube is an array with three axes. A plane spans the
last two axes as stored. Planes are the frames, unless one of those two axes is the one that counts frames.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.cameras import describe_camera
from jaxcic.readers.counts import histogram_source, rises
from jaxcic.readers.failures import errors_naming
from jaxcic.readers.file import InputFile, Shape, select_frames, show_shape
from jaxcic.readers.keywords import Keys
from jaxcic.readers.processing import processing_notes
from jaxcic.readers.source import Header, Source

# Where frames cannot be loaded one at a time, at most this many bytes of them are loaded together.
GATHER_BYTES = 64 * limits.MIB
# NumPy's kinds of numbers. Complex arrays are included, so that they are refused with a reason, not ignored.
NUMERIC_KINDS = "buifc"
IS_COLOUR = "is a colour (RGB) image, not raw camera frames"
_FEWEST_PAIRS = 8  # In a histogram. Eight pixels would be in rising order by chance once in 8! = 40,320.
# A cube's frames may come last, so --frame-axis is required, if its first two axes are equal and at least
# `_SMALLEST_SIDE`, or are both `_MOST_ASPECT` times the last or more. Larger values would misread more cubes.
_SMALLEST_SIDE, _MOST_ASPECT = 16, 8


@dataclass(frozen=True)
class Stack:
    """An array in a file, not yet read.

    Attributes:
        shape: The axes in storage order, slowest first.
        planes: Yields planes (the last two axes) by rising index, counted over all the other axes.
        frames_are: Where the frame axis is: "first" by the format's rule, "usually …" in npy, HDF5 or MATLAB.
        transposed: The program that wrote it shows the axes in reverse order, as MATLAB and Fortran do.
        linked: The file that holds the pixels, where the opened file only links to them.
    """

    format: str
    shape: tuple[int, ...]
    dtype: np.dtype
    planes: Callable[[Sequence[int]], Iterator[np.ndarray]]
    frames_are: Literal["first", "usually first", "usually last"] = "first"
    transposed: bool = False
    header: Header = field(default_factory=dict)
    linked: Path | None = None


@dataclass(frozen=True)
class Layout:
    """Where an array lies in a stream of bytes. `stride` is the bytes from plane to plane, gaps included."""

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

    def stack(self, name: str, file: InputFile, header: Header) -> Stack:
        """Return the `Stack` of this array in an uncompressed file, whose format is `name`."""
        limits.check_present(self.end, file.size)
        planes = partial(self.planes, lambda: file.path.open("rb"))
        return Stack(name, self.shape, self.dtype, planes, header=header)

    def planes(self, open_stream: Callable[[], IO[bytes]], indices: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield planes in one forward pass over the stream, so that nothing is unpacked twice."""
        with open_stream() as stream:
            for index in indices:
                plane = self.read(stream, index)
                verify_checksum_at(self.end, stream)
                yield plane

    def read(self, stream: IO[bytes], index: int) -> np.ndarray:
        stream.seek(self.start(index))
        plane = np.empty(self.shape[-2:], self.dtype)
        if stream.readinto(plane.reshape(-1).view(np.uint8)) < plane.nbytes:  # type: ignore[attr-defined]
            raise InputError(f"is truncated: it ends within frame {index}")
        return plane


def verify_checksum_at(end: int, stream: IO[bytes]) -> None:
    """Read on if the stream is at `end`, where the pixels stop, so that gzip or zip tests its checksum."""
    if stream.tell() == end:
        stream.read(limits.MIB)


def array_planes(
    array: Any, indices: Iterable[int], shape: Shape = (), chunks: Any = None, load: Callable = np.asarray
) -> Iterator[np.ndarray]:
    """Yield planes of anything that can be sliced like an array, in memory or in a file.

    `shape` is the array's, but may leave out axes of length 1. Where the array is stored in `chunks` of
    that shape, planes are loaded in slabs of one chunk's depth, so that each chunk is unpacked once.
    `load` turns a slice into a NumPy array.
    """
    shape = shape or array.shape
    long_axes = [axis for axis, length in enumerate(array.shape) if length > 1]
    frame_axes = long_axes[: sum(length > 1 for length in shape[:-2])]
    if not frame_axes:
        yield from (load(array[...]).reshape(shape[-2:]).copy() for _ in indices)
        return
    axis = frame_axes[-1]  # Slabs are cut along this axis. `start` is the index of a slab's first plane.
    length, max_depth = array.shape[axis], GATHER_BYTES // (math.prod(shape[-2:]) * array.dtype.itemsize)
    depth = max(1, min(chunks[axis], max_depth)) if chunks else 1
    for start, in_slab in groupby(indices, lambda index: index - index % length % depth):
        *outer, first = map(int, np.unravel_index(start, array.shape[: axis + 1]))
        slab = load(array[(*outer, slice(first, first + depth))]).reshape(-1, *shape[-2:])
        # A view would keep a whole slab or array in memory for as long as the frame is kept.
        is_view = depth > 1 or isinstance(array, np.ndarray)
        yield from (slab[index - start].copy() if is_view else slab[0] for index in in_slab)
        del slab  # Free it before the next is loaded.


def check_pixel_type(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError("holds pickled Python objects, which are never loaded: save a plain numeric array")
    if dtype.kind == "c":
        raise InputError("holds complex numbers, not camera pixels")
    if dtype.kind not in NUMERIC_KINDS:
        raise InputError(f"holds values of type {dtype}, not camera pixels")


def source_from_stack(file: InputFile, stack: Stack) -> Source:
    """Check a stack against the size limits and describe it, leaving its frames unread."""
    check_pixel_type(stack.dtype)
    # The shape as the program that wrote the array shows it, which is the one that its user knows.
    shape = stack.shape[::-1] if stack.transposed else stack.shape
    if not shape or min(shape) < 1:
        raise InputError(f"holds no pixels: its shape is {show_shape(shape)}")
    if stack.frames_are != "first" and (pairs := _as_pairs(stack)) is not None:
        file.notes.append(f"the {show_shape(shape)} array is taken as (value, count) pairs")
        return histogram_source(file, stack.format, pairs, lambda row: f"pair {row}")
    axis = _frame_axis(file, stack, shape)
    if axis is None:
        count, (rows, columns) = math.prod(shape[:-2]), (1, *shape)[-2:]
    else:
        count, (rows, columns) = shape[axis], shape[:axis] + shape[axis + 1 :]
    limits.check_frames(count, rows, columns)
    chosen = select_frames(count, file.options.frames)
    dtype = np.dtype(np.uint8) if stack.dtype.kind == "b" else stack.dtype.newbyteorder("=")
    stored_axis = 0 if axis is None else 2 - axis if stack.transposed else axis  # Reversal swaps 0 and 2.

    def frames(numbers: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        wanted = chosen if numbers is None else [chosen[number] for number in numbers]
        with errors_naming(file.path):
            read = partial(_frames_across_planes, stack, stored_axis) if stored_axis else stack.planes
            for plane in read(wanted):
                frame = plane.T if stack.transposed else plane
                yield np.ascontiguousarray(frame, dtype).reshape(rows, columns)

    return Source(
        file.path,
        stack.format,
        (len(chosen), rows, columns),
        dtype,
        frames,
        describe_camera(stack.header, (rows, columns)),
        spatial=len(shape) > 1,  # A list of values says nothing about which pixels are neighbours.
        header=stack.header,
        notes=(*file.notes, *processing_notes(Keys(stack.header))),
        linked=stack.linked,
    )


def _as_pairs(stack: Stack) -> np.ndarray | None:
    """Return (value, count) pairs, if the array has two rows or columns and the first rises throughout."""
    length = max(stack.shape)
    if sorted(stack.shape) != [2, length] or not _FEWEST_PAIRS <= length <= limits.MAX_TEXT_LINES:
        return None
    (array,) = stack.planes(range(1))
    pairs = array if stack.shape[1] == 2 else array.T
    return pairs if rises(pairs[:, 0]) else None


def _frame_axis(file: InputFile, stack: Stack, shape: Shape) -> int | None:
    """Return the frame axis of a cube, as its writer counts axes, or None if it is no cube."""
    wanted = file.options.frame_axis
    if len(shape) > 3:
        may_be_colour = stack.frames_are != "first" and _has_colour(shape)
        if stack.transposed or wanted not in (None, 0) or may_be_colour:
            raise InputError(f"has shape {show_shape(shape)}: save grey frames in three dimensions or fewer")
        if sum(length > 1 for length in shape[:-2]) > 1:
            file.notes.append(f"all planes of the {show_shape(shape)} array are taken as frames")
    if len(shape) != 3:
        return None
    if wanted is not None:
        if not -3 <= wanted < 3:
            raise InputError(f"--frame-axis is {wanted}, but the array has axes 0, 1 and 2")
        return wanted % 3
    axis = _conventional_axis(stack, shape)
    if axis is None:
        colour = " A colour (RGB) image cannot be used." if _has_colour(shape) else ""
        raise InputError(
            f"has shape {show_shape(shape)}, and does not say which axis counts frames: "
            f"give --frame-axis 0 ({shape[0]} frames) or --frame-axis 2 ({shape[2]} frames).{colour}"
        )
    if axis != 0 or stack.frames_are == "usually last":
        file.notes.append(
            f"axis {axis} of {show_shape(shape)} is taken to count frames; --frame-axis changes that"
        )
    return axis


def _has_colour(shape: Shape) -> bool:
    """Return whether the last axis may hold the three or four components of a colour image."""
    return shape[-1] in (3, 4) and min(shape[-3:-1]) > 4  # Its rows and columns outnumber its components.


def _conventional_axis(stack: Stack, shape: Shape) -> int | None:
    """Return the frame axis by the format's convention, or None if the shape suggests another."""
    first, middle, last = shape
    if stack.frames_are == "first" or first == 1:
        return 0
    if last == 1:
        return 2
    if stack.frames_are == "usually first":
        is_square, is_short = first == middle >= _SMALLEST_SIDE, _MOST_ASPECT * last <= min(first, middle)
        ambiguous = middle != last and (is_square or is_short)
        return None if ambiguous or _has_colour(shape) else 0
    # Frames usually come last in this format. That is accepted if the first two axes are equal or the last is
    # the shortest, unless the cube may be an 8-bit colour image.
    if _has_colour(shape) and stack.dtype.itemsize == 1:
        return None
    return 2 if first == middle or (middle != last and last < min(first, middle)) else None


def _frames_across_planes(stack: Stack, axis: int, chosen: Sequence[int]) -> Iterator[np.ndarray]:
    """Yield frames along axis 1 or 2 of a stored cube, each of which has a line in every plane."""
    limits.check_bytes(math.prod(stack.shape[1:]) * stack.dtype.itemsize, limits.MAX_PIECE_BYTES, "a plane")
    lines, length = stack.shape[0], stack.shape[2 if axis == 1 else 1]
    batch = max(1, GATHER_BYTES // (lines * length * stack.dtype.itemsize))
    for start in range(0, len(chosen), batch):
        part = np.array(chosen[start : start + batch])
        block = np.empty((len(part), lines, length), stack.dtype)
        for line, plane in enumerate(stack.planes(range(lines))):
            block[:, line] = (plane if axis == 1 else plane.T)[part]
        yield from (frame.copy() for frame in block)
        del block
