"""What a header says about the camera, whichever format it came in.

Each `Keys` method takes keywords in order of preference, in which * stands for any text and | divides the
levels of nested metadata. It returns a `Setting` (a value, with its keyword as `source`) or None. Numbers
must exceed `above`, by default 0. `unanimous` gives a pattern's keywords only if their values all agree.
"""

import re
from dataclasses import replace

from jaxcic.readers.keywords import Keys
from jaxcic.readers.processing import micro_manager_camera, pixel_units, processing_steps
from jaxcic.readers.source import Camera, Header, Setting

ROMAN = "Roman EXCAM"  # The EMCCD camera of the Roman Space Telescope's coronagraph.
_ROMAN_SCIENCE_SHAPE, _ROMAN_FULL_SHAPE = (1200, 2200), (2200, 2200)  # Shapes and regions: (rows, columns).
ROMAN_SHAPES = (_ROMAN_SCIENCE_SHAPE, _ROMAN_FULL_SHAPE)
ROMAN_IMAGE = (slice(13, 1037), slice(1088, 2112))
ROMAN_PRESCAN_COLUMNS = slice(800, 1000)
# The image and the prescan columns of engineering frames, by ARRTYPE (the EM or the conventional amplifier).
_ROMAN_FULL_LAYOUTS = {
    "ENG_EM": ((slice(13, 2061), slice(1088, 2112)), ROMAN_PRESCAN_COLUMNS),
    "ENG_CONV": ((slice(13, 2061), slice(48, 1072)), slice(1200, 1400)),
}
_BINNING_KEYS = (("HBIN", "VBIN"), ("XBINNING", "YBINNING"), ("IMBINX", "IMBINY"), "CCDSUM", "Binning")
_SUBARRAY_KEYS = (
    *((key,) for key in ("SUBRECT", "DETSEC", "CCDSEC", "ROI")),
    ("XORGSUBF", "YORGSUBF"),
    ("ROI_X_1", "ROI_Y_1"),
    ("x_start", "y_start"),
)
# Detectors that are no EMCCD: product names, and the part numbers that Andor and Hamamatsu write for them.
_OTHER_DETECTORS = {
    "scmos": r"s?cmos|zyla|andor neo|neo-?5|sona|marana|balor|kuro|kinetix|prime ?(95b|bsi)|dhyana|dfc9000"
    r"|pco\W?(edge|panda)|orca\W?(flash|quest|fire|lightning)|flash ?4|fusion|c1[1345]440|c15550",
    "ccd": r"pixis|pylon|ikon|idus|clara|coolsnap|orca\W?(er|ag|r2)|c4742|c10600|d[ouvwz](4\d\d|9[1-4]\d)",
    "photomultiplier": r"nikon (a1|c2)|zeiss lsm|pmt|photomultiplier|laserscanningconfocal",
}


def describe_camera(header: Header, frame_shape: tuple[int, ...]) -> Camera:
    """Return the settings in `header`, and any image and prescan regions if the sensor's layout is known."""
    keys = Keys(header)
    if keys.has("EM_CGAIN", "EM_RGAIN"):
        camera = _nuvu(keys, frame_shape)
    elif keys.has("Core-Camera"):
        camera = _micro_manager(keys)
    elif keys.has("HEAD", "OUTPTAMP", "EMREALGN", "Exposure Time (secs)", *_matlab_names("EMCCDGain")):
        camera = _andor(keys)
    elif keys.has("exp_sec", "*Camera Adc Quality", "*Camera ShutterTiming ExposureTime"):
        camera = _princeton(keys)
    elif keys.has("*ATLCameraSettingDefinition|*"):
        camera = _leica(keys)
    elif keys.has("*Information|Image|*", "*AcquisitionModeSetup|*"):
        camera = _zeiss(keys)
    elif keys.has("Camera Name", "Camera Type", "Multiplier"):
        camera = _nikon(keys)
    elif keys.has("frame dimensions"):
        camera = _storm_control(keys)
    elif frame_shape in ROMAN_SHAPES or keys.has("EMGAIN_C", "EMGAIN_A", "CMDGAIN", "EXCAMT"):
        camera = _roman(keys, frame_shape)
    else:
        camera = Camera()
    camera = _with_common_keywords(camera, keys)
    return replace(camera, detector=_other_detector(camera, keys))


def _other_detector(camera: Camera, keys: Keys) -> Setting | None:
    """Return the kind of detector, with the model's name as `source`, if the header shows it is no EMCCD."""
    multiplies = camera.gain is not None and float(camera.gain.value) > 1
    if multiplies or (camera.amplifier is not None and camera.amplifier.value == "EM"):
        return None
    device = micro_manager_camera(keys)
    names = (
        keys.text(*(f"{device}-{name}" for name in ("CameraName", "CameraModel", "Camera"))),
        camera.name,
        keys.text("Camera Type", "Camera Model"),
        keys.text(*keys.unanimous("*Information|Image|*Channel|AcquisitionMode", "*|Detector|Type")),
    )
    for name in filter(None, names):
        for kind, models in _OTHER_DETECTORS.items():
            if re.search(rf"(?<![a-z])({models})", name.casefold()):
                return Setting(kind, name)
    is_confocal = keys.has("*ATLConfocalSettingDefinition*") and not keys.has("*ATLCameraSetting*")
    if is_confocal or keys.has("PMT HV"):
        return Setting("photomultiplier", camera.name or "a confocal scanner")
    return None


def _as_dac(gain: Setting | None, reason: str) -> Setting | None:
    """Label a gain as the code of the DAC that sets the register's voltage, and so as no real gain."""
    return gain and Setting(gain.value, f"{gain.source}, a DAC setting since {reason}")


def _matlab_names(name: str) -> tuple[str, str]:
    """Return the keywords for `name` as a variable, and as a field of any struct."""
    return name, f"*.{name}"


def _with_common_keywords(camera: Camera, keys: Keys) -> Camera:
    """Fill the gaps from keywords that mean the same everywhere. `GAIN` does not: it may be e⁻/DN."""
    amplifier = camera.amplifier or keys.amplifier("EMMODE", "OUTPTAMP", "OUTAMP", "AMPLIFIER")
    gain = camera.gain or keys.number("EMGAIN", "EM_GAIN")
    steps = processing_steps(keys)
    return replace(
        camera,
        name=camera.name or keys.text("CAMERA", "DETECTOR", "INSTRUME", "Camera Name"),
        # Cameras keep their last EM setting while the register is not in use.
        gain=None if amplifier and amplifier.value == "conventional" else gain,
        e_per_dn=camera.e_per_dn or keys.number("EPERDN", "KGAINPAR", "EGAIN"),
        exposure=camera.exposure or keys.seconds("EXPTIME", "EXPOSURE", "extended_header|expTime"),
        amplifier=amplifier,
        temperature=camera.temperature or keys.celsius("CCD-TEMP", "CCDTEMP", "CCD_TEMP", "TEMP"),
        preamp=camera.preamp or keys.label("PREAMP", "PAGAIN"),
        readout_rate=camera.readout_rate or keys.megahertz("READOUT", "READRATE"),
        binning=camera.binning or keys.binning(*_BINNING_KEYS),
        subarray=keys.numbers(*_SUBARRAY_KEYS),
        serial=camera.serial or keys.label("SERNO", "SERN", "Serial Number"),
        channel=keys.text_setting("Channel"),
        units=pixel_units(keys, camera.name == ROMAN),
        processed=Setting(", ".join(str(step.value) for step in steps), steps[0].source) if steps else None,
    )


def _roman(keys: Keys, frame_shape: tuple[int, ...]) -> Camera:
    """Read the keywords of Roman's pipeline, with its measured (_M), applied (_A) and commanded (_C) gain."""
    applied, commanded = keys.number("EMGAIN_A"), keys.number("EMGAIN_C", "CMDGAIN")
    if applied and commanded and applied.value == 1:
        applied = None  # In tests before launch, EMGAIN_A was 1 whatever gain was commanded.
    camera = Camera(
        name=ROMAN,
        gain=keys.number("EMGAIN_M") or applied or commanded,
        e_per_dn=keys.number("KGAINPAR"),
        amplifier=keys.amplifier("ARRTYPE", codes={"engem": "EM"}),  # ENG_EM, without its punctuation.
        temperature=keys.celsius("EXCAMT"),
    )
    if frame_shape not in ROMAN_SHAPES:
        return camera
    layouts = _ROMAN_FULL_LAYOUTS if frame_shape == _ROMAN_FULL_SHAPE else {}
    image, columns = layouts.get(str(keys.text("ARRTYPE")).upper(), (ROMAN_IMAGE, ROMAN_PRESCAN_COLUMNS))
    prescan = (slice(0, frame_shape[0] - 1), columns)  # The last row is telemetry.
    return replace(camera, image=image, prescan=prescan)


def _andor(keys: Keys) -> Camera:
    """Read Andor's keywords: those of its program Solis (FITS, ASCII, SIF), and of its SDK in MATLAB."""
    gain = keys.gain("GAIN", "Gain level", "EM DAC", *_matlab_names("EMCCDGain"))
    mode = keys.number(*_matlab_names("EMGainMode"), above=-1)
    if keys.text("EMREALGN") in ("0", "False"):  # Andor's calibrated gain scale, RealGain, was off.
        gain = _as_dac(gain, "EMREALGN is 0")
    elif mode and mode.value in (0, 1):  # The SDK's 8-bit and 12-bit DAC modes.
        gain = _as_dac(gain, f"EMGainMode is {mode.value:g}")
    period = keys.number("READTIME", above=1e-12)  # Seconds per pixel. The bound keeps the rate finite.
    rate = period and Setting(float(f"{1e-6 / float(period.value):.4g}"), period.source)
    rate = rate or keys.number("Pixel Readout Rate (MHz)", "HSHIFT")
    return Camera(
        name=f"Andor {keys.text('HEAD', 'Model', *_matlab_names('HeadModel')) or ''}".strip(),
        gain=gain,
        exposure=keys.seconds("EXPOSURE", "Exposure Time (secs)"),
        amplifier=keys.amplifier("OUTPTAMP", "Output Amplifier"),
        temperature=keys.celsius("TEMP", "Temperature (C)", "UNSTTEMP", "Unstabilized Temperature (C)"),
        preamp=keys.label("PREAMP", "Pre-Amplifier Gain", *_matlab_names("PreAmpGainIndex")),
        readout_rate=rate or keys.megahertz(*_matlab_names("HSSpeedIndex")),
        binning=keys.binning(("Horizontal Binning", "Vertical Binning"), ("*.xbin", "*.ybin")),
        serial=keys.number(*_matlab_names("SerialNumber")),
    )


def _nuvu(keys: Keys, frame_shape: tuple[int, ...]) -> Camera:
    rows, columns = frame_shape
    overscan = keys.number("ROVSH_1", "OVS")  # The number of overscan rows, which follow the image's rows.
    first_overscan_row = keys.number("ROVSY_1", "ROUTH_1", "ROI_H_1")
    image, hertz = None, keys.number("H_FREQ")
    if overscan:
        end = int(first_overscan_row.value) if first_overscan_row else rows - int(overscan.value)
        # A frame that was cropped later has lost its overscan, although its header still lists it.
        if end > 0 and end + int(overscan.value) == rows:
            image = (slice(0, end), slice(0, columns))
    return Camera(
        name="Nüvü",
        gain=keys.number("EM_CGAIN"),
        e_per_dn=keys.number("KGAIN_01"),
        exposure=keys.milliseconds("EXPOSURE"),
        amplifier=keys.amplifier("AMP_TYPE", codes={"1": "EM", "2": "conventional"}),
        temperature=keys.celsius("TEMP_CCD"),
        preamp=keys.label("ANA_GAIN"),
        readout_rate=hertz and Setting(float(hertz.value) / 1e6, hertz.source),
        binning=keys.binning(("BIN_X", "BIN_Y")),
        serial=keys.label("SERIAL"),
        image=image,
    )


def _micro_manager(keys: Keys) -> Camera:
    device = micro_manager_camera(keys)  # Micro-Manager names each setting "DEVICE-PROPERTY".

    def keywords(*properties: str) -> list[str]:
        return [f"{device}-{name}" for name in properties]

    # Only Andor's adapter calls the EM setting "Gain"; elsewhere that is the analogue gain.
    andor = "andor" in str(device).casefold() or keys.has(*keywords("Output_Amplifier", "EMSwitch"))
    switched_off = str(keys.text(*keywords("EMSwitch"))).casefold() == "off"
    gain = keys.gain(*keywords("MultiplierGain", "EMGain", "EM Gain"), *(keywords("Gain") if andor else []))
    # Where MultiplierGain is calibrated as a real gain, its scale ends at 1000.
    if gain and gain.source.endswith("MultiplierGain") and float(gain.value) > 1000:
        gain = _as_dac(gain, "it is over 1000")
    return Camera(
        name=device,
        gain=Setting(1.0, f"{device}-EMSwitch is Off") if switched_off else gain,
        e_per_dn=keys.number(*keywords("Actual Gain e/ADU")),
        exposure=keys.milliseconds(*keywords("Exposure"), "Exposure-ms", "Exposure"),
        amplifier=keys.amplifier(*keywords("Output_Amplifier", "Port")),
        temperature=keys.celsius(*keywords("CCDTemperature")),
        preamp=keys.label(*keywords("Pre-Amp-Gain"), *([] if andor else keywords("Gain"))),
        readout_rate=keys.megahertz(*keywords("ReadoutMode", "ReadoutRate")),
        binning=keys.binning(*keywords("Binning")),
        serial=Setting(device, "Micro-Manager's device") if device else None,
    )


def _princeton(keys: Keys) -> Camera:
    """Read the keywords of the programs WinSpec and LightField. The * admits the prefix "PI " in FITS."""
    return Camera(
        name=keys.text("Camera model") or "Princeton Instruments",
        gain=keys.number("AvGain", "*Camera Adc EMGain"),
        exposure=keys.seconds("exp_sec") or keys.milliseconds("*Camera ShutterTiming ExposureTime"),
        amplifier=keys.amplifier("*Camera Adc Quality"),
        temperature=keys.celsius("DetTemperature", "*Camera Sensor Temperature Reading"),
        preamp=keys.label("*Camera Adc AnalogGain"),
        readout_rate=keys.number("*Camera Adc Speed"),
        binning=keys.binning(("xBinning", "yBinning")),
    )


def _nikon(keys: Keys) -> Camera:
    """Read the labels in the description that NIS-Elements writes."""
    return Camera(
        name=keys.text("Camera Name", "Camera Type"),
        gain=keys.gain("Multiplier", "EM Gain Multiplier"),
        exposure=keys.seconds("Exposure"),
        amplifier=keys.amplifier("Readout Mode"),
        temperature=keys.celsius("Temperature"),
        preamp=keys.label("Conversion Gain"),
        readout_rate=keys.megahertz("Readout Speed", "Readout Rate", "Readout Mode"),
    )


def _zeiss(keys: Keys) -> Camera:
    """Read ZEN's XML, preferring the channel's settings to the camera's."""

    def keywords(name: str) -> list[str]:
        return keys.unanimous(f"*|DetectorSettings|{name}", f"*|Camera|{name}")

    nanoseconds = keys.number(*keys.unanimous("*Information|Image|*Channel|ExposureTime"))
    exposure = nanoseconds and Setting(float(nanoseconds.value) / 1e9, f"{nanoseconds.source}, taken as ns")
    switched_off = keys.text(*keywords("EMGainState")) == "false"
    return Camera(
        name=keys.text(*keys.unanimous("*|DetectorSettings|Detector|Id", "*|Camera|Id")),
        gain=Setting(1.0, "EMGainState is false") if switched_off else keys.number(*keywords("EMGain")),
        exposure=exposure or keys.milliseconds(*keywords("ExposureTime")),
        temperature=keys.celsius(*keywords("Temperature")),
        preamp=keys.label(*keywords("AnalogGainModeList")),
        binning=keys.binning(*keywords("Binning")),
    )


def _leica(keys: Keys) -> Camera:
    """Read the XML of Leica's programs LAS AF and LAS X."""

    def keywords(name: str) -> list[str]:
        return keys.unanimous(f"*ATLCameraSettingDefinition|{name}")

    return Camera(
        name=keys.text(*keywords("CameraName")),
        gain=None if keys.text(*keywords("CanDoEMGain")) == "0" else keys.number(*keywords("EMGainValue")),
        exposure=keys.seconds(*keys.unanimous("*WideFieldChannelInfo|ExposureTime")),
        preamp=keys.label(*keywords("GainValue")),
    )


def _storm_control(keys: Keys) -> Camera:
    """Read the .inf file that the microscope program storm-control writes beside a .dax movie."""
    return Camera(
        name=keys.text("camera head"),
        gain=keys.gain("EMCCD Gain"),
        exposure=keys.seconds("Exposure Time"),
        temperature=keys.celsius("camera temperature (deg. C)"),
        preamp=keys.label("Preamp Gain"),
        readout_rate=keys.number("horizontal shift speed"),
    )
