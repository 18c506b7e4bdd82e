"""A row for each tile of a chip whose outputs differ."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

import jaxcic
from jaxcic.batch.journal import open_journal
from jaxcic.batch.plan import file_jobs, plan
from jaxcic.batch.recipe import Recipe
from jaxcic.cli.main import cli

PLACE = ["tile_row", "tile_column", "y0", "y1", "x0", "x1"]


def places(table):
    return [tuple(row) for row in table[PLACE]]


def test_each_output_gets_its_own_gain(folder, truth, read_csv):
    gains = [[200.0, 450.0, 300.0], [400.0, 250.0, 350.0]]
    outputs = [
        [
            jaxcic.simulate(truth._replace(gain=gain), (4, 128, 160), e_per_dn=8.0, seed=int(gain))
            for gain in row
        ]
        for row in gains
    ]
    fits.writeto("chip.fits", np.block(outputs).astype(np.uint16))
    run = CliRunner().invoke(cli, ["campaign", "chip.fits", "--tiles", "2x3", "--out", "t.csv", "--plot"])
    assert run.exit_code == 0, run.output
    rows = read_csv("t.csv")
    assert len(rows) == 6
    for row in rows:
        wanted = gains[int(row["tile_row"])][int(row["tile_column"])] / 8
        assert abs(float(row["gain_dn"]) - wanted) < 4 * float(row["gain_dn_error"]) < 0.2 * wanted
    # The table lies among the frames now, and must not be taken for one.
    assert not any(job.names[0].endswith(".csv") for job in file_jobs(["chip.fits", "t.csv"]))


@pytest.mark.parametrize("kind", ["frame", "region", "file"])
def test_tiles_divide_the_region_and_its_mask(folder, kind):
    mask = np.zeros((160, 160), np.uint8)
    mask[20:30, 100:120] = 1
    fits.writeto("mask.fits", mask[10:, 5:])
    given = {"frame": mask, "region": mask[10:, 5:], "file": "mask.fits"}[kind]
    table = jaxcic.campaign("cube.fits", tiles=(1, 2), region="10:,5:", mask=given, clean=False)
    assert places(table) == [(0, 0, 10, 160, 5, 82), (0, 1, 10, 160, 82, 160)]
    assert list(table["pixels"]) == [8 * 150 * 77, 8 * (150 * 78 - 200)]
    alone = jaxcic.fit("cube.fits", region="10:160,82:160", mask=mask, clean=False)
    assert table["gain"][1] == pytest.approx(alone.params.gain, rel=1e-6)


def test_tiles_of_groups_and_of_frames(folder):
    groups = jaxcic.campaign("night", tiles="2x1", group_by="RUN")
    assert [tuple(row) for row in groups["header_RUN", "tile_row", "files"]] == [
        (run, tile, 2) for run in (0, 1) for tile in (0, 1)
    ]
    frames = jaxcic.campaign("cube.fits", tiles="2x1", per="frame", read={"frames": slice(2, 4)})
    assert [tuple(row) for row in frames["tile_row", "frame"]] == [(0, 2), (0, 3), (1, 2), (1, 3)]
    alone = jaxcic.fit("night/dark3.fits", region="80:,:")
    assert frames["gain"][3] == pytest.approx(alone.params.gain, rel=1e-6)


def test_a_run_resumes_at_the_next_tile(folder, fitted, assert_same):
    def stop(done, total):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxcic.campaign("night/dark0.fits", "t.csv", tiles="2x1", threads=1, progress=stop)
    resumed = jaxcic.campaign("night/dark0.fits", "t.csv", tiles=(2, 1))
    assert len(fitted) == 2
    assert_same(resumed, jaxcic.campaign("night/dark0.fits", tiles="2x1"))
    for tiles in ("1x2", None):
        with pytest.raises(jaxcic.InputError, match=r"tiles was \[2, 1\]"):
            jaxcic.campaign("night/dark0.fits", "t.csv", tiles=tiles)


def test_a_journal_from_before_tiles_has_the_same_options_and_keys(folder):
    sample = Path(__file__).parents[1] / "samples" / "campaign-1.journal"
    recipe, saved = Recipe(), json.loads(sample.read_text().splitlines()[0])
    assert recipe.record() == saved["options"] | {"version": jaxcic.__version__}
    shutil.copy(sample, "night/t.journal")
    with open_journal(folder / "night" / "t.journal") as journal:
        (job,) = plan(file_jobs("night/dark0.fits"), recipe)
        assert journal.key_of(job) in journal.stamps


@pytest.mark.parametrize("tiles", ["2", "0x4", "2x4x1", "2.5x2", (2, -1), (2.0, 4), 8, ""])
def test_a_grid_that_is_none_is_refused(folder, tiles):
    with pytest.raises(jaxcic.InputError, match="ROWSxCOLUMNS"):
        jaxcic.campaign("cube.fits", tiles=tiles)


def test_what_cannot_be_tiled_is_named(folder, frames):
    jaxcic.Histogram.from_frames(frames[0]).save("counts.npz")
    table = jaxcic.campaign(["cube.fits", "counts.npz"], tiles="161x1")
    assert "cube.fits: 160 rows and 160 columns are too few" in table["error"][0]
    assert "counts.npz: is a histogram" in table["error"][1]
    table = jaxcic.campaign("cube.fits", tiles="2x1", mask=np.zeros((80, 160)))
    assert all("the mask has shape (80, 160)" in text for text in table["error"])
    fits.writeto("night/small.fits", frames[4, :100], fits.Header({"RUN": 0}))
    table = jaxcic.campaign(["night/dark0.fits", "night/small.fits"], tiles="2x1", group_by="RUN")
    assert "differ in size" in table["error"][0]
    with pytest.raises(jaxcic.InputError, match="cannot go with --tiles"):
        jaxcic.campaign("cube.fits", tiles="2x1", save_mask="mask.fits")
