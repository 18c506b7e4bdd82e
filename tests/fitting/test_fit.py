"""Fits against the truth of simulated frames, and against real ones."""

import itertools
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
import tifffile
from scipy.optimize import minimize
from scipy.stats import norm

import jaxcic
from jaxcic import Histogram, InputError, Likelihood, Params
from jaxcic.fitting.covariance import Covariance, Layout
from jaxcic.fitting.expected import expected_counts, expected_parts
from jaxcic.fitting.problem import DataSet, Problem

pytestmark = pytest.mark.slow

TRUTH = Params(bias=1600.0, read_noise=40.0, register_cic=1e-4, gain=300.0, flux=0.05)
# Some hundred estimates are compared with their truth, so one beyond this has a chance under 1 %.
SIGMAS = 4.0


@cache
def frames(seed=0, count=1):
    return jaxcic.simulate(TRUTH, (count, 256, 256), e_per_dn=16.0, seed=seed)


def assert_recovered(result, truth):
    assert result.valid, result
    assert result.goodness.p_value > 1e-4, result
    assert (np.abs(np.subtract(result.params, truth)) <= SIGMAS * np.array(result.errors)).all(), result


GRID = list(itertools.product([30.0, 500.0, 8000.0], [0.003, 0.1, 3.0], [0.0, 0.05]))


def camera(gain, flux, ratio):
    """A point of the grid, with the conversion factor that a user would choose for that gain."""
    e_per_dn = gain / 20
    truth = Params(100.3 * e_per_dn, 2 * e_per_dn, ratio * (gain ** (1 / 604) - 1), gain, flux)
    return truth, e_per_dn, {0.003: 2**19, 0.1: 2**16, 3.0: 2**14}[flux]


@pytest.mark.parametrize(("gain", "flux", "ratio"), GRID)
def test_truth_comes_back_with_no_starting_values(gain, flux, ratio):
    truth, e_per_dn, pixels = camera(gain, flux, ratio)
    values = jaxcic.simulate(
        truth, (pixels // 128, 128), e_per_dn=e_per_dn, seed=GRID.index((gain, flux, ratio))
    )
    assert_recovered(jaxcic.fit(values, e_per_dn=e_per_dn), truth)


@pytest.mark.parametrize(("gain", "flux", "ratio"), GRID)
def test_paper_recovers_frames_drawn_from_paper(gain, flux, ratio, float64):
    truth, e_per_dn, pixels = camera(gain, flux, ratio)
    random = np.random.default_rng(GRID.index((gain, flux, ratio)))
    # Drawn from the paper's direct formulas, which the likelihood does not use.
    register = np.asarray(jaxcic.paper.q0_pmf(np.arange(4096), truth.register_cic, gain))
    charge = random.choice(4096, pixels, p=register / register.sum())
    electrons, x = random.poisson(flux, pixels), np.arange(int(50 * gain))
    for n in np.unique(electrons[electrons > 0]):
        pmf = np.asarray(jaxcic.paper.gain_pmf(x, n, gain))
        charge[electrons == n] += random.choice(len(x), (electrons == n).sum(), p=pmf / pmf.sum())
    values = np.rint(random.normal(charge + truth.bias, truth.read_noise) / e_per_dn).astype(int)
    assert_recovered(jaxcic.fit(values, "paper", e_per_dn=e_per_dn), truth)


def test_compare_agrees_with_fit_where_the_flux_is_near_zero():
    truth, e_per_dn, pixels = camera(500.0, 0.003, 0.05)
    values = jaxcic.simulate(truth, (pixels // 128, 128), e_per_dn=e_per_dn)
    best = jaxcic.compare(values, e_per_dn=e_per_dn, models=["exact"], level=None).best
    assert_recovered(best, truth)
    # Both stop within 0.015 σ of one maximum, and find the profile's ends to 0.004 σ.
    assert best.errors.gain == pytest.approx(jaxcic.fit(values, e_per_dn=e_per_dn).errors.gain, rel=0.02)


def test_maximum_and_errors_agree_with_a_general_optimiser(float64):
    hist = Histogram.from_frames(frames(), 16.0, range=(96, 180))
    result, likelihood = jaxcic.fit(hist), Likelihood(hist)
    centre, scale = np.array(result.params), np.linalg.cholesky(result.covariance)

    def cost(z):
        return result.log_likelihood - float(likelihood(Params(*(centre + scale @ z))))

    assert cost(np.zeros(5)) == pytest.approx(0, abs=1e-6)
    best = minimize(cost, np.full(5, 0.3), method="Powell", tol=1e-6)
    assert best.fun > -2e-4
    # A tenth of an error along any direction costs a hundredth of a half, give or take the sampling noise.
    curvatures = [(cost(0.1 * z) + cost(-0.1 * z)) / 0.01 for z in np.eye(5)]
    np.testing.assert_allclose(curvatures, 1, atol=0.2)


@pytest.mark.parametrize("options", [{}, {"range": (97, 150)}, {"range": (99, None)}, {"saturation": 130}])
def test_the_fits_score_is_the_likelihoods_gradient(options, float64):
    hist = Histogram.from_frames(frames(1, 3).clip(98 if "saturation" in options else None), 16.0, **options)
    problem, point = Problem([DataSet(hist, {})], "exact", 604), TRUTH._replace(gain=280.0, bias=1602.0)
    x, likelihood = problem.vector([point]), Likelihood(hist)
    here = problem.evaluate(x)
    assert here.value == pytest.approx(float(likelihood(problem.params(x)[0])), rel=1e-12)
    for entry, step in enumerate(np.diag([0.01] * 4 + [1e-5, 0.05, 1e-5])):
        moved = [likelihood(problem.params(x + n * step)[0]) for n in (-2, -1, 1, 2)]
        assert here.score[entry] == pytest.approx(
            np.dot(moved, [1, -8, 8, -1]) / (12 * step[entry]), rel=1e-6
        )


def test_each_frame_has_its_own_bias():
    offsets = np.array([0, 3, -40])
    result = jaxcic.fit(frames(1, 3) + offsets[:, None, None], e_per_dn=16.0)
    assert_recovered(result, TRUTH._replace(bias=TRUTH.bias + 16 * offsets.mean()))
    assert (np.abs(result.frames["bias_dn"] - 100 - offsets) < SIGMAS * result.frames["bias_dn_error"]).all()


@pytest.mark.parametrize(
    "names", [names for n in (1, 2, 4, 5) for names in itertools.combinations(Params._fields, n)]
)
def test_any_subset_can_be_fixed(names):
    fix = {name: getattr(TRUTH, name) for name in names}
    result = jaxcic.fit(frames(), e_per_dn=16.0, fix=fix)
    assert_recovered(result, TRUTH)
    assert {name for name in Params._fields if result.parameters[name].fixed} == set(names)
    assert all(result.parameters[name].value == value for name, value in fix.items())
    assert result.free_parameters == 5 - len(names)


def test_unknown_conversion_gives_results_in_dn_only():
    unknown, known = jaxcic.fit(frames()), jaxcic.fit(frames(), e_per_dn=8.0)
    assert unknown.valid and unknown.e_per_dn is None
    assert np.isnan(unknown.params[:4]).all() and np.isnan(unknown.errors[:4]).all()
    for name in ("gain_dn", "flux", "cic_ratio", "read_noise_dn", "bias_dn"):
        assert (
            abs(unknown.parameters[name].value - known.parameters[name].value) < known.parameters[name].error
        )


def test_q_stays_within_its_bounds():
    # Too high a bias asks for a negative Q; with Q = P already, a flux held at 0 asks for more.
    values = jaxcic.simulate(TRUTH._replace(register_cic=0.0), (256, 256), e_per_dn=16.0)
    result = jaxcic.fit(values, e_per_dn=16.0, fix={"bias": 1610.0})
    assert result.converged and result.params.register_cic == 0 and result.parameters["register_cic"].at_bound
    # So wrong a bias leaves the model far from the pixels.
    assert not result.valid and "values that you fixed" in result.warnings[0]
    assert any("symmetric errors" in text for text in jaxcic.fit(values, e_per_dn=16.0).warnings)
    values = jaxcic.simulate(
        TRUTH._replace(register_cic=300 ** (1 / 604) - 1, flux=0.2), (128, 128), e_per_dn=16.0
    )
    result = jaxcic.fit(values, e_per_dn=16.0, fix={"gain": 300.0, "flux": 0.0})
    assert result.parameters["cic_ratio"].value == 1 and result.parameters["cic_ratio"].at_bound


@pytest.mark.parametrize("seed", range(3))
def test_gaussian_frames_are_given_no_gain(seed):
    values = np.rint(np.random.default_rng(seed).normal(500.3, 5.0, (256, 256))).astype(np.uint16)
    result = jaxcic.fit(values, e_per_dn=4.0)
    assert not result.valid and "no multiplication measurable" in result.warnings[0]
    assert np.isnan([result.params.gain, result.params.flux, result.parameters["gain_dn"].value]).all()
    assert abs(result.params.bias - 4 * 500.3) < SIGMAS * result.errors.bias
    assert abs(result.params.read_noise - 20) < SIGMAS * result.errors.read_noise


def test_lit_frames_need_bias_and_read_noise():
    truth = Params(1600.0, 40.0, 0.0, 20.0, 300.0)
    values = jaxcic.simulate(truth, (128, 128), e_per_dn=16.0)
    fix = {"bias": 1600.0, "read_noise": 40.0, "register_cic": 0.0}
    assert_recovered(jaxcic.fit(values, e_per_dn=16.0, fix=fix), truth)
    free = jaxcic.fit(values, e_per_dn=16.0)
    assert not free.valid and "--fix bias_dn" in free.warnings[0]


def test_read_noise_far_below_one_dn():
    truth = TRUTH._replace(bias=1607.0, read_noise=4.8)
    assert_recovered(jaxcic.fit(jaxcic.simulate(truth, (256, 256), e_per_dn=16.0), e_per_dn=16.0), truth)


def test_a_tail_cut_before_we_saw_it_is_noticed():
    values = frames(1, 3).ravel()
    result = jaxcic.fit(values[(values >= 97) & (values <= 150)], e_per_dn=16.0)
    assert_recovered(result, TRUTH)
    assert [each.kind for each in result.findings] == ["cut_tail", "cut_tail"]


def test_light_that_varies_between_frames_gives_the_truth():
    fluxes = 1.2 * np.array([0.6, 0.9, 1.1, 1.4])[:, None, None]
    frames = jaxcic.simulate(TRUTH._replace(flux=fluxes), (4, 256, 256), e_per_dn=16.0)
    result = jaxcic.fit(frames, e_per_dn=16.0)
    assert_recovered(result, TRUTH._replace(flux=1.2))
    assert (np.abs(result.frames["flux"] - fluxes.ravel()) < SIGMAS * result.frames["flux_error"]).all()
    assert_recovered(jaxcic.fit_joint([result], flux_per_frame=True).fits[0], TRUTH._replace(flux=1.2))


def test_a_tail_that_the_model_misfits_is_still_multiplication():
    camera = TRUTH._replace(gain=5000.0, read_noise=110.0, flux=0.012)
    result = jaxcic.fit(
        jaxcic.simulate(camera, (256, 256), e_per_dn=64.0, hot_stages={100: 0.15}), e_per_dn=64.0
    )
    assert result.params.gain > 1000 and not any("no multiplication" in text for text in result.warnings)


def test_errors_allow_for_frames_that_disagree():
    fluxes = 0.05 * np.exp(0.5 * norm.ppf((np.arange(4) + 0.5) / 4))
    values = jaxcic.simulate(TRUTH._replace(flux=fluxes[:, None, None]), (4, 256, 256), e_per_dn=16.0)
    result = jaxcic.fit(values, e_per_dn=16.0, fix={"gain": 300.0, "register_cic": 1e-4}, illumination=False)
    assert result.goodness.rejected and any("rejected" in text for text in result.warnings)
    assert result.parameters["flux"].robust_error == pytest.approx(fluxes.std(ddof=1) / 2, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": {"gian": 3}}, "cannot fix 'gian'"),
        ({"fix": {"gain": 0.5}}, "gain must be at least 1"),
        ({"fix": {"flux": -1}}, "flux must be at least 0"),
        ({"fix": {"bias": np.nan}}, "finite"),
        ({"fix": {"read_noise": 0}}, "read noise must be at least"),
        ({"fix": {"gain": 10, "register_cic": 0.1}}, "above the multiplication probability"),
        ({"fix": {"gain": 300, "gain_dn": 20}}, "twice"),
        ({"fix": {"gain": 300}, "e_per_dn": None}, "gain_dn"),
        ({"model": "paper", "e_per_dn": None}, "e-per-dn"),
        ({"model": "standard", "fix": {"register_cic": 1e-4}}, "no register CIC"),
        ({"model": "erlang"}, "model must be"),
        ({"stages": 0}, "stages"),
    ],
)
def test_impossible_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxcic.fit(frames(), **{"e_per_dn": 16.0} | options)


def test_fit_scopes_float64_and_new_frames_compile_nothing():
    result = jaxcic.fit(frames(), e_per_dn=16.0)
    assert not jax.config.read("jax_enable_x64") and isinstance(result.params.gain, np.float64)
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    assert all(jaxcic.fit(frames(seed), e_per_dn=16.0).valid for seed in range(10, 20))
    jax.monitoring.clear_event_listeners()
    assert not events


def test_many_frames_in_blocks_equal_their_sum():
    one = Histogram.from_frames(frames(), 16.0, range=(96, 180), converter_codes=False)
    single, many = jaxcic.fit(one), jaxcic.fit(Histogram.merge([one] * 70))
    assert many.log_likelihood == pytest.approx(70 * single.log_likelihood, abs=70e-4)
    assert many.parameters["gain"].formal_error == pytest.approx(single.errors.gain / np.sqrt(70), rel=1e-2)


@pytest.mark.parametrize("effects", [{}, {"deferred": 0.05}, {"signal_variance": 0.3}])
def test_the_plotted_parts_are_positive_and_add_up(effects):
    result = jaxcic.fit(replace(Histogram.from_frames(frames(), 16.0, range=(96, 180)), **effects))
    parts = np.array(list(expected_parts(result).values()))
    assert parts.min() > -1e-6
    np.testing.assert_allclose(parts.sum(axis=0), expected_counts(result), rtol=1e-8)


def test_schur_complement_equals_the_dense_inverse():
    random = np.random.default_rng(0)
    index = np.array([[0, 5, 6], [1, 5, 6], [2, 5, 7], [3, 5, 7], [4, 5, 8]])
    roots = random.normal(size=(5, 3, 6)) * [[1e-4], [1], [1e5]]
    blocks, free = roots @ roots.transpose(0, 2, 1), ~np.isin(np.arange(9), [1, 6])
    dense = np.zeros((9, 9))
    np.add.at(dense, (index[:, :, None], index[:, None, :]), blocks)
    expected = np.zeros((9, 9))
    expected[np.ix_(free, free)] = np.linalg.inv(dense[np.ix_(free, free)])
    covariance = Covariance(Layout(index), blocks, free)
    np.testing.assert_allclose(covariance.times(np.eye(9)), expected, rtol=1e-7)
    np.testing.assert_allclose(covariance.variances(), np.diag(expected), rtol=1e-9)


def test_ixon_darks(real_data):
    hist = Histogram.from_files(real_data / "ixon897/darks.fits.gz")
    result = jaxcic.fit(hist)
    assert result.valid and result.goodness.chi2 < 1.2 * result.goodness.dof
    # 10.61 DN per electron stay in their own pixel; the gain also counts the charge deferred to the next.
    assert result.parameters["gain_dn"].value * (1 - result.deferred) == pytest.approx(10.61, abs=0.15)
    assert jaxcic.fit(replace(hist, deferred=0.0)).parameters["gain_dn"].value == pytest.approx(
        10.61, abs=0.15
    )
    assert jaxcic.fit(hist, "paper", e_per_dn=16).parameters["gain_dn"].value == pytest.approx(9.52, abs=0.04)


def test_no_frame_without_multiplication_is_given_a_gain(real_data):
    # A photomultiplier does multiply.
    paths = [path for path in sorted((real_data / "em_off").iterdir()) if path.name != "confocal.tif"]
    results = [jaxcic.fit(path) for path in paths]
    assert len(results) == 7
    for result in results:
        assert not result.valid and np.isnan(result.parameters["gain_dn"].value), result
        # Light widens the Gaussian, so exposed frames that show any are given no read noise.
        hist, noise = result.histogram, result.parameters["read_noise_dn"].value
        lit = hist.signal_variance and hist.camera.get("exposure", {}).get("value") != 0
        assert np.isnan(noise) if lit else noise > 0
    assert sum(result.parameters["read_noise_dn"].value > 0 for result in results) == 4


def test_tapqir_has_its_codes_measured_and_an_error_that_allows_for_them(real_data):
    result = jaxcic.fit(real_data / "tapqir/offset.csv")
    gain = result.parameters["gain_dn"]
    assert result.valid and gain.error > 5 * gain.formal_error
    assert "converter_codes" in [each.kind for each in result.findings]
    assert result.goodness.chi2 < 3 * result.goodness.dof


def test_lanl_gains_match_the_signal_ratios(real_data):
    from experiments.real_joint import lanl_fit

    def signal(setting):
        stack, bias = (
            tifffile.imread(real_data / f"lanl/{setting}x-gain{end}.tif") for end in ("", "_no-signal_S0")
        )
        return stack.mean(dtype=float) - bias.mean()

    settings = [5, 25, 100, 300]
    curve = jaxcic.gain_curve([lanl_fit(real_data, setting) for setting in settings], settings)
    expected = [signal(setting) / signal(1) for setting in settings]
    np.testing.assert_allclose([each.value for each in curve.measured], expected, rtol=0.03)
    assert all(each.error < 0.06 * each.value for each in curve.measured)
