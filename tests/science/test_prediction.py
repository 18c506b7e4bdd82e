"""`predict` against stage-by-stage simulation, enumeration, the likelihood's FFT and finite differences."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcic
from jaxcic import Histogram, InputError, Likelihood, Params

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]
CAMERA = Params(bias=0.0, read_noise=40.0, register_cic=2e-4, gain=400.0, flux=0.1)


def enumerated_moments(probability, rate, stages):
    """Mean and variance of the charge from no electron and from one, by following every outcome."""
    size = 2 ** (stages + 2)
    n = np.arange(size)
    multiply = stats.binom.pmf(n[None] - n[:, None], n[:, None], probability)
    result = []
    for start in (0, 1):
        chances = np.eye(size)[start]
        for _ in range(stages):
            chances = ((1 - rate) * chances + rate * np.roll(chances, 1)) @ multiply
        result.append((chances @ n, chances @ n**2 - (chances @ n) ** 2))
    return result


@pytest.mark.parametrize("gain", [1.0, 2.0, 20.0])
def test_moments_match_enumeration(gain):
    probability = gain ** (1 / 5) - 1
    params = Params(0.0, 3.0, probability / 10, gain, 0.7)
    (mean, variance), (one_mean, one_variance) = enumerated_moments(probability, params.register_cic, 5)
    square = one_variance - variance + (one_mean - mean) ** 2
    found = jaxcic.predict(params, stages=5)
    assert found.mean == pytest.approx(mean + 0.7 * gain, rel=1e-10)
    assert found.variance == pytest.approx(variance + 0.7 * square + 9, rel=1e-10)
    assert found.excess_noise_factor == pytest.approx(square**0.5 / gain, rel=1e-10)


@pytest.mark.parametrize("gain", [1.0, 2.0, 1000.0])
def test_excess_noise_factor_matches_robbins_and_hadwen(gain):
    squared = 2 * (gain - 1) * gain ** (-605 / 604) + 1 / gain
    found = jaxcic.predict(CAMERA.replace(gain=gain, register_cic=0.0))
    assert found.excess_noise_factor**2 == pytest.approx(squared, rel=1e-10)


def test_without_gain_it_is_a_ccd():
    found = jaxcic.predict(Params(0.0, 10.0, 0.0, 1.0, 400.0), 410.0)
    electrons = np.arange(200, 600)
    above = stats.poisson.pmf(electrons, 400) @ stats.norm.sf(410, electrons, 10)
    assert found.count_rate == pytest.approx(above, abs=1e-7)
    assert found.noise_analogue == pytest.approx(500**0.5, rel=1e-10)
    assert found.noise_likelihood == pytest.approx(500**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "flux"), [("exact", 0.02), ("exact", 300.0), ("standard", 2.0), ("paper", 0.5)]
)
def test_rate_and_bound_match_the_likelihood(model, flux):
    params, none = CAMERA.replace(flux=flux), np.zeros(1, int)
    bins = int((flux + 14 * flux**0.5 + 22) * 400 / 8)
    likelihood = Likelihood(Histogram(np.ones((1, bins), int), -50.0, none, none, 1.0, 8.0), model)
    low, middle, high = (
        np.asarray(likelihood.probabilities(params.replace(flux=flux + change))[0])
        for change in (-1e-4, 0, 1e-4)
    )
    first = int(flux * 50) + 70
    found = jaxcic.predict(params, (first - 50.5) * 8, model=model)
    assert found.count_rate == pytest.approx(1 - middle[:first].sum(), abs=1e-7)
    rounded = jaxcic.predict(params, model=model, e_per_dn=8.0)
    assert rounded.noise_likelihood**-2 == pytest.approx(
        np.sum(((high - low) / 2e-4) ** 2 / middle), rel=3e-4
    )
    assert rounded.mean == pytest.approx(middle @ (np.arange(bins) - 50.0) * 8, rel=1e-5)


@pytest.mark.parametrize("flux", [0.0, 0.3])
def test_rates_and_moments_match_simulation(flux):
    params = CAMERA.replace(flux=flux)
    values = jaxcic.simulate(params, (400, 500), e_per_dn=8.0, seed=1, deferred=0.05)[:, 1:] * 8.0
    for level in (84.0, 204.0, 804.0):
        found = jaxcic.predict(params, level, deferred=0.05)
        rate = found.count_rate if flux else found.false_count_rate
        assert abs(np.mean(values > level) - rate) < 4 * (rate / values.size) ** 0.5
    found = jaxcic.predict(params, e_per_dn=8.0, deferred=0.05)
    squares = (values - found.mean) ** 2
    assert abs(values.mean() - found.mean) < 4 * values.std() / values.size**0.5
    assert abs(squares.mean() - found.variance) < 4 * squares.std() / values.size**0.5


def test_efficiency_matches_single_electrons_sent_through_the_register():
    rng = np.random.default_rng(2)
    charge = np.ones(20_000, int)
    for _ in range(604):
        charge += rng.random(charge.size) < 2e-4
        charge += rng.binomial(charge, 400 ** (1 / 604) - 1)
    noise = rng.normal(0, 40, charge.size)
    for deferred in (None, 0.2):
        seen = np.mean(charge * (1 - (deferred or 0)) + noise > 200)
        found = jaxcic.predict(CAMERA, 200.0, deferred=deferred).efficiency
        assert abs(seen - found) < 4 * (seen * (1 - seen) / charge.size) ** 0.5


@pytest.mark.parametrize("flux", [0.01, 1.0, 30.0])
def test_the_default_threshold_is_best_and_likelihood_beats_both(flux):
    params = CAMERA.replace(flux=flux)
    best = jaxcic.predict(params)
    others = [jaxcic.predict(params, best.threshold * ratio) for ratio in (0.5, 0.98, 1.02, 2.0)]
    assert all(best.noise_threshold < other.noise_threshold for other in others)
    assert best.noise_likelihood < min(best.noise_threshold, best.noise_analogue)


def test_gradients_match_finite_differences():
    def total(params):
        found = jaxcic.predict(params, 150.0)
        return found.noise_likelihood + found.noise_threshold + found.noise_analogue + found.efficiency

    gradient = jax.jit(jax.grad(total))(CAMERA)
    for name in Params._fields[1:]:
        value = getattr(CAMERA, name)
        low, high = (total(CAMERA.replace(**{name: value * ratio})) for ratio in (0.999, 1.001))
        assert getattr(gradient, name) == pytest.approx(float(high - low) / (0.002 * value), rel=1e-3)


def test_vmap_gives_nan_for_an_impossible_gain():
    def noise(gain):
        return jaxcic.predict(CAMERA.replace(gain=gain), model="standard").noise_likelihood

    found = jax.vmap(noise)(np.array([400.0, 0.5]))
    assert found[0] == pytest.approx(float(noise(400.0))) and np.isnan(found[1])


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        (CAMERA.replace(flux=np.ones(2)), {}, "vmap"),
        (CAMERA.replace(flux=-1.0), {}, "flux"),
        (CAMERA.replace(read_noise=0.0), {}, "read_noise"),
        (CAMERA, {"threshold": np.nan}, "threshold"),
        (CAMERA, {"deferred": 0.1, "model": "paper"}, "exact"),
        (CAMERA.replace(flux=1e5), {"model": "paper"}, "exact"),
    ],
)
def test_bad_arguments(params, options, message):
    with pytest.raises(InputError, match=message):
        jaxcic.predict(params, **options)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        jaxcic.predict(CAMERA)
