"""The commands that start from saved fits: `threshold`, `snr`, `gain-curve` and `export`."""

import functools
from typing import Any

import click

import jaxcic
from jaxcic.cli import common
from jaxcic.cli.outputs import Outputs, output_options, warn
from jaxcic.cli.parsing import Command, flags, number_list

_PLANNING = {
    "rate": ("E/S", "Plan an exposure: the source's e-/pixel/s. The options below go with it."),
    "max_frame_time": ("S", "The longest exposure of one frame.  [required with --rate]"),
    "min_frame_time": ("S", "The shortest.  [default: 0.001]"),
    "read_time": ("S", "Time between frames in which no light is collected."),
    "dark_current": ("E/S", "Background on top of the calibration's dark flux."),
    "max_gain": ("G", "The highest gain. Default: the calibration's."),
    "pixel_full_well": ("E", "Full well of a pixel."),
    "register_full_well": ("E", "Full well of the gain register."),
    "saturation": ("DN", "The converter's highest raw value."),
}
_dark_option = click.option(
    "--dark", type=float, metavar="E", help="Dark flux, e-/pixel/frame. Default: the calibration's."
)


def _calibration_argument(command: Command) -> Command:
    """Pass the command `calibration`, given as its one argument or with --calibration."""

    @functools.wraps(command)
    def gather(*args: Any, argument: str | None, calibration: str | None, **given: Any) -> Any:
        if (argument is None) == (calibration is None):
            raise click.UsageError("give one calibration, as the argument or with --calibration")
        return command(*args, calibration=argument or calibration, **given)

    option = click.option("--calibration", metavar="FIT.json", help=common.CALIBRATION_HELP)
    return click.argument("argument", required=False, metavar="[FIT.json]")(option(gather))


def _flag(name: str) -> str:
    return "--" + name.removesuffix("_dn").replace("_", "-")


@click.command()
@_calibration_argument
@click.option(
    "--flux", type=float, default=0.0, metavar="E", help="The source's e-/pixel/frame, without the dark flux."
)
@click.option(
    "--false-rate",
    type=float,
    metavar="RATE",
    help="Also find the threshold with so many false counts a pixel.",
)
@common.threshold_option
@_dark_option
@output_options("json", "plot")
def threshold(calibration: str, outputs: Outputs, **choices: Any) -> None:
    """Show efficiency and false counts at the best photon-counting threshold, beside the usual 5 sigma.

    Thresholds are whole raw DN at the calibration's bias, and a count is a value above the threshold.
    """
    outputs.check([calibration])
    result = jaxcic.threshold(calibration, **choices)
    outputs.show(result, lambda path: jaxcic.plot_threshold(result, path))


@click.command()
@_calibration_argument
@click.option(
    "--flux", type=float, multiple=True, metavar="E", help="A source's e-/pixel/frame; may be repeated."
)
@click.option("--frames", type=int, metavar="N", help="Give the SNR over so many frames.  [default: 1]")
@click.option("--target", type=float, default=5.0, show_default=True, metavar="SNR", help="The SNR to reach.")
@click.option("--frame-time", type=float, metavar="S", help="From frame to frame, to give the time needed.")
@common.threshold_option
@_dark_option
@output_options("json")
@flags({name: {"type": float, "metavar": unit, "help": text} for name, (unit, text) in _PLANNING.items()})
def snr(calibration: str, outputs: Outputs, target: float, **choices: Any) -> None:
    """Predict one pixel's SNR for analogue averaging, thresholded counts and maximum likelihood.

    With --rate, find the gain and frame time that reach the target soonest.
    """
    given = {name: value for name, value in choices.items() if value not in (None, ())}
    planning = "rate" in given
    if stray := [name for name in given if name != "dark" and (name in _PLANNING) != planning]:
        raise click.UsageError(f"{_flag(stray[0])} {'does not go with' if planning else 'needs'} --rate")
    if planning and "max_frame_time" not in given:
        raise click.UsageError("--rate needs --max-frame-time")
    outputs.check([calibration])
    answer: Any = jaxcic.plan if planning else jaxcic.snr
    outputs.show(answer(calibration, target=target, **given))


@click.command("gain-curve")
@click.argument("fits", nargs=-1, required=True, metavar="FIT.json...")
@click.option(
    "--commanded", callback=number_list, metavar="G,...", help="Each fit's setting, where headers lack it."
)
@output_options("json", "plot")
def gain_curve(fits: tuple[str, ...], commanded: list[float] | None, outputs: Outputs) -> None:
    """Measure real against commanded gain, from saved fits or posteriors."""
    outputs.check(fits)
    curve = jaxcic.gain_curve(fits, commanded)
    outputs.show(curve, lambda path: jaxcic.plot_gain_curve(curve, path))


@click.command()
@click.argument("results", nargs=-1, required=True, metavar="FIT.json...")
@click.option(
    "--to", required=True, type=click.Choice(["picasso", "corgidrp", "table"], case_sensitive=False)
)
@click.option(
    "--out", required=True, metavar="PATH", help="A new file, or '-' to print. For corgidrp, a folder."
)
@click.option("--camera", metavar="NAME", help="The camera's name in Picasso.")
@click.option("--pixel-size", type=float, metavar="NM", help="For Picasso: nanometres at the sample.")
@click.option(
    "--frames",
    multiple=True,
    metavar="FILE",
    help="A file, folder or quoted glob to copy for corgidrp. May be repeated. Default: the fitted files.",
)
def export(results: tuple[str, ...], to: str, out: str, **choices: Any) -> None:
    """Write valid fits or photon transfers for another program. Nothing is ever overwritten.

    picasso: its camera configuration. corgidrp: copies of FITS frames with EMGAIN_M. table: the fields of
    ThunderSTORM, SMAP and DECODE, as CSV if the name ends in .csv.
    """
    done = jaxcic.export(results, to, None if out == "-" else out, **choices)
    click.echo(done.text, nl=False)
    for path in done.paths:
        click.echo(f"Wrote {path}", err=True)
    warn(*done.warnings)
