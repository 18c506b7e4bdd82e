"""Which of a file's arrays, channels and frames to read: `--array` and `--frames`."""

import math
from collections.abc import Iterable, Sequence

from jaxcic.errors import InputError

# What `ReadOptions.array` is to read every channel, or every HDU of one shape.
ALL = "all"
_MOST_LISTED = 20

Shape = tuple[int, ...]


def show_shape(shape: Shape) -> str:
    return " × ".join(map(str, shape)) or "scalar"


def listed(arrays: Iterable[tuple[str, Shape]]) -> str:
    """Names and shapes, for a message."""
    entries = [f"{name.strip()} ({show_shape(shape)})" for name, shape in arrays]
    more = len(entries) - _MOST_LISTED
    return ", ".join(entries[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def choose_array(shapes: dict[str, Shape], wanted: str | None) -> tuple[str, tuple[str, ...]]:
    """The name of the array to read, out of a file's numeric arrays, and a note if there was a choice."""
    arrays = sorted((each for each in shapes.items() if all(each[1])), key=lambda each: -math.prod(each[1]))
    if not arrays:
        raise InputError("holds no numeric array")
    if wanted is not None:
        if wanted not in shapes:
            raise InputError(f"has no numeric array {wanted!r}; --array takes {listed(arrays)}")
        return wanted, ()
    name, largest = arrays[0]
    if others := [each for each in arrays[1:] if _may_be_frames(each[1], math.prod(largest))]:
        raise InputError(f"holds several arrays; choose one with --array: {listed([arrays[0], *others])}")
    return name, (f"read {name}, the largest of {len(shapes)} arrays",) if len(shapes) > 1 else ()


def _may_be_frames(shape: Shape, largest: int) -> bool:
    """Tell other frames from settings, time stamps and axes, which are far smaller or are not images."""
    is_image = sum(length > 1 for length in shape) >= 2
    return math.prod(shape) > (max(largest / 1000, min(64, largest / 8)) if is_image else largest / 8)


def choose_numbered(
    kind: str, shapes: Sequence[Shape], wanted: str | None, names: Sequence[str] = ()
) -> tuple[int, tuple[str, ...]]:
    """Which of a file's regions or channels to read: the first, with a note, unless one is asked for."""
    choices = listed((f"{n} {names[n] if names else ''}", shape) for n, shape in enumerate(shapes))
    if wanted is None:
        return 0, (f"only {kind} 0 is read; --array chooses among: {choices}",) if len(shapes) > 1 else ()
    if str(wanted) not in map(str, range(len(shapes))):
        raise InputError(f"has no {kind} {wanted!r}; --array takes {choices}")
    return int(wanted), ()


def select_frames(count: int, frames: slice | None) -> range:
    """The indices that `ReadOptions.frames` picks out of `count` frames."""
    if frames is None:
        return range(count)
    if frames.step is not None and frames.step < 1:
        raise InputError("the step of --frames must be positive")
    chosen = range(count)[frames]
    if not chosen:
        raise InputError(f"--frames selects none of its {count} frames, which are counted from 0")
    return chosen
