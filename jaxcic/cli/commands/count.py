"""`jaxcic count`."""

import sys
from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.calibration_options import HELP, threshold_option
from jaxcic.cli.data_options import data_options

# The data options that only a fit has a use for.
_UNUSED = (
    *("e_per_dn", "range", "no_frame_bias", "no_clean", "no_row_bias", "no_column_bias", "no_hot_pixels"),
    *("no_outliers", "no_censoring", "no_deferred_charge", "no_illumination", "no_converter_codes"),
    "no_cosmic_rays",
)


@click.command("count")
@common.files_argument
@click.option("--calibration", required=True, metavar="FIT.json", help=HELP)
@click.option("--out", required=True, metavar="FLUX.fits", help="The FITS file to write.")
@click.option(
    "--estimator", type=click.Choice(["likelihood", "threshold"]), default="likelihood", show_default=True
)
@threshold_option
@click.option("--subtract-dark", is_flag=True, help="Take off the calibration's dark flux.")
@click.option(
    "--bias-dn", type=float, metavar="DN", help="The frames' bias. Default: from their empty pixels."
)
@click.option("--cosmic-rays", is_flag=True, help="Leave out cosmic rays that have a tail.")
@common.json_option
@common.plot_option
@data_options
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
    if out == "-":
        raise click.BadParameter("the map must go to a file", param_hint="--out")
    common.check_outputs([*common.input_files(files, data), calibration], out, json_path, plot_path=plot_path)

    import numpy as np
    from tqdm import tqdm

    from jaxcic.science.counting.count import count

    with tqdm(desc="counting", unit=" frames", delay=1, leave=False, disable=not sys.stderr.isatty()) as bar:
        result = count(files, calibration, progress=lambda *_: bar.update(), **choices | data)
    result.save(out)
    common.show(result.table(), result.to_dict(), result.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.flux_plot import plot_flux_map

        plot_flux_map(result, plot_path)
    common.finish(bool(np.isfinite(result.flux).any()))


for _option in command.params:
    if isinstance(_option, click.Option) and _option.name in _UNUSED:
        # `count` refuses them by name.
        _option.hidden = True
