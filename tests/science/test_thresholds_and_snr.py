import json
from dataclasses import fields, replace

import numpy as np
import pytest
from scipy import stats

import jaxcic
from jaxcic import InputError, Params
from jaxcic.diagnostics import error
from jaxcic.results.fit_result import DN_NAMES, Goodness
from jaxcic.results.posterior import Posterior

CAMERA = Params(bias=803.0, read_noise=40.0, register_cic=2e-4, gain=400.0, flux=0.02)
ERRORS = (0.05, 0.02, 1e-3, 1.5, 1e-3)


@pytest.fixture
def calibration(calibration_of):
    return calibration_of(CAMERA, 8.0, errors=ERRORS)


def test_false_counts_match_simulation_in_raw_dn(calibration):
    found = jaxcic.threshold(calibration, threshold_dn=112.7, false_rate=2e-3)
    assert found.choices["given"].threshold_dn == 112
    assert found.choices["five_sigma"].threshold_dn == 125
    for rate, name in ((2e-4, "false_count_rate"), (0.0, "read_noise_rate")):
        raw = jaxcic.simulate(CAMERA.replace(flux=0.0, register_cic=rate), 10**6, e_per_dn=8.0, seed=3)
        for choice in found.choices.values():
            expected = getattr(choice, name).value * raw.size
            assert abs(np.sum(raw > choice.threshold_dn) - expected) < 4 * expected**0.5 + 1


def test_the_threshold_for_a_false_rate_is_the_lowest_that_meets_it(calibration):
    chosen = jaxcic.threshold(calibration, false_rate=1e-4).choices["false_rate"]
    lower = jaxcic.threshold(calibration, threshold_dn=chosen.threshold_dn - 1).choices["given"]
    assert chosen.false_count_rate.value <= 1e-4 < lower.false_count_rate.value


def test_the_best_threshold_is_least_noisy_and_register_cic_raises_it(calibration, calibration_of):
    found = jaxcic.threshold(calibration)
    assert found.choices["best"].flux_noise.value == found.curves["flux_noise"].min()
    clean = jaxcic.threshold(calibration_of(CAMERA.replace(register_cic=0.0), 8.0), false_rate=1e-6)
    assert clean.choices["best"].threshold_dn < found.choices["best"].threshold_dn
    assert not clean.curves["register_cic_rate"].any()
    assert clean.choices["false_rate"].threshold_dn == np.ceil(803 / 8 + 5 * stats.norm.isf(1e-6) - 0.5)


def test_errors_from_draws_covariance_and_misfit_agree(calibration):
    def errors(given):
        choice = jaxcic.threshold(given, threshold_dn=120).choices["given"]
        return np.array([choice.efficiency.error, choice.false_count_rate.error])

    normal = np.random.default_rng(4).standard_normal((5, 2, 100))
    draws = {
        name: calibration.parameters[name].value + error * each
        for name, error, each in zip(DN_NAMES, ERRORS, normal, strict=True)
    }
    posterior = Posterior(
        **{each.name: getattr(calibration, each.name) for each in fields(calibration)}, draws=draws
    )
    linear = errors(calibration)
    assert errors(posterior) == pytest.approx(linear, rel=4 / 400**0.5)
    robust = {
        name: replace(each, robust_error=3 * each.error) for name, each in calibration.parameters.items()
    }
    rejected = replace(calibration, parameters=robust, goodness=Goodness(90.0, 10, 1e-9))
    assert errors(rejected) == pytest.approx(3 * linear, rel=0.03)
    assert "rejected" in jaxcic.snr(rejected, 1.0).warnings[0]


def test_unknown_conversion_gives_the_same_in_dn_and_nothing_in_electrons(calibration, calibration_of):
    unknown = calibration_of(CAMERA, 8.0, known=False)
    found, known = (jaxcic.threshold(each).choices["five_sigma"] for each in (unknown, calibration))
    assert found.efficiency.value == pytest.approx(known.efficiency.value, rel=0.005)
    assert np.isnan(found.electrons) and known.electrons == pytest.approx(201)
    assert "e⁻ above" not in repr(jaxcic.threshold(unknown))
    planned = jaxcic.plan(unknown, 1.0, max_frame_time=1.0, saturation=4095).to_dict()
    assert planned["exposures"]["likelihood"]["gain"] is None
    with pytest.raises(InputError, match="e⁻/DN is unknown"):
        jaxcic.plan(unknown, 1.0, max_frame_time=1.0, register_full_well=1e5)


def test_snr_matches_the_scatter_of_simulated_pixels(calibration):
    frames, pixels = 100, 2500
    raw = jaxcic.simulate(CAMERA.replace(flux=0.32), (frames, 50, 50), e_per_dn=8.0, seed=5)
    (source,) = jaxcic.snr(calibration, 0.3, frames=frames, frame_time=2.0).sources
    maps = {
        "analogue": raw.mean(axis=0) / 50,
        "threshold": jaxcic.count(
            raw, calibration, estimator="threshold", threshold_dn=source.threshold_dn
        ).flux,
        "likelihood": jaxcic.count(raw, calibration).flux,
    }
    for name, image in maps.items():
        ratio = source.snr[name].value
        assert 0.3 / image.std() == pytest.approx(ratio, rel=4 / (2 * pixels) ** 0.5)
        assert source.time_needed[name].value == pytest.approx(2 * frames * (5 / ratio) ** 2)
    assert abs(raw.mean() - 803 / 8 - source.mean_dn.value) < 4 * raw.std() / raw.size**0.5


def test_a_plan_beats_every_allowed_setting_and_keeps_the_full_well(calibration, float64):
    options = {"max_frame_time": 30.0, "read_time": 0.05, "target": 30.0, "register_full_well": 3000.0}
    best = jaxcic.plan(calibration, 2.0, **options).exposures["likelihood"]

    def outcome(gain, time):
        rate = 2e-4 * np.expm1(np.log(gain) / 604) / np.expm1(np.log(400) / 604)
        found = jaxcic.predict(Params(0.0, 40.0, rate, gain, 0.02 + 2 * time), 3000.0, e_per_dn=8.0)
        return float((30 * found.noise_likelihood / (2 * time)) ** 2), float(found.count_rate)

    frames, overflow = outcome(best.gain, best.frame_time)
    assert best.frames == np.ceil(frames) and 1e-5 < overflow < 1e-4
    assert best.limits == ("register_full_well",)
    for gain in np.geomspace(1, 400, 12):
        for time in np.geomspace(0.01, 30, 12):
            frames, overflow = outcome(gain, time)
            assert overflow > 3e-5 or frames * (time + 0.05) > best.total_time.value


def test_a_bright_source_gets_no_gain_and_whole_frames(calibration):
    found = jaxcic.plan(calibration, 1e4, target=400, max_frame_time=60, pixel_full_well=50_000)
    best = found.exposures["analogue"]
    assert best.gain == pytest.approx(1) and best.frames == 4 and best.limits == ("pixel_full_well",)
    assert best.flux * 2 / (best.flux + 0.02 + 40**2 + 64 / 12) ** 0.5 == pytest.approx(400, rel=1e-5)


def test_results_print_and_serialise(calibration, tmp_path):
    thresholds = jaxcic.threshold(calibration)
    for result in (thresholds, jaxcic.snr(calibration), jaxcic.plan(calibration, 1.0, max_frame_time=1.0)):
        saved = json.loads(json.dumps(result.to_dict(), allow_nan=False))
        assert saved["format"] == 1 and saved["calibration"]["parameters"]["gain_dn"]["value"] == 50
        assert "50 DN/e⁻" in repr(result) and result._repr_html_().startswith("<table>")
    assert "DN &gt;" in thresholds._repr_html_()
    figure = jaxcic.plot_threshold(thresholds, tmp_path / "plot.png")
    assert len(figure.axes) == 3 and (tmp_path / "plot.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda fit: jaxcic.threshold(replace(fit, diagnostics=(error("no_multiplication", "no gain"),))),
            "not a valid fit: no gain",
        ),
        (lambda fit: jaxcic.threshold(CAMERA), "not Params"),
        (lambda fit: jaxcic.threshold("absent.json"), "absent.json"),
        (lambda fit: jaxcic.threshold(fit, -1), "flux"),
        (lambda fit: jaxcic.threshold(fit, threshold_dn=25), "raw DN"),
        (lambda fit: jaxcic.threshold(fit, false_rate=1e-15), "false_rate"),
        (lambda fit: jaxcic.snr(fit, [0.1, np.nan]), "flux"),
        (lambda fit: jaxcic.snr(fit, frames=2.5), "whole"),
        (lambda fit: jaxcic.plan(fit, 1e9, max_frame_time=1, pixel_full_well=9e4), "pixel_full_well"),
        (lambda fit: jaxcic.plan(fit, 1, max_frame_time=1, saturation=90), "saturation"),
        (lambda fit: jaxcic.plan(fit, 1, max_frame_time=1, max_gain=0.5), "max_gain"),
    ],
)
def test_bad_input(calibration, call, message):
    with pytest.raises(InputError, match=message):
        call(calibration)
