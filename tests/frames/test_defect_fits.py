"""Each defect goes into simulated frames, and the fit must still give the truth."""

import numpy as np
import pytest
from astropy.io import fits

import jaxcic
from jaxcic import Histogram


def dn(values):
    return np.rint(values).astype(np.int32)


def assert_recovers(histogram, gain_dn=60.0, noise_dn=5.0):
    result = jaxcic.fit(histogram)
    assert result.valid
    for name, truth in (("gain_dn", gain_dn), ("read_noise_dn", noise_dn)):
        estimate = result.parameters[name]
        assert abs(estimate.value - truth) < 3 * estimate.error, name
    return result


def assert_same_gain(result, other, sigmas):
    gain = other.parameters["gain_dn"]
    assert abs(result.parameters["gain_dn"].value - gain.value) < sigmas * gain.error


@pytest.fixture(scope="module")
def untouched(camera):
    return assert_recovers(Histogram.from_frames(camera.frames, 8.0, clean=False))


def test_defaults_leave_clean_frames_alone(camera, untouched):
    histogram = Histogram.from_frames(camera.frames, 8.0)
    assert not histogram.findings and not histogram.warnings
    assert_same_gain(jaxcic.fit(histogram), untouched, 0.3)


def test_bias_by_frame(camera, untouched):
    jumps = np.array([0, 3.4, -7.1, 12.5])[:, None, None]
    assert_same_gain(assert_recovers(Histogram.from_frames(dn(camera.analog + jumps), 8.0)), untouched, 0.3)


@pytest.mark.parametrize(("rows", "columns"), [(5, 0), (1, 0), (0, 5), (20, 20)])
def test_bias_by_row_and_column(camera, rng, found, rows, columns):
    pattern = rng.normal(0, rows, (4, 256, 1)) + rng.normal(0, columns, 256)
    histogram = Histogram.from_frames(dn(camera.analog + pattern), 8.0)
    assert set(found(histogram)) == {k for k, size in (("row_bias", rows), ("column_bias", columns)) if size}
    # A combed histogram would be rejected.
    assert assert_recovers(histogram).goodness.p_value > 1e-3


def test_prescan_alone_does_not_bias_the_read_noise(camera, rng, found):
    frames = np.concatenate([rng.normal(500, 5, (4, 256, 16)), camera.analog], axis=2)
    frames += rng.normal(0, 5, (4, 256, 1))
    histogram = Histogram.from_frames(dn(frames), 8.0, prescan=":,0:16", row_bias=False)
    assert found(histogram) == {"prescan_bias": camera.frames.size}
    assert histogram.noise_scale == pytest.approx(np.sqrt(1 + 1 / 17), abs=0.005)
    assert_recovers(histogram)


def test_cosmic_tail_in_one_rows_prescan(camera, rng, found, untouched):
    frames = np.concatenate([rng.normal(500, 5, (4, 256, 200)), camera.analog], axis=2)
    frames[2, 77, :200] += 500
    histogram = Histogram.from_frames(dn(frames), 8.0, prescan=":,0:200")
    assert found(histogram) == {"prescan_rows": 256}
    assert_same_gain(jaxcic.fit(histogram), untouched, 0.3)


def test_master_bias(camera, rng):
    pattern = rng.normal(0, 5, (256, 256))
    stack = dn(300 + pattern + rng.normal(0, 5, (16, 256, 256)))
    stack[rng.random(stack.shape) < 0.01] += 200
    histogram = Histogram.from_frames(dn(camera.analog + pattern), 8.0, master_bias=stack)
    assert histogram.noise_scale == pytest.approx(np.sqrt(1 + 1 / 16), abs=0.01)
    gain = jaxcic.fit(histogram).parameters["gain_dn"]
    assert abs(gain.value - 60) < 3 * gain.error


@pytest.mark.parametrize("ceiling", [65535, 1200])
def test_cosmic_rays_and_their_tails(camera, rng, found, ceiling):
    frames = camera.analog.copy()
    for number in range(40):
        frame, row, column = rng.integers((4, 254, 200))
        height = rng.uniform(400, 4000)
        frames[frame, row : row + 2, column : column + 2] += height
        frames[frame, row, column + 2 :] += number % 2 * height / 4 * np.exp(-np.arange(254 - column) / 12)
    histogram = Histogram.from_frames(dn(frames).clip(0, ceiling), 8.0)
    assert 40 * 4 < found(histogram)["cosmic_rays"] < 0.03 * frames.size
    assert_recovers(histogram)


@pytest.mark.parametrize("container", [np.asarray, iter])
def test_one_pixel_bright_in_every_frame(camera, found, untouched, container):
    frames = camera.frames.copy()
    frames[:, 30, 40] += 500
    histogram = Histogram.from_frames(container(frames), 8.0)
    assert found(histogram) == {"hot_pixels": 4}
    assert "(30, 40)" in histogram.findings[0].message
    assert_same_gain(jaxcic.fit(histogram), untouched, 0.3)


def test_many_hot_pixels(camera, rng, found):
    frames = camera.analog.copy()
    frames[:, rng.integers(256, size=100), rng.integers(256, size=100)] += rng.gamma(6, 60, (4, 100))
    histogram = Histogram.from_frames(dn(frames), 8.0)
    assert found(histogram)["hot_pixels"] == pytest.approx(400, abs=40)
    assert_recovers(histogram)


@pytest.mark.parametrize("rows", [0, 5])
def test_saturation(camera, rng, found, rows):
    frames = dn(camera.analog + rng.normal(0, rows, (4, 256, 1))).clip(0, 680)
    histogram = Histogram.from_frames(frames, 8.0)
    assert found(histogram)["saturated"] == histogram.overflow.sum() >= np.sum(frames == 680)
    assert_recovers(histogram)


def test_bias_of_4_and_noise_of_5_clipped_at_zero(camera, found):
    frames = dn(camera.analog - 496.3).clip(0).astype(np.uint16)
    histogram = Histogram.from_frames(frames, 8.0)
    assert found(histogram) == {"clipped": np.sum(frames == 0)}
    assert_recovers(histogram)


def test_deferred_charge(camera):
    late = 0.05 * (np.roll(camera.charge, 1, axis=2) - camera.charge)
    histogram = Histogram.from_frames(dn(camera.analog + late), 8.0)
    ratio = assert_recovers(histogram).parameters["cic_ratio"]
    assert abs(ratio.value - 1.5e-4 / np.expm1(np.log(480) / 604)) < 3 * ratio.error


def test_flux_of_a_fifth(camera):
    frames = jaxcic.simulate(camera.truth.replace(flux=0.2), camera.shape, e_per_dn=8.0, seed=5)
    assert_recovers(Histogram.from_frames(frames, 8.0))


def test_everything_above_20000_electrons_cut_away():
    truth = jaxcic.Params(bias=0.0, read_noise=110.0, register_cic=2e-4, gain=5000.0, flux=0.1)
    values = jaxcic.simulate(truth, (512, 512), e_per_dn=25.0, seed=6).ravel()
    histogram = Histogram.from_frames(values[values <= 800], 25.0, range=(None, 800))
    assert histogram.cut_above and histogram.values[-1] == 800
    assert_recovers(histogram, 200.0, 4.4)


def test_header_gain_is_only_a_label_and_200_prescan_columns_suffice(tmp_path):
    truth = jaxcic.Params(bias=4000.0, read_noise=80.0, register_cic=1e-4, gain=1000.0, flux=0.03)
    frame = np.full((1200, 2200), 250, np.uint16)
    frame[:, 800:1000] = jaxcic.simulate(truth, (1200, 200), e_per_dn=16.0, seed=7)
    header = fits.Header({"ARRTYPE": "SCI", "EMGAIN_C": 1200, "KGAINPAR": 16.0, "EXPTIME": 1.0})
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(frame, header)]).writeto(tmp_path / "roman.fits")
    histogram = Histogram.from_files(tmp_path / "roman.fits", region="0:1199,800:1000")
    assert histogram.camera["gain"]["value"] == 1200 and histogram.e_per_dn == 16
    result = assert_recovers(histogram, 1000 / 16)
    assert 1200 - result.params.gain > 3 * result.errors.gain


def test_dn_and_electrons_give_one_answer(camera, untouched):
    electrons = ((camera.frames - 500.37) * 8.0).astype(np.float32)
    result = jaxcic.fit(Histogram.from_frames(electrons, units="electrons"))
    assert abs(result.params.gain - untouched.params.gain) < 0.01 * untouched.errors.gain


def test_electrons_off_any_grid(camera, untouched):
    histogram = Histogram.from_frames((camera.analog - 500) * 8, 8.0, units="electrons")
    assert histogram.step < 5 / 4
    assert_same_gain(assert_recovers(histogram), untouched, 0.3)


def test_unsigned_pixels_below_the_bias_do_not_wrap(camera, untouched):
    master = np.full((256, 256), 500, np.uint16) + np.arange(256, dtype=np.uint16) % 2 * 600
    frames = (camera.frames + (master - 500)).astype(np.uint16)
    histogram = Histogram.from_frames(frames, 8.0, master_bias=master)
    assert histogram.first == camera.frames.min() + 300
    assert_same_gain(jaxcic.fit(histogram), untouched, 0.01)


def test_ixon_darks(real_data):
    histogram = Histogram.from_files(real_data / "ixon897" / "darks.fits.gz")
    assert histogram.deferred == pytest.approx(0.020, abs=0.002)
    goodness = jaxcic.fit(histogram).goodness
    assert goodness.chi2 / goodness.dof < 1.2
