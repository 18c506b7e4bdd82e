"""Which reader a file needs. Its first bytes decide, not its name."""

import importlib
from pathlib import Path

from jaxcic.errors import InputError
from jaxcic.output import PathLike
from jaxcic.readers import limits
from jaxcic.readers.binary import is_gzipped, open_bytes
from jaxcic.readers.failures import naming
from jaxcic.readers.paths import sidecar_of
from jaxcic.readers.source import ReadOptions, Source
from jaxcic.readers.stack import source_from_stack

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# Readers are named as module.function and imported on use: start-up time is spent only on the one needed.
_SIGNATURES: dict[bytes | tuple[bytes, ...], str] = {
    b"SIMPLE  =": "fits.read",
    b"\x93NUMPY": "npy.read",
    (b"PK\x03\x04", b"PK\x05\x06"): "npy.read_archive",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "tiff.pages.read",
    b"Andor Technology Multi-Channel File": "sif.read",
    (b"\xda\xce\xbe\x0a", b"\0\0\0\x0cjP  "): "nikon.read",
    b"MATLAB 7.3 MAT-file": "matlab_hdf5.read",
    b"MATLAB 5.0 MAT-file": "matlab.read",
    HDF5_MAGIC: "hdf5.read",
}
_READ_THROUGH_GZIP = ("fits.read", "npy.read", "text.contents.read")
_REFUSED: dict[bytes | tuple[bytes, ...], str] = {
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF"): "is a picture or a document, not raw camera frames",
    (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "is an archive: unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"): (
        "looks like a Python pickle, which is never loaded: save the frames with numpy.save"
    ),
    b"\xd0\xcf\x11\xe0": "is a spreadsheet or an Office document: save it as CSV",
    b"version https://git-lfs": "is a Git LFS pointer, not the data: run git lfs pull",
}
_ENDINGS = {
    "FITS": (".fits", ".fit", ".fts", ".fz"),
    "TIFF": (".tif", ".tiff", ".stk"),
    "NumPy": (".npy", ".npz"),
    "SIF": (".sif",),
    "ND2": (".nd2",),
    "HDF5": (".h5", ".hdf5"),
    "MATLAB (version 5 or later)": (".mat",),
}


def open_source(path: PathLike, options: ReadOptions = ReadOptions()) -> Source:  # noqa: B008
    """Open one file of any supported format. It is open only during a pass over `Source.frames()`.

    Raises:
        InputError: The file is missing, damaged, ambiguous or over a limit. Damage among the pixels may
            show only when the frames are read, as the same error.
    """
    file = Path(path)
    with naming(file):
        if not file.is_file():
            raise InputError("is not a regular file" if file.exists() else "no such file")
        if file.stat().st_size == 0:
            raise InputError("is empty")
        limits.check_bytes(file.stat().st_size, limits.MAX_FILE_BYTES, "the file")
        module, function = _reader_name(file, options).rsplit(".", 1)
        opened = getattr(importlib.import_module(f"{__package__}.formats.{module}"), function)(file, options)
        return opened if isinstance(opened, Source) else source_from_stack(file, opened, options)


def _reader_name(path: Path, options: ReadOptions) -> str:
    if options.raw_shape is not None and not _has_own_header(path):
        return "raw.read"
    if sidecar_of(path):
        return "sidecars.read"
    with open_bytes(path) as stream:
        start = stream.read(4096)
    name = _by_signature(path, start) or _without_signature(path, start)
    if name not in _READ_THROUGH_GZIP and is_gzipped(path):
        raise InputError("is gzipped, which only FITS, npy and text may be: unpack it first")
    return name


def _has_own_header(path: Path) -> bool:
    """So that --raw-shape does not scramble a FITS or TIFF file that is given along with raw ones."""
    endings = {ending for group in _ENDINGS.values() for ending in group} | {".spe"}
    return not endings.isdisjoint(suffix.casefold() for suffix in path.suffixes[-2:])


def _by_signature(path: Path, start: bytes) -> str | None:
    if found := next((name for magic, name in _SIGNATURES.items() if start.startswith(magic)), None):
        return found
    # HDF5 may follow a user block of 512 bytes, or of any power of two above that.
    with path.open("rb") as stream:
        for power in range(9, path.stat().st_size.bit_length()):
            stream.seek(2**power)
            if stream.read(len(HDF5_MAGIC)) == HDF5_MAGIC:
                return "hdf5.read"
    return None


def _without_signature(path: Path, start: bytes) -> str:
    ending = Path(path.name.casefold().removesuffix(".gz")).suffix
    if ending == ".spe":
        return "spe.read"
    if ending in (".yaml", ".inf", ".ini"):
        raise InputError("describes frames, but holds none: give the .raw, .dax or *spool.dat file beside it")
    if ending == ".dax" or path.name.casefold().endswith("spool.dat"):
        needed = "its .inf file" if ending == ".dax" else "acquisitionmetadata.ini"
        raise InputError(f"has no header, and {needed} is not beside it: give --raw-shape ROWS,COLUMNS")
    for magic, complaint in _REFUSED.items():
        if start.startswith(magic) and ending not in (".raw", ".bin", ".dat"):
            raise InputError(complaint)
    for name, endings in _ENDINGS.items():
        if ending in endings:
            raise InputError(f"is not a {name} file: it does not begin as one")
    return "text.contents.read"
