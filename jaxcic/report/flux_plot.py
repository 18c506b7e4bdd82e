"""A flux map beside its errors, or the two maps of the dark signal."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcic.output import PathLike
from jaxcic.report.figures import image_aspect, new_figure, save_figure
from jaxcic.results.dark_map import DarkMap
from jaxcic.results.flux_map import FluxMap


def plot_flux_map(result: FluxMap | DarkMap, path: PathLike | None = None) -> Figure:
    """Plot what `count` or `dark_map` returned, red where there is no value; save it if there is a path."""
    figure = new_figure(10, 4.4)
    left, right = figure.subplots(1, 2)
    unit = f"{result._symbol} per pixel and frame"
    if isinstance(result, DarkMap):
        show_image(left, result.dark_current, "dark current", "e⁻ per pixel and second")
        show_image(right, result.cic, "ordinary CIC", unit)
    else:
        title = f"flux, {'without' if result.dark_subtracted else 'with'} the dark flux"
        show_image(left, result.flux, title, unit)
        show_image(right, result.error, "error", unit)
    return save_figure(figure, path, result.files)


def show_image(axes: Axes, image: np.ndarray, title: str, unit: str) -> None:
    finite = image[np.isfinite(image)]
    low, high = np.quantile(finite, (0.001, 0.999)) if finite.size else (0, 1)
    colours = colormaps["viridis"].with_extremes(bad="red")
    shown = axes.imshow(image, colours, vmin=low, vmax=high, origin="lower", aspect=image_aspect(image))
    axes.set(title=title, xlabel="column", ylabel="row")
    axes.figure.colorbar(shown, label=unit)
