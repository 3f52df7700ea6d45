"""Rows of totals and means that a spreadsheet has below its data."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from nroy.errors import NroyError
from nroy.reading.tables.cells import as_number
from nroy.reading.tables.table import Table

_TOTAL = re.compile(r"(grand |sub-? ?)?totals?:?", re.IGNORECASE)
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "sum": np.sum,
    "mean": np.mean,
    "average": np.mean,
    "avg": np.mean,
    "median": np.median,
    "min": np.min,
    "minimum": np.min,
    "max": np.max,
    "maximum": np.max,
    "sd": lambda values: np.std(values, ddof=1),
    "std": lambda values: np.std(values, ddof=1),
    "stdev": lambda values: np.std(values, ddof=1),
    "count": len,
}


def without_footer(table: Table, column: int) -> Table:
    """Without totals, means and the like below the data; `column` is the one that names the rows.

    A run or parameter may well be called "mean", so a row goes only if its numbers bear its name out.
    """
    words = [row[column].lower().rstrip(":") for row in table.rows]
    words = ["sum" if _TOTAL.fullmatch(word) else word for word in words]
    end = len(words)
    while end > 1 and words[end - 1] in _STATISTICS:
        end -= 1
    if end == len(words):
        return table
    values = np.array([[as_number(cell, table.comma) for cell in row] for row in table.rows])
    values = np.delete(values, column, axis=1)
    for first in range(end, len(words)):
        if all(_sums_up(words[k], values[k], values[:first]) for k in range(first, len(words))):
            return table.only(range(first))
    if _TOTAL.fullmatch(label := table.rows[-1][column]) and not label.islower():
        raise NroyError(
            f"{table.path}: line {table.lines[-1]}, '{label}', looks like a row of totals. Delete it; or, if"
            " it is none, move it up."
        )
    return table


def _sums_up(word: str, row: np.ndarray, above: np.ndarray) -> bool:
    """Whether each number in the row is this statistic of its column, as far as rounding lets one tell."""
    agrees = []
    for value, column in zip(row, above.T, strict=True):
        if math.isfinite(value) and len(known := column[np.isfinite(column)]) > (word[:2] in ("sd", "st")):
            with np.errstate(all="ignore"):
                agrees.append(math.isclose(value, _STATISTICS[word](known), rel_tol=5e-3))
    # One run above, or one number, could agree by chance.
    return all(agrees) and (word == "sum" or (len(above) > 2 and bool(agrees)))
