"""Options shared by the commands that use a calibration."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.data_options import data_options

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


def _to_file(context: click.Context, option: click.Parameter, out: str) -> str:
    if out == "-":
        raise click.BadParameter("the map must go to a file")
    return out


map_option = click.option(
    "--out", required=True, callback=_to_file, metavar="MAP.fits", help="The FITS file to write."
)


def movie_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `calibration`, the outputs, and what says how to read frames with a calibration."""
    command = data_options(command)
    for option in getattr(command, "__click_params__", ()):
        # Only a fit has a use for these, and the library refuses them by name.
        option.hidden |= option.name in ("e_per_dn", "range") or option.name.startswith("no_")
        option.hidden &= option.name != "no_cosmic_rays"
    directions = [f"{way}-{line}" for line in ("row", "column") for way in ("next", "previous")]
    options = (
        click.option("--calibration", required=True, metavar="FIT.json", help=HELP),
        click.option(
            "--bias-dn", type=float, metavar="DN", help="The frames' bias. Default: from empty pixels."
        ),
        click.option(
            "--cosmic-rays",
            flag_value=True,
            default=None,
            help="Leave out cosmic rays. Default: from the first frame that has long tails.",
        ),
        click.option(
            "--deferred-to", type=click.Choice(directions), help="Default: as the calibration found."
        ),
        common.json_option,
        common.plot_option,
    )
    for add in reversed(options):
        command = add(command)
    return command


@contextmanager
def counting() -> Iterator[Callable[..., Any]]:
    """A `progress` function that shows a bar on a terminal."""
    from tqdm import tqdm

    with tqdm(desc="counting", unit=" frames", delay=1, leave=False, disable=not sys.stderr.isatty()) as bar:
        yield lambda *_: bar.update()
