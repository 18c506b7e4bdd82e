"""A flux map beside its errors."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcic.output import PathLike
from jaxcic.report.figures import new_figure, save_figure
from jaxcic.science.counting.flux_map import FluxMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_flux_map(result: FluxMap, path: PathLike | None = None) -> "Figure":
    """Plot the flux and its error, red where there is none, and save them if there is a path."""
    from matplotlib import colormaps

    figure = new_figure(10, 4.4)
    colours = colormaps["viridis"].with_extremes(bad="red")
    flux = f"flux, {'without' if result.dark_subtracted else 'with'} the dark flux"
    for axes, image, title in zip(
        figure.subplots(1, 2), (result.flux, result.error), (flux, "error"), strict=True
    ):
        finite = image[np.isfinite(image)]
        low, high = np.quantile(finite, (0.001, 0.999)) if finite.size else (0, 1)
        aspect = "equal" if max(image.shape) < 5 * min(image.shape) else "auto"
        shown = axes.imshow(image, colours, vmin=low, vmax=high, origin="lower", aspect=aspect)
        axes.set(title=title, xlabel="column", ylabel="row")
        figure.colorbar(shown, label="e⁻ per pixel and frame")
    return save_figure(figure, path, result.files)
