"""Channels, cameras and planes of a TIFF file are told apart, and none is lost without a word."""

import json

import numpy as np
import pytest
import tifffile

from jaxcic import Histogram, InputError
from jaxcic.readers import open_source
from jaxcic.readers.source import ReadOptions

ANDOR = {"Core-Camera": "Andor", "Andor-Gain": "300"}


@pytest.fixture(scope="module")
def channels(cube):
    """Time, channel, rows, columns."""
    return np.stack([cube, cube[::-1] // 2], axis=1)


def write_tagged(path, frames, settings):
    with tifffile.TiffWriter(path) as tiff:
        for index, frame in enumerate(frames):
            tiff.write(frame, metadata=None, extratags=[(51123, "s", 0, json.dumps(settings(index)))])


@pytest.mark.parametrize(
    ("axes", "keywords"),
    [
        ("TCYX", {"imagej": True}),
        ("TCYX", {"imagej": True, "truncate": True}),
        ("TCYX", {"imagej": True, "compression": "zlib"}),
        ("TCYX", {"ome": True}),
        ("CTYX", {"ome": True}),
        ("CTYX", {}),
        ("TCYX", {"truncate": True}),
    ],
)
def test_one_channel_is_read(tmp_path, pixels, channels, axes, keywords):
    path, stored = tmp_path / "a.tif", channels if axes == "TCYX" else channels.swapaxes(0, 1)
    tifffile.imwrite(path, stored, metadata={"axes": axes}, photometric="minisblack", **keywords)
    np.testing.assert_array_equal(pixels(path), channels[:, 0])
    assert "only channel 0" in open_source(path).notes[0]
    np.testing.assert_array_equal(pixels(path, array="1", frames=slice(1, None, 2)), channels[1::2, 1])
    np.testing.assert_array_equal(pixels(path, array="all"), stored.reshape(10, 12, 20))


def test_a_split_ome_set_gives_each_file_its_own_planes(tmp_path, pixels, channels):
    files = "".join(
        f'<TiffData FirstC="{n}" IFD="0" PlaneCount="5"><UUID FileName="{n}.ome.tif">u{n}</UUID></TiffData>'
        for n in range(2)
    )
    for n in range(2):
        xml = (
            f'<?xml version="1.0"?><OME UUID="u{n}"><Image ID="Image:0"><Pixels DimensionOrder="XYTCZ" '
            f'Type="uint16" SizeX="20" SizeY="12" SizeT="5" SizeC="2" SizeZ="1">'
            f"{files}</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / f"{n}.ome.tif", channels[:, n], description=xml, metadata=None)
    for n in range(2):
        np.testing.assert_array_equal(pixels(tmp_path / f"{n}.ome.tif"), channels[:, n])
        assert open_source(tmp_path / f"{n}.ome.tif").camera.channel.value == str(n)
    (tmp_path / "1.ome.tif").unlink()
    assert "5 of the 10 planes" in open_source(tmp_path / "0.ome.tif").notes[0]


def test_several_cameras_of_micro_manager(tmp_path, pixels, channels):
    both = {"Core-Camera": "Multi Camera", "Left-MultiplierGain": "100", "Right-MultiplierGain": "200"}
    path = tmp_path / "a.tif"
    write_tagged(path, channels.reshape(10, 12, 20), lambda n: both | {"Camera": ["Left", "Right"][n % 2]})
    assert "0 Left (5 × 12 × 20), 1 Right" in open_source(path).notes[0]
    assert open_source(path, ReadOptions(array="1")).camera.gain.value == 200
    np.testing.assert_array_equal(pixels(path, array="1"), channels[:, 1])
    with pytest.raises(InputError, match="changes between frames"):
        pixels(path, array="all")


def test_micro_managers_labels_outrank_its_summary(tmp_path, pixels, channels):
    summary = "ImageJ=1.51\nimages=10\nchannels=2\nframes=5\nhyperstack=true\n"
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for n, frame in enumerate(channels.swapaxes(0, 1).reshape(10, 12, 20)):
            tag = (51123, "s", 0, json.dumps(ANDOR | {"ChannelIndex": n // 5}))
            tiff.write(frame, description=None if n else summary, metadata=None, extratags=[tag])
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif", array="1"), channels[:, 1])


def test_a_header_on_the_first_page_serves_them_all(tmp_path, pixels, channels):
    metadata = {"axes": "TCYX", "Info": json.dumps(ANDOR | {"Channel": "DAPI"})}
    tifffile.imwrite(tmp_path / "a.tif", channels, imagej=True, compression="zlib", metadata=metadata)
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif"), channels[:, 0])
    camera = open_source(tmp_path / "a.tif", ReadOptions(array="1")).camera
    assert (camera.gain.value, camera.channel.value) == (300, "1")


def test_a_setting_that_changes_deep_in_a_stack(tmp_path):
    frames = np.ones((40, 4, 6), "u2")
    write_tagged(
        tmp_path / "a.tif", frames, lambda n: ANDOR | {"Andor-Pre-Amp-Gain": f"Gain {1 + (n == 25)}"}
    )
    with pytest.raises(InputError, match="pre-amplifier setting changes"):
        open_source(tmp_path / "a.tif")


def test_metamorph_planes(tmp_path, pixels, cube):
    path = tmp_path / "a.stk"
    # One page, whose tag UIC2 has six longs for each plane; the other planes follow the first.
    uic = [(33628, "I", 2, (0, 0), True), (33629, "2I", 15, (1, 1, 2458000, 0, 2458000, 0) * 5, True)]
    tifffile.imwrite(path, cube[0], metadata=None, extratags=uic)
    with tifffile.TiffFile(path, is_stk=False) as tiff:
        entries = [tiff.pages.first.tags[code].offset for code in (33628, 33629)]
    content = bytearray(path.read_bytes() + cube[1:].tobytes())
    for entry, count in zip(entries, (1, 5), strict=True):
        content[entry + 4 : entry + 8] = count.to_bytes(4, "little")
    path.write_bytes(content)
    np.testing.assert_array_equal(pixels(path), cube)
    path.write_bytes(content[:-10])
    with pytest.raises(InputError, match="truncated"):
        open_source(path)


def test_micro_manager_with_a_file_for_each_frame(tmp_path):
    dark = np.random.default_rng(0).normal(500, 10, (64, 64)).astype("u2")
    names = [f"img_00000000{n}_Default_000.tif" for n in range(3)]
    tifffile.imwrite(tmp_path / names[0], dark, imagej=True, metadata={"Info": json.dumps(ANDOR)})
    for name in names[1:]:
        tifffile.imwrite(tmp_path / name, dark, imagej=True)
    listing = {"Summary": {}, "FrameKey-1-0-0": ANDOR | {"FileName": names[1], "Andor-Gain": "30"}}
    (tmp_path / "metadata.txt").write_text(json.dumps(listing)[:-1] + ', "FrameKey-2-0-0": {"Andor-')
    assert [open_source(tmp_path / name).camera.gain.value for name in names[:2]] == [300, 30]
    assert "settings are unknown" in open_source(tmp_path / names[2]).notes[0]
    with pytest.raises(InputError, match="has gain 30"):
        Histogram.from_files(tmp_path)


@pytest.mark.parametrize("compression", ["jpeg", "jpeg2000", "jpegxl", "jpegxr", "lerc"])
def test_compression_that_can_lose_is_refused(tmp_path, cube, compression):
    tifffile.imwrite(tmp_path / "a.tif", cube[0].astype("u1"), compression=compression)
    with pytest.raises(InputError, match=f"{compression.upper()} compression, which can change"):
        open_source(tmp_path / "a.tif")


@pytest.mark.parametrize("compression", ["zlib", "packbits", "lzma", "zstd", "png"])
def test_lossless_compression_is_read(tmp_path, pixels, cube, compression):
    tifffile.imwrite(tmp_path / "a.tif", cube, compression=compression)
    np.testing.assert_array_equal(pixels(tmp_path / "a.tif"), cube)
