"""`jaxcic fit`."""

from typing import Any

import click

from jaxcic.cli import common
from jaxcic.cli.data_options import data_options

# L-BFGS has its line search.
_LEARNING_RATES = {"lbfgs": None, "adam": 0.1, "sgd": 0.7}


@click.command("fit")
@common.files_argument
@common.model_options
@common.method_option
@click.option(
    "--optimizer",
    type=click.Choice(["scoring", *_LEARNING_RATES]),
    default="scoring",
    show_default=True,
    help="Fisher scoring, or another of optax's optimisers.",
)
@common.output_options
@data_options
def command(
    files: tuple[str, ...],
    model: str,
    stages: int,
    fix: dict[str, float],
    method: str,
    optimizer: str,
    json_path: str | None,
    plot_path: str | None,
    report_path: str | None,
    data: dict[str, Any],
) -> None:
    """Fit gain, flux, register CIC, read noise and bias to darks or any scene, by maximum likelihood."""
    common.check_outputs(common.input_files(files, data), json_path, report_path, plot_path=plot_path)
    hist = common.read_histogram(files, data)

    from jaxcic.fitting.single import fit

    with common.fitting():
        result = fit(hist, model, fix=fix, stages=stages, method=method, optimizer=_named(optimizer))
    common.show(result.table(), result.to_dict(), result.warnings, json_path)
    if plot_path is not None:
        from jaxcic.report.fit_plot import plot_fit

        plot_fit(result, plot_path)
    if report_path is not None:
        from jaxcic.report.page import write_report

        write_report(result, report_path)
    common.finish(result.valid)


def _named(optimizer: str) -> Any:
    if optimizer not in _LEARNING_RATES:
        return None
    import optax

    return getattr(optax, optimizer)(_LEARNING_RATES[optimizer])
