"""Numbers as people and spreadsheets spell them: decimal commas, thousands separators, missing values."""

import re
from collections.abc import Callable, Iterable

from jaxcic.errors import InputError

MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"))

# Spaces (plain, non-breaking and thin) and apostrophes, which may group thousands with either decimal mark.
_BLANK_SEPARATORS = " '’\u00a0\u202f\u2009"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}{_BLANK_SEPARATORS}][0-9]{{3}})+"
    digits = rf"(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:[eEdD][-+−]?[0-9]+)?|[iI]nf)")


_SPELLINGS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# By decimal mark: the translation to what `float` reads. Fortran writes d or D for the exponent's e.
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}−dD", ".-ee", other + _BLANK_SEPARATORS) for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def number_reader(
    cells: Iterable[tuple[int, str]], delimiter: str | None, counts: Iterable[str] = ()
) -> Callable[[str], float]:
    """Return the function that reads a file's cells, given all of them with their line numbers.

    One cell that can be read only one way, such as 0,5 or 1.071.418, settles the decimal mark of the file.
    Failing that, a cell such as 1,151 among a histogram's `counts` does, since a count must be whole.
    `delimiter` parts the columns. A semicolon suggests a locale with decimal commas, where 1.234 is 1234.
    """
    # By decimal mark: the first cell that can be read only with it, and the first that leaves it open.
    decisive: dict[str, tuple[int, str]] = {}
    ambiguous: dict[str, tuple[int, str]] = {}
    # Whether any integer has no separator, and whether one of those is long enough to have needed one.
    has_integer = has_long_integer = False
    for line, cell in cells:
        if cell.isascii() and cell.lstrip("-").isdigit() and not cell.startswith("--"):
            has_long_integer |= len(cell.lstrip("-")) > 3
            has_integer = True
        elif cell.casefold() not in MISSING:
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
            if not marks:
                raise InputError(f"line {line}: {cell[:40]!r} is not a number; correct it or remove the line")
            if len(marks) == 1:
                decisive.setdefault(marks[0], (line, cell))
            elif "." in cell or "," in cell:
                ambiguous.setdefault("." if "." in cell else ",", (line, cell))
    if len(decisive) == 2:
        (line, cell), (other_line, other) = sorted(decisive.values())
        raise InputError(
            f"line {line} has {cell!r} and line {other_line} has {other!r}: use one decimal mark throughout"
        )
    if not decisive and len(ambiguous) == 1 and has_integer and not has_long_integer:
        ((mark, first),) = ambiguous.items()
        if any(mark in cell and not cell.endswith("000") for cell in counts):  # 1.000 is whole either way.
            decisive["," if mark == "." else "."] = first
    # 1.234 is an ordinary decimal, unless the file otherwise looks as if its thousands were grouped.
    point_is_ambiguous = "." in ambiguous and not has_long_integer and (delimiter == ";" or has_integer)
    if not decisive and ("," in ambiguous or point_is_ambiguous):
        line, cell = ambiguous.get(",") or ambiguous["."]
        raise InputError(
            f"line {line}: {cell!r} may be {re.sub('[.,]', '', cell)} or a decimal fraction; save the file "
            "without thousands separators, or with other than three decimals"
        )
    table = _TO_PYTHON[next(iter(decisive), ".")]
    return lambda cell: float("nan") if cell.casefold() in MISSING else float(cell.translate(table))
