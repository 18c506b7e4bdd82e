"""Work on several frames at once. NumPy releases the interpreter's lock, so threads are enough."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
_MAX_THREADS = 4  # More threads do not help, since the Python code between NumPy's calls holds the lock.
# The largest block to which glibc's allocator adapts (see M_MMAP_THRESHOLD in `man mallopt`).
_LARGEST_REUSED_BYTES = 31 << 20


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def mapped(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield the function's results in order, reading only a few items ahead."""
    # Once it has freed a block this large, glibc keeps smaller ones for reuse. That spares each temporary
    # array its page faults, which would otherwise take a quarter of the time.
    np.empty(_LARGEST_REUSED_BYTES, np.uint8)
    threads = min(usable_cores(), _MAX_THREADS)
    if threads == 1 or (isinstance(items, list) and len(items) < 2):
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads + 1:  # A short queue keeps every thread busy, and bounds the memory.
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
