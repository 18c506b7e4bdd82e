"""`jaxcic transfer`."""

from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.read_options import read_options

_REGION = "Y0:Y1,X0:X1"


@click.command("transfer")
@common.files_argument
@click.option("--dark", "darks", multiple=True, metavar="FILE", help="Darks or a bias map. May be repeated.")
@click.option(
    "--commanded",
    callback=common.number_list,
    metavar="G,...",
    help="Commanded gain of all the files, or of each argument. Default: from headers, else from names.",
)
@click.option(
    "--amplifier",
    type=click.Choice(["EM", "conventional"], case_sensitive=False),
    help="The output that was used, where no header says.",
)
@click.option("--region", metavar=_REGION, help="Pixels to use (zero-based, end exclusive).")
@click.option("--prescan", metavar=_REGION, help="Prescan or overscan columns that give the bias.")
@click.option(
    "--mask", type=click.Path(exists=True, dir_okay=False), help="Non-zero where pixels are left out."
)
@click.option("--saturation", type=float, metavar="DN", help="Level of saturation. Default: from the data.")
@click.option("--mixed-settings", is_flag=True, help="Pool files even if their read-out settings differ.")
@common.json_option
@common.plot_option
@read_options
def command(files: tuple[str, ...], json_path: str | None, plot_path: str | None, **choices: Any) -> None:
    """Measure e-/DN, read noise, full scale and linearity from flats taken with no multiplication.

    Give two frames or more at each of several levels, or three or more of one steady uneven scene. Add the
    same light at higher commanded gains to measure those gains too.
    """
    common.check_outputs(
        common.input_files([*files, *choices["darks"]], choices), json_path, plot_path=plot_path
    )

    from jaxcic.science.transfer.measure import transfer

    result = transfer(files, **choices)
    common.show(result.table(), result.to_dict(), result.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.transfer_plot import plot_transfer

        plot_transfer(result, plot_path)
    common.finish(result.valid)
