"""Posterior sampling with NUTS."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxcic.errors import InputError
from jaxcic.fitting.single import as_histogram, naming_files
from jaxcic.likelihood import cost_of
from jaxcic.params import DEFAULT_STAGES
from jaxcic.results.fit_result import FitResult
from jaxcic.results.posterior import Posterior
from jaxcic.sampling.chains import Chains, Draws, joined
from jaxcic.sampling.draws import summarised, without_draws
from jaxcic.sampling.preparation import prepared
from jaxcic.sampling.priors import described_priors
from jaxcic.sampling.warmup import warm_up

# With `draws=None`: the effective sample size to reach, and the draws of all chains at which to give up.
_ESS_GOAL, _MOST_DRAWS = 1000, 16_000
# Work is the number of gradients times the likelihood's `cost_of`; a limit on time would make the draws
# depend on the machine. Past `_MUCH_WORK` a converged posterior need not reach `_ESS_GOAL`, and past
# `_MOST_WORK` the chains stop.
_MUCH_WORK, _MOST_WORK = 2e8, 1e9
# Whatever a gradient costs, the number allowed stays in this range.
_GRADIENT_LIMITS = 20_000, 300_000
# After a divergence the draws are taken again, with a larger FFT or half the step: each at most this often.
_RETRIES = 2
# The shares of the allowed work after which the warm-up stops, and after which no retry starts.
_WARMUP_SHARE, _RETRY_SHARE = 0.4, 0.6
# The work done and the divergences are checked after each batch of this many draws.
_BATCH = 25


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
    method: str = "fast",
    **options: Any,
) -> Posterior:
    """Draw from the posterior of a camera's parameters, from darks or from frames with any light.

    `data`, `model`, `fix`, `stages`, `e_per_dn`, `method` and `options` are as for `fit`.

    Args:
        priors: NumPyro distributions, by the names that `fix` takes. The defaults are uniform in bias, flux
            and `cic_ratio`, and in the logarithms of gain and read noise. Under uneven light, register CIC
            has the Gaussian priors that `fit` uses.
        chains: Chains, which run in parallel.
        draws: Draws to keep from each chain. By default, as many as give every parameter an effective size
            of 1000, or of 400 where each draw is costly.
        warmup: The most tuning iterations for each chain. A posterior close to Gaussian needs a tenth.
        seed: The same seed and data give the same draws.
        progress: Show a progress bar on standard error.
    """
    counts = (("chains", chains, 1), ("warmup", warmup, 50), ("seed", seed, 0))
    for name, value, least in counts if draws is None else (*counts, ("draws", draws, 10)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    hist = as_histogram(data, e_per_dn, **options)
    best, target = prepared(hist, model, fix, priors, stages, method)
    asked = {"chains": int(chains), "draws": draws and int(draws), "warmup": int(warmup), "seed": int(seed)}
    asked = best.provenance["options"] | asked | {"priors": described_priors(priors)}
    best = replace(best, provenance=best.provenance | {"options": asked})
    if target is None:
        return without_draws(best, chains)
    with (
        jax.enable_x64(True),
        tqdm(desc="warming up", unit=" draws", disable=not progress, leave=False) as bar,
        naming_files(hist),
    ):
        sampler = Chains(target, chains, seed, bar.update)
        warm_up(sampler, warmup, lambda: _affordable(sampler, _WARMUP_SHARE))
        return _draw(sampler, best, draws, bar)


def _affordable(chains: Chains, share: float = 1.0) -> bool:
    """Return whether the chains have used less than this share of the gradients that are allowed."""
    most = np.clip(_MOST_WORK / cost_of(chains.target.likelihood), *_GRADIENT_LIMITS)
    return bool(chains.gradients < share * most)


def _draw(chains: Chains, best: FitResult, draws: int | None, bar: tqdm) -> Posterior:
    """Draw from tuned chains: `draws` from each, or until `_ESS_GOAL` or a limit on work is reached."""
    retries = {"larger FFT": 0, "half step": 0}
    # NUTS draws are anticorrelated, so 60 % of the effective size is tried first, but at least 100 a chain.
    wanted = first_wanted = draws or max(int(0.6 * _ESS_GOAL / len(chains)), 100)
    batches: list[Draws] = []
    while True:
        length = sum(batch.z.shape[1] for batch in batches)
        if not length:
            bar.set_description("sampling", refresh=False)
            bar.reset(total=0)
        bar.total = len(chains) * wanted
        batches.append(chains.run(min(wanted - length, _BATCH)))
        run, affordable = joined(batches), _affordable(chains)
        length = run.z.shape[1]
        # The likelihood is NaN where its FFT is too small. That shows as a divergence, and so is not missed.
        if batches[-1].diverging.any() and _affordable(chains, _RETRY_SHARE):
            remedy = "larger FFT" if chains.enlarge_fft(run.z) else "half step"
            if retries[remedy] < _RETRIES:
                retries[remedy] += 1
                if remedy == "half step":
                    chains.step /= 2
                batches, wanted = [], first_wanted
                continue
        if length < wanted and (draws or affordable):
            continue
        posterior = summarised(best, chains.target, run.z, run.diverging)
        ess = min(each.ess for each in posterior.parameters.values() if each.ess is not None)
        costly = chains.gradients * cost_of(chains.target.likelihood) > _MUCH_WORK
        # More draws cannot undo a divergence.
        done = (ess >= _ESS_GOAL or costly) and (posterior.converged or posterior.divergences)
        if draws or done or not affordable or run.diverging.size >= _MOST_DRAWS:
            return posterior
        # Aim 5 % past the goal, but add from 15 % to 100 % more draws before looking again.
        growth = np.clip(1.05 * _ESS_GOAL / ess - 1, 0.15, 1.0)
        wanted += _BATCH if costly else int(np.ceil(length * growth))
