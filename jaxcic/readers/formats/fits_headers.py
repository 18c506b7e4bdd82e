"""The headers of a FITS file, and where each one's data lies.

The walk from header to header is done here, so that it is bounded, survives bad cards, and does not unpack a
gzipped cube just to open it. Only unusual cards go to astropy, whose import takes longer than most reads.
"""

import math
import re
import warnings
from collections.abc import Callable
from typing import IO

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.file import InputFile
from jaxcic.readers.keywords import as_number
from jaxcic.readers.source import Header, HeaderValue

_BLOCK = 2880  # A FITS file consists of blocks of this many bytes.
_CARD = 80  # A card is one line of a header, with its keyword in the first 8 of these characters.
_MAX_HDUS = 100_000

_PRINTABLE = bytes(code if 32 <= code < 127 else 32 for code in range(256))  # Blanks any other byte.
_SIMPLE_VALUE = re.compile(
    r" *(?:'(?P<text>[^']*)'|(?P<flag>[TF])|(?P<whole>[-+]?\d+)"
    r"|(?P<real>[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?\d+)?)) *(?:/.*)?"
)
_CONVERSIONS: dict[str, Callable[[str], object]] = {
    "text": str.rstrip,
    "flag": lambda letter: letter == "T",
    "whole": int,
    "real": float,
}


class Hdu:
    """A header-data unit. `offset` and `size` place its data, in bytes; only an image has a `shape`."""

    def __init__(self, index: int, cards: list[str], offset: int) -> None:
        self.index, self.offset = index, offset
        self.header, self.malformed = _parse_cards(cards)
        for key in ("BZERO", "BSCALE", "BLANK"):
            if key in self.malformed:
                raise InputError(f"has a malformed {key} card, so its pixel values are unknown")
        self.name = str(self.header.get("EXTNAME", "PRIMARY" if index == 0 else ""))
        self.tiled = self.header.get("ZIMAGE") is True  # A compressed image, in a table with Z keywords.
        self.bitpix = self.header.get("ZBITPIX" if self.tiled else "BITPIX")
        stored = self._axes("NAXIS")
        # The standard's count of data values. GCOUNT counts groups, and PCOUNT extra values such as a heap.
        values = (
            self._integer("GCOUNT", 1) * (self._integer("PCOUNT", 0) + math.prod(stored)) if stored else 0
        )
        is_image = self.header.get("XTENSION", "IMAGE") == "IMAGE"
        self.shape = self._axes("ZNAXIS") if self.tiled else stored if is_image else ()
        self.size = values * abs(self._integer("BITPIX")) // 8

    def _integer(self, key: str, default: int | None = None) -> int:
        number = as_number(self.header.get(key, default))
        if number is None or not number.is_integer() or (number < 0 and key != "BITPIX"):
            raise InputError(f"has a missing or impossible {key} card")
        return int(number)

    def _axes(self, prefix: str) -> tuple[int, ...]:
        return tuple(self._integer(f"{prefix}{axis}") for axis in range(self._integer(prefix), 0, -1))


def scan_hdus(file: InputFile) -> list[Hdu]:
    """Return every HDU of the file. Damage after an image only ends the search, with a note."""
    hdus: list[Hdu] = []
    # A gzip file ends with its unpacked length, modulo 2³².
    unpacked_size = int.from_bytes(file.stored_bytes(file.size - 4, 4), "little") if file.gzipped else None
    with file.open() as stream:
        while len(hdus) <= _MAX_HDUS:
            try:
                cards = _read_cards(stream)
                if not cards:
                    return hdus
                hdu = Hdu(len(hdus), cards, stream.tell())
                file.check_holds(hdu.offset + hdu.size)
            except InputError as error:
                if not any(hdu.shape for hdu in hdus):
                    raise
                file.notes.append(f"HDU {len(hdus)} cannot be read: it {error}")
                return hdus
            hdus.append(hdu)
            end = hdu.offset + hdu.size + -hdu.size % _BLOCK  # The data is padded to whole blocks.
            if end % 2**32 == unpacked_size:  # The last HDU: seeking past it would unpack it all.
                return hdus
            if stream.seek(end) < hdu.offset + hdu.size:
                raise InputError(f"is truncated: it ends within the data of HDU {hdu.index}")
    raise InputError(f"has over {_MAX_HDUS:,} HDUs, the limit for one file")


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
    is_continued = len(card) != _CARD
    match = None if is_continued else _SIMPLE_VALUE.fullmatch(after_equals)
    if match and match.lastgroup:
        return _CONVERSIONS[match.lastgroup](match[match.lastgroup])
    from astropy.io.fits import Card, VerifyError

    try:
        with warnings.catch_warnings(action="ignore"):
            return Card.fromstring(card).value
    except VerifyError as error:
        raise ValueError(card) from error
