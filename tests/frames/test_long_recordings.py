"""A long scene is read in blocks from first to last, and long darks are read whole."""

import json

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from click.testing import CliRunner

import jaxcic
from jaxcic.cli.commands.fit import fit as fit_command
from jaxcic.frames import inputs, sampling
from jaxcic.histogram import passes
from jaxcic.readers.stack import Layout

FRAMES, SIDE, GAIN_DN = 70, 64, 30.0
BLOCK = 4


@pytest.fixture(scope="module", autouse=True)
def _small_limits():
    """So that a recording counts as long without the millions of pixels that would slow the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passes, "_ENOUGH_LIT_READINGS", 5e4)
        patch.setattr(inputs, "_MANY_FILES", FRAMES // 2)
        for module in (sampling, passes):
            patch.setattr(module, "block_length", lambda pixels: BLOCK)
        yield


@pytest.fixture(scope="module")
def movie(quick_frames):
    rows, columns = np.ogrid[-2 : 2 : SIDE * 1j, -2 : 2 : SIDE * 1j]
    flux = 0.1 + 5 * np.exp(-(rows**2) - columns**2)
    return quick_frames((FRAMES, SIDE, SIDE), GAIN_DN, flux, 5.0).astype(np.uint16)


class Watched:
    """A cube that notes which of its frames are taken."""

    def __init__(self, cube):
        self.cube, self.shape, self.taken = cube, cube.shape, set()

    def __getitem__(self, index):
        self.taken.add(int(index[0]))
        return self.cube[index]


@pytest.fixture(scope="module")
def sampled(movie):
    """The histogram of the movie as an array, and the numbers of the frames that were read for it."""
    watched = Watched(movie)
    return jaxcic.Histogram.from_frames(watched), sorted(watched.taken)


@pytest.fixture
def planes_read(monkeypatch):
    """The first pixels of every plane that comes off the disk, which tell the frames apart."""
    seen, read = set(), Layout.read

    def noted(self, stream, index):
        plane = read(self, stream, index)
        seen.add(plane.astype(np.int64).ravel()[:32].tobytes())
        return plane

    monkeypatch.setattr(Layout, "read", noted)
    return seen


def sampling_note(result):
    return next((each for each in result.diagnostics if each.code == "frames_sampled"), None)


def test_a_long_scene_is_read_in_evenly_spread_blocks_and_says_so(sampled):
    histogram, taken = sampled
    blocks = np.split(taken, np.flatnonzero(np.diff(taken) > 1) + 1)
    assert [len(block) for block in blocks] == [BLOCK] * sampling.BLOCKS
    assert (taken[0], taken[-1]) == (0, FRAMES - 1)
    assert np.ptp(np.diff([block[0] for block in blocks])) <= 2
    assert histogram.frames_read == len(taken) < FRAMES / 2
    note = sampling_note(histogram)
    assert note.values == {"read": len(taken), "frames": FRAMES} and f"{len(taken)} of" in note.message


@pytest.mark.parametrize("name", ["a.fits.gz", "a.tif"])
def test_a_cube_on_disk_gives_the_same_blocks_and_is_opened_once(
    tmp_path, monkeypatch, movie, sampled, planes_read, name
):
    path, opened, open_source = tmp_path / name, [], inputs.open_source
    {"fits": fits.writeto, "tif": tifffile.imwrite}[name.split(".")[1]](path, movie)
    monkeypatch.setattr(inputs, "open_source", lambda *given: opened.append(given) or open_source(*given))
    histogram = jaxcic.Histogram.from_files(path)
    assert np.array_equal(histogram.counts, sampled[0].counts)
    assert len(planes_read) == histogram.frames_read == len(sampled[1]) and len(opened) == 1


@pytest.mark.parametrize("per_file", [1, 10])
def test_many_files_give_the_same_blocks(tmp_path, movie, sampled, planes_read, per_file):
    for start in range(0, FRAMES, per_file):
        np.save(tmp_path / f"{start:03}.npy", movie[start : start + per_file])
    histogram = jaxcic.Histogram.from_files(tmp_path)
    assert np.array_equal(histogram.counts, sampled[0].counts)
    assert len(planes_read) == histogram.frames_read == len(sampled[1])


@pytest.mark.parametrize("on_disk", [True, False])
def test_blocks_are_spread_over_the_chosen_frames_only(tmp_path, movie, sampled, planes_read, on_disk):
    cube, chosen = np.zeros((2 * FRAMES + 10, SIDE, SIDE), movie.dtype), slice(-2 * FRAMES - 3, -3, 2)
    cube[chosen] = movie
    if on_disk:
        fits.writeto(tmp_path / "a.fits", cube)
        histogram = jaxcic.Histogram.from_files(tmp_path / "a.fits", read={"frames": chosen})
        assert len(planes_read) == len(sampled[1])
    else:
        histogram = jaxcic.Histogram.from_frames(cube, read={"frames": chosen})
    assert np.array_equal(histogram.counts, sampled[0].counts)
    assert sampling_note(histogram).values["frames"] == FRAMES


def test_the_gain_of_the_blocks_agrees_with_that_of_all_frames(tmp_path, movie, sampled):
    np.save(tmp_path / "a.npy", movie)
    run = CliRunner().invoke(fit_command, [str(tmp_path / "a.npy"), "--all-frames", "--json", "-"])
    assert run.exit_code == 0 and "frames_sampled" not in run.stdout
    assert json.loads(run.stdout)["frames_read"] == FRAMES
    whole, result = json.loads(run.stdout)["parameters"]["gain_dn"], jaxcic.fit(sampled[0])
    gain = result.parameters["gain_dn"]
    assert result.valid and sampling_note(result)
    assert abs(gain.value - whole["value"]) < 2 * gain.error and abs(gain.value - GAIN_DN) < 3 * gain.error


def test_long_darks_are_read_whole(quick_frames):
    darks = quick_frames((FRAMES, SIDE, SIDE), GAIN_DN, 0.03, 5.0)
    histogram = jaxcic.Histogram.from_frames(darks)
    assert histogram.frames_read == FRAMES and histogram.levels is None and not sampling_note(histogram)
    assert histogram.pixels > 0.999 * darks.size
