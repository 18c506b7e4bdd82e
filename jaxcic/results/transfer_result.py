"""A photon transfer's result: e⁻/DN, read noise, full scale, linearity and absolute gains."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxcic.diagnostics import UNCLASSIFIED, Diagnostic, info, messages, restored_diagnostics
from jaxcic.formatting import Rows, Table
from jaxcic.results.documents import FIT_FLAGS, Document, strict_json
from jaxcic.results.fit_result import Estimate, Goodness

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
    """The real gain at one `commanded` (set) EM gain, from the ratio of its signal to that at gain 1.

    `gain` is NaN unless it agrees with `from_noise`, the gain from variance over mean. `gain_dn` is in DN per
    electron. If the gain 1 flats came through the conventional output, both other gains are NaN.
    """

    commanded: float
    gain: Estimate
    from_noise: Estimate
    bias_dn: Estimate
    gain_dn: Estimate = UNKNOWN


@dataclass(frozen=True, eq=False, repr=False)
class TransferResult(Document):
    """What `transfer` returns.

    Attributes:
        amplifier: The output that the numbers belong to: "EM" (at gain 1), "conventional" or None.
        parameters: Estimates by the names that the table prints; NaN where the frames do not show them.
        curve: Arrays over the photon transfer curve's points: the raw mean `level_dn`, `variance` (DN²) with
            its `error`, the fitted `model`, and `used`, which is 0 for saturated or clipped points.
        gains: The absolute gains, where the same light was given at several commanded gains.
        diagnostics: What was found and assumed. If none is an error, e⁻/DN can be quoted with its error.
    """

    amplifier: str | None
    frames: int
    parameters: dict[str, Estimate]
    goodness: Goodness
    curve: dict[str, np.ndarray]
    gains: tuple[SeriesGain, ...]
    diagnostics: tuple[Diagnostic, ...]
    provenance: dict[str, Any]

    _DERIVED: ClassVar = ("_kind", "valid", "warnings", "notes")
    _OMITTED: ClassVar = FIT_FLAGS
    _kind: ClassVar = "transfer"

    @property
    def e_per_dn(self) -> float:
        return self.parameters["e_per_dn"].value

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, and what was left out."""
        return messages(self.diagnostics, "info")

    def _parts(self) -> tuple[str, Rows, list[str]]:
        outputs = {"EM": "the EM output at gain 1", "conventional": "the conventional output"}
        output = outputs.get(self.amplifier or "", "an output that no header names")
        rows = [["parameter", "estimate", "unit"]]
        for name, each in self.parameters.items():
            if math.isfinite(each.value):
                rows.append([name, str(each), UNITS[name]])
        verdict = "valid" if self.valid else "NOT VALID"
        heading = f"Photon transfer of {output}, {self.frames:,} frames: {verdict}"
        return heading, rows, [str(self.goodness), *self.notes]

    def _further_tables(self) -> list[Table]:
        rows = [
            [f"{each.commanded:g}", str(each.gain), str(each.from_noise), str(each.gain_dn)]
            for each in self.gains
        ]
        return [("", [["commanded", "gain", "check from the noise", "gain_dn"], *rows])] if rows else []

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        if "diagnostics" not in saved:  # Older files lack the diagnostics, and may lack `gain_dn`.
            notes = (info(UNCLASSIFIED, text) for text in saved["notes"])
            saved = saved | {"diagnostics": strict_json((*restored_diagnostics(saved), *notes))}
        gains = [{"gain_dn": {"value": None, "error": None}} | each for each in saved["gains"]]
        parameters = {name: saved["parameters"][name] for name in UNITS}
        return super().from_dict(saved | {"parameters": parameters, "gains": gains})
