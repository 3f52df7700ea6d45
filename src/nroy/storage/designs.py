"""Designs that nroy hands out. Run ids carry a digest, and a write-once copy stays in `designs/issued`."""

import csv
import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NotRequired, TypedDict, cast

import numpy as np

from nroy.errors import NroyError, listing
from nroy.maths.space import Space, Value
from nroy.storage.files import csv_bytes, read_json, write_bytes, write_json

Setting = Mapping[str, Value]


class Origin(TypedDict):
    """The space that a design was drawn from. A first design has no scenario or digest."""

    nroy_fraction: float
    nroy_fraction_error: float
    scenario: NotRequired[str]
    digest: NotRequired[str]


def issued_folder(results: str) -> Path:
    return Path(results, "designs", "issued")


def hand_out(
    path: str, results: str, wave: int, space: Space, points: np.ndarray, origin: Mapping[str, object]
) -> None:
    """Write the design for `wave`, after its permanent copy. `origin` says what space it was drawn from."""
    settings = [space.setting(row) for row in space.from_unit(points)]
    write_settings(path, space, issue(results, wave, space, settings, origin))


def issue(
    results: str,
    wave: int,
    space: Space,
    settings: Sequence[Setting],
    origin: Mapping[str, object],
    first: int = 1,
) -> dict[str, Setting]:
    """Give these settings their run ids, numbered from `first`, and keep the permanent copy."""
    content = csv_bytes([space.columns, *([each[name] for name in space.columns] for each in settings)])
    if first > 1:  # replicates that are added to others may be the same rows again
        content += str(first).encode()
    name = f"w{wave}-{hashlib.sha256(content).hexdigest()[:8]}"
    runs = {f"{name}-{k:03d}": setting for k, setting in enumerate(settings, first)}
    copy = issued_folder(results) / f"{name}.csv"
    if runs and not copy.exists():
        write_json(copy.with_suffix(".json"), origin)
        write_settings(copy, space, runs)
        copy.chmod(0o444)
    return runs


def write_settings(path: str | Path, space: Space, runs: Mapping[str, Setting]) -> None:
    rows = ([run, *(setting[name] for name in space.columns)] for run, setting in runs.items())
    write_bytes(path, csv_bytes([("run", *space.columns), *rows]))


def issued_ids(path: str | Path) -> list[str]:
    """Those of a design that nroy wrote, whatever parameters it had then."""
    return [row["run"] for row in _rows(path)]


def drawn_ids(ids: Sequence[str]) -> list[str]:
    """Without the replicates, which follow as issued designs of their own."""
    return [run for run in ids if design_names([run]) == design_names(ids[:1])]


def require_parameters(path: str | Path, space: Space) -> None:
    """Every column of a design that nroy wrote is a parameter, and one that varied cannot be forgotten."""
    rows, known = _rows(path), {name.casefold() for name in ("run", *space.columns)}
    gone = [name for name in (rows[0] if rows else ()) if name.removeprefix("'").casefold() not in known]
    if varied := [name for name in gone if len({row[name] for row in rows}) > 1]:
        raise NroyError(
            f"the runs of {path} vary {listing(varied)}, which is no longer a parameter. Put it back under"
            " that name; to hold it still, give it a `value`."
        )


def _rows(path: str | Path) -> list[dict[str, str]]:
    with Path(path).open(encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = list(csv.DictReader(file))
    if rows and "run" not in rows[0]:
        raise NroyError(f"{path} has been edited. Put back its copy from designs/issued, or delete it.")
    return rows


def design_names(ids: Collection[str]) -> list[str]:
    """The issued designs that these run ids belong to."""
    return sorted({match[1] for run in ids if (match := re.fullmatch(r"(w\d+-[0-9a-f]{8})-\d+", run))})


def issued_files(results: str, wave: int, ids: Collection[str]) -> list[Path]:
    paths = [
        issued_folder(results) / f"{name}.csv" for name in design_names(ids) if name.startswith(f"w{wave}-")
    ]
    return [path for path in paths if path.exists()]


def origins(results: str, ids: Collection[str]) -> list[Origin]:
    """Of the issued designs that these run ids belong to."""
    paths = [issued_folder(results) / f"{name}.json" for name in design_names(ids)]
    return [cast(Origin, read_json(path)) for path in paths if path.exists()]
