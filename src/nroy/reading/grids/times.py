"""Time axes in any calendar, including units that cftime refuses."""

import re
import warnings
from datetime import timedelta
from itertools import pairwise
from typing import Any

import cftime
import numpy as np

from nroy.errors import NroyError
from nroy.grid import Coordinate

_INITIALS = "JFMAMJJASOND"


def dates_of(values: np.ndarray, units: str, calendar: str) -> list[Any] | None:
    """cftime dates, or None if the numbers are not dates. A climatology's months fall in year 1."""
    calendar = {"no_leap": "noleap", "360": "360_day", "365": "noleap"}.get(
        calendar.lower(), calendar.lower()
    )
    values, units = np.ravel(values), units.strip()
    if values.dtype.kind != "f" or not np.isfinite(values).all():
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _decode(values, units, calendar or "standard")
    except (ValueError, OverflowError, TypeError):
        return None


def _decode(values: np.ndarray, units: str, calendar: str) -> list[Any]:
    if re.fullmatch(r"months?( of year)?", units, re.IGNORECASE) and set(values) <= set(range(1, 13)):
        return [cftime.datetime(1, int(month), 15, calendar="noleap") for month in values]
    if units.startswith("day as %Y%m%d"):
        days = [(int(v) // 10000, int(v) // 100 % 100, int(v) % 100) for v in values]
        return [
            cftime.datetime(*day, calendar=calendar) + timedelta(v % 1)
            for day, v in zip(days, values, strict=True)
        ]
    counted = re.fullmatch(
        r"(?:calendar_|common_)?(month|year)s? since (-?\d+)(?:-(\d+))?(?:-(\d+))?.*", units.lower()
    )
    if not counted:
        return list(
            cftime.num2date(values, units, calendar, has_year_zero=True if "since 0" in units else None)
        )
    months = values * (12 if counted[1] == "year" else 1) + 12 * int(counted[2]) + int(counted[3] or 1) - 1
    dates = []
    for month in months:
        whole = int(np.floor(month + 1e-6))
        first = cftime.datetime(whole // 12, whole % 12 + 1, 1, calendar=calendar, has_year_zero=True)
        later = max(month - whole, 0) * first.daysinmonth + min(int(counted[4] or 1), first.daysinmonth) - 1
        dates.append(first + timedelta(later))
    return dates


def dates(time: Coordinate) -> list[Any] | None:
    return dates_of(time.values, time.units, time.calendar)


def stamps(moments: list[Any]) -> np.ndarray:
    """(steps, 5): year, month, day, hour and minute, which compare across calendars."""
    rounded = (moment + timedelta(seconds=30) for moment in moments)
    return np.array([(t.year, t.month, t.day, t.hour, t.minute) for t in rounded]).reshape(-1, 5)


def resolution(moments: list[Any]) -> int:
    """How many leading parts of a stamp tell steps apart: 1 if yearly, 2 if monthly, 3 if daily, else 5."""
    ordered = sorted(moments)
    days = min(((b - a).total_seconds() / 86400 for a, b in pairwise(ordered)), default=0)
    return 1 if days >= 359 else 2 if days >= 27.5 else 3 if days >= 0.999 else 5


def labels(moments: list[Any], parts: int) -> np.ndarray:
    forms = ["{:04d}", "-{:02d}", "-{:02d}", " {:02d}", ":{:02d}"]
    return np.array(["".join(forms[:parts]).format(*stamp) for stamp in stamps(moments)])


def season_months(season: object) -> list[int]:
    """The months of DJF, JJAS, ANN and the like."""
    text = str(season).upper()
    if text in ("ANN", "ANNUAL"):
        return list(range(1, 13))
    start = (_INITIALS * 2).find(text)
    if start < 0 or not 2 <= len(text) <= 12:
        raise NroyError(f"'{season}' is not a season. Write its months' initials, as in DJF or JJAS.")
    return [(start + k) % 12 + 1 for k in range(len(text))]


def parse_date(text: object) -> tuple[int, ...]:
    """As many parts of a stamp as the text gives."""
    if not re.fullmatch(r"\d{1,6}(-\d\d?(-\d\d?([T ]\d\d?(:\d\d(:\d\d)?)?)?)?)?", str(text)):
        raise NroyError(f"'{text}' is not a date. Write it as 1990-06 or 1990-06-15.")
    return tuple(int(part) for part in re.split("[-T :]", str(text)))[:5]
