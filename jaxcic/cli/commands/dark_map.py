"""`jaxcic dark-map`."""

from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.calibration_options import counting, map_option, movie_options


@click.command("dark-map")
@click.argument("sets", nargs=-1, required=True, metavar="SET...")
@map_option
@click.option(
    "--exposures", callback=common.number_list, metavar="S,...", help="Each set's. Default: the headers'."
)
@movie_options
def command(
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
    common.check_outputs([*common.input_files(sets, data), calibration], out, json_path, plot_path=plot_path)

    from jaxcic.science.counting.dark_map import dark_map

    with counting() as progress:
        result = dark_map(sets, calibration, progress=progress, **choices | data)
    result.save(out)
    common.show(result.table(), result.to_dict(), result.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.flux_plot import plot_flux_map

        plot_flux_map(result, plot_path)
