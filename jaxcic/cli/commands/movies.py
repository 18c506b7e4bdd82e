"""The commands that turn frames into electrons with a calibration: `count`, `dark-map` and `photons`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

import jaxcic
from jaxcic.cli import common
from jaxcic.cli.data_options import data_options
from jaxcic.cli.parsing import Command, number_list, number_or_text, stacked

_DIRECTIONS = [f"{way}-{line}" for line in ("row", "column") for way in ("next", "previous")]


def _to_file(context: click.Context, option: click.Parameter, out: str) -> str:
    if out == "-":
        raise click.BadParameter("the map must go to a file")
    return out


_map_option = click.option(
    "--out", required=True, callback=_to_file, metavar="MAP.fits", help="The FITS file to write."
)


def _data_options(command: Command) -> Command:
    command = data_options(command)
    for option in getattr(command, "__click_params__", ()):
        # Only a fit has a use for these, and the library refuses them by name.
        option.hidden |= option.name in ("e_per_dn", "range") or option.name.startswith("no_")
        option.hidden &= option.name != "no_cosmic_rays"
    return command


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
    common.json_option,
    common.plot_option,
    _data_options,
)


_light_options = stacked(
    click.option("--subtract-dark", is_flag=True, help="Take off the calibration's dark flux."),
    click.option(
        "--flat", metavar="FILE", help="Divide by this, scaled to a mean of 1: `count` of flats, or an image."
    ),
    click.option("--quantum-efficiency", type=float, metavar="Q", help="Give photons, at Q electrons each."),
)


@contextmanager
def _counting() -> Iterator[Callable[..., Any]]:
    """A `progress` function that shows a bar on a terminal."""
    with common.progress_bar("counting", " frames", delay=1) as bar:
        yield lambda *_: bar.update()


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
def count(
    files: tuple[str, ...],
    calibration: str,
    out: str,
    json_path: str | None,
    plot_path: str | None,
    data: dict[str, Any],
    **choices: Any,
) -> None:
    """Turn a stack of raw frames into a FITS map of mean electrons per pixel and frame, with errors.

    Exit status 1 means that no pixel could be measured.
    """
    read = [calibration, choices["dark_map"], choices["flat"]]
    common.check_files(files, data, out, json_path, plots=[plot_path], read=read)
    with _counting() as progress:
        result = jaxcic.count(files, calibration, progress=progress, **choices | data)
    result.save(out)
    common.show(result, json_path)
    if plot_path is not None:
        jaxcic.plot_flux_map(result, plot_path)
    common.finish(result.valid)


@click.command("dark-map")
@click.argument("sets", nargs=-1, required=True, metavar="SET...")
@_map_option
@click.option("--exposures", callback=number_list, metavar="S,...", help="Each set's. Default: the headers'.")
@_movie_options
def dark_map(
    sets: tuple[str, ...],
    calibration: str,
    out: str,
    json_path: str | None,
    plot_path: str | None,
    data: dict[str, Any],
    **choices: Any,
) -> None:
    """Map each pixel's dark current and ordinary CIC, for `count --dark-map`.

    Each SET is one file, one folder or one quoted glob of darks at one exposure.
    """
    common.check_files(sets, data, out, json_path, plots=[plot_path], read=[calibration])
    with _counting() as progress:
        result = jaxcic.dark_map(sets, calibration, progress=progress, **choices | data)
    result.save(out)
    common.show(result, json_path)
    if plot_path is not None:
        jaxcic.plot_flux_map(result, plot_path)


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
    files: tuple[str, ...],
    calibration: str,
    out: str,
    boxes: tuple[str, ...],
    json_path: str | None,
    plot_path: str | None,
    data: dict[str, Any],
    **choices: Any,
) -> None:
    """Turn a movie of raw frames into electrons, frame by frame, with errors.

    Exit status 1 means that sites were given, and none of them could be read.
    """
    if boxes and choices["sites"]:
        raise click.UsageError("give --site or --sites, not both")
    maps = [choices[name] for name in ("flux_map", "sites", "bright", "dark", "flat")]
    common.check_files(files, data, out, json_path, plots=[plot_path], read=[calibration, *maps])
    choices["sites"] = list(boxes) or choices["sites"]
    with _counting() as progress:
        result = jaxcic.photons(files, calibration, out, progress=progress, **choices | data)
    common.show(result, json_path)
    if plot_path is not None:
        jaxcic.plot_photons(result, plot_path)
    common.finish(result.valid)
