"""The rectangle of numbers in a text file, apart from the titles, column names and settings around it.

A row is a line of data. A remark is any other text: a line above or below the rows, or words that end a row.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxcic.errors import InputError
from jaxcic.readers.formats.text.numbers import MISSING, is_number, number_reader

# In order of preference. None stands for runs of blanks.
_DELIMITERS = ("\t", ";", "|", None, ",")
_SAMPLED_LINES = 60  # About so many lines, spread over the file, decide the delimiter.
_COMMENT_MARKS = ("#", "%", "//")
_EMPTY_LINE = ' \t,;|"\u00a0'  # A line of only these characters is empty.
_LIKE_A_VALUE = re.compile(r"[<>≤≥=~'(]*\s*[-+−]?[.,]?\d")  # Begins as a number does, even as ">5".
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}(?!\d)")
_THREE_DECIMALS = re.compile(r"[0-9]\.[0-9]{3}(?![0-9eE])")
# Cells such as #N/A, the German #NV, #DIV/0! or ####, which begin as a comment does.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z]+(/0)?[!?]|#{3,}[,;\t]\s*\d)")
_BARE_INTEGER = re.compile(r"(?<![0-9.])(?<![eE][-+])[0-9]+(?![0-9.])")
_UNIT = re.compile(r"-*|[(\[].*[)\]]")  # A cell in a line of units: "(DN)", "[s]", dashes or nothing.
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average|gesamt", re.IGNORECASE)

# For each cell of a line: True if it holds a number or a missing value, and False if it holds other text.
Pattern = tuple[bool, ...]


@dataclass(frozen=True)
class Table:
    """Rows of text that are not yet converted.

    Attributes:
        lines: The line number of each row, from 1.
        numeric: Which columns hold numbers.
        names: The column names, or nothing. `heading` is the line that they were sought in.
        remarks: The lines above and below the rows.
    """

    rows: list[str]
    lines: np.ndarray
    delimiter: str | None
    numeric: Pattern
    names: list[str]
    heading: str
    remarks: list[str]
    notes: tuple[str, ...]

    @property
    def words(self) -> list[str]:
        """Each name in lower case, with its words apart and no punctuation."""
        parted = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold() for name in self.names)
        return [" ".join(re.findall(r"[^\W_]+", name)) for name in parted]

    def numbers(self, columns: Sequence[int], counts: int | None = None) -> np.ndarray:
        """Return the chosen columns as float64, of shape (rows, columns), with NaN for missing values.

        `counts` is a column known to hold whole numbers.
        """
        parsed = self._numbers_by_numpy()
        if parsed is not None:
            return parsed[:, columns]
        cells = ((line, cell) for line, row in self._cells(columns) for cell in row)
        whole = () if counts is None else (row[0] for _, row in self._cells([counts]))
        convert = number_reader(cells, self.delimiter, whole)
        values = np.fromiter((convert(cell) for _, row in self._cells(columns) for cell in row), np.float64)
        return values.reshape(len(self.rows), len(columns))

    def quoted(self) -> str:
        """Return the first row, for a message."""
        return f"line {self.lines[0]} ({self.rows[0].strip()[:40]!r})"

    def _numbers_by_numpy(self) -> np.ndarray | None:
        """Return the table from NumPy's fast parser, or None if it needs the care of `number_reader`."""
        width = len(self.numeric)
        try:
            rows = (row.rstrip().removesuffix(self.delimiter or "") for row in self.rows)
            values = np.loadtxt(rows, delimiter=self.delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        # 1.234 may stand for 1234 if no value is written with four digits, and if the file also has plain
        # integers, or the semicolons that go with decimal commas.
        may_be_grouped = (
            not np.any(np.abs(values) >= 1000)
            and any(map(_THREE_DECIMALS.search, self.rows))
            and (self.delimiter == ";" or any(map(_BARE_INTEGER.search, self.rows)))
        )
        return values if values.shape == (len(self.rows), width) and not may_be_grouped else None

    def _cells(self, columns: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
        width = len(self.numeric)
        for line, row in zip(self.lines.tolist(), self.rows, strict=True):
            cells = _split(row, self.delimiter)
            if len(cells) < width or (any(cells[width:]) and not _is_remark(cells[width:], self.numeric)):
                raise InputError(
                    f"line {line} ({row.strip()[:40]!r}) has {len(_trimmed(cells))} values where the others "
                    f"have {width}; correct it or remove the line"
                )
            yield line, [cells[column] for column in columns]


def find_table(lines: list[str]) -> Table:
    """Return the lines from the first row of data to the last, with the column names above them."""
    content = [index for index, line in enumerate(lines) if line.strip(_EMPTY_LINE) and not _is_comment(line)]
    sample = [lines[index] for index in content[:: max(1, len(content) // _SAMPLED_LINES)]]
    delimiter, numeric = _guess_delimiter(sample)

    def is_row(index: int) -> bool:
        return _is_row(_split(lines[index], delimiter), numeric)

    # `content` holds indices into `lines`, whereas `first` and `last` are indices into `content`.
    first = next((place for place, index in enumerate(content) if is_row(index)), None)
    if first is None:
        raise InputError("has column numbers or names, but no rows of data under them")
    preceding = [_split(lines[index], delimiter) for index in content[:first][-2:]]
    if first > 1 and _is_under_titles(preceding[0], preceding[1], len(numeric)):
        first -= 1
    last = next(place for place in range(len(content) - 1, -1, -1) if is_row(content[place]))
    above, below = lines[: content[first]], lines[content[last] + 1 :]
    for index in content[:first][-1:] + content[last + 1 :]:
        _refuse_labelled_bin(index + 1, _trimmed(_split(lines[index], delimiter)), len(numeric))
    names, heading = _column_names(above, delimiter, len(numeric))
    # Files that were joined end to end repeat their column names.
    body = [index for index in content[first : last + 1] if lines[index] != heading]
    rows, remarks = [lines[index] for index in body], [line for line in above + below if line.strip()]
    notes: tuple[str, ...] = ()
    if content[last + 1 :]:
        notes += (f"the text after line {content[last] + 1} is not read as data",)
    if len(numeric) == 1 and first and not names and any(map(str.isdigit, lines[content[first - 1]])):
        notes += (f"line {content[first - 1] + 1} is taken as a title, and not as a value",)
    if delimiter is None and all(numeric) and _ends_in_remark(_split(rows[0], None), numeric):
        notes += (f"line {body[0] + 1} is taken as data with a remark, and not as a title",)
    return Table(rows, np.array(body) + 1, delimiter, numeric, names, heading or "", remarks, notes)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(line.lstrip())


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        spaced = line if delimiter else line.replace("\t", " ").strip()
        cells = next(csv.reader([spaced], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = line.split(delimiter) if delimiter else re.split(r"[ \t]+", line.strip())
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _pattern(cells: list[str]) -> Pattern:
    return tuple(cell.isdecimal() or cell.casefold() in MISSING or is_number(cell) for cell in cells)


def _guess_delimiter(sample: list[str]) -> tuple[str | None, Pattern]:
    """Return the delimiter that splits most lines into one pattern of numbers, and that pattern."""
    candidates = []
    for delimiter in _DELIMITERS:
        if delimiter and not any(delimiter in line for line in sample):
            continue
        rows = [_trimmed(_split(line, delimiter)) for line in sample if not delimiter or delimiter in line]
        if delimiter is None:
            # A lone 99,5 is a value and its count. As a decimal it would turn a histogram into a list.
            # Quotes, which are sought in the last sampled line, do make it one cell.
            rows = [cells for cells in rows if len(cells) != 1 or "," not in cells[0] or '"' in sample[-1]]
            # In "99, 5" the comma parts two cells, and is no decimal mark.
            rows = [cells for cells in rows if not (cells and cells[0].endswith(","))]
        patterns = Counter(_pattern(cells) for cells in rows if any(map(is_number, cells)))
        for pattern, count in patterns.items():
            share = sum(pattern) / len(pattern)
            # A pattern with no text wins if it has over two rows, or over a quarter of the sampled lines.
            all_numbers = share == 1 and (count > 2 or count > len(sample) / 4)
            score = (all_numbers, count, share, len(pattern) > 1)
            if share >= 0.5:  # A line that is mostly words is no row of data.
                candidates.append((score, delimiter, pattern))
    if not candidates:
        raise InputError("is text with no rows of numbers, and in no other format that is known")
    _, delimiter, pattern = max(candidates, key=lambda candidate: candidate[0])
    # A last column with many gaps is still a column. So if all lines of numbers have equally many cells, the
    # width is that of the fullest line.
    rows = [_trimmed(_split(line, delimiter)) for line in sample if delimiter and line.count(delimiter)]
    widths = {len(_split(line, delimiter)) for line in sample if all(_pattern(_split(line, delimiter)))}
    filled = max((len(cells) for cells in rows if all(_pattern(cells))), default=0)
    return delimiter, (True,) * filled if all(pattern) and len(widths) == 1 and filled else pattern


def _is_row(cells: list[str], numeric: Pattern) -> bool:
    """Return whether a line is data. A mistyped row counts as data, so that it is reported, not skipped."""
    filled = _trimmed(cells)
    pattern = _pattern(filled)
    is_ruled_line = all(cell in ("", "-", "--") for cell in filled)
    if is_ruled_line or _numbers_the_columns(filled):
        return False
    if pattern == numeric or all(pattern) or _ends_in_remark(filled, numeric):
        return True
    if _SPREADSHEET_ERROR.match(filled[0]):
        return True
    if len(filled) != len(numeric) or _SUMMARY.match(filled[0]) or _DATE.match(filled[0]):
        return False
    mostly_numbers = len(pattern) > 2 and 2 * sum(pattern) > len(pattern)
    return bool(_LIKE_A_VALUE.match(filled[0])) or mostly_numbers


def _is_remark(rest: list[str], numeric: Pattern) -> bool:
    """Return whether the cells beyond the end of a row are words, and not a further value."""
    text = " ".join(rest).strip()
    # A cell of several words, such as "2 hot pixels", is a remark even though it begins with a digit.
    is_value = _LIKE_A_VALUE.match(text) and (" " not in rest[0] or is_number(rest[0]))
    return len(numeric) > 1 and text.casefold() not in MISSING and not (numeric[-1] and is_value)


def _ends_in_remark(cells: list[str], numeric: Pattern) -> bool:
    """Return whether a line is a whole row, with two numbers or more, and then some words."""
    row, rest = cells[: len(numeric)], cells[len(numeric) :]
    return _pattern(row) == numeric and sum(map(is_number, row)) > 1 and _is_remark(rest, numeric)


def _is_under_titles(titles: list[str], cells: list[str], width: int) -> bool:
    """Return whether `cells` are a damaged first row, which would otherwise hide the titles above it."""
    titled = 1 < width <= len(_trimmed(titles)) <= width + 1 and not any(_pattern(_trimmed(titles)))
    return titled and len(cells) >= width and any(map(is_number, cells)) and not cells[0].endswith((":", "="))


def _numbers_the_columns(cells: list[str]) -> bool:
    """Return whether this is a heading as pandas writes it: an empty or named cell, then 0, 1, 2, …."""
    is_corner = not _LIKE_A_VALUE.match(cells[0]) and (cells[0] == "" or cells[0].casefold() not in MISSING)
    return is_corner and len(cells) > 1 and cells[1:] == [str(number) for number in range(len(cells) - 1)]


def _refuse_labelled_bin(line: int, cells: list[str], width: int) -> None:
    """Refuse a first or last bin such as Excel's "More,12", whose pixels would otherwise be lost."""
    is_occupied_bin = width == len(cells) == 2 and is_number(cells[1]) and cells[1] != "0"
    if is_occupied_bin and not (cells[0].endswith((":", "=")) or _SUMMARY.match(cells[0])):
        raise InputError(f"line {line}: {cells[0][:40]!r} is not a number; correct it or remove the line")


def _column_names(above: list[str], delimiter: str | None, width: int) -> tuple[list[str], str | None]:
    """Return the names in the last line of words above the rows, which may be a comment, and that line."""
    for line in reversed(above):
        names = _trimmed(_split(line.strip(" ").lstrip("#%/").lstrip(" "), delimiter))
        is_units = all(_UNIT.fullmatch(name) for name in names)
        if any(map(str.isalnum, line)) and not is_units:
            if width == 1 and len(names) == 2 and delimiter:
                raise InputError(f"its column {names[1][:40]!r} is empty; fill it in or remove it")
            if delimiter is None and len(names) > width > 1:
                # Titles of several words may be set apart by wider gaps.
                names = re.split(r"\t|  +", line.strip().lstrip("#%/ "))
            elif width > 1 and len(names) == width + 1:
                names = names[:-1]  # The last is over a column of remarks.
            # A line such as "Gain,300" is a setting. "0" is the name that pandas gives to a lone column.
            is_setting = len(names) == 2 and is_number(names[1]) and names[1] != "0"
            return (names if len(names) == width and not is_setting else []), line
    return [], None
