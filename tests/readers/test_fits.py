import gzip

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from jaxcic.errors import InputError
from jaxcic.readers import open_source
from jaxcic.readers.source import ReadOptions

TYPES = ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]


def replace_card(path, keyword, text):
    content = path.read_bytes()
    start = content.index(keyword.ljust(8).encode() + b"=")
    path.write_bytes(content[:start] + text.ljust(80) + content[start + 80 :])


@given(
    arrays.arrays(st.sampled_from(TYPES), arrays.array_shapes(min_dims=1, max_dims=4, max_side=4)),
    st.sampled_from(["a.fits", "a.fits.gz"]),
)
def test_whatever_astropy_writes_comes_back(scratch, pixels, array, name):
    fits.writeto(scratch / name, array, overwrite=True)
    read = pixels(scratch / name)
    assert read.dtype == array.dtype
    np.testing.assert_array_equal(read.ravel(), array.ravel())


PRINTABLE = st.text(st.sampled_from(" '/=&aT1.,"), max_size=12) | st.just("long " * 30)
VALUES = st.booleans() | st.integers(-(10**18), 10**18) | st.floats(-1e30, 1e30) | PRINTABLE


@given(st.fixed_dictionaries({"A": VALUES, "LONG-KEY": VALUES, "HIERARCH Adc Gain": st.integers(0, 99)}))
def test_card_values_equal_astropys(scratch, cube, cards):
    fits.writeto(
        scratch / "c.fits", cube, fits.Header([(*card, "it's a/b") for card in cards.items()]), overwrite=True
    )
    expected = {key: (type(value), value) for key, value in fits.getheader(scratch / "c.fits").items()}
    assert {
        key: (type(value), value) for key, value in open_source(scratch / "c.fits").header.items()
    } == expected


@pytest.mark.parametrize("compression", ["RICE_1", "GZIP_2", "HCOMPRESS_1"])
@pytest.mark.parametrize("dtype", ["u2", "i4"])
def test_tile_compressed(tmp_path, pixels, cube, compression, dtype):
    tile = (1, 12, 20) if compression == "HCOMPRESS_1" else (2, 6, 20)
    path = tmp_path / "a.fits.fz"
    fits.CompImageHDU(cube.astype(dtype), compression_type=compression, tile_shape=tile).writeto(path)
    assert pixels(path).dtype == dtype
    np.testing.assert_array_equal(pixels(path), cube)
    np.testing.assert_array_equal(pixels(path, frames=slice(1, None, 3)), cube[1::3])


def test_tile_compressed_floats_match_astropy(tmp_path, pixels, cube):
    frame = cube[0].astype("f4")
    frame[3, 3] = np.nan
    fits.CompImageHDU(frame).writeto(tmp_path / "a.fz")
    np.testing.assert_array_equal(pixels(tmp_path / "a.fz")[0], fits.getdata(tmp_path / "a.fz"))


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.CompImageHDU])
@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"BSCALE": 0.5, "BZERO": 10}, [-16374, 10, 16393.5]),
        ({"BZERO": 40000}, [7232, 40000, 72767]),
        ({"BZERO": 32768, "BLANK": -32768}, [np.nan, 32768, 65535]),
    ],
)
def test_scaling_and_blanks(tmp_path, pixels, kind, cards, expected):
    hdu = kind(np.array([[-32768, 0, 32767]], "i2"))
    hdu.header.update(cards)
    hdu.writeto(tmp_path / "a.fits")
    np.testing.assert_array_equal(pixels(tmp_path / "a.fits").ravel(), expected)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_choice_of_hdu(tmp_path, pixels, cube, name):
    table = fits.BinTableHDU.from_columns([fits.Column("t", "E", array=[1.0])])
    primary = fits.PrimaryHDU(header=fits.Header({"EPERDN": 8.0}))
    science = fits.ImageHDU(cube, fits.Header({"BUNIT": "DN"}), name="SCI")
    path = tmp_path / name
    fits.HDUList([primary, table, science, fits.ImageHDU(cube[:1], name="ERR")]).writeto(path)
    source = open_source(path)
    assert (source.shape, source.camera.e_per_dn.value, source.header["BUNIT"]) == (cube.shape, 8, "DN")
    assert "only HDU 2" in source.notes[0]
    assert len(pixels(path, array="err")) == len(pixels(path, array="3")) == 1
    with pytest.raises(InputError, match=r"2 SCI .*3 ERR"):
        pixels(path, array="1")


def test_a_table_is_no_image(tmp_path):
    fits.BinTableHDU.from_columns([fits.Column("t", "E", array=[1.0])]).writeto(tmp_path / "a.fits")
    with pytest.raises(InputError, match=r"a\.fits: holds no image"):
        open_source(tmp_path / "a.fits")


def test_malformed_cards_do_not_stop_the_read(tmp_path, pixels, cube):
    path = tmp_path / "a.fits"
    fits.writeto(path, cube, fits.Header({"EXPOSURE": 1, "OBJECT": "x", "OBSERVER": "x", "EMGAIN": 300}))
    replace_card(path, "EXPOSURE", b"EXPOSURE=                 0,25 / seconds")
    replace_card(path, "OBJECT", b"OBJECT  = 'never closed")
    replace_card(path, "OBSERVER", b"OBSERVER= 'M\xfcller\x00'")
    source = open_source(path)
    assert (source.camera.exposure.value, source.camera.gain.value) == (0.25, 300)
    assert "OBJECT" in source.notes[0]
    np.testing.assert_array_equal(pixels(path), cube)
    replace_card(path, "BZERO", b"BZERO   = 32x68")
    with pytest.raises(InputError, match="BZERO"):
        open_source(path)


def test_missing_padding_is_harmless(tmp_path, pixels, cube):
    path = tmp_path / "a.fits"
    fits.writeto(path, cube)
    path.write_bytes(path.read_bytes()[: 2880 + cube.nbytes])
    np.testing.assert_array_equal(pixels(path), cube)


def test_gzip_is_unpacked_once_and_its_checksum_is_verified(tmp_path, pixels, monkeypatch):
    frames = np.random.default_rng(0).integers(0, 99, (40, 64, 64), dtype="u2")
    path = tmp_path / "a.fits.gz"
    fits.writeto(path, frames)
    unpacked, original = [], gzip._GzipReader.read

    def counting(self, size=-1):
        unpacked.append(original(self, size))
        return unpacked[-1]

    monkeypatch.setattr(gzip._GzipReader, "read", counting)
    np.testing.assert_array_equal(pixels(path), frames)
    assert frames.nbytes <= sum(map(len, unpacked)) < 2 * frames.nbytes
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="CRC"):
        pixels(path)


def write_extensions(path, frames, cards=lambda index: {"EXTNAME": "SCI"}, kind=fits.ImageHDU, more=()):
    hdus = [kind(frame, fits.Header(cards(index))) for index, frame in enumerate(frames)]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"BUNIT": "electron"})), *hdus, *more]).writeto(path)


@pytest.mark.parametrize("name", ["SCI", "", "FRAME{}", "{}"])
@pytest.mark.parametrize(("file", "kind"), [("a.fits.gz", fits.ImageHDU), ("a.fz", fits.CompImageHDU)])
def test_a_frame_in_each_extension(tmp_path, pixels, cube, name, file, kind):
    path, mask = tmp_path / file, fits.ImageHDU(cube[0], name="DQ")
    write_extensions(path, cube, lambda index: {"EXTNAME": name.format(index)}, kind, [mask])
    np.testing.assert_array_equal(pixels(path), cube)
    np.testing.assert_array_equal(pixels(path, frames=slice(1, None, 2)), cube[1::2])
    np.testing.assert_array_equal(pixels(path, array="2"), cube[1:2])
    assert "5 HDUs" in open_source(path).notes[0] and "6 DQ" in open_source(path).notes[0]
    assert open_source(path).camera.units.value == "electrons"


def test_cubes_in_extensions_are_joined(tmp_path, pixels, cube):
    write_extensions(tmp_path / "a.fits", [cube[:2], cube[2], cube[3:]])
    np.testing.assert_array_equal(pixels(tmp_path / "a.fits", array="sci", frames=slice(1, 4)), cube[1:4])


@pytest.mark.parametrize(
    "cards", [lambda n: {"EXTNAME": f"AMP{n}"}, lambda n: {"EXTNAME": "SCI", "CCDCHIP": n}]
)
def test_outputs_are_not_frames(tmp_path, pixels, cube, cards):
    write_extensions(tmp_path / "a.fits", cube, cards)
    np.testing.assert_array_equal(pixels(tmp_path / "a.fits"), cube[:1])
    assert "--array all" in open_source(tmp_path / "a.fits").notes[0]
    np.testing.assert_array_equal(pixels(tmp_path / "a.fits", array="all"), cube)


def test_extensions_of_different_gain_are_not_pooled(tmp_path, pixels, cube):
    write_extensions(tmp_path / "a.fits", cube, lambda index: {"EMGAIN": 300 if index else 30})
    with pytest.raises(InputError, match="gain changes between frames"):
        open_source(tmp_path / "a.fits")
    assert open_source(tmp_path / "a.fits", ReadOptions(frames=slice(1, None))).camera.gain.value == 300


def test_lossy_tiles_are_pointed_out(tmp_path, cube):
    for dtype, lossy in (("f4", True), ("u2", False)):
        fits.CompImageHDU(cube.astype(dtype)).writeto(tmp_path / "a.fz", overwrite=True)
        assert any("lossy" in note for note in open_source(tmp_path / "a.fz").notes) == lossy
