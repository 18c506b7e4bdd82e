"""`jaxcic hot-stages`."""

from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.data_options import data_options


@click.command("hot-stages")
@common.files_argument
@click.option("--most", type=int, default=2, show_default=True, help="The most hot stages to fit.")
@click.option(
    "--significance", type=float, default=0.01, show_default=True, help="The p-value that adds one."
)
@common.stages_option
@common.fix_option
@common.json_option
@common.plot_option
@data_options
def command(
    files: tuple[str, ...], data: dict[str, Any], json_path: str | None, plot_path: str | None, **options: Any
) -> None:
    """Search dark frames for stages of the register that make more charge than the rest."""
    common.check_outputs(common.input_files(files, data), json_path, plot_path=plot_path)
    hist = common.read_histogram(files, data)

    from jaxcic.fitting.hot_stages import find_hot_stages

    with common.fitting():
        search = find_hot_stages(hist, **options)
    common.show(search.table(), search.to_dict(), search.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.register_plots import plot_hot_stages

        plot_hot_stages(search, plot_path)
    common.finish(search.valid)
