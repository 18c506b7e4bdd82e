from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import distributions
from scipy import stats

import jaxcic
from jaxcic import InputError, Params
from jaxcic.fitting.problem import DataSet, Problem
from jaxcic.params import stage_probability
from jaxcic.sampling import chains, run
from jaxcic.sampling.model import points_at, quantities
from jaxcic.sampling.preparation import prepared
from jaxcic.sampling.priors import Prior

pytestmark = pytest.mark.slow


def assert_agrees_with_fit(posterior, fit):
    """Four Monte Carlo errors; the squares' effective size is about a third of the mean's."""
    for name, each in posterior.parameters.items():
        best = fit.parameters[name]
        if each.interval:
            # A posterior's mean and its mode differ by about one relative error, in units of the error.
            skew = 2 * max(
                fit.parameters[key].error / fit.parameters[key].value for key in ("gain_dn", "flux")
            )
            assert abs(each.value - best.value) < (4 / np.sqrt(each.ess) + skew) * best.error, name
            assert each.error == pytest.approx(best.error, rel=4 / np.sqrt(2 * posterior.diverging.size / 3))


def test_defaults_converge_and_agree_with_the_fit(posterior):
    assert posterior.valid and posterior.divergences == 0 and not posterior.warnings
    assert all(each.r_hat < 1.01 and each.ess >= 1000 for each in posterior.parameters.values())
    assert_agrees_with_fit(posterior, jaxcic.fit(posterior.histogram))
    assert {each.shape for each in posterior.draws.values()} == {posterior.diverging.shape}
    np.testing.assert_allclose(np.sqrt(np.diag(posterior.covariance)), posterior.errors)
    assert not jax.config.jax_enable_x64


def test_paper_model_on_real_frames(real_data):
    hist = jaxcic.Histogram.from_files(real_data / "ixon897" / "darks.fits.gz", 16.0).select([0, 1])
    posterior, fit = jaxcic.sample(hist, "paper"), jaxcic.fit(hist, "paper")
    assert posterior.valid
    assert_agrees_with_fit(posterior, fit)
    offset = (posterior.frames["bias_dn"] - fit.frames["bias_dn"]) / fit.frames["bias_dn_error"]
    assert np.abs(offset).max() < 0.2 and posterior.frame_bias_dn.shape[2] == 2


def quadrature(hist, rate, gain, flux):
    """The likelihood on a mesh, from the fit's own kernel, which shares no change of variables with NUTS."""
    problem = Problem([DataSet(hist, {})], "exact", 604)
    with jax.enable_x64(True):
        points = (Params(1000.0, 25.0, *each) for each in zip(rate.flat, gain.flat, flux.flat, strict=True))
        values = np.array([problem.evaluate(problem.vector([point])).value for point in points])
    return np.exp(values - values.max()).reshape(gain.shape)


def mesh(*ranges, nodes=11):
    """Gauss–Legendre nodes on a box, and their weights."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    axes = [low + (high - low) * (x + 1) / 2 for low, high in ranges]
    return np.meshgrid(*axes, indexing="ij"), np.einsum("i,j,k", w, w, w)


def assert_moments(posterior, weights, **values):
    assert posterior.converged
    for name, value in values.items():
        mean = np.average(value, weights=weights)
        deviation = np.sqrt(np.average((value - mean) ** 2, weights=weights))
        each = posterior.parameters[name]
        assert abs(each.value - mean) < 4 * deviation / np.sqrt(each.ess), name


def test_default_priors_against_quadrature(darks):
    """One row, where a factor of gain or of flux in the prior moves the means by ten times their errors."""
    hist = darks(1024, register_cic=0.0)
    posterior = jaxcic.sample(hist, fix={"bias": 1000, "read_noise": 25}, draws=400)
    (ratio, log_gain, flux), weights = mesh((0, 0.035), np.log([120, 1000]), (0, 0.075), nodes=13)
    gain = np.exp(log_gain)
    weights = weights * quadrature(hist, ratio * stage_probability(gain, 604), gain, flux)
    assert_moments(posterior, weights, cic_ratio=ratio, gain=gain, flux=flux)
    assert posterior.interval("register_cic")[0] == 0 < posterior.interval("flux")[0]
    assert posterior.parameters["bias"].fixed and np.all(posterior.draws["read_noise"] == 25)


def test_own_priors_against_quadrature(darks):
    hist = darks(1024, seed=1)
    priors = {
        "gain_dn": distributions.TruncatedNormal(40.0, 10.0, low=20.0, high=50.0),
        "register_cic": distributions.Exponential(2e4),
        "flux": distributions.Uniform(0.02, 0.04),
    }
    posterior = jaxcic.sample(hist, fix={"bias": 1000, "read_noise": 25}, priors=priors, draws=400)
    (rate, gain, flux), weights = mesh((0, 3.5e-4), (200, 500), (0.02, 0.04))
    weights = (
        weights * quadrature(hist, rate, gain, flux) * stats.norm.pdf(gain, 400, 100) * np.exp(-2e4 * rate)
    )
    assert_moments(posterior, weights, register_cic=rate, gain=gain, flux=flux)
    assert posterior.provenance["options"]["priors"]["flux"] == "Uniform(low=0.02, high=0.04)"


def test_draws_depend_on_the_seed_alone_and_new_data_compile_nothing(posterior, darks, monkeypatch):
    compiled = []

    def listen(event, seconds, **details):
        if "/compile/" in event:
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        hist = darks((256, 256), seed=1)
        assert hist.counts.shape != posterior.histogram.counts.shape
        first, other = (jaxcic.sample(hist, draws=20, seed=seed) for seed in (3, 4))
        monkeypatch.setattr(chains, "usable_cores", lambda: 1)
        again = jaxcic.sample(hist, draws=20, seed=3)
        assert not compiled
        jax.jit(lambda x: x + 1)(0.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    np.testing.assert_array_equal(first.draws["gain"], again.draws["gain"])
    assert not np.isin(first.draws["gain"], other.draws["gain"]).any()
    assert len({chain[0] for chain in first.draws["gain"]}) == 4
    assert not first.valid and not first.converged and "effective size" in first.warnings[0]


def test_unknown_conversion_factor(posterior):
    unknown = jaxcic.sample(replace(posterior.histogram, e_per_dn=None), draws=50)
    for name in ("gain", "register_cic", "read_noise", "bias"):
        assert np.isnan(unknown.draws[name]).all() and unknown.to_dict()["parameters"][name]["value"] is None
    gain = posterior.parameters["gain_dn"]
    assert abs(unknown.parameters["gain_dn"].value - gain.value) < 0.4 * gain.error


def test_no_gain_gives_no_draws(darks):
    posterior = jaxcic.sample(darks(flux=0.0, register_cic=0.0))
    assert not posterior.valid and "no multiplication" in posterior.warnings[0]
    assert posterior.draws["gain"].shape == (4, 0) and np.isnan(posterior.interval("gain")).all()
    assert "nothing was drawn" in repr(posterior)


def test_a_wall_of_nan_is_never_silent(posterior, monkeypatch):
    """A likelihood that fails above the median gain, and that no larger FFT can mend."""
    transition, wall = chains._stored_transition, posterior.params.gain

    def walled(_, target, state, momentum, step, seed):
        after, row = transition(None, target, state, momentum, step, seed)
        if step > 0 and quantities(np, jax.device_get(target), np.asarray(row[0]))["gain"] > wall:
            return state, (state[0], 0.0, True, 1)
        return after, row

    monkeypatch.setattr(chains, "_stored_transition", walled)
    monkeypatch.setattr(run, "warm_up", lambda *_: None)
    result = jaxcic.sample(posterior.histogram, draws=10, chains=2)
    assert not result.valid and result.divergences and "diverged" in result.warnings[0]


def test_a_posterior_far_from_the_fit_gets_a_larger_fft(posterior, float64):
    """Only the choice of FFT is at stake, so the chains are left out."""
    target = prepared(posterior.histogram, "exact", None, None, 604)[1]
    sampler = chains.Chains(target, 1, 0, lambda: None)
    z = np.zeros((2, 5))
    assert not sampler.enlarge_fft(z)
    z[1, 3] = -np.log(4) / target.gaussian.scale[3]
    far = points_at(target, z)[1].params
    assert not sampler.target.likelihood.covers([far])
    assert sampler.enlarge_fft(z) and sampler.target.likelihood.covers([far])


@pytest.mark.parametrize(
    "prior",
    [
        distributions.LogUniform(100.0, 300.0),
        distributions.ImproperUniform(distributions.constraints.interval(100.0, 300.0), (), ()),
        distributions.TransformedDistribution(
            distributions.Uniform(0.0, 1.0), distributions.transforms.AffineTransform(300.0, -200.0)
        ),
    ],
)
def test_a_support_is_found_however_it_is_written(prior):
    assert Prior(prior, 2.0).bounds() == pytest.approx((200, 600))


def test_a_sharp_prior_moves_the_start(posterior):
    priors = {"gain_dn": distributions.Normal(50.0, 0.01), "flux": distributions.Uniform(0.0, 9.0)}
    best, target = prepared(posterior.histogram, "exact", None, priors, 604)
    start = quantities(np, target, np.zeros(5))
    assert start["gain"] == pytest.approx(500, abs=0.1) and 0 < start["flux"] < best.params.flux


NORMAL = distributions.Normal(300.0, 10.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"chains": 0}, "chains must be"),
        ({"draws": 0}, "draws must be"),
        ({"warmup": 10}, "warmup must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"priors": [NORMAL]}, "must map"),
        ({"priors": {"gian": NORMAL}}, "cannot put a prior"),
        ({"priors": {"gain": 300}}, "continuous NumPyro"),
        ({"priors": {"gain": distributions.Poisson(3.0)}}, "continuous NumPyro"),
        ({"priors": {"gain": distributions.Normal(np.ones(2))}}, "of one number"),
        ({"priors": {"gain": NORMAL, "gain_dn": NORMAL}}, "two priors"),
        ({"priors": {"gain": NORMAL}, "fix": {"gain_dn": 30}}, "is fixed"),
        ({"priors": {"cic_ratio": NORMAL}, "model": "standard"}, "is fixed"),
        ({"priors": {"flux": distributions.Uniform(-2.0, -1.0)}}, "allows no value"),
        ({"priors": {"cic_per_flux": NORMAL}}, "even light cannot show"),
        ({"fix": Params(1000, 25, 0, 300, 0.03)._asdict()}, "nothing to sample"),
    ],
)
def test_bad_settings_are_refused(posterior, settings, message):
    with pytest.raises(InputError, match=message):
        jaxcic.sample(posterior.histogram, **settings)


def test_a_prior_in_electrons_needs_the_conversion_factor(posterior):
    with pytest.raises(InputError, match="put the prior on gain_dn"):
        jaxcic.sample(replace(posterior.histogram, e_per_dn=None), priors={"gain": NORMAL})
