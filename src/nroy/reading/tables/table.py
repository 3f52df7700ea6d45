"""Tables as spreadsheets, R, NumPy, Dakota and Fortran save them."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from nroy.errors import NroyError, listing
from nroy.reading.tables.cells import as_number, has_decimal_comma, hides_decimal_mark, is_blank, is_infinite
from nroy.reading.tables.sheets import Row, Sheet, read_sheets

_HEADER_WITHIN = 200  # lines; a judgement, so that a large file with no such header is given up early
_WITH_UNITS = re.compile(r"(.+?) *[\[(](.+)[\])]")  # a heading such as npp [Gt]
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


class MissingColumn(NroyError):
    """No header has all the columns that were asked for."""


@dataclass(frozen=True)
class Table:
    path: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # where each row is in the file
    delimiter: str
    guessed: bool  # whether the encoding was
    units: dict[int, str] = field(default_factory=dict)  # by column, where they were split from its heading

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that there is."""
        for name in names:
            columns = _matches(name, self.header)
            if len(columns) > 1:
                raise NroyError(f"{self.path}: several columns are called '{name}'. Keep one.")
            if columns:
                return columns[0]
        return None

    def units_of(self, name: str) -> str:
        """As the column's heading states them."""
        column = self.find(name)
        return "" if column is None else self.units.get(column, "")

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def labels(self, column: int, what: str) -> list[str]:
        """A column of names, with none missing or garbled."""
        texts = self.texts(column)
        if empty := [line for line, text in zip(self.lines, texts, strict=True) if not text]:
            raise NroyError(
                f"{self.path}: line {listing(empty)} has no {what}. Fill it in; or delete the row, as for"
                " one of units, totals or notes."
            )
        # A lone accent or symbol is Western; runs of them are another alphabet in another code page.
        if self.guessed and (garbled := [text for text in texts if re.search(r"[^\0-~]{2}|\ufffd", text)]):
            raise NroyError(
                f"{self.path}: the {what} '{garbled[0]}' is in an unknown code page. Save it as UTF-8."
            )
        return texts

    def only(self, rows: Sequence[int]) -> Self:
        return replace(self, rows=[self.rows[k] for k in rows], lines=[self.lines[k] for k in rows])

    def numbers(self, names: Sequence[str], gaps: bool = False) -> np.ndarray:
        """These columns, (rows, names), under one decimal mark. With `gaps`, a missing value is NaN."""
        columns = [column for name in names if (column := self.find(name)) is not None]
        if len(set(columns)) < len(names):
            raise NroyError(f"{self.path}: give each of {listing(names)} a column of exactly that name.")
        cells = [row[column] for row in self.rows for column in columns]
        comma = has_decimal_comma(cells, self.delimiter) or (
            self.delimiter != "," and hides_decimal_mark(cells) and self.comma
        )
        values = np.array([as_number(cell, comma) for cell in cells]).reshape(len(self.rows), len(names))
        bad = [
            (i, j, cell)
            for i, j in np.argwhere(~np.isfinite(values)).tolist()
            for cell in [self.rows[i][columns[j]]]
            if not (gaps and (is_blank(cell) or is_infinite(cell)))
        ]
        if bad:
            raise self._no_numbers(bad, names, gaps)
        return values

    def _no_numbers(self, bad: list[tuple[int, int, str]], names: Sequence[str], gaps: bool) -> NroyError:
        """`bad` holds the row, the place among the names, and the text of each such cell."""
        places = "; ".join(
            f"line {self.lines[i]}, {names[j]} is " + (f"'{cell}'" if cell else "empty")
            for i, j, cell in bad[:8]
        )
        text = (
            f"{self.path}: {places}{' and more' if len(bad) > 8 else ''}. Write a finite number in each cell,"
            " with one decimal mark throughout and no thousands separator"
        )
        text += ", or leave it empty where there is none." if gaps else "."
        if len(bad) == len(names) and all(i == 0 for i, _, _ in bad):
            text += " Delete any row of units."
        if bad[0][2].startswith("="):
            text += " Save the workbook from a spreadsheet, to compute its formulas."
        return NroyError(text)

    @cached_property
    def comma(self) -> bool:
        """Whether the table as a whole has decimal commas."""
        return has_decimal_comma([cell for row in self.rows for cell in row], self.delimiter)


def read_table(
    path: str | Path, columns: Sequence[str | tuple[str, ...]], split_units: bool = False
) -> Table:
    """Find the header that has these columns (a tuple lists names for one), and the rows under it.

    With `split_units`, a column headed `npp [Gt]` or `npp (Gt)` is found as npp.
    """
    wanted = [(column,) if isinstance(column, str) else column for column in columns]
    nearest: tuple[list[str], list[str]] = ([names[0] for names in wanted], [])
    found: list[Table] = []
    commented: list[tuple[Sheet, list[str], list[Row]]] = []
    for sheet in read_sheets(path):
        above: list[str] | None = None  # a header behind '#', as numpy.savetxt writes it
        below: list[Row] = []
        for line, cells in sheet.rows:
            header = _uncommented(cells) if _is_comment(cells) else cells
            bare = _split_units(header, wanted)[0] if split_units else header
            missing = [names[0] for names in wanted if not any(_matches(name, bare) for name in names)]
            if not missing and not _is_comment(cells):
                found.append(_table(sheet, header, _data(sheet)))
                break
            if not missing:
                above, below = header, []
            elif not _is_comment(cells):
                below.append((line, cells))
            if missing and (
                len(missing) < len(nearest[0]) or (len(nearest[1]) < 2 and len(header) > len(nearest[1]))
            ):
                nearest = (missing, header)
            if line > _HEADER_WITHIN:
                break
        if found and sheet.delimiter:
            break
        if above:
            commented.append((sheet, above, below + _data(sheet)))
    if len(found) > 1:
        raise NroyError(
            f"{' and '.join(table.path for table in found[:2])} both have these columns. Hide or delete all"
            " but one, or save it as CSV."
        )
    if found or commented:
        table = found[0] if found else _table(*commented[0])
        header, units = _split_units(table.header, wanted) if split_units else (table.header, {})
        return replace(table, header=header, units=units)
    raise MissingColumn(
        f"{path}: no column {listing(nearest[0])}; the likeliest header has"
        f" {listing(nearest[1], 20) or 'nothing'}. Name the columns as the configuration does, and save the"
        " table as CSV in UTF-8."
    )


def _split_units(header: list[str], wanted: list[tuple[str, ...]]) -> tuple[list[str], dict[int, str]]:
    """A heading stays whole if it is asked for so, or if its brackets tell it from another, as in y (sd)."""
    found = {k: match for k, cell in enumerate(header) if (match := _WITH_UNITS.fullmatch(cell))}
    bare = [found[k][1] if k in found else cell for k, cell in enumerate(header)]
    whole = {k for names in wanted for name in names for k in _matches(name, header)}
    units = {k: match[2] for k, match in found.items() if k not in whole and bare.count(match[1]) == 1}
    return [bare[k] if k in units else cell for k, cell in enumerate(header)], units


def _data(sheet: Sheet) -> list[Row]:
    """The rows that have not been read yet."""
    return [row for row in sheet.rows if not _is_comment(row[1])]


def _is_comment(cells: list[str]) -> bool:
    return bool(re.match(r"#(\s|$)", cells[0]))


def _uncommented(cells: list[str]) -> list[str]:
    return [first, *cells[1:]] if (first := cells[0][1:].strip()) else cells[1:]


def _table(sheet: Sheet, header: list[str], records: list[Row]) -> Table:
    """Every row as wide as the header. A row that would shift values into other columns is refused."""
    path, delimiter = sheet.name, sheet.delimiter
    while not header[-1]:
        header = header[:-1]
    if delimiter in (" ", "\t") and all(len(row) == len(header) + 1 and row[-1] for _, row in records):
        header = ["", *header]  # R's write.table gives row names no heading
    records = [(line, row) for line, row in records if row[: len(header)] != header]  # of files joined by cat
    for line, row in records:
        # In a workbook a stray cell shifts nothing, and between spaces an id alone is a run that failed.
        if (delimiter and any(row[len(header) :])) or (delimiter == " " and 1 < len(row) < len(header)):
            raise NroyError(
                f"{path}: line {line} has {len(row)} cells under a header of {len(header)}. Give each "
                "column a name and each row a value for it, and quote any cell that holds the separator."
            )
    records = [(line, row[: len(header)]) for line, row in records if any(row[: len(header)])]
    if not records:
        raise NroyError(f"{path}: there are no rows under the header. Add some.")
    rows = [row + [""] * (len(header) - len(row)) for _, row in records]
    return Table(path, header, rows, [line for line, _ in records], delimiter, sheet.guessed)


def _matches(name: str, header: list[str]) -> list[int]:
    """Columns of exactly this name; failing that, in any case and with R's dots for punctuation."""
    exact = [k for k, cell in enumerate(header) if cell == name]
    return exact or [k for k, cell in enumerate(header) if cell and _loose(cell) == _loose(name)]


@lru_cache(maxsize=1024)
def _loose(text: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", text).casefold()).strip("_")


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
    agrees, fewest = [], 2 if word in ("sd", "std", "stdev") else 1
    for value, column in zip(row, above.T, strict=True):
        if math.isfinite(value) and len(known := column[np.isfinite(column)]) >= fewest:
            with np.errstate(all="ignore"):
                agrees.append(math.isclose(value, _STATISTICS[word](known), rel_tol=5e-3))  # three digits
    # One run above, or one number, could agree by chance.
    return all(agrees) and (word == "sum" or (len(above) > 2 and bool(agrees)))
