"""The one way in which results are saved and loaded: as strict, versioned JSON."""

import json
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, Self, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from jaxcic.diagnostics import restored_diagnostics
from jaxcic.errors import InputError
from jaxcic.formatting import Printable
from jaxcic.output import PathLike, whole_file

FORMAT = 1
# Results that hold a fit with levels of light or `cic_per_flux`, which a reader of format 1 would misread.
NEWEST_FORMAT = 2
T = TypeVar("T")


class Document(Printable):
    """A dataclass that prints, saves to JSON and loads back."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON values."""

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """Return the result that `to_dict` described."""
        return cls(**restored_fields(cls, saved))

    def _saved(self, names: Iterable[str], version: int, **more: Any) -> dict[str, Any]:
        """Return the attributes of these names, and `more`, as JSON values in this format version."""
        return strict_json({"format": version, **{name: getattr(self, name) for name in names}, **more})

    @abstractmethod
    def _input_files(self) -> Iterable[PathLike]: ...

    def save(self, path: PathLike) -> None:
        """Write the result as JSON, whole or not at all, and never over one of its input files."""
        write_json(self.to_dict(), path, self._input_files())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a result written by `save` or by `--json`."""
        return read_json(path, cls.from_dict)


def check_format(version: Any) -> None:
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


def strict_json(value: Any, convert: Callable[[Any], Any] | None = None) -> Any:
    """Return JSON values: None for what is not finite, and records as objects. `convert` sees each first."""
    value = convert(value) if convert else value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
    if isinstance(value, dict):
        return {key: strict_json(each, convert) for key, each in value.items()}
    return [strict_json(each, convert) for each in value] if isinstance(value, list | tuple) else value


def restored_fields(record: type, saved: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a dataclass or named tuple, restored from saved values by their annotations."""
    kinds = get_type_hints(record)
    if "diagnostics" in kinds and "diagnostics" not in saved:
        saved = saved | {"diagnostics": strict_json(restored_diagnostics(saved))}
    return {name: _restored(kind, saved[name]) for name, kind in kinds.items()}


def _restored(kind: Any, value: Any) -> Any:
    if kind is float:
        return number(value)
    if kind is np.ndarray:
        return np.array(value, float)
    if get_origin(kind) is tuple:
        return tuple(_restored(get_args(kind)[0], each) for each in value)
    if get_origin(kind) is dict:
        return {key: _restored(get_args(kind)[1], each) for key, each in value.items()}
    if hasattr(kind, "from_dict"):
        return kind.from_dict(value)
    if hasattr(kind, "_fields") or hasattr(kind, "__dataclass_fields__"):
        return kind(**restored_fields(kind, value))
    return value


def number(value: Any) -> Any:
    """Return a saved value, with NaN for null."""
    return math.nan if value is None else value
