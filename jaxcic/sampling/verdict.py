"""Whether a posterior may be drawn, and whether it has measured the gain."""

from dataclasses import replace

import numpy as np

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.fitting.judging.advice import without_symmetry_warnings
from jaxcic.fitting.judging.verdict import assessed, is_gross, refused
from jaxcic.histogram.guesses import LIT_FLUX
from jaxcic.results.fit_result import Estimate, Fault, FitResult, working_point

# The ratio of the ends of the gain's interval at which, as a log-normal, its error is as large as itself.
_WIDEST_GAIN = 25.0
# An interval that comes this near to a gain of 1 is set by that bound, and not by the data.
_LEAST_GAIN = 1.05
# A fit that stops short with at least this relative error in the gain is taken to be on a nearly flat ridge.
_RIDGE_ERROR = 1 / 3


def worth_sampling(best: FitResult, has_priors: bool) -> bool:
    """Return whether the fit is valid, or only so loose that a posterior might yet be."""
    gain = best.parameters["gain_dn"]
    if best.valid or np.isnan(gain.value):
        return best.valid
    on_a_ridge = best.fault is Fault.UNCONVERGED and gain.error > _RIDGE_ERROR * gain.value
    loose = on_a_ridge or best.fault is Fault.LOOSE
    # Under light the draws would only wander along the ridge, unless priors close it.
    lit = bool(best.levels) or working_point(best).params.flux > LIT_FLUX
    return loose and not is_gross(best) and (has_priors or not lit)


def judged(
    best: FitResult,
    parameters: dict[str, Estimate],
    gains: np.ndarray,
    limit: float,
    unconverged: Diagnostic | None,
) -> tuple[Diagnostic, ...]:
    """Return a posterior's diagnostics. `limit` is our own upper bound on the drawn `gains`."""
    if not best.valid:
        # The fit reported only its imprecision, which may have hidden other errors.
        best = assessed(replace(best, parameters=parameters, converged=True))
    if unconverged and best.valid:
        # More draws will mend this, and the fit's warnings will then still hold.
        return (unconverged, *without_symmetry_warnings(best.diagnostics))
    cause = unconverged or (None if parameters["gain_dn"].fixed else _unmeasured(gains, limit))
    return without_symmetry_warnings((refused(best, cause) if cause else best).diagnostics)


def _unmeasured(gains: np.ndarray, limit: float) -> Diagnostic | None:
    low, high = np.quantile(gains, [0.025, 0.975])
    if high > limit / 2:
        cause = "its posterior runs up to the greatest gain allowed"
    elif low < _LEAST_GAIN:
        cause = "its posterior runs down to 1"
    elif high > _WIDEST_GAIN * low:
        cause = f"its 95 % interval spans a factor of {high / low:.0f}"
    else:
        return None
    return error("imprecise_gain", f"the gain is not measured: {cause}. Use more pixels, or give it a prior")
