"""The result of a search for hot stages: gain register stages that make far more charge than the rest."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcic.diagnostics import Diagnostic
from jaxcic.formatting import Rows, p_equals
from jaxcic.results.fit_result import ALL_UNITS, Estimate, FitResult, GainDocument, Goodness


class HotStage(NamedTuple):
    """A position, from 1 at the register's input, and the extra chance of a charge there."""

    stage: Estimate
    rate: Estimate


class StageTest(NamedTuple):
    """The best position for one more hot stage. `p_value` allows for trying many; `z`, in σ, does not."""

    stage: float
    z: float
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class HotStageSearch(GainDocument):
    """What `find_hot_stages` returns.

    Attributes:
        uniform: The fit with no hot stage.
        parameters: The camera's parameters with the hot stages that were found; `goodness` is theirs too.
        tests: The test for a first hot stage, then for a second, and so on.
        improvement: Twice the rise in log-likelihood over the uniform fit.
        scan_z: The significance, in σ, of a first hot stage at each of the positions `scan_stages`.
    """

    uniform: FitResult
    parameters: dict[str, Estimate]
    goodness: Goodness
    diagnostics: tuple[Diagnostic, ...]
    found: tuple[HotStage, ...] = ()
    tests: tuple[StageTest, ...] = ()
    improvement: float = 0.0
    scan_stages: np.ndarray = field(default_factory=lambda: np.empty(0))
    scan_z: np.ndarray = field(default_factory=lambda: np.empty(0))

    def _parts(self) -> tuple[str, Rows, list[str]]:
        rows = [["parameter", "uniform register", "with hot stages", "unit"]]
        for name, each in self.parameters.items():
            if np.isfinite(each.value):
                rows.append([name, str(self.uniform.parameters[name]), str(each), ALL_UNITS[name]])
        for hot in self.found:
            rows.append(["hot stage", "", str(hot.stage), "from the input"])
            rows.append(["its rate", "", str(hot.rate), "per pixel"])
        ratios = [f"{each.chi2:.0f}/{each.dof}" for each in (self.uniform.goodness, self.goodness)]
        rows.append(["χ²/dof", *ratios, ""])
        notes = [
            f"hot stage {n}: {test.z:.1f} σ near stage {test.stage:.0f}; "
            f"{p_equals(test.p_value)}, allowing for the search"
            for n, test in enumerate(self.tests, 1)
        ]
        if self.found and self.uniform.e_per_dn is None:
            notes.append("e⁻/DN is unknown: the positions scale with ln(gain), so give it for true ones")
        if refusal := self._refusal():
            return refusal, [], notes
        shown = rows if self.found else [[name, uniform, unit] for name, uniform, _, unit in rows]
        return f"Hot stages found: {len(self.found)}", shown, notes

    def _values(self) -> dict[str, Any]:
        values = super()._values()
        values["scan"] = {"stage": values.pop("scan_stages"), "z": values.pop("scan_z")}
        return values

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        scan = saved["scan"]
        return super().from_dict(saved | {"scan_stages": scan["stage"], "scan_z": scan["z"]})
