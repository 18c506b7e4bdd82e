"""The result of fitting several data sets at once, with the `shared` parameters common to all."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcic.diagnostics import Diagnostic
from jaxcic.formatting import Rows, Table, p_equals
from jaxcic.results.fit_result import ALL_UNITS, FitResult, GainDocument


class SharingTest(NamedTuple):
    """The likelihood-ratio test of the joint fit against separate ones. `statistic` is 2·Δ ln L."""

    statistic: float
    dof: int
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class JointResult(GainDocument):
    """What `fit_joint` returns.

    Attributes:
        fits: Each data set's parameters under the joint fit, with errors that allow for the sharing.
        separate: Each data set's parameters with nothing shared.
        flux_covariance: The covariance between the sets' mean fluxes.
        diagnostics: Any from the `test`, and then each data set's, numbered from 1 in `values["set"]`.
    """

    fits: tuple[FitResult, ...]
    separate: tuple[FitResult, ...]
    shared: tuple[str, ...]
    test: SharingTest
    flux_covariance: np.ndarray
    diagnostics: tuple[Diagnostic, ...]

    def _titles(self) -> list[str]:
        files = [each.provenance["files"] for each in self.fits]
        return [Path(each[0]).name if each else f"set {n}" for n, each in enumerate(files, 1)]

    def _rows(self) -> list[list[str]]:
        rows = [["parameter", *self._titles(), "unit"]]
        for name, unit in ALL_UNITS.items():
            estimates = [each.parameters.get(name) if each.valid else None for each in self.fits]
            if any(each and np.isfinite(each.value) for each in estimates):
                rows.append([name, *(str(each or "") for each in estimates), unit])
        return rows if rows[1:] else []

    def _parts(self) -> tuple[str, Rows, list[str]]:
        one_gain = len(self.fits) == 1 or {"gain", "gain_dn"} & set(self.shared)
        least_precise = max(self.fits, key=lambda each: each.parameters["gain_dn"].error)
        verdict = least_precise._verdict_line() if one_gain else "Valid, with a gain for each set"
        sharing = f", sharing {', '.join(self.shared)}" if self.shared and len(self.fits) > 1 else ""
        notes = self._info_lines()
        if any("flux" in each.frames for each in self.fits):
            notes.append("each frame has its own flux; the table gives their mean")
        return f"{self._refusal() or verdict}\nJoint {self.fits[0].model} fit{sharing}", self._rows(), notes

    def _details(self) -> list[Table]:
        terms = dict.fromkeys(name for each in self.fits for name in each.error_budget)
        budget = [["term", *self._titles()]]
        budget += [[name, *(f"{each.error_budget.get(name, 0):.2g}" for each in self.fits)] for name in terms]
        tests = [
            ["", *self._titles()],
            ["χ²/dof", *(f"{each.goodness.chi2:.0f}/{each.goodness.dof}" for each in self.fits)],
            ["gain_dn alone", *(str(each.parameters["gain_dn"]) for each in self.separate)],
        ]
        statistic, dof, p_value = self.test
        against = f"Against separate fits: statistic {statistic:.2f} for {dof} shared, {p_equals(p_value)}"
        return [("Error budget of gain_dn, DN/e⁻", budget), (against if dof else "Tests", tests)]
