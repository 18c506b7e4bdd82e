"""The closed forms against mpmath, to 1e-9 relative."""

import itertools

import mpmath as mp
import numpy as np
import pytest

from jaxcic import paper

STAGES = 604
GAINS = [2.0, 10.0, 300.0, 10_000.0]


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(40):
        yield


def assert_matches(function, reference, cases):
    expected = np.array([float(reference(*map(mp.mpf, case))) for case in cases])
    found = np.asarray(function(*np.array(cases, float).T))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-300)


def gamma_ratio(x, n, g):
    return g**-n * mp.exp(-x / g) * (x - n + 2) * mp.gamma(n + x) / (mp.gamma(n) * mp.gamma(x + 2))


def gamma_ratio_norm(n, g):
    """Every x by the binomial series, less x < n: no hypergeometric function."""
    t = mp.exp(-1 / g)
    every = ((1 - t) ** -n - ((1 - t) ** (1 - n) - 1) / t) / g**n
    return every - mp.fsum(gamma_ratio(x, n, g) for x in range(int(n)))


def defining_sum(r, x, rate, g, stages=STAGES):
    effective = g ** ((r + 1) / (2 * stages))
    term, total = rate * (1 - rate) ** (stages - 1) * mp.exp(-x / effective) / effective / (x + 1), 0
    w = rate / (1 - rate) / effective
    for i in range(int(r)):
        total += term * (x + 1 - i)
        term *= w * (r - 1 - i) * (x + i + 1) / (i + 1) ** 2
        if term * (x + r) < 1e-30 * total:
            break
    return total


def rates(gain):
    return [1e-9, 1e-5, (gain ** (1 / STAGES) - 1) / 20, gain ** (1 / STAGES) - 1]


def test_reference_values():
    found = paper.H([2, 300, 604, 604], [3, 10, 500, 5000], 1e-3, 5000, STAGES)
    np.testing.assert_allclose(
        found, [2.84750126185e-5, 2.75837097776e-5, 8.58102829316e-8, 1.21074466441e-31], 1e-11
    )
    found = paper.gamma_ratio_norm([1, 5, 20, 7], [1000, 10, 10, 5000])
    np.testing.assert_allclose(found, [0.9995000833, 1.146625646, 2.412213552, 1.000500073], 1e-9)
    assert paper.erlang_norm(5, 10) == pytest.approx(0.9998976615, rel=1e-10)
    found = [f([1.0529e-3, 0.0142], 5000) for f in (paper.q0_norm, paper.q0_mean, paper.q0_std)]
    expected = [[0.9650522434, 1.080566763], [14.45876447, 422.3562936], [38.51307779, 272.4959748]]
    np.testing.assert_allclose(found, expected, 1e-9)


def test_gain_and_probability():
    cases = list(itertools.product([1e-12, 1e-3, 0.0153], [1, 604], [0, 1e-4]))
    assert_matches(
        lambda p, m, p2: paper.gain_from_probability(p, m, triple=p2),
        lambda p, m, p2: (1 + p + 2 * p2) ** m,
        cases,
    )
    cases = list(itertools.product([1, 1 + 1e-9, *GAINS], [20, 604]))
    assert_matches(paper.probability_from_gain, lambda g, m: g ** (1 / m) - 1, cases)


def test_H_is_its_defining_sum():
    xs = [0, 1, 2, 2.5, 7, 40, 300, 650, 5000, 60_000]
    cases = [(r, x, q, g) for g in GAINS for q in rates(g) for r in (1, 2, 3, 30, 131, 603, 604) for x in xs]
    assert_matches(paper.H, defining_sum, cases)


def test_H_underflows_to_zero_where_its_series_would_overflow():
    assert np.all(paper.H([1, 200, 604, 604], [1e9, 1e7, 1e6, 1e12], 1e-3, 5000, STAGES) == 0)


def test_distributions_for_n_electrons():
    cases = [
        (x, n, g)
        for g in GAINS
        for n in (1, 2, 3, 5, 6, 13, 30)
        for x in (0, 1, n - 1, n, n + 0.5, 27, 28, g, n * g, 4 * n * g, 600 * g)
    ]
    norms = {case[1:]: None for case in cases}
    norms = {key: gamma_ratio_norm(*map(mp.mpf, key)) for key in norms}
    assert_matches(paper.gamma_ratio, gamma_ratio, cases)
    assert_matches(paper.gain_pmf, lambda x, n, g: (x >= n) * gamma_ratio(x, n, g) / norms[n, g], cases)
    assert_matches(
        paper.erlang_pdf, lambda x, n, g: x ** (n - 1) * mp.exp(-x / g) / g**n / mp.gamma(n), cases
    )
    assert_matches(
        paper.exponential_pdf, lambda x, g: (x >= 0) * mp.exp(-x / g) / g, [(-1, 2), (0, 2), (7e4, 1e4)]
    )


def test_normalisers():
    def erlang_norm(n, g):
        t = mp.exp(-1 / g)
        every = mp.polylog(1 - int(n), t)
        return (every - mp.fsum(x ** (n - 1) * t**x for x in range(1, int(n)))) / g**n / mp.gamma(n)

    cases = list(itertools.product([*range(1, 31), 200], [1.0, *GAINS]))
    assert_matches(paper.gamma_ratio_norm, gamma_ratio_norm, cases)
    assert_matches(paper.erlang_norm, erlang_norm, cases)


def test_gain_pmf_sums_to_one_even_where_its_normaliser_overflows():
    pmf = np.asarray(paper.gain_pmf(np.arange(-2, 12_000), np.array([[0], [1], [4], [4000]]), 2.0))
    np.testing.assert_allclose(pmf.sum(axis=1), 1, 1e-9)
    assert pmf[0, 2] == 1


def test_poisson():
    cases = list(itertools.product([0, 1, 4, 5, 30, 10_000], [0, 1e-80, 1e-9, 0.02, 30, 10_000]))
    assert_matches(paper.poisson_pmf, lambda n, flux: flux**n * mp.exp(-flux) / mp.factorial(n), cases)


def test_hyp2f1():
    cases = [(1 - r, x + 1, 1, z) for r in (1, 2, 604) for x in (0, 5000) for z in (0, -1e-11, -2e-4)]
    cases += [(1, 2 * n, n + 2, np.exp(-1 / g)) for n in (1, 20, 30) for g in (2, 100, 10_000)]
    cases += [(-5, 2, 3, -1e6), (0.5, 0.7, 2, -30), (-2.5, 1.5, 0.3, 0.9), (1.5, -2, 1, 0.1)]
    assert_matches(paper.hyp2f1, mp.hyp2f1, cases)
    # Divergent, c not positive, and lost to cancellation.
    assert np.isnan(paper.hyp2f1([1, 1, -60], [1, 1, 61], [1, -0.5, 1], [1.5, 0.5, 0.5])).all()


@pytest.mark.parametrize(("gain", "largest"), [(2.0, 700), (10_000.0, 40_000)])
def test_q0_is_the_sum_of_H_normalised_over_its_support(gain, largest):
    x = np.append(np.arange(-1, 9000), largest)
    picked = np.array([2, 10, 401, -1])
    for rate in rates(gain)[::3]:
        norm, pmf = float(paper.q0_norm(rate, gain)), np.asarray(paper.q0_pmf(x, rate, gain))
        # H itself is held to mpmath above.
        parts = np.asarray(paper.H(np.arange(1, STAGES + 1)[:, None], x[picked], rate, gain))
        assert pmf[picked].min() > 1e-300
        np.testing.assert_allclose(pmf[picked], parts.sum(axis=0) / norm, 1e-9)
        np.testing.assert_allclose(pmf[:2], [0, (1 - rate) ** STAGES / norm], 1e-12)
        mean = pmf @ x
        found = [1, paper.q0_mean(rate, gain), paper.q0_variance(rate, gain)]
        np.testing.assert_allclose(found, [pmf[:-1].sum(), mean, pmf @ (x - mean) ** 2], 1e-9)
