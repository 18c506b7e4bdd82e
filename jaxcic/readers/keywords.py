"""Looking settings up in a header, however they are spelled."""

import fnmatch
import math
import re
from collections.abc import Iterator, Mapping

from jaxcic.readers.source import Header, HeaderValue, Setting

_ABSOLUTE_ZERO = -273.15
_HOTTEST = 100.0  # In °C. A higher value is not taken for a sensor's temperature.
_JUST_BELOW_ZERO = -1e-300  # As a strict lower limit, this admits 0.
_CONVENTIONAL_WORDS = ("conv", "normal", "lownoise", "highcapacity", "highsensitivity")
_EM_WORDS = ("electronmult", "multipl", "emport", "emgain", "emccd")
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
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


class Keys:
    """Look-ups that ignore case and pass over values that make no sense. The first usable name wins.

    A name that begins with * is a pattern, in which each * stands for any text.
    """

    def __init__(self, header: Header) -> None:
        self._entries = {key.casefold(): (key, value) for key, value in header.items()}
        self._all_keywords = "\n".join(self._entries)

    def entries(self, *names: str) -> Iterator[tuple[str, HeaderValue]]:
        """Yield the keyword and value of each entry that these names stand for."""
        for name in map(str.casefold, names):
            # Most patterns are another maker's, and a search for their first words rules them out quickly.
            if name.startswith("*") and name.split("*")[1] in self._all_keywords:
                yield from (self._entries[key] for key in fnmatch.filter(self._entries, name))
            elif name in self._entries:
                yield self._entries[name]

    def has(self, *names: str) -> bool:
        return any(self.entries(*names))

    def unanimous(self, *patterns: str) -> list[str]:
        """Return the keywords of the first pattern that has any, unless their values differ."""
        found = next(filter(None, (dict(self.entries(pattern)) for pattern in patterns)), {})
        return list(found) if len(set(found.values())) == 1 else []

    def words(self, *names: str) -> Setting | None:
        texts = ((key, str(value).strip()) for key, value in self.entries(*names))
        return next((Setting(text, key) for key, text in texts if text), None)

    def text(self, *names: str) -> str | None:
        found = self.words(*names)
        return str(found.value) if found else None

    def label(self, *names: str) -> Setting | None:
        """Return a number where the value is one ("2.4x"), else its text ("Gain 3")."""
        found = self.words(*names)
        number = as_number(str(found.value).strip("xX× ")) if found else None
        return found if found is None or number is None else Setting(number, found.source)

    def number(self, *names: str, above: float = 0.0) -> Setting | None:
        for key, value in self.entries(*names):
            number = as_number(value)
            if number is not None and number > above:
                return Setting(number, key)
        return None

    def gain(self, *names: str) -> Setting | None:
        """Return an EM gain, which is 1 where the header says that multiplication is off, or 0."""
        found = self.words(*names)
        if found and (str(found.value).casefold() in ("off", "disabled") or as_number(found.value) == 0):
            return Setting(1.0, f"{found.source} is {found.value}")
        return self.number(*names)

    def quantity(self, units: Mapping[str, float], *names: str) -> Setting | None:
        """Return a number that is followed by one of `units`, times that unit's factor."""
        pattern = rf"({_NUMBER}) *({'|'.join(units)})(?![a-z])"
        for key, value in self.entries(*names):
            match = re.search(pattern, str(value).casefold())
            if match and (number := as_number(match[1])) is not None:
                return Setting(number * units[match[2]], key)
        return None

    def seconds(self, *names: str) -> Setting | None:
        return self.number(*names, above=_JUST_BELOW_ZERO) or self.quantity(_SECONDS, *names)

    def milliseconds(self, *names: str) -> Setting | None:
        found = self.number(*names, above=_JUST_BELOW_ZERO)
        return found and Setting(float(found.value) / 1000, f"{found.source}, taken as ms")

    def megahertz(self, *names: str) -> Setting | None:
        """Return a rate in MHz, from a value that names its unit, as "10.000 MHz" does."""
        return self.quantity({"mhz": 1.0, "khz": 1e-3}, *names)

    def celsius(self, *names: str) -> Setting | None:
        for name in names:
            found = self.number(name, above=_ABSOLUTE_ZERO) or self.quantity({"°c": 1.0, "c": 1.0}, name)
            if found is None:
                continue
            value = float(found.value)
            if _ABSOLUTE_ZERO < value < _HOTTEST:
                return found
            # No sensor is hotter than boiling water: such a number is unsigned, or in kelvin.
            for wrap in (2**16, 2**32):
                if _ABSOLUTE_ZERO < value - wrap < 0:
                    return Setting(round(value - wrap, 9), f"{found.source}, taken as signed")
            if 0 < value < _HOTTEST - _ABSOLUTE_ZERO:
                return Setting(round(value + _ABSOLUTE_ZERO, 9), f"{found.source}, taken as kelvin")
        return None

    def binning(self, *names: str | tuple[str, str]) -> Setting | None:
        """Return "COLUMNSxROWS", from a pair of keywords, or from one that holds "2" or "2 x 2"."""
        for across, down in ((name, name) if isinstance(name, str) else name for name in names):
            first, second = self.words(across), self.words(down)
            if first and second:
                sizes = [re.findall(r"(?<![\d.])[1-9]\d{0,4}", str(each.value)) for each in (first, second)]
                if all(sizes):
                    source = ", ".join(dict.fromkeys((first.source, second.source)))
                    return Setting(f"{sizes[0][0]}x{sizes[1][-1]}", source)
        return None

    def numbers(self, *groups: tuple[str, ...]) -> Setting | None:
        """Return the whole numbers in the first group of keywords that is complete, as one text."""
        for found in (dict(self.entries(*group)) for group in groups if all(map(self.has, group))):
            if numbers := re.findall(r"(?<![\d.])\d+", " ".join(map(str, found.values()))):
                return Setting(", ".join(numbers), ", ".join(found))
        return None

    def amplifier(self, *names: str, codes: Mapping[str, str] | None = None) -> Setting | None:
        for key, value in self.entries(*names):
            word = "".join(filter(str.isalnum, str(value).casefold()))
            if codes and word in codes:
                return Setting(codes[word], key)
            if any(part in word for part in _CONVENTIONAL_WORDS):
                return Setting("conventional", key)
            if word == "em" or any(part in word for part in _EM_WORDS):
                return Setting("EM", key)
        return None
