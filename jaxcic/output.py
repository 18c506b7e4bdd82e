"""Writing a file completely or not at all, and never over an input or a camera's frames."""

import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxcic.errors import InputError

PathLike = str | os.PathLike[str]

_CAMERA_NAME = re.compile(r"\.(fits?|fts|fz|tiff?|stk|sif|spe|nd2|czi|lif|dv|r3d|mat|h5|hdf5)(\.gz)?$")
# How jaxcic's own files are known: FITS and TIFF by a keyword, JSON and HTML by their start, and npz by the
# name of an array.
_OWN_CONTENT = re.compile(rb"CREATOR = 'jaxcic |\A\{\r?\n \"|\A<!DOCTYPE html>|jaxcic_[a-z]+\.npy")
_HEADER_BYTES, _INDEX_BYTES = 2880, 1 << 14  # One FITS block, and more than the index at an npz file's end.


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, a path that cannot be written or that is one of the inputs."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: is a folder, not a file to write")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist")
    if target.exists() and any(Path(source).exists() and target.samefile(source) for source in inputs):
        raise InputError(f"{target}: is an input file and will not be overwritten; choose another name")
    if _CAMERA_NAME.search(target.name.lower()):
        refuse_foreign_file(target)


def refuse_foreign_file(path: Path) -> None:
    """Refuse to replace a file that may hold frames, unless it is empty or jaxcic wrote it."""
    if not (path.is_file() and (size := path.stat().st_size)):
        return
    zipped = path.name.lower().endswith(".gz")
    # A file that cannot be checked is not overwritten.
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) if zipped else path.open("rb") as stream:
        content = stream.read(_HEADER_BYTES)
        if path.suffix.lower() == ".npz":
            stream.seek(max(size - _INDEX_BYTES, 0))
            content += stream.read()
        if _OWN_CONTENT.search(content):
            return
    raise InputError(f"{path}: holds frames that jaxcic did not write; choose another name, or delete it")


@contextmanager
def whole_file(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a scratch path with the same ending, which becomes `path` if the block succeeds."""
    check_output(path, inputs)
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: is not a regular file")
    scratch = target.with_name(f".{os.urandom(4).hex()}.{Path(path).name}")
    try:
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)
