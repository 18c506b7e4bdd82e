"""`jaxcic snr`."""

from collections.abc import Callable
from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.calibration_options import calibration_argument, dark_option, threshold_option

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


def _flag(name: str) -> str:
    return "--" + name.removesuffix("_dn").replace("_", "-")


def _planning_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for name, (metavar, text) in reversed(_PLANNING.items()):
        command = click.option(_flag(name), type=float, metavar=metavar, help=text)(command)
    return command


@click.command("snr")
@calibration_argument
@click.option(
    "--flux", type=float, multiple=True, metavar="E", help="A source's e-/pixel/frame; may be repeated."
)
@click.option("--frames", type=int, metavar="N", help="Give the SNR over so many frames.  [default: 1]")
@click.option("--target", type=float, default=5.0, show_default=True, metavar="SNR", help="The SNR to reach.")
@click.option("--frame-time", type=float, metavar="S", help="From frame to frame, to give the time needed.")
@threshold_option
@dark_option
@common.json_option
@_planning_options
def command(calibration: str, target: float, json_path: str | None, **choices: Any) -> None:
    """Predict one pixel's SNR for analogue averaging, thresholded counts and maximum likelihood.

    With --rate, find the gain and frame time that reach the target soonest.
    """
    given = {name: value for name, value in choices.items() if value not in (None, ())}
    planning = "rate" in given
    if stray := [name for name in given if name != "dark" and (name in _PLANNING) != planning]:
        raise click.UsageError(f"{_flag(stray[0])} {'does not go with' if planning else 'needs'} --rate")
    if planning and "max_frame_time" not in given:
        raise click.UsageError("--rate needs --max-frame-time")
    common.check_outputs([calibration], json_path)

    from jaxcic.science.planning import plan
    from jaxcic.science.snr import snr

    result = (
        plan(calibration, target=target, **given) if planning else snr(calibration, target=target, **given)
    )
    common.show(result.table(), result.to_dict(), result.warnings, json_path)
