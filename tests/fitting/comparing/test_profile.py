from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcic
from jaxcic.fitting.engine.derivatives import BIAS
from jaxcic.fitting.problem import DataSet, Problem
from jaxcic.results.fit_result import UNITS, fitted_point
from jaxcic.results.interval import Interval

# An end is found to 0.004 σ, from maxima that are each good to 1e-4 in log-likelihood.
SIGMAS = 0.005


@pytest.fixture(scope="module")
def result(hist):
    return jaxcic.fit(hist)


def sigmas_at(result, **fix):
    """How far the likelihood falls in a fit from scratch with these values fixed."""
    return np.sqrt(2 * (result.log_likelihood - jaxcic.fit(result.histogram, fix=fix).log_likelihood))


@pytest.mark.parametrize("name", [name for name in UNITS if "bias" not in name])
@pytest.mark.parametrize("level", [0.68, 0.999])
def test_the_likelihood_falls_by_the_stated_amount_at_each_end(result, name, level):
    interval = jaxcic.profile(result, name, level)
    assert interval.value == pytest.approx(result.parameters[name].value)
    assert interval.low < interval.value < interval.high
    assert not (interval.low_at_bound or interval.high_at_bound or interval.warnings)
    for end in (interval.low, interval.high):
        assert sigmas_at(result, **{name: end}) == pytest.approx(stats.norm.isf((1 - level) / 2), abs=SIGMAS)


def test_mean_bias_of_unequal_frames_agrees_with_a_general_optimiser(hist, float64):
    counts = hist.counts.copy()
    counts[1] = np.random.default_rng(0).binomial(counts[1], 0.05)
    result = jaxcic.fit(replace(hist, counts=counts))
    interval = jaxcic.profile(result, "bias")
    problem = Problem([DataSet(result.histogram, {})], "exact", 604)
    peak, biases = problem.vector([fitted_point(result).params]), problem.index[0][:, BIAS]
    scale = problem.layout.total(np.einsum("gkk->gk", problem.evaluate(peak).information)) ** -0.5

    def fall(z):
        here = problem.evaluate(peak + scale * z)
        return result.log_likelihood - here.value, -scale * here.score

    for end in (interval.low, interval.high):
        mean = {"type": "eq", "fun": lambda z, end=end: (peak + scale * z)[biases].mean() - end}
        found = optimize.minimize(fall, 0 * peak, jac=True, method="SLSQP", constraints=mean)
        assert np.sqrt(2 * found.fun) == pytest.approx(1.96, abs=SIGMAS)
    assert jaxcic.profile(result, "bias_dn").high == pytest.approx(interval.high / 16)


def test_no_register_cic_gives_an_upper_limit(make_histogram):
    result = jaxcic.fit(make_histogram(register_cic=0.0))
    interval = jaxcic.profile(result, "register_cic", 0.9999)
    assert (interval.low, interval.low_at_bound, interval.high_at_bound) == (0.0, True, False)
    assert 0.0 in interval and str(interval).startswith("below ")
    assert sigmas_at(result, register_cic=interval.high) == pytest.approx(stats.norm.isf(5e-5), abs=SIGMAS)


@pytest.mark.parametrize(
    ("fix", "name"),
    [
        ({"gain": 170.0}, "register_cic"),
        ({"cic_ratio": 0.02}, "register_cic"),
        ({"register_cic": 2e-4}, "cic_ratio"),
    ],
)
def test_q_and_its_ratio_follow_each_other_under_fixed_values(hist, fix, name):
    result = jaxcic.fit(hist, fix=fix)
    interval = jaxcic.profile(result, name)
    assert interval.low < interval.value < interval.high
    for end in (interval.low, interval.high):
        both = fix | {name: end}
        if "gain" not in both:
            both = fix | {"gain": (1 + both["register_cic"] / both["cic_ratio"]) ** 604}
        assert sigmas_at(result, **both) == pytest.approx(1.96, abs=SIGMAS)


def test_few_pixels_warn_and_their_profile_covers(make_histogram, truth):
    trials, covered = 30, 0
    for seed in range(trials):
        result = jaxcic.fit(make_histogram(seed=seed, shape=(2, 1, 1024), register_cic=2e-5))
        assert not result.valid or any("symmetric errors" in text for text in result.warnings)
        if result.converged and np.isfinite(result.params.gain):
            covered += truth.gain in jaxcic.profile(result, "gain")
    assert covered >= stats.binom.ppf(1e-3, trials, 0.95)


def test_unknown_conversion_factor_gives_intervals_in_dn_only(make_histogram, result):
    unknown = jaxcic.fit(make_histogram(e_per_dn=None))
    assert jaxcic.profile(unknown, "gain_dn").low == pytest.approx(jaxcic.profile(result, "gain").low / 16)
    with pytest.raises(jaxcic.InputError, match="profile cic_ratio"):
        jaxcic.profile(unknown, "register_cic")


def test_without_multiplication_only_the_read_out_has_intervals(make_histogram):
    result = jaxcic.fit(make_histogram(register_cic=0.0, flux=0.0))
    interval = jaxcic.profile(result, "read_noise")
    assert interval.high - interval.low == pytest.approx(2 * 1.96 * result.errors.read_noise, rel=0.01)
    with pytest.raises(jaxcic.InputError, match="no multiplication"):
        jaxcic.profile(result, "gain")


def test_a_rejected_fit_warns(hist):
    assert "rejected" in jaxcic.profile(jaxcic.fit(hist, fix={"read_noise": 25.0}), "gain").warnings[0]


def test_what_cannot_be_profiled_is_refused(result, hist):
    for arguments, message in [
        ((result, "gian"), "choose from"),
        ((result, "gain", 95), "level"),
        ((result, "gain", float("nan")), "level"),
        ((hist, "gain"), "result of a fit"),
        ((jaxcic.FitResult.from_dict(result.to_dict()), "gain"), "holds no pixels"),
        ((jaxcic.fit(hist, fix={"gain": 170}), "gain_dn"), "was fixed"),
        ((replace(result, converged=False), "gain"), "did not converge"),
        ((replace(result, log_likelihood=result.log_likelihood - 1), "gain"), "not the maximum"),
    ]:
        with pytest.raises(jaxcic.InputError, match=message):
            jaxcic.profile(*arguments)


def test_an_open_end_prints_and_survives_json():
    interval = Interval("gain", 0.95, 5012.3, 2345.6, np.inf, high_at_bound=True)
    assert repr(interval) == "gain = 5000, 95 % interval: above 2300"
    assert interval.to_dict()["high"] is None
    assert Interval.from_dict(interval.to_dict()) == interval
