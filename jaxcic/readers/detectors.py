"""Detectors that are no EMCCD, as far as a header's model name shows it."""

import re

from jaxcic.readers.keywords import Keys
from jaxcic.readers.processing import micro_manager_camera
from jaxcic.readers.source import Camera, Setting

# Product names, and the part numbers that Andor and Hamamatsu write in their place.
_MODELS = {
    "scmos": r"s?cmos|zyla|andor neo|neo-?5|sona|marana|balor|kuro|kinetix|prime ?(95b|bsi)|dhyana|dfc9000"
    r"|pco\W?(edge|panda)|orca\W?(flash|quest|fire|lightning)|flash ?4|fusion|c1[1345]440|c15550",
    "ccd": r"pixis|pylon|ikon|idus|clara|coolsnap|orca\W?(er|ag|r2)|c4742|c10600|d[ouvwz](4\d\d|9[1-4]\d)",
    "photomultiplier": r"nikon (a1|c2)|zeiss lsm|pmt|photomultiplier|laserscanningconfocal",
}


def other_detector(camera: Camera, keys: Keys) -> Setting | None:
    """Return "scmos", "ccd" or "photomultiplier", with the model as its source, if the header names one."""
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
        for kind, models in _MODELS.items():
            if re.search(rf"(?<![a-z])({models})", name.casefold()):
                return Setting(kind, name)
    scans = keys.has("*ATLConfocalSettingDefinition*") and not keys.has("*ATLCameraSetting*")
    if scans or keys.has("PMT HV"):
        return Setting("photomultiplier", camera.name or "a confocal scanner")
    return None
