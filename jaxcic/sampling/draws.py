"""From draws to a `Posterior`: means, intervals, convergence and the verdict."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcic.fitting.judging.verdict import misfit
from jaxcic.params import Params, stage_probability
from jaxcic.results.fit_result import DN_NAMES, UNITS, Estimate, FitResult, working_e_per_dn
from jaxcic.results.posterior import Posterior, credible_interval
from jaxcic.sampling.convergence import r_hat_and_ess

_R_HAT_LIMIT, _LEAST_ESS = 1.01, 400
# Among hundreds of frames, chance alone would take some bias past the stricter limit.
_FRAME_R_HAT_LIMIT = 1.05
# The ratio of the ends of the gain's interval at which, as a log-normal, its error is as large as itself.
_WIDEST_GAIN = 25.0


def without_draws(best: FitResult, chains: int) -> Posterior:
    """A fit that is not valid, with its warnings, as a posterior with no draws."""
    return Posterior(
        **vars(replace(best, valid=False, converged=False)),
        draws={name: np.empty((chains, 0)) for name in UNITS},
        frame_bias_dn=np.empty((chains, 0, len(best.frames["bias_dn"]))),
        diverging=np.empty((chains, 0), bool),
    )


def summarised(best: FitResult, values: Params, diverging: np.ndarray, gain_limit: float) -> Posterior:
    """`values` are draws in electrons at `working_e_per_dn`; `gain_limit` is our own cap on the gain."""
    k = working_e_per_dn(best)
    biases, draws = values.bias / k, values._replace(bias=values.bias.mean(axis=-1))._asdict()
    draws |= {f"{name}_dn": draws[name] / k for name in ("gain", "read_noise", "bias")}
    draws["cic_ratio"] = values.register_cic / np.maximum(stage_probability(values.gain, best.stages), 1e-300)
    for name, each in best.parameters.items():
        if each.fixed or np.isnan(each.value):
            draws[name] = np.full(diverging.shape, each.value)
    parameters = {name: _estimate(name, draws[name], each) for name, each in best.parameters.items()}

    unsettled = _unsettled(parameters, biases, int(diverging.sum()))
    faults = unsettled or _unmeasured(parameters["gain_dn"], values.gain, gain_limit)
    assert best.histogram is not None
    inherited = best.warnings if best.valid else (*best.histogram.warnings, *misfit(best))
    changes: dict[str, Any] = {
        "valid": not faults,
        "converged": not unsettled,
        "parameters": parameters,
        # The fit's doubts about symmetric errors are what a posterior settles.
        "warnings": (*faults, *(text for text in inherited if "jaxcic sample" not in text)),
        "covariance": _covariance([draws[name] for name in Params._fields]),
        "covariance_dn": _covariance([draws[name] for name in DN_NAMES]),
        "frames": {
            "bias_dn": biases.mean(axis=(0, 1)),
            "bias_dn_error": (biases - biases[0, 0]).std(axis=(0, 1)),
        },
    }
    ordered = {name: draws[name] for name in UNITS}
    return Posterior(**vars(best) | changes, draws=ordered, frame_bias_dn=biases, diverging=diverging)


def _covariance(draws: list[np.ndarray]) -> np.ndarray:
    # Measured from the first draw, so that a fixed value has a variance of exactly 0.
    return np.cov([each.ravel() - each.flat[0] for each in draws])


def _estimate(name: str, draws: np.ndarray, fitted: Estimate) -> Estimate:
    if fitted.fixed or np.isnan(fitted.value):
        return replace(fitted, at_bound=False)
    error = float(draws.std(ddof=1))
    r_hat, ess = r_hat_and_ess(draws)
    # The misfit widens the posterior by the factor by which it widens the fit.
    robust = (
        error * fitted.error / fitted.formal_error if fitted.robust_error and fitted.formal_error else None
    )
    interval = credible_interval(name, draws)
    return Estimate(float(draws.mean()), error, robust_error=robust, interval=interval, r_hat=r_hat, ess=ess)


def _unsettled(parameters: dict[str, Estimate], biases: np.ndarray, divergences: int) -> list[str]:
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
    return [f"the chains have not converged: {'; '.join(signs)}. {remedy}"] if signs else []


def _unmeasured(gain: Estimate, gains: np.ndarray, limit: float) -> list[str]:
    if gain.fixed:
        return []
    low, high = np.quantile(gains, [0.025, 0.975])
    if high > limit / 2:
        cause = "its posterior runs up to the greatest gain allowed"
    elif low < 1.05:
        cause = "its posterior runs down to 1"
    elif high > _WIDEST_GAIN * low:
        cause = f"its 95 % interval spans a factor of {high / low:.0f}"
    else:
        return []
    return [f"the gain is not measured: {cause}. Use more pixels, or give it a prior"]
