"""Scenes: the gain comes back with no option, and what the frames cannot show is said to be unknown."""

import tracemalloc
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, uniform_filter

import jaxcic
from experiments._scenes import multiplied
from jaxcic import Histogram, InputError, Params

pytestmark = pytest.mark.slow

GAIN, E_PER_DN, NOISE_DN, BIAS_DN = 300.0, 10.0, 5.0, 500.3
SHAPE = (12, 112, 112)
SIGMAS = 4.0
SAMPLES = Path(__file__).parents[1] / "samples"


def read_out(flux, seed=0, shape=SHAPE, cic_per_flux=0.0, gain=GAIN):
    rng, flux = np.random.default_rng(seed), np.broadcast_to(flux, shape)
    charge = multiplied(rng, flux, gain, 0.005 + cic_per_flux * flux)
    return np.rint(BIAS_DN + charge / E_PER_DN + rng.normal(0, NOISE_DN, shape)).astype(np.uint16)


def spots(share, electrons, shape=SHAPE[1:], width=1.3):
    points = (np.random.default_rng(1).random(shape) < share) * float(electrons)
    return gaussian_filter(points, (0,) * (len(shape) - 2) + (width, width))


def cloud(width):
    y, x = np.ogrid[: SHAPE[1], : SHAPE[2]]
    return np.exp(-((y - 50) ** 2 + (x - 60) ** 2) / (2 * width**2))


TIME = np.arange(SHAPE[0])[:, None, None]
SCENES = {
    "stars": lambda: 0.1 + spots(2e-3, 150),
    "cloud": lambda: 0.05 + 12 * cloud(14),
    "blinking": lambda: 0.4 + 0.5 * cloud(40) + spots(1e-3, 200, SHAPE),
    "warm pixels": lambda: 0.1 + 0.6 * (np.random.default_rng(2).random(SHAPE[1:]) < 0.05),
    "half lit": lambda: 0.05 + 6.0 * (np.arange(SHAPE[2]) > 50),
    "alternating": lambda: np.where(TIME % 2, 0.2 + spots(2e-3, 100), 2 + 3 * cloud(30)),
    "fading": lambda: np.exp(-TIME / 5) * (3 + spots(2e-3, 200)),
    "bright": lambda: (10 + 30 * cloud(35)) * (1 - TIME / 100) + spots(5e-4, 600, SHAPE),
}


@cache
def fitted(name):
    return jaxcic.fit(read_out(SCENES[name]()), e_per_dn=E_PER_DN)


def assert_gain(result, loosest=0.05):
    gain = result.parameters["gain"]
    assert result.valid, result
    assert abs(gain.value - GAIN) < SIGMAS * gain.error < SIGMAS * loosest * GAIN, result


@pytest.mark.parametrize("name", SCENES)
def test_gain_comes_back_and_nothing_is_called_a_defect(name):
    result = fitted(name)
    assert_gain(result)
    assert not result.goodness.rejected
    assert {each.kind for each in result.findings} <= {
        "uneven_illumination",
        "varying_light",
        "levels_of_light",
        *["hot_pixels"] * (name == "warm pixels"),
    }


@pytest.mark.parametrize("name", ["cloud", "half lit", "fading"])
def test_the_rest_of_the_camera_and_the_mean_flux_come_back(name):
    truth = {"bias_dn": BIAS_DN, "read_noise_dn": NOISE_DN, "flux": SCENES[name]().mean(), "cic_per_flux": 0}
    for key, each in fitted(name).parameters.items():
        assert key not in truth or abs(each.value - truth[key]) < SIGMAS * each.error, key


def test_a_bright_background_hides_bias_and_read_noise():
    result = fitted("bright")
    assert np.isnan([result.params.bias, result.params.read_noise, result.params.flux]).all()
    assert "not measured" in result.table() and "no_empty_pixels" in [
        each.code for each in result.diagnostics
    ]
    assert result.to_dict()["parameters"]["bias_dn"]["value"] is None


def test_darks_give_a_bright_scene_its_flux():
    darks = read_out(0.05, seed=3)
    joint = jaxcic.fit_joint(
        [darks, fitted("bright")], share=["gain", "bias", "read_noise", "cic_ratio"], e_per_dn=E_PER_DN
    )
    flux = joint.fits[1].parameters["flux"]
    assert joint.valid and abs(flux.value - SCENES["bright"]().mean()) < SIGMAS * flux.error


def test_one_frame_will_do():
    y, x = np.ogrid[:400, :400]
    flux = 0.1 + 5 * np.exp(-((y - 200) ** 2 + (x - 150) ** 2) / 8000) + spots(5e-4, 100, (400, 400))
    assert_gain(jaxcic.fit(read_out(flux, shape=(400, 400)), e_per_dn=E_PER_DN))


@pytest.mark.parametrize("shape", [(6000, 3, 5), (400, 16, 16), (80, 1, 2048)])
def test_small_and_narrow_frames_will_do(shape):
    flux = np.linspace(0.1, 3, shape[0])[:, None, None] * np.linspace(0.5, 1.5, shape[2])
    assert_gain(jaxcic.fit(read_out(flux, shape=shape), e_per_dn=E_PER_DN))


def test_a_bias_that_jumps_is_not_taken_for_light():
    jumps = np.random.default_rng(4).integers(-6, 7, SHAPE[0])
    result = jaxcic.fit(read_out(SCENES["stars"]()) + jumps[:, None, None], e_per_dn=E_PER_DN)
    assert_gain(result)
    assert abs(result.parameters["read_noise_dn"].value - NOISE_DN) < 0.1
    np.testing.assert_allclose(result.frames["bias_dn"], BIAS_DN + jumps, atol=0.5)


def test_register_charge_that_grows_with_the_light_is_measured():
    truth = Params(BIAS_DN * E_PER_DN, NOISE_DN * E_PER_DN, 5e-5, GAIN, 0.05 + 2 * cloud(30))
    frames = jaxcic.simulate(truth, (8, *SHAPE[1:]), e_per_dn=E_PER_DN, cic_per_flux=0.15)
    result = jaxcic.fit(frames, e_per_dn=E_PER_DN)
    assert_gain(result)
    found = result.parameters["cic_per_flux"]
    assert abs(found.value - 0.15) < SIGMAS * found.error < found.value


def test_darks_and_even_light_share_one_cic_ratio():
    sets = [read_out(flux, seed, (4, 256, 256), cic_per_flux=0.1) for seed, flux in enumerate((0.02, 0.8))]
    assert "cic_per_flux" not in jaxcic.fit(sets[1]).parameters
    joint = jaxcic.fit_joint(sets, share=["gain", "cic_ratio"], e_per_dn=E_PER_DN)
    found = joint.fits[0].parameters["cic_per_flux"]
    assert joint.valid and abs(found.value - 0.1) < SIGMAS * found.error < 0.1
    assert not any(each.goodness.rejected for each in joint.fits)


@pytest.mark.parametrize("passed_on", [-0.1, 0.1])
def test_a_read_out_that_mixes_neighbours_is_allowed_for(passed_on):
    frames = read_out(15 + 40 * cloud(35)).astype(float)
    result = jaxcic.fit(np.rint(frames + passed_on * (np.roll(frames, 1, 2) - frames)), e_per_dn=E_PER_DN)
    assert_gain(result, loosest=0.1)
    assert result.histogram.passed_on == pytest.approx(passed_on, abs=0.02)


def test_the_likelihood_is_the_fits_own(float64):
    result = fitted("cloud")
    params, per_flux, spread = result.maximum
    likelihood = jaxcic.Likelihood(result.histogram)
    priors = (per_flux / 0.07) ** 2 + (result.parameters["cic_ratio"].value / 0.2) ** 2
    value = likelihood(params, cic_per_flux=per_flux, signal_variance=spread)
    assert value - priors / 2 == pytest.approx(result.log_likelihood, abs=1e-4)
    # One flux is the mean of the scene, which leaves the levels within a few errors of their own.
    assert jax.jit(likelihood)(result.params) > value - 5 * len(spread)


def test_compare_profiles_the_gain_and_register_charge():
    comparison = jaxcic.compare(fitted("stars").histogram, models=["exact", "paper"])
    assert (
        comparison.valid
        and 0.005 in comparison.intervals["cic_ratio"]
        and GAIN in comparison.intervals["gain"]
    )
    assert "flux" not in comparison.intervals and "paper model is left out" in comparison.warnings[-1]


def test_an_iterator_is_sorted_in_one_pass_and_flat_memory(one_thread):
    def peak(frames):
        tracemalloc.start()
        movie = (read_out(0.1 + 3 * cloud(20)[::2, ::2], seed, (56, 56)) for seed in range(frames))
        hist = Histogram.from_frames(movie, E_PER_DN, row_bias=False, column_bias=False, cosmic_rays=False)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return hist, most

    (_, few), (hist, many) = peak(130), peak(390)
    assert many < 1.3 * few
    assert_gain(jaxcic.fit(hist))


def test_saved_and_merged_histograms_keep_their_levels(tmp_path):
    result = fitted("stars")
    result.histogram.save(tmp_path / "stars.npz")
    assert jaxcic.fit(tmp_path / "stars.npz").params.gain == pytest.approx(result.params.gain, rel=1e-4)
    darks = Histogram.from_frames(read_out(0.05, 5, (2, 200, 200)) + 7, E_PER_DN)
    both = jaxcic.fit(Histogram.merge([darks, result.histogram]))
    assert_gain(both)
    assert not both.goodness.rejected and both.errors.gain < result.errors.gain


def test_samples_of_format_two_open_whole():
    import json

    saved = json.loads((SAMPLES / "fit-2.json").read_text("utf-8"))
    assert saved["format"] == 2 and jaxcic.load(SAMPLES / "fit-2.json").to_dict().items() >= saved.items()
    assert_gain(jaxcic.fit(jaxcic.load(SAMPLES / "histogram-2.npz")))


def test_a_scene_has_no_one_flux_to_fix():
    with pytest.raises(InputError, match="no one flux"):
        jaxcic.fit(fitted("stars").histogram, fix={"flux": 0.1})


def test_the_plot_shows_the_image_the_levels_the_noise_and_each_fit():
    result = fitted("cloud")
    axes = {each.get_title().split(":")[0]: each for each in jaxcic.plot_fit(result).axes}
    assert axes["Mean frame"].images[0].get_array().shape == SHAPE[1:]
    assert len(axes["Each level and its fit"].lines) == 2 * len(result.levels["flux"])
    assert {"Typical level", "Noise against signal"} <= set(axes)


def shot_noise_gain(path):
    """Half the rise of the noise with the light, counting what a pixel shares with the two beside it."""
    lit = np.fromfile(path, "<u2", offset=4100).reshape(5, 128, 128)[1:].astype(float)
    light, noise = uniform_filter(lit.mean(axis=0), 3), np.diff(lit, axis=0) / np.sqrt(2)
    noise -= uniform_filter(noise, (1, 9, 9))
    shared = (noise * (noise + 2 * np.roll(noise, 1, axis=2))).mean(axis=0)
    background = light < np.quantile(light, 0.95)
    return np.polyfit(light[background], shared[background], 1)[0] / 2


def test_real_scenes(real_data):
    folder = real_data / "scenes"
    speckle = jaxcic.fit(folder / "speckle.dat", read={"raw_shape": (512, 512)})
    assert speckle.valid and speckle.parameters["gain_dn"].value == pytest.approx(54, rel=0.03)
    assert all(test.chi2 < 1.3 * test.dof for test in (speckle.goodness, speckle.checks["summed"]))
    sky, spots = (jaxcic.fit(folder / name) for name in ("night_sky.h5", "five_spots.spe"))
    assert sky.valid and sky.parameters["gain_dn"].value == pytest.approx(26, rel=0.3)
    gain = spots.parameters["gain_dn"]
    assert spots.valid and abs(gain.value - shot_noise_gain(folder / "five_spots.spe")) < 2 * gain.error
    for name, cause in (("molecules.tif", "filtered"), ("no_multiplication.tif", "no multiplication")):
        result = jaxcic.fit(folder / name)
        assert not result.valid and cause in result.warnings[0]
    assert np.isnan([result.parameters["bias_dn"].value, *result.frames["bias_dn"]]).all()


def test_the_ixons_faint_frames_agree_with_its_darks(real_data):
    paths = [real_data / f"ixon897/{name}.fits.gz" for name in ("darks", "faint")]
    joint = jaxcic.fit_joint(paths, share=["gain", "cic_ratio"])
    dark, faint = (each.parameters["gain_dn"].value for each in joint.separate)
    assert faint == pytest.approx(dark, rel=0.03)
    assert (
        joint.valid and joint.test.p_value > 1e-3 and not any(each.goodness.rejected for each in joint.fits)
    )
