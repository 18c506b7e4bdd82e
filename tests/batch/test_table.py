"""The table as a file, its plot, and the command."""

import json
import shutil
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import jaxcic
from jaxcic.batch.journal import open_journal
from jaxcic.batch.plan import Job
from jaxcic.batch.spreadsheet import as_text
from jaxcic.cli.main import cli

SAMPLES = Path(__file__).parents[1] / "samples"
RISKY = [
    "=1+1",
    "+1",
    "-2+3",
    "@SUM(A1)",
    "\t=1",
    " =1",
    "＝1",
    "'quoted",
    '"a"',
    "#N/A",
    "1e5",
    "007",
    "1,5",
]
RISKY += ["2024-01-02", "12:30", "5%", "$5", "(1)", "MAR1", "2 May 2024 1:00 PM", "Jan 2 2024 1 PM", "TRUE"]
RISKY += ["=cmd.fits", "a;=1+1", "a\n=1", "a%0Ab", "caf\udce9.fits"]


def recovered(cell):
    return unquote(cell[1:], errors="surrogateescape") if cell.startswith("'") else cell


@pytest.mark.parametrize("text", RISKY)
def test_risky_text_is_marked(text):
    cell = as_text(text)
    assert cell.startswith("'")
    assert cell.isprintable()
    assert ";=" not in cell
    assert recovered(cell) == text


@pytest.mark.parametrize(
    "text", ["dark_1.fits", "2024-01-02.fits", "/data/1.tif", "Andor DU897_BV", "Nüvü", "EM"]
)
def test_plain_text_is_left_alone(text):
    assert as_text(text) == text


@given(st.text("=+-@;,\"'% \t\r\n0Aae.é") | st.text())
def test_any_text_comes_back(text):
    cell = as_text(text)
    assert recovered(cell) == text
    assert not cell.startswith(tuple("=+-@\t\r\n "))


@pytest.mark.parametrize("out", ["t.csv", "t.ecsv"])
def test_names_and_headers_stay_text(folder, read_csv, out):
    names = ["=SUM(1,2).fits", "1e5", "2024-01-02", "#1 a'b.fits"]
    for number, name in enumerate(names):
        shutil.copy(f"night/dark{number}.fits", name)
        fits.setval(name, "OBJECT", value=["@cmd", "0012", -5, "plain"][number])
    table = jaxcic.campaign([*names, "-absent"], out, header="OBJECT")
    assert list(table["file"][:4]) == names
    rows = read_csv(out)
    assert [row["file"] for row in rows] == [f"'{name}" for name in (*names, "-absent")]
    assert [row["header_OBJECT"] for row in rows] == ["'@cmd", "'0012", "-5", "plain", ""]
    assert rows[4]["error"].startswith("'-absent")
    assert rows[0]["temperature"] == "-80.0"
    assert [recovered(cell) for cell in Table.read(out)["file"]] == list(table["file"])


def test_ecsv_keeps_every_value_type_and_unit(folder):
    table = jaxcic.campaign(["night", "absent.fits"], "t.ecsv", header=["RUN", "NOSUCH"])
    saved = Table.read("t.ecsv")
    assert saved.meta == table.meta
    for name in table.colnames:
        assert (saved[name].dtype.kind, saved[name].unit) == (table[name].dtype.kind, table[name].unit), name
        assert saved[name].tolist() == table[name].tolist(), name
    assert saved["read_noise"].unit == "electron"


@pytest.mark.parametrize("ending", ["csv", "ecsv"])
def test_the_samples_of_format_1_still_hold(folder, ending):
    sample = Table.read(SAMPLES / f"campaign-1.{ending}")
    assert jaxcic.campaign("night/dark0.fits").colnames[: len(sample.colnames)] == sample.colnames
    assert len(jaxcic.plot_drift(sample).axes) == 5
    shutil.copy(SAMPLES / "campaign-1.journal", "t.journal")
    with open_journal(folder / "t.journal") as journal:
        assert journal.options["model"] == "exact"
        rows = list(journal.rows([Job((name,)) for name in sample["file"]]))
    assert [row.get("gain") for row in rows] == sample["gain"].tolist()


def test_a_later_journal_format_is_refused(folder):
    (folder / "t.csv.journal").write_text(json.dumps({"jaxcic": "campaign journal", "format": 2}) + "\n")
    with pytest.raises(jaxcic.InputError, match="not a journal that this jaxcic can read"):
        jaxcic.campaign("night", "t.csv")


def test_the_plot_shows_valid_rows_against_what_orders_them(folder):
    table = jaxcic.campaign(["night", "absent.fits"])
    panels = jaxcic.plot_drift(table).axes
    times, gains = panels[0].lines[0].get_data()
    assert list(gains) == list(table["gain"][:4])
    assert list(np.diff(np.array(times, "datetime64[s]")).astype(int)) == [60] * 3
    assert panels[-1].get_xlabel() == "time"
    assert (
        list(jaxcic.plot_drift(table, against="temperature").axes[0].lines[0].get_xdata()) == [-80, -79] * 2
    )
    table["time"][1], table["gain"][1] = table["time"][0], np.ma.masked
    panels = jaxcic.plot_drift(table).axes
    assert (panels[0].get_ylabel().split()[0], panels[-1].get_xlabel()) == ("gain_dn", "row")
    assert jaxcic.plot_drift(jaxcic.campaign("cube.fits", per="frame")).axes[-1].get_xlabel() == "frame"
    with pytest.raises(jaxcic.InputError, match="no column"):
        jaxcic.plot_drift(table, against="mood")


def run(*arguments):
    return CliRunner().invoke(cli, ["campaign", *arguments], catch_exceptions=False)


def test_the_command_and_its_exit_status(folder, read_csv):
    good = run("night", "--out", "t.csv", "--fix", "bias_dn=200", "--plot")
    assert good.exit_code == 0
    assert good.stdout.startswith("t.csv: 4 rows, 4 valid")
    assert (folder / "t.png").read_bytes().startswith(b"\x89PNG")
    assert {row["bias"] for row in read_csv("t.csv")} == {"1600.0"}

    partly = run("night", "absent.fits", "--out", "t.csv", "--fix", "bias_dn=200")
    assert partly.exit_code == 1
    assert "1 failed" in partly.stdout
    assert "4 from earlier runs" in partly.stdout
    assert "absent.fits: no such file" in partly.stderr

    assert run("absent.fits", "--out", "u.csv").exit_code == 2
    assert run("night", "--out", "u.csv", "--plot", "night/dark0.fits").exit_code == 2
    assert not list(folder.glob("u.*"))


def test_a_run_that_fitted_nothing_does_not_block_the_next(folder, read_csv):
    assert run("night", "--out", "t.csv", "--group-by", "NOSUCH").exit_code == 2
    assert len(read_csv("t.csv")) == 4
    assert run("night", "--out", "t.csv", "--group-by", "RUN", "--plot", "by_run.svg").exit_code == 0
    assert "header_RUN" in (folder / "by_run.svg").read_text()
