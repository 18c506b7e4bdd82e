"""A photon transfer's result: e⁻/DN, read noise, full scale, linearity and absolute gains. No JAX."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcic.formatting import Printable, Rows, text_table
from jaxcic.results.documents import FORMAT, Document, number, strict_json
from jaxcic.results.fit_result import Estimate, Goodness

KIND = "transfer"
UNKNOWN = Estimate(math.nan, math.nan)
UNITS = {
    "e_per_dn": "e⁻/DN",
    "read_noise": "e⁻",
    "read_noise_dn": "DN",
    "bias_dn": "DN",
    "full_scale": "e⁻",
    "full_scale_dn": "DN, with the bias",
    "nonlinearity": "of the brightest signal used, from the noise",
    "exposure_nonlinearity": "of the brightest signal used, from the exposures",
    "neighbour_share": "of the shot noise's variance",
}


class SeriesGain(NamedTuple):
    """One commanded gain. `gain` is the ratio of signals, and NaN unless `from_noise` bears it out."""

    commanded: float
    gain: Estimate
    from_noise: Estimate
    bias_dn: Estimate


@dataclass(frozen=True, eq=False, repr=False)
class TransferResult(Printable, Document):
    """What `transfer` returns.

    Attributes:
        valid: e⁻/DN can be quoted with its error.
        amplifier: The output that the numbers belong to: "EM" (at gain 1), "conventional" or None.
        parameters: Estimates by the names in `UNITS`; NaN where the frames do not show them.
        curve: Arrays over the curve's points: `level_dn`, `variance` with its `error`, the fitted `model`,
            and `used`, which is 0 for saturated or clipped points.
        gains: The absolute gains, where the same light was given at several commanded gains.
        notes: What was assumed, and what was left out.
    """

    valid: bool
    amplifier: str | None
    frames: int
    parameters: dict[str, Estimate]
    goodness: Goodness
    curve: dict[str, np.ndarray]
    gains: tuple[SeriesGain, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    provenance: dict[str, Any]

    @property
    def e_per_dn(self) -> float:
        return self.parameters["e_per_dn"].value

    def _parts(self) -> tuple[str, Rows, list[str]]:
        outputs = {"EM": "the EM output at gain 1", "conventional": "the conventional output"}
        output = outputs.get(self.amplifier or "", "an output that no header names")
        state = "valid" if self.valid else "NOT VALID"
        rows = [["parameter", "estimate", "unit"]] + [
            [name, str(each), UNITS[name]]
            for name, each in self.parameters.items()
            if math.isfinite(each.value)
        ]
        notes = [str(self.goodness), *self.notes]
        if self.gains:
            gains = [[f"{each.commanded:g}", str(each.gain), str(each.from_noise)] for each in self.gains]
            notes = [
                *text_table([["commanded", "gain", "check from the noise"], *gains]).split("\n"),
                "",
                *notes,
            ]
        return f"Photon transfer of {output}, {self.frames:,} frames: {state}", rows, notes

    def to_dict(self) -> dict[str, Any]:
        def plain(each: Any) -> Any:
            return {"value": each.value, "error": each.error} if isinstance(each, Estimate) else each

        return strict_json(
            {
                "format": FORMAT,
                "kind": KIND,
                "valid": self.valid,
                "amplifier": self.amplifier,
                "frames": self.frames,
                "parameters": {name: plain(each) for name, each in self.parameters.items()},
                "goodness": self.goodness._asdict(),
                "gains": [{key: plain(item) for key, item in each._asdict().items()} for each in self.gains],
                "notes": self.notes,
                "warnings": self.warnings,
                "curve": self.curve,
                "provenance": self.provenance,
            }
        )

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "TransferResult":
        return cls(
            saved["valid"],
            saved["amplifier"],
            saved["frames"],
            {name: Estimate.from_dict(saved["parameters"][name]) for name in UNITS},
            Goodness(*(number(saved["goodness"][name]) for name in Goodness._fields)),
            {name: np.array(values, float) for name, values in saved["curve"].items()},
            tuple(
                SeriesGain(
                    each["commanded"], *(Estimate.from_dict(each[key]) for key in SeriesGain._fields[1:])
                )
                for each in saved["gains"]
            ),
            tuple(saved["notes"]),
            tuple(saved["warnings"]),
            saved["provenance"],
        )

    def _input_files(self) -> list[str]:
        return self.provenance.get("files", [])
