"""Readers raise `InputError` with the cause alone; the file's name is added here."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from jaxcic.errors import InputError


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong while reading `path` into an InputError that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except MemoryError as error:
        raise InputError(f"{path}: there is not enough memory to read it") from error
    except EOFError as error:
        raise InputError(f"{path}: is truncated: it ends before its data does") from error
    except Exception as error:  # Format libraries meet damaged files with exceptions of every kind.
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        if isinstance(error, NotImplementedError):
            raise InputError(f"{path}: uses a part of its format that cannot be read ({cause})") from error
        raise InputError(f"{path}: is damaged or truncated ({cause})") from error


def optional_library(name: str, purpose: str) -> ModuleType:
    """Import a library that only some file formats need, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"{purpose} needs the package {name}: pip install {name}") from error
