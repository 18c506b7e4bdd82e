"""Choose a file's reader by its first bytes, or by its name if the format has no signature."""

import importlib
from pathlib import Path

from jaxcic.errors import InputError
from jaxcic.output import PathLike
from jaxcic.readers import limits
from jaxcic.readers.failures import errors_naming
from jaxcic.readers.file import InputFile
from jaxcic.readers.formats import BIOIO, FORMATS, HDF5, TEXT, Format
from jaxcic.readers.paths import ending_of, sidecar_of
from jaxcic.readers.source import ReadOptions, Source
from jaxcic.readers.stack import source_from_stack

# The first bytes of PNG, JPEG, GIF and PDF; bzip2, xz, Zstandard and 7-Zip; pickles; and old Office files.
_REFUSED: dict[bytes | tuple[bytes, ...], str] = {
    (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF"): "is a picture or a document, not raw camera frames",
    (b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "is an archive: unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"): (
        "looks like a Python pickle, which is never loaded: save the frames with numpy.save"
    ),
    b"\xd0\xcf\x11\xe0": "is a spreadsheet or an Office document: save it as CSV",
    b"version https://git-lfs": "is a Git LFS pointer, not the data: run git lfs pull",
}


def open_source(path: PathLike, options: ReadOptions = ReadOptions()) -> Source:  # noqa: B008
    """Open one file of any supported format. It is open only during a pass over `Source.frames()`.

    Raises:
        InputError: The file is missing, damaged, ambiguous or over a limit. Damage among the pixels may
            show only when the frames are read, as the same error.
    """
    path = Path(path)
    with errors_naming(path):
        if not path.is_file():
            raise InputError("is not a regular file" if path.exists() else "no such file")
        file = InputFile(path, options)
        if file.size == 0:
            raise InputError("is empty")
        limits.check_bytes(file.size, limits.MAX_FILE_BYTES, "the file")
        module, function = _reader_name(file).rsplit(".", 1)
        opened = getattr(importlib.import_module(f"{__package__}.formats.{module}"), function)(file)
        return opened if isinstance(opened, Source) else source_from_stack(file, opened)


def _reader_name(file: InputFile) -> str:
    by_ending = [kind for kind in FORMATS if ending_of(file.path) in kind.endings]
    # A side-car is a text file that describes the headerless frames beside it. --raw-shape does so too, but
    # must not scramble a FITS or TIFF file that is given along with raw ones.
    if sidecar_of(file.path) or (file.options.raw_shape is not None and not by_ending):
        return "headerless.read"
    with file.open() as stream:
        start = stream.read(4096)  # Enough for any signature, and to tell text from binary data.
    kind = _by_signature(file, start) or _without_signature(file.path, start, by_ending)
    if file.gzipped and not kind.may_be_gzipped:
        raise InputError(f"is gzipped, which a {kind.name} file may not be: unpack it first")
    return kind.reader


def _by_signature(file: InputFile, start: bytes) -> Format | None:
    for kind in FORMATS:
        if start.startswith(kind.signatures):
            return kind
    # HDF5 may follow a user block of 512 bytes, or of any power of two above that.
    offsets = (2**power for power in range(9, file.size.bit_length()))
    return HDF5 if any(file.stored_bytes(offset, 8) in HDF5.signatures for offset in offsets) else None


def _without_signature(path: Path, start: bytes, by_ending: list[Format]) -> Format:
    """Return the format of a file with no known signature. `by_ending` are the formats that its name fits."""
    if by_ending and not by_ending[0].signatures:
        return by_ending[0]
    ending = ending_of(path)
    # These are the side-cars of Picasso's .raw, storm-control's .dax and Andor's *spool.dat files.
    if ending in (".yaml", ".inf", ".ini"):
        raise InputError("describes frames, but holds none: give the .raw, .dax or *spool.dat file beside it")
    if ending == ".dax" or path.name.casefold().endswith("spool.dat"):
        needed = "its .inf file" if ending == ".dax" else "acquisitionmetadata.ini"
        raise InputError(f"has no header, and {needed} is not beside it: give --raw-shape ROWS,COLUMNS")
    for signature, complaint in _REFUSED.items():
        may_be_pixels = ending in (".raw", ".bin", ".dat")  # Those can begin with any bytes by chance.
        if start.startswith(signature) and not may_be_pixels:
            raise InputError(complaint)
    if by_ending:
        names = " or ".join(kind.name for kind in by_ending)
        raise InputError(f"is not a {names} file: it does not begin as one")
    from jaxcic.readers.formats.microscopy import plugin_for
    from jaxcic.readers.formats.text.lines import is_text

    if is_text(start):
        return TEXT
    if plugin_for(path) is not None:
        return BIOIO
    raise InputError(
        f"is in no format that is known ({', '.join(kind.name for kind in FORMATS)}); for headerless binary "
        "frames give --raw-shape ROWS,COLUMNS, and for another microscope's format install its BioIO plug-in"
    )
