"""Kinds of input, grids, ranges, and what is refused."""

import tracemalloc

import click
import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from jaxcic import Histogram, InputError
from jaxcic.cli.data_options import DATA_OPTIONS, pop_data
from jaxcic.frames.options import SWITCHES


def refilled(frames):
    buffer = np.empty_like(frames[0])
    for frame in frames:
        buffer[:] = frame
        yield buffer


@pytest.mark.parametrize(
    "convert",
    [list, iter, refilled, np.ma.array, np.float32, np.uint16, np.int64, lambda frames: frames.astype(">u2")],
)
def test_every_container_and_type_gives_the_same_counts(camera, convert):
    histogram = Histogram.from_frames(convert(camera.frames))
    low, bins = camera.frames.min(), np.ptp(camera.frames) + 1
    assert (histogram.first, histogram.step) == (low, 1)
    expected = [np.bincount(frame.ravel() - low, minlength=bins) for frame in camera.frames]
    np.testing.assert_array_equal(histogram.counts, expected)


def test_nan_and_masked_pixels_are_left_out_and_counted(camera, found):
    frames = np.ma.array(camera.frames.astype(float))
    frames[0, 0, :7], frames[1, 3, 3], frames[2, 9, :5] = np.nan, np.inf, np.ma.masked
    mask = np.zeros((256, 256), bool)
    mask[100:110] = True
    histogram = Histogram.from_frames(frames, mask=mask)
    assert found(histogram) == {"not_finite": 8, "masked": 5 + 4 * 2560}
    assert histogram.pixels == frames.size - 13 - 4 * 2560


def test_a_blank_frame_among_good_ones_is_left_out(camera):
    histogram = Histogram.from_frames([camera.frames[0], np.zeros((256, 256)), camera.frames[1]])
    assert len(histogram.counts) == 2 and "frame 1" in histogram.warnings[0]


@pytest.mark.parametrize("region", ["10:110,-50:", (slice(10, 110), slice(206, 256))])
def test_region(camera, region):
    expected = Histogram.from_frames(camera.frames[:, 10:110, 206:])
    np.testing.assert_array_equal(Histogram.from_frames(camera.frames, region=region).counts, expected.counts)


def test_range_is_inclusive_and_open_when_far_away(camera):
    values = camera.frames[0] - 500
    histogram = Histogram.from_frames(values, range=(-30, 200))
    assert (histogram.values[0], histogram.values[-1]) == (-30, 200)
    assert histogram.cut_below and histogram.cut_above and histogram.pixels == np.sum(values <= 200)
    far = Histogram.from_frames(values, range=(-1e9, 1e9))
    assert not far.cut_below and not far.cut_above and far.values[-1] == values.max()


@given(step=st.floats(0.2, 50), bias=st.floats(-1000, 1000), single=st.booleans())
def test_any_grid_is_recovered(camera, step, bias, single):
    frame = camera.frames[0, :64]
    electrons = ((frame - bias) * step).astype(np.float32 if single else np.float64)
    histogram = Histogram.from_frames(electrons, units="electrons")
    assert histogram.e_per_dn == pytest.approx(step, rel=1e-4) and histogram.step == 1
    assert histogram.first == pytest.approx(frame.min() - bias, abs=0.03)
    np.testing.assert_array_equal(histogram.counts[0], np.bincount(frame.ravel() - frame.min()))


@pytest.mark.parametrize("step", [2, 4, 16])
def test_converters_that_step(camera, step):
    histogram = Histogram.from_frames((camera.frames * step + 1).astype(np.uint16))
    assert (histogram.step, histogram.first) == (step, camera.frames.min() * step + 1)
    assert not histogram.warnings


@pytest.mark.parametrize("shape", [(4, 1, 1), (4, 256, 1), (1, 1, 256)])
def test_fractional_origins_go_into_the_offset_weights(camera, rng, shape):
    bias = rng.normal(500, 2, shape)
    values = np.rint(camera.analog + bias) - bias
    histogram = Histogram.from_frames(values * 8.7, units="electrons")
    assert histogram.e_per_dn == 8.7 and not histogram.findings
    means = histogram.counts @ histogram.values / 256**2 - histogram.offset_weights @ np.linspace(
        -0.5, 0.5, 17
    )
    np.testing.assert_allclose(means, values.mean(axis=(1, 2)), atol=0.005)


def test_wide_data_get_wider_bins(quick_frames):
    frame = quick_frames((256, 256), 8000, 3000, 100)
    histogram = Histogram.from_frames(frame)
    assert histogram.counts.shape[1] <= 131072 and histogram.step % 1 == 0 and histogram.pixels == frame.size
    assert histogram.counts[0] @ histogram.values / frame.size == pytest.approx(frame.mean(), abs=0.3)


def test_counts_in_any_order_with_empty_bins_left_out(camera, rng):
    values, counts = np.unique(camera.frames, return_counts=True)
    order = rng.permutation(len(values))
    expected = Histogram.from_frames(camera.frames, frame_bias=False)
    for scale, units in ((1, "dn"), (8.7, "electrons")):
        histogram = Histogram.from_counts(values[order] * scale, counts[order], units=units)
        assert histogram.first == pytest.approx(expected.first)
        np.testing.assert_array_equal(histogram.counts, expected.counts)


@pytest.mark.parametrize(
    ("frames", "options", "words"),
    [
        (np.full((40, 40), np.nan), {}, "NaN"),
        (np.full((2, 40, 40), 7), {}, "the value 7"),
        (np.zeros((0, 40, 40)), {}, "no frames"),
        (np.zeros((2, 2, 40, 40)), {}, "shape"),
        (["a", "b"], {}, "numbers"),
        ("darks.fits", {}, "from_files"),
        (None, {"region": "5:5,:"}, "empty"),
        (None, {"region": "0:900,:"}, "outside"),
        (None, {"region": "middle"}, "Y0:Y1"),
        (None, {"regoin": ":,:"}, "did you mean 'region'"),
        (None, {"range": (600, 500)}, "empty"),
        (None, {"range": (9000, None)}, "no pixel"),
        (None, {"units": "volts"}, "units"),
        (None, {"e_per_dn": -1}, "positive"),
        (None, {"mask": np.zeros((3, 3))}, r"\(3, 3\).*\(256, 256\)"),
        (None, {"prescan": ":,0:50", "region": ":,40:"}, "overlaps"),
    ],
)
def test_bad_input(camera, frames, options, words):
    with pytest.raises(InputError, match=words):
        Histogram.from_frames(camera.frames if frames is None else frames, **options)


@pytest.mark.parametrize("counts", [[1, 2], [0.2, 0.5, 0.3], [1, -2, 3], [0, 5, 0]])
def test_bad_counts(counts):
    with pytest.raises(InputError, match="the histogram"):
        Histogram.from_counts([1, 2, 3], counts)


@pytest.fixture
def write(tmp_path, camera):
    def write_frame(number, **changes):
        header = {"EM_CGAIN": 500, "KGAIN_01": 12.5, "EXPOSURE": 100.0, "AMP_TYPE": "EM"} | changes
        path = tmp_path / f"dark{number}.fits"
        fits.writeto(path, camera.frames[number].astype(np.uint16), fits.Header(header))
        return path

    return write_frame


def test_conversion_comes_from_the_header_and_an_inverted_one_is_warned_of(write):
    path = write(0)
    assert Histogram.from_files(path).e_per_dn == 12.5
    assert not Histogram.from_files(path, 12.5).warnings
    assert "inverted" in Histogram.from_files(path, 0.08).warnings[0]
    assert "given value is used" in Histogram.from_files(path, 9.0).warnings[0]


@pytest.mark.parametrize("change", [{"EM_CGAIN": 300}, {"KGAIN_01": 4.0}, {"EXPOSURE": 5.0}])
def test_files_with_different_settings_are_not_pooled_silently(write, change):
    paths = [write(0), write(1, **change)]
    with pytest.raises(InputError, match=r"dark1\.fits has .* but .*dark0\.fits has"):
        Histogram.from_files(paths)
    with pytest.raises(InputError, match=r"dark1\.fits"):
        Histogram.merge(Histogram.from_files(path) for path in paths)
    assert "mixture" in Histogram.from_files(paths, mixed_settings=True).warnings[0]


def test_progress_is_told_of_each_frame(write):
    calls = []
    Histogram.from_files([write(0), write(1), write(2)], progress=lambda *call: calls.append(call))
    assert calls == [(1, 3), (2, 3), (3, 3)]


def test_a_scene_keeps_the_masks_of_a_source_that_refills_its_buffer(quick_frames, rng):
    frames = quick_frames((80, 40, 40), 30, np.linspace(1, 20, 40), 5)
    bad = rng.random(frames.shape) < 0.01
    frames = np.ma.array(np.where(bad, 0, frames), mask=bad)
    histogram, expected = Histogram.from_frames(refilled(frames)), Histogram.from_frames(iter(frames))
    assert histogram.levels is not None and histogram.first == expected.first > 400
    np.testing.assert_array_equal(histogram.counts, expected.counts)


def test_memory_grows_only_by_the_counts(quick_frames):
    def peak_bytes(number):
        tracemalloc.start()
        Histogram.from_frames(quick_frames((128, 128), 10, 0.1, 2, seed) for seed in range(number))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    # The bounded samples are full after 130 frames.
    assert (peak_bytes(230) - peak_bytes(130)) / 100 < 128 * 128 * 4 / 10


def test_flags_become_options(write):
    @click.command(params=[click.Argument(["file"]), *DATA_OPTIONS])
    def command(file, **options):
        histogram = Histogram.from_files(file, **pop_data(options))
        click.echo((histogram.e_per_dn, histogram.first, histogram.options))

    path, switches = str(write(0)), [f"--no-{name.replace('_', '-')}" for name in SWITCHES]
    result = CliRunner().invoke(
        command, [path, "--e-per-dn", "8", "--range", "-5:", "--region", ":99,:", *switches]
    )
    options = {"region": ":99,:", "range": [-5.0, None], **dict.fromkeys(SWITCHES, False)}
    assert result.output.strip() == str((8.0, -5.0, options))
    assert CliRunner().invoke(command, [path, "--range", "5"]).exit_code == 2
