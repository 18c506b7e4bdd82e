"""What the results of a calibration's use share: a table in text and in Jupyter, and JSON."""

from dataclasses import fields
from typing import Any

from jaxcic.formatting import Printable
from jaxcic.results.documents import FORMAT, strict_json
from jaxcic.results.fit_result import Estimate


class Tabulated(Printable):
    """A dataclass that prints as a table, and whose fields are its JSON."""

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON values."""
        # Fields marked `repr=False` are arrays, and stay out of the JSON.
        names = [each.name for each in fields(self) if each.repr]  # type: ignore[arg-type]
        return plain({"format": FORMAT} | {name.lstrip("_"): getattr(self, name) for name in names})


def plain(values: Any) -> Any:
    """Return `strict_json`, with each estimate as only a value and an error: none is fixed or bounded."""

    def convert(each: Any) -> Any:
        return {"value": each.value, "error": each.error} if isinstance(each, Estimate) else each

    return strict_json(values, convert)


def estimates(values: Any, errors: Any) -> list[Estimate]:
    return [Estimate(float(value), float(error)) for value, error in zip(values, errors, strict=True)]
