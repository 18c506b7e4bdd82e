"""Posteriors of scenes, their widening, and the faults that they must not mend."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpyro import distributions

import jaxcic
from jaxcic import InputError
from jaxcic.diagnostics import error, first_error
from jaxcic.sampling.model import quantities
from jaxcic.sampling.preparation import prepared
from jaxcic.sampling.verdict import judged, worth_sampling

pytestmark = pytest.mark.slow


def half_lit(camera, dark, lit):
    flux = np.where(np.arange(64) < 32, dark, lit)
    frames = jaxcic.simulate(camera.replace(flux=flux), (8, 64, 64), e_per_dn=10.0, cic_per_flux=0.08)
    return jaxcic.Histogram.from_frames(frames, 10.0)


@pytest.fixture(scope="module")
def scene(camera):
    return jaxcic.sample(half_lit(camera, 0.05, 0.8), chains=2, draws=150)


def approximate(hist, **priors):
    """The fit, and the parameters at standard normal values of the model's latent site."""
    best, target = prepared(hist, "exact", None, priors, 604)
    return (
        best,
        target,
        quantities(np, target, np.random.default_rng(0).normal(size=(4000, len(target.gaussian.centre)))),
    )


def test_a_scene_agrees_with_its_fit_and_the_truth(scene, camera):
    fit = jaxcic.fit(scene.histogram)
    assert fit.valid and fit.levels and not scene.divergences
    assert list(scene.draws) == list(fit.parameters) and "cic_per_flux" in scene.draws
    for name, truth in {"gain": 300, "read_noise": 25, "bias": 1000, "cic_per_flux": 0.08}.items():
        each, best = scene.parameters[name], fit.parameters[name]
        assert abs(each.value - truth) < 4 * each.error, name
        # The fit's errors ignore the bound at cic_per_flux = 0, which can cut away half of a Gaussian.
        assert abs(each.value - best.value) < best.error and 0.5 < each.error / best.error < 1.3, name
        assert each.error == pytest.approx(scene.draws[name].std(ddof=1))
    assert scene.frame_bias_dn.shape == (2, 150, 8)


def test_a_scene_is_saved_and_plotted(scene, tmp_path):
    scene.save(tmp_path / "draws.npz")
    loaded = jaxcic.load(tmp_path / "draws.npz")
    budget = list(loaded.error_budget.values())
    assert len(budget) > 1 and np.linalg.norm(budget) == pytest.approx(scene.draws["gain_dn"].std(ddof=1))
    assert loaded.to_dict() == scene.to_dict() and np.load(tmp_path / "draws.npz")["jaxcic_posterior"] == 2
    np.testing.assert_equal(loaded.draws, scene.draws)
    assert len(jaxcic.plot_trace(loaded).axes) == 12
    words = jaxcic.plot_predictive(scene).axes[0].get_title().split()
    assert int(words[2]) / int(words[4]) < 0.15


def test_format_2_opens():
    posterior = jaxcic.load(Path(__file__).parents[1] / "samples" / "posterior-2.npz")
    assert posterior.levels and posterior.draws["cic_per_flux"].mean() == pytest.approx(
        posterior.cic_per_flux
    )


def test_a_prior_on_cic_per_flux_is_heeded_and_none_on_the_flux_is_taken(scene):
    found = approximate(scene.histogram, cic_per_flux=distributions.Uniform(0.07, 0.09))[2]
    assert 0.07 < found["cic_per_flux"].min() < found["cic_per_flux"].max() < 0.09
    with pytest.raises(InputError, match="no one flux"):
        jaxcic.sample(scene.histogram, priors={"flux": distributions.Uniform(0, 1)})


def test_what_bright_light_hides_stays_unknown(camera):
    hist = replace(half_lit(camera.replace(gain=100.0), 20.0, 60.0), camera={})
    best, target, found = approximate(hist)
    assert best.valid and target.domain.scene.bright
    assert {name for name, known in target.has_value.items() if known} == {"gain", "gain_dn"}
    # The coordinates follow the ridge: the darkest level keeps its variance, whatever the read noise.
    assert found["read_noise"].std() > 0.15 * found["read_noise"].mean()
    assert abs(found["gain"].mean() - 100) < 4 * best.errors.gain


def test_draws_are_widened_as_the_fit_is(posterior):
    """Copies of a frame have less scatter about each other than about the model, and so reject it."""
    hist = replace(posterior.histogram, counts=6 * posterior.histogram.counts, e_per_dn_error=1.0)
    hist = replace(hist, options={"converter_codes": False})
    fit, wide = jaxcic.fit(hist), jaxcic.sample(hist, draws=200)
    assert fit.valid and fit.parameters["gain_dn"].error > 2 * fit.parameters["gain_dn"].formal_error
    for name, each in wide.parameters.items():
        best, (low, high) = fit.parameters[name], each.interval
        # Four Monte Carlo errors of a width, from 800 draws of which a third count.
        for width in (each.error, wide.draws[name].std(), (high - low) / 3.92):
            assert width == pytest.approx(best.error, rel=4 / np.sqrt(2 * 800 / 3)), name
    assert any("rejected" in text for text in wide.warnings)
    # A prior weighs against the widened likelihood, and keeps its support.
    gain = fit.parameters["gain_dn"]
    prior = distributions.Uniform(gain.value - gain.error, gain.value + gain.error)
    found = approximate(hist, gain_dn=prior)[2]["gain_dn"]
    assert 0.9 < np.abs(found - gain.value).max() / gain.error < 1


def test_a_fault_in_the_pixels_is_not_mended(posterior):
    hist = replace(posterior.histogram, diagnostics=(error("filtered", "the frames are spoilt"),))
    result = jaxcic.sample(hist, priors={"gain": distributions.Normal(300.0, 10.0)})
    assert not result.valid and result.warnings[0] == "the frames are spoilt" and not result.diverging.size
    with pytest.raises(InputError, match="spoilt"):
        jaxcic.numpyro_model(hist)


def test_looseness_is_mended_unless_it_hid_another_fault(camera):
    frames = jaxcic.simulate(camera.replace(flux=30.0), (64, 64), e_per_dn=10.0)
    loose = jaxcic.fit(frames, e_per_dn=10.0)
    assert not loose.valid and worth_sampling(loose, True) and not worth_sampling(loose, False)
    tight = jaxcic.fit(frames, e_per_dn=10.0, fix={"bias": 1000, "read_noise": 25, "cic_ratio": 0.01})
    gains = np.random.default_rng(0).normal(tight.params.gain, tight.errors.gain, 1000)
    assert first_error(judged(loose, tight.parameters, gains, 1e5, None)) is None
    spoilt = replace(loose, histogram=replace(loose.histogram, diagnostics=(error("filtered", "hidden"),)))
    assert first_error(judged(spoilt, tight.parameters, gains, 1e5, None)).message == "hidden"
