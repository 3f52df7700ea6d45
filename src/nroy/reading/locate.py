"""Which files an `ensemble` pattern stands for. Light enough to run while the workflow is planned."""

import glob
import re
from collections.abc import Sequence

from nroy.reading.tables.designs import run_key

_RUN = re.compile(r"\{run(?::[^}]*)?\}")


def is_per_run(pattern: str) -> bool:
    return bool(_RUN.search(pattern))


def matching_files(pattern: str) -> list[str]:
    """`*` and `{run}` are the only special characters."""
    return sorted(glob.glob("*".join(map(glob.escape, re.split(r"\*+", _RUN.sub("*", pattern))))))  # noqa: PTH207


def files_by_run(patterns: Sequence[str], ids: Sequence[str]) -> dict[str, list[str]]:
    """The files of each run that has any, by `run_key`; runs that are not among `ids` too."""
    known = "|".join(map(re.escape, sorted(ids, key=len, reverse=True))) or "(?!)"
    found: dict[str, list[str]] = {}
    for pattern in filter(is_per_run, patterns):
        pieces = [
            "[^/]*?".join(map(re.escape, piece.split("*"))) for piece in _RUN.split(pattern.rstrip("/"))
        ]
        # Beside a `*` an id could end anywhere, so the design's ids come first, and digits are never split.
        forms = [
            re.compile(
                f"{pieces[0]}(?<!\\d(?=\\d))(?P<run>{run})(?!(?<=\\d)\\d){'(?P=run)'.join(pieces[1:])}"
            )
            for run in (known, r"w\d+-[0-9a-f]{8}-\d+", r"\d+", "[^/]+?")
        ]
        for path in matching_files(pattern.rstrip("/")):
            if match := next(filter(None, (form.fullmatch(path) for form in forms)), None):
                found.setdefault(run_key(match["run"]), []).append(path)
    return found


def path_for(pattern: str, run: str) -> str:
    return _RUN.sub(lambda _: run, pattern)
