import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcic.readers.cameras import describe_camera
from jaxcic.readers.keywords import Keys
from jaxcic.readers.processing import processing_notes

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
        ({"Camera Name": "Andor DU-897", "Multiplier": "Off"}, {"gain": 1}),
        ({"Camera Name": "Andor DU-897", "Multiplier": "0"}, {"gain": 1}),
        (ANDOR | {"Andor-Gain": "0"}, {"gain": 1, "exposure": 0.05}),
    ],
)
def test_settings(header, expected):
    camera = describe_camera(header, (64, 64))
    assert {name: setting.value for name in SETTINGS if (setting := getattr(camera, name))} == expected


@pytest.mark.parametrize(
    ("header", "kind"),
    [
        ({"HEAD": "ZYLA-4.2P-CL10"}, "scmos"),
        ({"Camera Name": "Hamamatsu ORCA-Fusion"}, "scmos"),
        ({"Core-Camera": "Ham", "Ham-CameraName": "C13440-20CU"}, "scmos"),
        ({"exp_sec": 1.0, "Camera model": "PIXIS: 400B"}, "ccd"),
        ({"HEAD": "DU940P_BU"}, "ccd"),
        ({"Camera Name": "Nikon AX", "PMT HV": "37"}, "photomultiplier"),
        ({"Information|Image|Channel|AcquisitionMode": "LaserScanningConfocalMicroscopy"}, "photomultiplier"),
        ({"HEAD": "DU970P_BV"}, None),
        ({"Camera Name": "Nikon diffusion rig"}, None),
        ({"INSTRUME": "FUSION", "EMGAIN": 300}, None),
        (ANDOR | {"Andor-Gain": "1", "Ham-CameraName": "C13440-20CU"}, None),
    ],
)
def test_detectors_that_are_no_emccd(header, kind):
    found = describe_camera(header, (64, 64)).settings().get("detector")
    assert (found and found["value"]) == kind
    assert not found or any(str(value) in found["source"] for value in header.values())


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


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        (
            {"HEAD": "DU897", "PREAMP": 2.4, "READTIME": 3.33333e-07, "HBIN": 2, "VBIN": 4, "SERNO": 77},
            {"preamp": 2.4, "readout_rate": 3, "binning": "2x4", "serial": 77},
        ),
        ({"PREAMP": "Gain 1", "READOUT": "100 kHz"}, {"preamp": "Gain 1", "readout_rate": 0.1}),
        ({"XBINNING": 2.0, "YBINNING": 1.0}, {"binning": "2x1"}),
        ({"CCDSUM": "2 3"}, {"binning": "2x3"}),
        (
            {"Core-Camera": "Multi", "Camera": "B", "A-Pre-Amp-Gain": "1x", "B-Pre-Amp-Gain": "5.1x"}
            | {"B-ReadoutMode": "17.000 MHz", "B-Binning": "2", "B-CCDTemperature": "65467"},
            {"preamp": 5.1, "readout_rate": 17, "binning": "2x2", "serial": "B", "temperature": -69},
        ),
        ({"EM_CGAIN": 0, "H_FREQ": 10**7, "BIN_X": 1, "BIN_Y": 2}, {"readout_rate": 10, "binning": "1x2"}),
        ({"EXCAMT": -88.1}, {"temperature": -88.1}),
        ({"EXCAMT": 185.15}, {"temperature": -88}),
        ({"CCD-TEMP": 9999, "TEMP": 20}, {"temperature": 20}),
        ({"EMGAIN_C": 500, "ARRTYPE": "ENG_CONV"}, {"amplifier": "conventional"}),
        (
            {"Camera Name": "Andor", "Exposure": "50 ms", "Multiplier": "300", "Temperature": "-69.5°C"}
            | {"Readout Mode": "EM Gain 10MHz at 14-bit", "Conversion Gain": "Gain 3"},
            {"gain": 300, "exposure": 0.05, "amplifier": "EM", "temperature": -69.5}
            | {"preamp": "Gain 3", "readout_rate": 10},
        ),
    ],
)
def test_read_out_settings(header, expected):
    found = describe_camera(header, (64, 64)).settings()
    assert {name: entry["value"] for name, entry in found.items()} == expected


@pytest.mark.parametrize(
    ("header", "dac"),
    [
        ({"HEAD": "DU897", "GAIN": 200, "EMREALGN": 0}, True),
        ({"HEAD": "DU897", "GAIN": 200, "EMREALGN": 1}, False),
        ({"a.EMCCDGain": 200, "a.EMGainMode": 0}, True),
        ({"a.EMCCDGain": 200, "a.EMGainMode": 3}, False),
        (EVOLVE | {"Evolve-MultiplierGain": "3500"}, True),
    ],
)
def test_a_dac_setting_is_not_passed_off_as_a_gain(header, dac):
    assert ("DAC" in describe_camera(header, (64, 64)).gain.source) == dac


@pytest.mark.parametrize(
    ("layout", "image", "bias"),
    [
        ("ENG", np.s_[13:1037, 1088:2112], np.s_[800:1000]),
        ("ENG_EM", np.s_[13:2061, 1088:2112], np.s_[800:1000]),
        ("ENG_CONV", np.s_[13:2061, 48:1072], np.s_[1200:1400]),
    ],
)
def test_arrtype_names_romans_layout(layout, image, bias):
    camera = describe_camera({"ARRTYPE": layout}, (2200, 2200))
    assert (camera.image, camera.prescan) == (image, (slice(0, 2199), bias))


LIGHTFIELD = "PI Camera Experiment OnlineCorrections "
COMBINED = {"PI Experiment FrameCombination FramesCombined": "4"}


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"SPSNFLTR": 0, "Photon counted": "false", "Number of Accumulations": 1}, None),
        ({"SPSNFLTR": 1}, "spurious-noise"),
        (ANDOR | {"Andor-CountConvert": "Counts", "Andor-SpuriousNoiseFilter": "None"}, None),
        (ANDOR | {"Andor-CountConvert": "Electrons"}, "count conversion"),
        (ANDOR | {"Andor-SpuriousNoiseFilter": "Median"}, "spurious-noise"),
        (ANDOR | {"Idle-CountConvert": "Photons"}, None),
        ({"HEAD": "DU897", "DATATYPE": "counts"}, None),
        ({"HEAD": "DU897", "DATATYPE": "Counts (Bg Corrected)"}, "Bg Corrected"),
        ({"DATATYPE": "dark", "Data Type": "uint16"}, None),
        ({LIGHTFIELD + "FlatfieldCorrection Enabled": "False"}, None),
        ({LIGHTFIELD + "FlatfieldCorrection Enabled": "True"}, "flat field"),
        ({LIGHTFIELD + "OrientationCorrection Enabled": "True"}, None),
        (COMBINED | {"PI FrameCombination Method": "Average"}, "averaging"),
        (COMBINED | {"PI FrameCombination Method": "Sum"}, "sum of 4"),
    ],
)
def test_processed_frames_are_pointed_out(header, words):
    assert [words in note for note in processing_notes(Keys(header))] == ([True] if words else [])


KEYS = ["HEAD", "GAIN", "EM_CGAIN", "OVS", "ROVSY_1", "EXPOSURE", "TEMP", "EMGAIN_A", "KGAINPAR", *ANDOR]


@given(st.dictionaries(st.sampled_from(KEYS), st.floats() | st.integers() | st.text() | st.booleans()))
def test_any_header_gives_usable_settings(header):
    camera = describe_camera(header, (513, 512))
    assert all(0 < setting.value < np.inf for setting in (camera.gain, camera.e_per_dn) if setting)
    assert camera.image is None or 0 < camera.image[0].stop <= 513
