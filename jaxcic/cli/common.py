"""What the commands share: options, the check of their outputs, progress bars and printing."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import jaxcic
from jaxcic.cli.parsing import assignments, stacked
from jaxcic.errors import InputError
from jaxcic.formatting import SPELL_OUT
from jaxcic.output import check_output
from jaxcic.params import DEFAULT_STAGES, MODELS
from jaxcic.results.documents import json_text, write_json

CALIBRATION_HELP = "A fit's JSON, or a posterior's draws."

files_argument = click.argument("files", nargs=-1, required=True, metavar="FILE...")
stages_option = click.option(
    "--stages", type=int, default=DEFAULT_STAGES, show_default=True, help="Length of the gain register."
)
fix_option = click.option(
    "--fix",
    multiple=True,
    metavar="NAME=VALUE",
    callback=assignments(lambda name: name.replace("-", "_"), "gain_dn=10.5"),
    help="Hold bias, read_noise, register_cic, gain, flux, bias_dn, read_noise_dn, gain_dn, cic_ratio "
    "or cic_per_flux. May be repeated.",
)
model_options = stacked(
    click.option("--model", type=click.Choice(MODELS), default="exact", show_default=True),
    stages_option,
    fix_option,
)
threshold_option = click.option(
    "--threshold", "threshold_dn", type=float, metavar="DN", help="Count raw values above this."
)
json_option = click.option(
    "--json", "json_path", metavar="PATH", help="Write JSON; '-' prints it, and nothing else."
)
verbose_option = click.option("--verbose", "-v", is_flag=True, help="Show the error budget and the tests.")
plot_option = click.option("--plot", "plot_path", metavar="PATH", help="Save a plot (.png, .pdf or .svg).")


def check_outputs(inputs: Sequence[Any], *paths: str | None, plots: Iterable[str | None] = ()) -> None:
    """Before any work, refuse outputs that cannot be written, are inputs, or are the same file."""
    figures = [path for path in plots if path is not None]
    named = [path for path in paths if path is not None and path != "-"] + figures
    for number, path in enumerate(named):
        check_output(path, inputs)
        if any(Path(path).resolve() == Path(other).resolve() for other in named[:number]):
            raise InputError(f"{path}: is named for two outputs")
    for path in figures:
        from jaxcic.report.figures import figure_format

        figure_format(path)


def check_files(
    files: Sequence[str],
    data: dict[str, Any],
    *paths: str | None,
    plots: Iterable[str | None] = (),
    read: Iterable[Any] = (),
) -> None:
    """Run `check_outputs` for a command that reads frames, whose `data` options name files as well.

    `read` holds further values, of which those that are text name inputs.
    """
    from jaxcic.readers import expand_paths

    named = (*read, *(data.get(name) for name in ("master_bias", "mask", "nonlinearity", "e_per_dn")))
    inputs = [*expand_paths(files), *(each for each in named if isinstance(each, str))]
    check_outputs(inputs, *paths, data.get("save_mask"), plots=plots)


def progress_bar(title: str, unit: str, **settings: Any) -> Any:
    """Return a progress bar that shows only on a terminal."""
    from tqdm import tqdm

    return tqdm(desc=title, unit=unit, leave=False, disable=None, **settings)


def read_histogram(files: Sequence[str], data: dict[str, Any]) -> "jaxcic.Histogram":
    """Return `Histogram.from_files`, with a progress bar on a terminal if reading takes a while."""
    if not sys.stderr.isatty():
        return jaxcic.Histogram.from_files(files, **data)
    with progress_bar("reading", " frames", delay=1) as bar:

        def advance(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        return jaxcic.Histogram.from_files(files, progress=advance, **data)


@contextmanager
def fitting() -> Iterator[None]:
    """Count the steps of the fits inside, on a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    with progress_bar("fitting", " steps") as bar:
        from jaxcic.fitting.solving import on_step

        token = on_step.set(bar.update)
        try:
            yield
        finally:
            on_step.reset(token)


def show(result: Any, json_path: str | None, verbose: bool = False, **more: Any) -> None:
    """Print a result and write its JSON, or print the JSON alone. `more` results go in it by name."""
    results = [result, *more.values()]
    if json_path != "-":
        _echo("\n\n".join(each.table(verbose) for each in results))
    if json_path is not None:
        give_json(result.to_dict() | more, json_path)
    # A heading's cause is repeated only for someone who reads standard error alone.
    heading_seen = json_path != "-" and _streams_coincide()
    for each in results:
        warn(*(each._untold_warnings() if heading_seen else each.warnings))


def _streams_coincide() -> bool:
    """Return whether standard output and standard error go to the same terminal, pipe or file."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def _echo(text: str, err: bool = False) -> None:
    """Print the text, spelling out in ASCII any symbol that the stream cannot encode."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    click.echo(text.encode(encoding, SPELL_OUT).decode(encoding), err=err)


def give_json(values: dict[str, Any], json_path: str) -> None:
    if json_path == "-":
        click.echo(json_text(values), nl=False)
    else:
        write_json(values, json_path)


def warn(*texts: str) -> None:
    for text in texts:
        _echo(f"warning: {text}", err=True)


def finish(valid: bool) -> None:
    """Exit with status 0 for a valid result and 1 otherwise."""
    click.get_current_context().exit(0 if valid else 1)
