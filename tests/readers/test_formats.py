"""Each binary format: what is written comes back, and damage is an InputError, never other pixels."""

import contextlib
import gzip
import json
import pickle
import struct
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy.io import loadmat, savemat

from jaxcic.errors import InputError
from jaxcic.readers import open_source, opening, stack
from jaxcic.readers.formats import Format
from jaxcic.readers.source import ReadOptions
from jaxcic.readers.stack import Layout

SHAPES = arrays.array_shapes(min_dims=3, max_dims=3, max_side=5)
CUBES = arrays.arrays("u2", SHAPES)


def write_spe(path, frames, version=2, gap=0, footer=True):
    count, rows, columns = frames.shape
    body = b"".join(frame.astype("<u2").tobytes() + b"\xff" * gap for frame in frames)
    header = bytearray(4100)
    fields = [("H", 42, columns), ("H", 656, rows), ("h", 108, 3), ("i", 1446, count), ("f", 1992, version)]
    fields += [("f", 10, 0.1), ("h", 4094, 1), ("h", 4096, 50)]
    xml = ""
    if version == 3 and footer:
        fields.append(("Q", 678, 4100 + len(body)))
        size = 2 * rows * columns
        xml = (
            f'<SpeFormat xmlns="urn:spe"><DataFormat><DataBlock count="{count}" stride="{size + gap}">'
            f'<DataBlock width="{columns}" height="{rows}" size="{size}" stride="{size}"/></DataBlock>'
            "</DataFormat><Camera><Adc><EMGain>80</EMGain><Quality>ElectronMultiplied</Quality></Adc>"
            "</Camera></SpeFormat>"
        )
    for kind, offset, value in fields:
        struct.pack_into(f"<{kind}", header, offset, value)
    path.write_bytes(header + body + xml.encode())


def write_sif(path, frames, flag=b"0\n", binning=1):
    count, rows, columns = frames.shape
    stamps = b"".join(b"%10d\n" % (1000 * frame) for frame in range(count))
    path.write_bytes(
        b"Andor Technology Multi-Channel File\n65538 1\n65567 0 0 1 0 -70 \0 \0 \0 \3 \0 0 0.5 6\nDU897 \n"
        + b"12\nPixel number65541 1 512 512 1 %d 1 %d %d\n" % (count, frames.size, rows * columns)
        + b"65538 1 %d %d 1 %d 1 0\n" % (rows * binning, columns, binning)
        + (stamps + flag + (stamps if flag == b"1\n" else b""))
        + (frames.astype("<f4").tobytes() + b"0\n0\n")
    )


def write_hdf5(path, frames, **keywords):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/data", data=frames, **keywords).attrs["EMGAIN"] = 200
        file["entry/times"] = np.arange(5.0)


def write_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("data/RawImages", data=array.T, chunks=True).attrs["MATLAB_class"] = b"uint16"
        file.create_dataset("data/Name", data=np.ones((900, 1), "u2")).attrs["MATLAB_class"] = b"char"
        file["data/EMCCDGain"] = [[300.0]]
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def write_pages(path, frames, extratags=lambda index: ()):
    with tifffile.TiffWriter(path) as tiff:
        for index, frame in enumerate(frames):
            tiff.write(frame, metadata=None, extratags=extratags(index))


def tiff_writer(**keywords):
    return lambda path, frames: tifffile.imwrite(path, frames, **keywords)


WRITERS = {
    "a.fits": fits.writeto,
    "a.fits.gz": fits.writeto,
    "a.fits.fz": lambda path, frames: fits.CompImageHDU(frames).writeto(path),
    "a.npy": np.save,
    "fortran.npy": lambda path, frames: np.save(path, np.asfortranarray(frames.astype(">u2"))),
    "a.npz": lambda path, frames: np.savez_compressed(path, darks=frames, gain=300, times=np.arange(5)),
    "a.tif": tiff_writer(),
    "pages.tif": write_pages,
    "big.tif": tiff_writer(bigtiff=True, byteorder=">"),
    "lzw.tif": tiff_writer(compression="lzw"),
    "a.ome.tif": tiff_writer(ome=True),
    "imagej.tif": tiff_writer(imagej=True, byteorder=">"),
    "imagej_one_page.tif": tiff_writer(imagej=True, truncate=True),
    "one_page.tif": tiff_writer(truncate=True),
    "two.spe": write_spe,
    "three.spe": lambda path, frames: write_spe(path, frames, 3, 24),
    "a.sif": write_sif,
    "a.h5": write_hdf5,
    "chunks.h5": lambda path, frames: write_hdf5(path, frames, chunks=(2, 6, 20), compression="gzip"),
    "a.mat": lambda path, frames: savemat(path, {"a": {"b": np.moveaxis(frames, 0, 2)}}, do_compression=True),
    "v73.mat": lambda path, frames: write_matlab_73(path, np.moveaxis(frames, 0, 2)[:, :, None]),
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory, cube):
    folder = tmp_path_factory.mktemp("samples")
    for name, write in WRITERS.items():
        write(folder / name, cube.copy())
    return folder


@pytest.mark.parametrize("name", WRITERS)
def test_frames_come_back(samples, pixels, cube, name):
    read = pixels(samples / name)
    assert read.dtype == (np.float32 if name == "a.sif" else np.uint16)
    np.testing.assert_array_equal(read, cube)
    np.testing.assert_array_equal(pixels(samples / name, frames=slice(-4, None, 2)), cube[-4::2])


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="lists open files as Linux does")
@pytest.mark.parametrize("name", WRITERS)
def test_no_file_stays_open_and_each_pass_starts_anew(samples, cube, name):
    source = open_source(samples / name)
    for _ in range(2):
        np.testing.assert_array_equal(next(source.frames()), cube[0])
    assert (samples / name).resolve() not in [link.resolve() for link in Path("/proc/self/fd").iterdir()]


@pytest.mark.parametrize("name", WRITERS)
def test_truncation_never_gives_other_pixels(samples, tmp_path, pixels, cube, name):
    content, refusals = (samples / name).read_bytes(), 0
    for length in np.linspace(0, len(content) - 1, 25, dtype=int):
        (tmp_path / name).write_bytes(content[:length])
        try:
            read = pixels(tmp_path / name)
        except InputError as error:
            assert name in str(error)
            refusals += 1
        else:
            np.testing.assert_array_equal(read, cube)  # Only padding or unused metadata was lost.
    assert refusals >= 12


@pytest.mark.parametrize("name", ["a.fits", "a.npy", "a.npz", "pages.tif", "two.spe", "three.spe", "a.sif"])
@settings(max_examples=30)
@given(changes=st.dictionaries(st.integers(-300, 700), st.sampled_from(b"\0\xff 9-\n"), min_size=1))
def test_damaged_headers_give_frames_or_an_input_error(samples, scratch, pixels, name, changes):
    content = bytearray((samples / name).read_bytes())
    for place, byte in changes.items():
        content[place] = byte
    (scratch / name).write_bytes(content)
    with contextlib.suppress(InputError):
        assert pixels(scratch / name).ndim == 3


@given(CUBES, st.sampled_from([(2, 0), (3, 0), (3, 24), (3, 16, False)]))
def test_spe_of_any_shape(scratch, pixels, frames, kind):
    write_spe(scratch / "b.spe", frames, *kind)
    np.testing.assert_array_equal(pixels(scratch / "b.spe"), frames)


@given(CUBES, st.sampled_from([b"", b"0\n", b"1\n"]), st.integers(1, 4))
def test_sif_of_any_shape(scratch, pixels, frames, flag, binning):
    write_sif(scratch / "b.sif", frames, flag, binning)
    np.testing.assert_array_equal(pixels(scratch / "b.sif"), frames)


@given(arrays.arrays(st.sampled_from(["<u2", ">i4", "<f4", "u1"]), SHAPES), st.binary(max_size=9))
def test_raw_of_any_shape(scratch, pixels, frames, prefix):
    (scratch / "b.raw").write_bytes(prefix + frames.tobytes())
    options = {"raw_shape": frames.shape[1:], "raw_dtype": frames.dtype.str, "raw_offset": len(prefix)}
    np.testing.assert_array_equal(pixels(scratch / "b.raw", **options), frames)


@given(CUBES, st.integers(-3, 2), st.sampled_from("CF"), st.integers(1, 3))
def test_any_frame_axis_in_any_order(scratch, pixels, array, axis, order, step):
    np.save(scratch / "b.npy", np.asarray(array, order=order))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stack, "GATHER_BYTES", 40)
        read = pixels(scratch / "b.npy", frame_axis=axis, frames=slice(None, None, step))
    np.testing.assert_array_equal(read, np.moveaxis(array, axis, 0)[::step])


@pytest.mark.parametrize(
    ("name", "shape", "frames"),
    [
        ("a.mat", (32, 32, 100), 100),
        ("a.mat", (20, 30, 7), 7),
        ("a.mat", (7, 32, 32), None),
        ("a.mat", (20, 30, 100), None),
        ("a.npy", (100, 3, 3), 100),
        ("a.npy", (7, 20, 30), 7),
        ("a.npy", (32, 32, 100), None),
        ("a.npy", (20, 30, 3), None),
    ],
)
def test_a_doubtful_frame_axis_is_asked_for(tmp_path, name, shape, frames):
    np.save(tmp_path / "a.npy", np.ones(shape, "u2"))
    savemat(tmp_path / "a.mat", {"x": np.ones(shape, "u2")})
    if frames:
        assert open_source(tmp_path / name).shape[0] == frames
    else:
        with pytest.raises(InputError, match="--frame-axis"):
            open_source(tmp_path / name)
        assert open_source(tmp_path / name, ReadOptions(frame_axis=2)).shape[0] == shape[2]


@pytest.mark.parametrize(
    ("name", "gain"), [("two.spe", 50), ("three.spe", 80), ("a.h5", 200), ("v73.mat", 300)]
)
def test_settings_reach_the_camera(samples, name, gain):
    assert open_source(samples / name).camera.gain.value == gain


def test_rival_arrays_are_listed(tmp_path, pixels, cube):
    np.savez(tmp_path / "a.npz", darks=cube, flat=cube[0])
    with pytest.raises(InputError, match=r"--array: darks \(5 × 12 × 20\), flat"):
        open_source(tmp_path / "a.npz")
    np.testing.assert_array_equal(pixels(tmp_path / "a.npz", array="flat"), cube[:1])


def test_pairs_in_an_array_are_a_histogram(tmp_path):
    table = np.array([np.arange(90, 100), [1, 5, 30, 90, 40, 9, 4, 2, 0, 1]])
    for array in (table, table.T):
        np.save(tmp_path / "a.npy", array)
        np.testing.assert_array_equal(open_source(tmp_path / "a.npy").table, table)


def test_micro_manager_pages_of_different_gain_are_not_pooled(tmp_path, cube):
    def tag(index):
        return [(51123, "s", 0, json.dumps({"Core-Camera": "Andor", "Andor-Gain": [30, 300][index % 2]}))]

    write_pages(tmp_path / "a.tif", cube, tag)
    with pytest.raises(InputError, match="gain changes between frames"):
        open_source(tmp_path / "a.tif")
    assert open_source(tmp_path / "a.tif", ReadOptions(frames=slice(1, None, 2))).camera.gain.value == 300


def test_three_frames_that_tifffile_labelled_as_colour(tmp_path, pixels, cube):
    tifffile.imwrite(tmp_path / "a.tif", cube[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif"), cube[:3])
    assert "colour planes" in open_source(tmp_path / "a.tif").notes[0]


def test_unwritten_hdf5_frames_are_not_read_as_zeros(tmp_path, pixels, cube):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (9, 12, 20), "u2", chunks=(1, 12, 20))[:5] = cube
    with pytest.raises(InputError, match="only 5 of the 9"):
        open_source(tmp_path / "a.h5")
    np.testing.assert_array_equal(pixels(tmp_path / "a.h5", frames=slice(5)), cube)


@pytest.mark.parametrize(
    ("name", "write", "options", "message"),
    [
        ("a.tif", lambda p: tifffile.imwrite(p, np.ones((9, 9, 3), "u1"), photometric="rgb"), {}, "RGB"),
        ("a.npy", lambda p: np.save(p, np.ones((9, 9), complex)), {}, "complex"),
        ("a.npy", lambda p: np.save(p, np.ones((0, 9))), {}, "no pixels"),
        ("a.npy", lambda p: np.save(p, np.array(["a", "b"])), {}, "not camera pixels"),
        ("a.npy", lambda p: np.save(p, np.array([{}])), {}, "pickled"),
        ("a.npz", lambda p: np.savez(p, x=np.array([{}])), {}, "pickled"),
        ("a.pkl", lambda p: p.write_bytes(pickle.dumps([1])), {}, "pickle"),
        ("a.npy", lambda p: np.save(p, np.ones((2, 9, 9))), {"frames": slice(5, 9)}, "none of its 2"),
        ("a.fits", lambda p: p.write_text("<html>404</html>"), {}, "not a FITS file"),
        ("a.fits", lambda p: p.touch(), {}, "is empty"),
        ("a.fits", lambda p: None, {}, "no such file"),
        ("a.raw", lambda p: p.write_bytes(bytes(99)), {}, "--raw-shape"),
        ("a.raw.gz", lambda p: p.write_bytes(gzip.compress(bytes(32))), {"raw_shape": (1, 1)}, "gzipped"),
        ("a.raw", lambda p: p.write_bytes(bytes(99)), {"raw_shape": (4, 4)}, "3.09375 frames"),
        ("a.raw", lambda p: p.write_bytes(bytes(99)), {"raw_shape": (4, 4), "raw_dtype": "x"}, "--raw-dtype"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, name, write, options, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        open_source(tmp_path / name, ReadOptions(**options))


def test_a_new_format_needs_only_its_reader_and_its_line(tmp_path, pixels, cube, monkeypatch):
    def read(file):
        return Layout(4, cube.shape, cube.dtype).stack("New", file, {})

    monkeypatch.setitem(sys.modules, "jaxcic.readers.formats.new", SimpleNamespace(read=read))
    monkeypatch.setattr(
        opening, "FORMATS", (*opening.FORMATS, Format("New", "new.read", (".new",), (b"NEW!",)))
    )
    (tmp_path / "a.new").write_bytes(b"NEW!" + cube.tobytes())
    np.testing.assert_array_equal(pixels(tmp_path / "a.new", raw_shape=(1, 1)), cube)
    for name, message in (("b.new", "not a New file"), ("b.bin", "no format that is known .*New")):
        (tmp_path / name).write_bytes(bytes(99))
        with pytest.raises(InputError, match=message):
            open_source(tmp_path / name)


def test_a_matlab_file_is_loaded_once_and_only_the_newest_is_kept(samples, cube, monkeypatch):
    loads = []
    monkeypatch.setattr("scipy.io.loadmat", lambda *args, **more: loads.append(1) or loadmat(*args, **more))
    older, newest = open_source(samples / "a.mat"), open_source(samples / "a.mat")
    for source, total in ((newest, 2), (older, 3)):
        np.testing.assert_array_equal(list(source.frames()), cube)
        assert len(loads) == total


def test_lossy_tiles_in_a_later_hdu_are_pointed_out(tmp_path, cube):
    exact = fits.CompImageHDU(cube[0].astype("f4"), compression_type="GZIP_1", quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), exact, fits.CompImageHDU(cube[1].astype("f4"))]).writeto(
        tmp_path / "a.fz"
    )
    assert "lossy" in open_source(tmp_path / "a.fz").notes[-1]
    assert "lossy" not in open_source(tmp_path / "a.fz", ReadOptions(frames=slice(1))).notes[-1]


def test_a_missing_library_is_named(samples, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        open_source(samples / "a.h5")


def test_sifs_data_type_and_lightfields_corrections_are_pointed_out(tmp_path, cube):
    write_sif(tmp_path / "a.sif", cube)
    axes = b"12\nPixel number21\nCounts (Bg Corrected)12\nPixel"
    (tmp_path / "b.sif").write_bytes((tmp_path / "a.sif").read_bytes().replace(b"12\nPixel", axes))
    assert "Counts (Bg Corrected) was applied" in open_source(tmp_path / "b.sif").notes[0]
    write_spe(tmp_path / "a.spe", cube, 3)
    online = b"<OnlineCorrections><FlatfieldCorrection><Enabled>True</Enabled></FlatfieldCorrection>"
    online += b"</OnlineCorrections></Camera><DataModified><CosmicRayCorrection/></DataModified>"
    (tmp_path / "b.spe").write_bytes((tmp_path / "a.spe").read_bytes().replace(b"</Camera>", online))
    assert open_source(tmp_path / "b.spe").camera.processed.value == "a flat field, CosmicRayCorrection"
    assert not open_source(tmp_path / "a.sif").notes + open_source(tmp_path / "a.spe").notes
