"""Selecting time steps by season, month, year or date, when a step may last longer than what is asked for."""

import re
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from nroy.errors import NroyError
from nroy.grid import Coordinate
from nroy.reading.grids import selection, times
from nroy.reading.grids.remarks import Remarks, extent
from nroy.reading.grids.steps import LONG, Steps

# The share of a year, a month or a day that must have values: all of a year's months, else a judgement.
WHOLE = {1: 0.95, 2: 0.8, 3: 0.8}
MOST = 0.75  # of a period: a side that covers less of it is pointed out. A judgement.


def in_period(steps: Steps, part: str, selector: Any, foreign: bool, remarks: Remarks) -> np.ndarray:
    """`part` is season, month, year or the time's own name. A foreign file may hold the mean already."""
    if part in ("season", "month"):
        return _in_months(steps, part, selector, foreign, remarks)
    if foreign and steps.time.climatology and (part == "year" or isinstance(selector, dict)):
        remarks.note(f"the steps are {span(steps)}, so no years are selected.")
        return np.ones(len(steps.stored), bool)
    spread = _spread(steps)
    if spread is None or (part != "year" and not isinstance(selector, dict)):
        return _hits(steps.time, part, selector)
    points, owner = spread
    inside = _hits(points, part, selector)
    if foreign and len(steps.stored) == 1 and steps.days is not None and steps.days[0] > 400:
        if not inside.all():
            remarks.warn(
                "long_time_steps",
                f"the one time step is a mean over {span(steps)}, which goes beyond the selection.",
            )
        return np.ones(1, bool)
    hit = _hits(steps.time, part, selector)
    if inside[hit[owner]].mean() <= 0.5:
        raise _too_long(steps, hit, "that period")
    return hit


def _hits(time: Coordinate, part: str, selector: Any) -> np.ndarray:
    if part in selection.CALENDAR_PARTS:
        return selection.by_calendar(time, part, selector)
    return selection.chosen(time, selector, part)


def _in_months(steps: Steps, part: str, selector: Any, foreign: bool, remarks: Remarks) -> np.ndarray:
    """A step counts only if it lies within the months, so that no season is taken from an annual mean."""
    spread, wanted = _spread(steps), selection.months_wanted(part, selector)
    if spread is None:
        moments = steps.dates() or []
        if steps.bounds is None and len(moments) > 1 and len(wanted) < 12 and times.resolution(moments) == 1:
            remarks.warn(
                "long_time_steps",
                "the steps are a year apart and have no bounds. They are taken to be of"
                f" {month_names(wanted)}; if they are annual means, that is wrong.",
            )
        return _hits(steps.time, part, selector)
    points, owner = spread
    months = times.stamps(times.dates(points) or [])[:, 1]
    inside = np.isin(months, list(wanted))
    share = np.bincount(owner, inside) / np.bincount(owner)
    hit = share > 0.95  # all of the step, but for rounding
    # The mean of some months of each year has bounds from the first of them to the last.
    whole_years = len(months) % 12 == 0
    if len(hit) == 1 and not hit[0] and inside[0] and inside[-1] and (foreign or not whole_years):
        if whole_years:
            remarks.warn(
                "long_time_steps",
                f"the one time step spans {span(steps)}. It is taken to be the mean of"
                f" {month_names(wanted)} already; if it is an annual mean, that is wrong.",
            )
        return np.ones(1, bool)
    if set(months[inside]) - set(months[hit[owner]]):
        raise _too_long(steps, (share > 0) & ~hit, month_names(wanted))
    if not hit.any():
        raise NroyError(f"there is no time in {month_names(wanted)}; it has {month_names(set(months))}.")
    return hit


def _too_long(steps: Steps, which: np.ndarray, wanted: str) -> NroyError:
    assert steps.days is not None
    return NroyError(
        f"its steps are means over {steps.days[which].max():.0f} days, and do not lie within {wanted}. Use"
        " output with shorter steps, or select whole steps."
    )


def _spread(steps: Steps) -> tuple[Coordinate, np.ndarray] | None:
    """A time in each month of each step, and the step of each; None if no step lasts several months."""
    if steps.bounds is None or steps.days is None or steps.days.max() < LONG:
        return None
    month = (
        30 if steps.time.calendar == "360_day" else 365 / 12 if steps.time.calendar == "noleap" else 30.437
    )
    counts = np.where(steps.days < LONG, 1, np.round(steps.days / month)).astype(int)
    owner = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts) + 0.5) / counts[owner]
    return replace(
        steps.time, values=steps.bounds[owner, 0] + share * np.ptp(steps.bounds, axis=1)[owner]
    ), owner


def months_covered(steps: Steps) -> set[int] | None:
    """The months that the steps stand for; None if they do not tell."""
    moments, spread = steps.dates(), _spread(steps)
    if not moments or (len(moments) == 1 and spread and len(spread[1]) > 12):
        return None
    if (
        steps.bounds is None
        and min(times.gaps(moments), default=0 if steps.time.climatology else LONG) >= LONG
    ):
        return None
    return set(times.stamps(times.dates(spread[0]) or [] if spread else moments)[:, 1].tolist())


def month_names(months: set[int]) -> str:
    """In the order of a season, as Dec, Jan, Feb."""
    first = next((month for month in sorted(months) if (month - 2) % 12 + 1 not in months), None)
    if first is None:
        return "all months"
    return ", ".join(
        times.MONTHS[month - 1] for month in sorted(months, key=lambda month: (month - first) % 12)
    )


def span(steps: Steps) -> str:
    """From the first day to the last, or the years of a climatology."""
    if steps.time.climatology:
        return f"a climatology of {steps.years}" if steps.years else "a climatology"
    if steps.bounds is None or steps.days is None:
        return extent(steps.time)
    second = np.ptp(steps.bounds[0]) / (86400 * steps.days[0])
    ends = np.array([steps.bounds.min(), steps.bounds.max() - 60 * second])
    return extent(replace(steps.time, values=ends))


def years(steps: Steps) -> list[str]:
    """The first and the last."""
    return re.findall(r"\b\d{4,}", span(steps))


def dated(steps: Steps | None) -> list[Any] | None:
    """The dates of steps whose years mean something."""
    return None if steps is None or steps.time.climatology else steps.dates()


def covered(steps: Steps, parts: int) -> set[int]:
    """The years, or with two `parts` the months, that some step stands for."""
    spread = _spread(steps)
    return set(times.keys((times.dates(spread[0]) if spread else steps.dates()) or [], parts).tolist())


def share_of_period(steps: Steps, selector: Any) -> float:
    """How much of a closed range of years or dates the steps reach, in their own months of the year."""
    if not isinstance(selector, dict) or len(selector) < 2 or not dated(steps):
        return 1.0
    first, last = (_year_and_month(selector[end]) for end in ("min", "max"))
    held = covered(steps, 2)
    wanted = product(range(first[0], last[0] + 1), {key % 100 for key in held})
    return len(held) / max(
        sum(each[: len(first)] >= first and each[: len(last)] <= last for each in wanted), 1
    )


def _year_and_month(end: Any) -> tuple[int, ...]:
    return times.parse_date(end)[:2] if isinstance(end, str) else (int(end),)


def bins(steps: Steps, weights: np.ndarray, parts: int) -> np.ndarray:
    """For each step the number of its year, month or day, counting only whole ones; -1 for the others.

    A season that runs over the year's end belongs to the year in which it ends.
    """
    moments = steps.dates() or []
    keys, months = times.keys(moments, parts), times.stamps(moments)[:, 1]
    if parts == 1 and {1, 12} <= set(months) and len(set(months)) < 12:
        keys = keys + (months > max(set(range(1, 13)) - set(months)))
    which = np.unique(keys, return_inverse=True)[1]
    totals = np.bincount(which, weights)
    whole = totals >= WHOLE[parts] * totals.max()
    return np.where(whole[which], np.cumsum(whole)[which] - 1, -1)
