"""Designs and points, from tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nroy.errors import NroyError, listing, repeated, suggestion
from nroy.maths.space import Space, find_value
from nroy.reading.tables.cells import as_number
from nroy.reading.tables.footers import without_footer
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
    "eval_id",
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


def read_design(path: str | Path, space: Space) -> Design:
    return design_in(read_table(path, space.names), space)


def design_in(table: Table, space: Space) -> Design:
    table, ids = with_run_ids(table, space.names)
    return Design(ids, _values(table, space, [f"run {run}" for run in ids]))


def read_points(path: str | Path, space: Space) -> Design:
    """As a design, but ids are optional and may repeat."""
    table = read_table(path, space.names)
    column = id_column(table, space.names)
    table = table if column is None else without_footer(table, column)
    values = _values(table, space, [f"line {line}" for line in table.lines])
    return Design([] if column is None else table.texts(column), values)


def with_run_ids(table: Table, others: Sequence[str]) -> tuple[Table, list[str]]:
    """The rows that are runs, and their ids. `others` name the columns that hold something else."""
    column = id_column(table, others)
    if column is None:
        raise NroyError(
            f"{table.path}: no column 'run'. Runs are matched by id, so name the column that holds the ids."
        )
    table = without_footer(table, column)
    ids = [_whole(run) for run in table.labels(column, "run id")]
    if twice := repeated(map(run_key, ids)):
        raise NroyError(
            f"{table.path}: run {listing(twice)} has more than one row. Give each run its own id."
        )
    return table, ids


def id_column(table: Table, others: Sequence[str]) -> int | None:
    taken = {table.find(name) for name in others}
    column = next((k for name in RUN_NAMES if (k := table.find(name)) is not None and k not in taken), None)
    if column is None and not table.header[0]:
        # Row names are ids, unless they only count the rows.
        counts = [[str(k + first) for k in range(len(table.rows))] for first in (0, 1)]
        return None if table.texts(0) in counts else 0
    return column


def _whole(run: str) -> str:
    """numpy.savetxt writes the id 7 as 7.000000000000000000e+00."""
    if re.fullmatch(r"\d\.\d+[eE]\+(0\d|1[0-4])", run, re.ASCII) and float(run).is_integer():
        return str(int(float(run)))
    return run


def _values(table: Table, space: Space, labels: list[str]) -> np.ndarray:
    numeric = np.array([name not in space.categories for name in space.names])
    values = np.empty((len(table.rows), len(space)))
    values[:, numeric] = table.numbers([name for name in space.names if name not in space.categories])
    varying = {table.find(name) for name in space.names}
    for name in (*space.categories, *space.fixed):
        column = table.find(name)
        if column is None or (name in space.fixed and column in varying):
            continue
        places = _places(table.texts(column), name, space, table.path, labels)
        if name in space.categories:
            values[:, space.names.index(name)] = places
    return _inside(values, space, table.path, labels)


def _places(given: Sequence[object], name: str, space: Space, source: str, labels: list[str]) -> list[int]:
    """Where each value is among those of a category or a fixed parameter."""
    choices = space.categories.get(name) or (space.fixed[name],)
    known = {}
    for text, label in zip(map(str, given), labels, strict=True):
        if text in known:
            continue
        place = find_value(text, choices)
        if place is None:
            place = find_value(as_number(text, "," in text), choices)
        if place is None:
            hint = f"which is not among its `values`. {suggestion(text, map(str, choices))}"
            if name in space.fixed:
                hint = f"but it is {space.describe(name)}. Give the parameter a range, or remove such rows."
            raise NroyError(f"{source}: {label} has {name} = '{text}', {hint}")
        known[text] = place
    return [known[str(text)] for text in given]


def _inside(values: np.ndarray, space: Space, source: str, labels: list[str]) -> np.ndarray:
    places = np.argwhere(space.outside(values))
    strays = [
        f"{labels[i]} has {space.names[j]} = {values[i, j]:g}"
        f" ({'range ' * (not space.discrete[j])}{space.describe(space.names[j])})"
        for i, j in places
    ]
    if strays:
        cure = "Widen the ranges"
        if any(space.discrete[j] and values[i, j] % 1 for i, j in places):
            cure = "Write the whole number that the model was given"
        raise NroyError(f"{source}: {listing(strays, 5)}. {cure}, or remove these rows.")
    return np.where(space.discrete, np.round(values), values)


def as_points(points: Any, space: Space) -> Design:
    """From the path of a table, from columns by name, or from an array with a column for each parameter.

    A category goes by its value. An array of numbers cannot hold a word, so there it is its place, from 0.
    """
    if isinstance(points, str | Path):
        return read_points(points, space)
    try:
        if hasattr(points, "keys"):
            if missing := [name for name in space.names if name not in points]:
                raise NroyError(f"the points have no {listing(missing)}. Give a value for each parameter.")
            points = np.column_stack(
                np.broadcast_arrays(*(_column(points[name], name, space) for name in space.names))
            )
        elif np.asarray(points).dtype.kind not in "OU":
            if numbered := [
                name for name, values in space.categories.items() if set(map(type, values)) != {str}
            ]:
                raise NroyError(
                    f"in an array, {listing(numbered)} could be a value or its place in the list. Give the"
                    " points as columns by name."
                )
        elif space.categories:
            given = np.atleast_2d(np.asarray(points, dtype=object)).T
            return as_points(dict(zip(space.names, given, strict=True)), space)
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


def _column(given: Any, name: str, space: Space) -> np.ndarray:
    if name not in space.categories:
        return np.atleast_1d(given)
    values = np.atleast_1d(np.asarray(given, dtype=object)).tolist()
    return np.array(_places(values, name, space, "the points", [f"point {k}" for k in range(len(values))]))
