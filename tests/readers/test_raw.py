"""Headerless frames: gaps between them, and side-cars that describe them."""

import numpy as np
import pytest

from jaxcic.errors import InputError
from jaxcic.readers import expand_paths, open_source
from jaxcic.readers.source import ReadOptions


@pytest.mark.parametrize(("before", "after"), [(0, 4), (3, 0), (16, 5)])
def test_bytes_around_each_frame(tmp_path, pixels, cube, before, after):
    path = tmp_path / "a.bin"
    path.write_bytes(b"head" + b"".join(b"<" * before + frame.tobytes() + b">" * after for frame in cube))
    options = {"raw_shape": (12, 20), "raw_offset": 4}
    np.testing.assert_array_equal(pixels(path, raw_before=before, raw_after=after, **options), cube)
    with pytest.raises(InputError, match=f"each frame has {before + after} more bytes"):
        pixels(path, **options)


PICASSO = "Byte Order: '>'\nData Type: uint16\nFrames: 5\nHeight: 12\nWidth: 20\n---\nFrames: 2\n"
INF = (
    "information file for\nC:\\Données\\a.dax\ndata type = 16 bit integers (binary, big endian)\n"
    "number of frames = 5\nframe dimensions = 20 x 12\nbinning = 1 x 2\nEMCCD Gain = 30\nPreamp Gain = 5.1\n"
)
SIDECARS = {"a.raw": ("a.yaml", PICASSO), "a.dax": ("a.inf", INF)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", SIDECARS)
def test_a_sidecar_describes_the_frames(tmp_path, pixels, cube, name, encoding):
    cube.astype(">u2").tofile(tmp_path / name)
    sidecar, text = SIDECARS[name]
    (tmp_path / sidecar).write_text(text, encoding, newline="\r\n")
    assert expand_paths(tmp_path) == [tmp_path / name]
    np.testing.assert_array_equal(pixels(tmp_path / name), cube)
    np.testing.assert_array_equal(pixels(tmp_path / name, raw_shape=(6, 20)), cube.reshape(10, 6, 20))
    with pytest.raises(InputError, match="describes frames, but holds none"):
        open_source(tmp_path / sidecar)
    if name == "a.dax":
        camera = open_source(tmp_path / name).camera
        assert (camera.gain.value, camera.preamp.value, camera.binning.value) == (30, 5.1, "1x2")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.raw", "Height: 12", "Height: 120", "is truncated.*less than one frame"),
        ("a.raw", "Height: 12", "", "a.yaml .* no Height"),
        ("a.raw", "uint16", "object", "Data Type is 'object'"),
        ("a.raw", "20", "[20", "not YAML"),
        ("a.dax", ", big endian", "", "big endian or little"),
        ("a.dax", "20 x 12", "0 x 12", "not WIDTH x HEIGHT"),
        ("a.dax", "binning", "\0", "not plain text"),
        ("a.dax", "binning", "frame dimensions", "twice"),
    ],
)
def test_a_sidecar_that_does_not_fit(tmp_path, cube, name, old, new, message):
    cube.tofile(tmp_path / name)
    (tmp_path / SIDECARS[name][0]).write_text(SIDECARS[name][1].replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        open_source(tmp_path / name)


@pytest.mark.parametrize("name", SIDECARS)
@pytest.mark.parametrize(("stated", "spare"), [("4", 0), ("6", 0), ("6", 100), ("", 0)])
def test_the_whole_frames_that_are_there_are_read(tmp_path, pixels, cube, name, stated, spare):
    (tmp_path / name).write_bytes(cube.astype(">u2").tobytes() + bytes(spare))
    (tmp_path / SIDECARS[name][0]).write_text(SIDECARS[name][1].replace(" 5\n", f" {stated}\n"), "utf-8")
    np.testing.assert_array_equal(pixels(tmp_path / name), cube)
    assert "holds 5 whole frames" in open_source(tmp_path / name).notes[0]


def test_a_given_shape_keeps_what_a_damaged_sidecar_does_tell(tmp_path, pixels, cube):
    cube.astype(">u2").tofile(path := tmp_path / "a.dax")
    (tmp_path / "a.inf").write_text(INF.replace("20 x 12", "?"), "utf-8")
    np.testing.assert_array_equal(pixels(path, raw_shape=(12, 20)), cube)
    np.testing.assert_array_equal(pixels(path, raw_shape=(12, 20), raw_dtype="uint16"), cube.byteswap())
    assert open_source(path, ReadOptions(raw_shape=(12, 20))).camera.gain.value == 30


def test_a_npy_file_from_python_2_is_read_without_a_warning(tmp_path, pixels, cube, recwarn):
    np.save(path := tmp_path / "a.npy", cube)
    path.write_bytes(path.read_bytes().replace(b"(5, 12, 20), }   ", b"(5L, 12L, 20L), }", 1))
    assert b"20L" in path.read_bytes()
    np.testing.assert_array_equal(pixels(path), cube)
    assert not recwarn.list


def test_an_andor_spool_in_order_and_without_its_padding(tmp_path, pixels, cube):
    (tmp_path / "acquisitionmetadata.ini").write_text(
        "[data]\nAOIHeight = 12\nAOIWidth = 20\nAOIStride = 48\nPixelEncoding = Mono16\n"
        "ImageSizeBytes = 616\n\n[multiimage]\nImagesPerFile = 2\n",
        "utf-8-sig",
    )
    (tmp_path / "Spooled files.sifx").write_bytes(b"Andor Technology Multi-Channel File\n65538 1\n")
    slots = [np.pad(frame, ((0, 0), (0, 4)), constant_values=9).tobytes() + b"t" * 40 for frame in cube]
    slots.append(bytes(616))
    for place, number in enumerate((9, 10, 11)):
        name = f"{number:010}"[::-1] + "spool.dat"
        (tmp_path / name).write_bytes(b"".join(slots[2 * place : 2 * place + 2]))
    files = expand_paths(tmp_path)
    np.testing.assert_array_equal(np.concatenate([pixels(file) for file in files]), cube)
    assert "never written" in open_source(files[-1]).notes[0]
    with pytest.raises(InputError, match="index of an Andor spool") as refusal:
        open_source(tmp_path / "Spooled files.sifx")
    assert "truncated" not in str(refusal.value) and "damaged" not in str(refusal.value)


def test_picassos_own_sample(real_data, pixels):
    path = real_data / "formats" / "picasso.raw"
    np.testing.assert_array_equal(pixels(path), np.fromfile(path, "<u2").reshape(100, 32, 32))
