"""Memory: large files stream, and files that claim or unpack to too much are refused."""

import json
import os
import struct
import subprocess
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from jaxcic.readers import open_source

# The cap leaves 400 MiB beyond the libraries. Every file below claims about 1 GiB or more.
UNDER_A_CAP = """
import json, pathlib, resource, sys
import astropy.io.fits, h5py, tifffile
from jaxcic.readers import expand_paths
from jaxcic.readers import open_source
from jaxcic.errors import InputError

cap = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + 400 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
answers = {}
for path in expand_paths(sys.argv[1]):
    try:
        answers[path.name] = str(sum(1 for _ in open_source(path).frames()))
    except InputError as error:
        answers[path.name] = str(error)
print(json.dumps(answers))
"""


def fits_header(*shape):
    axes = {f"NAXIS{axis}": length for axis, length in enumerate(shape[::-1], 1)}
    return fits.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": len(shape)} | axes).tostring().encode()


def bomb(start, fill, window):
    """A stream of `start` and then 1 GiB of `fill`, made by repeating one self-contained block."""
    packer = zlib.compressobj(9, wbits=window)
    head = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    return head + 1024 * (packer.compress(fill * (2**20 // len(fill))) + packer.flush(zlib.Z_FULL_FLUSH))


def write_claims(folder):
    (folder / "claim.fits").write_bytes(fits_header(10**6, 4096, 4096) + bytes(2880))
    with (folder / "claim.npy").open("wb") as stream:
        claim = {"descr": "<u2", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(stream, claim)
    with zipfile.ZipFile(folder / "claim.npz", "w") as archive:
        archive.write(folder / "claim.npy", "x.npy")
    spe = bytearray(5000)
    for offset in (42, 656, 1446):
        struct.pack_into("<H", spe, offset, 9000)
    (folder / "claim.spe").write_bytes(spe)
    sif = b"Andor Technology Multi-Channel File\n65541 1 9 9 1 999999 1 999999000000 1000000\n65538 1 9\n"
    (folder / "claim.sif").write_bytes(sif)
    for name, compression in (("claim.tif", None), ("bomb.tif", "zlib")):
        tifffile.imwrite(folder / name, np.zeros((8, 8)), compression=compression, metadata=None)
        with tifffile.TiffFile(folder / name, mode="r+b") as tiff:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                tiff.pages.first.tags[tag].overwrite(11585)
    with h5py.File(folder / "claim.h5", "w") as file:
        file.create_dataset("x", (1000, 4096, 4096), "u2")
    with (folder / "wide.fits").open("wb") as stream:
        stream.write(fits_header(30000, 30000))
        stream.truncate(2880 + 2 * 30000**2)


def write_bombs(folder):
    (folder / "bomb.fits.gz").write_bytes(bomb(fits_header(8, 8192, 8192), b"\0", 31))
    (folder / "header.fits.gz").write_bytes(bomb(fits_header(8, 8)[:80], b" ", 31))
    (folder / "bomb.csv.gz").write_bytes(bomb(b"", b"0\n", 31))
    packed = bomb(struct.pack("<II", 14, 64), b"\0", 15)
    start = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    (folder / "bomb.mat").write_bytes(start + struct.pack("<II", 15, len(packed)) + packed)
    with h5py.File(folder / "bomb.h5", "w") as file:
        dataset = file.create_dataset("x", (2**14, 2**15), "u2", chunks=(2**14, 2**15), compression="gzip")
        dataset.id.write_direct_chunk((0, 0), packed)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_false_claims_and_bombs_are_refused_under_a_memory_cap(tmp_path):
    write_claims(tmp_path)
    write_bombs(tmp_path)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP, tmp_path], capture_output=True, env=environment)
    assert run.returncode == 0, run.stderr.decode()
    answers = json.loads(run.stdout)
    assert len(answers) == len(list(tmp_path.iterdir()))
    reasons = {"claim": "its header needs", "bomb": "200 to 1", "wide": "134,217,728", "header": "no END"}
    for name, answer in answers.items():
        assert reasons[name.split(".")[0]] in answer


def write_hdf5(path, frames):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=frames, chunks=(1, 256, 256))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.fits", fits.writeto),
        ("a.fits.fz", lambda path, frames: fits.CompImageHDU(frames, tile_shape=(1, 256, 256)).writeto(path)),
        ("a.tif", tifffile.imwrite),
        ("a.npz", np.savez),
        ("a.h5", write_hdf5),
    ],
)
def test_memory_does_not_grow_with_the_frames(tmp_path, name, write):
    frames = np.random.default_rng(0).integers(0, 2**16, (64, 256, 256), dtype="u2")
    write(tmp_path / name, frames)
    next(open_source(tmp_path / name).frames())  # Imports are not the reader's memory.
    tracemalloc.start()
    try:
        total = sum(int(frame.sum()) for frame in open_source(tmp_path / name).frames())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert total == frames.sum()
    assert peak < frames.nbytes / 3


def test_plain_fits_imports_no_heavy_library(tmp_path, cube):
    fits.writeto(tmp_path / "a.fits", cube)
    code = (
        "import sys; from jaxcic.readers import open_source; list(open_source(sys.argv[1]).frames());"
        "print(sorted({'jax', 'astropy', 'scipy', 'tifffile', 'h5py', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.fits"], text=True) == "[]\n"
