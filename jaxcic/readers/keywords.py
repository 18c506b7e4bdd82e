"""Looking settings up in a header, however they are spelled."""

import fnmatch
import math
import re
from collections.abc import Iterable, Iterator, Mapping

from jaxcic.readers.source import Header, HeaderValue, Setting

_ABSOLUTE_ZERO = -273.15
_HOTTEST = 100.0  # In °C. A higher value is not taken for a sensor's temperature.
_JUST_BELOW_ZERO = -1e-300  # As a strict lower limit, this admits 0.
# Parts of the makers' names for the amplifier that bypasses the gain register, and for the one that ends it.
_CONVENTIONAL_WORDS = ("conv", "normal", "lownoise", "highcapacity", "highsensitivity")
_EM_WORDS = ("electronmult", "multipl", "emport", "emgain", "emccd")
_SWITCHED_OFF = ("off", "disabled")
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
_BIN_SIZE = r"(?<![\d.])[1-9]\d{0,4}"  # A positive whole number, but not the digits after a decimal point.
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "μs": 1e-6, "min": 60.0}


def as_number(value: object) -> float | None:
    """Return a finite number from a header value, which may be text with a decimal comma."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def as_header(entries: Mapping[str, object]) -> Header:
    """Return the entries that are single numbers, truth values or texts."""
    return {key: value for key, value in entries.items() if isinstance(value, HeaderValue)}


def channel_header(entries: Iterable[tuple[str, str]], channel: int, channels: int) -> Header:
    """Return the entries that hold for one of a microscope's `channels` (its colours or cameras).

    A key that comes once for each channel has that channel's value. Any other whose values differ is left
    out, since nothing says which of them applies.
    """
    by_key: dict[str, list[str]] = {}
    for key, value in entries:
        by_key.setdefault(key, []).append(value)
    return {
        key: values[channel if len(values) == channels else 0]
        for key, values in by_key.items()
        if len(values) == channels or len(set(values)) == 1
    }


class Keys:
    """Finds settings in a header, ignoring case. Of several names, the first with a usable value wins.

    A name that begins with * is a pattern, in which each * stands for any text. A `Setting` holds the value
    that was found, and its keyword as `source`.
    """

    def __init__(self, header: Header) -> None:
        self._entries = {key.casefold(): (key, value) for key, value in header.items()}
        self._all_keywords = "\n".join(self._entries)

    def entries(self, *names: str) -> Iterator[tuple[str, HeaderValue]]:
        """Yield the keyword and value of each entry that these names stand for."""
        for name in map(str.casefold, names):
            # Most patterns match nothing, which a search for the text after the first * shows quickly.
            if name.startswith("*") and name.split("*")[1] in self._all_keywords:
                yield from (self._entries[key] for key in fnmatch.filter(self._entries, name))
            elif name in self._entries:
                yield self._entries[name]

    def has(self, *names: str) -> bool:
        return any(self.entries(*names))

    def unanimous(self, *patterns: str) -> list[str]:
        """Return the keywords of the first pattern that has any, unless their values differ."""
        for pattern in patterns:
            if matches := dict(self.entries(pattern)):
                return list(matches) if len(set(matches.values())) == 1 else []
        return []

    def text_setting(self, *names: str) -> Setting | None:
        """Return the first value that is not blank, as text."""
        texts = ((key, str(value).strip()) for key, value in self.entries(*names))
        return next((Setting(text, key) for key, text in texts if text), None)

    def text(self, *names: str) -> str | None:
        setting = self.text_setting(*names)
        return str(setting.value) if setting else None

    def label(self, *names: str) -> Setting | None:
        """Return a number where the value is one ("2.4x"), else its text ("Gain 3")."""
        setting = self.text_setting(*names)
        number = as_number(str(setting.value).strip("xX× ")) if setting else None
        return setting if setting is None or number is None else Setting(number, setting.source)

    def number(self, *names: str, above: float = 0.0) -> Setting | None:
        for key, value in self.entries(*names):
            number = as_number(value)
            if number is not None and number > above:
                return Setting(number, key)
        return None

    def gain(self, *names: str) -> Setting | None:
        """Return an EM gain. A header's "off" or 0 means no multiplication, and so a gain of 1."""
        setting = self.text_setting(*names)
        if setting and (str(setting.value).casefold() in _SWITCHED_OFF or as_number(setting.value) == 0):
            return Setting(1.0, f"{setting.source} is {setting.value}")
        return self.number(*names)

    def quantity(self, units: Mapping[str, float], *names: str) -> Setting | None:
        """Return a number that is followed by one of `units`, times that unit's factor."""
        pattern = rf"(?P<number>{_NUMBER}) *(?P<unit>{'|'.join(units)})(?![a-z])"
        for key, value in self.entries(*names):
            match = re.search(pattern, str(value).casefold())
            if match and (number := as_number(match["number"])) is not None:
                return Setting(number * units[match["unit"]], key)
        return None

    def seconds(self, *names: str) -> Setting | None:
        return self.number(*names, above=_JUST_BELOW_ZERO) or self.quantity(_SECONDS, *names)

    def milliseconds(self, *names: str) -> Setting | None:
        setting = self.number(*names, above=_JUST_BELOW_ZERO)
        return setting and Setting(float(setting.value) / 1000, f"{setting.source}, taken as ms")

    def megahertz(self, *names: str) -> Setting | None:
        """Return a rate in MHz, from a value that names its unit, as "10.000 MHz" does."""
        return self.quantity({"mhz": 1.0, "khz": 1e-3}, *names)

    def celsius(self, *names: str) -> Setting | None:
        for name in names:
            setting = self.number(name, above=_ABSOLUTE_ZERO) or self.quantity({"°c": 1.0, "c": 1.0}, name)
            if setting is None:
                continue
            value = float(setting.value)
            if _ABSOLUTE_ZERO < value < _HOTTEST:
                return setting
            # Too hot a value is a negative one that was stored as an unsigned integer, or is in kelvin.
            for wrap in (2**16, 2**32):
                if _ABSOLUTE_ZERO < value - wrap < 0:
                    return Setting(round(value - wrap, 9), f"{setting.source}, taken as signed")
            if 0 < value < _HOTTEST - _ABSOLUTE_ZERO:
                return Setting(round(value + _ABSOLUTE_ZERO, 9), f"{setting.source}, taken as kelvin")
        return None

    def binning(self, *names: str | tuple[str, str]) -> Setting | None:
        """Return "COLUMNSxROWS", from a pair of keywords, or from one that holds "2" or "2 x 2"."""
        for across, down in ((name, name) if isinstance(name, str) else name for name in names):
            first, second = self.text_setting(across), self.text_setting(down)
            if first and second:
                columns, rows = (re.findall(_BIN_SIZE, str(side.value)) for side in (first, second))
                if columns and rows:
                    source = ", ".join(dict.fromkeys((first.source, second.source)))
                    return Setting(f"{columns[0]}x{rows[-1]}", source)
        return None

    def numbers(self, *groups: tuple[str, ...]) -> Setting | None:
        """Return the whole numbers, as "1, 512", under the first group of keywords that are all present."""
        for group in groups:
            entries = dict(self.entries(*group))
            numbers = re.findall(r"(?<![\d.])\d+", " ".join(map(str, entries.values())))
            if numbers and all(map(self.has, group)):
                return Setting(", ".join(numbers), ", ".join(entries))
        return None

    def amplifier(self, *names: str, codes: Mapping[str, str] | None = None) -> Setting | None:
        """Return "EM" or "conventional", from the usual words or from `codes`, keyed by the maker's value."""
        for key, value in self.entries(*names):
            word = "".join(filter(str.isalnum, str(value).casefold()))
            if codes and word in codes:
                return Setting(codes[word], key)
            if any(part in word for part in _CONVENTIONAL_WORDS):
                return Setting("conventional", key)
            if word == "em" or any(part in word for part in _EM_WORDS):
                return Setting("EM", key)
        return None
