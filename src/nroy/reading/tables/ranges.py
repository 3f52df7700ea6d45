"""The table of parameters, with the columns that a parameter has as keys when it is given inline."""

import difflib
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

from nroy.errors import NroyError, listing, repeated
from nroy.reading.tables.cells import as_value, is_blank
from nroy.reading.tables.table import MissingColumn, Table, read_table, without_footer

_NAME, _MIN, _MAX = ("parameter", "name"), ("min", "minimum", "lower"), ("max", "maximum", "upper")
_LIKELY = ("likely_min", "likely_max")
_OPTIONAL = ("scale", "type", "default", "values", "value", "formula", "units", "label", *_LIKELY)


def read_ranges(path: str | Path) -> dict[str, dict[str, Any]]:
    """The table in the inline form. `values`, `value` and `formula` count where min and max are empty."""
    try:
        table = read_table(path, [_NAME, _MIN, _MAX])
    except MissingColumn as error:
        try:
            table = read_table(path, [_NAME, "values"])
        except MissingColumn:
            raise error from None
    table = without_footer(table, table.find(*_NAME) or 0)
    names = table.labels(table.find(*_NAME) or 0, "parameter name")
    if twice := repeated(names):
        raise NroyError(f"{path}: {listing(twice)} has more than one row. Keep one.")
    keys = (_MIN, _MAX, *((key,) for key in _OPTIONAL))
    columns = {key[0]: column for key in keys if (column := table.find(*key)) is not None}
    rows = [{key: row[column] for key, column in columns.items()} for row in table.rows]
    listed = {k: given for k, row in enumerate(rows) if (given := _listed(row, table))}
    ranged = [k for k in range(len(rows)) if k not in listed]
    if ranged and not {"min", "max"} <= set(columns):
        raise NroyError(f"{path}: {names[ranged[0]]} has no values. Give some, or add columns min and max.")
    numeric = [key for key in ("min", "max", "default", *_LIKELY) if key in columns and ranged]
    headings = [table.header[columns[key]] for key in numeric]
    table.only(ranged).numbers(headings[:2])  # min and max may not be missing
    numbers = table.only(ranged).numbers(headings, gaps=True).tolist()
    entries = listed | {
        k: _range(rows[k], {key: n for key, n in zip(numeric, each, strict=True) if not math.isnan(n)})
        for k, each in zip(ranged, numbers, strict=True)
    }
    return {name: entries[k] | _wording(rows[k]) for k, name in enumerate(names)}


def _wording(row: dict[str, str]) -> dict[str, str]:
    """People put a dash where there are no units."""
    return {key: row[key] for key in ("units", "label") if not is_blank(row.get(key, "")) and row[key] != "-"}


def _range(row: dict[str, str], numbers: dict[str, float]) -> dict[str, Any]:
    """A row with a min and a max, as the configuration would give it."""
    given: dict[str, Any] = {key: number for key, number in numbers.items() if key not in _LIKELY}
    given["scale"] = "linear" if is_blank(row.get("scale", "")) else row["scale"].lower()
    if likely := [numbers[key] for key in _LIKELY if key in numbers]:
        given["likely"] = likely  # the configuration refuses one end alone
    # People also use a column `type` for words of their own, such as "real" or "cloud".
    kind = unicodedata.normalize("NFKC", row.get("type", "")).lower().strip(".")
    if re.fullmatch(r"int(eger)?\d*|whole|discrete", kind):
        given["type"] = "integer"
    elif difflib.get_close_matches(kind, ["integer"], cutoff=0.8):
        given["type"] = kind  # the configuration names the slip
    return given


def _listed(row: dict[str, str], table: Table) -> dict[str, Any]:
    """A choice, a fixed value or a formula, if that is what the row holds."""
    if not all(is_blank(row.get(end, "")) for end in ("min", "max")):
        return {}
    if not is_blank(row.get("formula", "")):
        return {"formula": row["formula"]}
    if _filled(text := row.get("values", "").strip("[]{}()")):
        mark = next((mark for mark in "|;," if mark in text), None)
        given: dict[str, Any] = {
            "values": [as_value(word, table.comma) for word in text.split(mark) if word.strip()]
        }
        default = row.get("default", "")
        return given | ({"default": as_value(default, table.comma)} if _filled(default) else {})
    return {"value": as_value(row["value"], table.comma)} if _filled(row.get("value", "")) else {}


def _filled(cell: str) -> bool:
    return not is_blank(cell) or cell.lower() == "none"  # which names many a scheme
