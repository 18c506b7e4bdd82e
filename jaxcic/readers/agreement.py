"""Which settings frames must share to be fitted together, and when two values count as the same."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxcic.errors import InputError
from jaxcic.readers.source import Camera

# The fields of `Camera` that must agree, with their names in messages.
MUST_AGREE = {
    "gain": "gain",
    "e_per_dn": "e-/DN",
    "amplifier": "amplifier",
    "exposure": "exposure",
    "preamp": "pre-amplifier setting",
    "readout_rate": "read-out rate",
    "binning": "binning",
    "serial": "camera",
}
# The Roman Space Telescope's camera records an applied gain (EMGAIN_A), which follows the register's voltage,
# and a measured one (EMGAIN_M). At one commanded gain the applied one wanders by a fraction of a per cent.
APPLIED_GAIN_TOLERANCE = 0.02
_TEMPERATURE_TOLERANCE = 3.0  # In °C. It allows for a cooler's wander, but not for another set point.
_ROUNDING = 1e-3  # Programs write one setting to different numbers of digits.


def same_setting(key: str, first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Return whether two values of `Camera`'s field `key` may be the same. "source" is a header keyword."""
    one, other = first["value"], second["value"]
    if key == "subarray":
        # Programs count pixels from different corners, so values under different keywords always pass.
        return bool(one == other or first["source"] != second["source"])
    if isinstance(one, str) or isinstance(other, str):
        # One program writes "Gain 3" where another writes 5.1, and the two cannot be compared.
        incomparable = isinstance(one, str) != isinstance(other, str) and first["source"] != second["source"]
        return bool(incomparable or one == other)
    if key == "temperature":
        return bool(abs(one - other) <= _TEMPERATURE_TOLERANCE)
    if key == "gain" and {first["source"].upper(), second["source"].upper()} & {"EMGAIN_A", "EMGAIN_M"}:
        return math.isclose(one, other, rel_tol=APPLIED_GAIN_TOLERANCE)
    return math.isclose(one, other, rel_tol=0.0 if key == "serial" else _ROUNDING)


def changes_within(cameras: Iterable[Camera]) -> list[str]:
    """Refuse a file whose frames differ in their settings. If only the exposure differs, return a note."""
    first: dict[str, dict[str, Any]] = {}
    notes: dict[str, str] = {}
    for camera in cameras:
        for key, entry in camera.settings().items():
            earlier = first.setdefault(key, entry)
            if key in (*MUST_AGREE, "units") and not same_setting(key, earlier, entry):
                change = (
                    f"its {MUST_AGREE.get(key, 'unit')} changes between frames ({earlier['value']}, "
                    f"{entry['value']}): pick one setting with --frames"
                )
                if key != "exposure":
                    raise InputError(change)
                notes.setdefault(key, change)
    return list(notes.values())
