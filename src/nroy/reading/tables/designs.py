"""Designs and points, from tables.

Points must lie in today's box. Runs need not: they are read as they were made, under whatever ranges,
categories and fixed values the study had then.
"""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from nroy.errors import NroyError, listing, repeated, suggestion
from nroy.maths.space import Space, Value, find_value
from nroy.reading.tables.cells import as_number, as_value, is_blank, rounds_to
from nroy.reading.tables.table import MissingColumn, Table, read_table, without_footer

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
_ROUNDED = 0.01  # of a range or a value: the most that is put down to rounding, as to two digits
_ALIKE = 0.75  # difflib's ratio for one wrong letter in four


@dataclass(frozen=True)
class Design:
    ids: list[str]
    values: np.ndarray  # (runs, d) in users' units
    settings: list[dict[str, Value]] = field(default_factory=list)  # what the model was given, for each run
    assumed: list[str] = field(default_factory=list)  # parameters whose default stands in for some entry
    unread: list[str] = field(default_factory=list)  # excluded runs whose rows make no setting


def run_key(run: object) -> str:
    """The form in which ids are compared: 007, 7 and 7.0 are one run."""
    text = (run.decode(errors="replace") if isinstance(run, bytes) else str(run)).strip()
    number = re.fullmatch(r"0*(\d+?)(?:[.,]0+)?", text)
    return number[1] if number else text


def read_design(path: str | Path, space: Space) -> Design:
    """Settings of today's box. For runs that have been made, use `read_runs`."""
    design = design_in(read_table(path, space.names), space.without_defaults())
    return _within(design, space, str(path), [f"run {run}" for run in design.ids])


def read_runs(paths: Iterable[str | Path], space: Space, exclude: Collection[str] = ()) -> Design:
    """The runs of these designs, as one."""
    designs = [design_in(_runs_table(path, space), space, exclude) for path in paths]
    return Design(
        [run for each in designs for run in each.ids],
        np.concatenate([each.values for each in designs]),
        [setting for each in designs for setting in each.settings],
        list(dict.fromkeys(name for each in designs for name in each.assumed)),
        [run for each in designs for run in each.unread],
    )


def read_settings(
    path: str | Path, space: Space, exclude: Collection[str] = ()
) -> dict[str, dict[str, Value]]:
    """What the model is given for each run that is not excluded, by id."""
    design, barred = read_runs([path], space, exclude), set(map(run_key, exclude))
    return {
        run: each for run, each in zip(design.ids, design.settings, strict=True) if run_key(run) not in barred
    }


def space_for(space: Space, paths: Iterable[str | Path]) -> Space:
    """With only the defaults that these designs need, so that editing another one redoes nothing."""
    needed: set[str] = set()
    for path in paths if space.default_setting else ():
        try:
            needed.update(_lacking(_runs_table(path, space), space))
        except NroyError:  # it has yet to be made, or the job that reads it will say what is wrong
            continue
    defaults = {name: value for name, value in space.default_setting.items() if name in needed}
    return replace(space.without_defaults(), default_setting=defaults)


def _runs_table(path: str | Path, space: Space) -> Table:
    """It may lack parameters that were added later."""
    try:
        return read_table(path, space.names)
    except MissingColumn as error:
        try:
            return read_table(path, [space.columns])
        except NroyError:
            raise error from None


def design_in(table: Table, space: Space, exclude: Collection[str] = ()) -> Design:
    """The runs of a table. An excluded row is not checked."""
    if absent := [n for n in space.names if table.find(n) is None and n not in space.default_setting]:
        raise MissingColumn(
            f"{table.path}: no column {listing(absent)}; the likeliest header has"
            f" {listing(table.header, 20)}. Name the columns as the configuration does. If a parameter was"
            " added after these runs were made, give it a `default`: the value that they ran at."
        )
    table, ids = with_run_ids(table, space.names)
    barred, labels = set(map(run_key, exclude)), [f"run {run}" for run in ids]

    def rows(chosen: list[int]) -> Design:
        return _design(table.only(chosen), space, [ids[k] for k in chosen], [labels[k] for k in chosen])

    unread = []
    for k in (k for k, run in enumerate(ids) if run_key(run) in barred):
        try:
            rows([k])
        except NroyError:
            unread.append(k)
    if len(unread) == len(ids):
        raise NroyError(f"{table.path}: every run is excluded. Shorten `exclude`.")
    return replace(rows([k for k in range(len(ids)) if k not in unread]), unread=[ids[k] for k in unread])


def read_points(path: str | Path, space: Space) -> Design:
    """As a design, but ids are optional and may repeat."""
    table = read_table(path, space.names)
    column = id_column(table, space.names)
    table = table if column is None else without_footer(table, column)
    ids, labels = [] if column is None else table.texts(column), [f"line {line}" for line in table.lines]
    return _within(_design(table, space.without_defaults(), ids, labels), space, table.path, labels)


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
    """The first of the usual names that is not one of `others`, since a parameter may be called number."""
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


def _lacking(table: Table, space: Space) -> list[str]:
    """The parameters that have no column, or no entry in some row."""
    return [name for name in space.names if any(_is_gap(cell, name, space) for cell in _cells(table, name))]


def _cells(table: Table, name: str) -> list[str]:
    column = table.find(name)
    return [""] * len(table.rows) if column is None else table.texts(column)


def _is_gap(cell: str, name: str, space: Space) -> bool:
    """Words such as none and NA may name a scheme."""
    if not is_blank(cell):
        return False
    choices = space.categories.get(name) or (space.fixed.get(name, 0),)
    is_scheme = cell.lower() == "none" and any(isinstance(each, str) for each in choices)
    return not is_scheme and find_value(cell, choices) is None


def _design(table: Table, space: Space, ids: list[str], labels: list[str]) -> Design:
    """Each row as the model was given it, whatever the configuration says today."""
    assumed, settings = _lacking(table, space), []
    has_columns = any(table.find(name) is not None for name in space.names)
    for label, written in zip(labels, _written(table, space, labels), strict=True):
        # A row with nothing in it is a run that failed, not one at the default.
        given = space.default_setting | written if written or not has_columns else {}
        if unknown := [name for name in space.names if name not in given]:
            raise NroyError(
                f"{table.path}: {label} has no value for {listing(unknown)}. Fill it in, or list the run"
                " under `exclude`."
            )
        settings.append({name: given[name] for name in space.names})
    # A category that has been removed takes the first one's place; `former_inputs` tells them apart.
    values = np.nan_to_num(np.array([space.row(setting) for setting in settings]))
    with np.errstate(all="ignore"):
        fractional = space.discrete & ~np.isclose(values, values.round(), rtol=0, atol=1e-6)
        _refuse(fractional | ~np.isfinite(space.to_unit(values)), values, space, table.path, labels)
    for setting in settings:
        setting |= {name: round(float(setting[name])) for name in space.integers}
    _add_other_columns(settings, table, space, labels)
    return Design(ids, np.where(space.discrete, values.round(), values), settings, assumed)


def _written(table: Table, space: Space, labels: list[str]) -> list[dict[str, Value]]:
    """The varying parameters that each row gives."""
    numeric = [name for name in space.names if name not in space.categories and table.find(name) is not None]
    optional = set(numeric) & set(_lacking(table, space)) & set(space.default_setting)
    if optional:
        table.numbers([name for name in numeric if name not in optional])  # refuses a gap in these
    rows: list[dict[str, Value]] = [
        {name: number for name, number in zip(numeric, row, strict=True) if not math.isnan(number)}
        for row in table.numbers(numeric, gaps=bool(optional)).tolist()
    ]
    for name in space.categories:
        cells = _cells(table, name)
        known = _choices(cells, name, space, table, labels)
        for row, cell in zip(rows, cells, strict=True):
            if not _is_gap(cell, name, space):
                row[name] = known[cell]
    return rows


def _choices(cells: list[str], name: str, space: Space, table: Table, labels: list[str]) -> dict[str, Value]:
    """What each text in a category's or a fixed parameter's column stands for. It may be a former value."""
    choices = space.categories.get(name) or (space.fixed[name],)
    words, known = list(map(str, choices)), {}
    for cell in dict.fromkeys(cells):
        place = _place(cell, choices)
        known[cell] = as_value(cell, "," in cell) if place is None else choices[place]
        if place is None and cells.count(cell) == 1 and _is_slip(cell, words):
            raise _no_such_value(cell, name, space, f"{table.path}: {labels[cells.index(cell)]}")
    return known


def _is_slip(text: str, words: list[str]) -> bool:
    """Whether it is more like one of the words than they are like one another, as kesler is like kessler."""

    def likeness(pair: tuple[str, str]) -> float:
        return SequenceMatcher(None, pair[0].casefold(), pair[1].casefold()).ratio()

    usual = max([_ALIKE, *map(likeness, combinations(words, 2))])
    return (
        len(words) > 1
        and math.isnan(as_number(text))
        and any(likeness((text, word)) > usual for word in words)
    )


def _place(text: str, choices: tuple[Value, ...]) -> int | None:
    place = find_value(text, choices)
    return find_value(as_number(text, "," in text), choices) if place is None else place


def _no_such_value(text: object, name: str, space: Space, where: str) -> NroyError:
    if name in space.categories:
        why = f"which is not among its `values`. {suggestion(str(text), map(str, space.categories[name]))}"
    else:
        why = f"but it is {space.describe(name)}. Give the parameter a range, or remove such rows."
    return NroyError(f"{where} has {name} = '{text}', {why}")


def _add_other_columns(
    settings: list[dict[str, Value]], table: Table, space: Space, labels: list[str]
) -> None:
    """Fixed and derived parameters: from the table where it says something else, and else as configured."""
    varying = {table.find(name) for name in space.names}
    for name in (*space.fixed, *space.formulae):
        cells = [""] * len(settings) if table.find(name) in varying else _cells(table, name)
        known = _choices(cells, name, space, table, labels) if name in space.fixed else {}
        for setting, cell, label in zip(settings, cells, labels, strict=True):
            today = space.fixed[name] if name in space.fixed else space.derived(name, setting)
            if _is_gap(cell, name, space):
                setting[name] = today
                continue
            written = known[cell] if name in space.fixed else as_value(cell, "," in cell)
            if isinstance(written, str) and not isinstance(today, str | bool):
                raise _no_such_value(cell, name, space, f"{table.path}: {label}")
            setting[name] = today if written == today else written


def _within(design: Design, space: Space, source: str, labels: list[str]) -> Design:
    """Refuses a row that is no setting of today's box."""
    for setting, label in zip(design.settings, labels, strict=True):
        for name in (*space.categories, *space.fixed):
            if is_former(name, setting, space):
                raise _no_such_value(setting[name], name, space, f"{source}: {label}")
    _refuse(beyond_box(design.values, space), design.values, space, source, labels)
    return design


def is_former(name: str, setting: Mapping[str, Value], space: Space) -> bool:
    """Whether a run has a value that this category or fixed parameter can no longer take."""
    written = setting[name]
    if find_value(written, space.categories.get(name) or (space.fixed[name],)) is not None:
        return False
    today = space.fixed.get(name)
    # A whole number was not rounded: 1361 and 1361.3 are two solar constants.
    if isinstance(written, float) and isinstance(today, float) and not written.is_integer():
        return not (rounds_to(today, written) and math.isclose(today, written, rel_tol=_ROUNDED))
    return True


def beyond_box(values: np.ndarray, space: Space) -> np.ndarray:
    """Which of the (runs, d) values lie outside their range, unless as its end with fewer digits."""
    outside = space.outside(values)
    for i, j in np.argwhere(outside & ~space.discrete & np.isfinite(values)):
        end, value = min(max(values[i, j], space.lower[j]), space.upper[j]), values[i, j]
        near = abs(value - end) <= _ROUNDED * (end if space.log[j] else space.upper[j] - space.lower[j])
        outside[i, j] = not (near and (rounds_to(end, value) or np.float32(end) == np.float32(value)))
    return outside


def strays_in_words(strays: np.ndarray, values: np.ndarray, space: Space, labels: Sequence[str]) -> str:
    """The first few of the marked (runs, d) values, each with its range."""
    return listing(
        (
            f"{labels[i]} has {space.names[j]} = {values[i, j]:.10g}"
            f" ({'' if space.discrete[j] else 'range '}{space.describe(space.names[j])})"
            for i, j in np.argwhere(strays)
        ),
        5,
    )


def _refuse(strays: np.ndarray, values: np.ndarray, space: Space, source: str, labels: list[str]) -> None:
    """If any of the (runs, d) values is marked, with the fix that suits it."""
    if strays.any():
        cure = "Widen the ranges"
        if np.any(strays & space.log & (values <= 0)):
            cure = "Use a linear scale"
        if np.any(strays & space.discrete & (values != values.round())):
            cure = "Write the whole number that the model was given"
        raise NroyError(
            f"{source}: {strays_in_words(strays, values, space, labels)}. {cure}, or remove these rows."
        )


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
    _refuse(
        beyond_box(values, space), values, space, "the points", [f"point {k}" for k in range(len(values))]
    )
    return Design([], np.where(space.discrete, values.round(), values))


def _column(given: Any, name: str, space: Space) -> np.ndarray:
    if name not in space.categories:
        return np.atleast_1d(given)
    texts = list(map(str, np.atleast_1d(np.asarray(given, dtype=object)).tolist()))
    places = {text: _place(text, space.categories[name]) for text in dict.fromkeys(texts)}
    if unknown := [text for text, place in places.items() if place is None]:
        raise _no_such_value(unknown[0], name, space, f"the points: point {texts.index(unknown[0])}")
    return np.array([places[text] for text in texts])
