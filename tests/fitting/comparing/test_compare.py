import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from scipy import special, stats

import jaxcic
from jaxcic.cli.main import cli
from jaxcic.results.comparison import RatioTest

pytestmark = pytest.mark.slow

SAMPLE = Path(__file__).parents[2] / "samples" / "comparison-1.json"


def by_label(comparison):
    return {each.label: each for each in comparison.fits}


def test_every_fit_is_what_fit_gives(comparison, hist):
    assert len(comparison.fits) == 10
    for each in comparison.fits:
        fix = each.provenance["options"]["fix"]
        assert ("register_cic" in fix, "bias" in fix) == ("Q = 0" in each.label, each.readout_fixed)
        alone = jaxcic.fit(hist, each.model, fix=fix)
        assert each.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-3)
        free = (5 if each.model == "standard" or "Q = 0" in each.label else 6) - 3 * each.readout_fixed
        assert each.aic == pytest.approx(2 * free - 2 * alone.log_likelihood, abs=2e-3)
        assert each.bic - each.aic == pytest.approx(free * (np.log(65536) - 2))


def test_a_finished_fit_is_compared_as_its_histogram_is(comparison, hist):
    expected = by_label(comparison)["exact"].log_likelihood
    for done in (jaxcic.fit(hist), jaxcic.fit(hist, fix={"register_cic": 0.0})):
        found = jaxcic.compare(done, models=["exact"], level=None)
        assert by_label(found)["exact"].log_likelihood == pytest.approx(expected, abs=1e-3)


def test_each_model_is_tested_against_itself_free_first(comparison):
    kinds = [(test.model, test.readout_fixed) for test in comparison.tests]
    assert kinds == [("exact", False), ("exact", True), ("paper", False), ("paper", True)]
    fits = by_label(comparison)
    for test in comparison.tests:
        end = ", read-out fixed" * test.readout_fixed
        rise = fits[test.model + end].log_likelihood - fits[f"{test.model}, Q = 0{end}"].log_likelihood
        assert test.statistic == pytest.approx(2 * rise)
        assert test.plain_p_value == pytest.approx(stats.chi2.sf(test.statistic, 1), rel=1e-9, abs=0)
    assert comparison.tests[0].p_value < 1e-3
    assert comparison.best is fits["exact"] and comparison.valid
    assert [each.label for each in comparison.rivals] == ["paper", "standard"]
    assert comparison.intervals["gain"] == jaxcic.profile(comparison.best, "gain")


def test_boundary_correction():
    assert RatioTest.of("exact", 9.5495).p_value == pytest.approx(1e-3, rel=1e-3)
    assert RatioTest.of("exact", 10.8276).plain_p_value == pytest.approx(1e-3, rel=1e-3)
    assert RatioTest.of("exact", 0.0).p_value == 1.0


def test_without_cic_the_test_keeps_its_level_and_no_nested_fit_wins(make_histogram, truth):
    trials, p_values = 24, []
    for seed in range(trials):
        hist = make_histogram(seed=seed, register_cic=0.0)
        comparison = jaxcic.compare(hist, models="exact", fix={"bias": truth.bias}, level=None)
        free, no_cic, held, both = (each.log_likelihood for each in comparison.fits)
        assert free >= no_cic >= both and free >= held >= both
        assert not comparison.best.parameters["register_cic"].fixed
        p_values.append(comparison.tests[0].p_value)
    for count, rate in ((np.sum(np.equal(p_values, 1)), 0.5), (np.sum(np.less(p_values, 0.2)), 0.2)):
        assert stats.binomtest(int(count), trials, rate).pvalue > 1e-3


def test_unknown_conversion_factor_leaves_the_paper_model_out(make_histogram):
    hist = make_histogram(e_per_dn=None)
    comparison = jaxcic.compare(hist)
    assert list(by_label(comparison)) == ["exact", "exact, Q = 0", "standard"]
    assert [test.model for test in comparison.tests] == ["exact"]
    assert any("paper model is left out" in text for text in comparison.warnings)
    assert set(comparison.intervals) == {"flux", "gain_dn", "read_noise_dn", "bias_dn", "cic_ratio"}
    with pytest.raises(jaxcic.InputError, match="e⁻/DN"):
        jaxcic.compare(hist, models=["paper"])


def test_a_cut_tail_is_allowed_for_in_every_fit(make_frames):
    frames = np.ma.masked_less(make_frames(), 198)
    comparison = jaxcic.compare(frames, e_per_dn=16, clean=False, models=["exact", "standard"], level=None)
    assert comparison.best.histogram.cut_below
    assert all(each.histogram is comparison.best.histogram for each in comparison.fits)


def test_wrong_fixed_values_are_named_and_do_not_replace_a_fit(hist):
    comparison = jaxcic.compare(hist, models=["exact"], fix={"read_noise_dn": 1.2}, level=None)
    assert any("disagrees with the pixels" in text for text in comparison.warnings)
    assert comparison.best.label == "exact"
    assert all(np.isfinite(each.params.gain) for each in comparison.fits)


def test_lit_frames_choose_the_fit_that_holds_the_read_out(real_data):
    folder = real_data / "lanl"
    bias, noise = (
        tifffile.imread(folder / f"100x-gain_no-signal_{name}.tif").mean() for name in ("S0", "sigma")
    )
    fix = {"bias_dn": bias, "read_noise_dn": noise}
    comparison = jaxcic.compare(folder / "100x-gain.tif", e_per_dn=3.859, fix=fix, frame_bias=False)
    assert comparison.valid and comparison.best.label == "exact, Q = 0, read-out fixed"
    # From the ratio of the signal to that at unit gain, which needs no model of the noise.
    assert 90.1 in comparison.intervals["gain"]
    assert any("paper model is left out" in text for text in comparison.warnings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fix": {"register_cic": 0}}, "cannot be fixed"),
        ({"fix": {"bias": "low"}}, "must be fixed at a number"),
        ({"fix": {"noise": 1}}, "cannot fix"),
        ({"models": []}, "at least one"),
        ({"models": ["erlang"]}, "model must be"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_arguments_are_refused(hist, arguments, message):
    with pytest.raises(jaxcic.InputError, match=message):
        jaxcic.compare(hist, **arguments)


def test_saving_and_printing(comparison, tmp_path):
    comparison.save(tmp_path / "c.json")
    loaded = jaxcic.Comparison.load(tmp_path / "c.json")
    assert loaded.to_dict() == comparison.to_dict()
    assert repr(loaded) == repr(comparison)
    assert comparison._repr_html_().count("<table>") == 3
    assert jaxcic.FitResult.from_dict(comparison.to_dict()["fits"][0]).params == comparison.best.params
    comparison.best.save(tmp_path / "fit.json")
    for name, message in (
        ("fit.json", "not a jaxcic result of the kind needed"),
        ("absent.json", "No such file"),
    ):
        with pytest.raises(jaxcic.InputError, match=f"{name}.*{message}"):
            jaxcic.Comparison.load(tmp_path / name)


def test_the_first_format_still_opens():
    saved, loaded = json.loads(SAMPLE.read_text()), jaxcic.Comparison.load(SAMPLE)
    assert loaded.best.label == "exact"
    assert loaded.tests[0].statistic == saved["tests"][0]["statistic"]
    assert loaded.best.params.gain in loaded.intervals["gain"]


def run(frames, folder, *arguments):
    np.save(folder / "darks.npy", frames)
    command = ["compare", folder / "darks.npy", "--e-per-dn", "16", "--no-clean", *arguments]
    return CliRunner().invoke(cli, list(map(str, command)))


def test_command(make_frames, comparison, tmp_path):
    outcome = run(make_frames(), tmp_path, "--json", "-", "--plot", tmp_path / "c.png")
    assert outcome.exit_code == 0, outcome.output
    saved = json.loads(outcome.stdout)
    assert [test["model"] for test in saved["tests"]] == ["exact", "paper"]
    assert saved["tests"][0]["statistic"] == pytest.approx(comparison.tests[0].statistic, abs=1e-3)
    assert {"label", "aic", "bic", "parameters", "goodness"} <= set(saved["fits"][0])
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert run(make_frames(), tmp_path, "--fix", "cic_ratio=0").exit_code == 2


def test_command_without_multiplication(make_frames, tmp_path):
    outcome = run(make_frames(register_cic=0.0, flux=0.0), tmp_path, "--json", tmp_path / "c.json")
    assert outcome.exit_code == 1 and "no multiplication" in outcome.stderr
    loaded = jaxcic.Comparison.load(tmp_path / "c.json")
    assert not loaded.valid and np.isnan([test.p_value for test in loaded.tests]).all()


def direct_log_likelihood(result):
    """The exact model the slow way: the generating function through every stage, then a sum over charges."""
    hist, (_, noise, rate, gain, flux) = result.histogram, result.params
    probability, charges = gain ** (1 / 604) - 1, np.arange(8192)
    u, register = 1 - np.exp(-2j * np.pi * np.fft.rfftfreq(len(charges))), 1.0
    for _ in range(604):
        u = u * (1 + probability - probability * u)
        register = register * (1 - rate * u)
    pmf, total = np.fft.irfft(register * np.exp(-flux * u)), 0.0
    edges = 16 * (np.append(hist.values, hist.values[-1] + 1) - 0.5)
    for counts, bias in zip(hist.counts, 16 * result.frames["bias_dn"], strict=True):
        chances = np.diff(special.ndtr((edges[:, None] - bias - charges[:2600]) / noise) @ pmf[:2600])
        total += counts[counts > 0] @ np.log(chances[counts > 0] / chances.sum())
    return total


def test_real_darks_have_register_cic(real_data):
    path = real_data / "ixon897" / "darks.fits.gz"
    comparison = jaxcic.compare(
        path, e_per_dn=16, models=["exact"], level=None, clean=False, range=(190, 339)
    )
    with_cic, without = map(direct_log_likelihood, comparison.fits)
    assert comparison.tests[0].statistic == pytest.approx(2 * (with_cic - without), abs=0.01)
    assert comparison.tests[0].statistic > 500
