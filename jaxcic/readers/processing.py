"""What a header says has been done to the pixels since the analogue-to-digital converter.

`Keys` looks keywords up, with * for any text. A `Setting` is a value, with its keyword as `source`.
"""

import re

from jaxcic.readers.keywords import Keys
from jaxcic.readers.source import Setting

# The values that mean that a step was not applied. Andor writes "Counts" for pixels that it left in DN.
_OFF = ("", "0", "0.0", "false", "off", "no", "none", "no filter", "counts")
# Each step's keywords. Plain ones are written by Andor Solis, Princeton's WinSpec and Nüvü cameras. "*-" ones
# are Micro-Manager's, "* " ones are from Princeton's LightField, and "*|" ones are from Zeiss's ZEN.
_STEPS = {
    "count conversion": ("CNTCVTMD", "Count Convert Mode", "*-CountConvert", "*|Camera|QuantView"),
    "a spurious-noise filter": (
        *("SPSNFLTR", "Spurious Noise Filter Mode"),
        *("*-SpuriousNoiseFilter", "*|Camera|NoiseFilter", "*|Camera|Bert"),
    ),
    "photon counting": ("PCNTENLD", "Photon counted"),
    "frame averaging": ("AVGFTRMD", "Data Averaging Filter Mode"),
    "a flat field": ("flatFieldApplied", "* FlatfieldCorrection Enabled", "*|Camera|ShadingReference"),
    "a cosmic-ray filter": ("CosmicApplied", "* CosmicRayCorrection Enabled"),
    "background subtraction": (
        "BackGrndApplied",
        "* BackgroundCorrection Enabled",
        "*|Camera|BlackReference",
    ),
    "an unsharp mask": ("*|Camera|UnsharpMask",),
    "blemish correction": ("* BlemishCorrection Enabled",),
}
_DN = re.compile(r"(raw |detected )?(dn|adus?|counts?|cts?|data ?(numbers?|values?)|raw)")
_ELECTRONS = re.compile(r"(detected )?(em )?(electrons?|e-?)")


def processing_steps(keys: Keys) -> list[Setting]:
    steps = []
    for step, names in _STEPS.items():
        for key, value in keys.entries(*names):
            if (text := str(value).strip()).casefold() not in _OFF and not _of_another_camera(keys, key):
                steps.append(Setting(step, f"{key} is {text}"))
                break
    combined = keys.number("* FramesCombined", above=1)
    if combined and keys.text("* FrameCombination Method") == "Average":
        steps.append(Setting("frame averaging", f"{combined.source} is {combined.value:g}"))
    if keys.has("HEAD", "Exposure Time (secs)", "Model"):  # Only for Andor does the data type name a unit.
        kind = keys.text_setting("DATATYPE", "Data Type")
        if kind and str(kind.value).casefold() not in _OFF:
            steps.append(Setting(f"conversion to {kind.value}", kind.source))
    if modified := keys.text_setting("DataModified"):  # LightField's list of changes after the acquisition.
        steps.append(modified)
    return steps


def processing_notes(keys: Keys) -> tuple[str, ...]:
    """Return warnings that the pixels are no longer single raw reads."""
    notes = [
        f"the header says that {step.value} was applied ({step.source}), so the pixels are not raw"
        for step in processing_steps(keys)
    ]
    averaged = keys.text("* FrameCombination Method") == "Average"
    combined = [] if averaged else ["* FramesCombined"]
    # Each of these keywords counts the reads that were added up. "lavgexp" is WinSpec's.
    if summed := keys.number("Number of Accumulations", "NUMACC", "lavgexp", *combined, above=1):
        return f"each frame is the sum of {summed.value:g} reads, so flux and noise are not per read", *notes
    return tuple(notes)


def pixel_units(keys: Keys, roman: bool) -> Setting | None:
    """Return `BUNIT` as "dn", "electrons" (at the register's output), "rescaled" or "unknown".

    "rescaled" pixels were divided by a gain or a time. `roman` marks the Roman Space Telescope's camera.
    """
    unit = keys.text_setting("BUNIT")
    if unit is None:
        return None
    text = re.sub(r" ?(/|per) ?pix(el)?$", "", str(unit.value).casefold())
    if _DN.fullmatch(text):
        kind = "dn"
    elif _ELECTRONS.fullmatch(text):
        # Roman's pipeline drops the "EM" from the unit when it divides by the gain.
        kind = "rescaled" if roman and text.startswith("detected e") and "em " not in text else "electrons"
    else:
        kind = "rescaled" if re.search(r"photo|(/|per) ?s|s\W*-1", text) else "unknown"
    return Setting(kind, f"{unit.source} is {unit.value!r}")


def micro_manager_camera(keys: Keys) -> str | None:
    """Return the name of the device that took the frame. With several, Core-Camera names only their group."""
    core = keys.text("Core-Camera")
    return core and (keys.text("Camera", f"{core}-CameraChannelName") or core)


def _of_another_camera(keys: Keys, name: str) -> bool:
    """Return whether a Micro-Manager keyword, "DEVICE-PROPERTY", belongs to any device but the camera."""
    device = micro_manager_camera(keys)
    return device is not None and "-" in name and name.rpartition("-")[0].casefold() != device.casefold()
