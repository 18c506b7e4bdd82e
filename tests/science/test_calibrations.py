"""Calibrations with register charge that grows with the light, and those that a scene leaves incomplete."""

from dataclasses import replace

import numpy as np
import pytest

import jaxcic
from jaxcic import InputError, Params
from jaxcic.params import stage_probability
from jaxcic.results.fit_result import Estimate

CAMERA = Params(bias=803.0, read_noise=40.0, register_cic=5e-5, gain=400.0, flux=0.02)
GROWTH = 0.1


@pytest.fixture(scope="module")
def calibration(calibration_of):
    return calibration_of(CAMERA, 8.0, cic_per_flux=GROWTH)


@pytest.fixture(scope="module")
def frames():
    return jaxcic.simulate(CAMERA.replace(flux=1.02), (60, 40, 40), e_per_dn=8.0, cic_per_flux=GROWTH)


def test_predictions_match_the_simulated_register(calibration, frames, float64):
    values = frames * 8.0 - 803
    found = jaxcic.predict(CAMERA.replace(flux=1.02), 201.0, cic_per_flux=GROWTH)
    (source,) = jaxcic.snr(calibration, 1.0).sources
    for expected, each in (
        (found.mean, values),
        (8 * source.mean_dn.value, values),
        (found.variance, (values - values.mean()) ** 2),
        (found.count_rate, values > 201),
    ):
        assert abs(each.mean() - expected) < 4 * each.std() / each.size**0.5


def test_false_counts_are_those_of_the_register_in_that_light(calibration, calibration_of):
    rate = CAMERA.register_cic + GROWTH * 1.02 * stage_probability(400.0, 604)
    steady = calibration_of(CAMERA.replace(register_cic=rate), 8.0)
    found, expected = (jaxcic.threshold(each, 1.0).choices["five_sigma"] for each in (calibration, steady))
    assert found.false_count_rate.value == pytest.approx(expected.false_count_rate.value, rel=2e-3)
    assert found.efficiency.value == pytest.approx(expected.efficiency.value, rel=2e-3)


@pytest.mark.parametrize("estimator", ["likelihood", "threshold"])
def test_flux_maps_leave_out_the_charge_that_the_light_makes(calibration, frames, estimator):
    found = jaxcic.count(frames, calibration, estimator=estimator)
    assert abs(found.flux.mean() - 1.02) < 4 * found.flux.std() / 40 and not found.warnings


@pytest.mark.parametrize(
    "call",
    [
        jaxcic.threshold,
        jaxcic.snr,
        lambda fit: jaxcic.plan(fit, 1.0, max_frame_time=1.0),
        lambda fit: jaxcic.count(np.ones((5, 4, 4)), fit),
    ],
)
def test_what_a_scene_did_not_show_is_asked_for(calibration, call):
    unknown = dict.fromkeys(("bias_dn", "read_noise_dn", "cic_ratio"), Estimate(np.nan, np.nan))
    with pytest.raises(InputError, match="no empty pixels to show bias_dn, read_noise_dn, cic_ratio"):
        call(replace(calibration, parameters=calibration.parameters | unknown))


def test_a_scenes_flux_is_not_taken_for_the_dark_flux(calibration, frames):
    scene = replace(calibration, levels={"flux": np.array([0.1, 3.0])})
    for call in (jaxcic.threshold, jaxcic.snr, lambda fit: jaxcic.count(frames, fit, subtract_dark=True)):
        with pytest.raises(InputError, match="is of a scene"):
            call(scene)
    assert jaxcic.snr(scene, 1.0, dark=0.02).sources[0].snr == jaxcic.snr(calibration, 1.0).sources[0].snr
    assert "The dark flux is included" in repr(jaxcic.count(frames[:8], scene))
