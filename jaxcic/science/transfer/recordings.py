"""Open flats and darks, and find their exposures and commanded (set) EM gains in headers or file names."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.errors import InputError
from jaxcic.frames.inputs import Raw, array_stream, file_stream, list_files
from jaxcic.frames.options import DataOptions
from jaxcic.readers.source import Camera

# A number that is not the start of a date. In file names "p" may stand for the decimal point.
_NUMBER = r"([0-9]{1,5}(?:[.p][0-9]+)?)(?![0-9]|-[0-9]{2}-[0-9])"
# Such as "300x_gain", "emgain300" or "em_300", but not "preamp_gain2".
_GAIN = re.compile(
    rf"(?<![0-9.]){_NUMBER}x[-_ ]?(?:em[-_ ]?)?gain"
    rf"|(?<![a-z])(?<!amp[-_ ])(?:em[-_ ]?gain|gain|emg?)[-_ =]?{_NUMBER}"
)
# Such as "10ms", "exp0p5s" or "2_sec". The groups are the number and the unit's prefix.
_EXPOSURE = re.compile(
    rf"(?:(?<![a-z0-9.])|(?<=exp)|(?<=exposure)){_NUMBER}[-_ ]?([muμ]?)s(?:ec)?(?![a-z0-9])"
)
_PER_SECOND = {"": 1, "m": 1e3, "u": 1e6, "μ": 1e6}
_DARK = re.compile(r"(?<![a-z])(master)?(darks?|bias(es)?|offset|no[-_ ]?(signal|light))(?![a-z])")
_CORRECTED = re.compile(r"sub|corr|minus|removed")  # A name such as "dark_subtracted" is not of a dark.
_OTHER_MAP = re.compile(r"(?<![a-z])(noise|sigma|std|rms|var(iance)?|adu[-_ ]?map|mask)(?![a-z])")


class Named(NamedTuple):
    """What one path says. `other_map` marks a name such as that of a noise map or a mask."""

    gain: float | None = None
    exposure: float | None = None
    dark: bool = False
    other_map: bool = False


@dataclass(frozen=True, eq=False)
class Recording:
    """One file or array.

    Attributes:
        frames: Reads the frames that have the given numbers.
        camera: What its header says of the camera, and `notes` are the file reader's warnings.
        commanded: The EM gain that was set: 1 for the conventional output, and None if unknown.
        stated_by: Where that gain came from: "header", "--commanded" or "name".
    """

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
    opened: dict[object, Recording] = {}
    # A file that is given twice keeps its first role, and that of a dark comes first.
    for number, argument in enumerate(_arguments(darks), 1):
        for key, each in _open(argument, f"dark array {number}", options):
            opened.setdefault(key, replace(each, dark=True))
    for number, (argument, gain, time) in enumerate(zip(arguments, gains, times, strict=True), 1):
        for key, each in _open(argument, f"array {number}", options):
            opened.setdefault(key, replace(each, commanded=gain, exposure=time))
    names = read_names([each.path for each in opened.values() if each.path])
    # Some programs write an exposure of 0 for every file.
    timed = any(each.camera.exposure and each.camera.exposure.value for each in opened.values())
    recordings, maps, named_darks, named_times = [], [], [], []
    for each in opened.values():
        named, time = names[each.path] if each.path else Named(), each.exposure
        if named.other_map and each.shape[0] == 1 and not each.dark:
            maps.append(each.name)
            continue
        if time is None and timed and each.camera.exposure:
            time = float(each.camera.exposure.value)
        if time is None and named.exposure is not None:
            time = named.exposure
            named_times.append(each.name)
        dark = each.dark or named.dark or time == 0
        if dark and not each.dark:
            named_darks.append(each.name)
        recordings.append(replace(_with_gain(each, named), exposure=time, dark=dark))
    _check(recordings)
    notes = [warning("file_note", note) for each in recordings for note in each.notes]
    if named_darks:
        notes.append(info("taken_as_dark", f"taken as dark, by name or zero exposure: {listed(named_darks)}"))
    if maps:
        notes.append(info("maps_left_out", f"left out as maps, by name: {listed(maps)}", files=maps))
    if by_name := [each.name for each in recordings if each.stated_by == "name"]:
        notes.append(info("gain_from_name", f"commanded gain taken from the name: {listed(by_name)}"))
    if named_times:
        notes.append(info("exposure_from_name", f"exposure taken from the name: {listed(named_times)}"))
    return sorted(recordings, key=lambda each: each.dark), notes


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


def _open(given: Any, array_name: str, options: DataOptions) -> Iterator[tuple[object, Recording]]:
    """Yield the recordings in one argument, each with a key that is equal only for the same file."""
    for path in list_files(given) if isinstance(given, str | os.PathLike) else [None]:
        stream = file_stream([path], options) if path else array_stream(given, options)
        name, first = str(path or array_name), next(stream.start(), None)
        if first is None or not first.spatial or stream.size is None or stream.seek is None:
            raise InputError(
                f"{name}: photon transfer needs frames that can be read twice, not a histogram, a list of "
                "values or an iterator"
            )
        shape = (stream.size()[0], *first.pixels.shape)
        recording = Recording(name, shape, stream.seek, path, first.camera, tuple(stream.notes))
        yield path.resolve() if path else recording, recording


def _with_gain(recording: Recording, named: Named) -> Recording:
    camera, given = recording.camera, recording.commanded
    conventional = camera.amplifier is not None and camera.amplifier.value == "conventional"
    header = 1.0 if conventional else float(camera.gain.value) if camera.gain else None
    if header is not None and given is not None and (given > 1) != (header > 1):
        raise InputError(f"{recording.name}: its header gives the gain as {header:g}, not {given:g}")
    for gain, origin in ((header, "header"), (given, "--commanded"), (named.gain, "name")):
        if gain is not None:
            return replace(recording, commanded=gain, stated_by=origin)
    return recording


def _check(recordings: list[Recording]) -> None:
    flats = [each for each in recordings if not each.dark]
    if recordings and all(each.gain > 1 for each in flats or recordings):
        first = (flats or recordings)[0]
        remedy = " If the name misleads, give --commanded 1." if first.stated_by == "name" else ""
        raise InputError(
            f"{first.name}: multiplication is on (commanded gain {first.gain:g}, by its {first.stated_by}), "
            f"so its noise gives gain and e⁻/DN only as a ratio. Take flats at gain 1.{remedy}"
        )
    if not flats:
        darks = f"; {listed([each.name for each in recordings])} was taken as dark" if recordings else ""
        raise InputError(f"photon transfer needs lit frames, and there are none{darks}")
    name, shape = flats[0].name, flats[0].shape[1:]
    for each in recordings:
        if each.shape[1:] != shape:
            raise InputError(f"{each.name}: has frames of shape {each.shape[1:]}, but {name} has {shape}")


def read_names(paths: Sequence[Path]) -> dict[Path, Named]:
    """Return what each path says: the file's name first, and then its folders' from the inside out.

    Only the folders that tell the files apart count. The one that holds them all may be named for the whole
    experiment, so it gives only a gain, and only if no other name does.
    """
    whole = {path: Path(os.path.abspath(path).casefold()) for path in paths}  # noqa: PTH100
    by_depth = zip(*(each.parent.parts for each in whole.values()), strict=False)
    shared = [names[0] for names in takewhile(lambda names: len(set(names)) == 1, by_depth)]
    named = {
        path: _parse_names([each.stem, *each.parent.parts[len(shared) :][::-1]])
        for path, each in whole.items()
    }
    if shared and all(each.gain is None for each in named.values()):
        return {path: each._replace(gain=_parse_names(shared[-1:]).gain) for path, each in named.items()}
    return named


def _parse_names(names: Sequence[str]) -> Named:
    gain, time = (next(filter(None, map(pattern.search, names)), None) for pattern in (_GAIN, _EXPOSURE))
    return Named(
        float((gain[1] or gain[2]).replace("p", ".")) if gain else None,
        float(time[1].replace("p", ".")) / _PER_SECOND[time[2]] if time else None,
        any(_DARK.search(name) and not _CORRECTED.search(name) for name in names),
        bool(_OTHER_MAP.search(names[0])),
    )
