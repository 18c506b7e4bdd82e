"""Whether a posterior is worth drawing, has converged, and measures the gain.

`best` is the maximum-likelihood fit. It is valid if its gain can be quoted with its error. The ridge is the
direction in which the likelihood hardly changes, as a higher gain is traded for less charge.
"""

from dataclasses import replace

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from jaxcic.diagnostics import Diagnostic, error
from jaxcic.fitting.judging.advice import without_symmetry_warnings
from jaxcic.fitting.judging.failures import is_gross
from jaxcic.fitting.judging.verdict import assessed, refused
from jaxcic.histogram.guesses import LIT_FLUX
from jaxcic.results.fit_result import Estimate, Fault, FitResult, fitted_point

# The limits on R-hat and on the effective sample size that Vehtari et al. (2021) recommend.
_R_HAT_LIMIT, _LEAST_ESS = 1.01, 400
# Among hundreds of frames, chance alone would take some bias past the stricter limit.
_FRAME_R_HAT_LIMIT = 1.05
# If the ends of a log-normal's 95 % interval are in about this ratio, its standard deviation equals its mean.
_WIDEST_GAIN = 25.0
# An interval that comes this near to a gain of 1 is set by that bound, and not by the data.
_LEAST_GAIN = 1.05
# An unconverged fit with more than this relative error in the gain is taken to be on a nearly flat ridge.
_RIDGE_ERROR = 1 / 3


def worth_sampling(best: FitResult, has_priors: bool) -> bool:
    """Return whether the fit is valid, or fails only by an imprecision that a posterior may overcome."""
    gain = best.parameters["gain_dn"]
    if best.valid or np.isnan(gain.value):
        return best.valid
    on_a_ridge = best.fault is Fault.UNCONVERGED and gain.error > _RIDGE_ERROR * gain.value
    loose = on_a_ridge or best.fault is Fault.LOOSE
    # Where hardly any pixel is empty, the draws would only wander along the ridge, unless priors end it.
    lit = bool(best.levels) or fitted_point(best).params.flux > LIT_FLUX  # Uneven light has `levels`.
    return loose and not is_gross(best) and (has_priors or not lit)


def r_hat_and_ess(draws: np.ndarray) -> tuple[float, float]:
    """Return the rank-normalised R-hat and bulk effective size (Vehtari et al. 2021) of (chains, draws)."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    if not np.ptp(split, axis=1).any():
        return np.inf, 1.0  # The chains never moved.
    bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    with np.errstate(all="ignore"):
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
        # Draws that alternate about the mean can make the estimated correlation time negative. As in Stan,
        # the effective size of N draws is limited to N·log₁₀N.
        time = max(split.size / effective_sample_size(bulk), 1 / np.log10(split.size))
    return float(r_hat), float(split.size / time)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Return the normal quantile of each draw's rank (Blom's formula). Tied draws share their mean rank."""
    _, inverse, repeats = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(repeats) - (repeats - 1) / 2)[inverse]
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def convergence_error(
    parameters: dict[str, Estimate], biases: np.ndarray, divergences: int
) -> Diagnostic | None:
    """Return the error, if the chains have not converged. `biases` has the shape (chains, draws, frames)."""
    r_hats = {name: each.r_hat for name, each in parameters.items() if each.r_hat is not None}
    sizes = {name: each.ess for name, each in parameters.items() if each.ess is not None}
    worst, scarcest = max(r_hats, key=r_hats.__getitem__), min(sizes, key=sizes.__getitem__)
    signs = []
    if not r_hats[worst] < _R_HAT_LIMIT:
        signs.append(f"R-hat of {worst} is {r_hats[worst]:.3f}, not under {_R_HAT_LIMIT}")
    elif "bias_dn" in r_hats:
        frames = np.max([r_hat_and_ess(each)[0] for each in np.moveaxis(biases, -1, 0)])
        if not frames < _FRAME_R_HAT_LIMIT:
            signs.append(f"R-hat of one frame's bias is {frames:.3f}")
    if not sizes[scarcest] > _LEAST_ESS:
        signs.append(f"the effective size of {scarcest} is {sizes[scarcest]:.0f}, not over {_LEAST_ESS}")
    if divergences:
        signs.append(f"{divergences} of the trajectories diverged")
    remedy = "Take more draws or a longer warm-up, or fix the parameters that you know"
    message = f"the chains have not converged: {'; '.join(signs)}. {remedy}"
    return error("chains_not_converged", message, divergences=divergences) if signs else None


def judged(
    best: FitResult,
    parameters: dict[str, Estimate],
    gains: np.ndarray,
    limit: float,
    unconverged: Diagnostic | None,
) -> tuple[Diagnostic, ...]:
    """Return a posterior's diagnostics. `limit` is the default prior's upper bound on the `gains`."""
    if not best.valid:
        # The fit reported only its imprecision, which may have hidden other errors.
        best = assessed(replace(best, parameters=parameters, converged=True))
    if unconverged and best.valid:
        # More draws will mend this, and the fit's warnings will then still hold.
        return (unconverged, *without_symmetry_warnings(best.diagnostics))
    cause = unconverged or (None if parameters["gain_dn"].fixed else _unmeasured(gains, limit))
    return without_symmetry_warnings((refused(best, cause) if cause else best).diagnostics)


def _unmeasured(gains: np.ndarray, limit: float) -> Diagnostic | None:
    """Return the error, if the gain's 95 % interval is set by a bound or is too wide to quote."""
    low, high = np.quantile(gains, [0.025, 0.975])
    if high > limit / 2:  # Within a factor of 2, the bound is taken to shape the interval.
        cause = "its posterior runs up to the greatest gain allowed"
    elif low < _LEAST_GAIN:
        cause = "its posterior runs down to 1"
    elif high > _WIDEST_GAIN * low:
        cause = f"its 95 % interval spans a factor of {high / low:.0f}"
    else:
        return None
    return error("imprecise_gain", f"the gain is not measured: {cause}. Use more pixels, or give it a prior")
