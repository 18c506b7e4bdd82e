"""`jaxcic transfer`."""

from typing import Any

import click

import jaxcic
from jaxcic.cli import common
from jaxcic.cli.outputs import Outputs, output_options
from jaxcic.cli.parsing import REGION, number_list
from jaxcic.cli.read_options import read_options


@click.command()
@common.files_argument
@click.option("--dark", "darks", multiple=True, metavar="FILE", help="Darks or a bias map. May be repeated.")
@click.option(
    "--commanded",
    callback=number_list,
    metavar="G,...",
    help="Commanded gain of all the files, or of each argument. Default: from headers, else from names.",
)
@click.option(
    "--exposures", callback=number_list, metavar="S,...", help="In seconds, given and found like --commanded."
)
@click.option(
    "--amplifier",
    type=click.Choice(["EM", "conventional"], case_sensitive=False),
    help="The output of the flats at gain 1, where no header says.",
)
@click.option("--region", metavar=REGION, help="Pixels to use (zero-based, end exclusive).")
@click.option("--prescan", metavar=REGION, help="Prescan or overscan columns that give the bias.")
@click.option(
    "--mask", type=click.Path(exists=True, dir_okay=False), help="Non-zero where pixels are left out."
)
@click.option("--saturation", type=float, metavar="DN", help="Level of saturation. Default: from the data.")
@click.option("--mixed-settings", is_flag=True, help="Pool files even if their read-out settings differ.")
@output_options("json", "plot")
@read_options
def transfer(files: tuple[str, ...], outputs: Outputs, **choices: Any) -> None:
    """Measure e-/DN, read noise, full scale and linearity from flats taken with no multiplication.

    Give two frames or more at each of several levels, or three or more of one steady uneven scene. Add the
    same light at higher commanded gains to measure those gains too.
    """
    outputs.check_with_frames([*files, *choices["darks"]], choices)
    result = jaxcic.transfer(files, **choices)
    outputs.show(result, lambda path: jaxcic.plot_transfer(result, path))
    common.finish(result.valid)
