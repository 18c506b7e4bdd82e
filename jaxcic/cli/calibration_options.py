"""Options shared by the commands that use a calibration."""

import functools
from collections.abc import Callable
from typing import Any

import click

HELP = "A fit's JSON, or a posterior's draws."
threshold_option = click.option(
    "--threshold", "threshold_dn", type=float, metavar="DN", help="Count raw values above this."
)
dark_option = click.option(
    "--dark", type=float, metavar="E", help="Dark flux, e-/pixel/frame. Default: the calibration's."
)


def calibration_argument(command: Callable[..., Any]) -> Callable[..., Any]:
    """Pass the command `calibration`, given as its one argument or with --calibration."""

    @functools.wraps(command)
    def gather(*args: Any, argument: str | None, calibration: str | None, **given: Any) -> Any:
        if (argument is None) == (calibration is None):
            raise click.UsageError("give one calibration, as the argument or with --calibration")
        return command(*args, calibration=argument or calibration, **given)

    option = click.option("--calibration", metavar="FIT.json", help=HELP)
    return click.argument("argument", required=False, metavar="[FIT.json]")(option(gather))
