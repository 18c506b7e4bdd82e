"""Joint fits, dark current, gain curves and hot stages."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

import jaxcic
from experiments.hot_stages import rate_for_share
from jaxcic import Histogram, InputError, Params
from jaxcic.diagnostics import error
from jaxcic.results.fit_result import Estimate

pytestmark = pytest.mark.slow

TRUTH = Params(bias=1600.0, read_noise=40.0, register_cic=1e-4, gain=300.0, flux=0.05)


def hist(seed, frames=1, **changes):
    values = jaxcic.simulate(TRUTH._replace(**changes), (frames, 256, 256), e_per_dn=16.0, seed=seed)
    return Histogram.from_frames(values, 16.0)


def near(estimate, truth):
    return abs(estimate.value - truth) < 4 * estimate.error


@pytest.fixture(scope="module")
def exposures():
    times = [0.0, 10.0, 40.0]
    sets = [hist(seed, flux=0.01 + 0.002 * time) for seed, time in enumerate(times)]
    sets = [
        replace(each, camera={"exposure": {"value": t, "source": "EXPTIME"}})
        for each, t in zip(sets, times, strict=True)
    ]
    return jaxcic.fit_joint(sets, share=["gain", "register_cic", "read_noise"])


def test_faint_frames_sharpen_the_darks_flux():
    joint = jaxcic.fit_joint([hist(0, flux=0.01), hist(1, flux=0.5)])
    dark, faint = joint.fits
    assert joint.valid and dark.params.gain == faint.params.gain and near(dark.parameters["gain"], 300)
    assert near(dark.parameters["flux"], 0.01) and near(faint.parameters["flux"], 0.5)
    assert dark.errors.flux < 0.7 * joint.separate[0].errors.flux
    assert joint.test.dof == 1 and joint.test.p_value > 1e-3
    total = [sum(each.log_likelihood for each in fits) for fits in (joint.separate, joint.fits)]
    assert joint.test.statistic == pytest.approx(2 * (total[0] - total[1]), abs=1e-3)


def test_different_gains_are_noticed():
    joint = jaxcic.fit_joint([hist(0, flux=0.3), hist(1, flux=0.3, gain=360.0)])
    assert joint.test.p_value < 1e-6 and "disagree on gain" in joint.warnings[0]
    assert near(joint.fits[0].parameters["gain"], 300) and near(joint.fits[1].parameters["gain"], 360)
    assert not jaxcic.fit_joint([hist(0, flux=0.3), hist(1, flux=0.3, gain=900.0)]).valid


def test_flux_per_frame():
    fluxes = np.array([0.02, 0.1, 0.3, 0.2])
    joint = jaxcic.fit_joint([hist(0, 4, flux=fluxes[:, None, None])], flux_per_frame=True)
    result = joint.fits[0]
    assert joint.valid and not result.goodness.rejected and near(result.parameters["gain"], 300)
    assert (np.abs(result.frames["flux"] - fluxes) < 4 * result.frames["flux_error"]).all()
    assert not any("between frames" in text for text in joint.warnings)


def test_dark_current_against_cic(exposures, tmp_path):
    split = jaxcic.dark_current(exposures)
    assert near(split.dark_current, 0.002) and near(split.cic, 0.01) and split.dark_current.error < 2e-4
    exposures.save(tmp_path / "joint.json")
    assert jaxcic.load(tmp_path / "joint.json").to_dict() == exposures.to_dict()
    doubled = jaxcic.dark_current(tmp_path / "joint.json", [0, 20, 80])
    assert doubled.dark_current.value == pytest.approx(split.dark_current.value / 2)
    with pytest.raises(InputError, match="not all equal"):
        jaxcic.dark_current(exposures, [1, 1, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": ["gian"]}, "cannot share"),
        ({"share": ["register_cic"]}, "along with gain"),
        ({"share": ["flux"], "flux_per_frame": True}, "both"),
        ({"fix": [{"gain": 300}, {"gain": 310}]}, "fixed alike"),
        ({"fix": [{}]}, "1 entries for 2"),
    ],
)
def test_contradictions_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxcic.fit_joint([hist(0), hist(1)], **options)


def test_gain_curve_is_the_weighted_power_law(exposures):
    settings, gains = np.array([300.0, 10, 100, 30]), np.array([270.0, 9.9, 93.0, 28.0])
    errors, base = gains * [0.01, 0.03, 0.01, 0.02], exposures.fits[0]
    fits = [
        replace(base, parameters=base.parameters | {"gain": Estimate(*each)})
        for each in zip(gains, errors, strict=True)
    ]
    curve = jaxcic.gain_curve(
        [*fits, replace(base, diagnostics=(error("no_multiplication", "no gain"),))], [*settings, 50]
    )
    line, covariance = np.polyfit(np.log(settings), np.log(gains), 1, w=gains / errors, cov="unscaled")
    covariance *= max(
        np.sum(((np.polyval(line, np.log(settings)) - np.log(gains)) * gains / errors) ** 2) / 2, 1
    )
    assert curve.commanded == (10, 30, 100, 300) and "fit 5 is left out" in curve.warnings[0]
    assert (curve.exponent.value, curve.exponent.error) == pytest.approx((line[0], covariance[0, 0] ** 0.5))
    at = np.array([np.log(50), 1])
    assert curve.at(50) == pytest.approx(np.exp(at @ line) * np.array([1, np.sqrt(at @ covariance @ at)]))
    with pytest.raises(InputError, match="outside"):
        curve.at(1000)
    with pytest.raises(InputError, match="commanded gain in its header"):
        jaxcic.gain_curve(fits)


def test_a_hot_stage_with_half_of_the_charge_is_found_and_located(tmp_path):
    camera = Params(bias=0.0, read_noise=110.0, register_cic=2e-4, gain=5000.0, flux=0.012)
    rate = rate_for_share(camera, 100, 0.5)
    frame = jaxcic.simulate(camera, (512, 512), e_per_dn=64.0, hot_stages={100: rate})
    search = jaxcic.find_hot_stages(frame, e_per_dn=64.0)
    (hot,) = search.found
    assert search.valid and search.tests[0].p_value < 1e-6 and not search.goodness.rejected
    assert near(hot.stage, 100) and hot.stage.error < 15 and near(hot.rate, rate)
    assert near(search.parameters["gain"], 5000)
    uniform = search.uniform.parameters["gain"]
    assert not near(replace(uniform, error=uniform.formal_error), 5000) and near(uniform, 5000)
    search.save(tmp_path / "hot.json")
    assert jaxcic.load(tmp_path / "hot.json").to_dict() == search.to_dict()


def test_two_hot_stages():
    camera = Params(bias=0.0, read_noise=60.0, register_cic=2e-5, gain=5000.0, flux=0.012)
    frame = jaxcic.simulate(camera, (512, 512), e_per_dn=32.0, hot_stages={100: 0.05, 230: 0.15})
    first, second = jaxcic.find_hot_stages(frame, e_per_dn=32.0).found
    assert (
        near(first.stage, 100)
        and near(second.stage, 230)
        and near(first.rate, 0.05)
        and near(second.rate, 0.15)
    )


def test_uniform_registers_raise_false_alarms_at_the_stated_rate():
    searches = [jaxcic.find_hot_stages(hist(seed), most=1, significance=1e-9) for seed in range(60)]
    alarms = sum(each.tests[0].p_value < 0.25 for each in searches)
    assert binom.ppf(1e-3, 60, 0.25) <= alarms <= binom.isf(1e-3, 60, 0.25)
    assert not any(each.found for each in searches)
