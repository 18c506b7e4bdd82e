"""Generous limits, so that a damaged header cannot exhaust memory. docs/reference/formats.md lists them."""

from jaxcic.errors import InputError

MIB = 2**20

MAX_FRAME_PIXELS = 2**27
MAX_FRAMES = 10**7
MAX_FILE_BYTES = 2**40
MAX_HEADER_BYTES = 16 * MIB
MAX_TEXT_BYTES = 256 * MIB
MAX_TEXT_LINES = 2**24
MAX_LINE_BYTES = 32 * MIB
# For whatever cannot be read in pieces: a MATLAB variable before v7.3, an HDF5 chunk, a FITS tile.
MAX_PIECE_BYTES = 2048 * MIB
# Noisy frames compress (pack) 2 to 20 times. Small data is exempt, since a bad-pixel mask packs far better.
MAX_PACKING_RATIO = 200
PACKING_EXEMPT_BYTES = 128 * MIB
# Float64 holds every whole number up to here, so counts and pixel values stay exact.
MAX_EXACT_INTEGER = 2**53


def check_frames(frames: int, rows: int, columns: int) -> None:
    if min(frames, rows, columns) < 1:
        raise InputError(f"holds no pixels: its shape is {frames} × {rows} × {columns}")
    if rows * columns > MAX_FRAME_PIXELS:
        raise InputError(f"a frame of {rows} × {columns} is over the limit of {MAX_FRAME_PIXELS:,} pixels")
    if frames > MAX_FRAMES:
        raise InputError(f"{frames:,} frames are over the limit of {MAX_FRAMES:,} in one file")


def check_bytes(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{what} takes {size / MIB:,.0f} MiB, over the limit of {limit // MIB:,} MiB")


def check_present(needed: int, present: int) -> None:
    """Refuse an uncompressed file that is shorter than its header says."""
    if needed > present:
        raise InputError(f"is truncated: its header needs {needed:,} bytes and it holds {present:,}")


def check_packing(unpacked: int, packed: int) -> None:
    """Refuse compressed data that claims to unpack to far more than camera frames can."""
    if unpacked > max(PACKING_EXEMPT_BYTES, MAX_PACKING_RATIO * packed):
        raise InputError(
            f"claims that {packed:,} bytes unpack to {unpacked:,}, over the limit of {MAX_PACKING_RATIO} "
            "to 1: it is truncated, or holds no noisy frames"
        )
