"""Saved results, tables, the public names and the layers."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcic
from jaxcic.formatting import with_error
from jaxcic.output import whole_file
from jaxcic.results.comparison import ComparedFit

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "tests" / "samples"


@pytest.mark.parametrize("name", ["fit-1.json", "fit-1-no-gain.json", "joint-1.json", "hot-stages-1.json"])
def test_old_files_get_diagnostics_that_agree_with_their_verdict(name):
    loaded, saved = jaxcic.load(SAMPLES / name), json.loads((SAMPLES / name).read_text())
    assert (loaded.valid, list(loaded.warnings)) == (saved["valid"], saved["warnings"])
    assert loaded.from_dict(loaded.to_dict()).diagnostics == loaded.diagnostics
    assert ("<table>" in loaded._repr_html_()) == loaded.valid != repr(loaded).startswith("No gain")


def test_a_result_that_holds_a_fit_of_format_2_has_format_2():
    scene = jaxcic.load(SAMPLES / "fit-2.json")
    compared = ComparedFit.of(scene, "exact", False)
    for name, changes in (
        ("joint-1.json", {"fits": (scene,)}),
        ("hot-stages-1.json", {"uniform": scene}),
        ("comparison-1.json", {"fits": (compared,), "best": compared}),
    ):
        loaded = jaxcic.load(SAMPLES / name)
        assert (loaded.to_dict()["format"], replace(loaded, **changes).to_dict()["format"]) == (1, 2)


def test_an_unknown_number_in_a_saved_search_still_prints():
    search = jaxcic.load(SAMPLES / "hot-stages-1.json")
    saved = search.to_dict() | {"tests": [{"stage": 100.0, "z": None, "p_value": 1.0}]}
    assert "nan σ near stage 100" in search.from_dict(saved).table()


def test_an_old_file_gets_a_budget_that_adds_up():
    result = jaxcic.load(SAMPLES / "fit-2.json")
    assert np.linalg.norm(list(result.error_budget.values())) == pytest.approx(
        result.parameters["gain_dn"].error
    )


def test_a_transfers_gains_are_a_table_in_html_too():
    assert jaxcic.load(SAMPLES / "transfer-1.json")._repr_html_().count("<table>") == 2


def test_a_loaded_fit_has_its_numbers():
    result, saved = (
        jaxcic.FitResult.load(SAMPLES / "fit-1.json"),
        json.loads((SAMPLES / "fit-1.json").read_text()),
    )
    assert result.params.gain == saved["parameters"]["gain"]["value"]
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), result.errors)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a jaxcic result"),
        ("[1]", "not a jaxcic result"),
        ('{"format": 1}', "missing"),
        ('{"format": 99}', "upgrade"),
    ],
)
def test_other_files_are_refused_by_name(tmp_path, text, message):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(jaxcic.InputError, match=f"other.json.*{message}"):
        jaxcic.load(tmp_path / "other.json")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.json"
    path.write_text("old")
    with pytest.raises(jaxcic.InputError, match="No space"), whole_file(path) as scratch:
        scratch.write_text("half")
        raise OSError(28, "No space left on device")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (5003.4, 76.2, "5003 ± 76"),
        (5003.4, 762.0, "5000 ± 760"),
        (10.6149, 0.0996, "10.61 ± 0.10"),
        (2.0231e-4, 2.2e-6, "(2.023 ± 0.022)e-4"),
        (-0.001, 0.12, "0.00 ± 0.12"),
        (np.nan, np.nan, "unknown"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e9, 1e9), st.floats(1e-5, 1e9))
def test_rounding_moves_a_value_by_a_small_part_of_its_error(value, error):
    pair, _, exponent = with_error(value, error).strip("(").partition(")e")
    shown = [float(part) * 10.0 ** int(exponent or 0) for part in pair.split(" ± ")]
    assert shown == pytest.approx([value, error], abs=0.08 * error)


def test_public_names():
    assert jaxcic.__all__ == [
        "Comparison",
        "EMCCDPixel",
        "FitResult",
        "Histogram",
        "HotStages",
        "InputError",
        "Likelihood",
        "Params",
        "PixelLikelihood",
        "Posterior",
        "campaign",
        "compare",
        "count",
        "dark_current",
        "dark_map",
        "export",
        "find_hot_stages",
        "fit",
        "fit_joint",
        "gain_curve",
        "load",
        "maximise",
        "numpyro_model",
        "paper",
        "photons",
        "plan",
        "plot_corner",
        "plot_drift",
        "plot_fit",
        "plot_flux_map",
        "plot_gain_curve",
        "plot_hot_stages",
        "plot_photons",
        "plot_predictive",
        "plot_threshold",
        "plot_trace",
        "plot_transfer",
        "predict",
        "profile",
        "sample",
        "simulate",
        "snr",
        "threshold",
        "transfer",
        "write_report",
    ]
