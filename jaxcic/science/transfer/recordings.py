"""Files or arrays as flats and darks, each with its commanded gain and its exposure."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.errors import InputError
from jaxcic.frames.inputs import Raw, array_stream, file_stream, list_files
from jaxcic.frames.options import DataOptions
from jaxcic.readers.source import Camera
from jaxcic.science.transfer.names import Named, read_names


@dataclass(frozen=True, eq=False)
class Recording:
    """One file or array. `commanded` is 1 for the conventional output, and None where nothing says."""

    name: str
    shape: tuple[int, ...]
    frames: Callable[[Sequence[int]], Iterator[Raw]]
    path: Path | None
    camera: Camera
    notes: tuple[str, ...]
    commanded: float | None = None
    stated_by: str = ""
    exposure: float | None = None
    dark: bool = False

    @property
    def gain(self) -> float:
        return max(self.commanded or 1.0, 1.0)


def listed(names: Sequence[str]) -> str:
    """Return the first few of some files, for a message."""
    unique = list(dict.fromkeys(names))
    short = [Path(name).name for name in unique]
    shown = short if len(set(short)) == len(short) else unique
    return ", ".join(shown[:3]) + (f" and {len(shown) - 3} more" if len(shown) > 3 else "")


def gather(
    flats: Any, darks: Any, commanded: Any, exposures: Any, options: DataOptions
) -> tuple[list[Recording], list[Diagnostic]]:
    """Return the recordings, flats first, and what was assumed. A name or zero exposure can mark a dark."""
    arguments = _arguments(flats)
    gains = _each_argument(commanded, len(arguments), "commanded")
    times = _each_argument(exposures, len(arguments), "exposures")
    opened: dict[object, tuple[Recording, float | None, float | None]] = {}
    # A file that is given twice keeps its first role, and that of a dark comes first.
    for kind, given in (("dark array", _arguments(darks)), ("array", arguments)):
        for index, argument in enumerate(given):
            for each in _open(argument, f"{kind} {index + 1}", options):
                stated = (gains[index], times[index]) if given is arguments else (None, None)
                key = each.path.resolve() if each.path else each
                opened.setdefault(key, (replace(each, dark=given is not arguments), *stated))
    names = read_names([each.path for each, _, _ in opened.values() if each.path])
    # Some programs write an exposure of 0 for every file.
    timed = any(each.camera.exposure and each.camera.exposure.value for each, _, _ in opened.values())
    items, maps, named_darks, named_times = [], [], [], []
    for each, gain, time in opened.values():
        named = names[each.path] if each.path else Named()
        if named.other_map and each.shape[0] == 1 and not each.dark:
            maps.append(each.name)
            continue
        if time is None and timed and each.camera.exposure:
            time = float(each.camera.exposure.value)
        if time is None and (time := named.exposure) is not None:
            named_times.append(each.name)
        dark = each.dark or named.dark or time == 0
        if dark and not each.dark:
            named_darks.append(each.name)
        items.append(replace(_with_gain(each, gain, named), exposure=time, dark=dark))
    _check(items)
    found = [warning("file_note", note) for each in items for note in each.notes]
    if named_darks:
        found.append(info("taken_as_dark", f"taken as dark, by name or zero exposure: {listed(named_darks)}"))
    if maps:
        found.append(info("maps_left_out", f"left out as maps, by name: {listed(maps)}", files=maps))
    if by_name := [each.name for each in items if each.stated_by == "name"]:
        found.append(info("gain_from_name", f"commanded gain taken from the name: {listed(by_name)}"))
    if named_times:
        found.append(info("exposure_from_name", f"exposure taken from the name: {listed(named_times)}"))
    return sorted(items, key=lambda each: each.dark), found


def _arguments(given: Any) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, str | os.PathLike) or hasattr(given, "shape") or not hasattr(given, "__iter__"):
        return [given]
    return list(given)


def _each_argument(given: Any, count: int, option: str) -> list[float | None]:
    if given is None:
        return [None] * count
    try:
        values = np.broadcast_to(np.asarray(given, float), (count,))
    except (TypeError, ValueError):
        raise InputError(
            f"{option} must be one number, or one for each of the {count} files, folders or arrays given"
        ) from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{option} must be finite and not negative, not {given}")
    return values.tolist()


def _open(given: Any, array_name: str, options: DataOptions) -> Iterator[Recording]:
    for path in list_files(given) if isinstance(given, str | os.PathLike) else [None]:
        stream = file_stream([path], options) if path else array_stream(given, options)
        name, first = str(path or array_name), next(stream.start(), None)
        if first is None or not first.spatial or stream.size is None or stream.seek is None:
            raise InputError(
                f"{name}: photon transfer needs frames that can be read twice, not a histogram, a list of "
                "values or an iterator"
            )
        shape = (stream.size()[0], *first.pixels.shape)
        yield Recording(name, shape, stream.seek, path, first.camera, tuple(stream.notes))


def _with_gain(recording: Recording, given: float | None, named: Named) -> Recording:
    """Return it with the commanded gain of its header, or else the one that is given, or else its name's."""
    camera = recording.camera
    conventional = camera.amplifier is not None and camera.amplifier.value == "conventional"
    header = 1.0 if conventional else float(camera.gain.value) if camera.gain else None
    if header is not None and given is not None and (given > 1) != (header > 1):
        raise InputError(f"{recording.name}: its header gives the gain as {header:g}, not {given:g}")
    for gain, origin in ((header, "header"), (given, "--commanded"), (named.gain, "name")):
        if gain is not None:
            return replace(recording, commanded=gain, stated_by=origin)
    return recording


def _check(items: list[Recording]) -> None:
    flats = [each for each in items if not each.dark]
    if (judged := flats or items) and all(each.gain > 1 for each in judged):
        first = judged[0]
        remedy = " If the name misleads, give --commanded 1." if first.stated_by == "name" else ""
        raise InputError(
            f"{first.name}: multiplication is on (commanded gain {first.gain:g}, by its {first.stated_by}), "
            f"so its noise gives gain and e⁻/DN only as a ratio. Take flats at gain 1.{remedy}"
        )
    if not flats:
        darks = f"; {listed([each.name for each in items])} was taken as dark" if items else ""
        raise InputError(f"photon transfer needs lit frames, and there are none{darks}")
    name, shape = flats[0].name, flats[0].shape[1:]
    for each in items:
        if each.shape[1:] != shape:
            raise InputError(f"{each.name}: has frames of shape {each.shape[1:]}, but {name} has {shape}")
