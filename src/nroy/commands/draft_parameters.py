"""The `parameters` section of a draft, from a table of ranges or from the design itself."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nroy.config.messages import Problems
from nroy.config.parameters import parameter_space
from nroy.errors import NroyError, listing
from nroy.maths.space import Value
from nroy.reading.tables.cells import as_number, is_blank
from nroy.reading.tables.designs import RUN_NAMES, id_column, with_run_ids
from nroy.reading.tables.ranges import as_value, read_ranges
from nroy.reading.tables.table import MissingColumn, Table, read_table

_MOST_CATEGORIES = 12


def flow(value: Any) -> str:
    """As YAML on one line, in which users' text stays text."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {flow(item)}" for key, item in value.items()) + "}"
    text = json.dumps(value, ensure_ascii=False)
    return text if text.isprintable() else json.dumps(value)


def draft_parameters(
    design: str,
    ranges: str | None,
    defaults: str | None,
    metrics: Sequence[str],
    quoted: Callable[[str], str],
) -> tuple[str, list[str]]:
    """The section, and the parameters' names. `metrics` are columns of the design that are no parameters."""
    given, skipped = (read_ranges(ranges), []) if ranges else _from_design(design, metrics)
    if defaults:
        for name, value in _read_defaults(
            defaults, [name for name in given if "value" not in given[name]]
        ).items():
            given[name]["default"] = value
            if not ranges and "min" in given[name] and isinstance(value, int | float):
                given[name] |= {"min": min(given[name]["min"], value), "max": max(given[name]["max"], value)}
    parameter_space(ranges or design, problems := Problems(), lambda _: given)
    problems.stop_if_any(ranges or design)
    if ranges and not defaults:
        return f"parameters: {quoted(ranges)}", list(given)
    lines = ["parameters:"]
    for name, each in given.items():
        stated = {key: value for key, value in each.items() if (key, value) != ("scale", "linear")}
        lines.append(f"  {flow(name)}: {flow(stated)}")
    if not ranges:
        lines.insert(
            0,
            "# CHECK: these only cover the design. Add `scale: log` where it was designed so.",
        )
    if skipped:
        lines.append(
            f"  # CHECK: left out, as neither numbers nor a few choices: {flow(listing(skipped, 50))}"
        )
    return "\n".join(lines), list(given)


def _from_design(design: str, metrics: Sequence[str]) -> tuple[dict[str, dict[str, Any]], list[str]]:
    table, _ = with_run_ids(read_table(design, [RUN_NAMES]), [])
    taken = {id_column(table, []), *(table.find(name) for name in metrics)}
    found = {name: _parameter(table, k) for k, name in enumerate(table.header) if name and k not in taken}
    if not any(each and "value" not in each for each in found.values()):
        raise NroyError(f"{design}: no column of numbers varies between runs. Give each parameter one.")
    return {name: each for name, each in found.items() if each}, [name for name in found if not found[name]]


def _parameter(table: Table, column: int) -> dict[str, Any]:
    try:
        values = table.numbers([table.header[column]])
    except NroyError:
        words = list(dict.fromkeys(table.texts(column)))
        choice = 1 < len(words) <= min(_MOST_CATEGORIES, len(table.rows) / 3) and all(words)
        gappy = all(is_blank(word) or math.isfinite(as_number(word, table.comma)) for word in words)
        return {"values": [as_value(word, table.comma) for word in words]} if choice and not gappy else {}
    low, high = float(values.min()), float(values.max())
    if low == high:
        return {"value": as_value(table.rows[0][column], table.comma)}
    if not np.any(values % 1) and high - low <= 1000:
        return {"min": int(low), "max": int(high), "type": "integer"}
    step = 10 ** math.floor(math.log10(high - low) - 1)
    ends = math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step
    return {"min": float(f"{ends[0]:.12g}"), "max": float(f"{ends[1]:.12g}")}


def _read_defaults(path: str, names: list[str]) -> dict[str, Value]:
    """From a design of one row, or from a row for each parameter."""
    try:
        table = read_table(path, [("parameter", "name"), ("default", "value")])
        labels = table.labels(table.find("parameter", "name") or 0, "parameter name")
        cells = dict(zip(labels, table.texts(table.find("default", "value") or 0), strict=True))
    except MissingColumn:
        table = read_table(path, [tuple(names)])
        if len(table.rows) > 1:
            raise NroyError(
                f"{path}: there are {len(table.rows)} rows. Keep the default setting's."
            ) from None
        cells = {name: table.rows[0][column] for name in names if (column := table.find(name)) is not None}
    if not set(cells) & set(names):
        raise NroyError(f"{path}: none of {listing(names)} has a default here. Name them as the design does.")
    return {name: as_value(cells[name], table.comma) for name in names if cells.get(name)}
