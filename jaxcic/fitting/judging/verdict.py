"""Whether a fit has measured a gain, and what its user should be warned of."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxcic.fitting.judging import evidence
from jaxcic.fitting.problem import CIC_PER_FLUX_PRIOR, CIC_RATIO_PRIOR
from jaxcic.histogram.public import Histogram
from jaxcic.params import Params
from jaxcic.results.fit_result import DN_NAMES, Estimate, FitResult, working_e_per_dn

# Twice the log-likelihood by which a fit must beat read noise alone: about 5 σ for three parameters.
_DETECTION = 32.0
# With more electrons a pixel than this, under 0.1 % of the pixels are empty and show the bias.
LIT_FLUX = 7.0
_NO_EMPTY_PIXELS = 4.0
# A difference in χ² of 3 σ.
_CONVINCING = 9.0
# An excess χ² for each pixel: the model is then off by over a tenth in the typical pixel's bin.
_GROSS = 0.02
# Beyond this relative error, one that was widened for a misfit, or a scene's, is not itself to be trusted.
LOOSEST = 0.15
MISFIT = "the model does not describe these pixels"
_MULTIPLICATION = ("gain", "flux", "register_cic", "gain_dn", "cic_ratio")


def judged(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> FitResult:
    """The result with its verdict and warnings, or a fit of read noise alone where no gain is measurable."""
    if not result.parameters["gain_dn"].fixed and not _spoilt(result):
        hist = _histogram(result)
        if (
            reason := _why_not_multiplied(result)
            if hist.levels
            else _why_only_noise(result, read_noise_alone)
        ):
            return without_gain(read_noise_alone(), reason)
    return assessed(result)


def assessed(result: FitResult) -> FitResult:
    """The result with its verdict and warnings, given that its pixels show multiplication.

    Only the first kind of fault is told, since the later ones tend to follow from it.
    """
    against_header, doubts = evidence.against_header(result, _has_plain_peak(result))
    faults = _spoilt(result) or _failed(result) or _unmeasured(result) or against_header
    faults = faults or evidence.against_differences(result) or evidence.unsorted_light(result)
    # The header's own doubt about e⁻/DN is told once.
    told = any("looks inverted" in text for text in faults)
    others = [text for text in result.warnings if not (told and "looks inverted" in text)]
    advice = [] if faults else [*doubts, *misfit(result), *_approximate_errors(result)]
    return without_unseen(replace(result, valid=not faults, warnings=(*faults, *others, *advice)))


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


def _histogram(result: FitResult) -> Histogram:
    assert result.histogram is not None
    return result.histogram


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


def _least_flux(result: FitResult) -> float:
    return float(np.min(result.levels.get("flux", result.parameters["flux"].value)))


def without_unseen(result: FitResult) -> FitResult:
    """Under a bright background only one combination of bias and read noise shows, and no register CIC."""
    if not result.levels:
        return result
    bias, noise, ratio = (result.parameters[name] for name in ("bias_dn", "read_noise_dn", "cic_ratio"))
    lit = _least_flux(result) > _NO_EMPTY_PIXELS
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
    hist = _histogram(result)
    suspect = result.goodness.rejected or not result.converged or hist.faults
    return (
        (evidence.subtracted_dark(hist) if suspect else []) or evidence.processed(hist) or list(hist.faults)
    )


def _failed(result: FitResult) -> list[str]:
    gain, (chi2, dof, _) = result.parameters["gain_dn"], result.goodness
    if gain.fixed and result.converged:
        return []
    remedy = "Look at the residuals with --plot; a --region or a --range may leave the cause out"
    free = not any(each.fixed for each in result.parameters.values())
    if not free:
        remedy = "Check the values that you fixed, or look at the residuals with --plot"
    if result.model == "exact" and (
        is_gross(result)
        or (gain.robust_error and gain.error > max(LOOSEST * gain.value, 2 * (gain.formal_error or np.inf)))
    ):
        return [f"{MISFIT} (χ²/dof = {chi2 / dof:.3g}), from any start. {remedy}"]
    if not result.converged:
        return [
            f"the fit did not converge (estimated distance to the maximum {result.distance:.2g}); "
            "fix the parameters that you know, or look at the histogram with --plot"
        ]
    for name, parts, remedy in (
        (
            "levels",
            "levels of light",
            "If the camera is not linear, give --nonlinearity or a lower --saturation",
        ),
        ("halves", "two halves of the data", "Fit them apart, with --frames or --region"),
    ):
        test = result.checks.get(name)
        if (
            test
            and test.rejected
            and gain.error > max(LOOSEST * gain.value, 2 * (gain.formal_error or np.inf))
        ):
            return [f"the {parts} give different gains (χ² = {test.chi2:.0f} for {test.dof}). {remedy}"]
    return []


def _has_plain_peak(result: FitResult) -> bool:
    """Whether empty pixels and single electrons stand well apart, which only multiplication can do."""
    gain, noise = (result.parameters[name].value for name in ("gain_dn", "read_noise_dn"))
    return _least_flux(result) < 2 and gain > 2 * noise


def _why_not_multiplied(result: FitResult) -> str | None:
    """For frames whose variance may come from light alone."""
    if _has_plain_peak(result):
        return None
    bias, noise = (
        each.value if each.fixed else None
        for each in map(result.parameters.get, ("bias_dn", "read_noise_dn"))
        if each
    )
    support = evidence.multiplication(_histogram(result), result.parameters["gain_dn"].value, bias, noise)
    stated = evidence.multiplication_is_stated(result)
    if support < -_CONVINCING * (3 if stated else 1):
        return "the noise has the skew of plain photon counts, not of multiplied ones"
    if result.levels and support < _CONVINCING and not stated:
        if result.e_per_dn is not None:
            return "the noise rises with the light no faster than it would at a gain of 1"
        return (
            "the noise rises with the light as it would without multiplication, at another e⁻/DN, and the "
            "header states no gain. If the EM gain was on, give --e-per-dn"
        )
    return None


def _relative_error(estimate: Estimate) -> float:
    return estimate.error / estimate.value if estimate.value else np.inf


def _plainly_multiplied(result: FitResult) -> bool:
    """Whether the fit of read noise alone can be spared, because it could not compete."""
    gain, flux, noise = (result.parameters[name] for name in ("gain_dn", "flux", "read_noise_dn"))
    hist = result.histogram
    assert hist is not None
    if result.converged and _relative_error(gain) < 0.1 and _relative_error(flux) < 0.2:
        return gain.value > 2 * noise.value
    level = (result.frames["bias_dn"].max() + 8 * noise.value - hist.first) / hist.step
    far = hist.counts[:, max(int(level) + 1, 0) :].sum()
    return flux.value < 1 and gain.value > 3 * noise.value and far >= 20


def _why_only_noise(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> str | None:
    if _plainly_multiplied(result):
        return _why_not_multiplied(result) if _least_flux(result) > LIT_FLUX else None
    plain = read_noise_alone()
    gain, flux, noise = (result.parameters[name] for name in ("gain_dn", "flux", "read_noise_dn"))
    chi2, dof, _ = result.goodness
    rejected = result.goodness.rejected
    if 2 * (result.log_likelihood - plain.log_likelihood) < _DETECTION * (chi2 / dof if rejected else 1.0):
        return "read noise alone describes the pixels as well"
    # Any slight skew of the read noise can pass for a small gain.
    loose = not _relative_error(gain) < 1 / 3
    small = gain.value < noise.value * (3 if loose else rejected)
    if flux.value < LIT_FLUX and small:
        return "the pixels are not quite Gaussian, but show no tail from which to measure a gain"
    return None


def _unmeasured(result: FitResult) -> list[str]:
    gain, flux = result.parameters["gain_dn"], result.parameters["flux"]
    loose = [name for name in ("bias_dn", "read_noise_dn", "cic_ratio") if not result.parameters[name].fixed]
    to_fix = " ".join("--fix register_cic=0" if name == "cic_ratio" else f"--fix {name}=…" for name in loose)
    if gain.fixed:
        return []
    if result.levels and not _relative_error(gain) < LOOSEST:
        remedy = (
            f", or take what darks give: {to_fix}" if _least_flux(result) > _NO_EMPTY_PIXELS and loose else ""
        )
        return [
            f"these frames fix the gain only to {min(_relative_error(gain), 9.99):.0%}, too loosely "
            f"for its error to hold. Use more frames, or a wider range of light{remedy}"
        ]
    if not result.levels and flux.value > LIT_FLUX and loose and not _relative_error(gain) < 0.05:
        return [
            "there is no zero-electron peak, so gain and flux cannot be told apart from the rest; "
            f"take those from darks and fix them: {to_fix}"
        ]
    if not _relative_error(gain) < 1:
        remedy = f", or fix what you know: {to_fix}" if loose else ""
        return [
            f"the gain cannot be told apart from the flux: its error is as large as itself. "
            f"Use more pixels{remedy}"
        ]
    if gain.at_bound or np.log(gain.value * working_e_per_dn(result)) < 3 * _relative_error(gain):
        return ["no multiplication measurable: the gain is on a bound, or within its errors of 1"]
    return []


def misfit(result: FitResult) -> list[str]:
    """A warning where a test fails, but the wider errors still hold."""
    gain, (chi2, dof, _) = result.parameters["gain_dn"], result.goodness
    widened = (
        f"the gain's error was widened {gain.error / gain.formal_error:.2g} times"
        if gain.formal_error
        else "the errors allow"
    )
    if result.goodness.rejected:
        worst = max(
            [result.goodness, *(each for each in result.checks.values() if each.dof)],
            key=lambda each: each.chi2 / each.dof,
        )
        why = "Look at the residuals with --plot"
        if result.model != "exact":
            why = f"Likely cause: the {result.model} model's approximations (try the exact model)"
        return [
            f"the fit is rejected (χ²/dof = {chi2 / dof:.3g}, at worst {worst.chi2 / worst.dof:.3g}), "
            f"and {widened} for that. {why}"
        ]
    return [
        f"the gain differs between the {name} (χ² = {test.chi2:.0f} for {test.dof}), and {widened} for that"
        for name, test in result.checks.items()
        if name in ("levels", "halves") and test.rejected
    ]


def _approximate_errors(result: FitResult) -> list[str]:
    """Where symmetric errors from the curvature do not hold, and where the unknown e⁻/DN matters."""
    gain, ratio, flux, noise = (
        result.parameters[name] for name in ("gain_dn", "cic_ratio", "flux", "read_noise_dn")
    )
    remedy = "use a profile interval (jaxcic compare) or a posterior (jaxcic sample)"
    notes = []
    if result.levels:
        return []
    if not ratio.fixed and ratio.value < 3 * ratio.error:
        notes.append(f"register CIC is consistent with 0, where symmetric errors do not hold; {remedy}")
    elif not ratio.fixed and ratio.value > 1 - 3 * ratio.error:
        notes.append(f"register CIC is near its bound Q = P, where symmetric errors do not hold; {remedy}")
    if gain.error > 0.1 * gain.value or flux.error > 0.25 * flux.value:
        notes.append(f"gain or flux is too loosely measured for symmetric errors to hold; {remedy}")
    if noise.at_bound:
        notes.append("the read noise is at the least that the models support, a quarter of a bin")
    if result.e_per_dn is None and result.model == "exact" and not gain.fixed and gain.value < 5:
        notes.append(
            f"at so low a gain the result depends on e⁻/DN, here assumed to be {working_e_per_dn(result):g}; "
            "give the camera's own with --e-per-dn"
        )
    return notes
