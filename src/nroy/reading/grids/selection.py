"""`select`: values, lists, ranges, dates and seasons."""

from typing import Any

import numpy as np

from nroy.errors import NroyError, listing
from nroy.grid import Coordinate
from nroy.reading.grids import times
from nroy.reading.grids.remarks import extent

CALENDAR_PARTS = ("season", "month", "year")


def tolerance(values: np.ndarray) -> np.ndarray:
    """How far each value may be off through rounding: a fiftieth of the way to its nearest neighbour."""
    distinct, which = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    nearest = np.fmin(gaps[:-1], gaps[1:])
    return np.where(np.isfinite(nearest), nearest / 50, 1e-5 * np.abs(distinct))[which].reshape(values.shape)


def items(selector: Any) -> list[Any]:
    """Its values, or the ends of its range."""
    if isinstance(selector, dict):
        return list(selector.values())
    return selector if isinstance(selector, list) else [selector]


def months_wanted(part: str, selector: Any) -> set[int]:
    """The months of a `season` or `month`. A range may run over the year's end."""
    if part == "season":
        return {month for season in items(selector) for month in times.season_months(season)}
    if isinstance(selector, dict) and _number(selector.get("min"), part) > _number(selector.get("max"), part):
        return set().union(*(months_wanted(part, {end: month}) for end, month in selector.items()))
    return set(
        (np.flatnonzero(chosen(Coordinate(("month",), np.arange(1.0, 13)), selector, part)) + 1).tolist()
    )


def chosen(coord: Coordinate, selector: Any, name: str) -> np.ndarray:
    """Which of the coordinate's values the selector takes."""
    values, ranged = coord.values, isinstance(selector, dict)
    wanted = items(selector)
    if coord.role == "time" and any(isinstance(item, str) for item in wanted):
        return _by_date(coord, selector, name)
    if values.dtype.kind == "U":
        if ranged:
            raise NroyError(
                f"{name} holds names, so it has no range. List those you want: {listing(values)}."
            )
        hits = [np.char.lower(values) == str(item).lower() for item in wanted]
    elif ranged:
        return _some(
            _within(coord, *(_number(selector.get(end), name) for end in ("min", "max"))), coord, name
        )
    else:
        gaps = [values - _number(item, name) for item in wanted]
        hits = [
            np.abs((gap + 180) % 360 - 180 if coord.role == "lon" else gap) <= tolerance(values)
            for gap in gaps
        ]
    return np.any([_some(hit, coord, name, item) for hit, item in zip(hits, wanted, strict=True)], axis=0)


def by_calendar(time: Coordinate, part: str, selector: Any) -> np.ndarray:
    """Which time steps fall in these seasons, months or years."""
    stamps = times.stamps(_dates(time, part))
    if part == "season" or (part == "month" and isinstance(selector, dict)):
        hit = np.isin(stamps[:, 1], list(months_wanted(part, selector)))
        return _some(hit, time, "time", selector if part == "season" else None)
    return chosen(Coordinate(time.dims, stamps[:, int(part == "month")].astype(float)), selector, part)


def _number(item: Any, name: str) -> float:
    try:
        return np.nan if item is None else float(item)
    except ValueError:
        raise NroyError(f"{name} holds numbers, so '{item}' cannot be selected. Give a number.") from None


def _within(coord: Coordinate, low: float, high: float) -> np.ndarray:
    """A range of longitudes runs eastwards, and may cross the seam."""
    values = coord.values
    slack = 2e-7 * np.abs(values)  # about twice the rounding of single precision
    if coord.role == "lon" and np.isfinite(low + high):
        width = high - low if high >= low else (high - low) % 360
        return (values - low + slack) % 360 <= width + 2 * slack
    return np.isfinite(values) & ~(values + slack < low) & ~(values - slack > high)


def _dates(time: Coordinate, name: str) -> list[Any]:
    moments = times.dates(time)
    if moments is None:
        raise NroyError(
            f"{name}: times in '{time.units}' are not dates. Select them by number, as time: {{min: 0}}."
        )
    return moments


def _by_date(time: Coordinate, selector: Any, name: str) -> np.ndarray:
    """A date stands for all that it begins: 1990-06 takes the whole month."""
    stamps = [tuple(stamp) for stamp in times.stamps(_dates(time, name))]
    if isinstance(selector, dict):
        low, high = (times.parse_date(selector[end]) if end in selector else () for end in ("min", "max"))
        return _some(np.array([s[: len(low)] >= low and s[: len(high)] <= high for s in stamps]), time, name)
    wanted = {item: times.parse_date(item) for item in items(selector)}
    hits = [
        _some(np.array([s[: len(w)] == w for s in stamps]), time, name, item) for item, w in wanted.items()
    ]
    return np.any(hits, axis=0)


def _some(hit: np.ndarray, coord: Coordinate, name: str, item: Any = None) -> np.ndarray:
    """A selector that takes nothing is a mistake."""
    if hit.any():
        return hit
    wanted = "in that range" if item is None else f"at {item}"
    raise NroyError(f"there is no {name} {wanted}. Select from what it has: {extent(coord)}.")
