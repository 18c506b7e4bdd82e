"""A fit's result: estimates and errors, as a table and as JSON.

A register stage makes a clock-induced charge (CIC) with the chance Q, `register_cic`, and doubles an electron
with the chance P. `cic_ratio` is Q/P. A scene is a recording of uneven or varying light, whose pixels are
sorted into brightness levels.
"""

import math
import re
from dataclasses import asdict, dataclass, field
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxcic.diagnostics import Diagnostic, first_error
from jaxcic.errors import InputError
from jaxcic.formatting import Rows, Table, p_equals, with_error
from jaxcic.histogram.public import Histogram
from jaxcic.params import ASSUMED_E_PER_DN, Params, stage_probability
from jaxcic.results.documents import FORMAT, NEWEST_FORMAT, Document, nan_for_null
from jaxcic.significance import significant_p

# The counterparts of the fields of `Params` that can be measured without e⁻/DN, in the same order.
DN_NAMES = ("bias_dn", "read_noise_dn", "cic_ratio", "gain_dn", "flux")
UNITS = {
    "gain": "e⁻/e⁻",
    "flux": "e⁻/pixel",
    "register_cic": "per stage",
    "read_noise": "e⁻",
    "bias": "e⁻",
    "gain_dn": "DN/e⁻",
    "read_noise_dn": "DN",
    "bias_dn": "DN",
    "cic_ratio": "Q/P",
}
# Only the fits that measure or fix `cic_per_flux` list it.
ALL_UNITS = UNITS | {"cic_per_flux": "Q/P per e⁻"}
# The five parameters in the order in which they are shown, where e⁻/DN is known and where it is not.
SHOWN_IN_ELECTRONS = ("gain", "flux", "register_cic", "read_noise", "bias")
SHOWN_IN_DN = ("gain_dn", "flux", "cic_ratio", "read_noise_dn", "bias_dn")


class Maximum(NamedTuple):
    """The optimiser's last point, in e⁻ at the known or assumed e⁻/DN. Arrays run over frames or levels.

    `signal_variance` is the variance (e⁻²) that the spread of flux adds to each level of a scene.
    """

    params: Params
    cic_per_flux: float = 0.0
    signal_variance: Any = None


class Fault(Enum):
    """The kind of reason why a fit is not valid."""

    PIXELS = auto()  # The frames themselves are unsuitable, so no other way of fitting would help.
    MISFIT = auto()  # The χ² tests reject the model.
    LONG_TAIL = auto()  # The histogram's tail is longer than the model's.
    UNCONVERGED = auto()  # The optimiser stopped short of the maximum.
    LOOSE = auto()  # The data constrain the gain too weakly.


_FAULTS = {
    "misfit": Fault.MISFIT,
    "long_tail": Fault.LONG_TAIL,
    "not_converged": Fault.UNCONVERGED,
    "optimiser_stopped": Fault.UNCONVERGED,
    "imprecise_gain": Fault.LOOSE,
    "no_bias_peak": Fault.LOOSE,
}
_COVARIANCES = {"covariance": Params._fields, "covariance_dn": DN_NAMES}  # The names along each matrix.
_SAVED_IF_ANY = ("checks", "levels", "detector", "gain_in_time")  # These fields are not saved when empty.


class Goodness(NamedTuple):
    """A χ² test. The p-value is NaN where no degree of freedom is left."""

    chi2: float
    dof: int
    p_value: float

    @classmethod
    def of(cls, chi2: float, dof: float) -> "Goodness":
        """Return this χ² with its p-value."""
        from scipy.special import chdtrc

        dof = max(round(dof), 0)
        return cls(float(chi2), dof, float(chdtrc(dof, chi2)) if dof else np.nan)

    @property
    def rejected(self) -> bool:
        return bool(significant_p(self.p_value))

    def __str__(self) -> str:
        if not self.dof:
            return "too few bins for χ²"
        return f"χ² = {self.chi2:.1f} for {self.dof} degrees of freedom, {p_equals(self.p_value)}"


@dataclass(frozen=True)
class Estimate:
    """One parameter. `value` and `error` are NaN where unknown, which is null in JSON.

    Attributes:
        at_bound: The estimate lies on a bound, such as a register CIC of 0.
        error: The error to quote. It includes any misfit, and the uncertainty of corrections for defects.
        formal_error: The error from the likelihood's curvature alone, where that is smaller.
        robust_error: A copy of `error` if a misfit or an alternative model widened it, and otherwise None.
        interval: A posterior's 95 % interval. `r_hat` and `ess` are its R-hat and effective sample size.
    """

    value: float
    error: float
    fixed: bool = False
    at_bound: bool = False
    robust_error: float | None = None
    interval: tuple[float, float] | None = None
    r_hat: float | None = None
    ess: float | None = None
    formal_error: float | None = None

    @property
    def best_error(self) -> float:
        """`robust_error` where there is one, and else `error`."""
        return self.robust_error or self.error

    def __str__(self) -> str:
        return with_error(self.value, self.error)

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Estimate":
        values = {key: nan_for_null(value) for key, value in saved.items() if key in cls.__dataclass_fields__}
        if "interval" in saved:
            values["interval"] = tuple(map(nan_for_null, saved["interval"] or (None, None)))
        return cls(**values)


class GainDocument(Document):
    """A result whose heading gives the gain, or else the cause of its first error."""

    def _refusal(self) -> str | None:
        cause = first_error(self.diagnostics)
        return None if cause is None else f"No gain (NOT VALID): {cause.message}"

    def _other_warnings(self) -> tuple[str, ...]:
        return self.warnings if self.valid else self.warnings[1:]  # The first is already in the heading.

    def _info_lines(self) -> list[str]:
        """Return a line for each diagnostic that only informs."""
        lines = []
        for each in self.diagnostics:
            if each.severity == "info":
                count = f" ({each.values['pixels']:,} pixels)" if each.values.get("pixels") else ""
                lines.append(f"{each.code}{count}: {each.message}")
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(GainDocument):
    """What `fit` returns.

    Attributes:
        diagnostics: What was found. The fit is `valid`, so that its gain can be quoted with its `error`,
            unless one of them is an error, which then comes first and gives the cause.
        error_budget: The terms of the error of `gain_dn`, by name. Their squares add up to its square.
        goodness: Pearson's χ² over the bins of every frame or level. Its p-value is the least of its own and
            those of the checks "summed" and "wide", corrected for their number.
        checks: Further tests: χ² of the frames "summed", χ² in a few "wide" bins, and whether the gain is the
            same at all brightness "levels" and in both "halves" of the recording.
        levels: Arrays over a scene's levels: `pixels`, `flux`, `flux_error`, `mean_dn` (with the bias), and
            `noise_dn2`, the variance in DN² that the fitted camera gives at a steady flux.
        parameters: Estimates by name: the five of `Params`, and `gain_dn`, `read_noise_dn`, `bias_dn` and
            `cic_ratio`. With several frames the bias is their mean, and in a scene the flux is that of all
            pixels. Some fits add `cic_per_flux`.
        covariance: 5×5, in the order of `Params`; NaN where e⁻/DN is unknown.
        covariance_dn: 5×5, of (bias_dn, read_noise_dn, cic_ratio, gain_dn, flux).
        distance: The estimated rise in log-likelihood that is left between the fit and the maximum.
        frames: Arrays over the frames: `bias_dn`, `bias_dn_error`, and `flux` with its error if it varies.
        deferred: The share of each pixel's signal that the read-out gives to later pixels.
        detector: The measured deferred charge, steady bias patterns and saturation, for use on other frames.
        gain_in_time: Arrays over up to eight periods: `first_frame`, `last_frame`, `gain_dn` and its error.
        frames_read, share_used: The number of frames, and the share of their pixels that was fitted; or None.
        histogram: What was fitted. It is not saved, so it is None in a loaded result.
        maximum: Where the optimiser ended. It is not saved either.
    """

    model: str
    e_per_dn: float | None
    stages: int
    pixels: int
    parameters: dict[str, Estimate]
    log_likelihood: float
    goodness: Goodness
    diagnostics: tuple[Diagnostic, ...]
    covariance: np.ndarray
    covariance_dn: np.ndarray
    converged: bool
    distance: float
    free_parameters: int
    frames: dict[str, np.ndarray]
    deferred: float
    provenance: dict[str, Any]
    histogram: Histogram | None = field(default=None, repr=False)
    checks: dict[str, Goodness] = field(default_factory=dict, kw_only=True)
    levels: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    detector: dict[str, Any] = field(default_factory=dict, kw_only=True)
    gain_in_time: dict[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    maximum: Maximum | None = field(default=None, repr=False, kw_only=True)
    error_budget: dict[str, float] = field(default_factory=dict, kw_only=True)
    frames_read: int | None = field(default=None, kw_only=True)
    share_used: float | None = field(default=None, kw_only=True)

    _DERIVED: ClassVar[tuple[str, ...]] = ("valid", "warnings", "findings")

    @property
    def fault(self) -> Fault | None:
        """The kind of reason why the fit is not valid; None if it is valid."""
        cause = first_error(self.diagnostics)
        return None if cause is None else _FAULTS.get(cause.code, Fault.PIXELS)

    @property
    def cic_per_flux(self) -> float:
        """The rise of `cic_ratio` for each electron of flux; 0 where it was not fitted."""
        return self.parameters["cic_per_flux"].value if "cic_per_flux" in self.parameters else 0.0

    @property
    def params(self) -> Params:
        """The estimates in electrons. Where e⁻/DN is unknown, all but the flux are NaN."""
        return Params(*(np.float64(self.parameters[name].value) for name in Params._fields))

    @property
    def errors(self) -> Params:
        """The errors of `params`, as standard deviations."""
        return Params(*(np.float64(self.parameters[name].error) for name in Params._fields))

    def _gain(self) -> str:
        gain_dn = f"gain_dn {self.parameters['gain_dn']} DN/e⁻"
        return gain_dn if self.e_per_dn is None else f"gain {self.parameters['gain']}, or {gain_dn}"

    def _verdict_line(self) -> str:
        """Return the gain with what it assumes, or the cause of there being none."""
        if refusal := self._refusal():
            return refusal
        if self.parameters["gain_dn"].fixed:
            return f"Valid, with the {self._gain()} held fixed"
        if any(each.code == "assumed_emccd" for each in self.diagnostics):
            return f"{self._gain()}: valid, if these are raw, unaveraged frames from an EMCCD"
        return f"{self._gain()}: valid"

    def _data_line(self) -> str:
        """Return a line on what was fitted."""
        frames = "frame" if self.frames_read == 1 else "frames"
        parts = [f"{self.frames_read:,} {frames}"] if self.frames_read else []
        if math.isnan(self.parameters["gain_dn"].value):
            return ", ".join([*parts, "no EM gain was fitted"])
        # The share is rounded down to 0.1 %, so that 100 % means every pixel.
        share = "" if self.share_used is None else f" ({math.floor(1000 * self.share_used) / 10:g} %)"
        scale = "e⁻/DN unknown" if self.e_per_dn is None else f"{self.e_per_dn:g} e⁻/DN"
        return ", ".join([*parts, f"{self.pixels:,} pixels used{share}", f"{self.model} model", scale])

    def _rows(self) -> list[list[str]]:
        rows = [["parameter", "estimate", "unit", ""]]
        for name, each in sorted(self.parameters.items(), key=lambda item: not item[0].startswith("gain")):
            if math.isfinite(each.value):
                note = "fixed" if each.fixed else "at its bound" if each.at_bound else ""
                rows.append([name, str(each), ALL_UNITS[name], note])
            elif self.valid and name in DN_NAMES:
                rows.append([name, "not measured", UNITS[name], ""])
        return rows

    def _parts(self) -> tuple[str, Rows, list[str]]:
        notes = self._info_lines()
        if self.deferred and self.valid:
            gain = self.parameters["gain_dn"]
            kept = with_error(gain.value * (1 - self.deferred), gain.error)
            notes.append(f"the gain counts the deferred charge; {kept} DN/e⁻ of it stays in its own pixel")
        return f"{self._verdict_line()}\n{self._data_line()}", self._rows() if self.valid else [], notes

    def _details(self) -> list[Table]:
        gain, tables = self.parameters["gain_dn"], []
        if not self.valid and math.isfinite(gain.value):
            tables.append(("Where the fit ended. Do not quote these numbers", self._rows()))
        if gain.error > 0:
            budget = [["term", "DN/e⁻", "of the gain"]]
            for name, size in [*self.error_budget.items(), ("total", gain.error)]:
                budget.append([name, f"{size:.2g}", f"{100 * size / gain.value:.2f} %"])
            tables.append(("Error budget of gain_dn, added in quadrature", budget))
        tests = [["test", "χ²", "dof", "p-value"]]
        for name, (chi2, dof, p_value) in {"all bins": self.goodness, **self.checks}.items():
            if dof:
                tests.append([name, f"{chi2:.1f}", str(dof), p_equals(p_value)])
        return [*tables, (f"Tests of the fit, at log-likelihood {self.log_likelihood:.2f}", tests)]

    def _format(self) -> int:
        return NEWEST_FORMAT if self.levels or "cic_per_flux" in self.parameters else FORMAT

    def _values(self) -> dict[str, Any]:
        values = {key: each for key, each in super()._values().items() if key not in _SAVED_IF_ANY or each}
        return values | {key: {"names": axis, "matrix": values[key]} for key, axis in _COVARIANCES.items()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        estimates = saved["parameters"]
        values = {"error_budget": saved.get("error_budget", _budget_of_old_file(estimates["gain_dn"]))}
        values["detector"] = saved.get("detector") or _detector_of_old_file(saved)
        names = ALL_UNITS if "cic_per_flux" in estimates else UNITS
        values["parameters"] = {name: estimates[name] for name in names}
        matrices = {key: np.reshape(saved[key]["matrix"], (5, 5)) for key in _COVARIANCES}
        return super().from_dict(saved | values | matrices)


def _budget_of_old_file(gain: dict[str, Any]) -> dict[str, float]:
    """Return the two terms that a file from before error budgets can give."""
    if (total := gain["error"]) is None:
        return {}
    if formal := gain.get("formal_error"):
        return {"statistical": formal, "unclassified": math.sqrt(total**2 - formal**2)}
    return {"statistical": total}


def _detector_of_old_file(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the direction of deferred charge, which earlier releases saved only in a finding's message."""
    text = " ".join(each["message"] for each in saved["findings"] if each["kind"] == "deferred_charge")
    direction = re.search("(next|previous) (row|column)", text)
    return {"response": {"direction": direction[0]}} if direction else {}


def relative_error(estimate: Estimate) -> float:
    return estimate.error / estimate.value if estimate.value else np.inf


def fitted_histogram(result: FitResult) -> Histogram:
    if result.histogram is None:
        raise InputError("a loaded result holds no pixels; fit its frames, or its saved histogram, again")
    return result.histogram


def e_per_dn_used(result: FitResult) -> float:
    """Return the conversion factor that the model ran at: the known one, or else the assumed one."""
    return result.e_per_dn or ASSUMED_E_PER_DN


def params_from_dn(values: np.ndarray, e_per_dn: float, stages: int) -> Params:
    """Return `Params` in electrons from values along the last axis in the order of `DN_NAMES`."""
    bias, read_noise, ratio, gain, flux = np.moveaxis(values, -1, 0)
    rate = ratio * stage_probability(gain * e_per_dn, stages)
    return Params(bias * e_per_dn, read_noise * e_per_dn, rate, gain * e_per_dn, flux)


def fitted_point(result: FitResult) -> Maximum:
    """Return the fit's `maximum`. For a loaded fit, which has none, it is rebuilt from the estimates."""
    if result.maximum is not None:
        return result.maximum
    e_per_dn, values = e_per_dn_used(result), [result.parameters[name].value for name in DN_NAMES]
    params = params_from_dn(np.array(values), e_per_dn, result.stages)
    if np.isnan(params.gain):
        # Only the read noise was fitted. With no charge, any gain gives the same distribution.
        params = params._replace(register_cic=0.0, gain=2.0, flux=0.0)
    bias, flux = result.frames["bias_dn"] * e_per_dn, result.frames.get("flux", params.flux)
    return Maximum(params._replace(bias=bias, flux=flux), result.cic_per_flux)
