"""The `jaxcic` command. Subcommands load when called, so that `--help` imports nothing heavy."""

import gc
import sys
from importlib import import_module
from typing import Any

import click

from jaxcic.errors import InputError
from jaxcic.version import __version__

# Each lives in the module of its name, as `command`.
_COMMANDS = {
    "demo": "Simulate a frame, fit every model, and plot.",
    "simulate": "Write frames simulated stage by stage.",
    "info": "Show what is in files, and what their headers say.",
    "fit": "Fit gain, flux, register CIC, read noise and bias.",
    "compare": "Compare the models, and test for register CIC.",
    "sample": "Draw from the posterior with NUTS.",
    "joint": "Fit several data sets with shared parameters.",
    "gain-curve": "Measure real against commanded gain.",
    "hot-stages": "Search the register for hot stages.",
    "campaign": "Fit many files, frames or groups into one table.",
    "transfer": "Measure e-/DN by photon transfer, from flats.",
    "threshold": "Choose a photon-counting threshold.",
    "count": "Turn a stack of frames into a flux map.",
    "dark-map": "Map dark current and CIC from darks at several exposures.",
    "photons": "Turn a movie into electrons, frame by frame.",
    "snr": "Predict signal-to-noise ratios and plan exposures.",
    "export": "Write calibrations for Picasso, corgidrp and others.",
}


class _Unusable(click.ClickException):
    exit_code = 2


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return import_module(f"jaxcic.cli.commands.{cmd_name.replace('-', '_')}").command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _Unusable(str(error)) from error
        except MemoryError as error:
            raise _Unusable("out of memory; use fewer frames or a smaller --region") from error


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxcic")
def cli() -> None:
    """Calibrate an EMCCD camera from raw frames: darks, or any movie.

    Exit status: 0 for a valid result, 1 for a result that is not valid, 2 for unusable input.
    """


def main() -> None:
    from jaxcic.cli.cache import use_compilation_cache

    use_compilation_cache()
    # Imports make half a million objects that never become garbage, and searching them is slow.
    gc.set_threshold(1_000_000)
    for stream in (sys.stdout, sys.stderr):
        # Old Windows consoles cannot show e⁻ or χ², which is no reason to fail.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # Patterns are ours to expand: a quoted one is one data set to `joint`.
    try:
        cli(prog_name="jaxcic", windows_expand_args=False)
    finally:
        gc.freeze()
