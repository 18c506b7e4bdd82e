"""Plot the fit of a scene: unevenly lit frames, whose pixels were sorted into levels of similar flux."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from jaxcic.fitting.expected import expected_by_group
from jaxcic.fitting.judging.goodness import merged_starts
from jaxcic.formatting import validity
from jaxcic.histogram.levels import Levels
from jaxcic.report.figures import MODEL_COLOURS, image_aspect, placed_figure, response_remark, share_x
from jaxcic.report.gain_time_plot import PANEL_HEIGHT, draw_gain_in_time
from jaxcic.results.fit_result import FitResult, fitted_histogram

_BINS_SHOWN = 45
# Each panel's left, right, top and bottom, in inches.
_AREAS = (
    (0.8, 3.3, 0.75, 3.25),  # Mean frame.
    (4.45, 6.95, 0.75, 3.25),  # Map of the levels and masks.
    (8.05, 10.8, 0.75, 3.25),  # Noise against signal.
    (0.8, 10.8, 4.15, 7.15),  # Histograms.
    (0.8, 10.8, 7.3, 8.5),  # Residuals.
    (0.8, 10.8, 9.35, 10.4),  # Gain against time.
)


def scene_figure(result: FitResult) -> Figure:
    levels = fitted_histogram(result).levels
    assert levels is not None
    ranks = levels.mean.argsort().argsort()
    colours = colormaps["viridis"](0.92 * ranks / max(len(ranks) - 1, 1))  # Its yellow end is too pale.
    height, areas = (9 + PANEL_HEIGHT, _AREAS) if result.gain_in_time else (9, _AREAS[:-1])
    figure, (image, level_map, noise, histograms, residuals, *_) = placed_figure(11, height, areas)
    if result.gain_in_time:
        draw_gain_in_time(figure.axes[-1], result)
    _mean_image(image, levels)
    _level_map(level_map, levels, colours)
    _noise_against_signal(noise, result, levels, colours)
    _histograms(histograms, residuals, result, colours)
    gain = f"{result.parameters['gain_dn']} DN/e⁻, " if result.valid else ""
    title = f"{result.model} model: {gain}{validity(result.valid)}"
    figure.suptitle(title + response_remark(fitted_histogram(result).response_removed))
    return figure


def _mean_image(axes: Axes, levels: Levels) -> None:
    low, high = np.nanquantile(levels.image, [0.005, 0.998])
    shown = axes.imshow(levels.image, "gray", PowerNorm(0.5, low, high), aspect=image_aspect(levels.image))
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label="DN")
    axes.set(title="Mean frame", xticks=[], yticks=[])


def _level_map(axes: Axes, levels: Levels, colours: np.ndarray) -> None:
    # A pixel in no level has the index −1, which picks the grey.
    picture = np.vstack([colours, [0.85, 0.85, 0.85, 1.0]])[levels.image_level]
    masked = np.sqrt(levels.image_masked.clip(0, 1))[..., None]
    picture = (1 - masked) * picture + masked * [1.0, 0.0, 0.0, 1.0]
    axes.imshow(picture, aspect=image_aspect(levels.image), interpolation="nearest")
    axes.set(title="Typical level", xlabel="grey: left out of the fit; red: masked", xticks=[], yticks=[])


def _noise_against_signal(axes: Axes, result: FitResult, levels: Levels, colours: np.ndarray) -> None:
    order = levels.mean.argsort()
    axes.errorbar(levels.mean, levels.noise, levels.noise_error, fmt="none", color="0.4", lw=0.8)
    axes.scatter(levels.mean, levels.noise, c=colours, zorder=3, s=22, label="camera and changing light")
    fitted, colour = result.levels["noise_dn2"], MODEL_COLOURS[result.model]
    axes.plot(levels.mean[order], fitted[order], color=colour, label="fitted camera alone")
    axes.set(title="Noise against signal", xlabel="mean, DN", ylabel="variance from differences, DN²")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False, fontsize="small")


def _histograms(top: Axes, bottom: Axes, result: FitResult, colours: np.ndarray) -> None:
    hist, expected = fitted_histogram(result), expected_by_group(result)
    x, lowest_shown = hist.values, np.inf
    share_x(top, bottom)
    for counts, curve, colour in zip(hist.counts, expected, colours, strict=True):
        starts = _plotted_bin_starts(curve)
        widths = np.diff(starts, append=len(x))
        observed, predicted = np.add.reduceat(counts, starts), np.add.reduceat(curve, starts)
        # The outermost merged bins are mostly empty, so they are drawn where the model puts their pixels.
        centres = np.add.reduceat(x * curve, starts) / predicted
        height = np.interp(centres, x, curve) / hist.step
        top.plot(
            centres, np.where(observed > 0, height * observed / predicted, np.nan), ".", color=colour, ms=4
        )
        top.plot(x, curve / hist.step, color=colour, lw=1)
        bottom.plot(centres, (observed - predicted) / np.sqrt(predicted), ".", color=colour, ms=4)
        lowest_shown = min(lowest_shown, float((predicted / widths).min()) / hist.step, float(height.min()))
    limits = max(lowest_shown, 1e-3) / 2, 3 * expected.max() / hist.step
    top.set(yscale="log", ylim=limits, ylabel="pixels per DN")
    top.set_title(f"Each level and its fit: {hist.pixels:,} pixels, {result.goodness}", fontsize="medium")
    bottom.axhspan(-2, 2, color="0.9", zorder=0)
    bottom.set(xlabel="DN", ylabel="residual, σ")
    darkest = expected[expected.max(axis=1).argmax()]
    peak, width = x[darkest.argmax()], hist.step * darkest.sum() / darkest.max()
    if np.ptp(x) > 30 * width:  # A linear axis would squeeze the peak into a line.
        top.set_xscale(
            "function",
            functions=(lambda v: np.arcsinh((v - peak) / width), lambda u: np.sinh(u) * width + peak),
        )
        steps = 10 ** np.round(np.log10(width)) * np.array([0, 1, 3, 10, 30, 100, 300, 1000])
        top.set_xticks([round(peak) + step for step in steps if peak + step < x[-1]])
        bottom.set_xlabel("DN (linear in the peak, logarithmic in the tail)")
    top.set_xlim(x[0], x[-1])


def _plotted_bin_starts(expected: np.ndarray) -> np.ndarray:
    """Return the starts of merged bins: narrow where pixels are dense, and none expecting under ten."""
    # Equal steps in a low power of the counts give the tail some points, and the peak more.
    starts, roots = merged_starts(expected), np.cumsum(expected**0.3)
    return starts[np.diff((roots[starts] * _BINS_SHOWN / roots[-1]).astype(int), prepend=-1) > 0]
