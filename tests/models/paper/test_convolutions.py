"""The functions on the electron grid, against enumeration and plain sums."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from jaxcic import Params, paper

STAGES, RATE, GAIN, SIZE = 12, 0.02, 6.0, 640
GRID = np.arange(SIZE)
TOLERANCES = {"fft": {"rtol": 1e-9, "atol": 1e-15}, "direct": {"rtol": 1e-9, "atol": 1e-300}}
methods = pytest.mark.parametrize("method", TOLERANCES)


def enumerate_stages(n, double, triple, stages):
    """Each stage replaces every electron by one, two or three."""
    pmf = np.eye(n + 1)[n]
    for _ in range(stages):
        following, offspring = np.zeros(3 * pmf.size), np.ones(1)
        for chance in pmf:
            following[: offspring.size] += chance * offspring
            offspring = np.convolve(offspring, [0, 1 - double - triple, double, triple])
        pmf = following
    return np.pad(pmf, (0, SIZE))[:SIZE]


@pytest.fixture(scope="module")
def tables():
    """q⁰ and pⁿ (n = 0 … 120) from their definitions, normalised by summation."""
    x = np.arange(3 * SIZE)

    def formula(n, gain):
        return (
            (x - n + 2)
            / (x + 1)
            * stats.nbinom.pmf(x, n, 1 - np.exp(-1 / gain))
            / (gain * -np.expm1(-1 / gain)) ** n
        )

    q0 = np.zeros(x.size)
    for r in range(1, STAGES + 1):
        for n in range(1, r + 1):
            weight = int(mp.binomial(r - 1, n - 1)) * RATE**n * (1 - RATE) ** (STAGES - n)
            q0 += weight * formula(n, GAIN ** ((r + 1) / (2 * STAGES)))
    q0[0] = (1 - RATE) ** STAGES
    multiplied = np.array([x == 0] + [formula(n, GAIN) * (x >= n) for n in range(1, 121)])
    return (q0 / q0.sum())[:SIZE], (multiplied / multiplied.sum(axis=1, keepdims=True))[:, :SIZE]


def mixture(tables, flux):
    q0, multiplied = tables
    return np.convolve(q0, stats.poisson.pmf(np.arange(121), flux) @ multiplied)[:SIZE]


@methods
def test_exact_gain_pmf(method):
    n = np.array([0, 1, 2, 7])
    for triple in (0.0, 0.1):
        found = paper.exact_gain_pmf(GRID, n[:, None], 0.3, 4, triple=triple, method=method)
        expected = [enumerate_stages(count, 0.3, triple, 4) for count in n]
        np.testing.assert_allclose(found, expected, **TOLERANCES[method])


def test_exact_gain_pmf_of_a_full_register():
    probability = 10 ** (1 / 604) - 1
    pmf = np.asarray(paper.exact_gain_pmf(GRID, 3, probability))
    assert pmf[3] == pytest.approx((1 - probability) ** (3 * 604), rel=1e-9)
    assert pmf @ GRID == pytest.approx(30, rel=1e-9)
    assert pmf @ (GRID - 30) ** 2 == pytest.approx(3 * 90 * (1 - probability) / (1 + probability), rel=1e-9)


@methods
def test_qn_pmf(tables, method):
    q0, multiplied = tables
    n = np.array([0, 1, 2, 30])
    found = paper.qn_pmf(GRID, n[:, None], RATE, GAIN, STAGES, method=method)
    expected = [np.convolve(q0, multiplied[count])[:SIZE] for count in n]
    np.testing.assert_allclose(found, expected, **TOLERANCES[method])


@pytest.mark.parametrize(("method", "flux"), [("fft", 0.02), ("direct", 0.02), ("direct", 20.0)])
def test_output_pmf(tables, method, flux):
    found = paper.output_pmf(GRID, RATE, GAIN, flux, STAGES, method=method)
    np.testing.assert_allclose(found, mixture(tables, flux), **TOLERANCES[method])


@pytest.mark.parametrize("noise", [0.3, 9.0])
def test_readout_pdf(tables, noise):
    x = 4.2 + np.array([[-30 * noise, -1.3, 0.0], [0.5, 77.7, SIZE - 1 - 40 * noise]])
    found = paper.readout_pdf(x, Params(4.2, noise, RATE, GAIN, 0.02), STAGES, method="direct")
    expected = stats.norm.pdf(x[..., None], 4.2 + GRID, noise) @ mixture(tables, 0.02)
    np.testing.assert_allclose(found, expected, 1e-9)
