"""A small panel of the gain through a recording."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxcic.report.figures import MODEL_COLOURS, Area, placed_figure
from jaxcic.results.fit_result import FitResult


def figure_with_gain_in_time(
    result: FitResult, width: float, height: float, areas: Sequence[Area]
) -> tuple[Figure, list[Axes]]:
    """Return `placed_figure` of these areas. Under them it shows the gain through time, if that is known."""
    if not result.gain_in_time:
        return placed_figure(width, height, areas)
    under = (*areas[-1][:2], height + 0.35, height + 1.4)
    figure, panels = placed_figure(width, height + 1.9, [*areas, under])
    _draw(panels.pop(), result)
    return figure, panels


def _draw(axes: Axes, result: FitResult) -> None:
    """Draw each period's gain, with a bar over its frames, against the fitted gain and its error."""
    periods, colour = result.gain_in_time, MODEL_COLOURS[result.model]
    gain, first, last = result.parameters["gain_dn"], periods["first_frame"], periods["last_frame"]
    middle, reach = (first + last) / 2, (last - first + 1) / 2
    axes.errorbar(middle, periods["gain_dn"], periods["gain_dn_error"], reach, fmt="ok", ms=3, lw=0.7)
    axes.axhline(gain.value, color=colour, lw=1.2, zorder=1)
    if np.isfinite(gain.error):
        axes.axhspan(gain.value - gain.error, gain.value + gain.error, color=colour, alpha=0.15, lw=0)
    drifts = any(each.code == "gain_drift" for each in result.diagnostics)
    verdict = "it drifts" if drifts else "no significant drift"
    axes.set_title(f"Gain through time, about the fitted gain and its error: {verdict}", fontsize="medium")
    axes.set(xlabel="frame", ylabel="gain, DN/e⁻")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
