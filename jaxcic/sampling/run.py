"""Posterior sampling with NUTS."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxcic.errors import InputError
from jaxcic.fitting.expected import fitted_histogram
from jaxcic.fitting.fixing import fixed_in_electrons
from jaxcic.fitting.judging.verdict import LIT_FLUX
from jaxcic.fitting.problem import GAIN, DataSet, Problem
from jaxcic.fitting.single import as_histogram, fit, naming_files
from jaxcic.params import DEFAULT_STAGES, Params, check_model, check_stages
from jaxcic.results.fit_result import FitResult, working_params
from jaxcic.results.posterior import Posterior
from jaxcic.sampling import coordinates
from jaxcic.sampling.draws import summarised, without_draws
from jaxcic.sampling.nuts import Stretch, joined
from jaxcic.sampling.priors import Prior, checked_priors, column_of, described_priors
from jaxcic.sampling.warmup import Sampler
from jaxcic.sampling.whitening import first_coordinates

# With `draws=None`: the effective size to reach, and the total draws and gradients at which to give up.
_ESS_GOAL = 1000
_MOST_DRAWS, _MOST_STEPS = 16_000, 300_000
# After a divergence the draws are taken again, with a larger FFT or half the step: each at most this often.
_RETRIES = 2


def sample(
    data: Any,
    model: str = "exact",
    *,
    fix: Mapping[str, float] | None = None,
    priors: Mapping[str, Any] | None = None,
    stages: int = DEFAULT_STAGES,
    e_per_dn: float | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 200,
    seed: int = 0,
    progress: bool = False,
    **options: Any,
) -> Posterior:
    """Draw from the posterior of a camera's parameters, with a bias for each frame.

    `data`, `model`, `fix`, `stages`, `e_per_dn` and `options` are as for `fit`.

    Args:
        priors: NumPyro distributions, by the names that `fix` takes. The defaults are uniform in bias, flux
            and Q/P, and in the logarithms of gain and read noise.
        chains: Chains, which run in parallel.
        draws: Draws to keep from each chain. By default, as many as give every parameter an effective size
            of 1000.
        warmup: The most tuning iterations for each chain. A posterior close to Gaussian takes a tenth.
        seed: The same seed and data give the same draws.
        progress: Show a progress bar on standard error.
    """
    check_model(model)
    check_stages(stages)
    _check_counts(
        chains=(chains, 1), warmup=(warmup, 50), seed=(seed, 0), draws=(10 if draws is None else draws, 10)
    )
    hist = as_histogram(data, e_per_dn, **options)
    with naming_files(hist):
        fixed = fixed_in_electrons(fix, model, hist.e_per_dn, stages)
        given = checked_priors(priors, fixed, hist.e_per_dn)
        if len(set(map(column_of, fixed))) == 5:
            raise InputError("every parameter is fixed, so there is nothing to sample")
    best = fit(hist, model, fix=fix, stages=stages)
    asked = {"chains": int(chains), "draws": draws and int(draws), "warmup": int(warmup), "seed": int(seed)}
    asked = best.provenance["options"] | asked | {"priors": described_priors(priors)}
    best = replace(best, provenance=best.provenance | {"options": asked})
    # Lit frames that the fit could not resolve need priors; more draws would only wander along the ridge.
    unresolved = not best.valid and best.params.flux > LIT_FLUX and not given
    if unresolved or np.isnan(best.parameters["gain_dn"].value):
        return without_draws(best, chains)

    problem = Problem([DataSet(fitted_histogram(best), fixed)], model, stages)
    with (
        jax.enable_x64(True),
        tqdm(desc="warming up", unit=" draws", disable=not progress, leave=False) as bar,
        naming_files(hist),
    ):
        estimate = _starting_point(best, fix or {}, priors or {})
        start = first_coordinates(problem, estimate, given, "register_cic" in (priors or {}))
        sampler = Sampler(problem.likelihoods[0], given, start, chains, seed, bar.update)
        sampler.warm_up(warmup)
        return _draw(sampler, best, draws, bar)


def _check_counts(**counts: tuple[Any, int]) -> None:
    for name, (value, least) in counts.items():
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")


def _starting_point(best: FitResult, fix: Mapping[str, float], priors: Mapping[str, Any]) -> Params:
    """The best fit; but where priors say more than the data, a fit with those parameters held."""
    held = {}
    for name, distribution in priors.items():
        guide, fitted = Prior(distribution, 1.0).middle_and_width(), best.parameters[name]
        if guide and guide[1] < fitted.error / 2:
            held[name] = guide[0]
    if held:
        # A prior's middle may be a value that the model cannot take; the warm-up then has further to go.
        with suppress(InputError):
            guided = fit(best.histogram, best.model, fix={**fix, **held}, stages=best.stages)
            if guided.valid:
                return working_params(guided, per_frame=True)
    return working_params(best, per_frame=True)


def _draw(sampler: Sampler, best: FitResult, draws: int | None, bar: tqdm) -> Posterior:
    chains, halvings, enlargements = len(sampler.chains.z), 0, 0
    more = first = draws or max(int(0.6 * _ESS_GOAL / chains), 100)
    stretches: list[Stretch] = []
    while True:
        if not stretches:
            bar.set_description("sampling", refresh=False)
            bar.reset(total=0)
        bar.total = chains * (more + sum(each.z.shape[1] for each in stretches))
        stretches.append(sampler.chains.run(more, sampler.step))
        run = joined(stretches)
        # A step beyond the FFT's reach counts as a divergence, so a truncated posterior cannot pass.
        enlarged, affordable = sampler.make_room(run.z), run.steps.sum() < _MOST_STEPS
        if run.diverging.any() and affordable and (enlargements if enlarged else halvings) < _RETRIES:
            if not enlarged:
                sampler.halve_step()
            enlargements, halvings = enlargements + enlarged, halvings + (not enlarged)
            stretches, more = [], first
            continue
        target = sampler.chains.target
        values = coordinates.parameters_at(target.domain, target.white, run.z)
        gain_limit = target.domain.upper[GAIN]
        if GAIN in target.priors and gain_limit == target.priors[GAIN].bounds()[1]:
            gain_limit = np.inf
        posterior = summarised(best, values, run.diverging, gain_limit)
        ess = min(each.ess for each in posterior.parameters.values() if each.ess is not None)
        length = run.z.shape[1]
        # More draws cannot undo a divergence.
        done = ess >= _ESS_GOAL and (posterior.converged or posterior.divergences)
        if draws or done or not affordable or chains * length >= _MOST_DRAWS:
            return posterior
        more = int(np.ceil(length * np.clip(1.05 * _ESS_GOAL / ess - 1, 0.15, 1.0)))
