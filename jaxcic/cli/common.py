"""Options and output shared by the commands that fit."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxcic.errors import InputError
from jaxcic.output import check_output
from jaxcic.params import DEFAULT_STAGES, METHODS, MODELS

if TYPE_CHECKING:
    from jaxcic.histogram.public import Histogram

Command = Callable[..., Any]


def _parse_fix(ctx: click.Context, param: click.Parameter, texts: Sequence[str]) -> dict[str, float]:
    fix = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        name = name.replace("-", "_")
        if name in fix:
            raise click.BadParameter(f"{name} is given twice")
        try:
            fix[name] = float(value)
        except ValueError:
            raise click.BadParameter(f"{text!r} is not NAME=VALUE, as in gain_dn=10.5") from None
    return fix


def number_list(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers, as in 5,25,100") from None


files_argument = click.argument("files", nargs=-1, required=True, metavar="FILE...")
model_option = click.option("--model", type=click.Choice(MODELS), default="exact", show_default=True)
method_option = click.option(
    "--method",
    type=click.Choice(METHODS),
    default="fast",
    show_default=True,
    help="'direct' computes the paper model by its published formulas, far more slowly.",
)
stages_option = click.option(
    "--stages", type=int, default=DEFAULT_STAGES, show_default=True, help="Length of the gain register."
)
fix_option = click.option(
    "--fix",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parse_fix,
    help="Hold bias, read_noise, register_cic, gain, flux, bias_dn, read_noise_dn, gain_dn, cic_ratio "
    "or cic_per_flux. May be repeated.",
)
json_option = click.option(
    "--json", "json_path", metavar="PATH", help="Write JSON; '-' prints it, and nothing else."
)
plot_option = click.option("--plot", "plot_path", metavar="PATH", help="Save a plot (.png, .pdf or .svg).")
report_option = click.option(
    "--report", "report_path", metavar="PATH", help="Save a self-contained HTML report."
)


def model_options(command: Command) -> Command:
    """Add `model`, `stages` and `fix`."""
    return model_option(stages_option(fix_option(command)))


def output_options(command: Command) -> Command:
    """Add `json_path`, `plot_path` and `report_path`."""
    return json_option(plot_option(report_option(command)))


def input_files(files: Sequence[str], data: dict[str, Any]) -> list[Path]:
    """Every file that a command will read: its arguments, and those that its options name."""
    from jaxcic.readers import expand_paths

    named = (data.get(name) for name in ("master_bias", "mask", "nonlinearity", "e_per_dn"))
    return [*expand_paths(files), *(Path(each) for each in named if isinstance(each, str))]


def check_outputs(inputs: Iterable[Any], *paths: str | None, plot_path: str | None = None) -> None:
    """Before any work, refuse outputs that cannot be written, are inputs, or are the same file."""
    inputs = list(inputs)
    named = [path for path in (*paths, plot_path) if path is not None and path != "-"]
    for number, path in enumerate(named):
        check_output(path, inputs)
        if any(Path(path).resolve() == Path(other).resolve() for other in named[:number]):
            raise InputError(f"{path}: is named for two outputs")
    if plot_path is not None:
        from jaxcic.report.figures import figure_format

        figure_format(plot_path)


def read_histogram(files: Sequence[str], data: dict[str, Any]) -> "Histogram":
    """`Histogram.from_files`, with a progress bar on a terminal if reading takes a while."""
    from jaxcic.histogram.public import Histogram

    if not sys.stderr.isatty():
        return Histogram.from_files(files, **data)
    from tqdm import tqdm

    with tqdm(desc="reading", unit=" frames", delay=1, leave=False) as bar:

        def advance(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        return Histogram.from_files(files, progress=advance, **data)


@contextmanager
def fitting() -> Iterator[None]:
    """Count the steps of the fits inside, on a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    with tqdm(desc="fitting", unit=" steps", leave=False) as bar:
        from jaxcic.fitting.solving import on_step

        token = on_step.set(bar.update)
        try:
            yield
        finally:
            on_step.reset(token)


def show(text: str, values: Any, warnings: Iterable[str], json_path: str | None) -> None:
    """Print a table and write JSON, or print the JSON alone. Warnings go to standard error."""
    from jaxcic.results.documents import json_text, write_json

    if json_path == "-":
        click.echo(json_text(values), nl=False)
    else:
        click.echo(text)
        if json_path is not None:
            write_json(values, json_path)
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)


def finish(valid: bool) -> None:
    """Exit with status 0 for a valid result and 1 otherwise."""
    click.get_current_context().exit(0 if valid else 1)
