"""A comparison's result: its fits, tests and intervals, as tables and as JSON. It needs no JAX."""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any

from jaxcic.formatting import html_table, text_table
from jaxcic.results.documents import FORMAT, Document, strict_json
from jaxcic.results.fit_result import ALL_UNITS, FitResult
from jaxcic.results.interval import Interval


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComparedFit(FitResult):
    """A `FitResult` with a label, such as "exact, Q = 0", and its information criteria.

    Attributes:
        readout_fixed: The bias, the read noise or both were held at the values given.
    """

    label: str = ""
    readout_fixed: bool = False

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

    def to_dict(self) -> dict[str, Any]:
        added = {name: getattr(self, name) for name in ("label", "readout_fixed", "aic", "bic")}
        return super().to_dict() | strict_json(added)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "ComparedFit":
        return cls.of(FitResult.from_dict(saved), saved["label"], saved["readout_fixed"])


@dataclass(frozen=True)
class RatioTest:
    """A model against itself at Q = 0. The numbers are NaN where the fits allow no test.

    Attributes:
        statistic: Twice the rise in log-likelihood when Q is set free (Eq. LRT).
        p_value: From ½χ²₀ + ½χ²₁, since Q = 0 is on the boundary.
        plain_p_value: From χ²₁, as in the paper. It is twice as large, unless the statistic is 0.
    """

    model: str
    statistic: float
    p_value: float
    plain_p_value: float
    readout_fixed: bool = False

    @classmethod
    def of(cls, model: str, statistic: float, readout_fixed: bool = False, two: bool = False) -> "RatioTest":
        """With `two` parameters on their bounds, ½χ²₁ + ½χ²₂ is a safe limit."""
        plain = math.erfc(math.sqrt(statistic / 2))
        if two:
            return cls(
                model,
                statistic,
                (plain + math.exp(-statistic / 2)) / 2,
                math.exp(-statistic / 2),
                readout_fixed,
            )
        return cls(model, statistic, plain / 2 if statistic else 1.0, plain, readout_fixed)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "RatioTest":
        numbers = (saved[name] for name in ("statistic", "p_value", "plain_p_value"))
        statistic, p_value, plain = (math.nan if each is None else each for each in numbers)
        return cls(saved["model"], statistic, p_value, plain, saved["readout_fixed"])


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Document):
    """What `compare` returns.

    Attributes:
        fits: For each model: Q free, then Q = 0; then the same with the read-out fixed, if values were given.
        tests: One for each pair of fits with and without Q, in the same order. `standard` has none.
        best: The first fit that AIC does not rule out, passing over Q = 0 unless the frames are lit.
        intervals: Profile intervals of the best fit, by parameter.
        notes: What was done.
    """

    fits: tuple[ComparedFit, ...]
    tests: tuple[RatioTest, ...]
    best: ComparedFit
    intervals: dict[str, Interval]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def valid(self) -> bool:
        return self.best.valid

    @property
    def rivals(self) -> tuple[ComparedFit, ...]:
        """The other models' counterparts of the best fit, as for `plot_fit(best, others=rivals)`."""
        best = self.best
        others = (each for each in self.fits if each.model != best.model)
        return tuple(each for each in others if each.label == label(each.model, best.readout_fixed))

    def _fit_rows(self) -> list[list[str]]:
        known = self.best.e_per_dn is not None
        names = ("gain", "flux", "register_cic") if known else ("gain_dn", "flux", "cic_ratio")
        aic, bic = (min(getattr(each, name) for each in self.fits) for name in ("aic", "bic"))
        rows = [["fit", *names, "log-likelihood", "ΔAIC", "ΔBIC", "χ²/dof", ""]]
        for each in self.fits:
            chi2, dof, _ = each.goodness
            flags = ["best"] * (each is self.best) + ["not valid"] * (not each.valid)
            rows.append(
                [
                    each.label,
                    *(str(each.parameters[name]) for name in names),
                    f"{each.log_likelihood:.1f}",
                    f"{each.aic - aic:.1f}",
                    f"{each.bic - bic:.1f}",
                    f"{chi2:.0f}/{dof}",
                    ", ".join(flags + ["rejected"] * each.goodness.rejected),
                ]
            )
        return rows

    def _test_rows(self) -> list[list[str]]:
        rows = [["model", "statistic", "p-value", "plain p-value"]]
        for test in self.tests:
            numbers = [f"{test.statistic:.2f}", p_text(test.p_value), p_text(test.plain_p_value)]
            shown = ["no test", "", ""] if math.isnan(test.statistic) else numbers
            rows.append([label(test.model, test.readout_fixed), *shown])
        return rows

    def _tables(self) -> list[tuple[str, list[list[str]]]]:
        scale = "e⁻/DN unknown" if self.best.e_per_dn is None else f"{self.best.e_per_dn:g} e⁻/DN"
        state = "valid" if self.valid else "NOT VALID"
        tables = [(f"Fits to {self.best.pixels:,} pixels, {scale}: {state}", self._fit_rows())]
        if self.tests:
            tables.append(("Is there register CIC? Each model against itself at Q = 0", self._test_rows()))
        if self.intervals:
            level = next(iter(self.intervals.values())).level
            rows = [["parameter", "estimate", f"{100 * level:.4g} % interval", "unit"]]
            rows += [
                [name, it.rounded(it.value), str(it), ALL_UNITS[name]] for name, it in self.intervals.items()
            ]
            tables.append((f"Profile intervals of the best fit ({self.best.label})", rows))
        return tables

    def table(self) -> str:
        """The fits, the tests, the intervals and the notes; no warnings."""
        tables = [f"{title}\n\n{text_table(rows)}" for title, rows in self._tables()]
        return "\n\n".join([*tables, "\n".join(self.notes)]).rstrip()

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        *first, (title, rows) = self._tables()
        notes = [*self.notes, *(f"Warning: {text}" for text in self.warnings)]
        return "".join(html_table(each, name) for name, each in first) + html_table(rows, title, notes)

    def to_dict(self) -> dict[str, Any]:
        """The comparison as strict JSON values. `best` is an index into `fits`."""
        return strict_json(
            {
                "format": FORMAT,
                "valid": self.valid,
                "best": self.fits.index(self.best),
                "tests": [asdict(test) for test in self.tests],
                "intervals": {name: each.to_dict() for name, each in self.intervals.items()},
                "notes": self.notes,
                "warnings": self.warnings,
                "fits": [each.to_dict() for each in self.fits],
            }
        )

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Comparison":
        fits = tuple(ComparedFit.from_dict(each) for each in saved["fits"])
        return cls(
            fits,
            tuple(RatioTest.from_dict(each) for each in saved["tests"]),
            fits[saved["best"]],
            {name: Interval.from_dict(each) for name, each in saved["intervals"].items()},
            tuple(saved["notes"]),
            tuple(saved["warnings"]),
        )

    def _input_files(self) -> list[str]:
        return self.best.provenance.get("files", [])


def label(model: str, readout_fixed: bool, without_cic: bool = False) -> str:
    return ", ".join([model] + ["Q = 0"] * without_cic + ["read-out fixed"] * readout_fixed)


def p_text(p_value: float) -> str:
    return f"{p_value:.2g}" if p_value > 1e-300 else "< 1e-300"
