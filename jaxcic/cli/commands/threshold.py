"""`jaxcic threshold`."""

from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.calibration_options import calibration_argument, dark_option, threshold_option


@click.command("threshold")
@calibration_argument
@click.option(
    "--flux", type=float, default=0.0, metavar="E", help="The source's e-/pixel/frame, without the dark flux."
)
@click.option(
    "--false-rate",
    type=float,
    metavar="RATE",
    help="Also find the threshold with so many false counts a pixel.",
)
@threshold_option
@dark_option
@common.json_option
@common.plot_option
def command(calibration: str, json_path: str | None, plot_path: str | None, **choices: Any) -> None:
    """Show efficiency and false counts at the best photon-counting threshold, beside the usual 5 sigma.

    Thresholds are whole raw DN at the calibration's bias, and a count is a value above the threshold.
    """
    common.check_outputs([calibration], json_path, plot_path=plot_path)

    from jaxcic.science.thresholds import threshold

    result = threshold(calibration, **choices)
    common.show(result.table(), result.to_dict(), result.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.threshold_plot import plot_threshold

        plot_threshold(result, plot_path)
