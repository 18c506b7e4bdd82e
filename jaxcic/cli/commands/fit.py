"""The commands that fit frames: `fit`, `compare`, `sample`, `joint`, `hot-stages` and `transfer`.

Register CIC is clock-induced charge made inside the gain register, and a scene is unevenly lit frames. The
"paper" model is the one that Ludwick published. `deliver` prints and saves a result, and then exits.
"""

import sys
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import click

import jaxcic
from jaxcic.cli.common import FILES, FIX, MODEL_OPTIONS, SETS, STAGES, progress_bar
from jaxcic.cli.data_options import DATA_OPTIONS, PIXEL_OPTIONS, READ_OPTIONS, pop_data
from jaxcic.cli.outputs import JSON, VERBOSE, Output, deliver, plot_option, result_command
from jaxcic.cli.parsing import Option, number_list
from jaxcic.params import METHODS, MODELS

# The fit rescales its parameters, so one rate suits any camera. L-BFGS has a line search, and needs none.
_LEARNING_RATES = {"lbfgs": None, "adam": 0.1, "sgd": 0.7}
_METHOD = Option(
    "--method",
    "'direct' computes the paper model by its published formulas, far more slowly.",
    type=click.Choice(METHODS),
    default="fast",
)
_REPORT_HELP = "Save a self-contained HTML report."
_REPORT = Output("--report", _REPORT_HELP, lambda result, path: jaxcic.write_report(result, path))


def _histogram(files: Sequence[str], data: dict[str, Any]) -> "jaxcic.Histogram":
    with progress_bar("reading", "frames", delay=1) as advance:
        return jaxcic.Histogram.from_files(files, progress=advance, **data)


def _with_progress(fit_function: Callable[..., Any], histograms: Any, **options: Any) -> Any:
    from jaxcic.fitting.solving import on_step

    with progress_bar("fitting", "steps") as advance:
        steps = count(1)
        token = on_step.set(lambda: advance(next(steps), None))
        try:
            return fit_function(histograms, **options)
        finally:
            on_step.reset(token)


@result_command(
    FILES,
    *MODEL_OPTIONS,
    _METHOD,
    Option(
        "--optimizer",
        "Fisher scoring, or another of optax's optimisers.",
        type=click.Choice(["scoring", *_LEARNING_RATES]),
        default="scoring",
    ),
    VERBOSE,
    JSON,
    plot_option("plot_fit"),
    _REPORT,
    *DATA_OPTIONS,
)
def fit(files: Sequence[str], optimizer: str, **options: Any) -> None:
    """Fit gain, flux, register CIC, read noise and bias to darks or any scene, by maximum likelihood."""
    hist = _histogram(files, pop_data(options))
    if optimizer != "scoring":
        import optax

        options["optimizer"] = getattr(optax, optimizer)(_LEARNING_RATES[optimizer])
    deliver(_with_progress(jaxcic.fit, hist, **options))


@result_command(
    FILES,
    Option(
        "--model", "Repeat for several. Default: all.", "models", type=click.Choice(MODELS), multiple=True
    ),
    STAGES,
    FIX,
    Option("--level", "Confidence level of the intervals.", default=0.95),
    VERBOSE,
    JSON,
    Output(
        "--plot", "Plot the fits.", lambda fits, path: jaxcic.plot_fit(fits.best, path, others=fits.rivals)
    ),
    Output(
        "--report", _REPORT_HELP, lambda fits, path: jaxcic.write_report(fits.best, path, comparison=fits)
    ),
    *DATA_OPTIONS,
)
def compare(files: Sequence[str], models: Sequence[str], **options: Any) -> None:
    """Fit each model with and without register CIC, test for it, and give the best fit's profile intervals.

    A bias or read noise given with --fix adds fits that hold it, beside the free ones. Register CIC cannot
    be fixed.
    """
    hist = _histogram(files, pop_data(options))
    deliver(_with_progress(jaxcic.compare, hist, models=models or MODELS, **options))


@result_command(
    FILES,
    *MODEL_OPTIONS,
    _METHOD,
    Option("--chains", "Chains, run in parallel.", type=click.IntRange(1), default=4),
    Option("--draws", "Draws from each chain. Default: until 1000 are effective.", type=click.IntRange(10)),
    Option("--warmup", "The most tuning iterations.", type=click.IntRange(50), default=200),
    Option("--seed", type=click.IntRange(0), default=0),
    VERBOSE,
    JSON,
    Output("--save-draws", "Save the draws as an npz file.", lambda result, path: result.save_draws(path)),
    plot_option("plot_corner", what="the corner plot"),
    plot_option("plot_trace", "--trace-plot", "a plot of each chain's path"),
    plot_option("plot_predictive", "--predictive-plot", "a plot of the pixels against the posterior"),
    _REPORT,
    *DATA_OPTIONS,
)
def sample(files: Sequence[str], **options: Any) -> None:
    """Draw from the posterior of the camera's parameters with NUTS."""
    hist = _histogram(files, pop_data(options))
    deliver(jaxcic.sample(hist, progress=sys.stderr.isatty(), **options))


@result_command(
    SETS,
    Option("--share NAME,...", "Parameters with one value.", default="gain"),
    Option("--flux-per-frame", "Give every frame its own flux.", is_flag=True),
    Option("--dark-current", "Split the darks' flux into dark current and CIC.", is_flag=True),
    Option("--exposures S,...", "Each set's exposure; implies --dark-current.", type=number_list),
    *MODEL_OPTIONS,
    VERBOSE,
    JSON,
    Output(
        "--save-calibration",
        "Save the first set's fit as JSON.",
        lambda joint, path: joint.fits[0].save(path),
    ),
    *DATA_OPTIONS,
)
def joint(sets: Sequence[str], share: str, dark_current: bool, exposures: Any, **options: Any) -> None:
    """Fit data sets together. Each SET is one file, one folder or one quoted glob."""
    data = pop_data(options)
    histograms = [_histogram([name], data) for name in sets]
    shared = [name.strip() for name in share.split(",") if name.strip()]
    result = _with_progress(jaxcic.fit_joint, histograms, share=shared, **options)
    if result.valid and (dark_current or exposures):
        deliver(result, dark_current=jaxcic.dark_current(result, exposures))
    deliver(result)


@result_command(
    FILES,
    Option("--most", "The most hot stages to fit.", default=2),
    Option("--significance", "The p-value below which a hot stage is added.", default=0.01),
    STAGES,
    FIX,
    JSON,
    plot_option("plot_hot_stages"),
    *DATA_OPTIONS,
)
def hot_stages(files: Sequence[str], **options: Any) -> None:
    """Search dark frames for stages of the register that make more charge than the rest."""
    hist = _histogram(files, pop_data(options))
    deliver(_with_progress(jaxcic.find_hot_stages, hist, **options))


@result_command(
    FILES,
    Option("--dark FILE", "Darks or a bias map. May be repeated.", "darks", multiple=True),
    Option(
        "--commanded G,...",
        "Commanded gain of all the files, or of each argument. Default: from headers, else from names.",
        type=number_list,
    ),
    Option("--exposures S,...", "In seconds, given and found like --commanded.", type=number_list),
    Option(
        "--amplifier",
        "The output of the flats at gain 1, where no header says.",
        type=click.Choice(["EM", "conventional"], case_sensitive=False),
    ),
    JSON,
    plot_option("plot_transfer"),
    *PIXEL_OPTIONS,
    *READ_OPTIONS,
)
def transfer(files: tuple[str, ...], **options: Any) -> None:
    """Measure e-/DN, read noise, full scale and linearity from flats taken with no multiplication.

    Give two frames or more at each of several levels, or three or more of one steady uneven scene. Add the
    same light at higher commanded gains to measure those gains too.
    """
    data = pop_data(options)
    deliver(jaxcic.transfer(files, **options, **data))
