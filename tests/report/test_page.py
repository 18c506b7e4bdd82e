"""What a reader of the plots and of the HTML page would notice."""

import matplotlib
import numpy as np
import pytest

import jaxcic
from jaxcic.report.histogram_panels import MergedBins


def test_the_mean_of_a_wide_run_is_drawn_on_the_curve():
    x = np.arange(200.0)
    for curve in (1e4 * np.exp(-x / 10), 1e4 * np.exp(-x[::-1] / 10)):
        bins = MergedBins(x, 1.0, curve, curve, 6)
        assert 1 < len(bins.starts) <= 6
        np.testing.assert_allclose(np.interp(bins.centres, x, curve), bins.observed * bins.per_dn)


def test_without_a_gain_a_gaussian_is_drawn_only_for_frames_that_may_be_dark():
    generator = np.random.default_rng(0)
    dark = generator.normal(100, 3, (8, 128, 128)).round()
    lit = dark + generator.poisson(np.linspace(20, 400, 128), dark.shape)
    (axes,) = jaxcic.plot_fit(jaxcic.fit(lit)).axes
    assert len(axes.lines) == 1 and axes.get_title().startswith("No gain was found")
    labels = jaxcic.plot_fit(jaxcic.fit(dark)).axes[0].get_legend_handles_labels()[1]
    assert "read noise alone" in labels


def test_the_page_tells_each_finding_once(tmp_path):
    truth = jaxcic.Params(bias=0.0, read_noise=110.0, register_cic=2e-4, gain=5000.0, flux=0.012)
    frames = jaxcic.simulate(truth, (2, 256, 256), e_per_dn=8.0).astype(float)
    frames[0, 5, 5] = np.nan
    comparison = jaxcic.compare(frames, e_per_dn=8.0, models=["exact"], level=None)
    jaxcic.write_report(comparison.best, tmp_path / "page.html", comparison=comparison)
    shown = (tmp_path / "page.html").read_text("utf-8").split("<details>")[0]
    (finding,) = comparison.best.findings
    assert shown.count(finding.message) == 1


@pytest.mark.parametrize("font_size", [10, 16])
def test_labels_stay_inside_figures_with_fixed_margins(font_size):
    truth = jaxcic.Params(bias=0.0, read_noise=110.0, register_cic=2e-4, gain=5000.0, flux=0.012)
    result = jaxcic.fit(jaxcic.simulate(truth, (2, 256, 256), e_per_dn=8.0), e_per_dn=8.0)
    with matplotlib.rc_context({"font.size": font_size}):
        for figure in (jaxcic.plot_fit(result), jaxcic.plot_threshold(jaxcic.threshold(result))):
            assert all(figure.bbox_inches.contains(*corner) for corner in figure.get_tightbbox().corners())
