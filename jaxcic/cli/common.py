"""What the commands share: options, progress bars and the exit status of a verdict."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

import jaxcic
from jaxcic.cli.parsing import assignments, stacked
from jaxcic.params import DEFAULT_STAGES, MODELS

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
    """Show a progress bar for the fits that are made within this context, on a terminal."""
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


def finish(valid: bool) -> None:
    """Exit with status 0 for a valid result and 1 otherwise."""
    click.get_current_context().exit(0 if valid else 1)
