"""The `jaxcic` command. Subcommands load when called, so that `--help` imports nothing heavy."""

import gc
import os
import sys
import traceback
from importlib import import_module
from typing import Any

import click

from jaxcic.cli import status
from jaxcic.cli.cache import use_compilation_cache
from jaxcic.errors import InputError
from jaxcic.formatting import SPELL_OUT
from jaxcic.version import __version__

# Each command's module in `commands/`, and its line in the help.
_COMMANDS = {
    "demo": ("simulate", "Simulate a frame, fit every model, and plot."),
    "simulate": ("simulate", "Write frames simulated stage by stage."),
    "info": ("info", "Show what is in files, and what their headers say."),
    "fit": ("fit", "Fit gain, flux, register CIC, read noise and bias."),
    "compare": ("fit", "Compare the models, and test for register CIC."),
    "sample": ("fit", "Draw from the posterior with NUTS."),
    "joint": ("fit", "Fit several data sets with shared parameters."),
    "gain-curve": ("saved_fits", "Measure real against commanded gain."),
    "hot-stages": ("fit", "Search the register for hot stages."),
    "campaign": ("campaign", "Fit many files, frames or groups into one table."),
    "transfer": ("fit", "Measure e-/DN by photon transfer, from flats."),
    "threshold": ("saved_fits", "Choose a photon-counting threshold."),
    "count": ("movies", "Turn a stack of frames into a flux map."),
    "dark-map": ("movies", "Map dark current and CIC from darks at several exposures."),
    "photons": ("movies", "Turn a movie into electrons, frame by frame."),
    "snr": ("saved_fits", "Predict signal-to-noise ratios and plan exposures."),
    "export": ("saved_fits", "Write calibrations for Picasso, corgidrp and others."),
}


class _Unusable(click.ClickException):
    exit_code = status.UNUSABLE_INPUT


class _LazyGroup(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        for stream in (sys.stdout, sys.stderr):
            # A console that cannot show e⁻ or χ² gets e- and chi2.
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors=SPELL_OUT)
        return super().main(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = import_module(f"jaxcic.cli.commands.{_COMMANDS[cmd_name][0]}")
        return getattr(module, cmd_name.replace("-", "_"))

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, text) for name, (_, text) in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command, giving each failure a status other than 1, which marks an unreliable result."""
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _Unusable(str(error)) from error
        except MemoryError as error:
            raise _Unusable("out of memory; use fewer frames or a smaller --region") from error
        except (click.ClickException, click.exceptions.Exit):
            raise
        except (KeyboardInterrupt, click.Abort):
            click.echo("\ninterrupted", err=True)
            ctx.exit(status.INTERRUPTED)
        except BrokenPipeError:
            # Otherwise Python fails again when it flushes the stream at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(status.OUTPUT_CLOSED)
        except Exception:
            traceback.print_exc()
            click.echo("Internal error: jaxcic failed, which says nothing about the data.", err=True)
            ctx.exit(status.INTERNAL_ERROR)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxcic")
def cli() -> None:
    """Calibrate an EMCCD camera from raw frames: darks, or any movie.

    Exit status: 0 for a valid result, 1 for a result that is not valid, 2 for unusable input, 3 for an
    internal error.
    """


def main() -> None:
    use_compilation_cache()
    # Frames are spread over the cores, and BLAS threads that wait for a core make small solves far slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make half a million objects that stay alive, and the garbage collector is slow to scan them.
    gc.set_threshold(1_000_000)
    # Click must not expand glob patterns, since `joint` pools the files of each pattern into one data set.
    try:
        cli(prog_name="jaxcic", windows_expand_args=False)
    finally:
        # Spares the interpreter a search for garbage as it shuts down.
        gc.freeze()
