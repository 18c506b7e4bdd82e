"""Run a campaign's jobs (one fit each) on Dask. Workers read the files, and send back rows of the table."""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from itertools import islice
from typing import Any

from jaxcic.batch.labels import Row
from jaxcic.batch.plan import Job
from jaxcic.batch.recipe import Recipe
from jaxcic.batch.work import Record, by_file, failed, fitted_rows, read_jobs
from jaxcic.errors import InputError
from jaxcic.version import __version__

CONNECT_SECONDS = 10.0
_FRAMES_A_TASK = 32  # The frames of one Dask task share the cost of opening their file.
# A gzipped cube is unpacked from its start for each task, so it is cut into few tasks.
_MOST_GZIP_TASKS = 8
_LEAST_TASKS_IN_FLIGHT = 256  # Workers that join later find work waiting.
_TASKS_A_THREAD = 4  # A short queue keeps each thread busy while its results travel back.


def connected(scheduler: Any) -> AbstractContextManager[Any]:
    """Return a client for a scheduler's address or a cluster. A client that was given stays open."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install 'jaxcic[dask]'") from error
    if isinstance(scheduler, Client):
        return nullcontext(scheduler)
    address = getattr(scheduler, "scheduler_address", scheduler)
    # Given nothing, Dask would start a cluster of its own.
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"the scheduler must be an address such as tcp://HOST:8786, not {scheduler!r}")
    try:
        return closing(Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{address}: no Dask scheduler can be reached there ({error})") from error


def run_on_cluster(
    client: Any, jobs: Iterable[Job], recipe: Recipe, record: Record, note: Callable[[str], None]
) -> None:
    """Run the jobs on the workers, submitting a limited number at a time to bound memory."""
    from distributed import as_completed

    tasks = _tasks(jobs)
    running: dict[Any, list[Job]] = {}
    finished = as_completed(loop=client.loop)

    def fit_with_jaxcic(version: str, call: bytes) -> list[list[Row]]:
        """Run a pickled call. Dask sends a local function by value, so unpacking it needs no jaxcic.

        Dask unpacks each task on the scheduler and on the worker. Where that needs a package that is missing,
        the scheduler fails, and the worker drops its connection and leaves the task pending for ever.
        """
        from jaxcic.version import __version__ as installed

        if installed != version:
            raise ImportError(f"it has jaxcic {installed}")
        return pickle.loads(call)()

    def submit(count: int) -> None:
        for task in islice(tasks, count):
            call = pickle.dumps(partial(do_task, task, recipe))
            future = client.submit(fit_with_jaxcic, __version__, call, pure=False)
            running[future] = task
            finished.add(future)

    try:
        threads = sum(client.nthreads().values())
        submit(max(_TASKS_A_THREAD * threads, _LEAST_TASKS_IN_FLIGHT))
        if running and not threads:
            note("the scheduler has no workers yet; waiting for one")
        for future in finished:
            task = running.pop(future)
            for job, rows in zip(task, _outcome(future, task), strict=True):
                record(job, rows)
            future.release()
            submit(1)
    except (CancelledError, OSError) as error:
        raise InputError("the Dask scheduler was lost; run the campaign again to resume") from error
    finally:
        for future in running:
            future.release()


def do_task(task: list[Job], recipe: Recipe) -> list[list[Row]]:
    return [fitted_rows(counted, recipe) for counted in read_jobs(task, recipe)]  # This runs on a worker.


def _outcome(future: Any, task: list[Job]) -> list[list[Row]]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        return [failed(job, {}, error).failures for job in task]
    except ImportError as error:
        raise InputError(
            f"a Dask worker cannot run jaxcic {__version__} ({error}); install the same on all workers, "
            "and run the campaign again to resume"
        ) from error


def _tasks(jobs: Iterable[Job]) -> Iterator[list[Job]]:
    for batch in by_file(jobs):
        size = _FRAMES_A_TASK
        if batch[0].names[0].casefold().endswith(".gz"):
            size = max(size, math.ceil(len(batch) / _MOST_GZIP_TASKS))
        yield from (batch[start : start + size] for start in range(0, len(batch), size))
