"""The result of comparing models of the gain register: fits, tests and intervals, as tables and as JSON.

Q is the chance that a stage makes a clock-induced charge (CIC). The "standard" model has no Q.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

from jaxcic.diagnostics import Diagnostic
from jaxcic.formatting import Rows, Table
from jaxcic.results.documents import restored_record
from jaxcic.results.fit_result import ALL_UNITS, SHOWN_IN_DN, SHOWN_IN_ELECTRONS, FitResult, GainDocument
from jaxcic.results.interval import Interval


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComparedFit(FitResult):
    """A `FitResult` with a label, such as "exact, Q = 0", and its information criteria.

    Attributes:
        readout_fixed: The bias, the read noise or both were held at the values given.
    """

    label: str
    readout_fixed: bool

    _DERIVED: ClassVar = (*FitResult._DERIVED, "aic", "bic")

    @classmethod
    def of(cls, result: FitResult, label: str, readout_fixed: bool) -> "ComparedFit":
        values = {each.name: getattr(result, each.name) for each in fields(FitResult)}
        return cls(**values, label=label, readout_fixed=readout_fixed)

    @property
    def aic(self) -> float:
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.free_parameters * math.log(self.pixels) - 2 * self.log_likelihood


@dataclass(frozen=True)
class RatioTest:
    """A likelihood-ratio test for register CIC (Q). The numbers are NaN where the fits allow no test.

    Attributes:
        statistic: Twice the rise in log-likelihood when Q is set free.
        p_value: The p-value from ½χ²₀ + ½χ²₁, since Q = 0 is on the boundary.
        plain_p_value: The p-value from χ²₁, as in Ludwick (2025): twice as large, unless `statistic` is 0.
    """

    model: str
    statistic: float
    p_value: float
    plain_p_value: float
    readout_fixed: bool = False

    @classmethod
    def of(cls, model: str, statistic: float, readout_fixed: bool = False, two: bool = False) -> "RatioTest":
        """Return the test. If Q's rise with the flux is freed too, `two` is true, and it uses ½χ²₁ + ½χ²₂."""
        plain = math.erfc(math.sqrt(statistic / 2))
        if two:
            # With both parameters on bounds, this mixture gives an upper limit to the p-value.
            plain_of_two = math.exp(-statistic / 2)
            return cls(model, statistic, (plain + plain_of_two) / 2, plain_of_two, readout_fixed)
        return cls(model, statistic, plain / 2 if statistic else 1.0, plain, readout_fixed)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "RatioTest":
        return restored_record(cls, saved)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(GainDocument):
    """What `compare` returns.

    Attributes:
        fits: For each model: Q free, then Q = 0; then both with bias or read noise fixed, if they were given.
        tests: One for each pair of fits with and without Q, in the same order. `standard` has none.
        best: The preferred fit, in the order exact, paper, standard, among those near the lowest AIC. It has
            Q = 0 only if every pixel holds electrons, so that Q cannot be told from the flux.
        intervals: Profile-likelihood intervals of the best fit, by parameter.
        notes: Remarks on how the comparison was made.
        diagnostics: Those of the best fit, and then those of the comparison.
    """

    fits: tuple[ComparedFit, ...]
    tests: tuple[RatioTest, ...]
    best: ComparedFit
    intervals: dict[str, Interval]
    notes: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def rivals(self) -> tuple[ComparedFit, ...]:
        """The other models' counterparts of the best fit, as for `plot_fit(best, others=rivals)`."""
        others = (each for each in self.fits if each.model != self.best.model)
        return tuple(each for each in others if each.label == label(each.model, self.best.readout_fixed))

    def _fit_rows(self) -> list[list[str]]:
        names = (SHOWN_IN_DN if self.best.e_per_dn is None else SHOWN_IN_ELECTRONS)[:3]  # Gain, flux and CIC.
        aic, bic = (min(getattr(each, name) for each in self.fits) for name in ("aic", "bic"))
        rows = [["fit", *names, "log-likelihood", "ΔAIC", "ΔBIC", "χ²/dof", ""]]
        for each in self.fits:
            flags = {
                "best": each is self.best,
                "not valid": not each.valid,
                "rejected": each.goodness.rejected,
            }
            estimates = [str(each.parameters[name]) for name in names]
            scores = [f"{value:.1f}" for value in (each.log_likelihood, each.aic - aic, each.bic - bic)]
            remarks = ", ".join(flag for flag, applies in flags.items() if applies)
            chi2 = f"{each.goodness.chi2:.0f}/{each.goodness.dof}"
            rows.append([each.label, *estimates, *scores, chi2, remarks])
        return rows

    def _test_rows(self) -> list[list[str]]:
        rows = [["model", "statistic", "p-value", "plain p-value"]]
        for test in self.tests:
            numbers = [f"{test.statistic:.2f}", p_text(test.p_value), p_text(test.plain_p_value)]
            shown = ["no test", "", ""] if math.isnan(test.statistic) else numbers
            rows.append([label(test.model, test.readout_fixed), *shown])
        return rows

    def _parts(self) -> tuple[str, Rows, list[str]]:
        heading = f"{self.best._verdict_line()}\n{self.best._data_line()}"
        if not self.valid:
            return heading, self._fit_rows() if len(self.fits) > 1 else [], self._info_lines()
        return heading, self._fit_rows(), [*self.notes, *self._info_lines()]

    def _details(self) -> list[Table]:
        return self.best._details()

    def _further_tables(self) -> list[Table]:
        tables: list[Table] = []
        if any(not math.isnan(each.statistic) for each in self.tests):
            tables.append(("Is there register CIC? Each model against itself at Q = 0", self._test_rows()))
        if self.intervals and self.valid:
            level = next(iter(self.intervals.values())).level
            rows = [["parameter", "estimate", f"{100 * level:.4g} % interval", "unit"]]
            for name, interval in self.intervals.items():
                rows.append([name, interval.rounded(interval.value), str(interval), ALL_UNITS[name]])
            tables.append((f"Profile intervals of the best fit ({self.best.label})", rows))
        return tables

    def _values(self) -> dict[str, Any]:
        return super()._values() | {"best": self.fits.index(self.best)}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        loaded = super().from_dict(saved | {"best": saved["fits"][saved["best"]]})
        # `best` must be one of the fits, and not its copy.
        return replace(loaded, best=loaded.fits[saved["best"]])


def label(model: str, readout_fixed: bool, without_cic: bool = False) -> str:
    return model + (", Q = 0" if without_cic else "") + (", read-out fixed" if readout_fixed else "")


def p_text(p_value: float) -> str:
    return f"{p_value:.2g}" if p_value > 1e-300 else "< 1e-300"
