"""Work on a job's own cores, and its progress. No result depends on how many cores there are."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from threadpoolctl import threadpool_limits

from nroy.errors import NroyError

Mapper = Callable[..., Iterable[Any]]

THREAD_VARIABLES = (
    *(f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
)
_SECONDS = 5  # between reports of progress; a judgement


def use_one_thread_for_libraries() -> None:
    """nroy shares out a job's cores itself: BLAS rounds differently on more threads, which moves results."""
    threadpool_limits(1)  # for the libraries that are loaded; those that load later read the environment
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def usable(threads: int) -> int:
    """No more than the cores that this process may run on."""
    return min(threads, len(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else threads


class Progress:
    """Says how far a long step has got, every few seconds."""

    def __init__(self, what: str) -> None:
        self.what, self.last = what, time.monotonic()

    def __call__(self, share: float | Callable[[], float]) -> None:
        """A share that is costly to work out may be given as a function."""
        if time.monotonic() - self.last > _SECONDS:
            self.last = time.monotonic()
            print(f"{self.what}: {max(0, share() if callable(share) else share):.0%}", file=sys.stderr)


def _reporting(mapper: Mapper, what: str) -> Mapper:
    """The same mapper, made to finish at once and to show its progress."""

    def run(function: Callable[..., Any], *columns: Any) -> list[Any]:
        progress, results = Progress(what), []
        for result in mapper(function, *columns):
            results.append(result)
            progress(len(results) / len(columns[0]))
        return results

    return run


@contextlib.contextmanager
def thread_map(threads: int, what: str) -> Iterator[Mapper]:
    """For work that is mostly in the compiled kernel."""
    with ThreadPoolExecutor(threads) as pool:
        yield _reporting(pool.map, what)


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever once their job is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            signal.raise_signal(signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def process_pool(threads: int) -> Iterator[ProcessPoolExecutor]:
    """Where forking is safe, workers inherit what is already imported and compiled."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    try:
        with ProcessPoolExecutor(threads, context, _end_with_parent) as pool:
            yield pool
    except BrokenProcessPool:
        raise NroyError(
            "a worker process was killed, most likely for lack of memory. Use fewer cores."
        ) from None


@contextlib.contextmanager
def process_map(threads: int, what: str) -> Iterator[Mapper]:
    """For work that holds Python's lock."""
    if threads == 1:
        yield _reporting(map, what)
        return
    with process_pool(threads) as pool:
        yield _reporting(pool.map, what)
