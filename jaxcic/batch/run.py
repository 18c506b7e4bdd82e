"""Run many fits into one table.

A job is one fit, and a `Recipe` holds the options. The journal is a file beside the table that records each
finished job with a stamp (its files' sizes and times), so that a run can resume and notice changed files.
"""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from jaxcic.batch.cluster import connected, run_on_cluster
from jaxcic.batch.journal import Journal, open_journal
from jaxcic.batch.labels import Row
from jaxcic.batch.plan import Job, file_jobs, plan
from jaxcic.batch.recipe import Recipe, file_digest
from jaxcic.batch.table import JOURNAL_ENDING, CampaignTable, check_table_name, filled_cells
from jaxcic.batch.work import run_locally
from jaxcic.errors import InputError
from jaxcic.frames.parallel import usable_cores
from jaxcic.output import PathLike, check_output, whole_file

if TYPE_CHECKING:
    from astropy.table import Table

Progress = Callable[[int, int], object]
Note = Callable[[str], None]

# Much of a fit runs in Python, where more threads would only wait for the interpreter's lock.
# The fit of a single frame is almost all Python, and even a second thread slows it.
_DEFAULT_THREADS = {"file": 2, "frame": 1}
_REMEDY = "choose another name, or replace it with --overwrite (overwrite=True)"


def campaign(
    paths: PathLike | Iterable[PathLike],
    out: PathLike | None = None,
    *,
    per: str = "file",
    group_by: str | Iterable[str] = (),
    header: str | Iterable[str] = (),
    tiles: str | tuple[int, int] | None = None,
    overwrite: bool = False,
    scheduler: Any = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> "Table":
    """Fit each file, frame or group of files, and return an astropy table with a row for each.

    A file that cannot be used gets a row with its `error`, and the rest go on.

    Args:
        paths: Files, folders or globs.
        out: A .csv or .ecsv file to write. A journal is kept beside it, and the same call made again fits
            only what is missing or has changed.
        per: "file" or "frame".
        group_by: Header keywords. Files that agree in all of them are fitted together.
        header: More keywords to copy into the table.
        tiles: "ROWSxCOLUMNS" or a pair of numbers. The region is divided into that grid, and each tile, such
            as each output of a chip, gets a fit and a row of its own.
        overwrite: Replace a table or journal that is not this campaign's.
        scheduler: A Dask scheduler's address, a cluster or a client, whose workers see the same paths.
        threads: How many fits run at once without Dask. By default 2, or 1 with `per="frame"`.
        progress: Called as `progress(done, total)`, at the start and after each fit.
        options: Those of `fit`: `model`, `fix`, `stages`, `e_per_dn`, and the fields of `DataOptions`.
    """
    recipe = Recipe(per, group_by, header, tiles, **options)
    with ExitStack() as stack:
        path = Path(stack.enter_context(TemporaryDirectory()), "table.csv") if out is None else Path(out)
        work = stack.enter_context(begin(file_jobs(paths), path, recipe, overwrite))
        for text in work.notes:
            warnings.warn(text, stacklevel=2)
        return work.run(scheduler, threads, progress, warnings.warn).as_astropy()


class Campaign:
    """Jobs and their journal.

    Attributes:
        done: How many of the jobs are finished, in earlier runs or in this one.
        notes: What the user should know about the rows that were found in the journal.
    """

    def __init__(self, jobs: list[Job], out: Path, recipe: Recipe, journal: Journal) -> None:
        self.jobs, self._out, self._recipe, self._journal = jobs, out, recipe, journal
        stamps = [journal.stamps.get(journal.key_of(job)) for job in jobs]
        self._waiting = [job for job, stamp in zip(jobs, stamps, strict=True) if stamp != job.stamp]
        self.done, recorded = len(jobs) - len(self._waiting), len(jobs) - stamps.count(None)
        unused = len(journal.stamps) - recorded
        counts = {
            "fits are made again because their files have changed": recorded - self.done,
            "fits in the journal are left out of the table, as this run lacks their files or frames": unused,
            "damaged lines in the journal were passed over": journal.damaged,
        }
        self.notes = [f"{journal.path}: {text}: {count}" for text, count in counts.items() if count]

    def run(
        self, scheduler: Any, threads: int | None, progress: Progress | None, note: Note
    ) -> CampaignTable:
        """Make the fits that the journal lacks, and write the table."""
        if threads is not None and (not isinstance(threads, int) or threads < 1):
            raise InputError(f"threads must be a whole number, 1 or more, not {threads!r}")
        recipe, journal, lock = self._recipe, self._journal, threading.Lock()
        report = progress or (lambda done, total: None)

        def record(job: Job, rows: list[Row]) -> None:
            with lock:
                journal.add(job, [filled_cells(row) for row in rows])
                self.done += 1
                report(self.done, len(self.jobs))

        report(self.done, len(self.jobs))
        if scheduler is None:
            threads = threads or min(usable_cores(), _DEFAULT_THREADS[recipe.per])
            run_locally(self._waiting, recipe, record, threads)
        else:
            with connected(scheduler) as client:
                run_on_cluster(client, self._waiting, recipe, record, note)
        table = CampaignTable(recipe, journal.options or {}, lambda: journal.rows(self.jobs))
        with whole_file(self._out) as scratch:
            table.write(scratch)
            # The digest is recorded before the table is in place, so a killed run can still replace it.
            journal.add_table(file_digest(scratch))
        return table


@contextmanager
def begin(files: list[Job], out: Path, recipe: Recipe, overwrite: bool) -> Iterator[Campaign]:
    """Check the outputs, and resume from the journal if it is this campaign's."""
    check_table_name(out)
    check_output(out, [*(job.paths[0] for job in files), *recipe.reference_files])
    if out.exists() and not out.is_file():
        raise InputError(f"{out}: is not a regular file")
    options = recipe.record()
    with open_journal(out.with_name(out.name + JOURNAL_ENDING)) as journal:
        digest = file_digest(out) if out.exists() else None
        if not overwrite:
            _check_same_campaign(journal, options, files, out, digest)
        if journal.options != options:
            journal.restart(options)
        if digest is not None:
            journal.add_table(digest)
        yield Campaign(plan(files, recipe), out, recipe, journal)


def _check_same_campaign(
    journal: Journal, options: dict[str, Any], files: list[Job], out: Path, digest: str | None
) -> None:
    if journal.foreign:
        raise InputError(f"{journal.path}: is not a journal that this jaxcic can read; {_REMEDY}")
    if digest is not None and digest not in journal.tables:
        raise InputError(
            f"{out}: exists, and was not written by this campaign or was edited since; {_REMEDY}"
        )
    fitted = {name for name, *_ in journal.stamps}
    if not fitted:
        return
    earlier = journal.options or {}
    if changes := [
        f"{name} was {earlier.get(name, 'not given')} and is now {options.get(name, 'not given')}"
        for name in earlier | options
        if earlier.get(name) != options.get(name)
    ]:
        raise InputError(f"{out}: belongs to a campaign with other options ({'; '.join(changes)}); {_REMEDY}")
    if digest is not None and fitted.isdisjoint(journal.key_of(job)[0] for job in files):
        raise InputError(f"{out}: belongs to a campaign of other files; {_REMEDY}")
