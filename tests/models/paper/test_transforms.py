"""Derivatives, jit and vmap, and what is refused."""

import inspect

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxcic import InputError, Params, paper

pytestmark = pytest.mark.slow

TRUTH = Params(bias=1.0, read_noise=2.0, register_cic=0.02, gain=5.0, flux=0.3)


def differences(function, point, steps):
    """One-sided, so that they hold at a bound, with an error of order step⁴."""
    weights = np.array([-25, 48, -36, 16, -3]) / 12
    return np.array(
        [
            sum(w * np.asarray(function(point + k * shift)) for k, w in enumerate(weights)) / step
            for step, shift in zip(steps, np.diag(steps), strict=True)
        ]
    )


def test_readout_gradient_and_hessian_inside_and_on_the_bounds():
    def log_likelihood(values):
        return jnp.log(
            paper.readout_pdf(np.array([-2.0, 3.5, 14.0]), Params(*values), 8, size=112, terms=40)
        ).sum()

    @jax.jit
    def derivatives(values, direction):
        return jax.jvp(jax.value_and_grad(log_likelihood), (values,), (direction,))

    for truth, step in [
        (TRUTH, 1e-4),
        (TRUTH.replace(register_cic=0.0, flux=0.0, read_noise=2.4, bias=8.0), 1e-5),
    ]:
        point, steps = np.array(truth), np.array([1e-3, 1e-3, step / 10, 1e-3, step])
        hessian = [derivatives(point, direction)[1][1] for direction in np.eye(5)]
        for order, found in enumerate([derivatives(point, point)[0][1], hessian]):
            expected = differences(lambda at, order=order: derivatives(at, at)[0][order], point, steps)
            assert np.isfinite(found).all()
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_H_derivatives_with_traced_r_and_x():
    def closed_form(r, x, rate, gain):
        effective = gain ** (mp.mpf(r + 1) / 1208)
        z = rate / (rate - 1) / effective
        bracket = mp.hyp2f1(1 - r, x + 1, 1, z) + (r - 1) * z * mp.hyp2f1(min(2 - r, 0), x + 2, 2, z)
        return rate * (1 - rate) ** 603 / effective * mp.exp(-x / effective) * bracket

    def both(values, r, x):
        gradient = jax.grad(lambda at: paper.H(r, x, *at))
        return gradient(values), jax.jacfwd(gradient)(values)

    cases = [(1, 3, 0.0), (604, 50, 0.0), (604, 500, 1e-9), (300, 10, 0.014)]
    r, x, rate = map(np.array, zip(*cases, strict=True))
    gradients, hessians = jax.jit(jax.vmap(both))(np.stack([rate, np.full(4, 5000.0)], axis=1), r, x)
    for (r, x, rate), gradient, hessian in zip(cases, gradients, hessians, strict=True):
        with mp.workdps(30):
            expected = [
                float(mp.diff(lambda q, g, r=r, x=x: closed_form(r, x, q, g), (rate, 5000), order))
                for order in [(1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
            ]
        np.testing.assert_allclose([*gradient, *hessian.ravel()], expected, rtol=1e-9, atol=1e-40)


def test_gradients_of_the_rest_with_traced_n():
    def values(at, n):
        rate, gain = at
        return jnp.stack(
            [
                paper.gain_pmf(9, n, gain),
                paper.erlang_pdf(0, n, gain) + paper.erlang_pdf(9, n, gain),
                paper.erlang_norm(n, gain),
                paper.q0_mean(rate, gain, 8) + paper.q0_variance(rate, gain, 8),
                paper.exact_gain_pmf(9, n, gain / 10, 3, triple=rate),
                paper.qn_pmf(9, n, rate, gain, 8),
                paper.hyp2f1(-n, gain, 1 + gain / 2, -rate),
            ]
        )

    # Reverse mode through one fixed mixture of them all: one compilation.
    weights = np.linspace(1, 2, 7)
    both = jax.jit(jax.value_and_grad(lambda at, n: weights @ values(at, n)))
    for point, n in [(np.array([0.0, 2.0]), 1), (np.array([0.03, 3.0]), 7)]:
        expected = differences(lambda at, n=n: both(at, n)[0], point, [1e-4, 1e-3])
        np.testing.assert_allclose(both(point, n)[1], expected, rtol=1e-8)


def test_hyp2f1_has_no_slope_in_its_degree():
    slopes = jax.grad(lambda a: paper.hyp2f1(a, 2.0, 3.0, 0.4).sum())(np.array([0.5, -2.0]))
    assert slopes[0] == pytest.approx(float(mp.diff(lambda a: mp.hyp2f1(a, 2, 3, 0.4), 0.5)), rel=1e-9)
    assert np.isnan(slopes[1])


def test_traced_arguments_give_nan_rather_than_a_truncated_answer():
    density = jax.jit(lambda x, params: paper.readout_pdf(x, params, 8, size=112, terms=48))
    x = np.array([3.0, 100.0])
    assert np.isnan(density(x, TRUTH)).tolist() == [False, True]
    for changes in (
        {"flux": 30.0},
        {"flux": -1.0},
        {"gain": 0.5},
        {"register_cic": -1e-3},
        {"read_noise": 0.0},
    ):
        assert np.isnan(density(x, TRUTH.replace(**changes))).all()
    assert np.isnan(jax.jit(paper.gain_pmf)(np.array([9, 9, np.nan]), np.array([-1, 1.5, 0]), 5.0)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: paper.gain_pmf(3, 1.5, 10), "n must be a whole number"),
        (lambda: paper.gain_pmf(3, 1, 0.5), "gain must be at least 1"),
        (lambda: jax.grad(paper.gain_pmf, 2)(3, 1, 0.5), "gain must be at least 1"),
        (lambda: paper.H(605, 1, 1e-3, 10), "r must be at most"),
        (lambda: paper.q0_pmf(1, [1e-3, 1e-4], 10), "must be one number"),
        (lambda: paper.q0_mean(1e-3, 10, 0), "stages"),
        (lambda: paper.exact_gain_pmf(1, 1, 0.7, triple=0.4), "triple must be at most"),
        (lambda: paper.exact_gain_pmf(1, 1, 0.1, method="fast"), "method"),
        (lambda: paper.output_pmf(0.5, 0, 10, 1), "x must be a whole number"),
        (lambda: paper.output_pmf(100, 0, 10, 1, size=100), "size = 100 would truncate"),
        (lambda: paper.output_pmf(100, 0, 10, 1, terms=5), "terms = 5 would truncate"),
        (lambda: paper.readout_pdf(1e12, TRUTH), "need size"),
        (lambda: jax.jit(paper.readout_pdf)(1.0, TRUTH), "pass `size`"),
        (lambda: jax.jit(lambda flux: paper.output_pmf(1, 0, 10, flux))(1.0), "pass `terms`"),
    ],
)
def test_refuses(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("name", paper.__all__)
def test_refuses_float32(name):
    function = getattr(paper, name)
    parameters = inspect.signature(function).parameters.values()
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        function(*(1 for parameter in parameters if parameter.default is parameter.empty))
