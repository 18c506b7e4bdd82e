"""The histogram with its fitted model, the model's parts, and the residuals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcic.fitting.expected import expected_counts, expected_parts
from jaxcic.output import PathLike
from jaxcic.report.figures import (
    GREY,
    MODEL_COLOURS,
    ORANGE,
    PINK,
    placed_figure,
    response_remark,
    save_figure,
    share_x,
)
from jaxcic.report.gain_time_plot import PANEL_HEIGHT, draw_gain_in_time
from jaxcic.report.scene_plot import scene_figure
from jaxcic.results.fit_result import FitResult, fitted_histogram

# Each panel's left, right, top and bottom, in inches.
_AREAS = ((0.85, 7.85, 0.3, 4.1), (0.85, 7.85, 4.25, 5.5), (0.85, 7.85, 6.35, 7.4))
_PART_STYLES = ((GREY, ":"), (PINK, "--"), (ORANGE, "-."))


def plot_fit(result: FitResult, path: PathLike | None = None, *, others: Sequence[FitResult] = ()) -> Figure:
    """Plot a fit, summed over frames, and save it if there is a path. `others` fit the same pixels.

    A scene gets its mean image, its levels and masks, noise against signal, and the fit at each level.
    A last panel shows the gain through time, if the recording has several periods.
    """
    hist = fitted_histogram(result)
    if result.levels:
        return save_figure(scene_figure(result), path, hist.files)
    figure, top, bottom = histogram_figure(third_panel=bool(result.gain_in_time))
    if result.gain_in_time:
        draw_gain_in_time(figure.axes[2], result)
    counts, expected = hist.counts.sum(axis=0), expected_counts(result)
    bias, noise = (result.parameters[name].value for name in ("bias_dn", "read_noise_dn"))
    x = hist.values - bias
    starts = display_bins(x, noise, expected)
    widths = np.diff(starts, append=len(x))
    centres, observed = run_centres(x, expected, starts), np.add.reduceat(counts, starts)
    per_dn = 1 / (widths * hist.step)
    top.errorbar(
        centres, observed * per_dn, np.sqrt(observed) * per_dn, fmt=".k", ms=4, lw=0.6, label="pixels"
    )

    for each in (result, *others):
        curve = expected if each is result else expected_counts(each)
        if len(curve) != len(x):
            curve = np.interp(hist.values, fitted_histogram(each).values, curve)
        gain, colour = each.parameters["gain_dn"], MODEL_COLOURS[each.model]
        label = f"{each.model}: {gain} DN/e⁻" if np.isfinite(gain.value) else "read noise alone"
        # A comparison shows how far each model is off. A lone fit that is not valid has no gain to quote.
        if each is result and not result.valid and np.isfinite(gain.value):
            label = f"{each.model}: NOT VALID"
        top.plot(x, curve / hist.step, color=colour, lw=1.4, label=label, zorder=4 if each is result else 3)
        merged = np.add.reduceat(curve, starts)
        bottom.plot(centres, (observed - merged) / np.sqrt(merged), ".", color=colour, ms=4)
    least = 0.2 * (np.maximum(observed, 1) * per_dn).min()
    if np.isfinite(result.parameters["gain_dn"].value):
        for (name, part), (colour, style) in zip(expected_parts(result).items(), _PART_STYLES, strict=True):
            if part.max() > least * hist.step:
                if result.model == "exact" and hist.response_left and "electron" in name:
                    name += ", or a neighbour's"
                top.plot(x, np.maximum(part / hist.step, 1e-30), style, color=colour, lw=1.2, label=name)

    top.set_ylim(least, 3 * (observed * per_dn).max())
    chi2, dof, _ = result.goodness
    title = f"{hist.pixels:,} pixels; χ² = {chi2:.0f} for {dof} degrees of freedom"
    top.set_title(title + response_remark(hist.response_removed), fontsize="medium")
    top.legend(frameon=False, fontsize="small")
    bottom.axhspan(-2, 2, color="0.9", zorder=0)
    bottom.set_xlabel("DN above the bias")
    low, high = bottom.get_ylim()
    if max(-low, high) > 12:
        bottom.set_yscale("symlog", linthresh=2, linscale=0.5)
        bottom.set_ylim(1.5 * min(low, -3), 1.5 * max(high, 3))
        ticks = [tick for tick in (-1000, -100, -10, -2, 2, 10, 100, 1000) if low <= tick <= high]
        bottom.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    stretch_peak(bottom, x, noise)
    return save_figure(figure, path, hist.files)


def histogram_figure(third_panel: bool = False) -> tuple[Figure, Axes, Axes]:
    """Return a figure, with axes for the pixels and for the residuals. A third panel goes below those."""
    height, areas = (6 + PANEL_HEIGHT, _AREAS) if third_panel else (6, _AREAS[:-1])
    figure, (top, bottom, *_) = placed_figure(8, height, areas)
    share_x(top, bottom)
    top.set(yscale="log", ylabel="pixels per DN")
    bottom.set_ylabel("residual, σ")
    return figure, top, bottom


def display_bins(x: np.ndarray, noise: float, expected: np.ndarray) -> np.ndarray:
    """Return the starts of about a hundred merged bins: narrow in the peak, and none nearly empty."""
    stretched = np.arcsinh(x / (4 * noise))
    starts = np.unique(
        np.searchsorted(stretched, np.linspace(stretched[0], stretched[-1], 110, endpoint=False))
    )
    kept, running = [0], 0.0
    for start, more in zip(starts[1:], np.add.reduceat(expected, starts), strict=False):
        running += more
        if running >= 5 and expected[start:].sum() >= 5:
            kept.append(start)
            running = 0.0
    return np.array(kept)


def run_centres(x: np.ndarray, expected: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return where the model equals its mean in each merged bin; at the middle, a good fit looks low."""
    centres = []
    for places, curve in zip(np.split(x, starts[1:]), np.split(expected, starts[1:]), strict=True):
        # Sorted, so that unequal codes do not make several crossings.
        rising = places if curve[0] < curve[-1] else places[::-1]
        centres.append(np.interp(curve.mean(), np.sort(curve), rising))
    return np.array(centres)


def stretch_peak(axes: Axes, x: np.ndarray, noise: float) -> None:
    """Make the axis linear in the peak and logarithmic past it, if the tail dwarfs the peak."""
    if x[-1] > 150 * noise and x[0] < 4 * noise:
        decade = 10 ** np.round(np.log10(4 * noise))
        axes.set_xscale("asinh", linear_width=3 * noise)
        ticks = [tick for tick in decade * np.array([-1, 0, 1, 10, 100, 1e3, 1e4]) if x[0] <= tick <= x[-1]]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks(np.outer(decade * np.logspace(0, 4, 5), range(2, 10)).ravel(), minor=True)
        axes.set_xlabel(f"{axes.get_xlabel()} (linear in the peak, logarithmic in the tail)")
    axes.set_xlim(x[0], x[-1])
