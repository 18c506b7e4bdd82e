"""`jaxcic sample`."""

import sys
from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.data_options import data_options


@click.command("sample")
@common.files_argument
@common.model_options
@common.method_option
@click.option(
    "--chains", type=click.IntRange(1), default=4, show_default=True, help="Chains, run in parallel."
)
@click.option(
    "--draws",
    type=click.IntRange(10),
    help="Draws from each chain.  [default: enough for an effective size of 1000]",
)
@click.option(
    "--warmup", type=click.IntRange(50), default=200, show_default=True, help="The most tuning iterations."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--save-draws", metavar="PATH", help="Save the draws as an npz file.")
@common.output_options
@click.option("--trace-plot", metavar="PATH", help="Save a plot of each chain's path.")
@click.option("--predictive-plot", metavar="PATH", help="Save a plot of the pixels against the posterior.")
@data_options
def command(
    files: tuple[str, ...],
    json_path: str | None,
    plot_path: str | None,
    report_path: str | None,
    save_draws: str | None,
    trace_plot: str | None,
    predictive_plot: str | None,
    data: dict[str, Any],
    **settings: Any,
) -> None:
    """Draw from the posterior of the camera's parameters with NUTS. --plot gives the corner plot."""
    from jaxcic.report.figures import figure_format

    plots = {"plot_corner": plot_path, "plot_trace": trace_plot, "plot_predictive": predictive_plot}
    wanted = {name: path for name, path in plots.items() if path is not None}
    common.check_outputs(
        common.input_files(files, data), json_path, report_path, save_draws, *wanted.values()
    )
    for path in wanted.values():
        figure_format(path)
    hist = common.read_histogram(files, data)

    from jaxcic.sampling.run import sample

    posterior = sample(hist, progress=sys.stderr.isatty(), **settings)
    common.show(posterior.table(), posterior.to_dict(), posterior.warnings, json_path)
    if save_draws is not None:
        posterior.save_draws(save_draws)
    for name, path in wanted.items():
        from jaxcic.report import posterior_plots

        getattr(posterior_plots, name)(posterior, path)
    if report_path is not None:
        from jaxcic.report.page import write_report

        write_report(posterior, report_path)
    common.finish(posterior.valid)
