"""Read each job of a campaign into a histogram and fit it. Any failure becomes a row of the table.

A job is one fit: of files or of one frame, perhaps of only a tile (a rectangular part). Its labels are the
cells of its row that name the data or come from the header. The `Recipe` holds the campaign's options.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxcic.batch.labels import Row, read_labels, shared_labels, source_labels
from jaxcic.batch.plan import Job
from jaxcic.batch.recipe import Recipe
from jaxcic.batch.table import fit_cells
from jaxcic.errors import InputError
from jaxcic.frames.inputs import Raw, Stream
from jaxcic.frames.options import DataOptions
from jaxcic.frames.settings import Settings
from jaxcic.histogram import passes
from jaxcic.histogram.public import Histogram
from jaxcic.readers import open_source
from jaxcic.readers.failures import errors_naming
from jaxcic.readers.source import Source

# Called with a job and its finished rows, perhaps from several threads.
Record = Callable[[Job, list[Row]], None]


class Counted(NamedTuple):
    """A job that has been read: its row's labels, its histogram, and a row for each unreadable file."""

    job: Job
    labels: Row
    histogram: Histogram | None
    failures: list[Row]


def by_file(jobs: Iterable[Job]) -> Iterator[list[Job]]:
    """Yield the jobs that one pass over a file serves: its frames, for one tile."""
    return (list(same) for _, same in groupby(jobs, lambda job: (job.names, job.tile)))


def run_locally(jobs: Iterable[Job], recipe: Recipe, record: Record, threads: int) -> None:
    """Read in this thread, since the readers are not thread-safe, and fit in others: XLA releases the GIL."""

    def finish(counted: Counted) -> None:
        record(counted.job, fitted_rows(counted, recipe))

    waiting = (counted for batch in by_file(jobs) for counted in read_jobs(batch, recipe))
    for counted in waiting:
        finish(counted)
        # The first fit runs alone, so that the threads find its code compiled.
        if threads > 1 and counted.histogram is not None:
            break
    pool = ThreadPoolExecutor(threads)
    running: set[Future[None]] = set()
    try:
        for counted in waiting:
            running.add(pool.submit(finish, counted))
            if len(running) > threads:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()
        for future in running:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def fitted_rows(counted: Counted, recipe: Recipe) -> list[Row]:
    from jaxcic.fitting.single import fit

    job, labels, histogram, failures = counted
    if histogram is None:
        return failures
    try:
        result = fit(histogram, recipe.model, fix=recipe.fix, stages=recipe.stages)
    except Exception as error:  # One file must not end a night's work, whatever it does to the fit.
        return failed(job, labels, error).failures + failures
    cells = fit_cells(result)
    return [labels | cells | {"warnings": _with_paths_as_given(cells["warnings"], job)}, *failures]


def failed(job: Job, labels: Row, error: BaseException) -> Counted:
    """Return a job with only an error row. The key "internal" marks a failure of jaxcic, not of the input."""
    row, text = _job_labels(job) | labels | {"valid": False}, str(error)
    if not isinstance(error, InputError):
        row["internal"], text = True, f"{row['file']}: the fit failed ({type(error).__name__}: {text[:300]})"
    return Counted(job, labels, None, [row | {"error": _with_paths_as_given(text, job)}])


def _job_labels(job: Job) -> Row:
    return {"file": job.names[0], "frame": job.frame} | (job.tile.labels if job.tile else {})


def _with_paths_as_given(text: str, job: Job) -> str:
    for path, name in zip(job.paths, job.names, strict=True):
        text = text.replace(str(path), name)
    return text


def read_jobs(batch: list[Job], recipe: Recipe) -> Iterator[Counted]:
    """Yield each job's histogram. `batch` is one job, or jobs for frames of one file, read in one pass."""
    first, labels = batch[0], Row()
    waiting = {job.frame: job for job in batch}
    try:
        if first.error is not None:
            raise InputError(first.error)
        with errors_naming(first.paths[0]):
            recipe = recipe.for_tile(first.tile) if first.tile else recipe
        if first.frame is None:
            yield _count_readable_files(first, recipe)
            return
        labels = {"files": 1, "frames": 1}
        start, last = first.frame, batch[-1].frame or 0
        step = (recipe.read_options.frames or slice(None)).step or 1
        frames = slice(start, last + 1, step)
        source = open_source(first.paths[0], replace(recipe.read_options, frames=frames))
        labels = source_labels(source, recipe) | labels
        for number, pixels in zip(range(start, last + 1, step), source.frames(), strict=False):
            if job := waiting.pop(number, None):
                yield _count_frame(job, _job_labels(job) | labels, source, pixels, recipe)
        if waiting:
            raise InputError(f"{first.paths[0]}: has fewer frames than when the campaign began")
    except Exception as error:
        for job in waiting.values():
            yield failed(job, labels, error)


def _count_readable_files(job: Job, recipe: Recipe) -> Counted:
    whole = _count_files(job, recipe)
    if whole.histogram is not None or len(job.names) == 1:
        return whole
    alone = {name: _count_files(replace(job, names=(name,)), recipe).failures for name in job.names}
    readable = tuple(name for name in job.names if not alone[name])
    failures = [row for rows in alone.values() for row in rows]
    if not failures or not readable:
        return whole._replace(failures=failures or whole.failures)
    rest = _count_files(replace(job, names=readable), recipe)
    return rest._replace(job=job, failures=rest.failures + failures)


def _count_files(job: Job, recipe: Recipe) -> Counted:
    labels = _job_labels(job) | {"files": len(job.names)}
    try:
        labels |= shared_labels([read_labels(path, recipe) for path in job.paths])
        return Counted(job, labels, Histogram.from_files(job.paths, recipe.e_per_dn, **recipe.data), [])
    except Exception as error:
        return failed(job, labels, error)


def _count_frame(job: Job, labels: Row, source: Source, pixels: np.ndarray, recipe: Recipe) -> Counted:
    """Make this frame's histogram, as `Histogram.from_files` would, without opening the file again."""
    options = DataOptions.from_keywords(recipe.data)
    name = str(source.path)
    raw = Raw(pixels, name, source.spatial, source.camera)
    stream = Stream(lambda: iter([raw]), Settings(options.mixed_settings), name, total=1, files=(name,))
    stream.notes = dict.fromkeys(source.notes)
    try:
        stream.settings.add(name, source.camera)
        counts = passes.from_stream(stream, recipe.e_per_dn, options)
        return Counted(job, labels, Histogram(**vars(counts)), [])
    except Exception as error:
        return failed(job, labels, error)
