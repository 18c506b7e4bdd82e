"""Whether a fit has measured a gain, and if not, why."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxcic.fitting.judging import advice, evidence
from jaxcic.fitting.judging.multiplication import LIT_FLUX, has_plain_peak, least_flux, why_unmultiplied
from jaxcic.fitting.problem import CIC_PER_FLUX_PRIOR, CIC_RATIO_PRIOR
from jaxcic.frames.settings import INVERTED
from jaxcic.params import Params
from jaxcic.results.fit_result import (
    DN_NAMES,
    Estimate,
    Fault,
    FitResult,
    fitted_histogram,
    relative_error,
    working_e_per_dn,
)

_NO_EMPTY_PIXELS = 4.0
# An excess χ² for each pixel: the model is then off by over a tenth in the typical pixel's bin.
_GROSS = 0.02
# Beyond this relative error, one that was widened for a misfit, or a scene's, is not itself to be trusted.
LOOSEST = 0.15
_MULTIPLICATION = ("gain", "flux", "register_cic", "gain_dn", "cic_ratio")
_PARTS = {
    "levels": ("levels of light", "If the camera is not linear, give --nonlinearity or a lower --saturation"),
    "halves": ("two halves of the data", "Fit them apart, with --frames or --region"),
}


def judged(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> FitResult:
    """The result with its verdict and warnings, or a fit of read noise alone where no gain is measurable."""
    settled = result.parameters["gain_dn"].fixed or _spoilt(result)
    reason = None if settled else why_unmultiplied(result, read_noise_alone)
    return without_gain(read_noise_alone(), reason) if reason else assessed(result)


def assessed(result: FitResult) -> FitResult:
    """The result with its verdict and warnings, given that its pixels show multiplication."""
    against_header, doubts = evidence.against_header(result, has_plain_peak(result))
    found = (each for each in _faults(result, against_header) if each[1])
    kind, faults = next(found, (None, []))
    # The header's own doubt about e⁻/DN is told once.
    told = any(INVERTED in text for text in faults)
    others = [text for text in result.warnings if text not in faults and not (told and INVERTED in text)]
    notes = [] if faults else [*doubts, *advice.misfit(result), *advice.approximate_errors(result)]
    return without_unseen(replace(result, valid=not faults, fault=kind, warnings=(*faults, *others, *notes)))


def _faults(result: FitResult, against_header: list[str]) -> Iterator[tuple[Fault, list[str]]]:
    """Each kind, with any messages. Only the first is told, since later ones tend to follow from it."""
    yield Fault.PIXELS, _spoilt(result)
    if result.parameters["gain_dn"].fixed and result.converged:
        return
    yield Fault.PIXELS, _peak_cut_away(result)
    yield Fault.MISFIT, _gross_misfit(result)
    yield Fault.UNCONVERGED, _unconverged(result)
    yield Fault.PIXELS, _disagreement(result)
    yield Fault.LOOSE, _too_loose(result)
    yield Fault.PIXELS, against_header
    yield Fault.PIXELS, evidence.against_differences(result)
    yield Fault.PIXELS, evidence.unsorted_light(result)


def without_gain(plain: FitResult, reason: str) -> FitResult:
    """A fit of read noise alone, with every parameter of the multiplication marked unknown."""
    message = (
        f"no multiplication measurable: {reason}. "
        "Only bias and read noise are given, and they include any signal. "
        "If these frames are lit, take those two from darks: --fix bias_dn=… --fix read_noise_dn=…"
    )
    return replace(_unknown(plain, _MULTIPLICATION), valid=False, warnings=(message, *plain.warnings))


def is_gross(result: FitResult) -> bool:
    """Whether the model is far from the pixels, however many, or a parameter is on an absurd bound."""
    chi2, dof, _ = result.goodness
    gain, ratio, noise = (result.parameters[name] for name in ("gain_dn", "cic_ratio", "read_noise_dn"))
    absurd = gain.at_bound or (noise.at_bound and not result.levels) or (ratio.at_bound and ratio.value > 0)
    return result.goodness.rejected and (absurd or chi2 - dof > _GROSS * result.pixels + 6 * np.sqrt(2 * dof))


def _unknown(result: FitResult, names: Collection[str]) -> FitResult:
    def blanked(matrix: np.ndarray, order: Sequence[str]) -> np.ndarray:
        lost = np.array([name in names for name in order])
        return np.where(lost[:, None] | lost, np.nan, matrix)

    return replace(
        result,
        parameters=result.parameters | dict.fromkeys(names, Estimate(np.nan, np.nan)),
        covariance=blanked(result.covariance, Params._fields),
        covariance_dn=blanked(result.covariance_dn, DN_NAMES),
    )


def without_unseen(result: FitResult) -> FitResult:
    """Under a bright background only one combination of bias and read noise shows, and no register CIC."""
    if not result.levels:
        return result
    bias, noise, ratio = (result.parameters[name] for name in ("bias_dn", "read_noise_dn", "cic_ratio"))
    lit = least_flux(result) > _NO_EMPTY_PIXELS
    no_bias = bias.error > noise.value * (0.1 if lit else 1.0)
    no_noise = noise.error > noise.value * (0.1 if lit else 0.3) or (noise.at_bound and (lit or no_bias))
    no_noise |= no_bias and not noise.fixed
    names = ["bias", "bias_dn", "flux"] * no_bias + ["read_noise", "read_noise_dn"] * no_noise
    names += ["register_cic", "cic_ratio"] * (
        not ratio.fixed and (no_bias or ratio.error > CIC_RATIO_PRIOR / 2)
    )
    result = _unknown(result, names)
    if (
        "cic_per_flux" in result.parameters
        and result.parameters["cic_per_flux"].error > 0.8 * CIC_PER_FLUX_PRIOR
    ):
        result = replace(
            result, parameters={k: v for k, v in result.parameters.items() if k != "cic_per_flux"}
        )
    if not no_bias:
        return result
    note = (
        "the background leaves no pixel empty, so the bias, read noise and flux are not measured. "
        "The gain is from the rise of the noise with the light. Darks in `jaxcic joint` give the rest"
    )
    blank = {name: np.full_like(values, np.nan) for name, values in result.frames.items()}
    fluxes = {name: np.full_like(result.levels[name], np.nan) for name in ("flux", "flux_error")}
    warnings = (*result.warnings, *[note] * result.valid)
    return replace(result, frames=blank, levels=result.levels | fluxes, warnings=warnings)


def _spoilt(result: FitResult) -> list[str]:
    """What is wrong with the pixels themselves."""
    hist = fitted_histogram(result)
    suspect = result.goodness.rejected or not result.converged or hist.faults
    return (
        (evidence.subtracted_dark(hist) if suspect else []) or evidence.processed(hist) or list(hist.faults)
    )


def _overstretched(gain: Estimate) -> bool:
    """Whether a widened error is too wide to be trusted itself."""
    return gain.error > max(LOOSEST * gain.value, 2 * (gain.formal_error or np.inf))


def _gross_misfit(result: FitResult) -> list[str]:
    gain, (chi2, dof, _) = result.parameters["gain_dn"], result.goodness
    if result.model != "exact" or not (is_gross(result) or (gain.robust_error and _overstretched(gain))):
        return []
    remedy = "Look at the residuals with --plot; a --region or a --range may leave the cause out"
    if any(each.fixed for each in result.parameters.values()):
        remedy = "Check the values that you fixed, or look at the residuals with --plot"
    return [f"the model does not describe these pixels (χ²/dof = {chi2 / dof:.3g}), from any start. {remedy}"]


def _unconverged(result: FitResult) -> list[str]:
    if result.converged:
        return []
    return [
        f"the fit did not converge (estimated distance to the maximum {result.distance:.2g}); "
        "fix the parameters that you know, or look at the histogram with --plot"
    ]


def _disagreement(result: FitResult) -> list[str]:
    for name, (parts, remedy) in _PARTS.items():
        test = result.checks.get(name)
        if test and test.rejected and _overstretched(result.parameters["gain_dn"]):
            return [f"the {parts} give different gains (χ² = {test.chi2:.0f} for {test.dof}). {remedy}"]
    return []


def _peak_cut_away(result: FitResult) -> list[str]:
    """Counts that only fall from a cut may be half a peak. If no such fit holds, they are a tail alone."""
    hist, noise = fitted_histogram(result), result.parameters["read_noise_dn"]
    if result.levels or not hist.cut_below:
        return []
    counts = hist.counts.sum(axis=0)
    first = int(np.argmax(counts > 0))
    holds = result.parameters["bias_dn"].fixed or not (
        result.goodness.rejected or relative_error(noise) > 1 / 3
    )
    if holds or counts.argmax() > first + 1:
        return []
    return [
        f"the pixels below {hist.values[first]:g} DN were cut or set to one value, and with them the "
        "peak of empty pixels. Fit raw frames, or take from darks: --fix bias_dn=… --fix read_noise_dn=…"
    ]


def _too_loose(result: FitResult) -> list[str]:
    gain, flux = result.parameters["gain_dn"], result.parameters["flux"]
    free = [name for name in ("bias_dn", "read_noise_dn", "cic_ratio") if not result.parameters[name].fixed]
    to_fix = " ".join("--fix register_cic=0" if name == "cic_ratio" else f"--fix {name}=…" for name in free)
    if result.levels and not relative_error(gain) < LOOSEST:
        remedy = f", or take what darks give: {to_fix}" * bool(least_flux(result) > _NO_EMPTY_PIXELS and free)
        return [
            f"these frames fix the gain only to {min(relative_error(gain), 9.99):.0%}, too loosely "
            f"for its error to hold. Use more frames, or a wider range of light{remedy}"
        ]
    if not result.levels and flux.value > LIT_FLUX and free and not relative_error(gain) < 0.05:
        return [
            "there is no zero-electron peak, so gain and flux cannot be told apart from the rest; "
            f"take those from darks and fix them: {to_fix}"
        ]
    if not relative_error(gain) < 1:
        remedy = f", or fix what you know: {to_fix}" if free else ""
        return [
            f"the gain cannot be told apart from the flux: its error is as large as itself. "
            f"Use more pixels{remedy}"
        ]
    if gain.at_bound or np.log(gain.value * working_e_per_dn(result)) < 3 * relative_error(gain):
        return ["no multiplication measurable: the gain is on a bound, or within its errors of 1"]
    return []
