"""What the text of a cell means as a number."""

import math
import re
import unicodedata
from collections.abc import Sequence

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NO_VALUE = re.compile(r"|[+-]?nan(\(\w*\))?|#?n/?a|<na>|null|none|missing|--", re.IGNORECASE)


def is_blank(cell: str) -> bool:
    """Empty, or as programs write a missing value."""
    return bool(_NO_VALUE.fullmatch(cell))


def is_infinite(cell: str) -> bool:
    return cell.lower().lstrip("+-") in ("inf", "infinity")


def has_decimal_comma(cells: Sequence[str], delimiter: str) -> bool:
    tidied = [cell for cell in map(_tidy, cells) if re.fullmatch(r"[\d.,e+-]+", cell)]
    commas = [cell for cell in tidied if "," in cell and cell.rfind(",") > cell.rfind(".")]
    return any(not _grouped(cell, ",") for cell in commas) or (
        delimiter == ";" and bool(commas) and not any("." in cell and "," not in cell for cell in tidied)
    )


def hides_decimal_mark(cells: Sequence[str]) -> bool:
    """Whether every point or comma could as well separate thousands, as in 1.234."""
    marked = [cell for cell in map(_tidy, cells) if "." in cell or "," in cell]
    return all(_grouped(cell, ".") or _grouped(cell, ",") for cell in marked)


def as_number(cell: str, comma: bool = False) -> float:
    """NaN unless the cell can mean only one number. `comma` says which the decimal mark is."""
    decimal, thousands = ",." if comma else ".,"
    whole, point, rest = _tidy(cell).partition(decimal)
    if point and _grouped(whole, thousands):
        whole = whole.replace(thousands, "")
    cell = whole + "." * bool(point) + rest
    return float(cell) if thousands not in whole + rest and _NUMBER.fullmatch(cell) else math.nan


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-").replace("d", "e")
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", cell)


def _grouped(cell: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", cell))
