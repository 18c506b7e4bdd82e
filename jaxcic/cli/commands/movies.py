"""The commands that turn frames into electrons with a saved fit: `count`, `dark-map` and `photons`.

A site is a group of pixels, such as an atom's image, that is either bright or dark in each frame. Ordinary
CIC is clock-induced charge made before the gain register. With dark current, it makes up the dark flux.
"""

from collections.abc import Callable, Sequence
from typing import Any

import click

import jaxcic
from jaxcic.cli.common import CALIBRATION_HELP, FILES, SETS, THRESHOLD, progress_bar
from jaxcic.cli.data_options import CALIBRATED_DATA_OPTIONS, pop_data
from jaxcic.cli.outputs import JSON, deliver, plot_option, result_command
from jaxcic.cli.parsing import Option, number_list, number_or_text

# The neighbours to which the read-out may defer part of a pixel's charge.
_DIRECTIONS = [f"{way}-{line}" for line in ("row", "column") for way in ("next", "previous")]
_CALIBRATION_OPTIONS = [
    Option("--calibration FIT.json", CALIBRATION_HELP, required=True),
    Option("--bias-dn DN", "The frames' bias. Default: from empty pixels.", type=float),
    Option(
        "--cosmic-rays",
        "Leave out cosmic rays. Default: from the first frame that has long tails.",
        flag_value=True,
        default=None,
    ),
    Option("--deferred-to", "Default: as the calibration found.", type=click.Choice(_DIRECTIONS)),
    JSON,
    *CALIBRATED_DATA_OPTIONS,
]
_LIGHT_OPTIONS = [
    THRESHOLD,
    Option("--subtract-dark", "Take off the calibration's dark flux.", is_flag=True),
    Option("--flat FILE", "Divide by this, scaled to a mean of 1: `count` of flats, or an image."),
    Option("--quantum-efficiency Q", "Give photons, at Q electrons each.", type=float),
]


def _file_name(text: str) -> str:
    if text == "-":
        raise click.BadParameter("the map must go to a file")
    return text


_MAP_OPTIONS = [
    Option("--out MAP.fits", "The FITS file to write.", required=True, type=_file_name),
    plot_option("plot_flux_map"),
]


def _read_with(function: Callable[..., Any], files: Sequence[str], options: dict[str, Any]) -> Any:
    data = pop_data(options)
    with progress_bar("counting", "frames", delay=1) as advance:
        return function(files, progress=advance, **options | data)


@result_command(
    FILES,
    *_MAP_OPTIONS,
    Option(
        "--estimator",
        "With likelihood, pixels whose light varies use the mean.",
        type=click.Choice(["likelihood", "mean", "threshold"]),
        default="likelihood",
    ),
    Option("--steady", "The light is steady: use the likelihood in every pixel.", is_flag=True),
    *_LIGHT_OPTIONS,
    Option("--dark-map MAP.fits", "Take off each pixel's dark flux: from `count` of darks, or `dark-map`."),
    Option("--exposure S", "Of one frame, for dark maps. Default: the header's.", type=float),
    *_CALIBRATION_OPTIONS,
)
def count(files: Sequence[str], out: str, **options: Any) -> None:
    """Turn a stack of raw frames into a FITS map of mean electrons per pixel and frame, with errors.

    Exit status 1 means that no pixel could be measured.
    """
    result = _read_with(jaxcic.count, files, options)
    result.save(out)
    deliver(result)


@result_command(
    SETS,
    *_MAP_OPTIONS,
    Option("--exposures S,...", "Each set's exposure. Default: the headers'.", type=number_list),
    *_CALIBRATION_OPTIONS,
)
def dark_map(sets: Sequence[str], out: str, **options: Any) -> None:
    """Map each pixel's dark current and ordinary CIC, for `count --dark-map`.

    Each SET is one file, one folder or one quoted glob of darks at one exposure.
    """
    result = _read_with(jaxcic.dark_map, sets, options)
    result.save(out)
    deliver(result)


@result_command(
    FILES,
    Option("--out CUBE.fits", "The movie to write: .fits, or .tif for ImageJ.", required=True),
    plot_option("plot_photons"),
    Option(
        "--mode",
        "Default: electrons, unless --threshold or --flux-map is given.",
        type=click.Choice(["electrons", "threshold", "posterior"]),
    ),
    Option("--flux-map E|MAP", "The prior flux: a number, or a map from `count`.", type=number_or_text),
    Option("--site Y0:Y1,X0:X1", "A site that is bright or dark; repeatable.", "boxes", multiple=True),
    Option("--sites FILE", "An image of the sites' labels, or a mask of them."),
    Option(
        "--bright E|MAP",
        "Each pixel's flux where its site is bright. Default: learnt from the movie.",
        type=number_or_text,
    ),
    Option(
        "--dark E|MAP",
        "The same where it is dark. Default with --bright: the calibration's dark flux.",
        type=number_or_text,
    ),
    *_LIGHT_OPTIONS,
    *_CALIBRATION_OPTIONS,
)
def photons(files: Sequence[str], boxes: Sequence[str], sites: str | None, **options: Any) -> None:
    """Turn a movie of raw frames into electrons, frame by frame, with errors.

    Exit status 1 means that sites were given, and none of them could be read.
    """
    if boxes and sites:
        raise click.UsageError("give --site or --sites, not both")
    deliver(_read_with(jaxcic.photons, files, options | {"sites": list(boxes) or sites}))
