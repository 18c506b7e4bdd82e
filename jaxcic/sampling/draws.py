"""From draws to a `Posterior`: means, intervals, convergence, and the verdict on whether the gain is valid.

`best` is the maximum-likelihood fit. A formal error is the likelihood's alone, before it is widened for
misfit and systematic errors. Register CIC is Q, and P is the chance that a stage doubles an electron.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcic.fitting.engine.derivatives import GAIN
from jaxcic.fitting.estimates import WIDENED
from jaxcic.fitting.judging.error_budget import rescaled
from jaxcic.fitting.problem import column_of
from jaxcic.params import Params
from jaxcic.results.fit_result import DN_NAMES, Estimate, FitResult, fitted_histogram
from jaxcic.results.posterior import Posterior, credible_interval
from jaxcic.sampling.model import Target, points_at, quantities
from jaxcic.sampling.verdict import convergence_error, judged, r_hat_and_ess

# The number of draws that are kept with all their parameters, for the posterior predictive plot.
_POINTS = 60


def without_draws(best: FitResult, chains: int) -> Posterior:
    """Return a fit that is not valid, with its warnings, as a posterior with no draws."""
    return Posterior(
        **vars(replace(best, converged=False)),
        draws={name: np.empty((chains, 0)) for name in best.parameters},
        frame_bias_dn=np.empty((chains, 0, len(best.frames["bias_dn"]))),
        diverging=np.empty((chains, 0), bool),
    )


def summarised(best: FitResult, target: Target, z: np.ndarray, diverging: np.ndarray) -> Posterior:
    """Return the posterior and its diagnostics, from whitened draws `z` of shape (chains, draws, entries)."""
    drawn = quantities(np, target, z)
    parameters, draws, scatter = {}, {}, _conversion_scatter(best, drawn["gain"])
    for name in target.has_value:
        fitted = best.parameters.get(name)
        if fitted and (fitted.fixed or np.isnan(fitted.value)):
            draws[name] = np.full(z.shape[:2], fitted.value)
            parameters[name] = replace(fitted, at_bound=False)
            continue
        draws[name] = drawn[name] * scatter.get(name, 1.0)
        formal = drawn[name].std(ddof=1) / target.widening.factor[column_of(name)]
        parameters[name] = _estimate(name, draws[name], drawn[name], formal, best.goodness.rejected)

    unconverged = convergence_error(parameters, drawn["biases_dn"], int(diverging.sum()))
    # A gain that runs up to the end of the user's own prior is no fault.
    limit = target.limits[1].gain  # The upper limit.
    if GAIN in target.priors and limit == target.priors[GAIN].bounds()[1]:
        limit = np.inf
    gain = parameters["gain_dn"]
    biases = _frame_biases(best, drawn["biases_dn"])
    flat = z.reshape(-1, z.shape[-1])
    changes: dict[str, Any] = {
        "converged": not unconverged,
        "parameters": parameters,
        "diagnostics": judged(best, parameters, drawn["gain"], limit, unconverged),
        "error_budget": rescaled(best.error_budget, gain.formal_error or gain.error, gain.error),
        "covariance": _covariance([draws[name] for name in Params._fields]),
        "covariance_dn": _covariance([draws[name] for name in DN_NAMES]),
        "frames": best.frames
        | {"bias_dn": biases.mean(axis=(0, 1)), "bias_dn_error": (biases - biases[0, 0]).std(axis=(0, 1))},
        "points": tuple(
            point._replace(cic_per_flux=point.cic_per_flux or 0.0)
            for point in points_at(target, flat[np.linspace(0, len(flat) - 1, _POINTS).astype(int)])
        ),
    }
    return Posterior(**vars(best) | changes, draws=draws, frame_bias_dn=biases, diverging=diverging)


def _conversion_scatter(best: FitResult, gain: np.ndarray) -> dict[str, np.ndarray]:
    """Return factors that carry the error of e⁻/DN into the draws in electrons."""
    if not (best.e_per_dn and (error := fitted_histogram(best).e_per_dn_error)):
        return {}
    log_factor = error / best.e_per_dn * np.random.default_rng(0).standard_normal(gain.shape)
    factors = dict.fromkeys(("bias", "read_noise", "gain"), np.exp(log_factor))
    # Q/P stays as it is, and P goes as ln gain, so d ln Q = d ln gain / ln gain. It is capped near gain 1.
    return factors | {"register_cic": np.exp(log_factor / np.maximum(np.log(gain), 1.0))}


def _frame_biases(best: FitResult, biases: np.ndarray) -> np.ndarray:
    """Return draws of each frame's bias.

    Under uneven light, the sampler has one bias for each `bias_group` of brightness levels. A frame takes its
    group's, or that of the nearest group that was fitted, plus its own measured offset.
    """
    if (levels := fitted_histogram(best).levels) is None:
        return biases
    nearest = np.abs(levels.frame_group[:, None] - np.unique(levels.bias_group)).argmin(axis=1)
    return np.where(np.isnan(best.frames["bias_dn"]), np.nan, biases[..., nearest] + levels.frame_bias)


def _covariance(draws: list[np.ndarray]) -> np.ndarray:
    # Measured from the first draw, so that a fixed value has a variance of exactly 0.
    return np.cov([each.ravel() - each.flat[0] for each in draws])


def _estimate(name: str, draws: np.ndarray, raw: np.ndarray, formal: float, rejected: bool) -> Estimate:
    """Summarise `draws`. `raw` holds them without the error of e⁻/DN; `rejected` means that χ² failed."""
    deviation, (r_hat, ess) = float(draws.std(ddof=1)), r_hat_and_ess(raw)
    return Estimate(
        float(draws.mean()),
        deviation,
        robust_error=deviation if rejected else None,
        interval=credible_interval(name, draws),
        r_hat=r_hat,
        ess=ess,
        formal_error=float(formal) if deviation > WIDENED * formal else None,
    )
