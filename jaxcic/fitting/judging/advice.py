"""The warnings that go with a valid fit, which is one whose gain can be quoted with its error.

`error_budget` holds the terms of the gain's error. A result has `levels` (of brightness) if its light is
uneven. `cic_ratio` is Q/P: the chance that a gain stage makes a charge over the chance that it doubles one.
"""

import math
from collections.abc import Iterable, Iterator

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.fitting.judging.multiplication import header_shows_emccd, resolves_electrons
from jaxcic.histogram.levels import PRNU
from jaxcic.results.fit_result import FitResult, e_per_dn_used, fitted_histogram, relative_error
from jaxcic.significance import significant

_SMALL_BESIDE_GAIN = 0.01  # An error term under this share of the gain is small: a register drifts as much.
_SMALL_BESIDE_ERROR = 0.42  # So is one under this share of the whole error, which it raises by only a tenth.
# Beyond these relative errors, the two sides of a profile interval differ by about a fifth.
_SYMMETRIC_GAIN, _SYMMETRIC_FLUX = 0.1, 0.25
# Below this many DN per electron, the excess noise factor makes gain_dn depend on the assumed e⁻/DN.
_LOW_GAIN_DN = 5.0
# The parts whose gains are compared, and the remedy if they differ. The halves are those of the recording.
PARTS = {
    "levels": ("levels of light", "If the camera is not linear, give --nonlinearity or a lower --saturation"),
    "halves": ("two halves of the data", "Fit them apart, with --frames or --region"),
}


def cautions(result: FitResult) -> Iterator[Diagnostic]:
    yield from _misfit(result)
    yield from _response_scatter(result)
    yield from _assumed_emccd(result)
    if not result.levels:
        yield from _asymmetric_errors(result)
        yield from _model_limits(result)


def without_symmetry_warnings(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return the diagnostics less the warning about symmetric errors, which an interval makes needless."""
    return tuple(each for each in diagnostics if each.code != "asymmetric_errors")


def _assumed_emccd(result: FitResult) -> Iterator[Diagnostic]:
    """Yield a diagnostic for lit frames if no header names an EMCCD, since their pixels cannot prove one."""
    if header_shows_emccd(fitted_histogram(result)) or result.parameters["gain_dn"].fixed:
        return
    if not resolves_electrons(result):
        yield warning(
            "assumed_emccd",
            "no header states an EM gain, and the gain rests on the noise of lit pixels. A mean of N frames "
            "looks the same with 1/N of the gain. Check that these frames are raw, or fit darks",
        )
    elif result.levels:
        message = "no header states an EM gain, and a photomultiplier or an intensifier gives similar pixels"
        yield info("assumed_emccd", message)


def misfits(result: FitResult) -> bool:
    """Return whether χ² rejects the fit, overall or in wide bins, where a smooth misfit shows first."""
    return result.goodness.rejected or ("wide" in result.checks and result.checks["wide"].rejected)


def _misfit(result: FitResult) -> Iterator[Diagnostic]:
    """Yield a diagnostic for a failed test that the widened error allows for."""
    differing = [name for name in PARTS if name in result.checks and result.checks[name].rejected]
    if not (misfits(result) or differing):
        return
    gain, term = result.parameters["gain_dn"], result.error_budget.get("misfit", 0.0)
    allowed = "the errors allow" if gain.fixed else f"the gain's error includes {term / gain.value:.1%}"
    if not gain.fixed and term < max(_SMALL_BESIDE_GAIN * gain.value, _SMALL_BESIDE_ERROR * gain.error):
        message = "the pixels depart slightly from the model, by too little to move the gain"
        yield info("small_misfit", message, term_dn=term)
    elif misfits(result):
        remedy = "Look at the residuals with --plot"
        if result.model != "exact":
            remedy = f"Likely cause: the {result.model} model's approximations (try the exact model)"
        yield warning("misfit", f"the fit is rejected, and {allowed} for that. {remedy}", term_dn=term)
    else:
        parts, remedy = PARTS[differing[0]]
        message = f"the gain differs between the {parts}, and {allowed} for that. {remedy}"
        yield warning("gain_differs", message, term_dn=term)


def _response_scatter(result: FitResult) -> Iterator[Diagnostic]:
    """Yield a warning if the term for PRNU makes up over half of the gain's variance, and is not small."""
    gain, term = result.parameters["gain_dn"], result.error_budget.get("response_scatter", 0.0)
    if term > max(gain.error / math.sqrt(2), _SMALL_BESIDE_GAIN * gain.value):
        yield warning(
            "response_scatter",
            f"one frame cannot tell the pixels' unequal response (PRNU) from noise. A PRNU of {PRNU:.0%} "
            f"would raise the gain by {term / gain.value:.0%}, which its error includes. Give several frames",
            term_dn=term,
        )


def _asymmetric_errors(result: FitResult) -> Iterator[Diagnostic]:
    gain, ratio, flux = (result.parameters[name] for name in ("gain_dn", "cic_ratio", "flux"))
    reasons = []
    if not ratio.fixed and not significant(ratio.value, ratio.error):
        reasons.append("register CIC is consistent with 0")
    elif not ratio.fixed and not significant(1 - ratio.value, ratio.error):
        reasons.append("register CIC is near its bound Q = P")
    loose = relative_error(gain) > _SYMMETRIC_GAIN or flux.error > _SYMMETRIC_FLUX * flux.value
    # A profile interval would not help where the term for an assumed PRNU is half of the error or more.
    if loose and result.error_budget.get("response_scatter", 0.0) < gain.error / 2:
        reasons.append("gain or flux is loosely measured")
    if reasons:
        yield warning(
            "asymmetric_errors",
            f"{' and '.join(reasons)}, so symmetric errors do not hold; "
            "use a profile interval (jaxcic compare) or a posterior (jaxcic sample)",
        )


def _model_limits(result: FitResult) -> Iterator[Diagnostic]:
    gain = result.parameters["gain_dn"]
    if result.parameters["read_noise_dn"].at_bound:
        message = "the read noise is at the least that the models support, a quarter of a bin"
        yield warning("read_noise_at_bound", message)
    if result.e_per_dn is None and result.model == "exact" and not gain.fixed and gain.value < _LOW_GAIN_DN:
        yield warning(
            "assumed_conversion",
            f"at so low a gain the result depends on e⁻/DN, here assumed to be {e_per_dn_used(result):g}; "
            "give the camera's own with --e-per-dn",
            e_per_dn=e_per_dn_used(result),
        )
