"""Share a loop among the cores.

Items never depend on each other, so a result is the same to the bit with any number of threads. The
threads are Python's: numba's own pools either abort when entered twice or do not survive a fork.
"""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

Task = Callable[[int, int], object]

_limit: int | None = None


def limit_threads(count: int | None) -> None:
    """Let kernels use at most `count` threads, throughout this process. None restores the default."""
    global _limit
    _limit = None if count is None else max(1, count)


def thread_count() -> int:
    """Give the limit if one is set, else NUMBA_NUM_THREADS, else OMP_NUM_THREADS, else the usable cores."""
    if _limit is not None:
        return _limit
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "").split(",")[0].strip()
        if value.isdecimal() and int(value) > 0:
            return int(value)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(task: Task, count: int, most: int | None = None) -> None:
    """Call `task(start, stop)` on parts of range(count), side by side, with denormals flushed to zero.

    `most` caps the threads, for work so short that waking another would cost more than it saves.
    """
    with team(most) as share:
        share(task, count)


@contextmanager
def team(most: int | None = None) -> Iterator[Callable[[Task, int], None]]:
    """Give a function that does what `in_threads` does, at less cost for each of many short loops."""
    from rcscme.kernels.denormals import flushed  # loads numba, which `limit_threads` does not need

    threads = thread_count()

    def run(task: Task, start: int, stop: int) -> None:
        with flushed():
            task(start, stop)

    def share(task: Task, count: int) -> None:
        parts = min(threads, count, most or count)
        if parts <= 1:
            task(0, count)
            return
        own, *others = itertools.pairwise(count * part // parts for part in range(parts + 1))
        futures = []
        for span in others:
            try:
                futures.append(_pool(os.getpid(), threads - 1).submit(run, task, *span))
            except RuntimeError:
                if threading.main_thread().is_alive():
                    raise
                task(*span)  # pools close when the main thread ends, and the caller's may outlive it
        task(*own)
        for future in futures:
            future.result()

    with flushed():
        yield share


@functools.lru_cache(maxsize=1)
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Give this process's pool. A forked child inherits a pool without its threads, so it needs its own."""
    return ThreadPoolExecutor(size, thread_name_prefix="rcscme")
