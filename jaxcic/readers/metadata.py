"""Microscopes' metadata as a flat header, with keys such as "Camera|EMGain" as Bio-Formats writes them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from jaxcic.readers.source import Header

_FITS_CARD = re.compile(r"([A-Z0-9_ -]{8})= *(?:'(.*?)'|([^/]*))")

Entries = Iterable[tuple[str, str]]


def info_entries(text: str) -> Iterator[tuple[str, str]]:
    """Yield the keys and values in the "Info" that ImageJ keeps of the file that it opened."""
    for line in text.splitlines():
        if card := _FITS_CARD.match(line):
            yield card[1].strip(), (card[2] or card[3] or "").strip()
            continue
        key, _, value = (part.strip() for part in line.partition(" = "))
        key = re.sub(r" #\d+$", "", key)
        # A bare number under this name is in seconds for some makers, and in milliseconds for others.
        if value and not (key == "Exposure" and value[-1].isdigit()):
            yield key, value


def tree_entries(node: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """Yield the path and text of each leaf of an XML element, or of nested mappings and lists."""
    if isinstance(node, Mapping):
        for key, inner in node.items():
            yield from tree_entries(inner, f"{path}|{key}")
    elif isinstance(node, list | tuple):
        for inner in node:
            yield from tree_entries(inner, path)
    elif hasattr(node, "attrib"):
        path = f"{path}|{str(node.tag).rpartition('}')[2]}"
        yield from tree_entries([dict(node.attrib), node.text, *node], path)
    elif isinstance(node, str | int | float) and (text := str(node).strip()):
        yield path[1:], text


def channel_header(entries: Entries, channel: int = 0, channels: int = 1) -> Header:
    """Return the entries that hold for one channel.

    A key that comes once for each channel has that channel's value. Any other whose values differ is left
    out, since nothing says which of them applies.
    """
    listed: dict[str, list[str]] = {}
    for key, value in entries:
        listed.setdefault(key, []).append(value)
    return {
        key: values[channel if len(values) == channels else 0]
        for key, values in listed.items()
        if len(values) == channels or len(set(values)) == 1
    }
