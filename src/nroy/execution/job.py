"""Runs one job of the workflow: a stage, with the arguments that the plan wrote for it."""

import contextlib
import gc
import importlib
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

from nroy.errors import NroyError

ERROR_MARK = "nroy error: "


def use_one_thread_for_libraries() -> None:
    """nroy shares out a job's cores itself: BLAS rounds differently on more threads, which moves results."""
    for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def run_job(job: str, threads: int, log: str, compute: dict[str, Any]) -> None:
    """`job` is JSON. Bad input ends in one message, on the terminal and in the log, and exit status 1."""
    use_one_thread_for_libraries()
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    if hasattr(os, "sched_getaffinity"):
        threads = min(threads, len(os.sched_getaffinity(0)))
    spec, start = json.loads(job), time.monotonic()
    module, _, function = spec["stage"].partition(":")
    status, arguments = 1, spec["arguments"] | ({"compute": compute} if module == "evaluate_wave" else {})
    try:
        getattr(importlib.import_module(f"nroy.stages.{module}"), function or "run")(
            threads=threads, **arguments
        )
        status, outcome = 0, f"finished in {time.monotonic() - start:.2f} s on {threads} threads"
    except (NroyError, OSError) as error:
        outcome = f"{ERROR_MARK}{spec['subject']}: {error}"
    except MemoryError:
        outcome = (
            f"{ERROR_MARK}{spec['subject']}: out of memory. Give the job more, or use `select` or `average`."
        )
    if status:
        print(outcome, file=sys.stderr)
    with contextlib.suppress(OSError):  # the disk may be full
        Path(log).write_text(f"{job}\n{outcome}\n", encoding="utf-8")
    sys.stdout.flush()
    sys.stderr.flush()
    if not status:
        os._exit(0)  # every file is closed; taking the libraries apart would add half a second
    sys.exit(status)
