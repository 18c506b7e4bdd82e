"""The headers of a FITS file, and where each one's data lies.

The walk from header to header is done here, so that it is bounded, survives bad cards, and does not unpack a
gzipped cube just to open it. Only unusual cards go to astropy, whose import takes longer than most reads.
"""

import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.binary import is_gzipped, open_bytes, size_check
from jaxcic.readers.keywords import as_number
from jaxcic.readers.source import Header, HeaderValue

_BLOCK = 2880
_CARD = 80
_MAX_HDUS = 100_000

_PRINTABLE = bytes(code if 32 <= code < 127 else 32 for code in range(256))
_PLAIN_VALUE = re.compile(
    r" *(?:'(?P<text>[^']*)'|(?P<flag>[TF])|(?P<whole>[-+]?\d+)"
    r"|(?P<real>[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?\d+)?)) *(?:/.*)?"
)
_CONVERSIONS: dict[str, Callable[[str], object]] = {
    "text": str.rstrip,
    "flag": lambda letter: letter == "T",
    "whole": int,
    "real": float,
}


@dataclass(frozen=True)
class Hdu:
    """A header-data unit. `offset` and `size` place its data, in bytes; only an image has a `shape`."""

    index: int
    header: Header
    offset: int
    size: int
    shape: tuple[int, ...]
    tiled: bool
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "PRIMARY" if self.index == 0 else ""))

    @property
    def bitpix(self) -> HeaderValue | None:
        return self.header.get("ZBITPIX" if self.tiled else "BITPIX")


def scan_hdus(path: Path) -> tuple[list[Hdu], tuple[str, ...]]:
    """Return every HDU of the file, and a note if damage after an image ended the search."""
    hdus: list[Hdu] = []
    unpacked_size, check_holds = _unpacked_size(path), size_check(path)
    with open_bytes(path) as stream:
        while len(hdus) <= _MAX_HDUS:
            try:
                cards = _read_cards(stream)
                if not cards:
                    break
                hdu = _hdu(len(hdus), cards, stream.tell())
                check_holds(hdu.offset + hdu.size)
            except InputError as error:
                if not any(hdu.shape for hdu in hdus):
                    raise
                return hdus, (f"HDU {len(hdus)} cannot be read: it {error}",)
            hdus.append(hdu)
            end = hdu.offset + hdu.size + -hdu.size % _BLOCK  # The data is padded to whole blocks.
            if end % 2**32 == unpacked_size:  # The last HDU: seeking past it would unpack it all.
                break
            if stream.seek(end) < hdu.offset + hdu.size:
                raise InputError(f"is truncated: it ends within the data of HDU {hdu.index}")
    if len(hdus) > _MAX_HDUS:
        raise InputError(f"has over {_MAX_HDUS:,} HDUs, the limit for one file")
    return hdus, ()


def _unpacked_size(path: Path) -> int | None:
    """Return the length modulo 2³² that a gzip file ends with."""
    if not is_gzipped(path):
        return None
    with path.open("rb") as stream:
        stream.seek(-4, 2)
        return int.from_bytes(stream.read(4), "little")


def _read_cards(stream: IO[bytes]) -> list[str]:
    """Return the next header's cards, each with its continuations; none if no header follows."""
    cards: list[str] = []
    for _ in range(limits.MAX_HEADER_BYTES // _BLOCK):
        block = stream.read(_BLOCK).translate(_PRINTABLE).decode()
        if not cards and not block.startswith(("SIMPLE", "XTENSION")):
            return []
        if len(block) < _BLOCK:
            raise InputError("is truncated: it ends within a header")
        for start in range(0, _BLOCK, _CARD):
            card = block[start : start + _CARD]
            if card[:8] == "END     ":
                return cards
            if card.startswith("CONTINUE"):
                cards[-1] += card
            else:
                cards.append(card)
    raise InputError(f"has a header with no END in its first {limits.MAX_HEADER_BYTES // limits.MIB} MiB")


def _parse_cards(cards: list[str]) -> tuple[Header, list[str]]:
    """Return the values, and the keywords of the cards that had none to give."""
    header: Header = {}
    malformed = []
    for text in cards:
        if text[:8].strip() in ("", "COMMENT", "HISTORY") or "=" not in text:
            continue
        key, _, rest = text.removeprefix("HIERARCH ").partition("=")
        try:
            value = _card_value(text, rest)
        except ValueError:
            value = as_number(rest.partition("/")[0])  # Solis writes decimal commas in some locales.
            if value is None:
                malformed.append(key.strip())
        if isinstance(value, HeaderValue):
            header.setdefault(key.strip(), value)
    return header, malformed


def _card_value(card: str, after_equals: str) -> object:
    plain = _PLAIN_VALUE.fullmatch(after_equals) if len(card) == _CARD else None
    if plain and plain.lastgroup:
        return _CONVERSIONS[plain.lastgroup](plain[plain.lastgroup])
    from astropy.io.fits import Card, VerifyError

    try:
        with warnings.catch_warnings(action="ignore"):
            return Card.fromstring(card).value
    except VerifyError as error:
        raise ValueError(card) from error


def _hdu(index: int, cards: list[str], offset: int) -> Hdu:
    header, malformed = _parse_cards(cards)
    for key in ("BZERO", "BSCALE", "BLANK"):
        if key in malformed:
            raise InputError(f"has a malformed {key} card, so its pixel values are unknown")

    def whole(key: str, default: int | None = None) -> int:
        number = as_number(header.get(key, default))
        if number is None or not number.is_integer() or (number < 0 and key != "BITPIX"):
            raise InputError(f"has a missing or impossible {key} card")
        return int(number)

    def axes(prefix: str) -> tuple[int, ...]:
        return tuple(whole(f"{prefix}{axis}") for axis in range(whole(prefix), 0, -1))

    stored = axes("NAXIS")
    values = whole("GCOUNT", 1) * (whole("PCOUNT", 0) + math.prod(stored)) if stored else 0
    tiled = header.get("ZIMAGE") is True
    is_image = header.get("XTENSION", "IMAGE") == "IMAGE"
    shape = axes("ZNAXIS") if tiled else stored if is_image else ()
    notes = (f"malformed header cards were skipped: {', '.join(malformed[:10])}",) if malformed else ()
    return Hdu(index, header, offset, values * abs(whole("BITPIX")) // 8, shape, tiled, notes)
