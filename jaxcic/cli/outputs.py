"""Where a command's result goes: the terminal, JSON, a plot and a report. All are checked before any work."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from jaxcic.cli.parsing import Decorator, grouped
from jaxcic.errors import InputError
from jaxcic.output import check_output
from jaxcic.results.documents import json_text, write_json

_OPTIONS: dict[str, dict[str, Any]] = {
    "verbose": {"short": "-v", "is_flag": True, "help": "Show the error budget and the tests."},
    "json": {"metavar": "PATH", "help": "Write JSON; '-' prints it, and nothing else."},
    "plot": {"metavar": "PATH", "help": "Save a plot (.png, .pdf or .svg)."},
    "report": {"metavar": "PATH", "help": "Save a self-contained HTML report."},
}
# The options that may name a file to be read, which no output may replace.
_INPUT_OPTIONS = ["master_bias", "mask", "nonlinearity", "e_per_dn", "calibration", "dark_map", "flat"]
_INPUT_OPTIONS += ["flux_map", "sites", "bright", "dark"]


def output_options(*names: str) -> Decorator:
    """Add the options for these fields of `Outputs`, which the command receives as `outputs`."""
    return grouped("outputs", {name: _OPTIONS[name] for name in names}, lambda given: Outputs(**given))


@dataclass(frozen=True)
class Outputs:
    """The paths that the user gave, or None. A `json` of "-" stands for standard output."""

    verbose: bool = False
    json: str | None = None
    plot: str | None = None
    report: str | None = None

    def check(self, inputs: Sequence[Any], *paths: str | None, plots: Iterable[str | None] = ()) -> None:
        """Refuse any output that cannot be written, is an input, or is named twice. `paths` adds others."""
        figures = [path for path in (self.plot, *plots) if path is not None]
        named = [path for path in (*paths, self.json, self.report, *figures) if path not in (None, "-")]
        for number, path in enumerate(named):
            check_output(path, inputs)
            if any(Path(path).resolve() == Path(other).resolve() for other in named[:number]):
                raise InputError(f"{path}: is named for two outputs")
        for path in figures:
            from jaxcic.report.figures import figure_format

            figure_format(path)

    def check_with_frames(
        self, files: Sequence[str], data: dict[str, Any], *paths: str | None, plots: Iterable[str | None] = ()
    ) -> None:
        """Run `check` for a command that reads frames, some of whose options in `data` name files too."""
        from jaxcic.readers import expand_paths

        named = [data[name] for name in _INPUT_OPTIONS if isinstance(data.get(name), str)]
        self.check([*expand_paths(files), *named], *paths, data.get("save_mask"), plots=plots)

    def show(self, result: Any, draw: Callable[[str], object] | None = None, **more: Any) -> None:
        """Print a result and any `more`, write them as JSON, and call `draw` with the plot's path."""
        results = [result, *more.values()]
        if self.json != "-":
            click.echo("\n\n".join(each.table(self.verbose) for each in results), sys.stdout)
        if self.json is not None:
            self.write_json(result.to_dict() | more)
        # The heading gives the cause of a refusal, so that is repeated only if standard error is read apart.
        heading_seen = self.json != "-" and _streams_coincide()
        for each in results:
            warn(*(each._untold_warnings() if heading_seen else each.warnings))
        if draw is not None and self.plot is not None:
            draw(self.plot)

    def write_json(self, values: dict[str, Any]) -> None:
        if self.json == "-":
            click.echo(json_text(values), nl=False)
        elif self.json is not None:
            write_json(values, self.json)


def _streams_coincide() -> bool:
    """Return whether standard output and standard error go to the same terminal, pipe or file."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def warn(*texts: str) -> None:
    for text in texts:
        # Unless it is given the stream, click writes UTF-8 to one that is ASCII.
        click.echo(f"warning: {text}", sys.stderr)
