"""A table of non-linearity in a file: which of its columns holds DN as read, and which linear DN.

A table of two columns is returned in the order (as read, linear). The other layout, a table by gain, is
returned whole: it has EM gains along its first row, DN as read down its first column, and within it the
factors by which those DN are multiplied to make them linear. All DN are counted from the bias level.
"""

import re
from pathlib import Path

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers.failures import errors_naming
from jaxcic.readers.formats.text.lines import read_lines
from jaxcic.readers.formats.text.table import Table, find_table
from jaxcic.readers.opening import open_source

# Words in the title of each column. "Non linear" and "uncorrected" mean DN as read.
_READ = re.compile(r"\b(read\w*|raw|meas(ured)?|obs(erved)?|recorded|reported|(non|un) ?(lin|corr)\w*)\b")
_LINEAR = re.compile(r"(?<!non )(?<!un )\b(lin|linear|lineari[sz]ed|true|ideal|corr|corrected|expected)\b")
_TITLE_THEM = "title two columns read and linear"


def read_linearity(path: Path) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the table's numbers, and notes on how the file was read."""
    if ".fit" in path.name.lower():  # In a FITS file, the table is the first image.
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
        # A table for a single gain has two columns too, but its last holds factors near 1 and not DN.
        is_by_gain = not table.names and (len(columns) > 2 or np.all(values[1:, -1] < 2))
        if is_by_gain:
            empty[0, 0] = False  # The corner is neither a gain nor a DN, so it may be empty.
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
    if not table.names:  # The line above the numbers does not split into one title for each column.
        heading = " ".join(re.findall(r"[^\W_]+", table.heading.casefold()))
        read, linear = _READ.search(heading), _LINEAR.search(heading)
        if linear and read and linear.start() < read.start():
            raise InputError(f"{table.heading.strip()[:60]!r} may put the linear DN first; {_TITLE_THEM}")
        return []
    words = table.words  # The titles in lower case. One that matches both, as "linear reading", is linear.
    linears = [column for column in numeric if _LINEAR.search(words[column])]
    reads = [column for column in numeric if _READ.search(words[column]) and column not in linears]
    if not reads + linears:
        return []
    others = [column for column in numeric if column not in reads + linears and words[column]]
    reads, linears = reads or others, linears or others  # One known title leaves the other to be inferred.
    if len(reads) != 1 or len(linears) != 1:
        raise InputError(
            f"its titles ({', '.join(table.names[:8])}) do not say which column is which; {_TITLE_THEM}"
        )
    return reads + linears
