"""Plot the fit of a scene: unevenly lit frames, whose pixels were sorted into levels of similar flux."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from jaxcic.fitting.expected import expected_by_group
from jaxcic.formatting import validity
from jaxcic.histogram.levels import Levels
from jaxcic.report.figures import MODEL_COLOURS, image_aspect, response_remark
from jaxcic.report.gain_time_plot import figure_with_gain_in_time
from jaxcic.report.histogram_panels import MergedBins, finish_panels
from jaxcic.results.fit_result import FitResult, fitted_histogram

_BINS_SHOWN = 70
# Each panel's left, right, top and bottom, in inches.
_AREAS = (
    (0.8, 3.3, 0.75, 3.25),  # Mean frame.
    (4.45, 6.95, 0.75, 3.25),  # Map of the levels and masks.
    (8.05, 10.8, 0.75, 3.25),  # Noise against signal.
    (0.8, 10.8, 4.15, 7.15),  # Histograms.
    (0.8, 10.8, 7.3, 8.5),  # Residuals.
)


def scene_figure(result: FitResult) -> Figure:
    levels = fitted_histogram(result).levels
    assert levels is not None
    ranks = levels.mean.argsort().argsort()
    colours = colormaps["viridis"](0.92 * ranks / max(len(ranks) - 1, 1))  # Its yellow end is too pale.
    figure, (image, level_map, noise, histograms, residuals) = figure_with_gain_in_time(result, 11, 9, _AREAS)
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
    x, densities = hist.values, []
    for counts, curve, colour in zip(hist.counts, expected, colours, strict=True):
        bins = MergedBins(x, hist.step, counts, curve, _BINS_SHOWN)
        densities.append(np.where(bins.observed > 0, bins.observed * bins.per_dn, np.nan))
        top.plot(bins.centres, densities[-1], ".", color=colour, ms=4)
        top.plot(x, curve / hist.step, color=colour, lw=1)
        bottom.plot(bins.centres, bins.residuals(curve), ".", color=colour, ms=4)
    finish_panels(top, bottom, x, expected[expected.max(axis=1).argmax()], "DN")
    top.set_ylim(np.nanmin(np.concatenate(densities)) / 2, 3 * expected.max() / hist.step)
    top.set_title(f"Each level and its fit: {hist.pixels:,} pixels, {result.goodness}", fontsize="medium")
    bottom.axhspan(-2, 2, color="0.9", zorder=0)
