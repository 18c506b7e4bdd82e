"""The commands that fit frames: `fit`, `compare`, `sample`, `joint` and `hot-stages`."""

import sys
from collections.abc import Sequence
from typing import Any

import click

import jaxcic
from jaxcic.cli import common
from jaxcic.cli.data_options import data_options
from jaxcic.cli.outputs import Outputs, output_options
from jaxcic.cli.parsing import number_list
from jaxcic.params import METHODS, MODELS

# L-BFGS needs no learning rate, since it has a line search.
_LEARNING_RATES = {"lbfgs": None, "adam": 0.1, "sgd": 0.7}

_method_option = click.option(
    "--method",
    type=click.Choice(METHODS),
    default="fast",
    show_default=True,
    help="'direct' computes the paper model by its published formulas, far more slowly.",
)
_output_options = output_options("verbose", "json", "plot", "report")


def _optimizer(name: str) -> Any:
    if name not in _LEARNING_RATES:
        return None
    import optax

    return getattr(optax, name)(_LEARNING_RATES[name])


@click.command()
@common.files_argument
@common.model_options
@_method_option
@click.option(
    "--optimizer",
    type=click.Choice(["scoring", *_LEARNING_RATES]),
    default="scoring",
    show_default=True,
    help="Fisher scoring, or another of optax's optimisers.",
)
@_output_options
@data_options
def fit(files: Sequence[str], data: dict[str, Any], outputs: Outputs, optimizer: str, **options: Any) -> None:
    """Fit gain, flux, register CIC, read noise and bias to darks or any scene, by maximum likelihood."""
    outputs.check_with_frames(files, data)
    hist = common.read_histogram(files, data)
    with common.fitting():
        result = jaxcic.fit(hist, optimizer=_optimizer(optimizer), **options)
    outputs.show(result, lambda path: jaxcic.plot_fit(result, path))
    if outputs.report is not None:
        jaxcic.write_report(result, outputs.report)
    common.finish(result.valid)


@click.command()
@common.files_argument
@click.option(
    "--model", "models", type=click.Choice(MODELS), multiple=True, help="Repeat for several. Default: all."
)
@common.stages_option
@common.fix_option
@click.option(
    "--level", type=float, default=0.95, show_default=True, help="Confidence level of the intervals."
)
@_output_options
@data_options
def compare(
    files: Sequence[str], data: dict[str, Any], outputs: Outputs, models: Sequence[str], **options: Any
) -> None:
    """Fit each model with and without register CIC, test for it, and give the best fit's profile intervals.

    A bias or read noise given with --fix adds fits that hold it, beside the free ones. Q cannot be fixed.
    """
    outputs.check_with_frames(files, data)
    hist = common.read_histogram(files, data)
    with common.fitting():
        comparison = jaxcic.compare(hist, models=models or MODELS, **options)
    outputs.show(comparison, lambda path: jaxcic.plot_fit(comparison.best, path, others=comparison.rivals))
    if outputs.report is not None:
        jaxcic.write_report(comparison.best, outputs.report, comparison=comparison)
    common.finish(comparison.valid)


@click.command()
@common.files_argument
@common.model_options
@_method_option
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
@_output_options
@click.option("--trace-plot", metavar="PATH", help="Save a plot of each chain's path.")
@click.option("--predictive-plot", metavar="PATH", help="Save a plot of the pixels against the posterior.")
@data_options
def sample(
    files: Sequence[str],
    outputs: Outputs,
    save_draws: str | None,
    trace_plot: str | None,
    predictive_plot: str | None,
    data: dict[str, Any],
    **settings: Any,
) -> None:
    """Draw from the posterior of the camera's parameters with NUTS. --plot gives the corner plot."""
    outputs.check_with_frames(files, data, save_draws, plots=[trace_plot, predictive_plot])
    hist = common.read_histogram(files, data)
    posterior = jaxcic.sample(hist, progress=sys.stderr.isatty(), **settings)
    outputs.show(posterior)
    if save_draws is not None:
        posterior.save_draws(save_draws)
    plots = {"plot_corner": outputs.plot, "plot_trace": trace_plot, "plot_predictive": predictive_plot}
    for name, path in plots.items():
        if path is not None:
            getattr(jaxcic, name)(posterior, path)
    if outputs.report is not None:
        jaxcic.write_report(posterior, outputs.report)
    common.finish(posterior.valid)


@click.command()
@click.argument("sets", nargs=-1, required=True, metavar="SET...")
@click.option(
    "--share", default="gain", show_default=True, metavar="NAME,...", help="Parameters with one value."
)
@click.option("--flux-per-frame", is_flag=True, help="Give every frame its own flux.")
@click.option("--dark-current", is_flag=True, help="Split the darks' flux into dark current and CIC.")
@click.option("--exposures", callback=number_list, metavar="S,...", help="Each set's exposure, for the same.")
@click.option("--save-calibration", metavar="PATH", help="Save the first set's result as a fit's JSON.")
@common.model_options
@output_options("verbose", "json")
@data_options
def joint(
    sets: Sequence[str],
    data: dict[str, Any],
    share: str,
    dark_current: bool,
    exposures: list[float] | None,
    save_calibration: str | None,
    outputs: Outputs,
    **options: Any,
) -> None:
    """Fit data sets together. Each SET is one file, one folder or one quoted glob."""
    outputs.check_with_frames(sets, data, save_calibration)
    histograms = [common.read_histogram([each], data) for each in sets]
    shared = [name.strip() for name in share.split(",") if name.strip()]
    with common.fitting():
        result = jaxcic.fit_joint(histograms, share=shared, **options)
    if result.valid and (dark_current or exposures):
        outputs.show(result, dark_current=jaxcic.dark_current(result, exposures))
    else:
        outputs.show(result)
    if save_calibration is not None:
        result.fits[0].save(save_calibration)
    common.finish(result.valid)


@click.command("hot-stages")
@common.files_argument
@click.option("--most", type=int, default=2, show_default=True, help="The most hot stages to fit.")
@click.option(
    "--significance", type=float, default=0.01, show_default=True, help="The p-value that adds one."
)
@common.stages_option
@common.fix_option
@output_options("json", "plot")
@data_options
def hot_stages(files: Sequence[str], data: dict[str, Any], outputs: Outputs, **options: Any) -> None:
    """Search dark frames for stages of the register that make more charge than the rest."""
    outputs.check_with_frames(files, data)
    hist = common.read_histogram(files, data)
    with common.fitting():
        search = jaxcic.find_hot_stages(hist, **options)
    outputs.show(search, lambda path: jaxcic.plot_hot_stages(search, path))
    common.finish(search.valid)
