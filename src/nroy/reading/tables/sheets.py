"""A file's rows of cells: each sheet of a workbook, or text as each likely separator would split it."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nroy.errors import NroyError
from nroy.text import decode_text

Row = tuple[int, list[str]]  # line number and cells

_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods")
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_ZIP = b"PK\x03\x04"
_MOST_CELLS = 20_000_000  # of a workbook, which can hold far more than its size suggests


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages
    rows: Iterator[Row]  # without the empty ones
    delimiter: str = ""  # none in a workbook
    guessed: bool = False  # whether the encoding was


def is_table(path: str, any_name: bool = False) -> bool:
    """By the file's name, unless it holds NetCDF. With `any_name`, whatever is plain text counts."""
    named = Path(path).suffix.lower() in _SUFFIXES
    if not named and not any_name:
        return False
    try:
        with Path(path).open("rb") as file:
            start = file.read(1024)
    except OSError:
        return named and not Path(path).is_dir()
    return not start.startswith(_NETCDF) and (named or b"\0" not in start)


def read_sheets(path: str | Path) -> list[Sheet]:
    """Text is split lazily, so a separator that gives no header costs only the first lines."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise NroyError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if data.startswith(_ZIP):
        return _workbook(str(path), data)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", *_NETCDF)):
        raise NroyError(
            f"{path}: this is an old or encrypted workbook, an archive or NetCDF. Save the table as CSV"
            " or .xlsx."
        )
    text, guessed = decode_text(data)
    return [Sheet(str(path), _split(str(path), text, mark), mark, guessed) for mark in ",;\t| "]


def _split(path: str, text: str, delimiter: str) -> Iterator[Row]:
    """Between spaces, any run of them or of tabs is one separator."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = list(map(_trimmed, row))
            if any(cells) and not cells[0].startswith("```"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise NroyError(
            f"{path}: line {reader.line_num} cannot be read ({error}). Close its quotes."
        ) from None


def _trimmed(cell: str) -> str:
    """Without outer space, or the apostrophe that keeps a spreadsheet from running text."""
    return re.sub(r"^'(?=[ \t']*[=+\-@])", "", cell.strip().strip("\u200b"))


def _workbook(path: str, data: bytes) -> list[Sheet]:
    """The visible sheets, with the values that a spreadsheet shows."""
    import openpyxl  # here, since few studies have a workbook and every job reads tables

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            sheets = {
                sheet.title: _cells(path, sheet, formulas[sheet.title])
                for sheet in values.worksheets
                if sheet.sheet_state == "visible"
            }
            if _has_merged_cells(data):  # openpyxl knows of merged cells only when it loads a workbook whole
                whole = openpyxl.load_workbook(io.BytesIO(data))
                for title, rows in sheets.items():
                    _spread(dict(rows), whole[title].merged_cells.ranges)
            return [Sheet(f"{path}, sheet '{title}'", iter(rows)) for title, rows in sheets.items()]
    except NroyError:
        raise
    except Exception:  # openpyxl passes on whatever its ZIP and XML readers raise
        raise NroyError(
            f"{path}: this is a damaged workbook, or another kind of archive. Save the table as CSV or .xlsx."
        ) from None


def _has_merged_cells(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        return any(b"mergeCell" in book.read(name) for name in book.namelist() if "worksheets/" in name)


def _spread(rows: dict[int, list[str]], merged: Any) -> None:
    """A merged cell keeps its value in its first row. Give it to the others, which show it too."""
    for block in merged:
        column = block.min_col - 1
        if value := "".join(rows.get(block.min_row, [])[column : column + 1]):
            for line, cells in rows.items():
                if block.min_row < line <= block.max_row:
                    cells.extend([""] * (column + 1 - len(cells)))
                    cells[column] = value


def _cells(path: str, sheet: Any, formulas: Any) -> list[Row]:
    """A formula that was never computed is given as written, so that it is not taken for an empty cell."""
    sheet.reset_dimensions()  # some programs state them wrongly
    formulas.reset_dimensions()
    rows, count = [], 0
    for line, (row, written) in enumerate(zip(sheet.iter_rows(), formulas.values, strict=True), 1):
        if (count := count + len(row) + 1) > _MOST_CELLS:
            raise NroyError(f"{path}: a sheet has over {_MOST_CELLS:,} cells. Save the table on its own.")
        shown = [
            formula if cell.value is None and cell.data_type != "str" else cell.value
            for cell, formula in zip(row, written, strict=True)
        ]
        if any(cells := ["" if value is None else _trimmed(str(value)) for value in shown]):
            rows.append((line, cells))
    return rows
