"""Ranges, designs and points, from tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nroy.errors import NroyError, listing, repeated
from nroy.maths.space import Space
from nroy.reading.tables.table import Table, read_table

RUN_NAMES = (
    "run",
    "run_id",
    "runid",
    "member",
    "member_id",
    "realization",
    "ens",
    "ensemble",
    "number",
    "id",
)


@dataclass(frozen=True)
class Design:
    ids: list[str]
    values: np.ndarray  # (runs, d) in users' units


def run_key(run: object) -> str:
    """The form in which ids are compared: 007, 7 and 7.0 are one run."""
    text = (run.decode(errors="replace") if isinstance(run, bytes) else str(run)).strip()
    number = re.fullmatch(r"0*(\d+?)(?:[.,]0+)?", text)
    return number[1] if number else text


def read_ranges(path: str | Path) -> dict[str, dict[str, Any]]:
    """The table in the form that ranges have inline."""
    names, lower, upper = ("parameter", "name"), ("min", "minimum", "lower"), ("max", "maximum", "upper")
    table = read_table(path, [names, lower, upper])
    parameters = _filled(table, table.find(*names) or 0, "parameter name")
    if twice := repeated(parameters):
        raise NroyError(f"{path}: {listing(twice)} has more than one row. Keep one.")
    ends = table.numbers([table.header[table.find(*end) or 0] for end in (lower, upper)])
    column = table.find("scale")
    scales = [""] * len(ends) if column is None else table.texts(column)
    return {
        name: {"min": low, "max": high, "scale": scale.lower() or "linear"}
        for name, (low, high), scale in zip(parameters, ends, scales, strict=True)
    }


def read_design(path: str | Path, space: Space) -> Design:
    return design_in(read_table(path, space.names), space)


def design_in(table: Table, space: Space) -> Design:
    path, column = table.path, _ids(table, space.names)
    if column is None:
        raise NroyError(
            f"{path}: no column 'run'. Runs are matched by id, so name the column that holds the ids."
        )
    ids = _filled(table, column, "run id")
    if twice := repeated(map(run_key, ids)):
        raise NroyError(f"{path}: run {listing(twice)} has more than one row. Give each run its own id.")
    return Design(
        ids, _inside(np.array(table.numbers(space.names)), space, table.path, [f"run {run}" for run in ids])
    )


def read_points(path: str | Path, space: Space) -> Design:
    """As a design, but ids are optional and may repeat."""
    table = read_table(path, space.names)
    column = _ids(table, space.names)
    values = _inside(
        np.array(table.numbers(space.names)), space, table.path, [f"line {line}" for line in table.lines]
    )
    return Design([] if column is None else table.texts(column), values)


def _ids(table: Table, parameters: Sequence[str]) -> int | None:
    taken = {table.find(name) for name in parameters}
    column = next((k for name in RUN_NAMES if (k := table.find(name)) is not None and k not in taken), None)
    if column is None and not table.header[0]:
        # Row names are ids, unless they only count the rows.
        counts = [[str(k + first) for k in range(len(table.rows))] for first in (0, 1)]
        return None if table.texts(0) in counts else 0
    return column


def _filled(table: Table, column: int, what: str) -> list[str]:
    texts = table.texts(column)
    if empty := [line for line, text in zip(table.lines, texts, strict=True) if not text]:
        raise NroyError(f"{table.path}: line {listing(empty)} has no {what}. Fill it in or delete the row.")
    # A lone accent or symbol is Western; runs of them are another alphabet in another code page.
    if table.guessed and (garbled := [text for text in texts if re.search(r"[^\0-~]{2}|\ufffd", text)]):
        raise NroyError(
            f"{table.path}: the {what} '{garbled[0]}' is in an unknown code page. Save it as UTF-8."
        )
    return texts


def _inside(values: np.ndarray, space: Space, source: str, labels: list[str]) -> np.ndarray:
    strays = [
        f"{labels[i]} has {space.names[j]} = {values[i, j]:g} (range {space.lower[j]:g} to"
        f" {space.upper[j]:g})"
        for i, j in np.argwhere(space.outside(values))
    ]
    if strays:
        raise NroyError(f"{source}: {listing(strays, 5)}. Widen the ranges, or remove these rows.")
    return values


def as_points(points: Any, space: Space) -> Design:
    """From the path of a table, from columns by name, or from an array with a column for each parameter."""
    if isinstance(points, str | Path):
        return read_points(points, space)
    try:
        if hasattr(points, "keys"):
            if missing := [name for name in space.names if name not in points]:
                raise NroyError(f"the points have no {listing(missing)}. Give a value for each parameter.")
            points = np.column_stack(
                np.broadcast_arrays(*(np.atleast_1d(points[name]) for name in space.names))
            )
        values = np.atleast_2d(np.asarray(points, dtype=float))
    except (TypeError, ValueError):
        raise NroyError(
            "the points are not columns of numbers of one length. Give a table of them."
        ) from None
    if values.ndim != 2 or values.shape[1] != len(space) or not len(values):
        raise NroyError(
            f"the points have shape {values.shape}. Give one row or more of {listing(space.names)}."
        )
    return Design([], _inside(values, space, "the points", [f"point {k}" for k in range(len(values))]))
