"""A joint fit's result."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcic.diagnostics import Diagnosed, Diagnostic
from jaxcic.formatting import Rows, p_equals, validity
from jaxcic.results.documents import Document
from jaxcic.results.fit_result import ALL_UNITS, UNITS, FitResult


class SharingTest(NamedTuple):
    """The likelihood-ratio test of the joint fit against separate ones. A small p means disagreement."""

    statistic: float
    dof: int
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class JointResult(Diagnosed, Document):
    """What `fit_joint` returns.

    Attributes:
        fits: Each data set's parameters under the joint fit, with errors that allow for the sharing.
        separate: Each data set's parameters with nothing shared.
        flux_covariance: The covariance between the sets' mean fluxes.
        diagnostics: That of the sharing, and then each set's, with its number as the value `set`.
    """

    fits: tuple[FitResult, ...]
    separate: tuple[FitResult, ...]
    shared: tuple[str, ...]
    test: SharingTest
    flux_covariance: np.ndarray
    diagnostics: tuple[Diagnostic, ...]

    def _parts(self) -> tuple[str, Rows, list[str]]:
        files = [each.provenance["files"] for each in self.fits]
        titles = [Path(each[0]).name if each else f"set {n}" for n, each in enumerate(files, 1)]
        rows = [["parameter", *titles, "unit"]]
        for name, unit in ALL_UNITS.items():
            estimates = [each.parameters.get(name) for each in self.fits]
            if any(each and np.isfinite(each.value) for each in estimates):
                rows.append([name, *(str(each or "") for each in estimates), unit])
        rows.append(["χ²/dof", *(f"{each.goodness.chi2:.0f}/{each.goodness.dof}" for each in self.fits), ""])
        notes = []
        if self.test.dof:
            alone = [str(each.parameters["gain_dn"]) for each in self.separate]
            rows.append(["gain_dn alone", *alone, UNITS["gain_dn"]])
            statistic, dof, p_value = self.test
            notes.append(
                f"against separate fits: statistic {statistic:.2f} for {dof} shared, {p_equals(p_value)}"
            )
        if any("flux" in each.frames for each in self.fits):
            notes.append("each frame has its own flux; the table gives their mean")
        sharing = f", sharing {', '.join(self.shared)}" if self.shared and len(self.fits) > 1 else ""
        return f"Joint {self.fits[0].model} fit{sharing}: {validity(self.valid)}", rows, notes

    def _input_files(self) -> list[str]:
        return [name for each in self.fits for name in each.provenance["files"]]

    def to_dict(self) -> dict[str, Any]:
        keys = ("valid", "shared", "test", "flux_covariance", "warnings", "diagnostics", "fits", "separate")
        return self._saved(keys, max(each._format() for each in (*self.fits, *self.separate)))
