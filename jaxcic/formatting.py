"""Numbers rounded to their errors, and tables in text and HTML."""

import codecs
import html
import math
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

Rows = Sequence[Sequence[str]]
Table = tuple[str, Rows]  # A title, which may be empty, and the rows under it.
_IN_ASCII = {
    "⁻": "-",
    "−": "-",
    "–": "-",
    "±": "+/-",
    "×": "x",
    "≤": "<=",
    "≥": ">=",
    "√": "sqrt ",
    "°": "deg",
}


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    """Return ASCII for the first character that a codec could not encode, and the place to go on from."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "").split()
    if name[:1] == ["GREEK"]:
        return name[-1].capitalize() if character.isupper() else name[-1].lower(), error.start + 1
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _IN_ASCII.get(character, plain or "?"), error.start + 1


# The name to give as `errors` when encoding, so that a console without e⁻ and χ shows e- and chi.
SPELL_OUT = "jaxcic.spell_out"
codecs.register_error(SPELL_OUT, _spelt_out)


def with_error(value: float | None, error: float | None) -> str:
    """Return `value ± error`, with the error to two significant digits and the value to the same place."""
    if value is None or not math.isfinite(value):
        return "unknown"
    if not error or not math.isfinite(error):
        return f"{value:.6g}"
    digits, exponent = _digits(value, error)
    return f"({' ± '.join(digits)}){exponent}" if exponent else " ± ".join(digits)


def rounded(value: float, error: float) -> str:
    """Return `value` alone, to the decimal place of the second significant digit of `error`."""
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.3g}"
    digits, exponent = _digits(value, error)
    return digits[0] + exponent


def _digits(value: float, error: float) -> tuple[list[str], str]:
    """Return the rounded digits of a value and of its error, and any exponent that they share, as "e-4"."""
    # Both are powers of ten: of the rounded error's second digit, and of the larger number's first digit.
    place = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    size = math.floor(math.log10(max(abs(value), error)))
    exponent = size if size < -3 or size > 6 else 0  # From 0.001 up to 10⁷, numbers are written out.
    decimals = max(exponent - place, 0)
    # Adding 0.0 turns −0.0 into 0.0.
    digits = [f"{round(number, -place) / 10.0**exponent + 0.0:.{decimals}f}" for number in (value, error)]
    return digits, f"e{exponent}" if exponent else ""


def p_equals(p_value: float) -> str:
    """Return `p = …`, or a bound where the value has underflowed."""
    return "p < 1e-300" if p_value < 1e-300 else f"p = {p_value:.2g}"


def text_table(rows: Rows) -> str:
    """Return the rows as left-aligned columns. The first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Rows, title: str = "") -> str:
    def line(row: Sequence[str], tag: str) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    caption = "<caption>" + html.escape(title).replace("\n", "<br>") + "</caption>" if title else ""
    return f"<table>{caption}{line(rows[0], 'th')}{''.join(line(row, 'td') for row in rows[1:])}</table>"


class Printable(ABC):
    """A result that prints as a heading, tables, notes and warnings: as text, and as HTML in Jupyter."""

    if TYPE_CHECKING:
        # Each result has this as a field, or derives it from its diagnostics.
        @property
        def warnings(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _parts(self) -> tuple[str, Rows, list[str]]:
        """Return the heading, the rows of the first table, if there is one, and the notes."""

    def _further_tables(self) -> list[Table]:
        """Return the tables that stand between the first one and the notes."""
        return []

    def _details(self) -> list[Table]:
        """Return the tables that are shown only on request, such as error budgets and test statistics."""
        return []

    def _other_warnings(self) -> tuple[str, ...]:
        """Return the warnings, except any that is already in the heading."""
        return self.warnings

    def table(self, verbose: bool = False) -> str:
        """Return the result as text, without its warnings. `verbose` adds the tables of `_details`."""

        def titled(tables: list[Table]) -> list[str]:
            return [block for title, rows in tables if rows for block in (title, text_table(rows))]

        heading, rows, notes = self._parts()
        blocks = [heading, *titled([("", rows), *self._further_tables()]), "\n".join(notes)]
        return "\n\n".join(filter(None, blocks + titled(self._details() if verbose else [])))

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"warning: {text}" for text in self._other_warnings())])

    def _repr_html_(self) -> str:
        heading, rows, notes = self._parts()
        tables = [
            html_table(each, title) for title, each in [(heading, rows), *self._further_tables()] if each
        ]
        texts = [*notes, *(f"Warning: {text}" for text in self._other_warnings())]
        if not rows:
            texts = [*heading.splitlines(), *texts]
        return "".join([*tables, *(f"<p>{html.escape(text)}</p>" for text in texts)])
