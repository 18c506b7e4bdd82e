"""`jaxcic compare`."""

from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.data_options import data_options
from jaxcic.params import MODELS


@click.command("compare")
@common.files_argument
@click.option(
    "--model", "models", type=click.Choice(MODELS), multiple=True, help="Repeat for several. Default: all."
)
@common.stages_option
@common.fix_option
@click.option(
    "--level", type=float, default=0.95, show_default=True, help="Confidence level of the intervals."
)
@common.output_options
@data_options
def command(
    files: tuple[str, ...],
    models: tuple[str, ...],
    stages: int,
    fix: dict[str, float],
    level: float,
    json_path: str | None,
    plot_path: str | None,
    report_path: str | None,
    data: dict[str, Any],
) -> None:
    """Fit each model with and without register CIC, test for it, and give the best fit's profile intervals.

    A bias or read noise given with --fix adds fits that hold it, beside the free ones. Q cannot be fixed.
    """
    common.check_outputs(common.input_files(files, data), json_path, report_path, plot_path=plot_path)
    hist = common.read_histogram(files, data)

    from jaxcic.fitting.comparing.models import compare

    with common.fitting():
        comparison = compare(hist, fix=fix, stages=stages, models=models or MODELS, level=level)
    common.show(comparison.table(), comparison.to_dict(), comparison.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.fit_plot import plot_fit

        plot_fit(comparison.best, plot_path, others=comparison.rivals)
    if report_path is not None:
        from jaxcic.report.page import write_report

        write_report(comparison.best, report_path, comparison=comparison)
    common.finish(comparison.valid)
