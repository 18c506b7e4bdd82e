"""Whether a fit has measured a gain, and what its user should be warned of."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxcic.results.fit_result import Estimate, FitResult, working_e_per_dn

# Twice the log-likelihood by which a fit must beat read noise alone: about 5 σ for three parameters.
_DETECTION = 32.0
# With more electrons a pixel than this, under 0.1 % of the pixels are empty and show the bias.
LIT_FLUX = 7.0
_MULTIPLICATION = ("gain", "flux", "register_cic", "gain_dn", "cic_ratio")


def judged(result: FitResult, read_noise_alone: Callable[[], FitResult]) -> FitResult:
    """The result with its verdict and warnings, or a fit of read noise alone where no gain is measurable."""
    gain = result.parameters["gain_dn"]
    if not gain.fixed and not _plainly_multiplied(result):
        plain = read_noise_alone()
        if reason := _why_not_multiplied(result, plain):
            return without_gain(plain, reason)
    return assessed(result)


def assessed(result: FitResult) -> FitResult:
    """The result with its verdict and warnings, given that its pixels show multiplication."""
    faults = [] if result.converged else [_not_converged(result)]
    faults += _unmeasured(result)
    advice = _approximate_errors(result) if not faults else []
    return replace(result, valid=not faults, warnings=(*faults, *result.warnings, *misfit(result), *advice))


def without_gain(plain: FitResult, reason: str) -> FitResult:
    """A fit of read noise alone, with every parameter of the multiplication marked unknown."""
    unknown = dict.fromkeys(_MULTIPLICATION, Estimate(np.nan, np.nan))
    message = (
        f"no multiplication measurable: {reason}. "
        "Only bias and read noise are given, and they include any signal. "
        "If these frames are lit, take those two from darks: --fix bias_dn=… --fix read_noise_dn=…"
    )
    blank = np.where(np.outer(*[np.arange(5) < 2] * 2), 0.0, np.nan)
    return replace(
        plain,
        valid=False,
        parameters=plain.parameters | unknown,
        covariance=plain.covariance + blank,
        covariance_dn=plain.covariance_dn + blank,
        warnings=(message, *plain.warnings, *misfit(plain)),
    )


def _relative_error(estimate: Estimate) -> float:
    return estimate.best_error / estimate.value if estimate.value else np.inf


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


def _why_not_multiplied(result: FitResult, plain: FitResult) -> str | None:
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


def _not_converged(result: FitResult) -> str:
    return (
        f"the fit did not converge (estimated distance to the maximum {result.distance:.2g}); "
        "fix the parameters that you know, or look at the histogram with --plot"
    )


def _unmeasured(result: FitResult) -> list[str]:
    gain, flux = result.parameters["gain_dn"], result.parameters["flux"]
    loose = [name for name in ("bias_dn", "read_noise_dn", "cic_ratio") if not result.parameters[name].fixed]
    to_fix = " ".join("--fix register_cic=0" if name == "cic_ratio" else f"--fix {name}=…" for name in loose)
    if gain.fixed:
        return []
    if flux.value > LIT_FLUX and loose and not _relative_error(gain) < 0.05:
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
    if not result.goodness.rejected:
        return []
    chi2, dof, _ = result.goodness
    kinds = {each.kind for each in result.findings}
    causes = [text for kind, text in _CAUSES.items() if kind in kinds]
    if result.model != "exact":
        causes.append(f"the {result.model} model's approximations (try the exact model)")
    why = f"Likely cause: {'; '.join(causes)}" if causes else "Look at the residuals with --plot"
    return [
        f"the fit is rejected (χ²/dof = {chi2 / dof:.3g} over {dof} degrees of freedom), "
        f"so the formal errors are too small; robust_error allows for the misfit. {why}"
    ]


_CAUSES = {
    "converter_codes": "the converter's codes have unequal widths, which no smooth model can follow",
    "varying_light": "the light varies between frames (fit a flux per frame with `jaxcic joint`)",
    "uneven_illumination": "the illumination is uneven (choose an even --region)",
}


def _approximate_errors(result: FitResult) -> list[str]:
    """Where symmetric errors from the curvature do not hold, and where the unknown e⁻/DN matters."""
    gain, ratio, flux, noise = (
        result.parameters[name] for name in ("gain_dn", "cic_ratio", "flux", "read_noise_dn")
    )
    remedy = "use a profile interval (jaxcic compare) or a posterior (jaxcic sample)"
    notes = []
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
