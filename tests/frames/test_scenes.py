"""Light is no defect, and defects are still found in light."""

import numpy as np
import pytest

from jaxcic import Histogram

SIDE = 128
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]
DEFECTS = {
    *("cosmic_rays", "hot_pixels", "row_bias", "column_bias", "bad_lines", "saturated", "clipped"),
    *("deferred_charge", "crosstalk", "fixed_pattern", "periodic_pattern"),
}


def spots(rng, number=15, width=1.3):
    places = rng.uniform(0, SIDE, (2, number, 1, 1))
    squares = (ROWS - places[0]) ** 2 + (COLUMNS - places[1]) ** 2
    return np.geomspace(3, 200, number)[:, None, None] * np.exp(-squares / (2 * width**2))


def light(scene, frames, rng):
    """Electrons in each pixel, over the background."""
    if scene == "blinking":
        return np.tensordot(rng.random((frames, 30)) < 0.3, spots(rng, 30), 1)
    if scene == "flashes":
        return np.array([spots(rng, 6).sum(axis=0) for _ in range(frames)])
    return {
        "stars": spots(rng).sum(axis=0),
        "cloud": 10 * np.exp(-((ROWS - 60) ** 2 + (COLUMNS - 70) ** 2) / 800),
        "spectrum": 30 * np.exp(-((ROWS - 47.6) ** 2) / 4) * (1.2 + np.sin(COLUMNS / 3)),
        "lines": 20 * np.exp(-((COLUMNS % 24 - 12) ** 2) / 4),
        "half": 5.0 * (ROWS > 70),
        "fringes": 0.3 * (1 + np.sin(ROWS / 1.7 + COLUMNS / 1.1)),
    }[scene]


@pytest.fixture
def defects(found):
    return lambda frames: {k: n for k, n in found(Histogram.from_frames(frames)).items() if k in DEFECTS}


@pytest.mark.parametrize(("frames", "background"), [(1, 0.05), (6, 0.05), (1, 20), (4, 20)])
@pytest.mark.parametrize(
    "scene", ["stars", "blinking", "flashes", "cloud", "spectrum", "lines", "half", "fringes"]
)
def test_light_is_no_defect(quick_frames, defects, rng, scene, frames, background):
    assert not defects(quick_frames((frames, SIDE, SIDE), 30, background + light(scene, frames, rng), 5))


def test_stars_too_sharp_to_tell_from_rays_are_known_by_recurring(quick_frames, defects, rng):
    frames = quick_frames(
        (5, SIDE, SIDE), 30, 0.05 + 300 * (ROWS % 40 // 2 == 5) * (COLUMNS % 40 // 2 == 5), 5
    )
    assert not defects(frames)
    assert "cosmic_rays" in defects(frames[0])


@pytest.mark.parametrize("background", [0.05, 20])
def test_a_ray_and_a_hot_pixel_among_stars(quick_frames, defects, rng, background):
    frames = quick_frames((6, SIDE, SIDE), 30, background + light("stars", 6, rng), 5)
    frames[2, 5:7, 100:102] += 9000
    frames[:, 120, 9] += 20_000
    kinds = defects(frames)
    assert set(kinds) == {"cosmic_rays", "hot_pixels"}
    assert 4 <= kinds["cosmic_rays"] < 300 and kinds["hot_pixels"] == 6


def test_a_ray_with_a_tail_is_masked_though_the_sampled_frames_show_only_light(quick_frames, defects, rng):
    frames = quick_frames((40, SIDE, SIDE), 30, 0.05 + light("flashes", 40, rng), 5)
    assert not defects(frames)
    frames[1, 60, 20:100] += np.geomspace(20_000, 500, 80).astype(frames.dtype)
    assert defects(frames)["cosmic_rays"] >= 80


@pytest.mark.parametrize("scene", ["stars", "cloud", "half"])
def test_a_column_pattern_under_a_scene(quick_frames, defects, rng, scene):
    frames = quick_frames((2, SIDE, SIDE), 60, 0.05 + light(scene, 2, rng), 5)
    assert set(defects(frames + rng.integers(-5, 6, SIDE))) == {"column_bias"}


@pytest.mark.parametrize("scene", ["stars", "blinking", "cloud"])
def test_deferred_charge_in_a_bright_scene(quick_frames, rng, scene):
    charge = quick_frames((40, SIDE, SIDE), 30, 20 + light(scene, 40, rng), 0)
    late = 0.03 * (np.roll(charge, 1, axis=2) - charge)
    histogram = Histogram.from_frames(np.rint(charge + late + rng.normal(0, 5, charge.shape)))
    # Three times the error, which is about 2/√pixels.
    assert histogram.deferred == pytest.approx(0.03, abs=6 / np.sqrt(charge.size))


def test_deferred_charge_among_the_lone_events_of_a_dim_scene(quick_frames, rng):
    glow = 0.3 + 8 * np.exp(-((ROWS - 60) ** 2 + (COLUMNS - 70) ** 2) / 400)
    charge = quick_frames((24, SIDE, SIDE), 70, glow, 0)
    late = 0.01 * (np.roll(charge, 1, axis=2) - charge)
    histogram = Histogram.from_frames(np.rint(charge + late + rng.normal(0, 3, charge.shape)))
    assert abs(histogram.deferred - 0.01) < 4 * histogram.crosstalk_error < 0.003


def test_overshoot_is_named_and_is_not_deferred_charge(quick_frames, defects):
    charge = quick_frames((3, SIDE, SIDE), 30, 50, 5)
    assert set(defects(np.rint(charge - 0.1 * (np.roll(charge, 1, axis=2) - charge)))) == {"crosstalk"}


def test_a_pile_in_a_dim_frame_is_no_ceiling_for_bright_ones(quick_frames, defects):
    frames = quick_frames((4, SIDE, SIDE), 4, np.array([50, 5, 50, 5])[:, None, None], 5)
    frames[1].ravel()[::3000] = frames[1].max() + 1
    assert "saturated" not in defects(frames)


def test_an_evenly_lit_patch_at_low_gain_is_no_ceiling(quick_frames, defects):
    assert not defects(quick_frames((2, SIDE, SIDE), 0.3, 1000.0 * (ROWS > 90), 5))


def test_stuck_pixels_are_cut_and_not_taken_for_clipping(quick_frames, found):
    frames = quick_frames((3, SIDE, SIDE), 4, 50, 5)
    frames[:, 0, :2] = 0
    assert found(Histogram.from_frames(frames, outliers=False)) == {"dead_pixels": 6}


@pytest.mark.parametrize("response", ["soft", "folding"])
def test_a_ceiling_need_not_be_hard(quick_frames, rng, response):
    charge = quick_frames(
        (4, SIDE, SIDE), 60, 0.05 + 900 * np.exp(-((ROWS - 60) ** 2 + (COLUMNS - 70) ** 2) / 200), 10
    )
    bent = (
        np.minimum(charge, 30_000)
        if response == "soft"
        else 30_000 - np.where(charge > 30_000, 0.02, 1) * np.abs(charge - 30_000)
    )
    frames = np.rint(bent + (charge > 30_000) * rng.normal(0, 60, charge.shape))
    histogram = Histogram.from_frames(frames, outliers=False, illumination=False)
    assert 25_000 < histogram.values[-1] < frames[charge > 30_000].min()
    assert any(finding.kind == "saturated" for finding in histogram.findings)


@pytest.mark.parametrize(
    ("name", "region", "code"),
    [("molecules.tif", "0:256,0:70", "filtered"), ("five_spots.spe", None, "deferred_charge")],
)
def test_real_scenes(real_data, name, region, code):
    codes = {
        each.code for each in Histogram.from_files(real_data / "scenes" / name, region=region).diagnostics
    }
    assert codes & {*DEFECTS, "filtered"} == {code}
