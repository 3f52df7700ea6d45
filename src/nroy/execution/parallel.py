"""Running work on a job's own cores. No result depends on how many there are."""

import contextlib
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from nroy.errors import NroyError
from nroy.execution.progress import Progress

Mapper = Callable[..., Iterable[Any]]


def _reporting(mapper: Mapper, what: str) -> Mapper:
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
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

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
