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
    """Return the arrays' names and shapes as text for a message."""
    entries = [f"{name.strip()} ({show_shape(shape)})" for name, shape in arrays]
    more = len(entries) - _MOST_LISTED
    return ", ".join(entries[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def choose_array(shapes: dict[str, Shape], wanted: str | None) -> tuple[str, tuple[str, ...]]:
    """Return the name of the numeric array to read, and a note if there was a choice."""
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
    # A list competes with the largest array from an eighth of its size. An image does so from a thousandth,
    # unless it has only the 64 values of a small table of settings.
    least = max(largest / 1000, min(64, largest / 8)) if is_image else largest / 8
    return math.prod(shape) > least


def choose_numbered(
    kind: str, shapes: Sequence[Shape], wanted: str | None, names: Sequence[str] = ()
) -> tuple[int, tuple[str, ...]]:
    """Return the number of the region or channel that is `wanted`, or else 0 with a note."""
    choices = listed((f"{n} {names[n] if names else ''}", shape) for n, shape in enumerate(shapes))
    if wanted is None:
        return 0, (f"only {kind} 0 is read; --array chooses among: {choices}",) if len(shapes) > 1 else ()
    if str(wanted) not in map(str, range(len(shapes))):
        raise InputError(f"has no {kind} {wanted!r}; --array takes {choices}")
    return int(wanted), ()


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
