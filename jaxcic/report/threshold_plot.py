"""Plot efficiency, false counts and the flux's noise against the photon-counting threshold.

"sigmas" is the threshold's height above the bias, in read noises, and "flux_noise" is the σ of a flux that is
estimated from one frame's counts. Register CIC is clock-induced charge made inside the gain register.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcic.output import PathLike
from jaxcic.report.figures import BLUE, GREEN, GREY, ORANGE, PINK, RED, new_figure, save_figure
from jaxcic.results.threshold_result import Thresholds, label

_CHOICE_COLOURS = {"best": RED, "five_sigma": BLUE, "false_rate": GREEN, "given": ORANGE}


def plot_threshold(thresholds: Thresholds, path: PathLike | None = None) -> Figure:
    """Plot the curves with their 1 σ bands and the chosen thresholds, and save them if there is a path."""
    figure = new_figure(8, 7)
    top, middle, bottom = figure.subplots(3, sharex=True)
    curves, choices = thresholds.curves, thresholds.choices
    shown = curves["sigmas"] >= min(1.0, *(each.sigmas for each in choices.values()))
    shown &= curves["sigmas"] > 0

    def draw(axes: Axes, name: str, title: str | None = None, colour: str = "k", style: str = "-") -> None:
        x, value, error = (curves[key][shown] for key in ("sigmas", name, f"{name}_error"))
        axes.plot(x, value, style, color=colour, lw=1.3, label=title)
        axes.fill_between(x, value - error, value + error, color=colour, alpha=0.2, lw=0)

    draw(top, "efficiency")
    draw(middle, "false_count_rate", "all")
    draw(middle, "read_noise_rate", "read noise", GREY, ":")
    if curves["register_cic_rate"].any():
        draw(middle, "register_cic_rate", "register CIC", PINK, "--")
    draw(bottom, "flux_noise")
    for name, choice in choices.items():
        title = f"{label(name)}: raw DN > {choice.threshold_dn:.10g}"
        for axes in (top, middle, bottom):
            axes.axvline(
                choice.sigmas, color=_CHOICE_COLOURS[name], lw=1, label=title if axes is top else None
            )

    rarest = min(each.false_count_rate.value for each in choices.values())
    least = choices["best"].flux_noise.value
    top.set(ylim=(0, 1.02), ylabel="detection efficiency")
    middle.set(yscale="log", ylim=(np.clip(rarest / 30, 1e-11, 1e-5), 0.5), ylabel="false counts per pixel")
    bottom.set(ylim=(0.9 * least, 2 * least), ylabel="flux noise in one frame, e⁻", xscale="log")
    bottom.set(xlim=curves["sigmas"][shown][[0, -1]], xlabel="threshold above the bias, in read noises")
    bottom.xaxis.set_major_formatter("{x:g}")
    # Label only the minor ticks whose first digit is 2 or 5.
    bottom.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    top.set_title(f"Source {thresholds.flux:.3g} e⁻, dark flux {thresholds.dark:.3g} e⁻", fontsize="medium")
    for axes in (top, middle):
        axes.legend(loc="lower left", edgecolor="none", framealpha=0.9, fontsize="small")
    return save_figure(figure, path)
