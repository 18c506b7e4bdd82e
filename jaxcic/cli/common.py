"""Options and output shared by the commands that fit."""

import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxcic.errors import InputError
from jaxcic.output import check_output
from jaxcic.params import DEFAULT_STAGES, MODELS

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
stages_option = click.option(
    "--stages", type=int, default=DEFAULT_STAGES, show_default=True, help="Length of the gain register."
)
fix_option = click.option(
    "--fix",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parse_fix,
    help="Hold bias, read_noise, register_cic, gain, flux, bias_dn, read_noise_dn, gain_dn or cic_ratio.",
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
    """Every file that a command will read: its arguments, and any master bias or mask."""
    from jaxcic.readers import expand_paths

    return [*expand_paths(files), *(Path(data[name]) for name in ("master_bias", "mask") if data.get(name))]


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
        return Histogram.from_files(files, progress=lambda *_: bar.update(), **data)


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
