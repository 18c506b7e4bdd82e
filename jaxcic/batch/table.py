"""Rows as a CSV or ECSV file, written one at a time, or as an astropy table."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcic.batch.rows import Row
from jaxcic.batch.spreadsheet import as_text
from jaxcic.errors import InputError
from jaxcic.results.fit_result import UNITS

if TYPE_CHECKING:
    from astropy.table import Table

FORMAT = 1
JOURNAL_ENDING = ".journal"
_ENDINGS = (".csv", ".ecsv")
_HEADING = b",frame,time,valid,gain,gain_error,"
_UNITS = {"read_noise": "electron", "bias": "electron", "read_noise_dn": "DN", "bias_dn": "DN"}
_UNITS |= {"flux": "electron / pix", "gain_dn": "DN / electron"}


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


def settled_types(columns: dict[str, type | None], rows: Iterable[Row]) -> dict[str, type]:
    """Give each column of unknown type the narrowest that holds all its values."""
    seen: dict[str, set[type]] = {name: set() for name, kind in columns.items() if kind is None}
    for row in rows if seen else ():
        for name in seen.keys() & row.keys():
            seen[name].add(type(row[name]))
    return {
        name: kind or next((wide for wide in (str, float, int) if wide in seen[name]), str)
        for name, kind in columns.items()
    }


def write_table(path: Path, columns: dict[str, type], rows: Iterable[Row], options: dict[str, Any]) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        if path.suffix.casefold() == ".ecsv":
            stream.write(_ecsv_comments(columns, options))
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(name, row.get(name, "")) for name in columns] for row in rows)


def _cell(name: str, value: Any) -> Any:
    # The time is written by us, and is meant to be read as one.
    return as_text(value) if isinstance(value, str) and name != "time" else value


def _ecsv_comments(columns: dict[str, type], options: dict[str, Any]) -> str:
    text = io.StringIO()
    as_table(columns, (), options).write(text, format="ascii.ecsv", delimiter=",")
    return "".join(f"{line}\n" for line in text.getvalue().splitlines() if line.startswith("#"))


def as_table(columns: dict[str, type], rows: Iterable[Row], options: dict[str, Any]) -> "Table":
    """Return the rows as an astropy table, with empty cells masked and text not escaped."""
    from astropy.table import MaskedColumn, Table

    cells: dict[str, list[Any]] = {name: [] for name in columns}
    for row in rows:
        for name, values in cells.items():
            values.append(row.get(name))
    units = {name + end: _UNITS.get(name) for name in UNITS for end in ("", "_error", "_robust_error")}
    units |= {"exposure": "s", "temperature": "deg_C", "e_per_dn": "electron / DN"}
    table = Table(meta={"format": FORMAT, "options": options})
    for name, kind in columns.items():
        # NaN under the mask keeps an empty cell from passing for 0 where the mask is dropped.
        blank = np.nan if kind is float else kind()
        data: np.ndarray = np.array([blank if value is None else kind(value) for value in cells[name]], kind)
        mask = [value is None for value in cells.pop(name)]
        table[name] = MaskedColumn(data, mask=mask, unit=units.get(name), fill_value=blank)
    return table
