"""Corner, trace and posterior-predictive plots."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcic.output import PathLike
from jaxcic.report.figures import MODEL_COLOURS, new_figure, save_figure
from jaxcic.results.fit_result import ALL_UNITS, SHOWN_IN_DN, SHOWN_IN_ELECTRONS, fitted_histogram
from jaxcic.results.posterior import Posterior

_REPLICAS = 20  # Histograms simulated for the predictive band from each draw in `Posterior.points`.
_MOST_DRAWS_SHOWN = 2000  # In a corner plot's scatter and contours.
_BINS_SHOWN = 110


def plot_corner(posterior: Posterior, path: PathLike | None = None) -> Figure:
    """Plot each free parameter with its 95 % interval, and each pair with its 68 and 95 % regions."""
    names = _free_names(posterior)
    if not names:
        return _nothing_drawn(posterior, path)
    side, colour = max(1.75 * len(names), 4), MODEL_COLOURS[posterior.model]
    figure = new_figure(side, side)
    grid = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    values, diverging = [posterior.draws[name].ravel() for name in names], posterior.diverging.ravel()
    for (row, column), axes in np.ndenumerate(grid):
        x, y = values[column], values[row]
        if column > row:
            axes.remove()
            continue
        _few_ticks(axes)
        if column == row:
            axes.hist(x, 25, color=colour, alpha=0.7, histtype="stepfilled")
            for end in posterior.interval(names[row]):
                axes.axvline(end, color="k", lw=0.7, ls="--")
            axes.set_title(str(posterior.parameters[names[row]]), fontsize="small")
            axes.set_yticks([])
        else:
            axes.plot(
                x[:_MOST_DRAWS_SHOWN], y[:_MOST_DRAWS_SHOWN], ".", color="0.55", ms=1.5, mew=0, zorder=1
            )
            axes.plot(x[diverging], y[diverging], "x", color="k", ms=4)
            _draw_contours(axes, x, y, colour)
            axes.tick_params(labelleft=column == 0)
            axes.set_ylabel(_label(names[row]) if column == 0 else "", fontsize="small")
        if row == len(names) - 1:
            axes.set_xlabel(_label(names[column]), fontsize="small")
            axes.tick_params("x", rotation=45)
    return _saved(figure, posterior, path)


def plot_trace(posterior: Posterior, path: PathLike | None = None) -> Figure:
    """Plot each chain's path, with divergences marked beneath, and its distribution beside it."""
    names = _free_names(posterior)
    if not names:
        return _nothing_drawn(posterior, path)
    figure = new_figure(8, 1.35 * len(names) + 0.6)
    grid = figure.subplots(len(names), 2, sharex="col", sharey="row", squeeze=False, width_ratios=(5, 1))
    divergent = np.flatnonzero(posterior.diverging.any(axis=0))
    for name, (trace, side) in zip(names, grid, strict=True):
        draws, estimate = posterior.draws[name], posterior.parameters[name]
        edges = np.histogram_bin_edges(draws, 18)
        for chain in draws:
            trace.plot(chain, lw=0.5, alpha=0.8)
            side.hist(chain, edges, histtype="step", orientation="horizontal")
        trace.plot(divergent, 0 * divergent, "|k", transform=trace.get_xaxis_transform())
        trace.set_title(
            f"{_label(name)}: R-hat {estimate.r_hat or np.nan:.3f}, effective size {estimate.ess:.0f}",
            fontsize="small",
            loc="left",
        )
        _few_ticks(trace)
        side.set_xticks([])
    grid[-1, 0].set(xlabel="draw", xlim=(0, posterior.diverging.shape[1] - 1))
    return _saved(figure, posterior, path)


def plot_predictive(posterior: Posterior, path: PathLike | None = None) -> Figure:
    """Plot the histogram of all the fitted pixels against the 95 % posterior predictive band."""
    from jaxcic.fitting.expected import expected_counts  # Only this plot needs JAX.
    from jaxcic.report.fit_plot import plot_fit
    from jaxcic.report.histogram_panels import MergedBins, finish_panels

    if not _free_names(posterior):
        return plot_fit(posterior, path)
    hist, bias = fitted_histogram(posterior), posterior.parameters["bias_dn"].value
    # `expected_counts` evaluates the model at the parameters in `maximum`, so each draw is put there.
    curves = np.array([expected_counts(replace(posterior, maximum=point)) for point in posterior.points])
    x, label = (hist.values, "DN") if np.isnan(bias) else (hist.values - bias, "DN above the bias")
    bins = MergedBins(x, hist.step, hist.counts.sum(axis=0), curves.mean(axis=0), _BINS_SHOWN)
    edges = np.append(x[bins.starts], x[-1] + hist.step) - hist.step / 2
    centres, widths, observed = (edges[1:] + edges[:-1]) / 2, np.diff(edges), bins.observed
    expected = np.add.reduceat(curves, bins.starts, axis=1)
    chances = np.clip(expected / hist.pixels, 0, 1)
    replicas = np.random.default_rng(0).binomial(hist.pixels, np.tile(chances, (_REPLICAS, 1)))
    band, mean = np.quantile(replicas, [0.025, 0.975], axis=0), expected.mean(axis=0)
    scatter = np.maximum(replicas.std(axis=0), 0.1)  # The floor avoids dividing by 0 in an empty bin.

    figure, colour = new_figure(8, 6), MODEL_COLOURS[posterior.model]
    top, bottom = figure.subplots(2, height_ratios=(3, 1))
    finish_panels(top, bottom, x, curves.mean(axis=0), label)
    style: dict[str, Any] = {"color": colour, "alpha": 0.3, "fill": True, "label": "95 % of replicated data"}
    top.stairs(band[1] / widths, edges, baseline=band[0] / widths, **style)
    top.stairs(mean / widths, edges, baseline=None, color=colour, lw=0.8, label=f"{posterior.model} model")
    top.plot(centres, observed / widths, ".k", ms=4, label="pixels")
    top.set_ylim(0.2 * (mean / widths).min(), 3 * (mean / widths).max())
    outside = np.count_nonzero((observed < band[0]) | (observed > band[1]))
    title = f"{hist.pixels:,} pixels; {outside} of {len(mean)} bins lie outside the band"
    top.set_title(title if posterior.valid else f"{title}; NOT VALID", fontsize="medium")
    top.legend(frameon=False, fontsize="small")
    bottom.stairs((band[1] - mean) / scatter, edges, baseline=(band[0] - mean) / scatter, **style)
    bottom.plot(centres, (observed - mean) / scatter, ".k", ms=4)
    bottom.use_sticky_edges = False
    return save_figure(figure, path, hist.files)


def _free_names(posterior: Posterior) -> list[str]:
    shown = SHOWN_IN_DN if posterior.e_per_dn is None else SHOWN_IN_ELECTRONS
    pairs = [*zip(shown, SHOWN_IN_DN, strict=True), ("cic_per_flux", "cic_per_flux")]
    # A parameter is shown only if its counterpart in DN is free too. For example, with cic_ratio (Q/P) fixed,
    # register_cic (Q) just follows the gain, which sets each stage's chance P of doubling an electron.
    drawn = {name for name, each in posterior.parameters.items() if each.interval}
    return [name for name, in_dn in pairs if {name, in_dn} <= drawn]


def _label(name: str) -> str:
    return f"{name} ({ALL_UNITS[name]})"


def _few_ticks(axes: Axes) -> None:
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize="x-small")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:.9g}")


def _draw_contours(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    """Draw the contours of a kernel density estimate that enclose 68 and 95 % of the draws."""
    from scipy.stats import gaussian_kde

    points = np.stack([x, y])[:, :: len(x) // _MOST_DRAWS_SHOWN + 1]
    try:
        density = gaussian_kde(points, bw_method=0.4)
    except np.linalg.LinAlgError:
        return
    mesh = np.stack(np.meshgrid(*(np.linspace(each.min(), each.max(), 50) for each in points)))
    levels = np.unique(np.quantile(density(points), [0.05, 0.32]))
    heights = density(mesh.reshape(2, -1)).reshape(mesh.shape[1:])
    axes.contour(*mesh, heights, levels, colors=colour, linewidths=1.2)
    axes.use_sticky_edges = False


def _nothing_drawn(posterior: Posterior, path: PathLike | None) -> Figure:
    figure = new_figure(6, 2.5)
    text = "\n\n".join(["Nothing was drawn.", *posterior.warnings[:1]])
    figure.text(0.5, 0.5, text, ha="center", va="center", wrap=True, parse_math=False)
    return _saved(figure, posterior, path)


def _saved(figure: Figure, posterior: Posterior, path: PathLike | None) -> Figure:
    if not posterior.valid:
        figure.suptitle("NOT VALID", fontweight="bold")
    return save_figure(figure, path, posterior.provenance.get("files", ()))
