"""The table's columns, and one fit or one failure as a row."""

from typing import Any

from jaxcic.batch import tiles
from jaxcic.batch.labels import column_of
from jaxcic.batch.recipe import Recipe
from jaxcic.results.documents import strict_json
from jaxcic.results.fit_result import UNITS, FitResult

# JSON values by column. An empty cell has no entry.
Row = dict[str, Any]

_COLUMNS: dict[str, type] = {
    "frame": int,
    "time": str,
    "valid": bool,
    **{name + suffix: float for name in UNITS for suffix in ("", "_error")},
    **{"chi2": float, "dof": int, "p_value": float, "log_likelihood": float},
    **{"model": str, "e_per_dn": float, "deferred": float, "files": int, "frames": int, "pixels": int},
    **{"camera": str, "commanded_gain": float, "exposure": float, "amplifier": str, "temperature": float},
    **{f"{name}_robust_error": float for name in UNITS},
    **{"findings": str, "warnings": str, "error": str},
}


def columns(recipe: Recipe) -> dict[str, type | None]:
    """Return the columns' names and types. A header keyword's type is None: only its values can tell."""
    place = dict.fromkeys(tiles.COLUMNS, int) if recipe.tiles else {}
    keywords = {name: None for name in map(column_of, recipe.header) if name not in _COLUMNS}
    return {"file": str, **place, **_COLUMNS, **keywords}


def fit_row(labels: Row, result: FitResult) -> Row:
    values = {
        name: getattr(result, name) for name in ("model", "e_per_dn", "deferred", "pixels", "log_likelihood")
    }
    for name in UNITS:
        each = result.parameters[name]
        values |= {name: each.value, f"{name}_error": each.error, f"{name}_robust_error": each.robust_error}
    texts = {
        "findings": " | ".join(f"{each.kind} ({each.pixels} pixels)" for each in result.findings),
        "warnings": " | ".join(result.warnings),
    }
    return _filled(labels | {"valid": bool(result.valid)} | values | result.goodness._asdict() | texts)


def error_row(labels: Row, message: str) -> Row:
    return _filled(labels | {"valid": False, "error": message})


def _filled(row: Row) -> Row:
    return {name: value for name, value in strict_json(row).items() if value is not None and value != ""}
