"""Plots of a flux map, of a movie, and of dark current and ordinary CIC (made before the gain register).

A site is a group of pixels that is bright or dark in each frame. Its fidelity is the chance of telling which.
"""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcic.output import PathLike
from jaxcic.report.figures import BLUE, RED, image_aspect, new_figure, save_figure
from jaxcic.results.dark_map import DarkMap
from jaxcic.results.flux_map import FluxMap
from jaxcic.results.movie import PhotonMovie, Site


def plot_flux_map(result: FluxMap | DarkMap, path: PathLike | None = None) -> Figure:
    """Plot what `count` or `dark_map` returned, red where there is no value; save it if there is a path."""
    figure = new_figure(10, 4.4)
    left, right = figure.subplots(1, 2)
    unit = f"{result._symbol} per pixel and frame"  # The symbol is "e⁻" or "photons".
    if isinstance(result, DarkMap):
        _show_image(left, result.dark_current, "dark current", "e⁻ per pixel and second")
        _show_image(right, result.cic, "ordinary CIC", unit)
    else:
        title = f"flux, {'without' if result.dark_subtracted else 'with'} the dark flux"
        _show_image(left, result.flux, title, unit)
        _show_image(right, result.error, "error", unit)
    return save_figure(figure, path, result.files)


def plot_photons(result: PhotonMovie, path: PathLike | None = None) -> Figure:
    """Plot a movie's mean image, light curve and any sites' likelihood ratios; save it if there is a path."""
    sites = [each for each in result.sites if np.isfinite(each.fidelity.value)]
    figure = new_figure(13.5 if sites else 10, 4.2)
    panels = figure.subplots(1, 3 if sites else 2)
    _show_image(panels[0], result.mean_image, "mean of the frames", f"{result._symbol} per pixel and frame")
    panels[1].plot(result.light_curve, ".", color=BLUE, ms=4 if len(result.light_curve) < 300 else 1.5)
    panels[1].set(title="mean of the pixels", xlabel="frame", ylabel=f"{result._symbol} per pixel")
    if sites:
        _show_likelihood_ratios(panels[2], sites)
    return save_figure(figure, path, result.files)


def _show_likelihood_ratios(axes: Axes, sites: list[Site]) -> None:
    ratios = np.concatenate([each.log_ratio for each in sites])
    # Bright frames reach far further from zero than dark ones, so the axis is logarithmic beyond ±10.
    positions = np.arcsinh(ratios / 10)
    edges = 10 * np.sinh(np.linspace(positions.min() - 0.01, positions.max() + 0.01, 61))
    axes.hist(ratios, list(edges), color=RED, log=True)
    axes.axvline(0, color="black", lw=0.8)
    axes.set_xscale("asinh", linear_width=10)
    ticks = [each for each in (-1000, -100, -10, 0, 10, 100, 1000) if edges[0] < each < edges[-1]]
    axes.set_xticks(ticks, map(str, ticks))
    fidelity = np.mean([each.fidelity.value for each in sites])
    axes.set(title=f"sites: mean fidelity {fidelity:.4f}", xlabel="ln P(bright) / P(dark)", ylabel="readings")


def _show_image(axes: Axes, image: np.ndarray, title: str, unit: str) -> None:
    finite = image[np.isfinite(image)]
    low, high = np.quantile(finite, (0.001, 0.999)) if finite.size else (0, 1)
    colours = colormaps["viridis"].with_extremes(bad="red")
    shown = axes.imshow(image, colours, vmin=low, vmax=high, origin="lower", aspect=image_aspect(image))
    axes.set(title=title, xlabel="column", ylabel="row")
    axes.figure.colorbar(shown, label=unit)
