"""Maximising on the device: against `fit`, with other optimisers, in batches and over several devices."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcic
from jaxcic import Histogram, InputError, Likelihood, Params
from jaxcic.fitting.engine.information import Inverse, Ties
from jaxcic.fitting.engine.restarts import _unwhitening
from jaxcic.fitting.engine.space import Space

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

TRUTH = Params(bias=1600.0, read_noise=40.0, register_cic=1e-4, gain=300.0, flux=0.05)
START = Params(bias=1610.0, read_noise=45.0, register_cic=3e-4, gain=240.0, flux=0.08)
ADAM, LBFGS = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.1)), optax.lbfgs()


@cache
def histogram(frames=1):
    pixels = jaxcic.simulate(TRUTH, (frames, 256, 256), e_per_dn=16.0, seed=0)
    return Histogram.from_frames(pixels + np.arange(frames)[:, None, None], 16.0, clean=False)


def redrawn(hist, seed):
    """Other counts of the same camera, with their own last bin."""
    counts = np.random.default_rng(seed).poisson(hist.counts)
    return replace(hist, counts=counts[:, : np.flatnonzero(counts[0])[-1] + 1], cut_above=True)


def errors_apart(params, result):
    return np.abs(np.subtract(params, result.params) / np.array(result.errors)).max()


def test_it_reaches_the_fit_and_gives_the_likelihoods_value():
    likelihood, result = Likelihood(histogram()), jaxcic.fit(histogram())
    best = jax.jit(jaxcic.maximise)(likelihood, START)
    assert best.converged and errors_apart(best.params, result) < 0.05
    assert abs(best.log_likelihood - likelihood(best.params)) < 1e-6
    # This read noise needs the slower FFT, and the second start is beyond any.
    assert (
        errors_apart(jax.jit(jaxcic.maximise)(likelihood, START._replace(read_noise=6.0))[0], result) < 0.05
    )
    lost = jax.jit(jaxcic.maximise)(likelihood, START._replace(gain=np.nan))
    assert not lost.converged and lost.log_likelihood == -np.inf


def test_fixed_parameters_and_a_bias_for_each_frame():
    hist, fix = histogram(3), {"register_cic": 2e-4, "read_noise": 40.0}
    start = START._replace(bias=np.full(3, 1610.0))
    best, result = (
        jaxcic.maximise(Likelihood(hist).near(start, TRUTH), start, fix=fix),
        jaxcic.fit(hist, fix=fix),
    )
    assert best.converged and (best.params.register_cic, best.params.read_noise) == (2e-4, 40.0)
    assert abs(best.params.gain - result.params.gain) < 0.05 * result.errors.gain
    apart = (best.params.bias / 16 - result.frames["bias_dn"]) / result.frames["bias_dn_error"]
    assert np.abs(apart).max() < 0.05


@pytest.mark.parametrize("optimizer", [ADAM, LBFGS], ids=["adam", "lbfgs"])
def test_other_optimisers_reach_the_same_maximum_and_the_same_bound(optimizer):
    hist = histogram()
    plain = Likelihood(hist, "standard").probabilities(TRUTH._replace(read_noise=39.0))
    # Too few small events for any register charge.
    lacking = plain * np.where((hist.values > 108) & (hist.values < 115), 0.8, 1.0)
    for each in (hist, replace(hist, counts=np.rint(65536 * lacking).astype(int))):
        result, other = jaxcic.fit(each), jaxcic.fit(each, optimizer=optimizer)
        assert other.converged and errors_apart(other.params, result) < 0.05
        assert other.params != result.params
    assert other.params.register_cic == 0 and other.parameters["register_cic"].at_bound


@pytest.mark.parametrize("optimizer", [optax.polyak_sgd(), optax.contrib.momo()], ids=["polyak", "momo"])
def test_optimisers_that_take_their_step_size_from_the_loss(optimizer):
    likelihood = Likelihood(histogram(), "standard").near(START, TRUTH)
    best, result = jaxcic.maximise(likelihood, START, optimizer), jaxcic.fit(histogram(), "standard")
    assert best.converged and abs(best.params.gain - result.params.gain) < 0.05 * result.errors.gain


def test_the_optimiser_does_the_work():
    likelihood = Likelihood(histogram(), "standard").near(START, TRUTH)
    frozen = jaxcic.maximise(likelihood, START, optax.set_to_zero())
    assert not frozen.converged and frozen.params.gain == START.gain


def test_256_histograms_in_one_call_with_no_word_to_the_host_and_on_two_devices():
    hists = [redrawn(histogram(), seed) for seed in range(256)]
    hists[1] = replace(hists[1], deferred=0.03)
    stack = Likelihood.stack([Likelihood(each).near(START, TRUTH) for each in hists])
    arguments = jax.device_put((stack, START))
    lowered = jax.jit(jax.vmap(jaxcic.maximise, (0, None))).lower(*arguments)
    assert not any(word in lowered.as_text() for word in ("callback", "infeed", "outfeed", "stablehlo.send"))
    compiled = lowered.compile()
    with jax.transfer_guard("disallow"):
        best = compiled(*arguments)
    assert best.converged.all() and best.params.gain.shape == (256,)
    for number in (0, 1, 255):
        assert errors_apart([each[number] for each in best.params], jaxcic.fit(hists[number])) < 0.05
    spread = jax.device_put(stack, NamedSharding(Mesh(jax.devices("cpu"), "fits"), PartitionSpec("fits")))
    two = jax.jit(jax.vmap(jaxcic.maximise, (0, None)))(spread, START)
    assert [each.data.shape for each in two.params.gain.addressable_shards] == [(128,)] * 2
    np.testing.assert_allclose(two.params, best.params, rtol=1e-9)


def test_misuse_is_named():
    likelihood = Likelihood(histogram())
    for call, words in (
        (partial(jaxcic.maximise, histogram(), START), "takes a Likelihood"),
        (partial(jaxcic.maximise, likelihood, START, optax.adam), "optax optimiser"),
        (partial(jaxcic.fit, histogram(), optimizer="adam"), "optax optimiser"),
        (partial(jaxcic.fit, histogram(), optimizer=optax.contrib.sophia(0.1)), "cannot step.*obj_fn"),
        (partial(jaxcic.maximise, likelihood, START, fix={"gain_dn": 20}), "cannot fix"),
        (partial(jaxcic.maximise, likelihood, START._replace(gain=np.ones(2))), "vmap"),
        (partial(jaxcic.maximise, Likelihood.stack([likelihood] * 2), START), "vmap"),
        (partial(Likelihood.stack, [likelihood, Likelihood(histogram(3))]), "number of frames"),
    ):
        with pytest.raises(InputError, match=words):
            call()


def test_many_groups_are_inverted_without_a_batched_call_to_lapack():
    """Two such calls at once deadlock on two cores."""
    roots = np.random.default_rng(0).normal(size=(1000, 5, 8))
    information, free = roots @ roots.swapaxes(1, 2), np.ones((1000, 5), bool)
    ties = Ties.of(np.arange(5) + 5 * (np.arange(5) < 3) * np.arange(1000)[:, None])
    with jax.enable_x64(True):
        variances = jax.jit(lambda each: Inverse.of(jnp, ties, each, free).variances())
        np.testing.assert_allclose(
            variances(information), Inverse.of(np, ties, information, free).variances()
        )
        # Under `vmap` even a single inverse would be batched.
        assert "lapack" not in variances.lower(information).as_text()


def test_many_groups_are_whitened_without_a_call_to_lapack():
    roots = np.random.default_rng(0).normal(size=(1000, 5, 8))
    information, free = roots @ roots.swapaxes(1, 2), np.ones((1000, 5), bool)
    ties = Ties.of(np.arange(5) + 5 * (np.arange(5) < 3) * np.arange(1000)[:, None])
    inverse = Inverse.of(np, ties, information, free)
    space = Space(ties, -1.0 * free, 1.0 * free, np.zeros(1000, int), False)
    unwhiten, noise = jax.jit(lambda each, z: _unwhitening(space, each)(z)), np.zeros(5002)
    assert "lapack" not in unwhiten.lower(inverse, noise).as_text()
    # The map times its transpose is the covariance.
    (pulled,) = jax.vjp(partial(unwhiten, inverse), noise)[1](roots[..., 0])
    np.testing.assert_allclose(unwhiten(inverse, pulled), inverse.times(roots[..., :1])[..., 0], atol=1e-9)
