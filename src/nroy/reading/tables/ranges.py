"""The table of parameters, with the columns that a parameter has as keys when it is given inline."""

import difflib
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

from nroy.errors import NroyError, listing, repeated
from nroy.maths.space import Value
from nroy.reading.tables.cells import as_number, is_blank
from nroy.reading.tables.footers import without_footer
from nroy.reading.tables.table import MissingColumn, Table, read_table

_NAME, _MIN, _MAX = ("parameter", "name"), ("min", "minimum", "lower"), ("max", "maximum", "upper")


def read_ranges(path: str | Path) -> dict[str, dict[str, Any]]:
    """The table in the inline form. `values` and `value` count where min and max are empty."""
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
    keys = (_MIN, _MAX, *((key,) for key in ("scale", "type", "default", "values", "value")))
    columns = {key[0]: column for key in keys if (column := table.find(*key)) is not None}
    rows = [{key: row[column] for key, column in columns.items()} for row in table.rows]
    listed = {k: given for k, row in enumerate(rows) if (given := _listed(row, table))}
    ranged = [k for k in range(len(rows)) if k not in listed]
    if ranged and not {"min", "max"} <= set(columns):
        raise NroyError(f"{path}: {names[ranged[0]]} has no values. Give some, or add columns min and max.")
    headings = [table.header[columns[key]] for key in ("min", "max", "default") if key in columns and ranged]
    table.only(ranged).numbers(headings[:2])  # only a default may be missing
    numbers = table.only(ranged).numbers(headings, gaps=True).tolist()
    entries = listed | {k: _range(rows[k], *each) for k, each in zip(ranged, numbers, strict=True)}
    return {name: entries[k] for k, name in enumerate(names)}


def _range(row: dict[str, str], low: float, high: float, default: float = math.nan) -> dict[str, Any]:
    given = {
        "min": low,
        "max": high,
        "scale": "linear" if is_blank(row.get("scale", "")) else row["scale"].lower(),
    }
    # People also use a column `type` for words of their own, such as "real" or "cloud".
    kind = unicodedata.normalize("NFKC", row.get("type", "")).lower().strip(".")
    if re.fullmatch(r"int(eger)?\d*|whole|discrete", kind):
        given["type"] = "integer"
    elif difflib.get_close_matches(kind, ["integer"], cutoff=0.8):
        given["type"] = kind  # the configuration names the slip
    return given | ({} if math.isnan(default) else {"default": default})


def _listed(row: dict[str, str], table: Table) -> dict[str, Any]:
    """A choice or a fixed value, if that is what the row holds."""
    if not all(is_blank(row.get(end, "")) for end in ("min", "max")):
        return {}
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


def as_value(text: str, comma: bool = False) -> Value:
    """A cell as YAML would read it: a truth, a whole number, a number, or else text."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] in "'\"":
        return text[1:-1]
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[+-]?(0|[1-9]\d{0,17})", text, re.ASCII):
        return int(text)
    number = as_number(text, comma)
    return number if math.isfinite(number) and not re.fullmatch(r"\d+|\d+[dD]\d*", text) else text
