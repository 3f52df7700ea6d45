"""Sizes beyond which a study is refused before any work."""

import contextlib
import os
from pathlib import Path

MAX_RUNS = 5_000
MAX_PARAMETERS = 200
MAX_CELLS = 50_000_000
MAX_SAMPLES = 10**12


def memory_available() -> int:
    """Bytes that this process may use: the machine's, or less under a container or batch job."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(KeyError, ValueError):
        sizes.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or sizes[0])
    return min(sizes)


def missing_allowed(max_missing: float, runs: int) -> int:
    """`max_missing` is a share of the runs if below 1, and else a count."""
    return int(max_missing * runs if max_missing < 1 else max_missing)
