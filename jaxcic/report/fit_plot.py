"""The histogram with its fitted model, the model's parts, and the residuals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcic.fitting.expected import expected_counts, expected_parts
from jaxcic.output import PathLike
from jaxcic.report.figures import GREY, MODEL_COLOURS, ORANGE, PINK, new_figure, response_remark, save_figure
from jaxcic.report.histogram_panels import MergedBins, finish_panels, fit_panels
from jaxcic.report.scene_plot import scene_figure
from jaxcic.results.fit_result import FitResult, fitted_histogram

_BINS_SHOWN = 110
# For the pixels with no charge, with only charge made in the gain register, and with an electron.
_PART_STYLES = ((GREY, ":"), (PINK, "--"), (ORANGE, "-."))
# Beyond this many σ, a linear axis would flatten the residuals of the better models.
_LARGEST_LINEAR_RESIDUAL = 12


def plot_fit(result: FitResult, path: PathLike | None = None, *, others: Sequence[FitResult] = ()) -> Figure:
    """Plot a fit, summed over frames, and save it if there is a path. `others` fit the same pixels.

    Unevenly lit frames (a scene) get their mean image, a map of the brightness levels into which the pixels
    were sorted, noise against signal, and each level's fit. A last panel shows the gain through time, if that
    was measured. Lit frames in which no gain was found get their histogram alone.
    """
    codes = {each.code for each in result.diagnostics}
    if result.levels:
        figure = scene_figure(result)
    # A fit with no gain is a Gaussian. It is drawn only for frames that may be darks ("level_and_noise").
    elif np.isfinite(result.parameters["gain_dn"].value) or "level_and_noise" in codes:
        figure = _fit_figure(result, others)
    else:
        figure = _pixels_alone(result, darkest_level="levels_of_light" in codes)
    return save_figure(figure, path, fitted_histogram(result).files)


def _pixels_alone(result: FitResult, darkest_level: bool) -> Figure:
    hist, figure = fitted_histogram(result), new_figure(8, 4.5)
    axes = figure.subplots()
    axes.step(hist.values, hist.counts.sum(axis=0) / hist.step, "k", where="mid", lw=0.8)
    pixels = f"{hist.pixels:,} pixels" + (" of the scene's darkest level" if darkest_level else "")
    axes.set_title(f"No gain was found, so no model is drawn; {pixels}", fontsize="medium")
    axes.set(yscale="log", xlabel="DN", ylabel="pixels per DN")
    return figure


def _fit_figure(result: FitResult, others: Sequence[FitResult]) -> Figure:
    hist, expected = fitted_histogram(result), expected_counts(result)
    figure = new_figure(8, 7.9 if result.gain_in_time else 6)
    top, bottom = fit_panels(figure, result)
    x = hist.values - result.parameters["bias_dn"].value
    bins = MergedBins(x, hist.step, hist.counts.sum(axis=0), expected, _BINS_SHOWN)
    density, errors = bins.observed * bins.per_dn, np.sqrt(bins.observed) * bins.per_dn
    top.errorbar(bins.centres, density, errors, fmt=".k", ms=4, lw=0.6, label="pixels")
    for each in (result, *others):
        curve = expected if each is result else expected_counts(each)
        if len(curve) != len(x):
            curve = np.interp(hist.values, fitted_histogram(each).values, curve)
        gain, colour = each.parameters["gain_dn"], MODEL_COLOURS[each.model]
        # A comparison shows how far each model is off. A lone fit that is not valid has no gain to quote.
        quoted = "NOT VALID" if each is result and not result.valid else f"{gain} DN/e⁻"
        label = f"{each.model}: {quoted}" if np.isfinite(gain.value) else "read noise alone"
        top.plot(x, curve / hist.step, color=colour, lw=1.4, label=label, zorder=4 if each is result else 3)
        bottom.plot(bins.centres, bins.residuals(curve), ".", color=colour, ms=4)
    lowest = 0.2 * np.maximum(density, bins.per_dn).min()
    if np.isfinite(result.parameters["gain_dn"].value):
        for (name, part), (colour, style) in zip(expected_parts(result).items(), _PART_STYLES, strict=True):
            if part.max() > lowest * hist.step:
                # `response_left` is the share of a pixel's signal that the model puts into the next pixel.
                if result.model == "exact" and hist.response_left and "electron" in name:
                    name += ", or a neighbour's"
                top.plot(x, np.maximum(part / hist.step, 1e-30), style, color=colour, lw=1.2, label=name)
    finish_panels(top, bottom, x, expected, "DN above the bias")
    top.set_ylim(lowest, 3 * density.max())
    chi2, dof, _ = result.goodness
    title = f"{hist.pixels:,} pixels; χ² = {chi2:.0f} for {dof} degrees of freedom"
    top.set_title(title + response_remark(hist.response_removed), fontsize="medium")
    top.legend(frameon=False, fontsize="small")
    _scale_residuals(bottom)
    return figure


def _scale_residuals(axes: Axes) -> None:
    axes.axhspan(-2, 2, color="0.9", zorder=0)
    low, high = axes.get_ylim()
    if max(-low, high) > _LARGEST_LINEAR_RESIDUAL:
        axes.set_yscale("symlog", linthresh=2, linscale=0.5)
        axes.set_ylim(1.5 * min(low, -3), 1.5 * max(high, 3))
        ticks = [tick for tick in (-1000, -100, -10, -2, 2, 10, 100, 1000) if low <= tick <= high]
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
