"""Numbers rounded to their errors, and tables in text and HTML."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

Rows = Sequence[Sequence[str]]
Table = tuple[str, Rows]  # With its title, which may be empty.


def with_error(value: float | None, error: float | None) -> str:
    """`value ± error`, with the error to two significant digits and the value to the same place."""
    if value is None or not math.isfinite(value):
        return "unknown"
    if not error or not math.isfinite(error):
        return f"{value:.6g}"
    place = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    size = math.floor(math.log10(max(abs(value), error)))
    exponent = size if size < -3 or size > 6 else 0
    digits = max(exponent - place, 0)
    text = " ± ".join(
        f"{round(number, -place) / 10.0**exponent + 0.0:.{digits}f}" for number in (value, error)
    )
    return f"({text})e{exponent}" if exponent else text


def p_equals(p_value: float) -> str:
    """`p = …`, or a bound where the value has underflowed."""
    return "p < 1e-300" if p_value < 1e-300 else f"p = {p_value:.2g}"


def validity(valid: bool) -> str:
    return "valid" if valid else "NOT VALID"


def text_table(rows: Rows) -> str:
    """Left-aligned columns; the first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Rows, title: str = "") -> str:
    """The same table in HTML, with all text escaped."""

    def line(row: Sequence[str], tag: str) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    caption = f"<caption>{html.escape(title)}</caption>" if title else ""
    return f"<table>{caption}{line(rows[0], 'th')}{''.join(line(row, 'td') for row in rows[1:])}</table>"


class Printable(ABC):
    """A result that prints as a heading, tables, notes and warnings: as text, and as HTML in Jupyter."""

    if TYPE_CHECKING:
        # Each result has this as a field, or derives it from its diagnostics.
        @property
        def warnings(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _parts(self) -> tuple[str, Rows, list[str]]:
        """The heading, the rows and the notes."""

    def _further_tables(self) -> list[Table]:
        """Those that stand between the first table and the notes."""
        return []

    def table(self) -> str:
        """The result as text, without its warnings."""
        heading, rows, notes = self._parts()
        blocks = [heading, text_table(rows)]
        for title, further in self._further_tables():
            blocks += [title, text_table(further)]
        return "\n\n".join(filter(None, [*blocks, "\n".join(notes)]))

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        heading, rows, notes = self._parts()
        tables = [html_table(each, title) for title, each in [(heading, rows), *self._further_tables()]]
        texts = [*notes, *(f"Warning: {text}" for text in self.warnings)]
        return "".join([*tables, *(f"<p>{html.escape(text)}</p>" for text in texts)])
