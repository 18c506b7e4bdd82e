"""What the results of a calibration's use share: a table in text and in Jupyter, and JSON."""

from dataclasses import fields, is_dataclass
from typing import Any

from jaxcic.formatting import Printable
from jaxcic.results.documents import FORMAT, strict_json
from jaxcic.results.fit_result import Estimate


class Tabulated(Printable):
    """A dataclass that prints as a table, and whose fields are its JSON."""

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON values."""
        return strict_json({"format": FORMAT, **_shown_fields(self)})


def _shown_fields(record: Any) -> dict[str, Any]:
    # Fields marked `repr=False` are arrays, and stay out of the JSON.
    return {each.name.lstrip("_"): plain(getattr(record, each.name)) for each in fields(record) if each.repr}


def plain(value: Any) -> Any:
    """Return the value with each estimate in it as a value and an error, since none is fixed or bounded."""
    if isinstance(value, Estimate):
        return {"value": value.value, "error": value.error}
    if is_dataclass(value) and not hasattr(value, "to_dict"):
        return _shown_fields(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def estimates(values: Any, errors: Any) -> list[Estimate]:
    return [Estimate(float(value), float(error)) for value, error in zip(values, errors, strict=True)]
