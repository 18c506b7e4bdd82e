"""Files or arrays as flats and darks, each with its commanded gain."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.frames.inputs import array_stream, list_files
from jaxcic.frames.options import DataOptions
from jaxcic.readers import open_source
from jaxcic.readers.source import Camera

_GAIN = re.compile(
    r"(?<![0-9.])([0-9]+(?:\.[0-9]+)?)x[-_ ]?(?:em[-_ ]?)?gain"
    r"|(?<![a-z])(?<!amp[-_ ])(?:em[-_ ]?gain|gain|emg?)[-_ =]?([0-9]+(?:\.[0-9]+)?)x?",
    re.IGNORECASE,
)
_DARK = re.compile(r"(?<![a-z])(master)?(darks?|bias(es)?|offset|no[-_ ]?(signal|light))(?![a-z])", re.I)
_CORRECTED = re.compile(r"sub|corr|minus|removed", re.I)
_OTHER_MAP = re.compile(r"(?<![a-z])(noise|sigma|std|rms|var(iance)?|adu[-_ ]?map|mask)(?![a-z])", re.I)


@dataclass(frozen=True, eq=False)
class Recording:
    """One file or array. `commanded` is 1 for the conventional output, and None where nothing says."""

    name: str
    shape: tuple[int, ...]
    frames: Callable[[], Iterator[np.ndarray]]
    camera: Camera = field(default_factory=Camera)
    commanded: float | None = None
    stated_by: str = ""
    dark: bool = False

    @property
    def gain(self) -> float:
        return max(self.commanded or 1.0, 1.0)

    @property
    def exposure(self) -> float | None:
        return None if self.camera.exposure is None else float(self.camera.exposure.value)


@dataclass
class Recordings:
    """Everything that was given, with the result's notes and warnings so far."""

    items: list[Recording] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def listed(names: Sequence[str]) -> str:
    """The first few of some files, without their folders."""
    short = list(dict.fromkeys(Path(name).name for name in names))
    return ", ".join(short[:3]) + (f" and {len(short) - 3} more" if len(short) > 3 else "")


def gather(flats: Any, darks: Any, commanded: Any, options: DataOptions) -> Recordings:
    """Open everything. Among the flats, darks and maps are known by their names or a zero exposure."""
    found = Recordings()
    arguments = _arguments(flats)
    given_darks = [
        replace(each, dark=True)
        for number, argument in enumerate(_arguments(darks), 1)
        for each in _open(argument, f"dark array {number}", options, found)
    ]
    taken, maps = {Path(name).resolve() for name in found.files}, []
    for index, gain in enumerate(_commanded(commanded, len(arguments))):
        for each in _open(arguments[index], f"array {index + 1}", options, found):
            path = Path(each.name)
            if path.resolve() in taken:
                continue
            if path.is_file():
                taken.add(path.resolve())
            if each.shape[0] == 1 and _OTHER_MAP.search(path.stem):
                maps.append(each.name)
                continue
            if gain is not None and each.stated_by != "header":
                each = replace(each, commanded=gain, stated_by="--commanded")
            elif gain is not None and (gain > 1) != (each.gain > 1):
                raise InputError(f"{path}: its header gives the gain as {each.gain:g}, not {gain:g}")
            found.items.append(each)
    # Some programs write an exposure of 0 for every file.
    timed = any(each.exposure for each in found.items)
    found.items = [replace(each, dark=_seems_dark(each, timed)) for each in found.items]
    named_darks = [each.name for each in found.items if each.dark]
    found.items += given_darks
    by_name = [each.name for each in found.items if each.stated_by == "name"]
    for names, text in (
        (named_darks, "taken as dark, by name or zero exposure"),
        (maps, "left out as maps, by name"),
        (by_name, "commanded gain taken from the name"),
    ):
        if names:
            found.notes.append(f"{text}: {listed(names)}")
    _check(found.items)
    return found


def _seems_dark(recording: Recording, timed: bool) -> bool:
    stem = Path(recording.name).stem
    return (timed and recording.exposure == 0) or bool(_DARK.search(stem) and not _CORRECTED.search(stem))


def _arguments(given: Any) -> list[Any]:
    if given is None:
        return []
    if isinstance(given, str | os.PathLike) or hasattr(given, "shape") or not hasattr(given, "__iter__"):
        return [given]
    return list(given)


def _commanded(given: Any, count: int) -> list[float | None]:
    if given is None:
        return [None] * count
    try:
        gains = np.broadcast_to(np.asarray(given, float), (count,))
    except (TypeError, ValueError):
        raise InputError(
            f"commanded must be one gain, or one for each of the {count} files, folders or arrays given"
        ) from None
    if not (np.isfinite(gains) & (gains >= 0)).all():
        raise InputError(f"commanded gains must be finite and not negative, not {given}")
    return gains.tolist()


def _open(given: Any, array_name: str, options: DataOptions, found: Recordings) -> Iterator[Recording]:
    if not isinstance(given, str | os.PathLike):
        stream = array_stream(given, options)
        first = next(stream.start(), None)
        if first is None or not first.spatial or stream.total is None:
            raise InputError("each array must be a frame, or a stack of frames that can be read twice")
        shape = (stream.total, *first.pixels.shape)
        yield Recording(array_name, shape, lambda: (raw.pixels for raw in stream.start()))
        return
    for path in list_files(given):
        source = open_source(path, options.read)
        if not source.spatial:
            raise InputError(f"{path}: holds a histogram or a list of values; photon transfer needs frames")
        found.files.append(str(path))
        found.warnings += [note for note in source.notes if note not in found.warnings]
        yield Recording(str(path), source.shape, source.frames, source.camera, *_gain(path, source.camera))


def _gain(path: Path, camera: Camera) -> tuple[float | None, str]:
    if camera.amplifier and camera.amplifier.value == "conventional":
        return 1.0, "header"
    if camera.gain:
        return float(camera.gain.value), "header"
    match = _GAIN.search(path.stem) or _GAIN.fullmatch(path.parent.name)
    return (float(match[1] or match[2]), "name") if match else (None, "")


def _check(items: list[Recording]) -> None:
    flats = [each for each in items if not each.dark]
    if (judged := flats or items) and all(each.gain > 1 for each in judged):
        first = judged[0]
        remedy = " If the name misleads, give --commanded 1." * (first.stated_by == "name")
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
