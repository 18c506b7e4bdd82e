import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import jaxcic
from jaxcic import EMCCDPixel, InputError, Params
from jaxcic.fitting.judging.goodness import merged_starts
from jaxcic.params import stage_probability

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]
FLUXES = np.array([0.0, 0.03, 3.0])
# The table is interpolated to 0.002 in ln p, and leaves out tails that hold less than 1e-11.
TABLE = {"rtol": 2e-3, "atol": 1e-11}


def test_probabilities_equal_the_likelihood(camera):
    # The second camera has a folded spectrum, and too few stages for the closed form.
    for params, stages in ((camera, 604), (Params(1003.0, 3.0, 0.01, 40.0, 0.0), 20)):
        params = params.replace(flux=FLUXES)
        hist = jaxcic.Histogram(np.ones((3, 400)), 70.0, np.zeros(3), np.zeros(3), e_per_dn=10.0)
        expected = jaxcic.Likelihood(hist, stages=stages).probabilities(params)
        found = np.exp(EMCCDPixel(params, 10.0, stages=stages).log_prob(hist.values[:, None])).T
        np.testing.assert_allclose(found, expected, **TABLE)


def test_draws_and_simulated_frames_follow_log_prob(camera):
    params, values = camera.replace(flux=FLUXES), np.arange(1200)
    pixel = EMCCDPixel(params, 10.0)
    drawn = np.asarray(pixel.sample(jax.random.key(0), (15_000,)))
    assert drawn.shape == (15_000, 3) and drawn.dtype.kind == "i"
    chances = np.exp(pixel.log_prob(values[:, None]))
    for frames in (drawn, jaxcic.simulate(params, drawn.shape, e_per_dn=10.0)):
        for column, chance in zip(frames.T, chances.T, strict=True):
            expected = len(column) * chance / chance.sum()
            starts = merged_starts(expected)
            observed = np.add.reduceat(np.bincount(column, minlength=len(values)), starts)
            assert stats.chisquare(observed, np.add.reduceat(expected, starts)).pvalue > 1e-4


def test_moments_are_those_of_the_branching_process(camera):
    pixel, chance, rate = EMCCDPixel(camera.replace(flux=FLUXES), 10.0), stage_probability(300.0, 604), 1e-4
    gains = (1 + chance) ** np.arange(1, 605)
    squares = gains**2 + gains * (gains - 1) * (1 - chance) / (1 + chance)
    np.testing.assert_allclose(pixel.mean, (1000 + 300 * FLUXES + rate * gains.sum()) / 10, rtol=1e-10)
    variance = 25**2 + FLUXES * squares[-1] + (rate * squares - (rate * gains) ** 2).sum()
    np.testing.assert_allclose(pixel.variance, variance / 100 + 1 / 12, rtol=1e-7)


def test_gradients_and_limits_when_all_is_traced(camera):
    @jax.jit
    @jax.value_and_grad
    def log_prob(params):
        pixel = EMCCDPixel(params, 10.0, sized_for=camera.replace(flux=1.0))
        return pixel.log_prob(np.array([97, 104, 130, 220])).sum()

    for point in (camera.replace(flux=0.7), camera.replace(flux=0.0, gain=440.0, read_noise=17.0)):
        gradient = jax.device_get(log_prob(point)[1])
        # The table's round-off is about 1e-9 in ln p, which shorter steps would magnify beyond the tolerance.
        for name, step in Params(1e-3, 1e-2, 1e-7, 0.2, 1e-6)._asdict().items():
            # Central differences, except in the flux, which may be 0.
            weights = {0: -1.5, 1: 2.0, 2: -0.5} if name == "flux" else {-1: -0.5, 1: 0.5}
            values = [log_prob(point.replace(**{name: getattr(point, name) + n * step}))[0] for n in weights]
            slope = np.dot(list(weights.values()), values) / step
            assert getattr(gradient, name) == pytest.approx(slope, rel=1e-5), name
    beyond = {"flux": 5.0, "gain": 3000.0, "read_noise": 4.0}
    impossible = {"flux": -0.1, "gain": 0.5, "read_noise": -25.0, "register_cic": 0.1, "bias": np.nan}
    for name, value in (*beyond.items(), *impossible.items()):
        assert np.isnan(jax.tree.leaves(log_prob(camera.replace(**{name: value})))).all(), name


def test_odd_values_and_bad_arguments(camera):
    pixel = EMCCDPixel(camera.replace(flux=FLUXES), 10.0, validate_args=False)
    np.testing.assert_allclose(
        pixel.log_prob(np.array([100.5, np.nan, 1e6])), [-np.inf, np.nan, np.log(1e-14)]
    )
    cases = {"only flux may": {"bias": np.zeros(2)}, "at least 0": {"flux": -1.0}, "too many": {"flux": 1e6}}
    for message, change in cases.items():
        with pytest.raises(InputError, match=message):
            EMCCDPixel(camera.replace(**change), 10.0)
    with pytest.raises(InputError, match="sized_for"):
        jax.jit(lambda gain: EMCCDPixel(camera.replace(gain=gain), 10.0).mean)(300.0)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        EMCCDPixel(camera, 10.0)


def test_a_known_camera_takes_any_traced_flux_with_no_size_given(camera):
    @jax.jit
    def bright(flux):
        pixel = EMCCDPixel(camera.replace(flux=flux), 10.0)
        drawn = pixel.sample(jax.random.key(0), (20_000,))
        return jax.numpy.exp(pixel.log_prob(np.arange(2**16))), drawn, pixel.mean, pixel.variance

    chances, drawn, mean, variance = map(np.asarray, bright(1800.0))
    scores = (np.arange(2**16) - mean) / variance**0.5
    np.testing.assert_allclose([chances @ scores**power for power in range(3)], [1, 0, 1], atol=TABLE["rtol"])
    assert stats.kstest(drawn, lambda values: chances.cumsum()[values.astype(int)]).pvalue > 1e-4


def test_drawing_beyond_the_table_raises(camera):
    @jax.jit
    def draw(flux):
        pixel = EMCCDPixel(camera.replace(flux=flux), 10.0, sized_for=camera.replace(flux=3.0))
        return pixel.sample(jax.random.key(0))

    assert 80 < draw(0.0) < 200
    with pytest.raises(Exception, match="sized_for"):
        draw(50.0).block_until_ready()


def test_charge_that_grows_with_the_light(camera):
    params = camera.replace(flux=FLUXES)
    hist = jaxcic.Histogram(np.ones((3, 400)), 70.0, np.zeros(3), np.zeros(3), e_per_dn=10.0)
    expected = jaxcic.Likelihood(hist).probabilities(params, cic_per_flux=0.1)
    pixel = EMCCDPixel(params, 10.0, cic_per_flux=0.1)
    np.testing.assert_allclose(np.exp(pixel.log_prob(hist.values[:, None])).T, expected, **TABLE)
    drawn = pixel.sample(jax.random.key(0), (15_000,))
    assert np.all(np.abs(drawn.mean(axis=0) - pixel.mean) < 4 * np.sqrt(pixel.variance / 15_000))
    # A unit of Q/P makes P·Σ(1 + P)^r electrons.
    slope = jax.jacfwd(lambda value: EMCCDPixel(params, 10.0, cic_per_flux=value).mean)(0.1)
    np.testing.assert_allclose(slope, FLUXES * 299 * 300 ** (1 / 604) / 10, atol=1e-7)
    with pytest.raises(InputError, match="cic_per_flux must lie"):
        EMCCDPixel(params, 10.0, cic_per_flux=-0.1)


def test_cameras_stacked_by_vmap_and_scan(camera):
    biases, values = np.array([900.0, 1200.0]), np.array([[91, 88, 170], [120, 125, 260]])

    def pixel(bias):
        return EMCCDPixel(camera.replace(bias=bias, flux=FLUXES), 10.0)

    expected = np.array([pixel(bias).log_prob(row) for bias, row in zip(biases, values, strict=True)])
    stacked = jax.vmap(pixel)(biases)
    assert stacked.batch_shape == (2, 3)
    np.testing.assert_allclose(stacked.log_prob(values), expected, rtol=1e-9)
    np.testing.assert_allclose(np.diff(stacked.mean, axis=0), 30)
    drawn = stacked.sample(jax.random.key(0), (2000,))
    assert np.all(np.abs(drawn.mean(axis=0) - stacked.mean) < 4 * np.sqrt(stacked.variance / 2000))

    def movie():
        def frame(carry, each):
            with numpyro.plate("repeats", 4, dim=-2):
                numpyro.sample("pixels", pixel(each[0]), obs=each[1] + np.zeros((4, 1), int))
            return carry, None

        scan(frame, None, (biases, values))

    assert log_density(movie, (), {}, {})[0] == pytest.approx(4 * expected.sum(), rel=1e-9)


def test_mixtures(camera):
    weights, values = np.array([0.5, 0.3, 0.2]), np.array([99, 130, 250])
    together = EMCCDPixel(camera.replace(flux=FLUXES), 10.0)
    apart = [EMCCDPixel(camera.replace(flux=flux), 10.0) for flux in FLUXES[:2]]
    chances = np.exp(together.log_prob(values[:, None]))
    for components, shares in ((together, weights), (apart, np.array([0.6, 0.4]))):
        mixture = distributions.Mixture(distributions.Categorical(shares), components)
        np.testing.assert_allclose(
            np.exp(mixture.log_prob(values)), chances[:, : len(shares)] @ shares, rtol=1e-6
        )
        drawn = mixture.sample(jax.random.key(0), (4000,))
        assert abs(drawn.mean() - mixture.mean) < 4 * np.sqrt(mixture.variance / 4000)
