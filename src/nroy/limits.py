"""Sizes beyond which a study is refused before any work."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

# Judgements: beyond these a study is most likely a slip, and would run for days or fill the memory.
MAX_RUNS = 5_000
MAX_PARAMETERS = 200
MAX_CELLS = 50_000_000
MAX_SAMPLES = 10**12

FOLDS = 8  # a judgement: each fold loses only an eighth of the runs, at nine times the cost of one fit
FEWEST = 5  # runs in a fold, beyond the trend's terms, for its variance to be finite when one is left out


def fewest_runs(parameters: int, linear: bool) -> int:
    """Enough that every fold leaves its emulators some degrees of freedom."""
    needed = FEWEST + parameters if linear else FEWEST
    return next(n for n in range(needed, 2 * needed) if n - -(-n // FOLDS) >= needed)


def memory_available() -> int:
    """Bytes that this process may use: the machine's, or less under a container or batch job."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    sizes += _cgroup_limits(Path("/proc/self"))
    with contextlib.suppress(KeyError, ValueError):
        sizes.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
    return min(size for size in sizes if size > 0)  # Slurm's 0 means the whole node


def _cgroup_limits(process: Path) -> list[int]:
    """Of the process's control group and of each above it, in either version: all of them bind."""
    limits = []
    for folder in _cgroup_folders(process):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((folder / name).read_text()))
        with contextlib.suppress(OSError, KeyError, ValueError):  # version 1 tells of unseen groups too
            stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            limits.append(int(stat["hierarchical_memory_limit"]))
    return limits


def _cgroup_folders(process: Path) -> Iterator[Path]:
    """Where the kernel shows the memory limits of the process's group and its ancestors."""
    try:
        groups, mounts = (os.fsdecode((process / name).read_bytes()) for name in ("cgroup", "mountinfo"))
    except OSError:  # not Linux
        return
    for controllers, group in re.findall(
        r"^\d+:(|(?:[^:\n]*,)?memory(?:,[^:\n]*)?):(.*)", groups, re.MULTILINE
    ):
        kind = r"cgroup \S+ \S*\bmemory\b" if controllers else "cgroup2 "
        for root, point in re.findall(rf"^(?:\S+ ){{3}}(\S+) (\S+) .* - {kind}", mounts, re.MULTILINE):
            # A container may mount only its own part of the tree.
            inner = Path(os.path.relpath(group, root))
            yield from (Path(point, each) for each in (inner, *inner.parents) if ".." not in each.parts)


def missing_allowed(max_missing: float, runs: int) -> int:
    """`max_missing` is a share of the runs if below 1, and else a count."""
    return int(max_missing * runs if max_missing < 1 else max_missing)
