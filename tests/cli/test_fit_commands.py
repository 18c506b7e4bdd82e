"""`jaxcic fit` and its relatives, as a user runs them."""

import gzip
import json
import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

import jaxcic
from jaxcic.cli.main import cli
from jaxcic.cli.outputs import check_outputs
from jaxcic.errors import InputError
from jaxcic.results.documents import write_json

TRUTH = jaxcic.Params(bias=1600.0, read_noise=40.0, register_cic=1e-4, gain=300.0, flux=0.05)
FRAME = jaxcic.simulate(TRUTH, (256, 256), e_per_dn=16.0).astype(np.uint16)


def run(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def darks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("darks.fits", FRAME, fits.Header({"EPERDN": 16.0, "EMGAIN": 320}))
    return tmp_path / "darks.fits"


def test_json_on_standard_output_is_all_that_is_printed(darks):
    outcome = run("fit", darks, "--json", "-", "--fix", "bias_dn=100")
    saved = strict(outcome.stdout)
    assert outcome.exit_code == 0
    assert (saved["format"], saved["model"], saved["valid"], saved["pixels"]) == (1, "exact", True, 65536)
    assert abs(saved["parameters"]["gain"]["value"] - 300) < 4 * saved["parameters"]["gain"]["error"]
    assert saved["parameters"]["bias"] == {"value": 1600.0, "error": 0.0, "fixed": True, "at_bound": False}
    assert saved["provenance"]["files"] == [str(darks)]
    assert saved["provenance"]["options"]["fix"] == {"bias_dn": 100}


def test_every_container_gives_one_answer(darks, tmp_path):
    np.save("a.npy", FRAME)
    (tmp_path / "b.fits.gz").write_bytes(gzip.compress(darks.read_bytes()))
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(FRAME)]).writeto("c.fits")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(FRAME[None].astype(np.float32))]).writeto("d.fits")
    expected = jaxcic.fit(FRAME, e_per_dn=16.0).params.gain
    for name in ("a.npy", "b.fits.gz", "c.fits", "d.fits"):
        found = strict(run("fit", name, "--e-per-dn", 16, "--json", "-").stdout)["parameters"]["gain"][
            "value"
        ]
        assert found == pytest.approx(expected, rel=1e-9)


def test_python_takes_the_reading_options_as_a_mapping(darks):
    np.save("last.npy", np.stack([FRAME, FRAME.T], axis=2))
    assert jaxcic.fit("last.npy", read={"frame_axis": 2, "frames": slice(1)}).pixels == FRAME.size
    with pytest.raises(jaxcic.InputError, match="frame_axis"):
        jaxcic.fit("last.npy", read={"axis": 2})


def test_unknown_conversion_is_null(darks):
    np.save("a.npy", FRAME)
    saved = strict(run("fit", "a.npy", "--json", "-").stdout)
    assert saved["e_per_dn"] is None and saved["parameters"]["gain"]["value"] is None
    assert saved["parameters"]["gain_dn"]["value"] == pytest.approx(300 / 16, rel=0.2)


def test_gaussian_frames_labelled_gain_300_exit_with_1(darks, tmp_path):
    noise = np.rint(np.random.default_rng(0).normal(500, 5, (256, 256))).astype(np.uint16)
    fits.writeto("off.fits", noise, fits.Header({"EMGAIN": 300}))
    outcome = run("fit", "off.fits", "--json", "off.json", "--plot", "off.png", "--report", "off.html")
    assert outcome.exit_code == 1 and "no multiplication measurable" in outcome.stderr
    saved = strict((tmp_path / "off.json").read_text())
    assert not saved["valid"] and saved["parameters"]["gain_dn"]["value"] is None
    assert saved["parameters"]["read_noise_dn"]["value"] == pytest.approx(5, rel=0.02)
    assert saved["parameters"]["bias_dn"]["value"] == pytest.approx(500, abs=0.1)
    assert "NOT VALID" in (tmp_path / "off.html").read_text("utf-8")


def test_the_answer_comes_first_and_the_statistics_on_request(darks):
    plain, verbose = (run("fit", darks, *more).stdout for more in (["--json", "fit.json"], ["--verbose"]))
    gain = jaxcic.load("fit.json").parameters["gain"]
    assert plain.startswith(f"gain {gain}") and plain.splitlines()[0].endswith(": valid")
    assert plain.splitlines()[1].startswith("1 frame, 65,536 pixels used (100 %)")
    assert "χ²" not in plain and "statistical" not in plain
    assert verbose.startswith(plain.rstrip()) and "χ²" in verbose and "statistical" in verbose


def test_a_result_that_is_not_valid_gives_no_number_to_quote(darks):
    outcome = run("fit", darks, "--fix", "read_noise_dn=1")
    assert outcome.exit_code == 1 and outcome.stdout.startswith("No gain") and "±" not in outcome.stdout


@pytest.mark.parametrize(("encoding", "expected"), [("cp1252", "±"), ("ascii", "+/-")])
def test_old_consoles_get_symbols_spelt_out(darks, encoding, expected):
    shown = CliRunner(charset=encoding).invoke(cli, ["fit", str(darks), "--verbose"]).stdout
    assert "DN/e-" in shown and "chi" in shown and expected in shown and "?" not in shown


def test_a_cp1252_console_gets_errors_and_help_spelt_out(tmp_path):
    code = "from jaxcic.cli.main import cli, main; cli.epilog = 'In e\\u207b'; main()"
    settings = {"env": os.environ | {"PYTHONIOENCODING": "cp1252"}, "capture_output": True}
    helped = subprocess.run([sys.executable, "-c", code, "--help"], **settings)
    assert helped.returncode == 0 and b"In e-" in helped.stdout
    refused = subprocess.run([sys.executable, "-c", code, "info", tmp_path / "e⁻ χ.fits"], **settings)
    assert refused.returncode == 2 and b"e- chi.fits: no such file" in refused.stderr


@pytest.mark.parametrize("ending", [".npy", ".npz", ".dat", ".DMCdata", ".csv", ".txt.gz"])
@pytest.mark.parametrize("option", ["json", "report", "draws"])
def test_a_forgotten_name_overwrites_no_frames(tmp_path, option, ending):
    first, second = (tmp_path / f"{name}{ending}" for name in "ab")
    first.write_bytes(b"100,3\n101,7\n")
    with pytest.raises(InputError, match="jaxcic did not write"):
        check_outputs([second], **{option: str(first)})
    check_outputs([second.with_suffix(".fits")], **{option: str(first)})


def test_earlier_outputs_may_be_replaced_whatever_their_endings(tmp_path):
    histogram = jaxcic.Histogram.from_frames(np.random.default_rng(0).poisson(100, (64, 64)))
    histogram.save(tmp_path / "saved.npz")
    write_json({"valid": True}, tmp_path / "fit.dat")
    for name in ("saved.npz", "fit.dat"):
        check_outputs(["frames.npz", "frames.dat"], json=str(tmp_path / name))
    check_outputs(["frames.npz"], draws=str(next((Path(__file__).parents[1] / "samples").glob("post*.npz"))))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.fits", "missing.fits"),
        ("short.fits", "short.fits"),
        ("table.fits", "table.fits"),
        ("nan.npy", "nan.npy"),
        ("constant.npy", "constant.npy"),
        ("darks.fits --region 10:10,0:5", "region"),
        ("darks.fits --range 5000:6000", "darks.fits"),
        ("darks.fits --fix gain=0.1", "darks.fits: gain must be at least 1"),
        ("darks.fits --fix gain", "NAME=VALUE"),
        ("darks.fits --e-per-dn -2", "positive"),
        ("darks.fits --json darks.fits", "will not be overwritten"),
        ("darks.fits --json link.json", "will not be overwritten"),
        ("--json darks.fits nan.npy", "jaxcic did not write"),
        ("darks.fits --json out --report out", "two outputs"),
        ("darks.fits --json out.fits --save-mask out.fits", "two outputs"),
        ("darks.fits --fix gain=9 --fix gain=8", "gain is given twice"),
        ("darks.fits --json nowhere/out.json", "does not exist"),
        ("darks.fits --plot out.doc", "must end in"),
    ],
)
def test_bad_input_exits_with_2_and_changes_nothing(darks, tmp_path, arguments, message):
    (tmp_path / "short.fits").write_bytes(darks.read_bytes()[:9000])
    fits.BinTableHDU.from_columns([fits.Column("name", "4A", array=["a"])]).writeto("table.fits")
    np.save("nan.npy", np.full((64, 64), np.nan))
    np.save("constant.npy", np.full((64, 64), 7))
    (tmp_path / "link.json").symlink_to(darks)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = run("fit", *arguments.split())
    assert outcome.exit_code == 2 and message in outcome.stderr and not outcome.stdout
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_simulate_replaces_its_own_frames_but_not_a_cameras(darks):
    assert [run("simulate", "own.fits.gz", "--shape", "8,8").exit_code for _ in range(2)] == [0, 0]
    assert run("simulate", darks, "--shape", "8,8").exit_code == 2
    assert np.array_equal(fits.getdata(darks), FRAME)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_report_is_self_contained_and_escaped(darks, tmp_path):
    name, keyword = "<script>alert('&')<.fits", "<iframe>"
    frame = FRAME.astype(np.float32)
    frame[0, :7] = np.nan
    hist = jaxcic.Histogram.from_frames(frame, 16.0)
    hist = type(hist)(
        **vars(hist) | {"files": (name,), "camera": {"gain": {"value": keyword, "source": keyword}}}
    )
    result = jaxcic.fit(hist)
    jaxcic.write_report(result, "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert not page.tags & {"script", "iframe", "link"} and name in page.text and keyword in page.text
    assert len(page.links) == 2 and all(link.startswith("data:image/png") for link in page.links)
    for expected in (str(result.parameters["gain"]), "not_finite", "standard", "Q = 0", "efficiency"):
        assert expected in page.text


def test_joint_gain_curve_and_hot_stages(darks, tmp_path):
    for name, gain, exposure in (("long.fits", 300.0, 10), ("high.fits", 400.0, 1)):
        frame = jaxcic.simulate(
            TRUTH._replace(gain=gain, flux=0.15), (256, 256), e_per_dn=16.0, seed=exposure
        )
        fits.writeto(name, frame, fits.Header({"EPERDN": 16.0, "EMGAIN": gain * 1.1}))
    outcome = run(
        "joint", darks, "long.fits", "--exposures", "0,10", "--json", "-", "--save-calibration", "a.json"
    )
    rate = strict(outcome.stdout)["dark_current"]["dark_current"]
    assert outcome.exit_code == 0 and abs(rate["value"] - 0.01) < 4 * rate["error"]
    assert run("fit", "high.fits", "--json", "b.json").exit_code == 0
    curve = strict(run("gain-curve", "b.json", "a.json", "--json", "-", "--plot", "curve.png").stdout)
    assert curve["commanded"] == pytest.approx([320, 440])
    assert [each["value"] for each in curve["measured"]] == pytest.approx([300, 400], rel=0.1)
    assert "Hot stages found: 0" in run("hot-stages", darks, "--plot", "scan.png").stdout
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("curve.png", "scan.png"))


def test_help_imports_nothing_heavy_and_lists_real_commands():
    code = (
        "import sys; from jaxcic.cli.main import cli\n"
        "for name in ([], *([each] for each in cli.list_commands(None))):\n"
        "    cli([*name, '--help'], standalone_mode=False)\n"
        "    assert name or 'numpy' not in sys.modules\n"
        "assert not {'jax', 'scipy', 'matplotlib', 'astropy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
