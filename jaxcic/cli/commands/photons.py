"""`jaxcic photons`."""

from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.calibration_options import counting, movie_options, threshold_option


def _flux(context: click.Context, option: click.Parameter, text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _flux_option(name: str, text: str) -> Any:
    return click.option(name, callback=_flux, metavar="E|MAP", help=text)


@click.command("photons")
@common.files_argument
@click.option(
    "--out", required=True, metavar="CUBE.fits", help="The movie to write: .fits, or .tif for ImageJ."
)
@click.option(
    "--mode",
    type=click.Choice(["electrons", "threshold", "posterior"]),
    help="Default: electrons, unless --threshold or --flux-map is given.",
)
@threshold_option
@_flux_option("--flux-map", "The posterior's prior flux: a number, or a map from `jaxcic count`.")
@click.option(
    "--site", "boxes", multiple=True, metavar="Y0:Y1,X0:X1", help="A site that is bright or dark; repeatable."
)
@click.option("--sites", metavar="FILE", help="An image of the sites' labels, or a mask of them.")
@_flux_option("--bright", "Each pixel's flux where its site is bright. Default: learnt from the movie.")
@_flux_option("--dark", "The same where it is dark. Default with --bright: the calibration's dark flux.")
@movie_options
def command(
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
    maps = [
        each for name in ("flux_map", "sites", "bright", "dark") if isinstance(each := choices[name], str)
    ]
    inputs = [*common.input_files(files, data), calibration, *maps]
    common.check_outputs(inputs, out, json_path, data.get("save_mask"), plot_path=plot_path)

    import math

    from jaxcic.science.movies.photons import photons

    with counting() as progress:
        choices["sites"] = list(boxes) or choices["sites"]
        result = photons(files, calibration, out, progress=progress, **choices | data)
    common.show(result.table(), result.to_dict(), result.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.photon_plot import plot_photons

        plot_photons(result, plot_path)
    common.finish(not result.sites or any(math.isfinite(each.fidelity.value) for each in result.sites))
