"""Plot the fit of a scene: unevenly lit frames, whose pixels were sorted into brightness levels."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from jaxcic.fitting.expected import expected_by_group
from jaxcic.histogram.levels import Levels
from jaxcic.report.figures import MODEL_COLOURS, image_aspect, new_figure, response_remark
from jaxcic.report.histogram_panels import MergedBins, finish_panels, fit_panels
from jaxcic.results.fit_result import FitResult, fitted_histogram

_BINS_SHOWN = 70


def scene_figure(result: FitResult) -> Figure:
    levels = fitted_histogram(result).levels
    assert levels is not None
    ranks = levels.mean.argsort().argsort()
    colours = colormaps["viridis"](0.92 * ranks / max(len(ranks) - 1, 1))  # Its yellow end is too pale.
    figure = new_figure(11, 10.9 if result.gain_in_time else 9)
    rows = figure.add_gridspec(2, height_ratios=(3.3, figure.get_figheight() - 3.3))
    image, level_map, noise = figure.add_subfigure(rows[0]).subplots(1, 3)
    histograms, residuals = fit_panels(figure.add_subfigure(rows[1]), result)
    _mean_image(image, levels)
    _level_map(level_map, levels, colours)
    _noise_against_signal(noise, result, levels, colours)
    _histograms(histograms, residuals, result, colours)
    verdict = f"{result.parameters['gain_dn']} DN/e⁻, valid" if result.valid else "NOT VALID"
    title = f"{result.model} model: {verdict}"
    figure.suptitle(title + response_remark(fitted_histogram(result).response_removed))
    return figure


def _mean_image(axes: Axes, levels: Levels) -> None:
    low, high = np.nanquantile(levels.image, [0.005, 0.998])
    shown = axes.imshow(levels.image, "gray", PowerNorm(0.5, low, high), aspect=image_aspect(levels.image))
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label="DN")
    axes.set(title="Mean frame", xticks=[], yticks=[])


def _level_map(axes: Axes, levels: Levels, colours: np.ndarray) -> None:
    # `image_level` is the level that each pixel was typically put in. It is −1 for none, which picks grey.
    picture = np.vstack([colours, [0.85, 0.85, 0.85, 1.0]])[levels.image_level]
    # Red shows the share of a pixel's readings that was masked. The square root makes small shares visible.
    masked = np.sqrt(levels.image_masked.clip(0, 1))[..., None]
    picture = (1 - masked) * picture + masked * [1.0, 0.0, 0.0, 1.0]
    axes.imshow(picture, aspect=image_aspect(levels.image), interpolation="nearest")
    axes.set(title="Typical level", xlabel="grey: left out of the fit; red: masked", xticks=[], yticks=[])


def _noise_against_signal(axes: Axes, result: FitResult, levels: Levels, colours: np.ndarray) -> None:
    """Plot half the variance of differences between frames or neighbours, in DN², against the mean."""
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
