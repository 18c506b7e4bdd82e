"""From what a user typed to a list of files."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from jaxcic.errors import InputError
from jaxcic.output import PathLike

_NON_DATA_ENDINGS = re.compile(
    r"\.(json|png|jpe?g|gif|svg|pdf|html?|md|rst|tex|log|xml|ya?ml|toml|ini|cfg|py|ipynb|m|sh|bat|db|index"
    r"|docx?|xlsx?|pptx?|nc|zip|tar|tgz|bak|tmp|md5|sha256|lnk|inf|sifx)$|~$"
)
_NON_DATA_NAMES = re.compile(
    r"(readme|licen[cs]e|copying|changelog|makefile|notes?|log|.*comments|.*metadata|display_?settings)"
    r"(\.txt)?$"
)
_SIDECARS = {".raw": ".yaml", ".dax": ".inf"}  # The ending of headerless frames, and of their description.
# Andor Solis streams (spools) a long recording to numbered files, such as 1000000000spool.dat.
_SPOOL_NUMBER = re.compile(r"[0-9]+(?=spool\.dat$)")


def expand_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return the files meant by one or more files, folders or glob patterns, each once, in the order given.

    Folders and patterns expand in natural order (2 before 10), without hidden files or files that are
    plainly not data. A path that exists is never taken as a pattern.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not given:
        raise InputError("no input file was given")
    files: dict[object, Path] = {}
    for path in given:
        try:
            for file in _expand(os.fspath(path)):
                files.setdefault(identity(file), file)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    return list(files.values())


def identity(file: Path) -> object:
    """Return a value that is the same for every name of one file."""
    status = file.stat()
    # Some network drives number no inodes.
    return (status.st_dev, status.st_ino) if status.st_ino else file.resolve()


def ending_of(path: Path) -> str:
    """Return the file's ending in lower case, without any .gz."""
    return Path(path.name.casefold().removesuffix(".gz")).suffix


def sidecar_of(path: Path) -> Path | None:
    """Return the text file beside `path` that describes its headerless frames, if there is one."""
    if _SPOOL_NUMBER.search(path.name.casefold()):
        candidates = [path.with_name("acquisitionmetadata.ini")]
    else:
        ending = _SIDECARS.get(path.suffix.casefold())
        candidates = [path.with_suffix(ending), path.with_suffix(ending.upper())] if ending else []
    return next(filter(Path.is_file, candidates), None)


def _expand(text: str) -> list[Path]:
    if not text:
        raise InputError("an input file's name is empty")
    path = Path(text) if Path(text).exists() else Path(os.path.expanduser(text))  # noqa: PTH111
    if path.is_dir():
        return _data_files(path.iterdir(), f"{text}: the folder holds no data files")
    if path.exists():
        return [path]
    if not any(sign in text for sign in "*?["):
        raise InputError(f"{text}: no such file or folder")
    # Brackets in a folder that exists belong to its name.
    root = next((parent for parent in path.parents if parent.is_dir()), Path())
    matches = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    return _data_files((root / match for match in matches), f"{text}: no data file matches")


def _data_files(candidates: Iterable[Path], complaint: str) -> list[Path]:
    files = sorted(filter(_may_be_data, candidates), key=_natural_order)
    if not files:
        raise InputError(complaint)
    return files


def _may_be_data(path: Path) -> bool:
    name = path.name.casefold()
    return path.is_file() and not (
        name[0] == "." or _NON_DATA_ENDINGS.search(name) or _NON_DATA_NAMES.match(name)
    )


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    # Solis numbers its spool files with the digits backwards. The split puts the numbers at odd indices.
    parts = re.split(r"([0-9]+)", _SPOOL_NUMBER.sub(lambda digits: digits[0][::-1], str(path).casefold()))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)
