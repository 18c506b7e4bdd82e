"""Saved results as the few numbers that other programs take for each read-out mode."""

import math
import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxcic.errors import InputError
from jaxcic.results.fit_result import Estimate, FitResult
from jaxcic.results.joint_result import JointResult
from jaxcic.results.loading import load
from jaxcic.results.transfer_result import TransferResult

# The settings that change e⁻/DN or the bias, as they appear in a label.
_READ_OUT = {
    "serial": "no. {}",
    "amplifier": "{}",
    "readout_rate": "{} MHz",
    "preamp": "preamp {}",
    "binning": "{}",
}


@dataclass(frozen=True)
class Mode:
    """One read-out mode at one gain.

    Attributes:
        source: For messages, the result's file, or "result N" for the Nth that was given.
        gain_dn: The mean signal of one photoelectron, in DN.
        cic_excess: The fraction by which `gain_dn` was raised above the fitted gain, to include the
            charge that the register makes in proportion to the light (`cic_per_flux`).
        commanded: The gain that was set, or None.
        flux: The fitted e⁻ per pixel and frame; NaN for a photon transfer.
        frames: The files that were measured.
    """

    label: str
    source: str
    gain_dn: Estimate
    e_per_dn: float | None
    bias_dn: float
    read_noise_dn: float
    commanded: float | None
    flux: float = math.nan
    cic_excess: float = 0.0
    frames: tuple[str, ...] = ()

    def factors(self) -> tuple[float, float]:
        """Return gain and e⁻/DN, whose ratio is `gain_dn`. If e⁻/DN is unknown, the gain is `commanded`."""
        if self.e_per_dn is not None:
            # Round-off would leave a gain of 1 just below it, which corgidrp refuses.
            return round(self.gain_dn.value * self.e_per_dn, 9), self.e_per_dn
        if self.commanded is None or self.commanded <= 1:
            raise InputError(
                f"{self.source}: has neither e⁻/DN nor a commanded gain. Fit again with --e-per-dn, "
                "which `jaxcic transfer` measures."
            )
        return self.commanded, self.commanded / self.gain_dn.value

    def required(self, name: str, program: str) -> float:
        """Return the attribute `name`, or refuse the export to `program` if it was not measured."""
        value = float(getattr(self, name))
        if not math.isfinite(value):
            raise InputError(
                f"{self.source}: {name} was not measured, and {program} needs it. Calibrate with darks at "
                "the same settings."
            )
        return value


def read_modes(results: Any) -> list[Mode]:
    """Return the modes of results or their files, each with a unique label."""
    modes = []
    for number, given in enumerate(results if isinstance(results, list | tuple) else [results], 1):
        name = f"result {number}"
        if isinstance(given, str | os.PathLike):
            name, given = os.fspath(given), load(given)
        if not isinstance(given, FitResult | JointResult | TransferResult):
            raise InputError(f"{name}: must be a fit, a posterior, a joint fit or a photon transfer")
        if not given.valid:
            raise InputError(f"{name}: is not valid, so it is not exported")
        if isinstance(given, TransferResult):
            modes += _from_transfer(given, name)
        else:
            modes += [_from_fit(each, name) for each in getattr(given, "fits", [given])]
    if not modes:
        raise InputError("there is no result to export")
    modes = _with_unique_labels(modes, [Path(mode.source).stem for mode in modes])
    return _with_unique_labels(modes, [f"entry {number + 1}" for number in range(len(modes))])


def _with_unique_labels(modes: list[Mode], suffixes: list[str]) -> list[Mode]:
    uses = Counter(mode.label for mode in modes)
    return [
        replace(mode, label=f"{mode.label}, {suffix}") if uses[mode.label] > 1 else mode
        for mode, suffix in zip(modes, suffixes, strict=True)
    ]


def remarks(modes: list[Mode]) -> list[str]:
    """Return a warning for each exported number that differs from the one in its result."""
    notes = []
    for mode in modes:
        if mode.e_per_dn is None:
            notes.append(
                f"{mode.source}: e⁻/DN is unknown, so the commanded gain is exported with the e⁻/DN that "
                "gives the measured signal. Photon numbers are right; neither factor is a measurement."
            )
        if mode.cic_excess:
            notes.append(
                f"{mode.source}: the gain is raised by {mode.cic_excess:.1%} for cic_per_flux, so that "
                "photon numbers agree with jaxcic's flux"
            )
    return notes


def _label(camera: dict[str, Any], gain: str) -> str:
    parts = []
    for key, form in _READ_OUT.items():
        if key in camera:
            value = camera[key]["value"]
            parts.append(form.format(value if isinstance(value, str) else f"{value:.10g}"))
    return ", ".join([*parts, gain])


def _from_fit(fit: FitResult, source: str) -> Mode:
    camera = fit.provenance.get("camera", {})
    values = {name: each.value for name, each in fit.parameters.items()}
    gain = fit.parameters["gain_dn"]
    if not gain.value > 0:
        raise InputError(f"{source}: has no gain")
    commanded = camera.get("gain", {}).get("value")
    # A stage doubles an electron with chance P, and adds cic_per_flux × P × flux charges. Multiplied and
    # summed over the stages, these come to cic_per_flux × (gain − 1) × flux.
    cic_excess = values.get("cic_per_flux", 0.0) * (1 - (1 / values["gain"] if values["gain"] > 1 else 0))
    cic_excess = cic_excess if math.isfinite(cic_excess) else 0.0
    return Mode(
        _label(camera, f"gain {commanded:g}" if commanded else f"{gain.value:.3g} DN per electron"),
        source,
        Estimate(gain.value * (1 + cic_excess), gain.best_error * (1 + cic_excess)),
        fit.e_per_dn,
        values["bias_dn"],
        values["read_noise_dn"],
        commanded,
        values["flux"],
        cic_excess,
        tuple(fit.provenance.get("files", ())),
    )


def _from_transfer(result: TransferResult, source: str) -> list[Mode]:
    """Return a mode with no multiplication, and one for each EM gain that was measured."""
    e_per_dn = result.e_per_dn
    rows = [(1.0, Estimate(1.0, 0.0), result.parameters["bias_dn"])]
    rows += [(each.commanded, each.gain, each.bias_dn) for each in result.gains if each.gain.value > 0]
    return [
        Mode(
            _label(result.provenance["camera"], f"gain {commanded:g}"),
            source if commanded == 1 else f"{source} at gain {commanded:g}",
            Estimate(gain.value / e_per_dn, gain.error / e_per_dn),
            e_per_dn,
            bias.value,
            result.parameters["read_noise_dn"].value,
            commanded,
        )
        for commanded, gain, bias in rows
    ]
