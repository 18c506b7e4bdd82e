import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcic.readers.cameras import describe_camera, processing_notes

SETTINGS = ("gain", "e_per_dn", "exposure", "amplifier", "temperature")
ANDOR = {"Core-Camera": "Andor", "Andor-Gain": "300", "Andor-Exposure": "50"}
EVOLVE = {"Core-Camera": "Evolve", "Evolve-Gain": "3", "Evolve-MultiplierGain": "200"}


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ({"EMGAIN": 5000, "EPERDN": 8.0}, {"gain": 5000, "e_per_dn": 8}),
        ({"GAIN": 2.5}, {}),
        ({"GAIN": 2.5, "EGAIN": 1.5}, {"e_per_dn": 1.5}),
        ({"EMGAIN_M": 980, "EMGAIN_A": 1100, "EMGAIN_C": 1200}, {"gain": 980}),
        ({"EMGAIN_A": 1100, "EMGAIN_C": 1200, "KGAINPAR": 8.7}, {"gain": 1100, "e_per_dn": 8.7}),
        ({"EMGAIN_A": 1, "EMGAIN_C": 1200, "KGAINPAR": 0}, {"gain": 1200}),
        ({"EMGAIN_A": -1, "CMDGAIN": 1200, "EXPTIME": 2}, {"gain": 1200, "exposure": 2}),
        ({"HEAD": "DU897", "GAIN": 300, "TEMP": -999, "EXPOSURE": "0,5"}, {"gain": 300, "exposure": 0.5}),
        ({"OUTPTAMP": "Electron Multiplying", "GAIN": 300}, {"gain": 300, "amplifier": "EM"}),
        ({"OUTPTAMP": "Conventional", "GAIN": 300}, {"amplifier": "conventional"}),
        (
            {"EM_CGAIN": 1000, "KGAIN_01": 16.2, "EXPOSURE": 30},
            {"gain": 1000, "e_per_dn": 16.2, "exposure": 0.03},
        ),
        ({"EM_CGAIN": 1, "AMP_TYPE": 2}, {"amplifier": "conventional"}),
        (ANDOR, {"gain": 300, "exposure": 0.05}),
        (ANDOR | {"Andor-EMSwitch": "Off"}, {"gain": 1, "exposure": 0.05}),
        (EVOLVE | {"Evolve-Actual Gain e/ADU": "4,5"}, {"gain": 200, "e_per_dn": 4.5}),
        (EVOLVE | {"Evolve-Port": "Normal"}, {"amplifier": "conventional"}),
        ({"Core-Camera": "Prime", "Prime-Gain": "3"}, {}),
    ],
)
def test_settings(header, expected):
    camera = describe_camera(header, (64, 64))
    assert {name: setting.value for name in SETTINGS if (setting := getattr(camera, name))} == expected


@pytest.mark.parametrize("rows", [1200, 2200])
def test_roman_frames_are_known_by_shape(rows):
    camera = describe_camera({}, (rows, 2200))
    assert camera.image == np.s_[13:1037, 1088:2112]
    assert camera.prescan == np.s_[0 : rows - 1, 800:1000]
    assert camera.named_regions == {"image": camera.image, "prescan": camera.prescan}


def test_cropped_frames_keep_their_settings_but_no_regions():
    assert describe_camera({"EMGAIN_C": 500}, (1024, 1024)).image is None
    nuvu = {"EM_CGAIN": 500, "ROVSH_1": 1, "ROVSY_1": 512}
    assert describe_camera(nuvu, (513, 512)).image == np.s_[0:512, 0:512]
    assert describe_camera(nuvu, (512, 512)).image is None


def test_processed_frames_are_pointed_out():
    assert not processing_notes({"SPSNFLTR": 0, "Photon counted": "false", "Number of Accumulations": 1})
    assert "spurious-noise" in processing_notes({"SPSNFLTR": 1})[0]


KEYS = ["HEAD", "GAIN", "EM_CGAIN", "OVS", "ROVSY_1", "EXPOSURE", "TEMP", "EMGAIN_A", "KGAINPAR", *ANDOR]


@given(st.dictionaries(st.sampled_from(KEYS), st.floats() | st.integers() | st.text() | st.booleans()))
def test_any_header_gives_usable_settings(header):
    camera = describe_camera(header, (513, 512))
    assert all(0 < setting.value < np.inf for setting in (camera.gain, camera.e_per_dn) if setting)
    assert camera.image is None or 0 < camera.image[0].stop <= 513
