"""Run many fits into one table.

The journal is a file beside the table that records each finished fit, so that a run can resume.
"""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from jaxcic.batch.cluster import connected, run_on_cluster
from jaxcic.batch.journal import Journal, open_journal
from jaxcic.batch.plan import Job, file_jobs, plan
from jaxcic.batch.recipe import Recipe, file_digest, make_recipe
from jaxcic.batch.rows import Row, columns
from jaxcic.batch.table import JOURNAL_ENDING, as_table, check_table_name, settled_types, write_table
from jaxcic.batch.work import run_locally
from jaxcic.errors import InputError
from jaxcic.frames.parallel import usable_cores
from jaxcic.output import PathLike, check_output, whole_file

if TYPE_CHECKING:
    from astropy.table import Table

Progress = Callable[[int, int], object]
Note = Callable[[str], None]

# Much of a fit is Python, which more threads would only queue for.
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
        threads: How many fits run at once without Dask.
        progress: Called as `progress(done, total)`, at the start and after each fit.
        options: Those of `fit`: `model`, `fix`, `stages`, `e_per_dn` and the data options.
    """
    recipe = make_recipe(per, group_by, header, options | {"tiles": tiles})
    with ExitStack() as stack:
        path = Path(stack.enter_context(TemporaryDirectory()), "table.csv") if out is None else Path(out)
        work = stack.enter_context(begin(file_jobs(paths), path, recipe, overwrite))
        for text in work.notes:
            warnings.warn(text, stacklevel=2)
        work.run(scheduler, threads, progress, warnings.warn)
        if out is not None:
            work.write()
        return work.table()


class Campaign:
    """Jobs and their journal.

    Attributes:
        total: How many fits there are.
        done: How many of them are finished, in earlier runs or in this one.
        notes: What the user should know about the rows that were found in the journal.
    """

    def __init__(self, jobs: list[Job], out: Path, recipe: Recipe, journal: Journal) -> None:
        self._jobs, self._out, self._recipe, self._journal = jobs, out, recipe, journal
        self._waiting: list[Job] = []
        self.total, self.done, recorded = sum(len(job.fit_frames) for job in jobs), 0, 0
        for job in jobs:
            # A stamp is a fingerprint of the job's files, so a fit with another stamp is made again.
            stamps = [journal.stamps.get(key) for key in journal.keys_of(job)]
            missing = [each for each, stamp in zip(job.fit_frames, stamps, strict=True) if stamp != job.stamp]
            recorded += len(stamps) - stamps.count(None)
            self.done += len(stamps) - len(missing)
            if missing:
                frames = [frame for frame in missing if frame is not None]
                self._waiting.append(job if len(missing) == len(stamps) else replace(job, frames=frames))
        counts = {
            "fits are made again because their files have changed": recorded - self.done,
            "fits in the journal are left out of the table, as their files or frames are not in this run": (
                len(journal.stamps) - recorded
            ),
            "damaged lines in the journal were passed over": journal.damaged,
        }
        self.notes = [f"{journal.path}: {text}: {count}" for text, count in counts.items() if count]

    def run(self, scheduler: Any, threads: int | None, progress: Progress | None, note: Note) -> None:
        if threads is not None and (not isinstance(threads, int) or threads < 1):
            raise InputError(f"threads must be a whole number, 1 or more, not {threads!r}")
        lock = threading.Lock()
        report = progress or (lambda done, total: None)

        def record(job: Job, frame: int | None, rows: list[Row]) -> None:
            place = job.tile.labels if job.tile else {}
            with lock:
                self._journal.add(job, frame, [place | row for row in rows])
                self.done += 1
                report(self.done, self.total)

        report(self.done, self.total)
        if scheduler is None:
            threads = threads or min(usable_cores(), _DEFAULT_THREADS[self._recipe.per])
            run_locally(self._waiting, self._recipe, record, threads)
        else:
            with connected(scheduler) as client:
                run_on_cluster(client, self._waiting, self._recipe, record, note)

    def rows(self) -> Iterator[Row]:
        return self._journal.rows(self._jobs)

    def table(self) -> "Table":
        return as_table(*self._contents())

    def write(self) -> None:
        with whole_file(self._out) as scratch:
            write_table(scratch, *self._contents())
            # The digest is recorded before the table is in place, so a killed run can still replace it.
            self._journal.add_table(file_digest(scratch))

    def _contents(self) -> tuple[dict[str, type], Iterator[Row], dict[str, Any]]:
        return settled_types(columns(self._recipe), self.rows()), self.rows(), self._journal.options or {}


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
    if digest is not None and fitted.isdisjoint(map(journal.name_of, files)):
        raise InputError(f"{out}: belongs to a campaign of other files; {_REMEDY}")
