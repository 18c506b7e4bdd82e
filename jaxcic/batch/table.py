"""The table of a campaign (many separate fits): its columns, a fit as a row, and the rows as a file.

"deferred" is the share of a pixel's signal that is read with later pixels, and "findings" lists the frames'
defects. "NAME_robust_error" copies "NAME_error" if a misfit or an alternative model widened that error.
"""

import csv
import io
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcic.batch import tiles
from jaxcic.batch.labels import Row, column_of
from jaxcic.batch.recipe import Recipe
from jaxcic.batch.spreadsheet import as_text
from jaxcic.errors import InputError
from jaxcic.results.documents import strict_json
from jaxcic.results.fit_result import UNITS, FitResult

if TYPE_CHECKING:
    from astropy.table import Table

FORMAT = 1  # The version of the table's layout.
JOURNAL_ENDING = ".journal"  # The journal is a file of the finished fits, from which a campaign resumes.
_ENDINGS = (".csv", ".ecsv")
_HEADING = b",frame,time,valid,gain,gain_error,"  # Column names that mark a table as a campaign's.
_UNITS = {"read_noise": "electron", "bias": "electron", "read_noise_dn": "DN", "bias_dn": "DN"}
_UNITS |= {"flux": "electron / pix", "gain_dn": "DN / electron"}
_COLUMNS: dict[str, type] = {
    "frame": int,  # The frame's number in its file, if each frame is fitted by itself.
    "time": str,
    "valid": bool,
    **{name + suffix: float for name in UNITS for suffix in ("", "_error")},
    **{"chi2": float, "dof": int, "p_value": float, "log_likelihood": float},
    **{"model": str, "e_per_dn": float, "deferred": float, "files": int, "frames": int, "pixels": int},
    **{"camera": str, "commanded_gain": float, "exposure": float, "amplifier": str, "temperature": float},
    **{f"{name}_robust_error": float for name in UNITS},
    **{"findings": str, "warnings": str, "error": str},
}


def check_table_name(path: Path) -> None:
    if path.suffix.casefold() not in _ENDINGS:
        raise InputError(f"{path}: a table's name must end in .csv or .ecsv")


def is_campaign_output(path: Path) -> bool:
    name = path.name.casefold()
    if not name.removesuffix(JOURNAL_ENDING).endswith(_ENDINGS) or not path.is_file():
        return False
    try:
        with path.open("rb") as stream:
            return name.endswith(JOURNAL_ENDING) or _HEADING in stream.read(1 << 15)
    except OSError:
        return False


def fit_cells(result: FitResult) -> Row:
    row = result.goodness._asdict() | {"valid": bool(result.valid), "warnings": " | ".join(result.warnings)}
    row["findings"] = " | ".join(f"{finding.kind} ({finding.pixels} pixels)" for finding in result.findings)
    for name in ("model", "e_per_dn", "deferred", "pixels", "log_likelihood"):
        row[name] = getattr(result, name)
    for name in UNITS:
        fit = result.parameters[name]
        row |= {name: fit.value, f"{name}_error": fit.error, f"{name}_robust_error": fit.robust_error}
    return row


def filled_cells(row: Row) -> Row:
    """Return the row as JSON values, without its empty or non-finite cells."""
    return {name: cell for name, cell in strict_json(row).items() if cell not in (None, "")}


class CampaignTable:
    """A finished campaign. `rows()` reads the saved rows from disk, so they need not fit in memory."""

    def __init__(self, recipe: Recipe, options: dict[str, Any], rows: Callable[[], Iterable[Row]]) -> None:
        self.rows, self._options = rows, options
        self._columns = {"file": str} | dict.fromkeys(tiles.COLUMNS if recipe.tiles else (), int) | _COLUMNS
        # A header keyword's column has the narrowest type that holds all its values.
        keywords = [name for name in map(column_of, recipe.header) if name not in _COLUMNS]
        seen: dict[str, set[type]] = {name: set() for name in keywords}
        for row in rows() if keywords else ():
            for name in keywords:
                seen[name].add(type(row.get(name)))
        for name, kinds in seen.items():
            self._columns[name] = next((kind for kind in (str, float, int) if kind in kinds), str)

    def write(self, path: Path) -> None:
        """Write a CSV or ECSV file, one row at a time."""
        with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
            if path.suffix.casefold() == ".ecsv":
                text = io.StringIO()
                self.as_astropy(()).write(text, format="ascii.ecsv", delimiter=",")
                stream.writelines(f"{line}\n" for line in text.getvalue().splitlines() if line[:1] == "#")
            writer = csv.writer(stream, lineterminator="\n")
            writer.writerow(self._columns)
            for row in self.rows():
                writer.writerow(_cell(name, row.get(name, "")) for name in self._columns)

    def as_astropy(self, rows: Iterable[Row] | None = None) -> "Table":
        """Return these rows, or else all, with empty cells masked and text not escaped."""
        from astropy.table import MaskedColumn, Table

        cells: dict[str, list[Any]] = {name: [] for name in self._columns}
        for row in self.rows() if rows is None else rows:
            for name, values in cells.items():
                values.append(row.get(name))
        units = {name + end: _UNITS.get(name) for name in UNITS for end in ("", "_error", "_robust_error")}
        units |= {"exposure": "s", "temperature": "deg_C", "e_per_dn": "electron / DN"}
        table = Table(meta={"format": FORMAT, "options": self._options})
        for name, kind in self._columns.items():
            # NaN under the mask keeps an empty cell from passing for 0 where the mask is dropped.
            blank = np.nan if kind is float else kind()
            data = np.array([blank if value is None else kind(value) for value in cells[name]], kind)
            mask = [value is None for value in cells.pop(name)]
            table[name] = MaskedColumn(data, mask=mask, unit=units.get(name), fill_value=blank)
        return table


def _cell(name: str, value: Any) -> Any:
    # The time is always ISO 8601, and a spreadsheet should read it as a time.
    return as_text(value) if isinstance(value, str) and name != "time" else value
