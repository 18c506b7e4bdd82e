"""Text that a spreadsheet keeps as text: not a formula, a number, a date or a truth value."""

import re
from urllib.parse import quote

# Control characters, bytes that are not UTF-8, a final space, a % that would be read as a percent escape, and
# a semicolon before a formula, since spreadsheets in many locales start a new cell at a semicolon.
_ESCAPED = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028\u2029\udc80-\udcff]|\s\Z|%(?=[0-9A-Fa-f]{2})|;(?=[\s\"]*[-=+@＝＋－＠])"
)
_PLAIN_START = re.compile(r"[^\W_]|[/._~]")
_DATA_FILE = re.compile(
    r"\.(fits?|fts|fz|gz|tiff?|np[yz]|spe|sif|nd2|h5|hdf5|mat|csv|txt|asc|raw|bin|dat)\Z", re.I
)
_DATE_START = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun", re.I)
_WORD = re.compile(r"[^\W\d_]+")
_VALUE_WORDS = {"true", "false", "wahr", "falsch", "vrai", "faux", "verdadero", "falso", "vero"}
_VALUE_WORDS |= {"nan", "inf", "infinity", "na", "n/a", "null", "none"}
# The most runs of letters in text that may be read as a value: "Monday, January 2, 2024 10:00 PM UTC".
_MOST_WORDS_IN_A_VALUE = 4


def as_text(text: str) -> str:
    """Return `text` itself if that is safe, or else an apostrophe and `text` with a few percent escapes.

    `urllib.parse.unquote(cell[1:], errors="surrogateescape")` undoes it.
    """
    escaped = _ESCAPED.sub(lambda match: quote(match[0], safe="", errors="surrogateescape"), text)
    return text if not text or (escaped == text and not _looks_like_a_value(text)) else f"'{escaped}"


def _looks_like_a_value(text: str) -> bool:
    if not _PLAIN_START.match(text) or text.casefold() in _VALUE_WORDS:
        return True
    if _DATA_FILE.search(text) or not any(map(str.isdigit, text)):
        return False
    # A value that starts with a word, as USD 5 does, has no second word unless it is a date.
    starts_with_word = text[0].isalpha() and not _DATE_START.match(text)
    return len(_WORD.findall(text)) <= (1 if starts_with_word else _MOST_WORDS_IN_A_VALUE)
