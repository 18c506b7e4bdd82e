"""Writing a file completely or not at all, and never over an input or a camera's frames."""

import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxcic.errors import InputError

PathLike = str | os.PathLike[str]

_CAMERA_NAME = re.compile(r"\.(fits?|fts|fz|tiff?|sif|spe|nd2|mat|h5|hdf5)(\.gz)?$")


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, a path that cannot be written or that is one of the inputs."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: is a folder, not a file to write")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist")
    if target.exists() and any(Path(source).exists() and target.samefile(source) for source in inputs):
        raise InputError(f"{target}: is an input file and will not be overwritten; choose another name")
    # If the output's name is forgotten, as in `--json *.fits`, the shell puts a file of frames in its place.
    if _holds_camera_data(target):
        raise InputError(
            f"{target}: holds frames that jaxcic did not write; choose another name, or delete it"
        )


def _holds_camera_data(path: Path) -> bool:
    name = path.name.lower()
    if not (_CAMERA_NAME.search(name) and path.is_file() and path.stat().st_size):
        return False
    try:
        with gzip.open(path) if name.endswith(".gz") else path.open("rb") as stream:
            # jaxcic's FITS and TIFF files hold this text in their first 2880 bytes (one FITS block).
            return b"CREATOR = 'jaxcic " not in stream.read(2880)
    except (OSError, EOFError, zlib.error):
        return True  # A file that cannot be checked is not overwritten.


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
