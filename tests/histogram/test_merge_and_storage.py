from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxcic
from jaxcic import Histogram, InputError

SAMPLE = Path(__file__).parents[1] / "samples" / "histogram-1.npz"


def test_merged_frames_equal_frames_counted_together(camera):
    together = Histogram.from_frames(camera.frames, 8.0)
    merged = Histogram.merge(Histogram.from_frames(frame, 8.0) for frame in camera.frames)
    assert (merged.first, merged.e_per_dn, merged.offset_weights) == (together.first, 8.0, None)
    np.testing.assert_array_equal(merged.counts, together.counts)
    np.testing.assert_array_equal(merged.select([3, 0]).counts, together.counts[[3, 0]])
    np.testing.assert_array_equal(merged.pooled().counts[0], together.counts.sum(axis=0))


def test_merging_keeps_the_tightest_limits(camera):
    first, second = camera.frames[:2]
    merged = Histogram.merge(
        [Histogram.from_frames(first.clip(0, 650)), Histogram.from_frames(second, range=(495, None))]
    )
    assert merged.cut_below and not merged.cut_above and (merged.first, merged.values[-1]) == (495, 649)
    assert list(merged.overflow) == [np.sum(first >= 650), np.sum(second >= 650)]
    assert list(merged.group_pixels) == [np.sum(first >= 495), np.sum(second >= 495)]


def test_between_cuts_only_the_ends_that_move(camera):
    whole = Histogram.from_frames(camera.frames.clip(0, 650))
    upper, middle = whole.between(20, 10**6), whole.between(20, 50)
    assert upper.cut_below and not upper.cut_above and np.array_equal(upper.overflow, whole.overflow)
    assert middle.cut_above and not middle.overflow.any() and middle.first == whole.first + 20
    np.testing.assert_array_equal(middle.counts, whole.counts[:, 20:50])


def test_incompatible_histograms_are_refused(camera):
    frame = camera.frames[0]
    base = Histogram.from_frames(frame, 8.0)
    with pytest.raises(InputError, match="wide"):
        Histogram.merge([base, Histogram.from_frames(frame * 2, 8.0)])
    with pytest.raises(InputError, match="e-/DN"):
        Histogram.merge([base, Histogram.from_frames(frame, 4.0)])
    with pytest.raises(InputError, match="one or more"):
        Histogram.merge([])
    with pytest.raises(InputError, match="select"):
        base.select(1)


def test_every_field_survives_saving(camera, rng, tmp_path):
    frames = np.rint(camera.analog + rng.normal(0, 4, (4, 256, 1))).clip(0, 700)
    histogram = Histogram.from_frames(frames, 8.0, range=(480, None), region=np.s_[2:, :200])
    histogram.save(tmp_path / "counts.npz")
    loaded = Histogram.load(tmp_path / "counts.npz")
    assert loaded.findings and loaded.options == {"region": "2:,:200", "range": [480, None]}
    for field in fields(Histogram):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(histogram, field.name))


def test_saved_histograms_are_files_like_any_other(camera, tmp_path):
    Histogram.from_frames(camera.frames[:3], 8.0).save(tmp_path / "a.npz")
    np.save(tmp_path / "b.npy", camera.frames[3])
    histogram = Histogram.from_files([tmp_path / "a.npz", tmp_path / "b.npy"], range=(490, 600))
    expected = Histogram.from_frames(camera.frames, range=(490, 600))
    np.testing.assert_array_equal(histogram.counts, expected.counts)
    assert histogram.e_per_dn == 8 and histogram.cut_above
    with pytest.raises(InputError, match="already a histogram"):
        Histogram.from_files(tmp_path / "a.npz", region=":9,:9")


@pytest.mark.parametrize("field", ["first", "crosstalk", "group_variance", "code_scatter", "e_per_dn_error"])
def test_a_saved_number_that_is_not_finite_is_refused(tmp_path, field):
    replace(Histogram.load(SAMPLE), **{field: np.nan}).save(tmp_path / "bad.npz")
    with pytest.raises(InputError, match=r"bad\.npz.*impossible"):
        Histogram.load(tmp_path / "bad.npz")


def test_format_1_still_opens():
    histogram = Histogram.load(SAMPLE)
    assert histogram.counts.shape[0] == 2 and histogram.pixels == 2 * 64 * 64 and histogram.e_per_dn == 8
    assert [finding.kind for finding in histogram.findings] == ["row_bias", "saturated"]
    np.testing.assert_allclose(histogram.offset_weights.sum(axis=1), 1)


def test_format_3_opens_with_its_response_and_gives_the_saved_fit():
    histogram = Histogram.load(SAMPLE.with_name("histogram-3.npz"))
    saved = jaxcic.load(SAMPLE.with_name("fit-1-detector.json"))
    assert histogram.response_removed and histogram.passed_on == pytest.approx(0.15, abs=0.01)
    assert histogram.detector == saved.detector and saved.detector["response"]["direction"] == "next column"
    # The pattern is saved as it is once the response has been undone.
    pattern = lfilter([1], [0.85, 0.15], 6 * np.sin(np.arange(96) * 2.1))
    np.testing.assert_allclose(saved.detector["column_bias_dn"], pattern, atol=1.5)
    assert jaxcic.fit(histogram).params.gain == pytest.approx(saved.params.gain, abs=0.1 * saved.errors.gain)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"jaxcic_histogram": 4}, "format is 4"),
        ({"counts": np.array([[{}]])}, "pickle"),
        ({"overflow": np.zeros(5)}, "differ in length"),
        ({"description": "{"}, "not a usable"),
    ],
)
def test_damaged_files_are_refused(tmp_path, change, words):
    with np.load(SAMPLE) as content:
        np.savez(tmp_path / "bad.npz", **dict(content) | change)
    with pytest.raises(InputError, match=rf"bad\.npz.*{words}"):
        Histogram.load(tmp_path / "bad.npz")
