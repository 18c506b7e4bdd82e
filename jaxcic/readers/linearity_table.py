"""A table of non-linearity in a file: which of its columns holds DN as read, and which linear DN.

Such a table is returned as the columns (as read, linear). A table by gain, which has a row for each DN and a
column of correction factors for each gain, is returned whole.
"""

import re
from pathlib import Path

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers.failures import errors_naming
from jaxcic.readers.formats.text.lines import read_lines
from jaxcic.readers.formats.text.table import Table, find_table
from jaxcic.readers.opening import open_source

_READ = re.compile(r"\b(read\w*|raw|meas(ured)?|obs(erved)?|recorded|reported|(non|un) ?(lin|corr)\w*)\b")
_LINEAR = re.compile(r"(?<!non )(?<!un )\b(lin|linear|lineari[sz]ed|true|ideal|corr|corrected|expected)\b")
_TITLE_THEM = "title two columns read and linear"


def read_linearity(path: Path) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the table's numbers, and notes on how the file was read."""
    if ".fit" in path.name.lower():
        return next(open_source(path).frames()), ()
    with errors_naming(path):
        table = find_table(read_lines(path))
        notes, columns = table.notes, _titled_columns(table)
        if not columns:
            columns = [column for column, numeric in enumerate(table.numeric) if numeric]
            if table.names and len(columns) == 2:
                read, linear = (table.names[column] for column in columns)
                notes += (
                    f"{read!r} is taken as DN as read, and {linear!r} as linear DN; if not, {_TITLE_THEM}",
                )
        values = table.numbers(columns)
        empty = np.isnan(values)
        # A table by gain holds factors near 1, where the others hold DN. Its top left cell may be empty.
        if not table.names and (len(columns) > 2 or np.all(values[1:, -1] < 2)):
            empty[0, 0] = False
        if empty.any():
            row, column = np.argwhere(empty)[0]
            title = repr(table.names[columns[column]]) if table.names else columns[column] + 1
            raise InputError(
                f"line {table.lines[row]}: the cell in column {title} is empty or NaN; fill it in"
            )
    return values, notes


def _titled_columns(table: Table) -> list[int]:
    """Return the columns of DN as read and of linear DN, or nothing if no title names either."""
    numeric = [column for column, holds in enumerate(table.numeric) if holds]
    if not table.names:
        heading = " ".join(re.findall(r"[^\W_]+", table.heading.casefold()))
        read, linear = _READ.search(heading), _LINEAR.search(heading)
        if linear and read and linear.start() < read.start():
            raise InputError(f"{table.heading.strip()[:60]!r} may put the linear DN first; {_TITLE_THEM}")
        return []
    words = table.words
    # "Linear reading" is the linear column.
    linears = [column for column in numeric if _LINEAR.search(words[column])]
    reads = [column for column in numeric if _READ.search(words[column]) and column not in linears]
    if not reads + linears:
        return []
    others = [column for column in numeric if column not in reads + linears and words[column]]
    reads, linears = reads or others, linears or others
    if len(reads) != 1 or len(linears) != 1:
        raise InputError(
            f"its titles ({', '.join(table.names[:8])}) do not say which column is which; {_TITLE_THEM}"
        )
    return reads + linears
