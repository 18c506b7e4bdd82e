"""The settings that Micro-Manager and Nüvü leave in a page's tags, or beside the file."""

import json
import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from jaxcic.errors import InputError
from jaxcic.readers.cameras import describe_camera
from jaxcic.readers.formats.text.lines import read_lines
from jaxcic.readers.keywords import as_header
from jaxcic.readers.metadata import channel_header, info_entries
from jaxcic.readers.source import Camera, Header

_MICRO_MANAGER_TAG = 51123
_IMAGEJ_TAG = 50839
_FIRST_NUVU_TAG = 65000
_NUVU_NAME = re.compile(r"Field '\d+' is '(.+)'")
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
        # The tag number that a Nüvü name quotes is wrong: its value is always in the next tag.
        if tag.code >= _FIRST_NUVU_TAG and (name := _NUVU_NAME.match(str(tag.value))):
            header |= _flattened({name[1]: page.tags.valueof(tag.code + 1)})
    return header


def original_header(page: Any, channel: int, channels: int) -> Header:
    """Return what the first page keeps of the file that it was made from, for one of its channels."""
    if page.is_lsm:
        return {"Camera Name": "Zeiss LSM"}
    kept = page.tags.valueof(_IMAGEJ_TAG)
    text = kept.get("Info") if isinstance(kept, dict) else None
    return channel_header(info_entries(text), channel, channels) if isinstance(text, str) else {}


def page_camera(header: Header, shape: tuple[int, int]) -> Camera:
    """Return a page's camera settings. They are cached, since Micro-Manager repeats them on each page."""
    if "Core-Camera" not in header:
        return describe_camera(header, shape)
    devices = (f"{header[key]}-" for key in header if key.endswith(("Camera", "-CameraChannelName")))
    prefixes = ("Core-Camera", "Camera", "Exposure", "Binning", *devices)
    return _described(tuple(entry for entry in header.items() if entry[0].startswith(prefixes)), shape)


@lru_cache(maxsize=16)
def _described(entries: tuple[tuple[str, Any], ...], shape: tuple[int, int]) -> Camera:
    return describe_camera(dict(entries), shape)


def header_beside(path: Path) -> tuple[Header, tuple[str, ...]]:
    """Return a single frame's entry in the metadata.txt of its folder, or a note on why it cannot be had."""
    listing = path.with_name("metadata.txt")
    if not path.name.startswith("img_") or not listing.is_file():
        return {}, ()
    try:
        text, places = _frame_entries(listing.absolute(), listing.stat().st_mtime_ns, listing.stat().st_size)
    except (InputError, OSError):
        places = {}
    if path.name not in places:
        return {}, (f"{listing} has no readable entry for some frames, so their settings are unknown",)
    return _flattened(json.JSONDecoder().raw_decode(text, places[path.name])[0]), ()


@lru_cache(maxsize=1)
def _frame_entries(path: Path, *version: int) -> tuple[str, dict[str, int]]:
    """Return the text and the start of each file's entry. An aborted run leaves invalid JSON."""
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
        # Pycro-Manager leaves "Channel" and "ChannelIndex" at their defaults.
        header |= {key: axes[key.lower()] for key in ("Channel", "Camera") if key.lower() in axes}
    return as_header(header)
