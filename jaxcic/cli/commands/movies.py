"""The commands that turn frames into electrons with a calibration: `count`, `dark-map` and `photons`."""

from collections.abc import Callable, Sequence
from typing import Any

import click

import jaxcic
from jaxcic.cli import common
from jaxcic.cli.data_options import calibrated_data_options
from jaxcic.cli.outputs import Outputs, output_options
from jaxcic.cli.parsing import number_list, number_or_text, stacked

_DIRECTIONS = [f"{way}-{line}" for line in ("row", "column") for way in ("next", "previous")]


def _to_file(context: click.Context, option: click.Parameter, out: str) -> str:
    if out == "-":
        raise click.BadParameter("the map must go to a file")
    return out


_map_option = click.option(
    "--out", required=True, callback=_to_file, metavar="MAP.fits", help="The FITS file to write."
)


_movie_options = stacked(
    click.option("--calibration", required=True, metavar="FIT.json", help=common.CALIBRATION_HELP),
    click.option("--bias-dn", type=float, metavar="DN", help="The frames' bias. Default: from empty pixels."),
    click.option(
        "--cosmic-rays",
        flag_value=True,
        default=None,
        help="Leave out cosmic rays. Default: from the first frame that has long tails.",
    ),
    click.option("--deferred-to", type=click.Choice(_DIRECTIONS), help="Default: as the calibration found."),
    output_options("json", "plot"),
    calibrated_data_options,
)


_light_options = stacked(
    click.option("--subtract-dark", is_flag=True, help="Take off the calibration's dark flux."),
    click.option(
        "--flat", metavar="FILE", help="Divide by this, scaled to a mean of 1: `count` of flats, or an image."
    ),
    click.option("--quantum-efficiency", type=float, metavar="Q", help="Give photons, at Q electrons each."),
)


def _run(function: Callable[..., Any], files: Sequence[str], **options: Any) -> Any:
    """Call a function that reads frames, with a progress bar on a terminal."""
    with common.progress_bar("counting", " frames", delay=1) as bar:
        return function(files, progress=lambda *_: bar.update(), **options)


def _flux_option(name: str, text: str) -> Any:
    return click.option(name, callback=number_or_text, metavar="E|MAP", help=text)


@click.command()
@common.files_argument
@_map_option
@click.option(
    "--estimator",
    type=click.Choice(["likelihood", "mean", "threshold"]),
    default="likelihood",
    show_default=True,
    help="The likelihood gives way to the mean where the light is seen to vary.",
)
@click.option("--steady", is_flag=True, help="The light is steady: use the likelihood in every pixel.")
@common.threshold_option
@_light_options
@click.option(
    "--dark-map", metavar="MAP.fits", help="Take off each pixel's own: from `count` of darks, or `dark-map`."
)
@click.option(
    "--exposure", type=float, metavar="S", help="Of one frame, for dark maps. Default: the header's."
)
@_movie_options
def count(files: Sequence[str], out: str, outputs: Outputs, data: dict[str, Any], **choices: Any) -> None:
    """Turn a stack of raw frames into a FITS map of mean electrons per pixel and frame, with errors.

    Exit status 1 means that no pixel could be measured.
    """
    outputs.check_with_frames(files, choices | data, out)
    result = _run(jaxcic.count, files, **choices | data)
    result.save(out)
    outputs.show(result, lambda path: jaxcic.plot_flux_map(result, path))
    common.finish(result.valid)


@click.command("dark-map")
@click.argument("sets", nargs=-1, required=True, metavar="SET...")
@_map_option
@click.option("--exposures", callback=number_list, metavar="S,...", help="Each set's. Default: the headers'.")
@_movie_options
def dark_map(sets: Sequence[str], out: str, outputs: Outputs, data: dict[str, Any], **choices: Any) -> None:
    """Map each pixel's dark current and ordinary CIC, for `count --dark-map`.

    Each SET is one file, one folder or one quoted glob of darks at one exposure.
    """
    outputs.check_with_frames(sets, choices | data, out)
    result = _run(jaxcic.dark_map, sets, **choices | data)
    result.save(out)
    outputs.show(result, lambda path: jaxcic.plot_flux_map(result, path))


@click.command()
@common.files_argument
@click.option(
    "--out", required=True, metavar="CUBE.fits", help="The movie to write: .fits, or .tif for ImageJ."
)
@click.option(
    "--mode",
    type=click.Choice(["electrons", "threshold", "posterior"]),
    help="Default: electrons, unless --threshold or --flux-map is given.",
)
@common.threshold_option
@_flux_option("--flux-map", "The posterior's prior flux: a number, or a map from `jaxcic count`.")
@click.option(
    "--site", "boxes", multiple=True, metavar="Y0:Y1,X0:X1", help="A site that is bright or dark; repeatable."
)
@click.option("--sites", metavar="FILE", help="An image of the sites' labels, or a mask of them.")
@_flux_option("--bright", "Each pixel's flux where its site is bright. Default: learnt from the movie.")
@_flux_option("--dark", "The same where it is dark. Default with --bright: the calibration's dark flux.")
@_light_options
@_movie_options
def photons(
    files: Sequence[str], boxes: Sequence[str], outputs: Outputs, data: dict[str, Any], **choices: Any
) -> None:
    """Turn a movie of raw frames into electrons, frame by frame, with errors.

    Exit status 1 means that sites were given, and none of them could be read.
    """
    if boxes and choices["sites"]:
        raise click.UsageError("give --site or --sites, not both")
    outputs.check_with_frames(files, choices | data, choices["out"])
    choices["sites"] = list(boxes) or choices["sites"]
    result = _run(jaxcic.photons, files, **choices | data)
    outputs.show(result, lambda path: jaxcic.plot_photons(result, path))
    common.finish(result.valid)
