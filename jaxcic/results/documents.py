"""The one way in which results are saved and loaded: as strict, versioned JSON of their fields."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from jaxcic.diagnostics import Diagnosed, restored_diagnostics
from jaxcic.errors import InputError
from jaxcic.formatting import Printable
from jaxcic.output import PathLike, whole_file

FORMAT = 1
# Format 2 marks fits with brightness levels or `cic_per_flux`, which a reader of format 1 would misread.
NEWEST_FORMAT = 2
T = TypeVar("T")
# The keys of an `Estimate` that mean something only for a fitted parameter.
FIT_FLAGS = ("fixed", "at_bound")


class Result(Printable):
    """A dataclass that prints as a table. Its JSON holds every field that is not marked `repr=False`."""

    _DERIVED: ClassVar[tuple[str, ...]] = ()  # The properties that the JSON holds besides the fields.
    _OMITTED: ClassVar[tuple[str, ...]] = FIT_FLAGS  # The keys that the JSON leaves out of each `Estimate`.

    def _values(self) -> dict[str, Any]:
        """Return what the JSON holds, by key. A private name loses its underscore."""
        names = [*self._DERIVED, *(each.name for each in fields(self) if each.repr)]  # type: ignore[arg-type]
        return {name.lstrip("_"): getattr(self, name) for name in names}

    def _fits(self) -> list["Document"]:
        """Return the results, such as fits, that are fields of this one, alone or in tuples."""
        groups = (each if isinstance(each, tuple) else [each] for each in vars(self).values())
        return [each for group in groups for each in group if isinstance(each, Document)]

    def _format(self) -> int:
        return max((each._format() for each in self._fits()), default=FORMAT)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON values."""
        return strict_json({"format": self._format()} | self._values(), self._OMITTED)


class Document(Diagnosed, Result):
    """A result that is saved as JSON, and can be loaded again."""

    _DERIVED: ClassVar[tuple[str, ...]] = ("valid", "warnings")
    _OMITTED: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """Return the result that `to_dict` described."""
        if "diagnostics" not in saved:  # Older files have only lists of messages.
            saved = saved | {"diagnostics": strict_json(restored_diagnostics(saved))}
        return restored_record(cls, saved)

    def _input_files(self) -> list[str]:
        files = getattr(self, "provenance", {}).get("files", ())
        return [*files, *(name for each in self._fits() for name in each._input_files())]

    def save(self, path: PathLike) -> None:
        """Write the result as JSON, whole or not at all, and never over one of its input files."""
        write_json(self.to_dict(), path, self._input_files())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a result written by `save` or by `--json`."""
        return read_json(path, cls.from_dict)


def check_format(version: Any) -> None:
    """Refuse a format number that this release cannot read."""
    if version not in (FORMAT, NEWEST_FORMAT):
        raise InputError(
            f"its format is {version!r}, and this jaxcic reads up to {NEWEST_FORMAT}; upgrade jaxcic"
        )


def read_json(path: PathLike, build: Callable[[dict[str, Any]], T]) -> T:
    """Return `build` applied to a file's values, with every way of failing turned into a message."""
    try:
        saved = json.loads(Path(path).read_bytes())
        check_format(saved["format"])
        return build(saved)
    except (OSError, InputError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: is not a jaxcic result of the kind needed ({cause})") from error


def write_json(values: Any, path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    with whole_file(path, inputs) as scratch:
        scratch.write_text(json_text(values), encoding="utf-8")


def json_text(values: Any) -> str:
    return json.dumps(strict_json(values), indent=1, allow_nan=False) + "\n"


def strict_json(value: Any, omitted: tuple[str, ...] = ()) -> Any:
    """Return JSON values: None for what is not finite, and dataclasses as objects without `omitted` keys."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if hasattr(value, "to_dict"):
        value = {key: each for key, each in value.to_dict().items() if key not in omitted}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: strict_json(each, omitted) for key, each in value.items()}
    return [strict_json(each, omitted) for each in value] if isinstance(value, list | tuple) else value


def restored_record(record: type[T], saved: dict[str, Any]) -> T:
    """Build a dataclass or named tuple from saved values, converting each as its annotation says.

    Older files may lack the keyword-only fields, which then take their defaults.
    """
    kinds = get_type_hints(record)
    names = list(kinds)
    if is_dataclass(record):
        names = [f.name for f in fields(record) if f.repr and (f.name in saved or not f.kw_only)]
    return record(**{name: _restored(kinds[name], saved[name]) for name in names})


def _restored(kind: Any, value: Any) -> Any:
    if kind is float:
        return nan_for_null(value)
    if kind is int:
        return int(value)
    if kind is np.ndarray:
        return np.array(value, float)
    if get_origin(kind) is tuple:
        return tuple(_restored(get_args(kind)[0], each) for each in value)
    if get_origin(kind) is dict:
        return {key: _restored(get_args(kind)[1], each) for key, each in value.items()}
    if hasattr(kind, "from_dict"):
        return kind.from_dict(value)
    is_record = hasattr(kind, "_fields") or hasattr(kind, "__dataclass_fields__")
    return restored_record(kind, value) if is_record else value


def nan_for_null(value: Any) -> Any:
    return math.nan if value is None else value
