"""The three models against enumeration, direct formulas and the simulator."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import i1e, ndtr
from scipy.stats import chi2, gamma, poisson

import jaxcic
from jaxcic import Histogram, HotStages, Likelihood, Params
from jaxcic.fitting.judging.goodness import merged_starts
from jaxcic.histogram.counts import OFFSET_NODES
from jaxcic.models import paper_spectrum, register
from jaxcic.models.exact import register_terms
from jaxcic.models.fft_grid import FFTGrid
from jaxcic.models.interpolation import NODES, frequency_interpolation
from jaxcic.models.paper.register_charge import no_charge_probability, transform_of_h
from jaxcic.models.readout import BIN_FLOOR
from tests.models.bins import enumerated_pmf, flat_histogram, read_out

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]


@pytest.mark.parametrize(
    ("stages", "probability", "rate", "flux", "noise"),
    [
        (4, 0.5, 0.2, 0.7, 0.3),
        (4, 1.0, 0.0, 0.01, 2.0),
        (4, 0.0, 0.0, 30.0, 0.3),
        (4, 0.019, 0.019, 2.0, 0.5),
    ],
)
def test_exact_matches_enumeration(stages, probability, rate, flux, noise):
    hist = flat_histogram(-20, 220, 1.0)
    params = Params(0.3, noise, rate, (1 + probability) ** stages, flux)
    expected = read_out(enumerated_pmf(probability, [rate] * stages, flux, 400), hist, 0.3, noise)
    found = Likelihood(hist, stages=stages).probabilities(params)[0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_a_rate_for_each_stage_counts_from_the_input():
    hist, rates = flat_histogram(-20, 220, 1.0), np.array([0.3, 0.0, 0.05, 0.1])
    expected = read_out(enumerated_pmf(0.5, rates, 0.2, 400), hist, 0.0, 0.5)
    found = Likelihood(hist, stages=4).probabilities(Params(0.0, 0.5, rates, 1.5**4, 0.2))[0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@jax.jit
def _both_ways(t, gain, rate):
    def terms(direct, point):
        return jnp.stack(register_terms(t, Params(0, 1, point[1], point[0], 0), 604, direct=direct))

    point = jnp.array([gain, rate])
    return [(terms(way, point), jax.jacfwd(terms, 1)(way, point)) for way in (False, True)]


@pytest.mark.parametrize("gain", [1.0, 1.001, 2.0, 30.0, 5000.0, 10_000.0, 1.02**604])
@pytest.mark.parametrize("ratio", [0.0, 1e-7, 0.05, 1.0])
def test_closed_form_equals_the_recursion(gain, ratio):
    omega = np.concatenate([np.geomspace(1e-7, np.pi, 150), np.linspace(0.1, 20, 50)])
    t = np.concatenate([1j * omega, 3 / gain + 1j * omega])
    fast, direct = _both_ways(t, gain, ratio * np.expm1(np.log(gain) / 604))
    np.testing.assert_allclose(fast[0], direct[0], rtol=1e-11, atol=1e-13)
    scale = np.abs(direct[1]).max(axis=1, keepdims=True)
    np.testing.assert_array_less(
        np.abs(fast[1] - direct[1]), np.broadcast_to(1e-10 * scale + 1e-300, direct[1].shape)
    )


def test_hot_stage_equals_a_rate_for_each_stage():
    t, params = 1j * np.geomspace(1e-6, 3, 50), Params(0, 1, 2e-4, 5000.0, 0)
    rates = np.full(604, 2e-4)
    rates[[99, 603]] += 0.06, 0.3
    found = register_terms(t, params, 604, hot=HotStages(jnp.array([100.0, 604.0]), jnp.array([0.06, 0.3])))
    expected = register.stage_by_stage(-np.expm1(-t), 5000 ** (1 / 604) - 1, rates, 604)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    ("truth", "e_per_dn", "pixels", "deferred"),
    [
        (Params(800.0, 110.0, 2e-4, 5000.0, 0.012), 8.0, 2**20, 0.0),
        (Params(0.0, 1.0, 1e-3, 4.0, 0.5), 2.0, 2**17, 0.0),
        (Params(0.0, 20.0, 1e-4, 200.0, 0.05), 8.0, 2**18, 0.1),
        (Params(0.0, 30.0, 0.0, 20.0, 400.0), 40.0, 2**13, 0.0),
    ],
)
def test_exact_passes_chi_square_against_the_simulator(truth, e_per_dn, pixels, deferred):
    values = jaxcic.simulate(truth, (1, pixels), e_per_dn=e_per_dn, seed=1, deferred=deferred).ravel()
    # Neighbours share charge, so only every other pixel is independent.
    values = values[1::2] if deferred else values
    counts, none = np.bincount(values - values.min()), np.zeros(1, int)
    hist = Histogram(counts[None], values.min(), none, none, e_per_dn=e_per_dn, deferred=deferred)
    expected = len(values) * np.asarray(Likelihood(hist).probabilities(truth)[0])
    starts = merged_starts(expected)
    observed, expected = np.add.reduceat(counts, starts), np.add.reduceat(expected, starts)
    assert chi2.sf(((observed - expected) ** 2 / expected).sum(), len(starts) - 1) > 1e-3


@pytest.mark.parametrize(("gain", "flux"), [(40.0, 0.02), (10.0, 6.0)])
def test_standard_matches_the_bessel_density(gain, flux):
    hist = flat_histogram(-30, 330, 2.0)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    x = (np.arange(0, 800, 2.0)[:, None] + nodes + 1).ravel()
    root = 2 * np.sqrt(flux * x / gain)
    density = np.sqrt(flux / (gain * x)) * i1e(root) * np.exp(root - flux - x / gain)
    pmf = np.append(np.exp(-flux), density * np.tile(weights, 400))
    expected = read_out(pmf, hist, 1.3, 5.0, np.append(0, x))
    found = Likelihood(hist, "standard").probabilities(Params(1.3, 5.0, 0.0, gain, flux))[0]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=2 * BIN_FLOOR)


@pytest.mark.parametrize(
    ("params", "e_per_dn", "bins"),
    [
        (Params(3.0, 110.0, 1.0529e-3, 5000.0, 0.012), 40.0, 400),
        (Params(3.0, 110.0, 0.0153, 10_000.0, 0.012), 40.0, 400),
        (Params(0.2, 0.6, 1e-3, 2.0, 3.0), 2.0, 60),
        (Params(0.0, 4.0, 1e-9, 10.0, 120.0), 8.0, 300),
    ],
)
def test_paper_model_equals_the_papers_formulas(params, e_per_dn, bins):
    hist = flat_histogram(-20, bins, e_per_dn)
    charges = np.arange(int(bins * e_per_dn + 9 * params.read_noise))

    def direct(point):
        return jaxcic.paper.output_pmf(charges, point[0], point[1], point[2])

    def fast(point):
        return likelihood.probabilities(Params(*params[:2], *point))[0]

    likelihood, point = Likelihood(hist, "paper").near(params), jnp.array(params[2:])
    for found, pmf in zip(
        jax.jvp(fast, (point,), (point,)), jax.jvp(direct, (point,), (point,)), strict=True
    ):
        expected = read_out(np.asarray(pmf), hist, *params[:2])
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=2 * BIN_FLOOR)


@jax.jit
def _register_three_ways(t, nodes, gain, rate):
    def full_sum(t, params):
        of_stage = transform_of_h(jnp.append(t, 0.0), params.register_cic, params.gain, 604)
        total = no_charge_probability(params.register_cic, 604) + of_stage(np.arange(1.0, 605)[:, None]).sum(
            0
        )
        return total[:-1] / total[-1].real

    def quadrature(t, params):
        return paper_spectrum.register_transform(t, params, 604)

    def with_slopes(method, t):
        def transform(point):
            return method(t, Params(0, 1, point[1], point[0], 0))

        point = jnp.array([gain, rate])
        return jnp.column_stack([transform(point), jax.jacfwd(transform)(point)])

    return with_slopes(full_sum, t), with_slopes(quadrature, t), with_slopes(quadrature, nodes)


@pytest.mark.parametrize("gain", [2.0, 100.0, 10_000.0])
@pytest.mark.parametrize("ratio", [1e-7, 0.05, 1.0])
def test_paper_quadrature_and_interpolation_equal_the_full_sum(gain, ratio):
    nodes, matrix = frequency_interpolation(256, NODES["paper"])
    # The coarsest spacing that a grid can have: its window spans at least 25 gains, or is damped.
    spacing = 1j * min(2 * np.pi / (25 * gain), np.pi / 256)
    for t_step, damping in ((spacing, 0.0), (1j * np.pi / 256, 32 / 512)):
        rate = ratio * np.expm1(np.log(gain) / 604)
        t = damping + t_step * np.arange(256)
        direct, quadrature, at_nodes = _register_three_ways(t, damping + t_step * nodes, gain, rate)
        scale = np.abs(direct).max(axis=0)
        assert (np.abs(quadrature - direct) / scale).max() < 1e-11
        assert (np.abs(matrix.T @ at_nodes - direct) / scale).max() < 1e-11


@jax.jit
def _bins_with_slopes(likelihood, point):
    def bins(vector):
        return likelihood.probabilities(Params(*vector))[0]

    return bins(point), jax.jacfwd(bins)(point) * point


@pytest.mark.parametrize("model", ["exact", "paper"])
def test_fast_paths_equal_the_direct_ones_in_every_bin_that_can_hold_data(model):
    compared = 0
    for gain, flux, ratio in itertools.product([20.0, 300.0, 10_000.0], [1e-4, 0.5, 3.0], [1e-6, 0.05, 1.0]):
        k = max(gain / 30, 2.0)
        point = Params(k, 3 * k, ratio * (gain ** (1 / 604) - 1), gain, flux)
        likelihood = Likelihood(flat_histogram(-30, 1200, k), model)
        grid = FFTGrid(model, 604, 4096, 2048, terms=32 * (model == "paper"))
        fast, direct = (
            _bins_with_slopes(likelihood._with((each,), likelihood._observed, True), jnp.array(point))
            for each in (grid._replace(interpolate=True), grid._replace(direct=model == "exact"))
        )
        # One pixel in a hundred frames of 1024×1024.
        used = np.asarray(direct[0]) > 1e-8
        np.testing.assert_allclose(fast[0][used], direct[0][used], rtol=1e-8)
        scale = np.maximum(direct[0][:, None], np.abs(direct[1]))
        assert (np.abs(fast[1] - direct[1]) / scale)[used].max() < 1e-8, point
        compared += used.sum()
    assert compared > 5000


def test_leftover_offsets_shift_the_distribution():
    weights = np.zeros((1, 17))
    weights[0, [2, 16]] = 0.3, 0.7
    hist = flat_histogram(-20, 220, 1.0, offset_weights=weights, noise_scale=1.25)
    pmf = enumerated_pmf(0.5, [0.1] * 4, 0.4, 400)
    expected = 0.3 * read_out(pmf, hist, OFFSET_NODES[2], 0.5) + 0.7 * read_out(pmf, hist, 0.5, 0.5)
    found = Likelihood(hist, stages=4).probabilities(Params(0.0, 0.4, 0.1, 1.5**4, 0.4))[0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_uneven_light_is_a_mixture_of_fluxes():
    flux, gain, variance = 2.0, 1.5**4, 0.4
    hist = flat_histogram(-20, 220, 1.0, signal_variance=variance * gain**2)
    scale = variance / np.hypot(flux, variance / 4) / 2
    nodes, weights = np.polynomial.legendre.leggauss(80)
    fluxes, lumps = 8 * (nodes + 1), np.arange(1, 80)[:, None]
    density = (poisson.pmf(lumps, flux / scale) * gamma.pdf(fluxes, lumps, scale=scale)).sum(axis=0)
    mixture = [(np.exp(-flux / scale), 0.0), *zip(8 * weights * density, fluxes, strict=True)]
    assert sum(weight * (each - flux) ** 2 for weight, each in mixture) == pytest.approx(variance, rel=2e-3)
    pmf = sum(weight * enumerated_pmf(0.5, [0.1] * 4, each, 260) for weight, each in mixture)
    found = Likelihood(hist, stages=4).probabilities(Params(0.0, 0.5, 0.1, gain, flux))[0]
    np.testing.assert_allclose(found, read_out(pmf, hist, 0.0, 0.5), rtol=0, atol=1e-11)


@pytest.mark.parametrize("model", ["exact", "paper", "standard"])
def test_brightest_corner_has_the_right_moments(model):
    gain, flux, k = 10_000.0, 10_000.0, 10_000.0
    hist = flat_histogram(8800, 2400, k)
    found = np.asarray(Likelihood(hist, model).probabilities(Params(0.0, 0.3 * k, 0.0, gain, flux))[0])
    mean = found @ hist.values * k
    variance = found @ (hist.values * k - mean) ** 2 - (0.3**2 + 1 / 12) * k**2
    probability = gain ** (1 / 604) - 1
    excess = 1 + (1 - probability) / (1 + probability) * (1 - 1 / gain) if model == "exact" else 2
    assert mean == pytest.approx(flux * gain, rel=1e-4 if model == "paper" else 1e-9)
    assert variance == pytest.approx(excess * flux * gain**2, rel=1e-3)


def test_no_charge_is_a_gaussian():
    hist = flat_histogram(-20, 220, 1.0)
    found = Likelihood(hist).probabilities(Params(0.4, 0.3, 0.0, 1.0, 0.0))[0]
    np.testing.assert_allclose(found, np.diff(ndtr((np.arange(-20.5, 200) - 0.4) / 0.3)), rtol=0, atol=1e-12)


@pytest.mark.parametrize("stages", [40, 604])
def test_register_charge_that_grows_with_the_light_matches_the_simulator(stages):
    truth = Params(800.0, 30.0, 1e-4, 200.0, 0.8)
    values = jaxcic.simulate(truth, 200_000, e_per_dn=10.0, stages=stages, cic_per_flux=0.3)
    hist = Histogram.from_frames(values, 10.0, clean=False)

    def chi2_and_bins(**light):
        expected = hist.pixels * np.asarray(Likelihood(hist, stages=stages).probabilities(truth, **light)[0])
        filled = expected > 10
        return np.sum((hist.counts[0] - expected)[filled] ** 2 / expected[filled]), filled.sum()

    chi2, bins = chi2_and_bins(cic_per_flux=0.3)
    assert chi2 < bins + 4 * np.sqrt(2 * bins) < chi2_and_bins()[0] / 10
