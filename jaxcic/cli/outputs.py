"""Where a command's result goes: the terminal, JSON, plots and a report. All are checked before any work."""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import click

import jaxcic
from jaxcic.cli.parsing import Option
from jaxcic.errors import InputError
from jaxcic.output import check_output, refuse_foreign_file
from jaxcic.results.documents import json_text, write_json

# The parameters that name files to be read, which no output may replace. Frames may be folders or patterns.
_FRAME_INPUTS = ("files", "sets", "darks")
_OTHER_INPUTS = ("calibration", "fit_json", "fits", "e_per_dn", "master_bias", "mask", "nonlinearity")
_MAP_INPUTS = ("dark_map", "flat", "flux_map", "sites", "bright", "dark")


class Output(Option):
    """An option that names a file. `deliver` writes the file by calling `write(result, path)`."""

    def __init__(self, usage: str, help: str, write: Callable[[Any, str], object]) -> None:
        super().__init__(f"{usage} PATH", help)
        self.write = write


def plot_option(function: str, flag: str = "--plot", what: str = "a plot") -> Output:
    """Return the option that calls this plotting function of jaxcic, which is imported only then."""
    text = f"Save {what} (.png, .pdf or .svg)."
    return Output(flag, text, lambda result, path: getattr(jaxcic, function)(result, path))


VERBOSE = Option("-v --verbose", "Show the error budget and the tests.", is_flag=True)
JSON = Option("--json PATH", "Write JSON; '-' prints it, and nothing else.")


class _ResultCommand(click.Command):
    def invoke(self, ctx: click.Context) -> Any:
        """Check the output paths, then call the function without the options that `deliver` handles."""
        written = [str(option.name) for option in self.params if isinstance(option, Output)]
        outputs = {name: ctx.params.get(name) for name in ("out", "save_mask", "json", *written)}
        inputs = _named_files(ctx.params, (*_OTHER_INPUTS, *_MAP_INPUTS))
        if frames := _named_files(ctx.params, _FRAME_INPUTS):
            from jaxcic.readers import expand_paths

            inputs += expand_paths(frames)
        check_outputs(inputs, **outputs)
        handled = ("verbose", "json", *written)
        assert self.callback is not None
        return self.callback(**{name: value for name, value in ctx.params.items() if name not in handled})


def result_command(*parameters: click.Parameter) -> Callable[[Callable[..., None]], click.Command]:
    """Declare a command whose function ends by handing its result to `deliver`."""
    return click.command(cls=_ResultCommand, params=list(parameters))


def _named_files(values: dict[str, Any], names: Sequence[str]) -> list[Any]:
    given = (value if isinstance(value, tuple) else [value] for value in map(values.get, names))
    return [path for paths in given for path in paths if isinstance(path, str)]


def check_outputs(inputs: Sequence[Any], **outputs: str | None) -> None:
    """Refuse any output that cannot be written, is an input, or is named twice. The keys are option names."""
    paths = [path for path in outputs.values() if path is not None and path != "-"]
    for number, path in enumerate(paths):
        check_output(path, inputs)
        if any(Path(path).resolve() == Path(other).resolve() for other in paths[:number]):
            raise InputError(f"{path}: is named for two outputs")
    input_endings = {Path(each).suffix for each in inputs}
    for name, given in outputs.items():
        # If a name is forgotten, as in `--json *.npy`, the shell puts a file of frames in its place.
        # Each command checks its own --out, which takes only certain endings.
        if given is not None and name != "out" and Path(given).suffix in input_endings - {""}:
            refuse_foreign_file(Path(given))
        if name.endswith("plot") and given is not None:
            from jaxcic.report.figures import figure_format

            figure_format(given)


def deliver(result: Any, **more: Any) -> NoReturn:
    """Print a result, write its files, and exit (1 if it is not valid). `more` holds results by JSON key."""
    context = click.get_current_context()
    results, json_path = [result, *more.values()], context.params["json"]
    if json_path != "-":
        verbose = context.params.get("verbose", False)
        click.echo("\n\n".join(part.table(verbose) for part in results), sys.stdout)
    if json_path is not None:
        emit_json(result.to_dict() | more, json_path)
    # A table's heading says why its result is not valid (cannot be trusted), and so does one of the warnings.
    # `_other_warnings` omits that one, so that a reader of both streams does not see it twice.
    heading_seen = json_path != "-" and _stdout_is_stderr()
    for part in results:
        warn(*(part._other_warnings() if heading_seen else part.warnings))
    for option in context.command.params:
        if isinstance(option, Output) and (path := context.params[str(option.name)]) is not None:
            option.write(result, path)
    # A prediction, such as a threshold, has no `valid`, and counts as a success.
    context.exit(0 if getattr(result, "valid", True) else 1)


def emit_json(values: dict[str, Any], path: str) -> None:
    if path == "-":
        click.echo(json_text(values), nl=False)
    else:
        write_json(values, path)


def _stdout_is_stderr() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def warn(*texts: str) -> None:
    for text in texts:
        # Unless it is given the stream, click writes UTF-8 to one that is ASCII.
        click.echo(f"warning: {text}", sys.stderr)
