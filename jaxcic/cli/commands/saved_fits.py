"""The commands that start from saved fits: `threshold`, `snr`, `gain-curve` and `export`."""

from typing import Any

import click

import jaxcic
from jaxcic.cli.common import CALIBRATION_HELP, THRESHOLD
from jaxcic.cli.outputs import JSON, deliver, plot_option, result_command, warn
from jaxcic.cli.parsing import Option, number_list

_FITS = click.Argument(["fits"], nargs=-1, required=True, metavar="FIT.json...")
# The dark flux is the dark current plus the clock-induced charge that arises before the gain register.
_PREDICTION_OPTIONS = [
    click.Argument(["fit_json"], required=False, metavar="[FIT.json]"),
    Option("--calibration FIT.json", CALIBRATION_HELP),
    THRESHOLD,
    Option("--dark E", "Dark flux, e-/pixel/frame. Default: the calibration's.", type=float),
    JSON,
]
_PLANNING_OPTIONS = [
    Option(
        "--rate E/S", "Plan an exposure: the source's e-/pixel/s. The options below go with it.", type=float
    ),
    Option("--max-frame-time S", "The longest exposure of one frame.  [required with --rate]", type=float),
    Option("--min-frame-time S", "The shortest.  [default: 0.001]", type=float),
    Option("--read-time S", "Time between frames in which no light is collected.", type=float),
    Option("--dark-current E/S", "Background on top of the calibration's dark flux.", type=float),
    Option("--max-gain G", "The highest gain. Default: the calibration's.", type=float),
    Option("--pixel-full-well E", "Full well of a pixel.", type=float),
    Option("--register-full-well E", "Full well of the gain register.", type=float),
    Option("--saturation DN", "The converter's highest raw value.", type=float),
]


def _one_calibration(argument: str | None, option: str | None) -> str | None:
    if (argument is None) == (option is None):
        raise click.UsageError("give one calibration, as the argument or with --calibration")
    return argument or option


@result_command(
    Option("--flux E", "The source's e-/pixel/frame, without the dark flux.", default=0.0),
    Option("--false-rate RATE", "Also find the threshold with so many false counts a pixel.", type=float),
    *_PREDICTION_OPTIONS,
    plot_option("plot_threshold"),
)
def threshold(fit_json: str | None, calibration: str | None, **options: Any) -> None:
    """Show efficiency and false counts at the best photon-counting threshold, beside the usual 5 sigma.

    Thresholds are whole raw DN at the calibration's bias, and a count is a value above the threshold.
    """
    deliver(jaxcic.threshold(_one_calibration(fit_json, calibration), **options))


@result_command(
    Option("--flux E", "A source's e-/pixel/frame; may be repeated.", type=float, multiple=True),
    Option("--frames N", "Give the SNR over so many frames.  [default: 1]", type=int),
    Option("--target SNR", "The SNR to reach.", default=5.0),
    Option("--frame-time S", "From frame to frame, to give the time needed.", type=float),
    *_PREDICTION_OPTIONS,
    *_PLANNING_OPTIONS,
)
def snr(fit_json: str | None, calibration: str | None, **options: Any) -> None:
    """Predict one pixel's SNR for analogue averaging, thresholded counts and maximum likelihood.

    With --rate, find the gain and frame time that reach the target soonest.
    """
    calibration = _one_calibration(fit_json, calibration)
    given = {name: value for name, value in options.items() if value not in (None, ())}
    planning = "rate" in given
    # --dark and --target go with both uses of the command; any other option belongs to one.
    for option in snr.params:
        if option.name in given.keys() - {"dark", "target"} and (option in _PLANNING_OPTIONS) != planning:
            raise click.UsageError(f"{option.opts[0]} {'does not go with' if planning else 'needs'} --rate")
    if planning and "max_frame_time" not in given:
        raise click.UsageError("--rate needs --max-frame-time")
    deliver(jaxcic.plan(calibration, **given) if planning else jaxcic.snr(calibration, **given))


@result_command(
    _FITS,
    Option("--commanded G,...", "Each fit's setting, where headers lack it.", type=number_list),
    JSON,
    plot_option("plot_gain_curve"),
)
def gain_curve(fits: tuple[str, ...], commanded: list[float] | None) -> None:
    """Measure real against commanded gain, from saved fits or posteriors."""
    deliver(jaxcic.gain_curve(fits, commanded))


@click.command(
    params=[
        _FITS,
        Option(
            "--to", required=True, type=click.Choice(["picasso", "corgidrp", "table"], case_sensitive=False)
        ),
        Option("--out PATH", "A new file, or '-' to print. For corgidrp, a folder.", required=True),
        Option("--camera NAME", "The camera's name in Picasso."),
        Option("--pixel-size NM", "For Picasso: nanometres at the sample.", type=float),
        Option(
            "--frames FILE",
            "A file, folder or quoted glob to copy for corgidrp. May be repeated. Default: the fitted files.",
            multiple=True,
        ),
    ]
)
def export(fits: tuple[str, ...], to: str, out: str, **options: Any) -> None:
    """Write valid fits or photon transfers for another program. Nothing is ever overwritten.

    picasso: its camera configuration. corgidrp: copies of FITS frames with EMGAIN_M. table: the fields of
    ThunderSTORM, SMAP and DECODE, as CSV if the name ends in .csv.
    """
    done = jaxcic.export(fits, to, None if out == "-" else out, **options)
    click.echo(done.text, nl=False)
    for path in done.paths:
        click.echo(f"Wrote {path}", err=True)
    warn(*done.warnings)
