"""A wrong gain is never valid, and the first warning names the cause."""

from dataclasses import replace

import numpy as np
import optax
import pytest
from scipy.ndimage import gaussian_filter, median_filter, shift

import jaxcic
from experiments.unsuitable import KINDS, trial
from jaxcic import Histogram
from jaxcic.diagnostics import error
from jaxcic.fitting.expected import expected_counts
from tests.fitting.test_scenes import E_PER_DN, GAIN, SCENES, SHAPE, SIGMAS, cloud, read_out, spots

pytestmark = pytest.mark.slow

DARKS = (4, 256, 256)


def right_or_not_valid(result, truth=GAIN):
    return not result.valid or abs(result.params.gain - truth) < SIGMAS * result.errors.gain


@pytest.mark.parametrize(("background", "dn_per_count"), [(3, 2.0), (1000, 1.0)])
def test_spots_without_multiplication_get_no_gain(background, dn_per_count):
    rng = np.random.default_rng(0)
    counts = rng.poisson(background * (1 + cloud(30)) + spots(2e-3, 3000), SHAPE)
    result = jaxcic.fit(np.rint(100 + dn_per_count * counts + rng.normal(0, 4, SHAPE)))
    assert not result.valid and np.isnan(result.parameters["gain_dn"].value)
    assert "no multiplication" in result.warnings[0]


@pytest.mark.parametrize("photons", [0.5, 1.5, 4.0])
def test_a_few_plain_photons_over_a_low_read_noise_get_no_gain(photons):
    rng = np.random.default_rng(0)
    result = jaxcic.fit(np.rint(300 + 1.2 * rng.poisson(photons, DARKS) + rng.normal(0, 1.4, DARKS)))
    assert not result.valid and result.diagnostics[0].code in ("no_multiplication", "no_bias_peak")


def test_the_skew_shows_multiplication_where_nothing_else_does():
    result = jaxcic.fit(read_out(6 + 20 * cloud(35), gain=40.0))
    gain = result.parameters["gain_dn"]
    assert result.valid and abs(gain.value - 4) < SIGMAS * gain.error


@pytest.mark.parametrize(
    "smooth", [lambda x: median_filter(x, (1, 3, 3)), lambda x: gaussian_filter(x, (0, 0.6, 0.6))]
)
def test_filtered_frames_are_named(smooth):
    result = jaxcic.fit(smooth(read_out(5 + 30 * cloud(35))), e_per_dn=E_PER_DN)
    assert not result.valid and "filtered" in result.warnings[0]


def test_light_that_no_other_reading_shows_is_told_by_its_tail():
    flux = np.random.default_rng(0).exponential(1.0, (8, 256, 256))
    result = jaxcic.fit(read_out(flux, shape=flux.shape), e_per_dn=E_PER_DN)
    assert result.params.gain > 1.3 * GAIN and right_or_not_valid(result)
    assert "tail is longer" in result.warnings[0]


def test_hot_pixels_in_a_lone_frame_do_not_pass_for_gain():
    rng, shape = np.random.default_rng(0), (1, 400, 400)
    flux = 0.03 + (rng.random(shape) < 1e-3) * rng.uniform(3, 15, shape)
    result = jaxcic.fit(read_out(flux, shape=shape), e_per_dn=E_PER_DN)
    assert right_or_not_valid(result) and "tail is longer" in result.warnings[0]


@pytest.mark.parametrize("period", [3.0, 4.0])
def test_fine_fringes_in_a_lone_frame_are_a_scene(period):
    flux = 1 + 0.9 * np.sin(2 * np.pi * np.arange(160) / period)
    result = jaxcic.fit(read_out(flux, shape=(1, 160, 160)), e_per_dn=E_PER_DN)
    assert result.levels and result.valid and right_or_not_valid(result)


def test_copies_of_frames_are_left_out_of_a_scene_and_means_are_named():
    frames = read_out(SCENES["cloud"]())
    result = jaxcic.fit(np.repeat(frames, 2, axis=0), e_per_dn=E_PER_DN)
    assert result.valid and right_or_not_valid(result) and "repeats" in result.warnings[0]
    means = Histogram.from_frames(frames.reshape(-1, 4, *frames.shape[1:]).mean(axis=1))
    assert "mean of 4" in means.faults[0] and all(each.kind != "periodic_pattern" for each in means.findings)


@pytest.mark.parametrize("pixels", [0.15, 0.5])
def test_frames_aligned_by_splines_are_named(pixels):
    rng, frames = np.random.default_rng(0), read_out(5 + 30 * cloud(35)).astype(float)
    aligned = [np.rint(shift(frame, rng.normal(0, pixels, 2), mode="nearest")) for frame in frames]
    result = jaxcic.fit(aligned, e_per_dn=E_PER_DN)
    assert not result.valid and "resampled" in result.warnings[0]


def test_sums_of_frames_give_the_gain_and_their_means_are_not_valid():
    sums = read_out(0.03, shape=(20, 128, 128)).reshape(4, 5, 128, 128).sum(axis=1)
    summed, mean = (jaxcic.fit(each, e_per_dn=E_PER_DN) for each in (sums, sums / 5))
    assert summed.valid and right_or_not_valid(summed)
    assert not mean.valid and ["times 5" in text for text in mean.warnings] == [True]


@pytest.mark.parametrize("frames", [1, 4])
def test_frames_less_a_mean_bias_frame_are_no_means(frames):
    master = np.rint(np.random.default_rng(1).normal(500, 1, (5, 256, 256))).mean(axis=0)
    result = jaxcic.fit(read_out(0.1, shape=(frames, 256, 256)) - master, e_per_dn=E_PER_DN)
    assert result.valid and right_or_not_valid(result)
    assert any("mean of 5" in text for text in result.warnings) == (frames == 1)


def test_electrons_taken_for_dn_are_not_valid():
    electrons = read_out(0.1, shape=DARKS) * E_PER_DN
    result = jaxcic.fit(electrons, e_per_dn=E_PER_DN)
    assert not result.valid and "--units electrons" in result.warnings[0]
    remedied = jaxcic.fit(electrons, e_per_dn=E_PER_DN, units="electrons")
    assert remedied.valid and right_or_not_valid(remedied)


@pytest.mark.parametrize("seed", range(4))
def test_thresholded_frames_give_no_false_peak(seed):
    frames = read_out(0.05, seed, shape=DARKS)
    result = jaxcic.fit(np.where(frames < 512, 500, frames), e_per_dn=E_PER_DN)
    assert not result.valid and result.diagnostics[0].code == "thresholded"


@pytest.mark.parametrize(
    "name",
    [
        *("sCMOS, named", "conventional amplifier", "CCD darks", "confocal", "darks stretched to 8 bits"),
        *("scene shifted to 8 bits", "rounded mean of ten", "narrow range of light", "evenly bright"),
        "gain changed halfway",
    ],
)
def test_the_first_diagnostic_names_the_cause_and_its_remedy_works(name, tmp_path):
    code, remedied = trial(KINDS[name], 0, tmp_path)
    assert code in KINDS[name].causes and remedied is not False


def test_a_stalled_optimiser_is_no_misfit():
    result = jaxcic.fit(read_out(0.1, shape=(128, 128)), optimizer=optax.sgd(0.0))
    assert [each.code for each in result.diagnostics] == ["optimiser_stopped"]


def test_a_root_cause_is_told_before_its_consequences_and_alone():
    first, second = read_out(0.04, shape=(2, 256, 256)).astype(int)
    found = error("unpredictable_light", "a consequence"), error("own_mean_subtracted", "the cause")
    result = jaxcic.fit(replace(Histogram.from_frames(first - second), diagnostics=found))
    assert result.diagnostics == found[1:]


def test_the_headline_states_what_bright_frames_cannot_show():
    hist = Histogram.from_frames(read_out(6 + 20 * cloud(35)))
    labelled = replace(hist, camera={"gain": {"value": GAIN, "source": "KEY"}})
    bare, shown = (jaxcic.fit(each).table().splitlines()[0] for each in (hist, labelled))
    assert bare.endswith("raw, unaveraged frames from an EMCCD") and shown.endswith(": valid")


def test_no_bias_is_printed_for_lit_frames_without_multiplication():
    result = jaxcic.fit(KINDS["CCD scene"].frames(np.random.default_rng(0)))
    assert not result.valid and "±" not in result.table(verbose=True)


def test_a_misfit_too_small_to_move_the_gain_is_no_warning():
    hist = Histogram.from_frames(read_out(0.1, shape=DARKS), E_PER_DN).pooled()
    # Ten billion pixels that follow the model, but for a ripple of 0.03 % across the peak.
    expected = expected_counts(jaxcic.fit(hist)) * 4e4 * (1 + 3e-4 * np.sin(hist.values / 3))
    counts = np.random.default_rng(0).poisson(expected)[None]
    result = jaxcic.fit(replace(hist, counts=counts, cut_below=True, cut_above=True))
    codes = {each.code: each.severity for each in result.diagnostics}
    assert result.valid and result.goodness.rejected and "misfit" not in codes
    assert codes["small_misfit"] == "info"


def test_a_misfit_that_levels_share_widens_the_error_enough():
    frames = np.max([read_out(0.05 + cloud(30), seed) for seed in range(4)], axis=0)
    result = jaxcic.fit(frames, e_per_dn=E_PER_DN)
    assert result.goodness.rejected and right_or_not_valid(result)


@pytest.mark.parametrize("value", [0, 500])
def test_padding_is_left_out_of_a_scene(value):
    frames = np.pad(read_out(SCENES["cloud"]()), ((0, 0), (0, 2), (12, 12)), constant_values=value)
    result = jaxcic.fit(frames, e_per_dn=E_PER_DN)
    assert result.valid and right_or_not_valid(result)
    found = next(each.pixels for each in result.findings if each.kind == "padding")
    assert found == pytest.approx(frames.size - np.prod(SHAPE), rel=0.01)


@pytest.mark.parametrize("noise", [0.15, 0.3, 0.6])
def test_a_narrow_peak_is_no_padding(noise):
    rng = np.random.default_rng(0)
    frames = np.rint(rng.normal(500 + rng.gamma(rng.poisson(0.02, DARKS), 30), noise))
    assert Histogram.from_frames(frames).pixels == frames.size


def test_a_subtracted_dark_is_named():
    first, second = read_out(0.04, shape=(2, 256, 256)).astype(int)
    result = jaxcic.fit(first - second, e_per_dn=E_PER_DN)
    assert not result.valid and "subtracted" in result.warnings[0]


def test_a_quarter_clipped_at_zero_is_no_false_maximum():
    result = jaxcic.fit(
        (read_out(0.04, shape=DARKS, gain=1200.0).astype(int) - 497).clip(0), e_per_dn=E_PER_DN
    )
    assert result.valid and right_or_not_valid(result, 1200)


def test_a_scene_whose_places_are_lost_is_not_valid():
    pooled = Histogram.from_frames(read_out(SCENES["cloud"]()), E_PER_DN).pooled()
    assert not jaxcic.fit(pooled).valid
    late = (read_out(0.1 if seed < 70 else 3.0, seed, (64, 64)) for seed in range(90))
    assert right_or_not_valid(jaxcic.fit(late, e_per_dn=E_PER_DN))


@pytest.mark.parametrize("flux", [0.1, SCENES["cloud"]()[:, :112]], ids=["darks", "scene"])
def test_halves_with_different_gains_are_noticed(flux):
    frames = np.concatenate([read_out(flux, seed, gain=gain) for seed, gain in enumerate((240.0, 360.0))])
    result = jaxcic.fit(frames, e_per_dn=E_PER_DN)
    assert result.checks["halves"].rejected and right_or_not_valid(result)
    assert result.errors.gain > 2 * result.parameters["gain"].formal_error


def test_a_misfit_that_frames_share_shows_in_their_sum():
    frames = read_out(0.1, shape=(60, 64, 64))
    # A missing code, which holds about three pixels of each frame.
    frames[frames == 530] = 529
    result = jaxcic.fit(frames, e_per_dn=E_PER_DN, converter_codes=False)
    assert result.goodness.chi2 < 1.1 * result.goodness.dof
    assert result.checks["summed"].rejected and result.goodness.rejected


def test_a_model_that_leaves_register_charge_out_quotes_an_error_that_covers():
    truth = jaxcic.Params(5000.0, 50.0, 4e-4, GAIN, 0.03)
    result = jaxcic.fit(jaxcic.simulate(truth, DARKS, e_per_dn=E_PER_DN), "standard", e_per_dn=E_PER_DN)
    assert result.params.gain < 0.8 * GAIN and right_or_not_valid(result) and "exact" in result.warnings[0]


def test_the_header_is_a_loose_check():
    hist = Histogram.from_frames(read_out(0.1, shape=DARKS))

    def fit(e_per_dn, **entries):
        camera = {key: {"value": value, "source": "KEY"} for key, value in entries.items()}
        return jaxcic.fit(replace(hist, camera=camera), e_per_dn=e_per_dn)

    inverted, near, far = fit(1 / E_PER_DN, gain=GAIN), fit(E_PER_DN, gain=200), fit(E_PER_DN, gain=4000)
    assert not inverted.valid and "looks inverted" in inverted.warnings[0]
    assert near.valid and not any("commanded" in text for text in near.warnings)
    assert far.valid and "commanded gain" in far.warnings[0]
    processed = fit(E_PER_DN, processed="count conversion")
    assert not processed.valid and "count conversion" in processed.warnings[0]


@pytest.mark.parametrize(
    ("name", "code", "remedy"),
    [
        ("formats/cluster.nd2", "not_an_emccd", "photomultiplier"),
        ("formats/test.sif", "filtered", "give two or more"),
    ],
)
def test_real_files_that_give_no_gain_are_told_why(real_data, name, code, remedy):
    cause = jaxcic.fit(real_data / name).diagnostics[0]
    assert cause.code == code and remedy in cause.message
