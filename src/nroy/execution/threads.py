"""How many threads libraries and jobs use."""

import os
import sys


def use_one_thread_for_libraries() -> None:
    """nroy shares out a job's cores itself: BLAS rounds differently on more threads, which moves results."""
    for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def usable(threads: int) -> int:
    """No more than the cores that this process may run on."""
    return min(threads, len(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else threads
