"""Time axes in any calendar, including units that cftime refuses."""

import re
import warnings
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Any

import cftime
import numpy as np

from nroy.errors import NroyError
from nroy.grid import Coordinate

_INITIALS = "JFMAMJJASOND"
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
YEARS = "calendar year"  # the units of a dimension that holds whole years
YEAR = 359  # days: the shortest calendar has 360
_CALENDARS = {  # spellings, in lower case and without separators
    "360_day": r"360(d|days?)?|thirtydaymonths|uniform30day",
    "noleap": r"365(d|days?)?|(gregorian)?noleap(years?)?",
    "all_leap": r"366(d|days?)?|allleap",
    "proleptic_gregorian": r"prolepticgregorian|iso(8601)?",
    "standard": r"standard|gregorian|mixed",
    "julian": r"julian",
}
_PACKED = {
    "day as %y%m%d": 0,
    "yyyymmdd": 0,
    "month as %y%m": 1,
    "yyyymm": 1,
    "year as %y": 2,
}  # parts left out
_DATE = r"(-?\d{1,6})[-/](\d\d?)(?:[-/](\d\d?))?(?:[ _t]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"


def calendar_name(calendar: str) -> str:
    """CF's name for it."""
    plain = re.sub(r"[\s_-]", "", calendar.lower())
    return next((name for name, forms in _CALENDARS.items() if re.fullmatch(forms, plain)), calendar)


def time_units(units: str) -> str:
    """The same, as cftime can read them."""
    found = re.fullmatch(r"(\w+)\s+(?:since|after|from)\s+(.*)", units.strip().lower())
    if not found:
        return units
    start = re.sub(r"\s*(utc|gmt|z)$", "", found[2])
    start = re.sub(r"^(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", re.sub(r"^(\d{1,4})$", r"\1-01", start))
    if (named := re.match(r"(\d\d?)[- ]([a-z]{3})[- ](\d{4}):?(.*)", start)) and named[2].title() in MONTHS:
        start = f"{named[3]}-{MONTHS.index(named[2].title()) + 1}-{named[1]} {named[4].strip()}".strip()
    if not (date := re.match(_DATE, start)):
        return units
    clock = f" {date[4]}:{date[5] or '00'}:{date[6] or '00'}" if date[4] else ""
    return f"{found[1]} since {date[1]}-{date[2]}-{date[3] or '01'}{clock}{start[date.end() :]}"


def is_linear(units: str) -> bool:
    """Whether they count days or less since a date, so that differences are durations."""
    return bool(re.match(r"(day|hour|minute|second)s? since ", units))


def from_texts(texts: np.ndarray, calendar: str) -> Coordinate | None:
    """Dates such as WRF's 2010-06-01_06:00:00, as numbers. None unless all are dates."""
    found = [re.fullmatch(rf"{_DATE}\s*(?:z|utc|\+00:?00)?", text.lower()) for text in texts.ravel()]
    parts = [
        [int(float(part or least)) for part, least in zip(date.groups(), (0, 1, 15, 0, 0, 0), strict=True)]
        for date in found
        if date and len(date[1]) >= 4
    ]
    units = "days since 1970-01-01"
    for each in [calendar] if calendar else ["proleptic_gregorian", "360_day"]:
        with suppress(ValueError):
            if len(parts) == len(found) > 0:
                moments = [
                    cftime.datetime(y, m, d, h, n, s, calendar=each, has_year_zero=True)
                    for y, m, d, h, n, s in parts
                ]
                values = numbers(moments, units).reshape(texts.shape)
                return Coordinate((), values, units, "time", each)
    return None


def from_years(values: np.ndarray) -> Coordinate:
    """Years such as 1990, or 1990.5 for its middle; or shorter steps as fractions of them."""
    if np.all(values % 1 == values[0] % 1):
        return Coordinate((), np.floor(values), YEARS, "time")
    return Coordinate((), values, "years since 0000-01-01", "time", "360_day")


def dates_of(values: np.ndarray, units: str, calendar: str) -> list[Any] | None:
    """cftime dates, or None if the numbers are not dates. A climatology's months fall in year 1."""
    values = np.ravel(values)
    if values.dtype.kind != "f" or not np.isfinite(values).all():
        return None
    return _dates_of(values.astype(float).tobytes(), units.strip(), calendar)


@lru_cache(maxsize=16)  # the runs of an ensemble share their times
def _dates_of(values: bytes, units: str, calendar: str) -> list[Any] | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _decode(np.frombuffer(values), time_units(units), calendar_name(calendar) or "standard")
    except (ValueError, OverflowError, TypeError):
        return None


def _decode(values: np.ndarray, units: str, calendar: str) -> list[Any]:
    """Counts of months and years, and dates packed into digits, which cftime does not read."""
    if re.fullmatch(r"months?( of year)?", units, re.IGNORECASE) and set(values) <= set(range(1, 13)):
        return [cftime.datetime(1, int(month), 15, calendar="noleap") for month in values]
    if units == YEARS and np.all(values % 1 == 0):
        return [cftime.datetime(int(year), 7, 1, calendar="noleap") for year in values]
    if (lacking := _PACKED.get(units.lower().removesuffix(".%f"))) is not None:
        digits = [int(v) * 100**lacking + (0, 15, 701)[lacking] for v in values]
        days = [cftime.datetime(v // 10000, v // 100 % 100, v % 100, calendar=calendar) for v in digits]
        return [day + timedelta(0 if lacking else v % 1) for day, v in zip(days, values, strict=True)]
    step, _, start = units.partition(" since ")
    if step.rstrip("s") in ("nanosecond", "week"):
        values, units = values * (604800 if step[0] == "w" else 1e-9), f"seconds since {start}"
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


def numbers(moments: list[Any], units: str, calendar: str = "") -> np.ndarray:
    """The inverse of `dates_of`, for days, hours and the like since a date."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zero = True if "since 0" in units else None
        return np.asarray(
            cftime.date2num(moments, units, calendar or moments[0].calendar, has_year_zero=zero), float
        )


def dates(time: Coordinate) -> list[Any] | None:
    return dates_of(time.values, time.units, time.calendar)


def stamps(moments: list[Any]) -> np.ndarray:
    """(steps, 5): year, month, day, hour and minute, which compare across calendars."""
    return np.array([(t.year, t.month, t.day, t.hour, t.minute) for t in map(rounded, moments)]).reshape(
        -1, 5
    )


def keys(moments: list[Any], parts: int = 5) -> np.ndarray:
    """So many parts of each stamp as one number, which keeps their order in any calendar."""
    return stamps(moments)[:, :parts] @ 100 ** np.arange(parts)[::-1]


def rounded(moment: Any) -> Any:
    """A moment in the nearest minute. A day's last second or millisecond was meant, and stays in that day."""
    if moment.second < 30:
        return moment
    early = 60 - moment.second - moment.microsecond / 1e6
    meant = (moment.hour, moment.minute) == (23, 59) and (early > 0.99 or abs(early - 1e-3) < 1e-4)
    return moment if meant else moment + timedelta(seconds=30)


def gaps(moments: list[Any]) -> np.ndarray:
    """Days from each moment to the next in time."""
    return np.array([(b - a).total_seconds() / 86400 for a, b in pairwise(sorted(moments))])


def resolution(moments: list[Any]) -> int:
    """How many leading parts of a stamp tell steps apart: 1 if yearly, 2 if monthly, 3 if daily, else 5."""
    return parts_for(min(gaps(moments), default=0))


def parts_for(days: float) -> int:
    """The same, for steps so far apart."""
    return 1 if days >= YEAR else 2 if days >= 27.5 else 3 if days >= 0.999 else 5


def labels(moments: list[Any], parts: int) -> np.ndarray:
    """Dates as text, to so many parts of a stamp."""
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
