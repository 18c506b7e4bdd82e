"""The likelihood as a JAX function: transformations, edges of the domain, cuts and censoring."""

import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import norm

import jaxcic
from jaxcic import Histogram, InputError, Likelihood, Params
from tests.models.bins import enumerated_pmf, flat_histogram, read_out

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

TRUTH = Params(bias=1600.0, read_noise=40.0, register_cic=1e-4, gain=300.0, flux=0.05)


@pytest.fixture(scope="module")
def hist():
    return Histogram.from_frames(jaxcic.simulate(TRUTH, (256, 256), e_per_dn=16.0, seed=0), 16.0, clean=False)


def assert_same(value, likelihood, point, hist):
    """Equal to the value on a grid made for `point`, but for the FFT's round-off of 1e-16 in each bin."""
    probabilities = np.asarray(likelihood.probabilities(point))
    expected = (hist.counts * np.log(probabilities)).sum()
    assert float(value) == pytest.approx(
        expected, abs=1e-16 * (hist.counts / probabilities).sum() - 1e-11 * expected
    )


@jax.jit
def _value_and_gradient(likelihood, params):
    return jax.value_and_grad(likelihood)(params)


@pytest.mark.parametrize("model", ["exact", "paper", "standard"])
def test_gradient_matches_finite_differences(hist, model):
    likelihood, point = Likelihood(hist, model), TRUTH._replace(gain=330.0, bias=1603.0)
    value, gradient = _value_and_gradient(likelihood, point)
    assert_same(value, likelihood, point, hist)
    for name, step in Params(0.01, 0.01, 1e-7, 0.05, 1e-5)._asdict().items():
        moved = [
            likelihood(point._replace(**{name: getattr(point, name) + n * step})) for n in (-2, -1, 1, 2)
        ]
        slope = np.dot(moved, [1, -8, 8, -1]) / (12 * step)
        assert float(getattr(gradient, name)) == pytest.approx(
            slope, rel=1e-7, abs=-1e-14 * float(value) / step
        )


@pytest.mark.parametrize("model", ["exact", "paper"])
def test_compiled_code_falls_back_far_from_the_data(hist, model):
    likelihood = Likelihood(hist, model)
    for change in (
        {"read_noise": 4.8},
        {"gain": 10_000.0},
        {"flux": 20.0, "gain": 10.0},
        {"read_noise": 400.0},
    ):
        point = TRUTH._replace(**change)
        value, gradient = _value_and_gradient(likelihood, point)
        assert np.isfinite(gradient).all()
        assert_same(value, likelihood, point, hist)


def test_what_cannot_be_computed_is_nan_or_refused(hist):
    value, gradient = _value_and_gradient(Likelihood(hist), TRUTH._replace(read_noise=0.5))
    assert np.isnan(value) and np.isnan(gradient.gain)
    with pytest.raises(InputError, match="gain of at least 2"):
        Likelihood(hist, "paper")(TRUTH._replace(gain=1.5))
    with pytest.raises(InputError, match="finite"):
        Likelihood(hist)(TRUTH._replace(flux=np.nan))
    with pytest.raises(InputError, match="vmap"):
        Likelihood(hist)(TRUTH._replace(gain=np.array([300.0, 400.0])))
    with pytest.raises(InputError, match="e_per_dn"):
        Likelihood(replace(hist, e_per_dn=None))


@pytest.mark.parametrize("model", ["exact", "paper", "standard"])
def test_derivatives_are_finite_at_the_edges(hist, model):
    counts = np.pad(hist.counts, ((0, 0), (40, 0)))
    counts[0, 0] = 1
    likelihood = Likelihood(replace(hist, counts=counts, first=hist.first - 40), model).near(TRUTH)
    least_gain = 2.0 if model == "paper" else 1.0
    changes = [{}, {"flux": 1e-12}, {"flux": 0.0}, {"gain": least_gain}]
    points = jnp.array([TRUTH._replace(register_cic=0.0, **change) for change in changes])

    def second_order(vector):
        return jax.jacfwd(lambda v: (lambda pair: jnp.append(pair[1], pair[0]))(first_order(v)))(vector)

    first_order = jax.value_and_grad(lambda vector: likelihood(Params(*vector)))
    assert np.isfinite(jax.jit(jax.vmap(second_order))(points)).all()


def test_vmap_equals_a_loop(hist):
    likelihood, noises = Likelihood(hist), np.array([40.0, 12.0, 80.0])
    found = jax.vmap(lambda noise: likelihood(TRUTH._replace(read_noise=noise)))(noises)
    for value, noise in zip(found, noises, strict=True):
        assert_same(value, likelihood, TRUTH._replace(read_noise=noise), hist)


def test_any_optax_optimiser_reaches_the_fit(hist):
    result, likelihood = jaxcic.fit(hist), Likelihood(hist)
    centre, scale = np.array(result.params), np.linalg.cholesky(result.covariance)
    optimiser, z = optax.sgd(0.8), jnp.full(5, 0.5)
    state = optimiser.init(z)
    for _ in range(30):
        value, gradient = _value_and_gradient(likelihood, Params(*map(float, centre + scale @ z)))
        updates, state = optimiser.update(-scale.T @ np.array(gradient), state)
        z = optax.apply_updates(z, updates)
    assert np.abs(z).max() < 0.02
    assert value == pytest.approx(result.log_likelihood, abs=2e-4)


@pytest.mark.parametrize("cut_below", [False, True])
@pytest.mark.parametrize("cut_above", [False, True])
def test_cuts_renormalise_and_censored_pixels_count(cut_below, cut_above):
    params, whole = Params(0.0, 1.5, 0.1, 1.5**4, 1.0), flat_histogram(-20, 220, 1.0)
    each = read_out(enumerated_pmf(0.5, [0.1] * 4, 1.0, 400), whole, 0.0, 1.5)
    below, bins, above = each[:19].sum(), each[19:32], each[32:].sum()
    under, over = (0 if cut_below else 3), (0 if cut_above else 5)
    total = bins.sum() + below * (not cut_below) + above * (not cut_above)
    expected = np.log(bins / total).sum() + under * np.log(below / total) + over * np.log(above / total)
    part = flat_histogram(-1, 13, 1.0, cut_below=cut_below, cut_above=cut_above)
    part = replace(part, underflow=np.array([under]), overflow=np.array([over]))
    assert Likelihood(part, stages=4)(params) == pytest.approx(expected, rel=1e-10)


def test_a_short_range_of_a_long_tail_does_not_wrap():
    params = Params(0.0, 110.0, 2e-4, 10_000.0, 2.0)
    short, long = (
        Likelihood(flat_histogram(-80, bins, 8.0)).probabilities(params)[0] for bins in (300, 60_000)
    )
    np.testing.assert_allclose(short, long[:300], rtol=1e-8, atol=1e-13)


def test_each_of_many_frames_has_its_own_bias():
    hist, biases = flat_histogram(-4, 9, 1.0, groups=700), np.linspace(-1, 1, 700)
    edges = np.arange(-4.5, 5)
    expected = np.log(np.diff(norm.cdf(edges, biases[:, None], 3.0))).sum()
    assert Likelihood(hist)(Params(biases, 3.0, 0.0, 1.0, 0.0)) == pytest.approx(expected, rel=1e-10)


def test_float32_is_refused_with_the_fix(hist):
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        Likelihood(hist)(TRUTH)


def test_import_is_light_and_changes_no_setting():
    code = (
        "import sys, jaxcic; assert 'jax' not in sys.modules; "
        "import jax; before = dict(jax.config.values); "
        "[getattr(jaxcic, name) for name in jaxcic.__all__]; "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        "import jaxcic.simulation; assert callable(jaxcic.simulate)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
