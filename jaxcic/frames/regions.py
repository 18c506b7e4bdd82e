"""Resolve the region of a frame that is fitted, and the prescan that gives each row's bias."""

from typing import Any

from jaxcic.errors import InputError
from jaxcic.frames.options import DataOptions
from jaxcic.readers.source import Camera, Region


def resolve_region(region: Any, shape: tuple[int, ...], camera: Camera, role: str = "region") -> Region:
    """Return two slices with bounds inside `shape`, from text, slices or one of the camera's names."""
    parts = region
    if isinstance(region, str):
        named = {"image": camera.image, "prescan": camera.prescan, **camera.named_regions}
        parts = named.get(region.strip().lower()) or _parse(region)
        if parts is None:
            names = ", ".join(name for name, known in named.items() if known)
            choice = f" or one of {names}" if names else " (this camera has no named regions)"
            raise InputError(f"{role} {region!r} is not Y0:Y1,X0:X1{choice}")
    if not (isinstance(parts, tuple | list) and len(parts) == 2 and all(isinstance(p, slice) for p in parts)):
        raise InputError(f'{role} must be "Y0:Y1,X0:X1" or a pair of slices, not {region!r}')
    text = ",".join(":".join("" if end is None else str(end) for end in (p.start, p.stop)) for p in parts)
    frame = f"a frame of {shape[0]} rows and {shape[1]} columns"
    bounds = []
    for part, length in zip(parts, shape, strict=True):
        try:
            start, stop, step = part.indices(length)
        except (TypeError, ValueError):
            raise InputError(f"{role} {text} must have whole numbers as bounds") from None
        if step != 1:
            raise InputError(f"{role} {text} cannot have a step")
        if start >= stop:
            raise InputError(f"{role} {text} is empty in {frame}")
        if any(end is not None and abs(end) > length for end in (part.start, part.stop)):
            raise InputError(f"{role} {text} reaches outside {frame}")
        bounds.append(slice(start, stop))
    return bounds[0], bounds[1]


def _parse(text: str) -> Region | None:
    try:
        (top, bottom), (left, right) = (
            [int(end) if end.strip() else None for end in part.split(":")] for part in text.split(",")
        )
    except ValueError:
        return None
    return slice(top, bottom), slice(left, right)


def frame_layout(
    shape: tuple[int, ...], camera: Camera, options: DataOptions
) -> tuple[Region, Region | None]:
    """Return the region to fit, and the prescan pixels of the same rows, if there are any."""
    chosen = camera.image if options.region is None else options.region
    whole = (slice(0, shape[0]), slice(0, shape[1]))
    rows, columns = whole if chosen is None else resolve_region(chosen, shape, camera)
    given = options.prescan is not None
    if not given and (camera.prescan is None or not options.wants("row_bias")):
        return (rows, columns), None
    prescan = options.prescan if given else camera.prescan
    prescan_rows, strip = resolve_region(prescan, shape, camera, "prescan")
    if given and chosen is None:
        # With no region named, use the prescan's rows, and the columns on the wider side of it.
        rows = prescan_rows
        columns = max(slice(0, strip.start), slice(strip.stop, shape[1]), key=lambda s: s.stop - s.start)
        if columns.start == columns.stop:
            raise InputError("the prescan must be a strip of columns, but it spans the frame's whole width")
    covers = prescan_rows.start <= rows.start and rows.stop <= prescan_rows.stop
    apart = strip.stop <= columns.start or columns.stop <= strip.start
    if given and not covers:
        raise InputError(f"the prescan must cover the region's rows, {rows.start}:{rows.stop}")
    if given and not apart:
        raise InputError(f"the prescan overlaps the region's columns, {columns.start}:{columns.stop}")
    return (rows, columns), (rows, strip) if covers and apart else None
