"""Compare the camera settings of files, and choose the units and the e⁻/DN of a fit."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from jaxcic.diagnostics import Diagnostic, error, warning
from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.readers.agreement import MUST_AGREE, same_setting
from jaxcic.readers.source import Camera

# By name, each setting's "value" and its "source", which is the header keyword that stated it.
CameraSettings = dict[str, dict[str, Any]]
SETTING_NAMES = MUST_AGREE | {"temperature": "temperature", "subarray": "sub-array"}
# The settings that decide which piece of silicon a pixel is.
PLACE_SETTINGS = ("serial", "binning", "subarray")

# Data sheets give e⁻/DN to two digits, so values within this fraction count as equal.
_SAME_CONVERSION = 0.02
# A given e⁻/DN looks inverted if it is within this fraction of the reciprocal of the header's, which allows
# for a measured value against a nominal one.
_NEAR_RECIPROCAL = 0.15
# It must also differ from the header's own value by twice that, since a value near 1 is its own reciprocal.
_FAR_FROM_HEADER = 2 * _NEAR_RECIPROCAL
# The step is the spacing of the pixel values. It comes from rounded numbers, and is good to this fraction.
_STEP_TOLERANCE = 2e-3
# Values that step by over 1.01 DN may be electrons. Under 0.6 DN they may be means: two frames give 0.5.
_WIDE_STEP, _FRACTIONAL_STEP = 1.01, 0.6


def differing_settings(
    header: CameraSettings, saved: CameraSettings, keys: Iterable[str], name: str
) -> Iterator[Diagnostic]:
    """Yield a warning for each of `keys` in which the frames differ from `saved`, the settings of `name`."""
    for key in keys:
        if key in header and key in saved and not same_setting(key, header[key], saved[key]):
            ours, theirs = header[key]["value"], saved[key]["value"]
            message = (
                f"the frames' {SETTING_NAMES[key]} is {ours} ({header[key]['source']}), but {name}'s is "
                f"{theirs}, so {name} may not apply. Use one that was made at the frames' settings"
            )
            yield warning("settings_differ", message, setting=key, frames=ours, saved=theirs, of=name)


class Settings:
    """Keeps the first value of each camera setting, and checks later files against it."""

    def __init__(self, allow_mixed: bool) -> None:
        self.camera: CameraSettings = {}
        self._by_subject: dict[str, Diagnostic] = {}
        self._allow_mixed = allow_mixed
        self._origins: dict[str, str] = {}  # For each setting, the first file that stated it.
        self._without_gain: str | None = None  # The first file that stated no gain.
        # For each unit, the first file in it, and the header entry that says so, if any.
        self._units: dict[str, tuple[str, str | None]] = {}

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        return tuple(self._by_subject.values())

    def add(self, name: str, camera: Camera) -> None:
        stated = camera.settings()
        # Histograms are in DN whatever their files were in, so the unit is no part of `self.camera`.
        unit = stated.pop("units", {"value": "dn", "source": None})
        if self._units.get(unit["value"], (name, None))[1] is None:
            self._units[unit["value"]] = (name, unit["source"])
        self.compare(name, stated)

    def compare(self, name: str, camera: CameraSettings) -> None:
        """Check a file's settings against the earlier ones, and refuse those that must agree but do not."""
        for key, entry in camera.items():
            first = self.camera.setdefault(key, entry)
            origin = self._origins.setdefault(key, name)
            # "processed" is not a setting, but a list of what software has done to the pixels.
            if same_setting(key, first, entry) or key == "processed":
                continue
            difference = (
                f"{name} has {MUST_AGREE.get(key, key)} {entry['value']}, but {origin} has {first['value']} "
                f"({entry['source']})"
            )
            if key in MUST_AGREE and not self._allow_mixed:
                raise InputError(
                    f"{difference}; fit them apart, or pool them with --mixed-settings (mixed_settings=True)"
                )
            message = f"{difference}; the fit describes a mixture of the two."
            self._by_subject.setdefault(key, warning("mixed_settings", message, setting=key))
        if "gain" not in camera:
            self._without_gain = self._without_gain or name
        if self._without_gain and "gain" in self.camera:
            message = (
                f"{self._without_gain} states no gain, so it could not be checked against "
                f"{self._origins['gain']}."
            )
            self._by_subject.setdefault("unstated", warning("gain_not_stated", message))

    def units(self, asked: str | None) -> str:
        """Return the units of the pixels, "dn" or "electrons": as asked for, else as the headers say."""
        stated = {unit: f"{name}: {words}" for unit, (name, words) in self._units.items() if words}
        if asked is not None:
            for unit in stated.keys() - {asked, "unknown"}:
                message = f"{stated[unit]}, but the pixels are taken as {asked}, as asked."
                self._by_subject["header_units"] = warning("header_units", message)
            return asked
        if "rescaled" in stated:
            raise InputError(
                f"{stated['rescaled']}, so the pixels have been divided by a gain or a time. Give the raw "
                "frames, or overrule the header with --units"
            )
        if "unknown" in stated:
            message = f"{stated['unknown']}, which is not known; it is taken as DN."
            self._by_subject["header_units"] = warning("header_units", message)
        if "electrons" in stated and len(self._units) > 1:
            other = next(name for unit, (name, _) in self._units.items() if unit != "electrons")
            raise InputError(
                f"{stated['electrons']}, but {other} is not said to be in electrons; fit them apart, or give "
                "--units if they are alike"
            )
        return "electrons" if "electrons" in stated else "dn"

    def _check_conversion(self, given: float | None, header: float | None) -> None:
        """Warn if the e⁻/DN that will be used contradicts the header's, or the commanded gain."""
        gain, used = self.camera.get("gain"), header if given is None else given
        if given is not None and header is not None and not _close(given, header):
            source = self.camera["e_per_dn"]["source"]
            seen = f"e-/DN was given as {given:g}, but the header ({source}) says {header:g}"
            if abs(given * header - 1) < _NEAR_RECIPROCAL and abs(given / header - 1) > _FAR_FROM_HEADER:
                message = f"{seen}: it looks inverted (DN per electron)."
                self._by_subject["conversion"] = warning("inverted_conversion", message, e_per_dn=header)
            else:
                message = f"{seen}; the given value is used."
                self._by_subject["conversion"] = warning("conversion_differs", message, e_per_dn=header)
        # An EM output has a read noise of tens of electrons, so no converter is set to under 1 e⁻/DN.
        elif used is not None and 0 < used < 1 and gain is not None and gain["value"] > 1:
            message = (
                f"The header's commanded gain is {gain['value']:g} ({gain['source']}), and a camera that "
                f"multiplies takes several electrons to a DN, so {used:g} e-/DN looks inverted: "
                f"try {1 / used:.4g}."
            )
            self._by_subject["conversion"] = warning("inverted_conversion", message, e_per_dn=1 / used)

    def conversion(
        self, given: float | None, grid: ConverterGrid | None, units: str, is_averaged: bool | None = None
    ) -> float | None:
        """Return e⁻/DN: as given, else from the step of data in electrons, else from the header.

        `is_averaged` says whether values that step by 1/N DN are means of N readings; None if unknown.
        """
        entry = self.camera.get("e_per_dn", {})
        header = float(entry["value"]) if entry else None
        self._check_conversion(given, header)
        stated = header if given is None else given
        step = grid.step if grid is not None and grid.is_adc_grid else None
        if units == "dn":
            if step is not None and (found := _unusual_step(step, stated, is_averaged)):
                self._by_subject["step"] = found
            return stated
        if step is None:  # From here on the values are in electrons.
            return stated or 1.0
        if stated is None:
            return step
        if not _is_multiple(step, stated) and step != 1:  # A step of 1 is only rounding to whole electrons.
            message = (
                f"The values step by {step:.6g} electrons, but e-/DN is stated as {stated:g}; "
                f"{given or step:.6g} is used."
            )
            self._by_subject["step"] = warning("conversion_differs", message, e_per_dn=step)
            return given or step
        return stated


def _unusual_step(step: float, e_per_dn: float | None, is_averaged: bool | None) -> Diagnostic | None:
    """Return a diagnostic if the step of values in DN suggests electrons, or averaged frames."""
    if step > _WIDE_STEP and _looks_scaled(step, e_per_dn):
        message = (
            f"The values step by {step:.6g}, as if they were electrons. If they are, pass "
            '--units electrons (units="electrons").'
        )
        # A step of a power of two may be the converter's. Any other that equals e⁻/DN is no coincidence.
        if _close(step, e_per_dn or 0.0) and _looks_scaled(step, None):
            return error("electrons_as_dn", message, step=step)
        return warning("electrons_as_dn", message, step=step)
    if step >= _FRACTIONAL_STEP or not _is_multiple(1.0, step) or is_averaged is False:
        return None
    readings = round(1 / step)
    if is_averaged:
        message = (
            f"The values step by 1/{readings} DN, so each is the mean of {readings} readings, or was "
            f"divided by that, and so is the gain. Fit the values times {readings}."
        )
        return error("mean_of_frames", message, readings=readings)
    message = (
        f"The values step by 1/{readings} DN. Unless a master frame was subtracted, each is the mean of "
        f"{readings} readings, and the camera's gain is that many times higher."
    )
    return warning("mean_of_frames", message, readings=readings)


def _close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_SAME_CONVERSION)


def _is_multiple(step: float, unit: float) -> bool:
    return math.isclose(step / unit, round(step / unit), rel_tol=_STEP_TOLERANCE)


def _looks_scaled(step: float, e_per_dn: float | None) -> bool:
    """Return whether the step suggests electrons: it is no power of two, or it equals e⁻/DN."""
    return not _is_multiple(step, 2.0 ** round(math.log2(step))) or _close(step, e_per_dn or 0.0)
