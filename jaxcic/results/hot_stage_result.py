"""The result of a search for hot stages. It needs no JAX."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxcic.formatting import Printable, Rows, p_equals
from jaxcic.results.documents import FORMAT, Document, strict_json
from jaxcic.results.fit_result import ALL_UNITS, Estimate, FitResult, Goodness


class HotStage(NamedTuple):
    """A position, from 1 at the register's input, and the chance of a charge there, on top of Q."""

    stage: Estimate
    rate: Estimate


class StageTest(NamedTuple):
    """The best position for one more hot stage, its local significance in σ, and the search's p-value."""

    stage: float
    z: float
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class HotStageSearch(Printable, Document):
    """What `find_hot_stages` returns.

    Attributes:
        uniform: The fit with no hot stage.
        parameters: The camera's parameters with the hot stages that were found; `goodness` is theirs too.
        tests: The test for a first hot stage, then for a second, and so on.
        improvement: Twice the rise in log-likelihood over the uniform fit.
        scan_z: The first test's local significance at each of `scan_stages`.
    """

    uniform: FitResult
    parameters: dict[str, Estimate]
    goodness: Goodness
    valid: bool
    found: tuple[HotStage, ...] = ()
    tests: tuple[StageTest, ...] = ()
    improvement: float = 0.0
    scan_stages: np.ndarray = field(default_factory=lambda: np.empty(0))
    scan_z: np.ndarray = field(default_factory=lambda: np.empty(0))
    warnings: tuple[str, ...] = ()

    def _parts(self) -> tuple[str, Rows, list[str]]:
        rows = [["parameter", "uniform register", "with hot stages", "unit"]]
        for name, each in self.parameters.items():
            if np.isfinite(each.value):
                rows.append([name, str(self.uniform.parameters[name]), str(each), ALL_UNITS[name]])
        for hot in self.found:
            rows += [
                ["hot stage", "", str(hot.stage), "from the input"],
                ["its rate", "", str(hot.rate), "per pixel"],
            ]
        rows.append(
            [
                "χ²/dof",
                *(f"{each.chi2:.0f}/{each.dof}" for each in (self.uniform.goodness, self.goodness)),
                "",
            ]
        )
        notes = [
            f"hot stage {n}: {test.z:.1f} σ near stage {test.stage:.0f}; "
            f"{p_equals(test.p_value)}, allowing for the search"
            for n, test in enumerate(self.tests, 1)
        ]
        if self.found and self.uniform.e_per_dn is None:
            notes.append("e⁻/DN is unknown: the positions scale with ln(gain), so give it for true ones")
        heading = f"Hot stages found: {len(self.found)}" + ("" if self.valid else "; NOT VALID")
        return heading, rows if self.found else [[*row[:2], row[3]] for row in rows], notes

    def _input_files(self) -> list[str]:
        return self.uniform.provenance["files"]

    def to_dict(self) -> dict[str, Any]:
        return strict_json(
            {
                "format": FORMAT,
                "valid": self.valid,
                "found": [
                    {"stage": each.stage.to_dict(), "rate": each.rate.to_dict()} for each in self.found
                ],
                "tests": [each._asdict() for each in self.tests],
                "improvement": self.improvement,
                "parameters": {name: each.to_dict() for name, each in self.parameters.items()},
                "goodness": self.goodness._asdict(),
                "scan": {"stage": self.scan_stages, "z": self.scan_z},
                "warnings": self.warnings,
                "uniform": self.uniform.to_dict(),
            }
        )

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "HotStageSearch":
        return cls(
            FitResult.from_dict(saved["uniform"]),
            {name: Estimate.from_dict(each) for name, each in saved["parameters"].items()},
            Goodness.from_dict(saved["goodness"]),
            saved["valid"],
            tuple(
                HotStage(*(Estimate.from_dict(each[name]) for name in HotStage._fields))
                for each in saved["found"]
            ),
            tuple(StageTest(**each) for each in saved["tests"]),
            saved["improvement"],
            np.array(saved["scan"]["stage"], float),
            np.array(saved["scan"]["z"], float),
            tuple(saved["warnings"]),
        )
