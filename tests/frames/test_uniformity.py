"""A gain that changes through a recording or across the chip is reported, and a steady one is not."""

import numpy as np
import pytest

import jaxcic

SHAPE, GAIN_DN, NOISE_DN = (32, 96, 96), 60.0, 5.0
VARIES = {"gain_drift", "gain_across_chip"}
STEADY = np.full(SHAPE[0], GAIN_DN)
FALLING = GAIN_DN * np.linspace(1.15, 0.85, SHAPE[0])
_ROWS, _COLUMNS = np.ogrid[-2 : 2 : SHAPE[1] * 1j, -2 : 2 : SHAPE[2] * 1j]
SCENE = 0.1 + 5 * np.exp(-(_ROWS**2) - _COLUMNS**2)


def variations(result):
    return {each.code for each in result.diagnostics} & VARIES


@pytest.fixture(scope="module")
def recording(quick_frames):
    """Frames with these gains. The errors of darks are small enough to need the true register."""
    register = jaxcic.Params(bias=0.0, read_noise=0.0, register_cic=1.5e-4, gain=480.0, flux=0.1)
    electrons = jaxcic.simulate(register, SHAPE) / register.gain
    empty = np.random.default_rng(1).normal(500, NOISE_DN, SHAPE)

    def draw(kind, gains):
        gains = gains[:, None, None] if gains.ndim == 1 else gains
        if kind == "scene":
            return quick_frames(SHAPE, gains, SCENE, NOISE_DN)
        return np.rint(empty + gains * electrons).astype(np.int32)

    return draw


@pytest.fixture(scope="module")
def calibration(recording):
    return jaxcic.fit(recording("darks", STEADY))


def assert_periods_are_right(result, gains):
    """The periods' errors are those of their ratios, so the fitted gain's own deviation is divided out."""
    periods, gain = result.gain_in_time, result.parameters["gain_dn"]
    first, last = periods["first_frame"].astype(int), periods["last_frame"].astype(int)
    assert (first[0], last[-1]) == (0, len(gains) - 1) and np.array_equal(first[1:], last[:-1] + 1)
    truth = np.array([gains[start : end + 1].mean() for start, end in zip(first, last, strict=True)])
    pulls = (periods["gain_dn"] - truth * gain.value / GAIN_DN) / periods["gain_dn_error"]
    assert len(pulls) == 8 and np.abs(pulls).max() < 3.5
    assert abs(gain.value - GAIN_DN) < 3 * gain.error


@pytest.mark.parametrize("kind", ["darks", "scene"])
def test_a_drift_shows_in_the_fit_and_in_its_plot(recording, kind):
    result = jaxcic.fit(recording(kind, FALLING))
    assert variations(result) == {"gain_drift"}
    assert_periods_are_right(result, FALLING)
    panel = next(axes for axes in jaxcic.plot_fit(result).axes if axes.get_xlabel() == "frame")
    assert np.array_equal(panel.lines[0].get_ydata(), result.gain_in_time["gain_dn"])
    assert "drifts" in panel.get_title()


def test_steady_uniform_frames_give_no_warning(recording, calibration):
    assert not variations(calibration)
    assert_periods_are_right(calibration, STEADY)
    assert not variations(jaxcic.Histogram.from_frames(recording("scene", STEADY)))


@pytest.mark.parametrize("command", ["photons", "count"])
def test_photons_and_count_warn_of_a_drift_only_if_there_is_one(recording, calibration, command):
    convert = getattr(jaxcic, command)
    assert variations(convert(recording("scene", FALLING), calibration)) == {"gain_drift"}
    assert not variations(convert(recording("scene", STEADY), calibration))


def test_outputs_of_unequal_gain_are_reported_and_covered_by_the_error(recording):
    outputs = np.array([[51.0, 66.0], [69.0, 54.0]])
    gains = np.kron(outputs, np.ones((SHAPE[1] // 2, SHAPE[2] // 2)))
    result = jaxcic.fit(recording("darks", gains))
    gain = result.parameters["gain_dn"]
    assert variations(result) == {"gain_across_chip"}
    assert np.abs(outputs - gain.value).max() < 2 * gain.error < np.ptp(outputs) * 1.5
