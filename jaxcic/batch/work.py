"""Read each job into histograms and fit them. Any failure becomes a row of the table."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcic.batch.labels import read_labels, shared_labels, source_labels
from jaxcic.batch.plan import Job
from jaxcic.batch.recipe import Recipe
from jaxcic.batch.rows import Row, error_row, fit_row
from jaxcic.errors import InputError
from jaxcic.frames.inputs import Raw, Stream
from jaxcic.frames.options import DataOptions
from jaxcic.frames.settings import Settings
from jaxcic.histogram import passes
from jaxcic.histogram.public import Histogram
from jaxcic.readers import open_source
from jaxcic.readers.source import Source

# Called with a job, the frame (if it is per frame) and the finished rows, perhaps from several threads.
Record = Callable[[Job, int | None, list[Row]], None]


class Piece(NamedTuple):
    """The input of one fit, and in `failures` a row for each file that could not be read."""

    job: Job
    labels: Row
    histogram: Histogram | None
    failures: list[Row]

    @property
    def frame(self) -> int | None:
        return self.labels.get("frame")


def run_locally(jobs: Iterable[Job], recipe: Recipe, record: Record, threads: int) -> None:
    """Read in this thread, since the readers are not thread-safe, and fit in others: XLA releases the GIL."""

    def finish(piece: Piece) -> None:
        record(piece.job, piece.frame, fit_piece(piece, recipe))

    pieces = (piece for job in jobs for piece in read_job(job, recipe))
    for piece in pieces:
        finish(piece)
        # The first fit runs alone, so that the threads find its code compiled.
        if threads > 1 and piece.histogram is not None:
            break
    pool = ThreadPoolExecutor(threads)
    running: set[Future[None]] = set()
    try:
        for piece in pieces:
            running.add(pool.submit(finish, piece))
            if len(running) > threads:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    future.result()
        for future in running:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def fit_piece(piece: Piece, recipe: Recipe) -> list[Row]:
    from jaxcic.fitting.single import fit

    if piece.histogram is None:
        return piece.failures
    try:
        result = fit(piece.histogram, recipe.model, fix=recipe.fix, stages=recipe.stages)
    except Exception as error:  # One file must not end a night's work, whatever it does to the fit.
        return [failure(piece.job, piece.labels, error), *piece.failures]
    found = tuple(replace(each, message=_as_given(each.message, piece.job)) for each in result.diagnostics)
    return [fit_row(piece.labels, replace(result, diagnostics=found)), *piece.failures]


def read_job(job: Job, recipe: Recipe) -> Iterator[Piece]:
    if job.error is not None:
        yield Piece(job, {}, None, [error_row({"file": job.names[0]}, job.error)])
        return
    try:
        recipe = recipe.for_tile(job.tile) if job.tile else recipe
    except InputError as error:
        for frame in job.fit_frames:
            yield _unread(job, {"file": job.names[0], "frame": frame}, InputError(f"{job.names[0]}: {error}"))
        return
    if job.frames is None:
        yield _read_files(job, recipe)
    else:
        yield from _read_frames(job, recipe)


def failure(job: Job, labels: Row, error: BaseException) -> Row:
    """Return the row of a failed fit. Unless the input is to blame it has "internal", which is no column."""
    if isinstance(error, InputError):
        return error_row(labels, _as_given(str(error), job))
    text = f"{labels['file']}: the fit failed ({type(error).__name__}: {str(error)[:300]})"
    return error_row(labels | {"internal": True}, _as_given(text, job))


def _unread(job: Job, labels: Row, error: Exception) -> Piece:
    return Piece(job, labels, None, [failure(job, labels, error)])


def _as_given(text: str, job: Job) -> str:
    for path, name in zip(job.paths, job.names, strict=True):
        text = text.replace(path, name)
    return text


def _read_files(job: Job, recipe: Recipe) -> Piece:
    """Count all the job's files into one histogram, without those that cannot be read."""
    whole = _pooled(job, recipe)
    if whole.histogram is not None or len(job.paths) == 1:
        return whole
    good, failures = {}, []
    for path, name in zip(job.paths, job.names, strict=True):
        if rows := _pooled(replace(job, names=(name,), paths=(path,)), recipe).failures:
            failures += rows
        else:
            good[path] = name
    if not failures or not good:
        return whole._replace(failures=failures or whole.failures)
    rest = _pooled(replace(job, names=tuple(good.values()), paths=tuple(good)), recipe)
    return rest._replace(job=job, failures=rest.failures + failures)


def _pooled(job: Job, recipe: Recipe) -> Piece:
    labels: Row = {"file": job.names[0], "files": len(job.paths)}
    try:
        labels |= shared_labels([read_labels(Path(path), recipe) for path in job.paths])
        return Piece(job, labels, Histogram.from_files(job.paths, recipe.e_per_dn, **recipe.data), [])
    except Exception as error:
        return _unread(job, labels, error)


def _read_frames(job: Job, recipe: Recipe) -> Iterator[Piece]:
    """Yield a histogram for each of the job's frames, in one pass over the file."""
    assert job.frames is not None
    step = (recipe.read.frames or slice(None)).step or 1
    span, waiting = range(job.frames[0], job.frames[-1] + 1, step), set(job.frames)
    common: Row = {"file": job.names[0], "files": 1, "frames": 1}
    try:
        source = open_source(job.paths[0], replace(recipe.read, frames=slice(span.start, span.stop, step)))
        common = source_labels(source, recipe) | common
        for number, pixels in zip(span, source.frames(), strict=False):
            if number in waiting:
                yield _frame_piece(job, common | {"frame": number}, source, pixels, recipe)
                waiting.remove(number)
        if waiting:
            raise InputError(f"{job.paths[0]}: has fewer frames than when the campaign began")
    except Exception as error:
        for number in sorted(waiting):
            yield _unread(job, common | {"frame": number}, error)


def _frame_piece(job: Job, labels: Row, source: Source, pixels: np.ndarray, recipe: Recipe) -> Piece:
    """Count this frame alone, as `from_files` would, without opening the file again."""
    options = DataOptions.from_keywords(recipe.data)
    name = str(source.path)
    raw = Raw(pixels, name, source.spatial, source.camera)
    stream = Stream(lambda: iter([raw]), Settings(options.mixed_settings), name, total=1, files=(name,))
    stream.notes = dict.fromkeys(source.notes)
    try:
        stream.settings.add(name, source.camera)
        counts = passes.from_stream(stream, recipe.e_per_dn, options)
        return Piece(job, labels, Histogram(**vars(counts)), [])
    except Exception as error:
        return _unread(job, labels, error)
