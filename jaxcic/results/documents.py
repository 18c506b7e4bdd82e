"""Results as strict, versioned JSON."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from jaxcic.errors import InputError
from jaxcic.output import PathLike, whole_file

FORMAT = 1
# Fits with levels of light or `cic_per_flux`, which a reader of format 1 would misread.
NEWEST_FORMAT = 2
T = TypeVar("T")


class Document(ABC):
    """A result that saves to JSON and loads back."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON values."""

    @classmethod
    @abstractmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """The result that `to_dict` described."""

    @abstractmethod
    def _input_files(self) -> Iterable[PathLike]: ...

    def save(self, path: PathLike) -> None:
        """Write the result as JSON, whole or not at all, and never over one of its input files."""
        write_json(self.to_dict(), path, self._input_files())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a result written by `save` or by `--json`."""
        return read_json(path, cls.from_dict)


def read_json(path: PathLike, build: Callable[[dict[str, Any]], T]) -> T:
    """`build` applied to a file's values, with every way of failing turned into a message."""
    try:
        saved = json.loads(Path(path).read_bytes())
        if saved["format"] not in (FORMAT, NEWEST_FORMAT):
            raise InputError(
                f"its format is {saved['format']!r}, and this jaxcic reads up to {NEWEST_FORMAT}; "
                "upgrade jaxcic"
            )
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


def strict_json(value: Any) -> Any:
    """Plain Python values, with None for whatever is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def number(value: Any) -> Any:
    """A saved value, with NaN for null."""
    return math.nan if value is None else value
