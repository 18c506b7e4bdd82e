"""One module for each file format, and one line for it in `FORMATS`."""

from typing import NamedTuple


class Format(NamedTuple):
    """A file is known by its first bytes, one of the `signatures`, or else by the ending of its name.

    `reader` names a function in this package that takes an `InputFile` and returns a `Stack` (an array, not
    yet read) or a histogram's `Source`. It is imported on use, so no run waits for other formats' libraries.
    """

    name: str
    reader: str
    endings: tuple[str, ...] = ()
    signatures: tuple[bytes, ...] = ()
    may_be_gzipped: bool = False


HDF5 = Format("HDF5", "hdf5.read", (".h5", ".hdf5"), (b"\x89HDF\r\n\x1a\n",))
TEXT = Format("text", "text.contents.read", may_be_gzipped=True)
# Microscope formats, which are read through plug-ins of the BioIO library.
BIOIO = Format("CZI, LIF, DeltaVision", "microscopy.read", (".czi", ".lif", ".dv", ".r3d"))
FORMATS = (
    Format("FITS", "fits.read", (".fits", ".fit", ".fts", ".fz"), (b"SIMPLE  =",), may_be_gzipped=True),
    Format("TIFF", "tiff.pages.read", (".tif", ".tiff", ".stk"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    Format("SIF", "sif.read", (".sif",), (b"Andor Technology Multi-Channel File",)),
    Format("SPE", "spe.read", (".spe",)),
    Format("ND2", "nikon.read", (".nd2",), (b"\xda\xce\xbe\x0a", b"\0\0\0\x0cjP  ")),
    BIOIO,
    Format("MATLAB 5 to 7", "matlab.read", (".mat",), (b"MATLAB 5.0 MAT-file",)),
    Format("MATLAB 7.3", "matlab.read_hdf5", (".mat",), (b"MATLAB 7.3 MAT-file",)),
    Format("npy", "npy.read", (".npy",), (b"\x93NUMPY",), may_be_gzipped=True),
    Format("npz", "npy.read_archive", (".npz",), (b"PK\x03\x04", b"PK\x05\x06")),
    HDF5,
    TEXT,
)
