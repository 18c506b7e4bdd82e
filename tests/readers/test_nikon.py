"""No library writes ND2, so a stand-in gives what nd2.ND2File does; test_real_files.py reads a real file."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from jaxcic.errors import InputError
from jaxcic.readers import open_source
from jaxcic.readers.source import ReadOptions

PLANE = "Plane #{}:\r\n Camera Settings:\r\n  Exposure: {} ms\r\n  Multiplier: {}\r\n"


@pytest.mark.parametrize("compression", [None, "lossless"])
def test_each_channels_settings_and_only_written_frames(tmp_path, pixels, cube, monkeypatch, compression):
    written = {number: np.stack([cube[number], cube[number] // 2]) for number in (0, 1, 3)}
    file = SimpleNamespace(
        is_rgb=False,
        is_legacy=False,
        sizes={"T": 9, "C": 2, "Y": 12, "X": 20},
        dtype="u2",
        attributes=SimpleNamespace(compressionType=compression, sequenceCount=5),
        text_info={
            "description": "Camera Name: Andor\r\n" + PLANE.format(1, 50, 300) + PLANE.format(2, 20, 100)
        },
        read_frame=lambda number: written.get(number, np.zeros((2, 12, 20), "u2")),
    )
    monkeypatch.setattr("nd2.ND2File", lambda path: nullcontext(file))
    path = tmp_path / "a.nd2"
    path.write_bytes(b"\xda\xce\xbe\x0a")
    source = open_source(path, ReadOptions(array="1"))
    assert (source.camera.gain.value, source.camera.exposure.value) == (100, 0.02)
    assert "of its 9 frames were never written" in source.notes[0]
    if compression:
        with pytest.raises(InputError, match="frame 2 was never written"):
            pixels(path)
    else:
        np.testing.assert_array_equal(pixels(path), cube[[0, 1, 3]])
