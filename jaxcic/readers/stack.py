"""From an array as a file stores it to a `Source`: frame axis, choice of frames, limits and byte order."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.cameras import describe_camera
from jaxcic.readers.choosing import Shape, select_frames, show_shape
from jaxcic.readers.counts import histogram_source, rises
from jaxcic.readers.failures import errors_naming
from jaxcic.readers.keywords import Keys
from jaxcic.readers.processing import processing_notes
from jaxcic.readers.source import Header, ReadOptions, Source

# Where frames cannot be loaded one at a time, at most this many bytes of them are loaded together.
GATHER_BYTES = 64 * limits.MIB
# NumPy's kinds of numbers. Complex ones count, so that they are refused by name and not passed over.
NUMERIC_KINDS = "buifc"
IS_COLOUR = "is a colour (RGB) image, not raw camera frames"
_FEWEST_PAIRS = 8  # So many pixels rise in a row by chance only once in 8! = 40,320 times.
# A cube looks as if its frames came last if it begins with a square of this side, or if its last axis is this
# many times shorter than the others. Stricter values would ask for --frame-axis less often, and misread more.
_SMALLEST_SIDE, _MOST_ASPECT = 16, 8

Planes = Callable[[Sequence[int]], Iterator[np.ndarray]]


@dataclass(frozen=True)
class Stack:
    """An array in a file, not yet read.

    Attributes:
        shape: The axes in storage order, slowest first.
        planes: Yields planes (the last two axes) by rising index, counted over all the other axes.
        frames_are: Where the format puts the frame axis: "first" by rule, or only by habit.
        transposed: The program that wrote it shows the axes in reverse order, as MATLAB and Fortran do.
        linked: The file that holds the pixels, where that is another.
    """

    format: str
    shape: tuple[int, ...]
    dtype: np.dtype
    planes: Planes
    frames_are: Literal["first", "usually first", "usually last"] = "first"
    transposed: bool = False
    header: Header = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    linked: Path | None = None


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
    axis = frame_axes[-1]
    length, most = array.shape[axis], GATHER_BYTES // (math.prod(shape[-2:]) * array.dtype.itemsize)
    depth = max(1, min(chunks[axis], most)) if chunks else 1
    for start, within in groupby(indices, lambda index: index - index % length % depth):
        *outer, first = map(int, np.unravel_index(start, array.shape[: axis + 1]))
        slab = load(array[(*outer, slice(first, first + depth))]).reshape(-1, *shape[-2:])
        # A view would keep a whole slab or array in memory for as long as the frame is kept.
        is_view = depth > 1 or isinstance(array, np.ndarray)
        yield from (slab[index - start].copy() if is_view else slab[0] for index in within)
        del slab


def check_pixel_type(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError("holds pickled Python objects, which are never loaded: save a plain numeric array")
    if dtype.kind == "c":
        raise InputError("holds complex numbers, not camera pixels")
    if dtype.kind not in NUMERIC_KINDS:
        raise InputError(f"holds values of type {dtype}, not camera pixels")


def source_from_stack(path: Path, stack: Stack, options: ReadOptions) -> Source:
    """Check a stack against the limits and describe it, leaving its frames unread."""
    check_pixel_type(stack.dtype)
    # The shape as the program that wrote the array shows it, which is the one that its user knows.
    seen = stack.shape[::-1] if stack.transposed else stack.shape
    if not seen or min(seen) < 1:
        raise InputError(f"holds no pixels: its shape is {show_shape(seen)}")
    if stack.frames_are != "first" and (pairs := _as_pairs(stack)) is not None:
        taken = (*stack.notes, f"the {show_shape(seen)} array is taken as (value, count) pairs")
        return histogram_source(path, stack.format, pairs, lambda row: f"pair {row}", taken)
    axis, notes = _frame_axis(stack, seen, options.frame_axis)
    if axis is None:
        count, (rows, columns) = math.prod(seen[:-2]), (1, *seen)[-2:]
    else:
        count, (rows, columns) = seen[axis], seen[:axis] + seen[axis + 1 :]
    limits.check_frames(count, rows, columns)
    chosen = select_frames(count, options.frames)
    dtype = np.dtype(np.uint8) if stack.dtype.kind == "b" else stack.dtype.newbyteorder("=")
    stored_axis = 0 if axis is None else 2 - axis if stack.transposed else axis

    def frames(numbers: Sequence[int] | None = None) -> Iterator[np.ndarray]:
        wanted = chosen if numbers is None else [chosen[number] for number in numbers]
        with errors_naming(path):
            for plane in _gather(stack, stored_axis, wanted) if stored_axis else stack.planes(wanted):
                frame = plane.T if stack.transposed else plane
                yield np.ascontiguousarray(frame, dtype).reshape(rows, columns)

    return Source(
        path,
        stack.format,
        (len(chosen), rows, columns),
        dtype,
        frames,
        describe_camera(stack.header, (rows, columns)),
        spatial=len(seen) > 1,
        header=stack.header,
        notes=stack.notes + notes + processing_notes(Keys(stack.header)),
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


def _frame_axis(stack: Stack, seen: Shape, wanted: int | None) -> tuple[int | None, tuple[str, ...]]:
    """Return the frame axis of a cube, as its writer counts axes, or None if it is no cube."""
    if len(seen) > 3:
        if stack.transposed or wanted not in (None, 0) or (stack.frames_are != "first" and _has_colour(seen)):
            raise InputError(f"has shape {show_shape(seen)}: save grey frames in three dimensions or fewer")
        if sum(length > 1 for length in seen[:-2]) > 1:
            return None, (f"all planes of the {show_shape(seen)} array are taken as frames",)
    if len(seen) != 3:
        return None, ()
    if wanted is not None:
        if not -3 <= wanted < 3:
            raise InputError(f"--frame-axis is {wanted}, but the array has axes 0, 1 and 2")
        return wanted % 3, ()
    axis = _evident_axis(stack, seen)
    if axis is None:
        colour = " A colour (RGB) image cannot be used." if _has_colour(seen) else ""
        raise InputError(
            f"has shape {show_shape(seen)}, and does not say which axis counts frames: "
            f"give --frame-axis 0 ({seen[0]} frames) or --frame-axis 2 ({seen[2]} frames).{colour}"
        )
    if axis == 0 and stack.frames_are != "usually last":
        return 0, ()
    return axis, (f"axis {axis} of {show_shape(seen)} is taken to count frames; --frame-axis changes that",)


def _has_colour(shape: Shape) -> bool:
    """Return whether the last axis may hold the three or four components of a colour image."""
    return shape[-1] in (3, 4) and min(shape[-3:-1]) > 4


def _evident_axis(stack: Stack, shape: Shape) -> int | None:
    """Return the frame axis that the format's habit gives, or None if the shape casts doubt on it."""
    first, middle, last = shape
    if stack.frames_are == "first" or first == 1:
        return 0
    if last == 1:
        return 2
    if stack.frames_are == "usually first":
        is_square, is_short = first == middle >= _SMALLEST_SIDE, _MOST_ASPECT * last <= min(first, middle)
        ambiguous = middle != last and (is_square or is_short)
        return None if ambiguous or _has_colour(shape) else 0
    if _has_colour(shape) and stack.dtype.itemsize == 1:
        return None
    return 2 if first == middle or (middle != last and last < min(first, middle)) else None


def _gather(stack: Stack, axis: int, chosen: Sequence[int]) -> Iterator[np.ndarray]:
    """Yield frames along axis 1 or 2 of a stored cube, each of which has a line in every plane."""
    limits.check_bytes(math.prod(stack.shape[1:]) * stack.dtype.itemsize, limits.MAX_PIECE_BYTES, "a plane")
    lines, length = stack.shape[0], stack.shape[3 - axis]
    batch = max(1, GATHER_BYTES // (lines * length * stack.dtype.itemsize))
    for start in range(0, len(chosen), batch):
        part = np.array(chosen[start : start + batch])
        block = np.empty((len(part), lines, length), stack.dtype)
        for line, plane in enumerate(stack.planes(range(lines))):
            block[:, line] = (plane if axis == 1 else plane.T)[part]
        yield from (frame.copy() for frame in block)
        del block
