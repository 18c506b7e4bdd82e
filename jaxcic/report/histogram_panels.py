"""What the plots of a fit, of a scene and of a posterior share: counts above, and residuals below."""

import numpy as np
from matplotlib.axes import Axes

from jaxcic.fitting.judging.goodness import merged_starts
from jaxcic.report.figures import share_x

# The two panels' left, right, top and bottom, in inches, in a figure of 8 by 6.
AREAS = ((0.85, 7.85, 0.3, 4.1), (0.85, 7.85, 4.25, 5.5))
# A linear axis that spans this many widths of the peak squeezes the peak into a line.
_MOST_PEAK_WIDTHS = 40


class MergedBins:
    """Counts at the values `x`, in at most `most` runs of bins. None expects under about ten pixels.

    Attributes:
        starts: The first bin of each run.
        observed: The pixels in each run.
        per_dn: The factor that turns a run's pixels into pixels per DN.
        centres: Where the model equals its mean over the run. At the run's middle, a good fit looks low.
    """

    def __init__(
        self, x: np.ndarray, step: float, counts: np.ndarray, expected: np.ndarray, most: int
    ) -> None:
        # The runs are about equally long on the axis of `finish_panels`.
        starts, (peak, width) = merged_starts(expected), _peak_and_width(x, expected)
        places = np.arcsinh((x - peak) / width)
        numbers = ((places[starts] - places[0]) * (most - 1) / np.ptp(places)).astype(int)
        self.starts = starts[np.diff(numbers, prepend=-1) > 0]
        self.observed = np.add.reduceat(counts, self.starts)
        self.per_dn = 1 / (np.diff(self.starts, append=len(x)) * step)
        runs = zip(np.split(x, self.starts[1:]), np.split(expected, self.starts[1:]), strict=True)
        # Sorted, so that converter codes of unequal width do not make several crossings.
        self.centres = np.array(
            [np.interp(y.mean(), np.sort(y), run if y[0] < y[-1] else run[::-1]) for run, y in runs]
        )

    def residuals(self, expected: np.ndarray) -> np.ndarray:
        """Return each run's excess over a model's counts, in Poisson errors."""
        merged = np.add.reduceat(expected, self.starts)
        return (self.observed - merged) / np.sqrt(merged)


def _peak_and_width(x: np.ndarray, curve: np.ndarray) -> tuple[float, float]:
    """Return where a curve is highest, and the width of a rectangle of the same height and area."""
    return x[curve.argmax()], np.ptp(x) * curve.mean() / curve.max()


def finish_panels(top: Axes, bottom: Axes, x: np.ndarray, curve: np.ndarray, label: str) -> None:
    """Label the panels. If the tail of `curve` dwarfs its peak, make the x axis logarithmic in the tail."""
    share_x(top, bottom)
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
