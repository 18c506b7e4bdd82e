"""`jaxcic count`."""

from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.calibration_options import counting, map_option, movie_options, threshold_option


@click.command("count")
@common.files_argument
@map_option
@click.option(
    "--estimator",
    type=click.Choice(["likelihood", "mean", "threshold"]),
    default="likelihood",
    show_default=True,
    help="The likelihood gives way to the mean where the light is seen to vary.",
)
@click.option("--steady", is_flag=True, help="The light is steady: use the likelihood in every pixel.")
@threshold_option
@click.option("--subtract-dark", is_flag=True, help="Take off the calibration's dark flux.")
@click.option(
    "--dark-map", metavar="MAP.fits", help="Take off each pixel's own: from `count` of darks, or `dark-map`."
)
@click.option(
    "--exposure", type=float, metavar="S", help="Of one frame, for dark maps. Default: the header's."
)
@movie_options
def command(
    files: tuple[str, ...],
    calibration: str,
    out: str,
    json_path: str | None,
    plot_path: str | None,
    data: dict[str, Any],
    **choices: Any,
) -> None:
    """Turn a stack of raw frames into a FITS map of mean electrons per pixel and frame, with errors.

    Exit status 1 means that no pixel could be measured.
    """
    inputs = [*common.input_files(files, data), calibration, *filter(None, [choices["dark_map"]])]
    common.check_outputs(inputs, out, json_path, data.get("save_mask"), plot_path=plot_path)

    import numpy as np

    from jaxcic.science.counting.count import count

    with counting() as progress:
        result = count(files, calibration, progress=progress, **choices | data)
    result.save(out)
    common.show(result.table(), result.to_dict(), result.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.flux_plot import plot_flux_map

        plot_flux_map(result, plot_path)
    common.finish(bool(np.isfinite(result.flux).any()))
