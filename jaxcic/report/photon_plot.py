"""A movie's mean image and light curve, and the likelihood ratios of its sites."""

import numpy as np
from matplotlib.figure import Figure

from jaxcic.output import PathLike
from jaxcic.report.figures import BLUE, RED, new_figure, save_figure
from jaxcic.report.flux_plot import show_image
from jaxcic.results.movie import PhotonMovie


def plot_photons(result: PhotonMovie, path: PathLike | None = None) -> Figure:
    """Plot what `photons` returned, and save it if there is a path."""
    read = [each for each in result.sites if np.isfinite(each.fidelity.value)]
    figure = new_figure(13.5 if read else 10, 4.2)
    image, curve, *others = figure.subplots(1, 3 if read else 2)
    show_image(image, result.mean_image, "mean of the frames", f"{result._symbol} per pixel and frame")
    curve.plot(result.light_curve, ".", color=BLUE, ms=4 if len(result.light_curve) < 300 else 1.5)
    curve.set(title="mean of the pixels", xlabel="frame", ylabel=f"{result._symbol} per pixel")
    for axes in others:
        ratios = np.concatenate([each.log_ratio for each in read])
        # Bright frames reach far further from zero than dark ones.
        places = np.arcsinh(ratios / 10)
        edges = 10 * np.sinh(np.linspace(places.min() - 0.01, places.max() + 0.01, 61))
        axes.hist(ratios, edges, color=RED, log=True)
        axes.axvline(0, color="black", lw=0.8)
        axes.set_xscale("asinh", linear_width=10)
        ticks = [each for each in (-1000, -100, -10, 0, 10, 100, 1000) if edges[0] < each < edges[-1]]
        axes.set_xticks(ticks, map(str, ticks))
        fidelity = np.mean([each.fidelity.value for each in read])
        axes.set(
            title=f"sites: mean fidelity {fidelity:.4f}", xlabel="ln P(bright) / P(dark)", ylabel="readings"
        )
    return save_figure(figure, path, result.files)
