"""What the science results share: a table in text and in Jupyter, and JSON."""

from dataclasses import fields
from typing import Any

from jaxcic.formatting import Printable
from jaxcic.results.documents import FORMAT, strict_json
from jaxcic.results.fit_result import Estimate, Goodness
from jaxcic.science.calibration import Calibration


class Tabulated(Printable):
    """A dataclass that prints as a table, and whose fields are its JSON."""

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values."""
        return strict_json({"format": FORMAT, **_plain(self)})


def _plain(value: Any) -> Any:
    """Fields marked `repr=False` are arrays, and stay out of the JSON."""
    if isinstance(value, Estimate):
        return {"value": value.value, "error": value.error}
    if isinstance(value, Goodness):
        return value._asdict()
    if isinstance(value, Calibration):
        return value.to_dict()
    if hasattr(value, "__dataclass_fields__"):
        return {
            each.name.lstrip("_"): _plain(getattr(value, each.name)) for each in fields(value) if each.repr
        }
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value


def estimates(values: Any, errors: Any) -> list[Estimate]:
    return [Estimate(float(value), float(error)) for value, error in zip(values, errors, strict=True)]
