"""A small panel of the gain through a recording."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcic.report.figures import MODEL_COLOURS
from jaxcic.results.fit_result import FitResult

# The inches that the panel and its labels add to a figure.
PANEL_HEIGHT = 1.9


def draw_gain_in_time(axes: Axes, result: FitResult) -> None:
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
