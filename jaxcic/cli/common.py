"""The options and progress bars that several commands share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from jaxcic.cli.parsing import Option, assignments
from jaxcic.params import DEFAULT_STAGES, MODELS

CALIBRATION_HELP = "A fit's JSON, or a posterior's draws."
FILES = click.Argument(["files"], nargs=-1, required=True, metavar="FILE...")
SETS = click.Argument(["sets"], nargs=-1, required=True, metavar="SET...")  # Each is a file, folder or glob.
STAGES = Option("--stages M", "Length of the gain register.", default=DEFAULT_STAGES)
# A stage of the gain register makes a charge with chance Q (register_cic), and doubles one with chance P.
# cic_ratio is Q/P, and cic_per_flux is its rise for each electron of flux.
FIX = Option(
    "--fix NAME=VALUE",
    "Hold bias, read_noise, register_cic, gain, flux, bias_dn, read_noise_dn, gain_dn, cic_ratio "
    "or cic_per_flux. May be repeated.",
    multiple=True,
    callback=assignments(lambda name: name.replace("-", "_"), "gain_dn=10.5"),
)
MODEL_OPTIONS = [
    Option("--model", "Model of the gain register.", type=click.Choice(MODELS), default="exact"),
    STAGES,
    FIX,
]
THRESHOLD = Option("--threshold DN", "Count raw values above this.", "threshold_dn", type=float)


@contextmanager
def progress_bar(title: str, unit: str, **settings: Any) -> Iterator[Callable[[int, int | None], None]]:
    """Yield a function of (done, total) that moves a progress bar, which shows only on a terminal."""
    from tqdm import tqdm

    with tqdm(desc=title, unit=f" {unit}", leave=False, disable=None, **settings) as bar:

        def advance(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance
