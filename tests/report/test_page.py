"""What a reader of the plots and of the HTML page would notice."""

import matplotlib
import numpy as np
import pytest

import jaxcic
from jaxcic.report.fit_plot import run_centres


def test_the_mean_of_a_wide_run_is_drawn_on_the_curve():
    x = np.arange(200.0)
    curve = np.exp(-np.abs(x - 50) / 10)
    starts = np.array([0, 40, 50, 51, 60, 100])
    means = np.add.reduceat(curve, starts) / np.diff(starts, append=len(x))
    np.testing.assert_allclose(np.interp(run_centres(x, curve, starts), x, curve), means)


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
