"""`jaxcic transfer`: the photon-transfer curve of flats."""

from typing import Any

import click

import jaxcic
from jaxcic.cli.common import FILES
from jaxcic.cli.data_options import PIXEL_OPTIONS, READ_OPTIONS, pop_data
from jaxcic.cli.outputs import JSON, deliver, plot_option, result_command
from jaxcic.cli.parsing import Option, number_list


@result_command(
    FILES,
    Option("--dark FILE", "Darks or a bias map. May be repeated.", "darks", multiple=True),
    Option(
        "--commanded G,...",
        "Commanded gain of all the files, or of each argument. Default: from headers, else from names.",
        type=number_list,
    ),
    Option("--exposures S,...", "In seconds, given and found like --commanded.", type=number_list),
    Option(
        "--amplifier",
        "The output of the flats at gain 1, where no header says.",
        type=click.Choice(["EM", "conventional"], case_sensitive=False),
    ),
    JSON,
    plot_option("plot_transfer"),
    *PIXEL_OPTIONS,
    *READ_OPTIONS,
)
def transfer(files: tuple[str, ...], **options: Any) -> None:
    """Measure e-/DN, read noise, full scale and linearity from flats taken with no multiplication.

    Give two frames or more at each of several levels, or three or more of one steady uneven scene. Add the
    same light at higher commanded gains to measure those gains too.
    """
    data = pop_data(options)
    deliver(jaxcic.transfer(files, **options, **data))
