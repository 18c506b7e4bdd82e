"""Files for BioIO's plug-ins, and the metadata that Bio-Formats leaves in ImageJ's TIFFs."""

import struct

import numpy as np
import pytest
import tifffile

from jaxcic.errors import InputError
from jaxcic.readers import open_source
from jaxcic.readers.source import ReadOptions


def values_of(path, **options):
    settings = open_source(path, ReadOptions(**options)).camera.settings()
    return {name: each["value"] for name, each in settings.items()}


def test_bio_formats_info_gives_each_channels_settings(tmp_path, cube):
    channel = "Information|Image|Channel"
    info = (
        f"{channel}|DetectorSettings|EMGain #1 = 100\n{channel}|DetectorSettings|EMGain #2 = 300\n"
        f"{channel}|ExposureTime #1 = 50000000\n{channel}|ExposureTime #2 = 20000000\n"
        "Experiment|AcquisitionModeSetup|Camera|NoiseFilter #1 = true\n"
    )
    path, both = tmp_path / "a.tif", np.stack([cube, cube], axis=1)
    tifffile.imwrite(path, both, imagej=True, metadata={"axes": "TCYX", "Info": info})
    found = values_of(path, array="1")
    assert (found["gain"], found["exposure"], found["processed"]) == (300, 0.02, "a spurious-noise filter")
    # Nothing says which channel a split file holds.
    tifffile.imwrite(path, cube, imagej=True, metadata={"axes": "TYX", "Info": info})
    assert "gain" not in values_of(path)


def test_fits_cards_that_imagej_kept(tmp_path, cube):
    info = "HEAD    = 'DU897_BV' / Head model\nDATATYPE= 'Counts  ' / Data Type\nGAIN    =    300 / Gain"
    tifffile.imwrite(tmp_path / "a.tif", cube, imagej=True, metadata={"axes": "TYX", "Info": info})
    assert values_of(tmp_path / "a.tif") == {"gain": 300}


def test_real_files(real_data, pixels):
    found = values_of(real_data / "formats" / "evolve.tif")
    assert (found["gain"], found["exposure"], found["temperature"]) == (500, 0.032, -80.04)
    assert values_of(real_data / "em_off" / "scmos.tif")["detector"] == "scmos"
    pytest.importorskip("bioio_dv")
    path = real_data / "formats" / "toxo.dv"
    stored = np.fromfile(path, "<u2", offset=1024).reshape(2, 17, 128, 128)
    np.testing.assert_array_equal(pixels(path, array="1"), stored[1])


def test_a_missing_plugin_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcic.readers.formats.microscopy.entry_points", lambda group: [])
    (tmp_path / "a.czi").write_bytes(b"ZISRAWFILE")
    with pytest.raises(InputError, match="pip install bioio-czi"):
        open_source(tmp_path / "a.czi")


def test_czi(tmp_path, pixels, cube):
    pytest.importorskip("bioio_czi")
    from pylibCZIrw import czi

    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for time, depth, channel in np.ndindex(2, 2, 2):
            file.write(
                cube[2 * time + depth, ..., None] >> channel, plane={"T": time, "Z": depth, "C": channel}
            )
    np.testing.assert_array_equal(pixels(path, array="1", frames=slice(1, None)), cube[1:4] >> 1)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged or truncated"):
        pixels(path)


def test_deltavision_gives_each_channels_exposure(tmp_path, pixels, cube):
    pytest.importorskip("bioio_dv")
    head = np.zeros(512, "<i2")
    head.view("<i4")[[0, 1, 2, 3, 23]] = 20, 12, 4, 6, 4 * 160
    head.view("<f4")[10:13] = 0.1
    # The format's mark; the integers and reals for each plane; and the numbers of times and channels.
    head[[48, 64, 65, 90, 98]] = -16224, 8, 32, 1, 2
    planes = np.zeros((4, 40), "<f4")
    planes[:, 16] = 0.5, 0.5, 0.25, 0.25
    (path := tmp_path / "a.dv").write_bytes(head.tobytes() + planes.tobytes() + cube[:4].tobytes())
    np.testing.assert_array_equal(pixels(path, array="1"), cube[2:4])
    assert [values_of(path, array=each)["exposure"] for each in "01"] == [0.5, 0.25]


def write_lif(path, scenes):
    """Each scene is a cube and its EM gain."""
    elements, blocks = "", b""
    for number, (cube, gain) in enumerate(scenes):
        axes = "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{size}" BytesInc="{step}" '
            'BitInc="0" Origin="0" Length="1" Unit="m"/>'
            for axis, size, step in zip((1, 2, 4), cube.shape[::-1], cube.strides[::-1], strict=True)
        )
        elements += (
            f'<Element Name="Series{number}"><Data><Image><ImageDescription><Channels><ChannelDescription '
            'DataType="0" ChannelTag="0" Resolution="16" BytesInc="0" BitInc="0" Min="0" Max="65535" '
            f'LUTName="Gray" IsLUTInverted="0" NameOfMeasuredQuantity="" Unit=""/>'
            f"</Channels><Dimensions>{axes}</Dimensions></ImageDescription>"
            f'<Attachment Name="HardwareSetting"><ATLCameraSettingDefinition EMGainValue="{gain}"/>'
            f'</Attachment></Image></Data><Memory Size="{cube.nbytes}" MemoryBlockID="M{number}"/></Element>'
        )
        name = f"M{number}".encode("utf-16-le")
        blocks += struct.pack("<IIBQBI", 0x70, 18, 0x2A, cube.nbytes, 0x2A, 2) + name + cube.tobytes()
    text = (
        f'<LMSDataContainerHeader Version="2"><Element Name="a"><Children>{elements}</Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(text) + 5, 0x2A, len(text))
    path.write_bytes(head + text.encode("utf-16-le") + blocks)


def test_lif_scenes_keep_their_own_settings(tmp_path, pixels, cube):
    pytest.importorskip("bioio_lif")
    write_lif(path := tmp_path / "a.lif", [(cube, 100), (cube[:3] >> 1, 300)])
    np.testing.assert_array_equal(pixels(path), cube)
    np.testing.assert_array_equal(pixels(path, array="1"), cube[:3] >> 1)
    assert [values_of(path, array=each)["gain"] for each in "01"] == [100, 300]
    assert "Series1" in open_source(path).notes[0]
