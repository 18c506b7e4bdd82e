"""Camera settings of the files that share a fit, and the conversion factor."""

import math
from typing import Any

from jaxcic.errors import InputError
from jaxcic.frames.converter_grid import ConverterGrid
from jaxcic.readers.source import Camera

_MUST_AGREE = {"gain": "gain", "e_per_dn": "e-/DN", "amplifier": "amplifier", "exposure": "exposure"}
_TEMPERATURE_TOLERANCE = 3.0


class Settings:
    """The first value that each setting had, and a check of later files against it."""

    def __init__(self, allow_mixed: bool) -> None:
        self.camera: dict[str, dict[str, Any]] = {}
        self.warnings: dict[str, str] = {}
        self._allow_mixed = allow_mixed
        self._origins: dict[str, str] = {}
        self._lacking: dict[str, str] = {}

    def add(self, name: str, camera: Camera) -> None:
        found = {key: getattr(camera, key) for key in (*_MUST_AGREE, "temperature")}
        self.compare(name, {key: {"value": s.value, "source": s.source} for key, s in found.items() if s})

    def compare(self, name: str, camera: dict[str, dict[str, Any]]) -> None:
        for key, entry in camera.items():
            first = self.camera.setdefault(key, entry)["value"]
            origin = self._origins.setdefault(key, name)
            if _same(key, first, entry["value"]):
                continue
            difference = f"{name} has {_MUST_AGREE.get(key, key)} {entry['value']}, but {origin} has {first}"
            if key in _MUST_AGREE and not self._allow_mixed:
                raise InputError(
                    f"{difference}; fit them apart, or pool them with --mixed-settings (mixed_settings=True)"
                )
            self.warnings.setdefault(key, f"{difference}; the fit describes a mixture of the two.")
        if "gain" not in camera:
            self._lacking.setdefault("gain", name)
        if "gain" in self._lacking and "gain" in self.camera:
            self.warnings.setdefault(
                "unstated",
                f"{self._lacking['gain']} states no gain, so it could not be checked against "
                f"{self._origins['gain']}.",
            )

    def units(self, asked: str | None) -> str:
        """The units of the pixels: "dn" or "electrons"."""
        return asked or "dn"

    def conversion(self, given: float | None, grid: ConverterGrid | None, units: str) -> float | None:
        """e-/DN: as given, else from the step of data in electrons, else from the header."""
        entry = self.camera.get("e_per_dn")
        header = None if entry is None else float(entry["value"])
        if given is not None and header is not None and entry is not None and not _close(given, header):
            inverted = abs(given * header - 1) < 0.15 and abs(given / header - 1) > 0.3
            self.warnings["conversion"] = (
                f"e-/DN was given as {given:g}, but the header ({entry['source']}) says {header:g}"
                + (": it looks inverted (DN per electron)." if inverted else "; the given value is used.")
            )
        stated = header if given is None else given
        step = grid.step if grid is not None and grid.native else None
        if units == "dn":
            if step is not None and step > 1.01 and _looks_scaled(step, stated):
                self.warnings["units"] = (
                    f"The values step by {step:.6g}, as if they were electrons. If they are, pass "
                    '--units electrons (units="electrons").'
                )
            return stated
        if step is None:
            return stated or 1.0
        if stated is None:
            return step
        if not _is_multiple(step, stated) and step != 1:
            self.warnings["units"] = (
                f"The values step by {step:.6g} electrons, but e-/DN is stated as {stated:g}; "
                f"{given or step:.6g} is used."
            )
            return given or step
        return stated


def _same(key: str, first: Any, second: Any) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return bool(first == second)
    if key == "temperature":
        return bool(abs(first - second) <= _TEMPERATURE_TOLERANCE)
    return math.isclose(first, second, rel_tol=1e-3)


def _close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=0.02)


def _is_multiple(step: float, unit: float) -> bool:
    return math.isclose(step / unit, round(step / unit), rel_tol=2e-3)


def _looks_scaled(step: float, e_per_dn: float | None) -> bool:
    """Converters step by powers of two; any other step, or one equal to e-/DN, suggests electrons."""
    return not _is_multiple(step, 2.0 ** round(math.log2(step))) or _close(step, e_per_dn or 0.0)
