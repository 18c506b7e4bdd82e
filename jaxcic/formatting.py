"""Numbers rounded to their errors, and tables in text and HTML."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

Rows = Sequence[Sequence[str]]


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


def text_table(rows: Rows) -> str:
    """Left-aligned columns; the first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def html_table(rows: Rows, caption: str = "", notes: Sequence[str] = ()) -> str:
    """The same table for Jupyter, with all text escaped."""
    lines = [
        "<tr>"
        + "".join(f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    ]
    title = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    return f"<table>{title}{''.join(lines)}</table>" + "".join(
        f"<p>{html.escape(note)}</p>" for note in notes
    )


class Printable(ABC):
    """A result that prints as a heading, a table, notes and warnings: as text, and as HTML in Jupyter."""

    warnings: tuple[str, ...]

    @abstractmethod
    def _parts(self) -> tuple[str, Rows, list[str]]:
        """The heading, the rows and the notes."""

    def table(self) -> str:
        """The result as text, without its warnings."""
        heading, rows, notes = self._parts()
        return "\n".join([heading, "", text_table(rows), "", *notes])

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        heading, rows, notes = self._parts()
        return html_table(rows, heading, [*notes, *(f"Warning: {text}" for text in self.warnings)])
