"""What the text of a cell means: a number, a value for the model, or nothing."""

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

from nroy.maths.space import Value

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_NO_VALUE = re.compile(r"|[+-]?nan(\(\w*\))?|#?n/?a|<na>|null|none|missing|--", re.IGNORECASE)


def is_blank(cell: str) -> bool:
    """Empty, or as programs write a missing value."""
    return bool(_NO_VALUE.fullmatch(cell))


def is_infinite(cell: str) -> bool:
    return cell.lower().lstrip("+-") in ("inf", "infinity")


def has_decimal_comma(cells: Sequence[str], delimiter: str) -> bool:
    """Whether some comma cannot be separating thousands. Semicolons between cells settle a doubt."""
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
    cell = f"{whole}.{rest}" if point else whole
    return float(cell) if thousands not in whole + rest and _NUMBER.fullmatch(cell) else math.nan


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


def rounds_to(number: float, written: float) -> bool:
    """Whether the number, cut to as many digits as `written` has, is that."""
    digits = len(Decimal(repr(float(written))).normalize().as_tuple().digits)
    return float(f"{number:.{digits}g}") == written


def _tidy(cell: str) -> str:
    """Without spaces between thousands. Fortran writes D for E, and drops it before three digits."""
    cell = unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-").replace("d", "e")
    cell = re.sub(r"^([+-]?\d?[.,]\d+)([+-]\d{3})$", r"\1e\2", cell)
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", cell)


def _grouped(cell: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", cell))
