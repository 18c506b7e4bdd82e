"""What a text file's numbers are: a matrix, a list of pixel values, a histogram, or Andor Solis ASCII.

In a `Table`, `numeric` marks the columns of numbers, `words` are the column names in lower case, `lines` are
the rows' line numbers, and `remarks` are the other lines. Pixels give a `Stack`, and a histogram a `Source`.
"""

import re
from functools import partial

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers.counts import as_integers_if_whole, histogram_source, rises
from jaxcic.readers.file import InputFile
from jaxcic.readers.formats.text.lines import read_lines
from jaxcic.readers.formats.text.table import Table, find_table
from jaxcic.readers.paths import ending_of
from jaxcic.readers.source import Header, Source
from jaxcic.readers.stack import Stack, array_planes

_COUNT_NAME = re.compile(r"\b(counts?|n|num|number|freq\w*|occurrences?|pixels|npix\w*|entries|hist\w*)\b")
_VALUE_NAME = re.compile(r"\b(values?|dn|adus?|intensity|bins?|level|signal|electrons?|gr[ae]y|cent[er]+)\b")
_INDEX_NAME = re.compile(r"|index|idx|i|id|no|row|pixel|pixel (index|number)|sample|frame|unnamed 0")
_EDGE_NAME = re.compile(r"\b(start|left|low|lower|edges?|min)\b")
_SOLIS_LABELS = ("Exposure Time (secs)", "Acquisition Mode")
# Up to this many columns are more likely a table of quantities than an image.
_NARROW = 4
# The fewest consecutive numbers that are taken as row or column numbers. Fewer could be pixels by chance.
_SHORTEST_INDEX = 4
# Fewer values than this do not show whether a column is smooth or ordered.
_SHORTEST_TREND = 8
_ROWS_NUMBERED = "the first column only numbers the rows, and is left out"
_PICK_COLUMNS = "name two columns value and count, or pick a column of pixel values with --array"


def read(file: InputFile) -> Stack | Source:
    table = find_table(read_lines(file.path))
    file.notes += table.notes
    width = len(table.numeric)
    if file.options.array is not None:
        return _value_list(file, table.numbers([_column_asked_for(table, file.options.array)]))
    settings = _settings(table.remarks)
    is_solis = any(label in settings for label in _SOLIS_LABELS)
    columns = _named_histogram_columns(table)
    if columns and not is_solis:
        _, count_column = columns
        return _histogram(file, table, table.numbers(columns, counts=count_column), columns)
    # A wide table's first column may hold the rows' labels.
    first = 1 if width > _NARROW and not table.numeric[0] else 0
    if not all(table.numeric[first:]):
        raise InputError(f"{table.quoted()} begins a table with a column of text: {_PICK_COLUMNS}")
    values = table.numbers(range(first, width))
    if width > 1 and (is_solis or (width > 2 and ending_of(file.path) == ".asc")):  # Solis's ending.
        length = _solis_frame_length(values[:, 0])
        if length:
            # Solis writes one line for each column of the sensor, after that column's number or wavelength.
            frames = values[:, 1:].reshape(-1, length, width - 1).transpose(0, 2, 1)
            file.notes.clear()  # The text around the rows is its settings, and needs no note.
            return _stack("Solis ASCII", frames, settings)
        if len(values) > _SHORTEST_INDEX and _counts_up(values[:_SHORTEST_INDEX, 0]):
            raise InputError(f"is truncated: its last frame breaks off at line {table.lines[-1]}")
    if width == 1 or (len(values) == 1 and width > 2):
        return _value_list(file, values)
    if width == 2:
        return _two_columns(file, table, values)
    if len(values) == 2 and width > _NARROW and rises(values[0]):
        file.notes.append("the first row is taken as values and the second as counts")
        return histogram_source(file, "histogram", values.T, lambda row: f"column {row + 1}")
    return _matrix(file, table, values, settings if is_solis else {})


def _stack(name: str, values: np.ndarray, header: Header) -> Stack:
    pixels = as_integers_if_whole(values)
    return Stack(name, pixels.shape, pixels.dtype, partial(array_planes, pixels), header=header)


def _value_list(file: InputFile, values: np.ndarray) -> Stack:
    pixels = values.ravel()
    if len(pixels) >= _SHORTEST_TREND and _varies_smoothly(pixels):
        file.notes.append("is read as a list of pixels, but varies as smoothly as one column of a histogram")
    return _stack("value list", pixels, {})


def _settings(remarks: list[str]) -> Header:
    pairs = (line.partition(":") for line in remarks)
    return {label.strip(): value.strip(" \t,;") for label, _, value in pairs if value.strip(" \t,;")}


def _name_different_quantities(words: list[str]) -> bool:
    """Return whether the columns' names differ by more than a number, unlike an image's col1, col2, …."""
    return len({re.sub(r"[0-9 ]", "", word) for word in words}) > 1


def _column_asked_for(table: Table, wanted: str) -> int:
    for choices in (table.names, [str(column) for column in range(len(table.numeric))]):
        if wanted in choices:
            return choices.index(wanted)
    listing = ", ".join(table.names[:20]) or f"0 to {len(table.numeric) - 1}"
    raise InputError(f"has no column {wanted!r}; --array takes {listing}")


def _named_histogram_columns(table: Table) -> list[int]:
    """Return [the column of values, the column of counts] if their names identify them, and else []."""
    words = table.words
    if not _name_different_quantities(words):
        return []
    others = [column for column, word in enumerate(words) if not _INDEX_NAME.fullmatch(word)]
    counts = [column for column in others if _COUNT_NAME.search(words[column])]
    # "Count" wins over "frequency", which may be normalised.
    counts = [column for column in counts if words[column] in ("count", "counts")] or counts
    values = [column for column in others if column not in counts]
    if len(words) > 2:
        values = [column for column in values if _VALUE_NAME.search(words[column])]
    return values + counts if len(values) == len(counts) == 1 else []


def _histogram(file: InputFile, table: Table, pairs: np.ndarray, columns: list[int]) -> Source:
    value_column, _ = columns
    if table.names and _EDGE_NAME.search(table.words[value_column]):
        file.notes.append(
            f"{table.names[value_column]!r} is taken as bin centres: lower edges put the bias too low"
        )
    return histogram_source(file, "histogram", pairs, lambda row: f"line {table.lines[row]}")


def _two_columns(file: InputFile, table: Table, values: np.ndarray) -> Stack | Source:
    """Return a histogram, or a list of pixels if the first column only numbers the rows."""
    first, second = values.T
    if _counts_up(first) and first[0] in (0, 1):
        if table.names and _INDEX_NAME.fullmatch(table.words[0]):
            file.notes.append(_ROWS_NUMBERED)
            return _value_list(file, second)
        if not _varies_smoothly(second):
            raise InputError(
                f"{table.quoted()} may begin a histogram or a numbered list of pixels: put the line "
                "value,count above a histogram, or give --array 1 for a list"
            )
    elif len(values) > _SHORTEST_INDEX and rises(second) and not (rises(first) or rises(first[::-1])):
        raise InputError(
            f"{table.quoted()}: the values seem to be in the second column; name the columns in a first "
            "line, as count,value or value,count"
        )
    return _histogram(file, table, values, [0, 1])


def _varies_smoothly(counts: np.ndarray) -> bool:
    """Return whether neighbouring values are alike, as a histogram's bins are and a dark's pixels are not."""
    if not np.all(np.isfinite(counts) & (counts >= 0)):
        return False
    logs = np.log1p(counts)
    # Independent values have a mean squared step of twice their variance (von Neumann), and a smooth curve of
    # nearly zero. The limit lies halfway. The logarithm keeps a histogram's narrow peak from dominating.
    return len(counts) < _SHORTEST_TREND or bool(np.mean(np.diff(logs) ** 2) < np.var(logs))


def _counts_up(values: np.ndarray) -> bool:
    return bool(np.all(values[1:] == values[:-1] + 1))


def _solis_frame_length(labels: np.ndarray) -> int | None:
    """Return the lines in a frame, if the first column is one monotonic run, repeated for each frame."""
    restarts = np.flatnonzero(labels == labels[0])
    length = int(restarts[1]) if len(restarts) > 1 else len(labels)
    run = labels[:length]
    if length < _SHORTEST_INDEX or len(labels) % length or not (rises(run) or rises(run[::-1])):
        return None
    return length if np.all(labels.reshape(-1, length) == run) else None


def _is_index(line: np.ndarray, beside: np.ndarray) -> bool:
    """Return whether a row or column only numbers the pixels: it counts up, and its neighbour does not."""
    return len(line) >= _SHORTEST_INDEX and _counts_up(line) and not _counts_up(beside)


def _matrix(file: InputFile, table: Table, values: np.ndarray, header: Header) -> Stack:
    """Return the frames in a table of three columns or more, without any row and column numbers."""
    lines, words = table.lines, table.words
    if len(values) > 2 and _is_index(values[0, 1:], values[1, 1:]):
        values, lines = values[1:], lines[1:]
        file.notes.append("the first row only numbers the columns, and is left out")
    has_quantities = _name_different_quantities(words[1:])
    # A first column that rises suggests a histogram's values, unless the first row counts up as well.
    ordered = len(values) >= _SHORTEST_TREND and rises(values[:, 0]) and not _counts_up(values[0])
    # Names of up to three letters, such as a spreadsheet's A to AAA, may still head an image's columns.
    if (has_quantities and max(map(len, words[1:])) > 3) or (
        values.shape[1] <= _NARROW and (has_quantities or ordered)
    ):
        raise InputError(f"{table.quoted()} begins a table that seems not to be an image: {_PICK_COLUMNS}")
    length = _solis_frame_length(values[:, 0])
    if words[:1] == [""] and _counts_up(values[:, 0]):  # An untitled index column, as pandas writes.
        length, numbered = len(values), True
    else:
        numbered = length is not None and _is_index(values[:length, 0], values[:length, 1])
    if length and numbered:
        values = values[:, 1:]
        file.notes.append(_ROWS_NUMBERED)
    else:
        length = _block_length(lines)
    if length < len(values):
        file.notes.append(f"each block of {length} rows is taken as a frame")
    return _stack("text matrix", values.reshape(-1, length, values.shape[1]), header)


def _block_length(lines: np.ndarray) -> int:
    """Return the rows in a frame. Blank lines divide frames only if the blocks are equally long."""
    lengths = np.diff([0, *(np.flatnonzero(np.diff(lines) > 1) + 1), len(lines)])
    return int(lengths[0]) if lengths[0] > 1 and np.all(lengths == lengths[0]) else len(lines)
