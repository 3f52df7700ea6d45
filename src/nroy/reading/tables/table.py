"""Tables as spreadsheets, R and Fortran save them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from nroy.errors import NroyError, listing
from nroy.text import decode_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_HEADER_WITHIN = 200  # lines


@dataclass(frozen=True)
class Table:
    path: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # where each row is in the file
    delimiter: str
    guessed: bool  # whether the encoding was

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that there is."""
        for name in names:
            columns = _matches(name, self.header)
            if len(columns) > 1:
                raise NroyError(f"{self.path}: several columns are called '{name}'. Keep one.")
            if columns:
                return columns[0]
        return None

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def numbers(self, names: Sequence[str]) -> list[list[float]]:
        """These columns, row by row. One decimal mark holds for all of them."""
        columns = [column for name in names if (column := self.find(name)) is not None]
        if len(set(columns)) < len(names):
            raise NroyError(f"{self.path}: give each of {listing(names)} a column of exactly that name.")
        cells = [[_tidy_number(row[column]) for column in columns] for row in self.rows]
        flat = [cell for row in cells for cell in row]
        commas = [cell for cell in flat if "," in cell and cell.rfind(",") > cell.rfind(".")]
        comma = any(not _grouped(cell, ",") for cell in commas) or (
            self.delimiter == ";" and bool(commas) and not any("." in c and "," not in c for c in flat)
        )
        values = [[_number(cell, comma) for cell in row] for row in cells]
        problems = [
            f"line {line}, {name} is " + (f"'{row[column]}'" if row[column] else "empty")
            for line, row, numbers in zip(self.lines, self.rows, values, strict=True)
            for name, column, number in zip(names, columns, numbers, strict=True)
            if not math.isfinite(number)
        ]
        if problems:
            raise NroyError(
                f"{self.path}: {'; '.join(problems[:8])}{' and more' if len(problems) > 8 else ''}. Write a "
                "finite number in each cell, with one decimal mark throughout and no thousands separator."
            )
        return values


def read_table(path: str | Path, columns: Sequence[str | tuple[str, ...]]) -> Table:
    """Find the header that has these columns (a tuple lists names for one), and the rows under it."""
    text, guessed = _decode(path)
    wanted = [(column,) if isinstance(column, str) else column for column in columns]
    nearest: tuple[list[str], list[str]] = ([names[0] for names in wanted], [])
    for delimiter in ",;\t| ":
        records = _records(text, delimiter)
        for line, header in records:
            missing = [names[0] for names in wanted if not any(_matches(name, header) for name in names)]
            if not missing:
                return _table(str(path), header, list(records), delimiter, guessed)
            if len(missing) < len(nearest[0]) or (len(nearest[1]) < 2 and len(header) > len(nearest[1])):
                nearest = (missing, header)
            if line > _HEADER_WITHIN:
                break
    raise NroyError(
        f"{path}: no column {listing(nearest[0])}; the likeliest header has"
        f" {listing(nearest[1], 20) or 'nothing'}. Name the columns as the configuration does, and save the"
        " table as CSV in UTF-8."
    )


def _table(
    path: str, header: list[str], records: list[tuple[int, list[str]]], delimiter: str, guessed: bool
) -> Table:
    if not records:
        raise NroyError(f"{path}: there are no rows under the header. Add some.")
    while not header[-1]:
        header = header[:-1]
    if delimiter in " \t" and all(len(row) == len(header) + 1 and row[-1] for _, row in records):
        header = ["", *header]  # R's write.table gives row names no heading
    for line, row in records:
        if any(row[len(header) :]) or (delimiter == " " and len(row) < len(header)):
            raise NroyError(
                f"{path}: line {line} has {len(row)} cells under a header of {len(header)}. Give each "
                "column a name and each row a value for it, and quote any cell that holds the separator."
            )
    rows = [row + [""] * (len(header) - len(row)) for _, row in records]
    return Table(path, header, rows, [line for line, _ in records], delimiter, guessed)


def _decode(path: str | Path) -> tuple[str, bool]:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise NroyError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"CDF\x01", b"\x1f\x8b")):
        raise NroyError(f"{path}: this is a workbook, an archive or NetCDF. Save the table as CSV.")
    return decode_text(data)


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells, without empty rows and comments."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [re.sub(r"^'(?=[ \t']*[=+\-@])", "", cell.strip().strip("\u200b")) for cell in row]
            if any(cells) and not re.match(r"#(\s|$)", cells[0]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise NroyError(
            f"line {reader.line_num} of a table cannot be read ({error}). Close its quotes."
        ) from None


def _matches(name: str, header: list[str]) -> list[int]:
    """Columns of exactly this name; failing that, in any case and with R's dots for punctuation."""

    def loose(text: str) -> str:
        return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", text).casefold()).strip("_")

    exact = [k for k, cell in enumerate(header) if cell == name]
    return exact or [k for k, cell in enumerate(header) if cell and loose(cell) == loose(name)]


def _tidy_number(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-").replace("d", "e")
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", cell)


def _grouped(cell: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", cell))


def _number(cell: str, comma: bool) -> float:
    """NaN unless the cell can mean only one number."""
    decimal, thousands = ",." if comma else ".,"
    whole, point, rest = cell.partition(decimal)
    if point and _grouped(whole, thousands):
        whole = whole.replace(thousands, "")
    cell = whole + "." * bool(point) + rest
    return float(cell) if thousands not in whole + rest and _NUMBER.fullmatch(cell) else math.nan
