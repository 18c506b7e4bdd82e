"""The warnings that go with a valid fit."""

import math
from collections.abc import Iterable, Iterator

from jaxcic.diagnostics import Diagnostic, info, warning
from jaxcic.fitting.judging.error_budget import PRNU
from jaxcic.results.fit_result import FitResult, relative_error, working_e_per_dn
from jaxcic.significance import significant

# A misfit cannot move the gain if its term in the budget is under the first share of the gain, which is about
# what a register drifts by, or under the second share of the whole error, which it then raises by a tenth.
_SMALL_BESIDE_GAIN, _SMALL_BESIDE_ERROR = 0.01, 0.42
# Beyond these relative errors, the two sides of a profile interval differ by about a fifth.
_SYMMETRIC_GAIN, _SYMMETRIC_FLUX = 0.1, 0.25
# Below this many DN per electron, the excess noise factor makes gain_dn depend on the assumed e⁻/DN.
_LOW_GAIN_DN = 5.0
PARTS = {"levels": "levels of light", "halves": "two halves of the data"}


def cautions(result: FitResult) -> Iterator[Diagnostic]:
    """Yield what the user of a valid fit should know about its errors."""
    yield from _misfit(result)
    yield from _response_scatter(result)
    if not result.levels:
        yield from _asymmetric_errors(result)
        yield from _model_limits(result)


def without_symmetry_warnings(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return the diagnostics less the warning about symmetric errors, which an interval makes needless."""
    return tuple(each for each in diagnostics if each.code != "asymmetric_errors")


def _misfit(result: FitResult) -> Iterator[Diagnostic]:
    """Yield a diagnostic for a failed test that the widened error allows for."""
    differing = [name for name in PARTS if name in result.checks and result.checks[name].rejected]
    if not (result.goodness.rejected or differing):
        return
    gain, term = result.parameters["gain_dn"], result.error_budget.get("misfit", 0.0)
    allowed = f"the gain's error includes {term / gain.value:.1%} for that"
    if gain.fixed:
        allowed = "the errors allow for that"
    seen = f"the fit is rejected (χ²/dof = {result.goodness.chi2 / max(result.goodness.dof, 1):.3g})"
    if not result.goodness.rejected:
        seen = f"the gain differs between the {PARTS[differing[0]]}"
    if not gain.fixed and term < max(_SMALL_BESIDE_GAIN * gain.value, _SMALL_BESIDE_ERROR * gain.error):
        message = f"the pixels depart slightly from the model, and {allowed}"
        yield info("small_misfit", message, term_dn=term)
    elif not result.goodness.rejected:
        yield warning("gain_differs", f"{seen}, and {allowed}", term_dn=term)
    elif result.model == "exact":
        yield warning("misfit", f"{seen}, and {allowed}. Look at the residuals with --plot", term_dn=term)
    else:
        cause = f"Likely cause: the {result.model} model's approximations (try the exact model)"
        yield warning("misfit", f"{seen}, and {allowed}. {cause}", term_dn=term)


def _response_scatter(result: FitResult) -> Iterator[Diagnostic]:
    """Yield a warning if the allowance for PRNU makes up most of the variance."""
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
    # No interval is better than a symmetric one where an allowance sets the error.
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
            f"at so low a gain the result depends on e⁻/DN, here assumed to be {working_e_per_dn(result):g}; "
            "give the camera's own with --e-per-dn",
            e_per_dn=working_e_per_dn(result),
        )
