"""Designs that nroy hands out. Run ids carry a digest, and a write-once copy stays in `designs/issued`."""

import hashlib
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nroy.maths.space import Space
from nroy.reading.tables.designs import Design, read_design
from nroy.storage.files import csv_bytes, read_json, write_bytes, write_json


def issued_folder(results: str) -> Path:
    return Path(results, "designs", "issued")


def hand_out(
    path: str, results: str, wave: int, space: Space, points: np.ndarray, origin: dict[str, Any]
) -> None:
    """Write the design for `wave`, after its permanent copy. `origin` says what space it was drawn from."""
    values = [list(space.setting(row).values()) for row in space.from_unit(points)]
    name = f"w{wave}-{hashlib.sha256(csv_bytes([space.columns, *values])).hexdigest()[:8]}"
    content = csv_bytes(
        [("run", *space.columns), *([f"{name}-{k:03d}", *row] for k, row in enumerate(values, 1))]
    )
    copy = issued_folder(results) / f"{name}.csv"
    if values and not copy.exists():
        write_json(copy.with_suffix(".json"), origin)
        write_bytes(copy, content)
        copy.chmod(0o444)
    write_bytes(path, content)


def design_names(ids: Collection[str]) -> list[str]:
    """The issued designs that these run ids belong to."""
    return sorted({match[1] for run in ids if (match := re.fullmatch(r"(w\d+-[0-9a-f]{8})-\d+", run))})


def issued_files(results: str, wave: int, ids: Collection[str]) -> list[Path]:
    paths = [
        issued_folder(results) / f"{name}.csv" for name in design_names(ids) if name.startswith(f"w{wave}-")
    ]
    return [path for path in paths if path.exists()]


def read_designs(paths: Sequence[str | Path], space: Space) -> Design:
    designs = [read_design(path, space) for path in paths]
    return Design(
        [run for each in designs for run in each.ids], np.concatenate([each.values for each in designs])
    )


def origins(results: str, ids: Collection[str]) -> list[dict[str, Any]]:
    paths = [issued_folder(results) / f"{name}.json" for name in design_names(ids)]
    return [read_json(path) for path in paths if path.exists()]
