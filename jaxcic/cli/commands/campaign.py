"""`jaxcic campaign`: many separate fits, written to one table."""

import gc
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

import jaxcic
from jaxcic.cli import status
from jaxcic.cli.common import FILES, MODEL_OPTIONS, progress_bar
from jaxcic.cli.data_options import DATA_OPTIONS, pop_data
from jaxcic.cli.outputs import check_outputs, warn
from jaxcic.cli.parsing import Option
from jaxcic.errors import InputError

_ERRORS_SHOWN = 10


@click.command(
    params=[
        FILES,
        Option("--out TABLE", "The table to write (.csv or .ecsv).", required=True),
        Option("--per", "What a row fits.", type=click.Choice(["file", "frame"]), default="file"),
        Option("--group-by KEY", "Pool the files that agree in this keyword.", multiple=True),
        Option("--header KEY", "Copy this keyword into the table.", multiple=True),
        Option("--tiles ROWSxCOLUMNS", "Fit each tile of this grid, as for a chip with several amplifiers."),
        Option("--plot [PATH]", "Plot the drift; by default to TABLE as .png.", is_flag=False, flag_value=""),
        Option("--overwrite", "Replace a table that is not this campaign's.", is_flag=True),
        Option("--scheduler ADDRESS", "Run on this Dask scheduler's workers."),
        Option(
            "--threads N",
            "Fits at once without Dask. Default: 2, or 1 with --per frame.",
            type=click.IntRange(1),
        ),
        *MODEL_OPTIONS,
        *DATA_OPTIONS,
    ]
)
def campaign(files: tuple[str, ...], out: str, plot: str | None, **options: Any) -> None:
    """Fit each file, frame or group of files, into one table.

    The same command resumes an interrupted run, and adds new files to a finished one.

    Exit status: 0 if every row is valid, 1 if some are not, 2 if nothing could be fitted, 3 if a fit ended in
    an internal error, 130 if interrupted.
    """
    from jaxcic.batch.labels import column_of
    from jaxcic.batch.plan import file_jobs
    from jaxcic.batch.recipe import Recipe
    from jaxcic.batch.run import begin
    from jaxcic.batch.table import check_table_name

    overwrite, scheduler, threads = (options.pop(name) for name in ("overwrite", "scheduler", "threads"))
    data = pop_data(options)
    recipe, jobs = Recipe(**options, **data), file_jobs(files)
    check_table_name(Path(out))
    plot = str(Path(out).with_suffix(".png")) if plot == "" else plot  # A bare --plot gives "".
    check_outputs([*(job.paths[0] for job in jobs), *recipe.reference_files], out=out, plot=plot)
    # `main` all but turns off the garbage collector, to start sooner. A long run needs it back on.
    gc.set_threshold(10_000)
    with begin(jobs, Path(out), recipe, overwrite) as work:
        warn(*work.notes)
        done_before, total = work.done, len(work.jobs)
        try:
            with progress_bar("fitting", "fits", total=total, initial=done_before) as advance:
                table = work.run(scheduler, threads, advance, warn)
        except KeyboardInterrupt:
            click.echo(f"interrupted after {work.done} of {total}; run the same command to resume", err=True)
            sys.exit(status.INTERRUPTED)
        counts = _report_rows(table.rows())
        click.echo(f"{out}: {_summary(counts, done_before)}")
        if counts["failed"] == counts["rows"] and not counts["internal"]:
            raise InputError("nothing could be fitted")
        if plot is not None:
            against = column_of(recipe.group_by[0]) if len(recipe.group_by) == 1 else None
            jaxcic.plot_drift(table.as_astropy(), plot, against=against)
    if counts["internal"]:
        sys.exit(status.INTERNAL_ERROR)
    sys.exit(0 if counts["valid"] == counts["rows"] else 1)


def _report_rows(rows: Iterable[dict[str, Any]]) -> Counter[str]:
    """Count the rows by outcome, and show the first errors. "internal" marks a failure of jaxcic itself."""
    counts: Counter[str] = Counter()
    for row in rows:
        counts["rows"] += 1
        counts["failed" if "error" in row else "valid" if row["valid"] else "not valid"] += 1
        counts["with warnings"] += "warnings" in row
        counts["internal"] += "internal" in row
        if "error" in row and counts["failed"] <= _ERRORS_SHOWN:
            frame = f" (frame {row['frame']})" if "frame" in row else ""
            tile = f" (tile {row['tile_row']}, {row['tile_column']})" if "tile_row" in row else ""
            click.echo(f"error: {row['error']}{frame}{tile}", err=True)
    if counts["failed"] > _ERRORS_SHOWN:
        click.echo(f"error: and {counts['failed'] - _ERRORS_SHOWN} more, which are in the table", err=True)
    return counts


def _summary(counts: Counter[str], done_before: int) -> str:
    outcomes = ", ".join(
        f"{counts[name]} {name}" for name in ("valid", "not valid", "failed") if counts[name]
    )
    extras = {"with warnings": counts["with warnings"], "from earlier runs": done_before}
    rows = "1 row" if counts["rows"] == 1 else f"{counts['rows']} rows"
    return "; ".join([f"{rows}, {outcomes}", *(f"{count} {name}" for name, count in extras.items() if count)])
