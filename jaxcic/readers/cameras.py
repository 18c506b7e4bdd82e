"""What a header says about the camera, whichever format it came in."""

import math
from collections.abc import Mapping
from dataclasses import replace

from jaxcic.readers.source import Camera, Setting

Header = dict[str, float | int | bool | str]

ROMAN_SHAPES = ((1200, 2200), (2200, 2200))
ROMAN_IMAGE = (slice(13, 1037), slice(1088, 2112))
ROMAN_PRESCAN_COLUMNS = slice(800, 1000)
ABSOLUTE_ZERO = -273.15

# LightField's names, after "PI Camera " in its FITS exports and after "Camera " from an SPE footer.
_LIGHTFIELD = ("PI Camera ", "Camera ")
_CONVENTIONAL_WORDS = ("conv", "normal", "lownoise", "highcapacity", "highsensitivity")
_EM_WORDS = ("electronmult", "multipl", "emport", "emgain", "emccd")


def describe_camera(header: Mapping[str, float | int | bool | str], frame_shape: tuple[int, int]) -> Camera:
    """The settings in `header`, and the regions of a known layout of `frame_shape` (rows, columns)."""
    keys = _Keys(header)
    if keys.has("EM_CGAIN", "EM_RGAIN"):
        camera = _nuvu(keys, frame_shape)
    elif keys.has("HEAD", "OUTPTAMP", "EMREALGN", "Exposure Time (secs)", *keys.fields("EMCCDGain")):
        camera = _andor(keys)
    elif keys.has("Core-Camera"):
        camera = _micro_manager(keys)
    elif keys.has("exp_sec", *_lightfield("Adc Quality"), *_lightfield("ShutterTiming ExposureTime")):
        camera = _princeton(keys)
    elif frame_shape in ROMAN_SHAPES or keys.has("EMGAIN_C", "EMGAIN_A", "CMDGAIN"):
        camera = _roman(keys, frame_shape)
    else:
        camera = Camera()
    return _with_common_keywords(camera, keys)


def processing_notes(header: Mapping[str, float | int | bool | str]) -> tuple[str, ...]:
    """Warnings that Andor's software has changed the pixels, so that they are no longer single raw reads."""
    keys = _Keys(header)
    notes = []
    if summed := keys.number("Number of Accumulations", "NUMACC", above=1):
        notes.append(f"each frame is the sum of {summed.value:g} reads, so flux and noise are not per read")
    for what, keyword, label in (
        ("a spurious-noise filter", "SPSNFLTR", "Spurious Noise Filter Mode"),
        ("photon counting", "PCNTENLD", "Photon counted"),
        ("frame averaging", "AVGFTRMD", "Data Averaging Filter Mode"),
        ("count conversion", "CNTCVTMD", "Count Convert Mode"),
    ):
        if (keys.text(keyword, label) or "0").casefold() not in ("0", "false", "no filter", "counts"):
            notes.append(f"the header says that {what} was on, so the pixels are not raw")
    return tuple(notes)


def as_number(value: object) -> float | None:
    """A finite number from a header value, which may be text with a decimal comma."""
    if isinstance(value, bool):
        return None
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


class _Keys:
    """Look-ups that ignore case and pass over values that make no sense. The first usable name wins."""

    def __init__(self, header: Mapping[str, float | int | bool | str]) -> None:
        self._entries = {key.casefold(): (key, value) for key, value in header.items()}

    def _found(self, names: tuple[str, ...]) -> list[tuple[str, float | int | bool | str]]:
        return [self._entries[name.casefold()] for name in names if name.casefold() in self._entries]

    def fields(self, name: str) -> list[str]:
        """The keys of a MATLAB field of this name, in whichever struct."""
        return [key for key in self._entries if key.rpartition(".")[2] == name.casefold()]

    def has(self, *names: str) -> bool:
        return bool(self._found(names))

    def text(self, *names: str) -> str | None:
        return next((str(value).strip() for _, value in self._found(names) if str(value).strip()), None)

    def number(self, *names: str, above: float = 0.0) -> Setting | None:
        for key, value in self._found(names):
            number = as_number(value)
            if number is not None and number > above:
                return Setting(number, key)
        return None

    def seconds(self, *names: str) -> Setting | None:
        return self.number(*names, above=-1e-300)

    def milliseconds(self, *names: str) -> Setting | None:
        found = self.seconds(*names)
        return found and Setting(float(found.value) / 1000, f"{found.source}, taken as ms")

    def celsius(self, *names: str) -> Setting | None:
        return self.number(*names, above=ABSOLUTE_ZERO)

    def amplifier(self, *names: str, codes: Mapping[str, str] | None = None) -> Setting | None:
        for key, value in self._found(names):
            word = "".join(filter(str.isalnum, str(value).casefold()))
            if codes and word in codes:
                return Setting(codes[word], key)
            if any(part in word for part in _CONVENTIONAL_WORDS):
                return Setting("conventional", key)
            if word == "em" or any(part in word for part in _EM_WORDS):
                return Setting("EM", key)
        return None


def _lightfield(name: str) -> list[str]:
    return [prefix + name for prefix in _LIGHTFIELD]


def _with_common_keywords(camera: Camera, keys: _Keys) -> Camera:
    """Fill the gaps from keywords that mean the same everywhere. `GAIN` is not one of them."""
    amplifier = camera.amplifier or keys.amplifier("EMMODE", "OUTPTAMP", "OUTAMP", "AMPLIFIER")
    gain = camera.gain or keys.number("EMGAIN", "EM_GAIN")
    return replace(
        camera,
        name=camera.name or keys.text("CAMERA", "DETECTOR", "INSTRUME", "Camera Name"),
        # Cameras keep their last EM setting while the register is not in use.
        gain=None if amplifier and amplifier.value == "conventional" else gain,
        e_per_dn=camera.e_per_dn or keys.number("EPERDN", "KGAINPAR", "EGAIN"),
        exposure=camera.exposure or keys.seconds("EXPTIME", "EXPOSURE"),
        amplifier=amplifier,
        temperature=camera.temperature or keys.celsius("CCD-TEMP", "CCDTEMP", "CCD_TEMP", "TEMP"),
    )


def _roman(keys: _Keys, frame_shape: tuple[int, int]) -> Camera:
    applied, commanded = keys.number("EMGAIN_A"), keys.number("EMGAIN_C", "CMDGAIN")
    if applied and commanded and applied.value == 1:
        applied = None  # Ground tests wrote 1 whatever was commanded.
    camera = Camera(
        name="Roman EXCAM",
        gain=keys.number("EMGAIN_M") or applied or commanded,
        e_per_dn=keys.number("KGAINPAR"),
    )
    if frame_shape not in ROMAN_SHAPES:
        return camera
    prescan = (slice(0, frame_shape[0] - 1), ROMAN_PRESCAN_COLUMNS)  # The last row is telemetry.
    regions = {"image": ROMAN_IMAGE, "prescan": prescan}
    return replace(camera, image=ROMAN_IMAGE, prescan=prescan, named_regions=regions)


def _andor(keys: _Keys) -> Camera:
    """Solis FITS keywords, the labels of its ASCII export (also used for SIF), and the SDK's names."""
    gain = keys.number("GAIN", "Gain level", "EM DAC", *keys.fields("EMCCDGain"))
    if gain and keys.text("EMREALGN") in ("0", "False"):
        gain = Setting(gain.value, f"{gain.source}, a DAC setting since EMREALGN is 0")
    return Camera(
        name=f"Andor {keys.text('HEAD', 'Model', *keys.fields('HeadModel')) or ''}".strip(),
        gain=gain,
        exposure=keys.seconds("EXPOSURE", "Exposure Time (secs)"),
        amplifier=keys.amplifier("OUTPTAMP", "Output Amplifier"),
        temperature=keys.celsius("TEMP", "Temperature (C)", "UNSTTEMP", "Unstabilized Temperature (C)"),
    )


def _nuvu(keys: _Keys, frame_shape: tuple[int, int]) -> Camera:
    rows, columns = frame_shape
    overscan = keys.number("ROVSH_1", "OVS")
    first_overscan = keys.number("ROVSY_1", "ROUTH_1", "ROI_H_1")
    image = None
    if overscan:
        end = int(first_overscan.value) if first_overscan else rows - int(overscan.value)
        # A frame that was cropped since keeps the header but not the overscan.
        if end > 0 and end + int(overscan.value) == rows:
            image = (slice(0, end), slice(0, columns))
    return Camera(
        name="Nüvü",
        gain=keys.number("EM_CGAIN"),
        e_per_dn=keys.number("KGAIN_01"),
        exposure=keys.milliseconds("EXPOSURE"),
        amplifier=keys.amplifier("AMP_TYPE", codes={"1": "EM", "2": "conventional"}),
        temperature=keys.celsius("TEMP_CCD"),
        image=image,
        named_regions={"image": image} if image else {},
    )


def _micro_manager(keys: _Keys) -> Camera:
    device = keys.text("Core-Camera")

    def of(*properties: str) -> list[str]:
        return [f"{device}-{name}" for name in properties]

    # Only Andor's adapter calls the EM setting "Gain"; elsewhere that is the analogue gain.
    andor = "andor" in str(device).casefold() or keys.has(*of("Output_Amplifier", "EMSwitch"))
    switched_off = str(keys.text(*of("EMSwitch"))).casefold() == "off"
    gain = keys.number(*of("MultiplierGain", "EMGain", "EM Gain"), *(of("Gain") if andor else []))
    return Camera(
        name=device,
        gain=Setting(1.0, f"{device}-EMSwitch is Off") if switched_off else gain,
        e_per_dn=keys.number(*of("Actual Gain e/ADU")),
        exposure=keys.milliseconds(*of("Exposure"), "Exposure-ms", "Exposure"),
        amplifier=keys.amplifier(*of("Output_Amplifier", "Port")),
        temperature=keys.celsius(*of("CCDTemperature")),
    )


def _princeton(keys: _Keys) -> Camera:
    return Camera(
        name=keys.text("Camera model") or "Princeton Instruments",
        gain=keys.number("AvGain", *_lightfield("Adc EMGain")),
        exposure=keys.seconds("exp_sec") or keys.milliseconds(*_lightfield("ShutterTiming ExposureTime")),
        amplifier=keys.amplifier(*_lightfield("Adc Quality")),
        temperature=keys.celsius("DetTemperature", *_lightfield("Sensor Temperature Reading")),
    )
