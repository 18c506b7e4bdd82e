"""The settings in the tags of a page (one image of a TIFF file, from tifffile), or in a file beside it.

They are written by Nüvü cameras, by ImageJ, and by the microscope program Micro-Manager, whose headers have
the key "Core-Camera" and name each setting "DEVICE-PROPERTY".
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from jaxcic.errors import InputError
from jaxcic.readers.cameras import describe_camera
from jaxcic.readers.file import InputFile
from jaxcic.readers.formats.text.lines import read_lines
from jaxcic.readers.keywords import as_header, channel_header
from jaxcic.readers.source import Camera, Header

_MICRO_MANAGER_TAG = 51123
_IMAGEJ_TAG = 50839
_FIRST_NUVU_TAG = 65000
_NUVU_NAME = re.compile(r"Field '\d+' is '(.+)'")
_FITS_CARD = re.compile(r"([A-Z0-9_ -]{8})= *(?:'(.*?)'|([^/]*))")
_FRAME_ENTRY = re.compile(r'"(?:FrameKey|Metadata)-[^"]*"\s*:\s*(?=\{)')


def page_header(page: Any) -> Header:
    settings = page.tags.valueof(_MICRO_MANAGER_TAG)
    if not isinstance(settings, dict):
        # With a file for each frame, Micro-Manager writes the same JSON as ImageJ's "Info".
        try:
            settings = json.loads(page.tags.valueof(_IMAGEJ_TAG)["Info"])
        except (TypeError, KeyError, ValueError, RecursionError):
            settings = {}
    header = _flattened(settings) if isinstance(settings, dict) else {}
    for tag in page.tags.values():
        # Nüvü names a setting in one tag, as "Field 'N' is 'NAME'". Its value is in the next tag, not in N.
        if tag.code >= _FIRST_NUVU_TAG and (name := _NUVU_NAME.match(str(tag.value))):
            header |= _flattened({name[1]: page.tags.valueof(tag.code + 1)})
    return header


def original_header(page: Any, channel: int, channels: int) -> Header:
    """Return one channel's settings from the file that ImageJ converted into this one."""
    if page.is_lsm:  # Zeiss's format for laser-scanning microscopes.
        return {"Camera Name": "Zeiss LSM"}
    kept = page.tags.valueof(_IMAGEJ_TAG)
    text = kept.get("Info") if isinstance(kept, dict) else None
    return channel_header(_info_entries(text), channel, channels) if isinstance(text, str) else {}


def _info_entries(text: str) -> Iterator[tuple[str, str]]:
    """Yield the keys and values in the "Info" that ImageJ keeps of the file that it opened."""
    for line in text.splitlines():
        if card := _FITS_CARD.match(line):
            keyword, quoted, bare = card.groups()
            yield keyword.strip(), (quoted or bare or "").strip()
            continue
        key, _, value = (part.strip() for part in line.partition(" = "))
        key = re.sub(r" #\d+$", "", key)  # A repeated key is numbered, as in "Gain #2".
        # A bare number under this name is in seconds for some makers, and in milliseconds for others.
        if value and not (key == "Exposure" and value[-1].isdigit()):
            yield key, value


def page_camera(header: Header, shape: tuple[int, int]) -> Camera:
    """Return a page's camera settings. They are cached, since Micro-Manager repeats them on each page."""
    if "Core-Camera" not in header:
        return describe_camera(header, shape)
    # Only the cameras' entries form the cache's key, since others, such as the time, change with each page.
    devices = (f"{header[key]}-" for key in header if key.endswith(("Camera", "-CameraChannelName")))
    prefixes = ("Core-Camera", "Camera", "Exposure", "Binning", *devices)
    return _described(tuple((key, header[key]) for key in header if key.startswith(prefixes)), shape)


@lru_cache(maxsize=16)
def _described(entries: tuple[tuple[str, Any], ...], shape: tuple[int, int]) -> Camera:
    return describe_camera(dict(entries), shape)


def header_beside(file: InputFile) -> Header:
    """Return a single frame's entry in the metadata.txt that Micro-Manager writes in its folder."""
    name, listing = file.path.name, file.path.with_name("metadata.txt")
    if not name.startswith("img_") or not listing.is_file():
        return {}
    with suppress(InputError, OSError):
        text, places = _frame_entries(listing.absolute(), listing.stat().st_mtime_ns, listing.stat().st_size)
        if name in places:
            return _flattened(json.JSONDecoder().raw_decode(text, places[name])[0])
    file.notes.append(f"{listing} has no readable entry for some frames, so their settings are unknown")
    return {}


@lru_cache(maxsize=1)
def _frame_entries(path: Path, *version: int) -> tuple[str, dict[str, int]]:
    """Return the text, and where each image file's entry starts in it. `version` only renews the cache."""
    # Entries are parsed singly, since an aborted acquisition leaves the whole as invalid JSON.
    text, places = "\n".join(read_lines(path)), {}
    for entry in _FRAME_ENTRY.finditer(text):
        with suppress(ValueError, KeyError, RecursionError):
            name = _flattened(json.JSONDecoder().raw_decode(text, entry.end())[0])["FileName"]
            places[re.split(r"[/\\]", str(name))[-1]] = entry.end()
    return text, places


def _flattened(settings: dict[str, Any]) -> Header:
    # Micro-Manager 2 wraps some values as {"PropVal": ...} or {"scalar": ...}.
    header = {
        key: value.get("PropVal", value.get("scalar")) if isinstance(value, dict) else value
        for key, value in settings.items()
    }
    if isinstance(axes := settings.get("Axes"), dict):
        # Pycro-Manager, Micro-Manager's Python interface, gives the true channel only under "Axes".
        header |= {key: axes[key.lower()] for key in ("Channel", "Camera") if key.lower() in axes}
    return as_header(header)
