"""Plots of real against commanded gain, and of the search for hot stages, which make excess charge.

The "uniform" fit is that of a gain register whose stages are all alike. `tests[0]` tests it for a hot stage.
"""

import numpy as np
from matplotlib.figure import Figure

from jaxcic.formatting import p_equals
from jaxcic.output import PathLike
from jaxcic.report.figures import RED, new_figure, save_figure
from jaxcic.results.hot_stage_result import HotStageSearch
from jaxcic.results.trends import GainCurve


def plot_gain_curve(curve: GainCurve, path: PathLike | None = None) -> Figure:
    """Plot real against commanded gain, with their ratio below, and save it if there is a path."""
    figure = new_figure(6.5, 5.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    settings = np.array(curve.commanded)
    values, errors = np.array([(each.value, each.error) for each in curve.measured]).T
    fine = np.geomspace(settings[0], settings[-1], 100)
    law, spread = curve.at(fine)
    # The lower panel shows the same as the upper, divided by the commanded gain.
    for axes, power in ((top, 0), (bottom, 1)):
        line, band, scale = law / fine**power, spread / fine**power, settings**power
        axes.errorbar(settings, values / scale, errors / scale, fmt="ok", ms=4, label="measured")
        axes.plot(fine, line, color=RED, label=f"power law, exponent {curve.exponent}")
        axes.fill_between(fine, line - band, line + band, color=RED, alpha=0.2, lw=0)
        if curve.quantity == "gain":  # Otherwise e⁻/DN is unknown, and the gains are in DN/e⁻.
            axes.plot(fine, fine ** (1 - power), ":", color="0.5", label="as commanded")
    top.set(xscale="log", yscale="log", ylabel="real gain" if curve.quantity == "gain" else "gain, DN/e⁻")
    top.legend(frameon=False)
    bottom.set(xlabel="commanded gain", ylabel="over commanded")
    bottom.xaxis.set_major_formatter("{x:g}")
    return save_figure(figure, path, curve.files)


def plot_hot_stages(search: HotStageSearch, path: PathLike | None = None) -> Figure:
    """Plot the evidence for a hot stage against its position, and save it if there is a path."""
    figure = new_figure(7, 4)
    axes = figure.subplots()
    axes.axhspan(-2, 2, color="0.9")
    axes.plot(search.scan_stages, search.scan_z, "k", label="against the uniform fit")
    for hot in search.found:
        stage, error = hot.stage.value, min(hot.stage.error, search.uniform.stages)
        axes.axvline(stage, color=RED, label=f"fitted at {hot.stage}")
        axes.axvspan(stage - error, stage + error, color=RED, alpha=0.2, lw=0)
    title = "no valid fit to test"
    if search.tests:
        title = f"{p_equals(search.tests[0].p_value)}, allowing for the search"
    axes.set(xlim=(1, search.uniform.stages), title=title)
    axes.set(xlabel="stage, from the register's input", ylabel="evidence for extra charge, σ")
    axes.legend(frameon=False)
    return save_figure(figure, path, search.uniform.provenance["files"])
