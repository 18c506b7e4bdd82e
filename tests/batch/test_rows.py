"""What a campaign fits, and what it puts in a row."""

import gzip
import tracemalloc
import weakref
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from astropy.io import fits

import jaxcic
from jaxcic.batch import work
from jaxcic.batch.labels import header_time, read_labels
from jaxcic.batch.recipe import Recipe
from jaxcic.readers.source import ReadOptions


def assert_row_is(row, result):
    for name, each in result.parameters.items():
        assert (row[name], row[f"{name}_error"]) == pytest.approx((each.value, each.error), rel=1e-6)
    assert (row["valid"], row["pixels"], row["dof"]) == (result.valid, result.pixels, result.goodness.dof)
    assert row["chi2"] == pytest.approx(result.goodness.chi2, rel=1e-6)


def test_a_saved_scene_is_labelled_with_its_frames_and_not_its_levels(tmp_path):
    rng, flux = np.random.default_rng(0), np.geomspace(0.05, 20, 128)
    frames = np.rint(rng.normal(500 + 30 * rng.gamma(rng.poisson(flux, (3, 128, 128))), 4))
    histogram = jaxcic.Histogram.from_frames(frames)
    histogram.save(tmp_path / "scene.npz")
    assert len(histogram.counts) > 3
    assert read_labels(tmp_path / "scene.npz", Recipe())["frames"] == 3


def test_a_row_for_each_file_is_its_own_fit(folder, truth):
    steps = []
    table = jaxcic.campaign("night", header=["run"], progress=lambda *step: steps.append(step))
    assert list(table["file"]) == [f"night/dark{number}.fits" for number in range(4)]
    for row in table:
        assert_row_is(row, jaxcic.fit(row["file"]))
        assert abs(row["gain"] - truth.gain) < 4 * row["gain_error"]
    assert list(table["temperature"]) == [-80, -79, -80, -79]
    assert list(table["header_run"]) == [0, 0, 1, 1]
    assert tuple(table[1]["time", "commanded_gain", "exposure"]) == ("2024-01-02T03:01:00", 300, 0.5)
    assert steps == [(done, 4) for done in range(5)]
    assert sorted(path.name for path in folder.iterdir()) == ["cube.fits", "night"]


def test_threads_change_nothing(folder, assert_same):
    assert_same(*(jaxcic.campaign("cube.fits", per="frame", threads=threads) for threads in (1, 3)))


def test_frames_are_fitted_alone_from_one_pass(folder, monkeypatch):
    real, passes = work.open_source, []

    def watched(*args):
        source = real(*args)
        return replace(source, frames=lambda: passes.append(source.shape) or source.frames())

    monkeypatch.setattr(work, "open_source", watched)
    options = {"region": "0:150,:", "fix": {"read_noise_dn": 3.75}}
    table = jaxcic.campaign("cube.fits", per="frame", read=ReadOptions(frames=slice(1, None, 3)), **options)
    assert list(table["frame"]) == [1, 4, 7]
    assert passes == [(3, 160, 160)]
    for row in table:
        alone = ReadOptions(frames=slice(row["frame"], row["frame"] + 1))
        assert_row_is(row, jaxcic.fit("cube.fits", read=alone, **options))


def test_groups_go_on_without_their_bad_files(folder):
    whole = (folder / "night/dark0.fits").read_bytes()
    # Its header can be read, so it joins the first group before it fails.
    packed = gzip.compress(whole)
    (folder / "night/dark4.fits.gz").write_bytes(packed[:-8] + bytes(4) + packed[-4:])
    table = jaxcic.campaign(["night", "cube.fits"], group_by="RUN")
    assert list(table["file"]) == ["night/dark0.fits", "night/dark4.fits.gz", "night/dark2.fits", "cube.fits"]
    assert list(table["valid"]) == [True, False, True, False]
    assert_row_is(table[0], jaxcic.fit(["night/dark0.fits", "night/dark1.fits"]))
    assert tuple(table[2]["files", "header_RUN", "temperature", "time"]) == (
        2,
        1,
        -79.5,
        "2024-01-02T03:02:00",
    )
    assert table[1]["error"].startswith("night/dark4.fits.gz: is damaged")
    assert "has no RUN to group by" in table[3]["error"]


def test_a_group_of_different_settings_is_not_pooled(folder):
    fits.setval("night/dark1.fits", "EMGAIN", value=100)
    table = jaxcic.campaign("night", group_by=["exposure"])
    assert len(table) == 1
    assert "--mixed-settings" in table[0]["error"]


def test_bad_files_get_rows(folder):
    (folder / "empty.fits").touch()
    (folder / "short.fits").write_bytes((folder / "cube.fits").read_bytes()[:9000])
    np.save("flat.npy", np.full((50, 50), 7))
    names = ["empty.fits", "absent.fits", "night/dark0.fits", "short.fits", "flat.npy"]
    for per in ("file", "frame"):
        table = jaxcic.campaign([*names, "./night/dark0.fits"], per=per)
        assert list(table["file"]) == names
        assert (
            list(table["valid"]) == list(table["error"].mask) == list(~table["gain"].mask) == [0, 0, 1, 0, 0]
        )
        assert all(row["error"].startswith(f"{row['file']}: ") for row in table if not row["valid"])


def test_a_cube_damaged_midway_keeps_its_first_frames(folder):
    packed = gzip.compress((folder / "cube.fits").read_bytes())
    (folder / "cut.fits.gz").write_bytes(packed[: len(packed) // 2] + packed[-4:])
    table = jaxcic.campaign("cut.fits.gz", per="frame")
    assert list(table["frame"]) == list(range(8))
    assert list(table["valid"][[0, 2, 5, 7]]) == [True, True, False, False]


def test_an_unforeseen_failure_is_a_row(folder, monkeypatch):
    monkeypatch.setattr(import_module("jaxcic.fitting.single"), "fit", lambda *_, **__: 1 / 0)
    assert all("ZeroDivisionError" in text for text in jaxcic.campaign("night")["error"])


def test_memory_holds_no_histograms_or_rows(folder, monkeypatch):
    result, alive, most, sizes = jaxcic.fit("night/dark0.fits"), weakref.WeakSet(), [], []

    def stand_in(hist, *_, **__):
        alive.add(hist)
        most.append(len(alive))
        return result

    def watch(done, total):
        if done in (40, total):
            snapshot = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/batch/*")])
            sizes.append(sum(each.size for each in snapshot.statistics("filename")))

    monkeypatch.setattr(import_module("jaxcic.fitting.single"), "fit", stand_in)
    np.save("many.npy", np.random.default_rng(0).poisson(100, (140, 40, 40)))
    tracemalloc.start()
    try:
        jaxcic.campaign("many.npy", per="frame", clean=False, threads=2, progress=watch)
    finally:
        tracemalloc.stop()
    assert max(most) <= 5
    # A row takes over 800 bytes, and its place in the journal about 200.
    assert (sizes[1] - sizes[0]) / 100 < 500


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"per": "row"}, "per must be"),
        ({"per": "frame", "group_by": "RUN"}, "cannot go with"),
        ({"group_by": [""]}, "not a header keyword"),
        ({"model": "best"}, "model must be"),
        ({"fix": {"gian": 3}}, "cannot fix"),
        ({"fix": {"gain": 0.5}, "e_per_dn": 8}, "at least 1"),
        ({"regoin": "0:5,0:5"}, "did you mean"),
        ({"mask": "absent.fits"}, "absent.fits: cannot be read"),
        ({"threads": 0}, "threads must be"),
        ({"out": "table.xlsx"}, "must end in"),
        ({"out": "absent/table.csv"}, "does not exist"),
    ],
)
def test_bad_options_are_refused_before_any_fit(folder, fitted, options, complaint):
    with pytest.raises(jaxcic.InputError, match=complaint):
        jaxcic.campaign("night", **options)
    assert not fitted


@pytest.mark.parametrize(
    ("header", "time"),
    [
        ({"date-obs": "2024-01-02T03:04:05.25", "date": "2025-01-01T00:00:00"}, "2024-01-02T03:04:05.250000"),
        ({"date-obs": "2024-01-02", "time-obs": "03:04:05"}, "2024-01-02T03:04:05"),
        ({"date-obs": "2024-01-02", "date": "2025-01-01T00:00:00"}, "2024-01-02"),
        ({"date-obs": "2000-01-01", "mjd-obs": 51544.5}, "2000-01-01T12:00:00.000"),
        ({"time": "2022-12-28 17:04:24 -0800"}, "2022-12-29T01:04:24"),
        ({"datetime": "2020:01:02 03:04:05"}, "2020-01-02T03:04:05"),
        ({"date and time": "Thu May 10 11:49:18 2018"}, "2018-05-10T11:49:18"),
        ({"date-obs": "2024-13-45T00:00:00", "mjd-obs": 1e300, "frame": 0, "time": "=1+1"}, None),
    ],
)
def test_times(header, time):
    assert header_time(header) == time


def test_real_frames_agree_with_their_joint_fit(real_data):
    table = jaxcic.campaign(
        real_data / "ixon897/darks.fits.gz", per="frame", read=ReadOptions(frames=slice(6))
    )
    assert table["valid"].all()
    # The 26 frames together give 10.7 ± 0.1, with or without deferred charge.
    assert abs(table["gain_dn"].mean() - 10.7) < 4 * table["gain_dn_error"].mean() / 6**0.5
    assert np.ptp(table["bias_dn"]) == pytest.approx(1, abs=0.1)


def test_romans_wandering_gain_makes_one_group(folder, frames):
    for number, applied in enumerate((299.5, 300.7, 330.0)):
        header = fits.Header({"EMGAIN_C": round(applied, -1), "EMGAIN_A": applied, "KGAINPAR": 8.0})
        fits.writeto(f"roman{number}.fits", frames[number], header)
    table = jaxcic.campaign("roman*.fits", group_by="commanded_gain")
    assert table["files"].tolist() == [2, 1]
    assert table["commanded_gain"].tolist() == pytest.approx([300.1, 330])
