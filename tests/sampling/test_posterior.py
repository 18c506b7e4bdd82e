"""What is done with draws: diagnostics, files, ArviZ, plots and the command line."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import jaxcic
from jaxcic import FitResult, InputError, Posterior
from jaxcic.cli.main import cli
from jaxcic.results.fit_result import Estimate
from jaxcic.results.posterior import credible_interval
from jaxcic.sampling.verdict import judged, r_hat_and_ess

SAMPLES = Path(__file__).parents[1] / "samples"


def autoregressive(correlation, shape=(4, 2000)):
    draws = np.random.default_rng(0).normal(size=shape)
    for step in range(1, shape[1]):
        draws[:, step] += correlation * draws[:, step - 1]
    return draws


@pytest.mark.parametrize("correlation", [-0.9, -0.3, 0.0, 0.8])
def test_diagnostics_agree_with_arviz(correlation):
    arviz = pytest.importorskip("arviz")
    draws = np.exp(autoregressive(correlation))
    r_hat, ess = r_hat_and_ess(draws)
    assert r_hat == pytest.approx(float(arviz.rhat(draws)), abs=1e-9)
    # The two end their sums of autocorrelations by slightly different rules.
    assert ess == pytest.approx(float(arviz.ess(draws)), rel=0.05)


def test_chains_that_disagree_or_stick_are_caught():
    draws, odd = autoregressive(0.0), np.array([[0], [0], [0], [1]])
    assert r_hat_and_ess(draws)[0] < 1.01
    for bad in (draws + odd, draws * (1 + odd), 0 * draws + odd, 0 * draws):
        assert r_hat_and_ess(bad)[0] > 1.02


@pytest.mark.parametrize(
    ("middle", "width", "cause"),
    [(300, 1.0, "spans a factor"), (7e4, 0.1, "runs up"), (1.04, 0.005, "runs down")],
)
def test_a_gain_that_is_not_measured_is_not_valid(posterior, middle, width, cause):
    gains = middle * np.exp(width * np.random.default_rng(0).normal(size=(4, 1000)))
    assert cause in judged(posterior, posterior.parameters, gains, 1e5, None)[0].message


def test_intervals(posterior):
    draws = np.linspace(0, 1, 1001)
    assert credible_interval("flux", draws + 1) == pytest.approx((1.025, 1.975))
    assert credible_interval("flux", draws**2) == pytest.approx((0, 0.95**2))
    assert credible_interval("bias", draws**2, 0.5) == pytest.approx((0.25**2, 0.75**2))
    assert posterior.interval("gain") == posterior.parameters["gain"].interval
    for arguments in (("gian",), ("gain", 95)):
        with pytest.raises(InputError):
            posterior.interval(*arguments)


def test_files_round_trip(posterior, tmp_path):
    posterior.save(tmp_path / "draws.npz")
    posterior.save(tmp_path / "summary.json")
    posterior.histogram.save(tmp_path / "counts")
    loaded, summary, counts = (
        jaxcic.load(tmp_path / name) for name in ("draws.npz", "summary.json", "counts")
    )
    assert (type(loaded), type(counts)) == (Posterior, jaxcic.Histogram)
    assert isinstance(summary, FitResult) and (summary.chains, summary.draws) == posterior.diverging.shape
    assert summary.to_dict() == posterior.to_dict() and repr(summary) == repr(posterior)
    assert loaded.to_dict() == posterior.to_dict() and repr(loaded) == repr(posterior)
    np.testing.assert_equal(loaded.draws, posterior.draws)
    np.testing.assert_equal(loaded.frame_bias_dn, posterior.frame_bias_dn)
    assert summary.parameters == posterior.parameters


def test_format_1_opens_without_jax():
    code = (
        "import sys, jaxcic; draws, summary = map(jaxcic.load, sys.argv[1:]);"
        "assert 'jax' not in sys.modules;"
        "assert draws.parameters == summary.parameters and draws.draws['gain'].shape == (2, 20);"
        "assert abs(draws.draws['gain'].mean() / summary.params.gain - 1) < 1e-12"
    )
    subprocess.run(
        [sys.executable, "-c", code, *(SAMPLES / f"posterior-1.{end}" for end in ("npz", "json"))], check=True
    )


def test_bad_files_are_refused(tmp_path):
    good = dict(np.load(SAMPLES / "posterior-1.npz"))
    cases = {
        "its format is 3": good | {"jaxcic_posterior": 3},
        "differ in shape": good | {"gain": np.ones(3)},
        "allow_pickle": good | {"gain": np.array([None])},
        "holds neither": {"frames": np.ones(3)},
    }
    path = tmp_path / "bad.npz"
    for message, content in cases.items():
        np.savez(path, **content)
        with pytest.raises(InputError, match=f"bad.npz.*{message}"):
            jaxcic.load(path)
    path.write_bytes((SAMPLES / "posterior-1.npz").read_bytes()[:900])
    for bad in (path, tmp_path / "missing", tmp_path):
        for load in (jaxcic.load, Posterior.load):
            with pytest.raises(InputError, match=bad.name):
                load(bad)


def test_arviz_conversion():
    arviz = pytest.importorskip("arviz")
    posterior = Posterior.load(SAMPLES / "posterior-1.npz")
    data = posterior.to_arviz()
    np.testing.assert_array_equal(data.posterior["gain"], posterior.draws["gain"])
    assert data.posterior["frame_bias_dn"].dims == ("chain", "draw", "frame")
    assert data.sample_stats["diverging"].shape == (2, 20)
    assert float(arviz.rhat(data)["flux"]) == pytest.approx(posterior.parameters["flux"].r_hat)


def test_plots_show_the_free_parameters(posterior):
    assert len(jaxcic.plot_corner(posterior).axes) == 15
    held = replace(posterior, parameters=posterior.parameters | {"cic_ratio": Estimate(0, 0, True)})
    traces = jaxcic.plot_trace(held).axes[::2]
    assert [axes.get_title("left").split()[0] for axes in traces] == ["gain", "flux", "read_noise", "bias"]
    np.testing.assert_array_equal(traces[0].lines[1].get_ydata(), posterior.draws["gain"][1])


def test_the_predictive_band_holds_true_data_and_no_other(posterior, darks):
    def outside(result):
        words = jaxcic.plot_predictive(result).axes[0].get_title().split()
        return int(words[2]) / int(words[4])

    # Of some sixty bins, 5 ± 3 % should be outside.
    assert outside(posterior) < 0.15
    assert outside(replace(posterior, histogram=darks((256, 256), flux=0.09))) > 0.5


@pytest.mark.parametrize(("flux", "status"), [(0.03, 0), (0.0, 1)])
def test_command(camera, tmp_path, monkeypatch, flux, status):
    monkeypatch.chdir(tmp_path)
    truth = camera.replace(flux=flux, register_cic=flux / 300)
    np.save("darks.npy", jaxcic.simulate(truth, (256, 256), e_per_dn=10.0))
    outputs = "--save-draws d.npz --plot c.png --trace-plot t.svg --predictive-plot p.png"
    run = CliRunner().invoke(
        cli, f"sample darks.npy --e-per-dn 10 --fix bias=1000 --seed 1 --json - {outputs}"
    )
    assert run.exit_code == status, run.output
    saved = json.loads(run.stdout)
    assert saved["divergences"] == 0 and saved == jaxcic.load("d.npz").to_dict()
    assert ({"interval", "r_hat", "ess"} <= set(saved["parameters"]["gain"])) == (status == 0)
    assert all(Path(name).stat().st_size > 5000 for name in outputs.split()[3::2])


@pytest.mark.parametrize(
    "flags", ["--save-draws darks.npy", "--trace-plot t.txt", "--plot a.png --trace-plot a.png"]
)
def test_command_refuses_bad_outputs(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    np.save("darks.npy", np.ones((8, 8), int))
    run = CliRunner().invoke(cli, f"sample darks.npy {flags}")
    assert run.exit_code == 2 and flags.split()[-1] in run.stderr
