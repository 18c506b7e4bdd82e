"""The panels that the plots of fits and posteriors share: counts, residuals and gain in time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from jaxcic.fitting.judging.goodness import merged_starts
from jaxcic.report.figures import MODEL_COLOURS
from jaxcic.results.fit_result import FitResult

# A linear axis that spans this many widths of the peak squeezes the peak into a line.
_MOST_PEAK_WIDTHS = 40


class MergedBins:
    """A histogram merged for plotting, into at most `limit` runs of bins that expect ten pixels or more.

    The bins are centred on `x` and are `step` wide, in DN. `expected` holds the model's counts.

    Attributes:
        starts: The first bin of each run.
        observed: The pixels in each run.
        per_dn: The factor that turns a run's pixels into pixels per DN.
        centres: The `x` at which the model equals its mean over the run, so that points lie on a good fit.
    """

    def __init__(
        self, x: np.ndarray, step: float, counts: np.ndarray, expected: np.ndarray, limit: int
    ) -> None:
        # The runs are about equally long on the axis of `finish_panels`.
        starts, (peak, width) = merged_starts(expected), _peak_and_width(x, expected)
        positions = np.arcsinh((x - peak) / width)
        run_numbers = ((positions[starts] - positions[0]) * (limit - 1) / np.ptp(positions)).astype(int)
        self.starts = starts[np.diff(run_numbers, prepend=-1) > 0]
        self.observed = np.add.reduceat(counts, self.starts)
        self.per_dn = 1 / (np.diff(self.starts, append=len(x)) * step)
        runs = zip(np.split(x, self.starts[1:]), np.split(expected, self.starts[1:]), strict=True)
        # np.interp needs the counts y in rising order, which bins of unequal width would upset.
        self.centres = np.array(
            [np.interp(y.mean(), np.sort(y), run if y[0] < y[-1] else run[::-1]) for run, y in runs]
        )

    def residuals(self, expected: np.ndarray) -> np.ndarray:
        """Return each run's excess over a model's counts, in Poisson errors."""
        merged = np.add.reduceat(expected, self.starts)
        return (self.observed - merged) / np.sqrt(merged)


def fit_panels(figure: Figure | SubFigure, result: FitResult) -> tuple[Axes, Axes]:
    """Return axes for the counts and the residuals. Under them, draw the gain through time if it is known."""
    heights = (3, 1, 1) if result.gain_in_time else (3, 1)
    panels = figure.subplots(len(heights), height_ratios=heights)
    if result.gain_in_time:
        _draw_gain_in_time(panels[2], result)
    return panels[0], panels[1]


def _draw_gain_in_time(axes: Axes, result: FitResult) -> None:
    """Draw the gain in each period of the recording, with a bar over its frames, against the fitted gain."""
    periods, colour = result.gain_in_time, MODEL_COLOURS[result.model]
    gain, first, last = result.parameters["gain_dn"], periods["first_frame"], periods["last_frame"]
    middle, half_length = (first + last) / 2, (last - first + 1) / 2
    axes.errorbar(middle, periods["gain_dn"], periods["gain_dn_error"], half_length, fmt="ok", ms=3, lw=0.7)
    axes.axhline(gain.value, color=colour, lw=1.2, zorder=1)
    if np.isfinite(gain.error):
        axes.axhspan(gain.value - gain.error, gain.value + gain.error, color=colour, alpha=0.15, lw=0)
    drifts = any(each.code == "gain_drift" for each in result.diagnostics)
    verdict = "it drifts" if drifts else "no significant drift"
    axes.set_title(f"Gain through time, about the fitted gain and its error: {verdict}", fontsize="medium")
    axes.set(xlabel="frame", ylabel="gain, DN/e⁻")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _peak_and_width(x: np.ndarray, curve: np.ndarray) -> tuple[float, float]:
    """Return where a curve is highest, and the width of a rectangle of the same height and area."""
    return x[curve.argmax()], np.ptp(x) * curve.mean() / curve.max()


def finish_panels(top: Axes, bottom: Axes, x: np.ndarray, curve: np.ndarray, label: str) -> None:
    """Label the panels. If the tail of `curve` dwarfs its peak, make the x axis logarithmic in the tail."""
    top.sharex(bottom)
    top.tick_params(which="both", labelbottom=False)
    top.set(yscale="log", ylabel="pixels per DN")
    top.yaxis.minorticks_off()  # They take longer to draw than the data.
    peak, width = _peak_and_width(x, curve)
    if np.ptp(x) > _MOST_PEAK_WIDTHS * width:
        scale = (lambda dn: np.arcsinh((dn - peak) / width), lambda place: np.sinh(place) * width + peak)
        bottom.set_xscale("function", functions=scale)
        decade = 10 ** np.round(np.log10(width))
        ticks = decade * (np.round(peak / decade) + np.array([-1, 0, 1, 3, 10, 30, 100, 300, 1000]))
        bottom.set_xticks(ticks)
        label += " (linear in the peak, logarithmic in the tail)"
    bottom.set(xlim=(x[0], x[-1]), xlabel=label, ylabel="residual, σ")
