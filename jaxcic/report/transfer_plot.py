"""The photon-transfer curve."""

import numpy as np
from matplotlib.figure import Figure

from jaxcic.output import PathLike
from jaxcic.report.figures import RED, new_figure, save_figure
from jaxcic.results.transfer_result import TransferResult


def plot_transfer(result: TransferResult, path: PathLike | None = None) -> Figure:
    """Plot variance against mean with its residuals, and any measured EM gains; save it if given a path."""
    gains = [each for each in result.gains if np.isfinite(each.from_noise.value)]
    figure = new_figure(10 if gains else 6.5, 5.5)
    grid = figure.add_gridspec(2, 2 if gains else 1, height_ratios=(3, 1))
    top = figure.add_subplot(grid[0, 0])
    bottom = figure.add_subplot(grid[1, 0], sharex=top)
    mean, variance, error, model = (result.curve[key] for key in ("level_dn", "variance", "error", "model"))
    used = result.curve["used"] > 0
    top.errorbar(mean[used], variance[used], error[used], fmt="ok", ms=3, label="fitted")
    top.plot(mean[used], model[used], color=RED, label=f"{result.parameters['e_per_dn']} e⁻/DN")
    if not used.all():
        top.plot(mean[~used], variance[~used], "x", color="0.5", label="clipped or near saturation")
    if np.isfinite(full := result.parameters["full_scale_dn"].value):
        top.axvline(full, ls=":", color="0.5", label="full scale")
    top.set(ylabel="variance, DN²", title=None if result.valid else "NOT VALID")
    top.tick_params(labelbottom=False)
    top.legend(frameon=False)
    bottom.axhline(0, color=RED)
    percent = 100 / np.abs(model[used])
    bottom.errorbar(mean[used], (variance - model)[used] * percent, error[used] * percent, fmt="ok", ms=3)
    bottom.set(xlabel="mean, DN", ylabel="residual, %")
    if gains:
        # Each gain was measured from variance over mean, and from the ratio of its signal to that at gain 1.
        side = figure.add_subplot(grid[:, 1])
        settings = np.array([each.commanded for each in gains])
        for estimates, label, style in (
            ([each.from_noise for each in gains], "from the noise", "sC0"),
            ([each.gain for each in gains], "from the signal", "ok"),
        ):
            ratios, errors = np.array([(each.value, each.error) for each in estimates]).T / settings
            side.errorbar(settings, ratios, errors, fmt=style, ms=4, label=label)
        side.set(xscale="log", xlabel="commanded gain", ylabel="real over commanded gain")
        side.xaxis.set_major_formatter("{x:g}")
        side.legend(frameon=False)
    return save_figure(figure, path, result.provenance["files"])
