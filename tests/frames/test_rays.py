"""Cosmic rays as thick as in orbit: tails that overlap, wrap into the next row and sink into the noise."""

import numpy as np
import pytest
from astropy.io import fits

from jaxcic import Histogram, InputError

FULL_WELL, TAIL = 1300.0, 200


@pytest.fixture(scope="module")
def orbit(camera):
    """The camera's frames with rays, and the charge that the rays added to each pixel."""
    rng = np.random.default_rng(5)
    added = np.zeros(camera.shape)
    for frame in added:
        flat = frame.ravel()
        for start in rng.integers(0, flat.size - 1000, 40):
            for head in start + 256 * np.arange(rng.integers(1, 4)):
                end = head + rng.integers(1, 30)
                flat[head:end] = FULL_WELL
                # It ends at a third of the read noise.
                flat[end : end + TAIL] += FULL_WELL / 4 / np.arange(2, TAIL + 2)
    return np.rint(500.3 + np.minimum(camera.charge + added, FULL_WELL) + camera.noise).astype(
        np.int32
    ), added


def saved_mask(frames, folder, **options):
    histogram = Histogram.from_frames(frames, save_mask=folder / "mask.fits", **options)
    return histogram, fits.getdata(folder / "mask.fits").astype(bool)


@pytest.mark.parametrize("view", [np.asarray, lambda a: a[:, ::-1, ::-1]], ids=["forward", "backward"])
def test_the_mask_covers_the_tails_and_leaves_a_fair_sample(orbit, camera, found, tmp_path, view):
    frames, added = map(view, orbit)
    histogram, mask = saved_mask(frames, tmp_path)
    assert found(histogram) == {"cosmic_rays": mask.sum()} and mask.mean() < 2 * (added > 0).mean()
    # What is left moves the bias by less than its error.
    assert added[~mask].mean() < camera.noise_dn / np.sqrt(np.count_nonzero(~mask))
    kept = view(camera.charge)[~mask]
    assert abs(kept.mean() - camera.charge.mean()) < 3 * kept.std() * np.sqrt(mask.mean() / kept.size)


def test_frames_for_counting_lose_the_rays_and_keep_a_faint_star(orbit, rng, corrected_frames):
    frames, added = orbit
    rows, columns = np.mgrid[:256, :256]
    quiet = np.argmin(added[:, 10:-10].sum(axis=(0, 2))) + 10
    star = 6 * np.exp(-((rows - quiet) ** 2 + (columns - 128) ** 2) / 4)
    lit = frames + np.rint(rng.gamma(rng.poisson(star, frames.shape), 60))
    with_star, without = (np.array([one.bad for one in corrected_frames(each)]) for each in (lit, frames))
    assert added[~with_star].mean() < 0.05
    assert with_star[:, quiet, 128].sum() == without[:, quiet, 128].sum() < len(frames)


def test_a_broad_faint_ray_goes_with_the_sharp_ones(orbit, rng, tmp_path):
    frames, added = (each.copy() for each in orbit)
    top = np.argmin([added[2, row : row + 40, 100:150].sum() for row in range(216)]) + 15
    patch = np.s_[2, top : top + 10, 120:130]
    frames[patch] += np.rint(rng.gamma(6, 60, (10, 10))).astype(np.int32)
    assert saved_mask(frames, tmp_path)[1][patch].all()


def test_a_ray_that_floods_half_the_frame(orbit, tmp_path):
    frames, added = (each.copy() for each in orbit)
    frames[1, 60:210] = 500 + FULL_WELL + np.random.default_rng(0).normal(0, 5, (150, 256))
    added[1, 60:210] = FULL_WELL
    assert added[~saved_mask(frames, tmp_path)[1]].max() < 10


def test_a_given_threshold_and_tail(camera, tmp_path):
    frames = camera.frames.copy()
    frames[2, 40, 250] = 5000
    expected = np.zeros(frames.shape, bool)
    expected[2, 38:43, 248:253] = expected[2, 40, 250:] = expected[2, 41, :25] = True
    mask = saved_mask(frames, tmp_path, cosmic_threshold=4000, cosmic_tail=30)[1]
    np.testing.assert_array_equal(mask, expected)


def test_tails_wrap_through_the_pixels_outside_the_region(camera, tmp_path):
    frames = camera.frames.copy()
    frames[2, 40, 250] = 5000
    mask = saved_mask(frames, tmp_path, region=":,16:", cosmic_threshold=4000, cosmic_tail=30)[1]
    assert np.flatnonzero(mask[2, 41, :100]).tolist() == list(range(9))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cosmic_threshold": 505}, "lies in the noise"),
        ({"cosmic_threshold": "high"}, "number of DN"),
        ({"cosmic_tail": -1}, "whole number"),
        ({"save_mask": "mask.png"}, ".fits file"),
    ],
)
def test_bad_options(camera, options, words):
    with pytest.raises(InputError, match=words):
        Histogram.from_frames(camera.frames, **options)


@pytest.mark.parametrize("creator", ["a camera", "jaxcic 1"])
def test_the_mask_is_not_written_over_frames(camera, tmp_path, creator):
    fits.writeto(path := tmp_path / "darks.fits", camera.frames, fits.Header({"CREATOR": creator}))
    with pytest.raises(InputError, match="choose another name"):
        Histogram.from_files(path, save_mask=path)
    np.testing.assert_array_equal(fits.getdata(path), camera.frames)


def test_a_blank_frame_keeps_its_plane_and_an_old_mask_is_replaced(camera, tmp_path):
    saved_mask(camera.frames, tmp_path)
    mask = saved_mask([camera.frames[0], np.zeros((256, 256), int), camera.frames[1]], tmp_path)[1]
    assert mask.mean(axis=(1, 2)).tolist() == [0, 1, 0]
