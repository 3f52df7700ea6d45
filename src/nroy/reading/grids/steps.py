"""The time steps of one or several files: when each is, how long it lasts, and which are to be left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np

from nroy.errors import NroyError, listing
from nroy.grid import Coordinate
from nroy.reading.grids import times
from nroy.reading.grids.coordinates import role_by_name
from nroy.reading.grids.datasets import text_attribute
from nroy.reading.grids.file_variable import Part
from nroy.reading.grids.remarks import Remarks
from nroy.reading.grids.times import YEAR

LONG = 45  # days, halfway between one month and two: a step that lasts longer belongs to several


@dataclass(frozen=True)
class Steps:
    time: Coordinate  # the middle of each step that has bounds
    bounds: np.ndarray | None  # (steps, 2); a climatology's are folded into its first year
    stamps: np.ndarray  # the times that the files give, in the units of `time`
    stored: np.ndarray  # the numbers by which `select` knows them
    owner: np.ndarray  # the part that holds each step
    place: np.ndarray  # and where in it
    years: str = ""  # those that a climatology spans

    def take(self, rows: np.ndarray) -> "Steps":
        bounds = None if self.bounds is None else self.bounds[rows]
        time = replace(self.time, values=self.time.values[rows])
        kept = {name: getattr(self, name)[rows] for name in ("stamps", "stored", "owner", "place")}
        return replace(self, time=time, bounds=bounds, **kept)

    def dates(self, values: np.ndarray | None = None) -> list[Any] | None:
        """Of the steps, or of other numbers in their units."""
        return times.dates_of(
            self.time.values if values is None else values, self.time.units, self.time.calendar
        )

    def numbers(self, moments: list[Any]) -> np.ndarray:
        return times.numbers(moments, self.time.units)

    @cached_property
    def days(self) -> np.ndarray | None:
        """How long each step lasts, if it has bounds that are dates."""
        ends = None if self.bounds is None else self.dates(self.bounds)
        if not ends:
            return None
        return np.array([(b - a).total_seconds() / 86400 for a, b in zip(ends[::2], ends[1::2], strict=True)])

    @cached_property
    def weights(self) -> np.ndarray:
        """By the bounds; without them by the length of the month if steps are monthly; else equal."""
        if self.bounds is not None:
            return self.bounds[:, 1] - self.bounds[:, 0] if self.days is None else self.days
        moments = self.dates()
        if moments and times.resolution(moments) == 2:
            return np.array([float(times.rounded(moment).daysinmonth) for moment in moments])
        return np.ones(len(self.stored))

    @cached_property
    def length(self) -> float:
        """The days that a step usually stands for, even if many are lacking; 0 if that is unknown."""
        if self.days is not None:
            return float(np.median(self.days))
        gaps = times.gaps(self.dates() or [])
        if not gaps.any() or gaps[gaps > 0].min() < 27.5:
            return float(gaps[gaps > 0].min()) if gaps.any() else 0.0
        months = int(np.gcd.reduce(np.round(gaps / 30.44).astype(int)))
        return 30.44 * (12 if months >= 12 else months if months % 3 == 0 else 1)

    @property
    def parts(self) -> int:
        """How many parts of a stamp name a step: 1 for a year, 2 a month, 3 a day, 5 less; else 0."""
        return times.parts_for(self.length) if 0 < self.length < LONG or YEAR <= self.length < 367 else 0

    def named(self, rows: np.ndarray) -> str:
        """These steps, for a message."""
        if moments := self.dates(self.time.values[rows]):
            return listing(times.labels(moments, 3), 3)
        return listing((f"{value:g}" for value in self.time.values[rows]), 3)


def join_steps(parts: Sequence[Part], name: str, remarks: Remarks) -> Steps:
    """The steps of all the parts in order of time, without those that would count twice."""
    steps = _concatenated(parts, name)
    dim = steps.time.dims[0]
    if steps.time.climatology and _is_series(steps, text_attribute(parts[0].variable, "cell_methods")):
        steps = replace(steps, time=replace(steps.time, climatology=False))
    if climatology := _as_climatology(steps):
        steps = climatology
    else:
        steps = _with_all_bounds(steps, remarks)
        if dim == name or role_by_name(dim) == "time":  # else these are the times of stations or runs
            steps = _without_odd_steps(steps, parts, remarks)
    if len(parts) > 1:
        steps = steps.take(np.argsort(steps.time.values, kind="stable"))
        if (twice := np.flatnonzero(np.diff(steps.time.values) == 0)).size:
            raise _held_twice(parts, steps, twice[0], twice[0] + 1)
    if steps.bounds is None and not steps.time.climatology:
        steps = _without_bounds(
            steps, next((part.lost_bounds for part in parts if part.lost_bounds), ""), remarks
        )
    return steps


def _concatenated(parts: Sequence[Part], name: str) -> Steps:
    """In one unit, with NaN for the bounds of steps that have none."""
    time = parts[0].coords[name]
    alike = len({(part.coords[name].units, part.coords[name].calendar) for part in parts}) == 1
    linear = times.is_linear(time.units)
    to_fold = time.climatology and " since " in time.units
    packed = " as " in time.units or time.units.lower().startswith("yyyy")  # these have no middle
    if not linear and (not alike or (name in parts[0].bounds and (to_fold or packed) and times.dates(time))):
        time = replace(time, units="days since 1900-01-01")
    stamps = [_in_units(part.coords[name].values, part, name, time) for part in parts]
    ends = [
        _in_units(part.bounds[name], part, name, time)
        if name in part.bounds
        else np.full(2 * len(each), np.nan)
        for part, each in zip(parts, stamps, strict=True)
    ]
    values = np.concatenate(stamps)
    stored = np.concatenate([part.coords[name].values.ravel() for part in parts]) if alike else values
    if parts[0].step_numbers is not None:
        stored = parts[0].step_numbers.ravel() if len(parts) == 1 else np.argsort(np.argsort(values)) * 1.0
    return Steps(
        replace(time, dims=time.dims or (name,), values=values),
        np.sort(np.concatenate(ends).reshape(-1, 2)),
        values,
        stored,
        np.repeat(np.arange(len(parts)), [len(each) for each in stamps]),
        np.concatenate([np.arange(len(each)) for each in stamps]),
    )


def _in_units(values: np.ndarray, part: Part, name: str, time: Coordinate) -> np.ndarray:
    """A part's times or bounds in the units of `time`."""
    own, result = part.coords[name], values.ravel().copy()
    known = np.isfinite(result)
    if (own.units, own.calendar) == (time.units, time.calendar) or not known.any():
        return result
    moments = times.dates_of(result[known], own.units, own.calendar)
    calendars = {each or "standard" for each in (own.calendar, time.calendar)}
    modern = moments and calendars == {"standard", "proleptic_gregorian"} and min(moments).year > 1582
    if moments is None or (len(calendars) > 1 and not modern):
        raise NroyError(
            f"{part.path}: its time units or calendar differ from the other files'. Make them agree."
        )
    result[known] = times.numbers(moments, time.units, time.calendar or "standard")
    return result


def _held_twice(parts: Sequence[Part], steps: Steps, a: int, b: int) -> NroyError:
    return NroyError(
        f"{parts[steps.owner[a]].path} and {parts[steps.owner[b]].path} hold the same time step"
        f" ({steps.named(np.array([a]))}). Narrow the pattern, or remove one."
    )


def _as_climatology(steps: Steps) -> Steps | None:
    """A climatology's bounds run from its first year's month or season to its last year's."""
    time, bounds = replace(steps.time, climatology=True), steps.bounds
    assert bounds is not None
    overlap = len(bounds) > 1 and bounds[:, 0].max() < bounds[:, 1].min() and np.ptp(bounds[:, 0]) > 0
    ends, stamps = (steps.dates(bounds), steps.dates()) if overlap or steps.time.climatology else (None, None)
    if not ends or not stamps or not times.is_linear(time.units):
        return replace(steps, bounds=None) if steps.time.climatology else None
    starts, stops = ends[::2], ends[1::2]
    if not steps.time.climatology and (
        (max(starts) - min(starts)).days > 366 or (min(stops) - min(starts)).days < 366
    ):
        return None
    years = f"{min(starts).year} to {(max(stops) - timedelta(1)).year}"
    folded = np.column_stack(
        [bounds[:, 0], steps.numbers([_next(b, a) for a, b in zip(starts, stops, strict=True)])]
    )
    days = replace(steps, bounds=folded).days
    assert days is not None and steps.days is not None
    if len(days) == 1 and (days[0] > 359 or steps.days[0] < days[0]):  # all year, or the file does not tell
        return replace(steps, time=replace(time, values=bounds.mean(1), climatology=False))
    if days.sum() > 370:  # as the hours of a mean day
        return replace(steps, time=time, bounds=None, years=years)
    inside = [
        (stamp.month - a.month) % 12 < max(1, round(n / 30.4))
        for stamp, a, n in zip(stamps, starts, days, strict=True)
    ]
    monthly = len(days) > 1 and days.max() < LONG
    if not (monthly and all(inside)):
        time = replace(time, values=folded.mean(1))
    return replace(steps, time=time, bounds=None if monthly and all(inside) else folded, years=years)


def _is_series(steps: Steps, methods: str) -> bool:
    """CF also calls a time climatological if it is only over days, as monthly means of daily maxima are.

    Such steps each lie within a year, and may run on for many.
    """
    moments, days = steps.dates(), steps.days
    if not moments or " since " not in steps.time.units or "over years" in methods:
        return False
    span = (max(moments) - min(moments)).days
    if days is None:
        return "over days" in methods and span >= 27  # else the hours of a mean day
    return days.max() <= 366 and (span >= YEAR or ("over days" in methods and span >= days.min() - 4))


def _next(date: Any, after: Any) -> Any:
    """The first time after `after` that the day and hour of `date` come round."""
    same = date.replace(year=after.year, day=28 if (date.month, date.day) == (2, 29) else date.day)
    return same if same > after else same.replace(year=after.year + 1)


def _with_all_bounds(steps: Steps, remarks: Remarks) -> Steps:
    """Steps at the middle of their bounds. Any that lack bounds get them from how the others are stamped."""
    assert steps.bounds is not None
    bounds, stamps = steps.bounds.copy(), steps.time.values
    lengths = bounds[:, 1] - bounds[:, 0]
    known = lengths > 0
    if not known.any() or np.sum(lengths == 0) > len(stamps) / 2:  # instants
        return replace(steps, bounds=None)
    unwritten = (lengths == 0) & (np.abs(stamps - bounds[:, 0]) > lengths[known].min() / 4)
    if (lacking := np.flatnonzero(np.isnan(lengths) | unwritten)).size:
        if not np.isfinite(stamps[lacking]).all():
            raise NroyError("some time steps have neither a time nor bounds. Remove them from the file.")
        # A neighbour within 1.2 usual steps adjoins: months differ by up to 11%.
        usual, line = np.median(lengths[known]), np.unique(stamps[np.isfinite(stamps)])
        share = np.nanmedian((stamps[known] - bounds[known, 0]) / lengths[known])
        apart = np.diff(line, prepend=-np.inf, append=np.inf)
        apart = np.where(apart < 1.2 * usual, apart, usual)
        at = np.searchsorted(line, stamps[lacking])
        bounds[lacking] = stamps[lacking, None] + np.column_stack(
            [-share * apart[at], (1 - share) * apart[at + 1]]
        )
        days, moments = steps.take(known).days, steps.dates(bounds[lacking].mean(1))
        if days is not None and moments and 27 < np.median(days) < 32 and times.is_linear(steps.time.units):
            bounds[lacking] = _month_bounds(steps, moments)
        remarks.note("some time steps have no bounds, and are taken to be stamped as the others are.")
    return replace(steps, time=replace(steps.time, values=bounds.mean(1)), bounds=bounds)


def _month_bounds(steps: Steps, moments: list[Any]) -> np.ndarray:
    """Of the months that hold these moments."""
    firsts = [moment.replace(day=1, hour=0, minute=0, second=0, microsecond=0) for moment in moments]
    return np.column_stack(
        [steps.numbers(firsts), steps.numbers([each + timedelta(each.daysinmonth) for each in firsts])]
    )


def _without_odd_steps(steps: Steps, parts: Sequence[Part], remarks: Remarks) -> Steps:
    """Without an initial record, a step written again after a restart, or a year's mean among its months."""
    if steps.bounds is not None and (empty := steps.bounds[:, 0] == steps.bounds[:, 1]).any():
        remarks.note(f"the time step of no length at {steps.named(empty)} is left out.")
        steps = steps.take(~empty)
    marks = steps.time.values[:, None] if steps.bounds is None else steps.bounds
    last = (
        len(marks) - 1 - np.unique(np.column_stack([steps.owner, marks])[::-1], axis=0, return_index=True)[1]
    )
    dated = steps.bounds is not None or (" since " in steps.time.units and len(last) > len(marks) / 2)
    if len(last) < len(marks) and dated:
        again = np.setdiff1d(np.arange(len(marks)), last)
        text = f"the time step at {steps.named(again)} is repeated; the last copy is used."
        if steps.bounds is None:
            remarks.warn(
                "odd_time_steps", f"{text} That is right after a restart, but not if one is a longer mean."
            )
        else:
            remarks.note(text)
        steps = steps.take(np.sort(last))
    if steps.bounds is None:
        return steps
    covered = _covered(steps.bounds)
    for odd, other in covered.items():
        if np.array_equal(steps.bounds[odd], steps.bounds[other]):
            raise _held_twice(parts, steps, odd, other)
    if len(covered) > max(1, len(steps.stored) / 3):
        remarks.warn(
            "odd_time_steps",
            "the time bounds overlap, as those of running means do, so the stamps are used instead.",
        )
        return replace(steps, time=replace(steps.time, values=steps.stamps), bounds=None)
    if covered:
        odd_ones = np.array(sorted(covered))
        remarks.note(
            f"the time step at {steps.named(odd_ones)} overlaps others of the usual length, and is left out."
        )
        return steps.take(np.setdiff1d(np.arange(len(steps.stored)), odd_ones))
    return steps


def _covered(bounds: np.ndarray) -> dict[int, int]:
    """Steps that share most of their time, or another's, with a step of more usual length; and that step."""
    lengths, order = bounds[:, 1] - bounds[:, 0], np.argsort(bounds[:, 0], kind="stable")
    if np.all(np.maximum.accumulate(bounds[order, 1])[:-1] - bounds[order[1:], 0] <= lengths.min() / 2):
        return {}
    # Lengths count as alike within about a quarter, and "most" is 55%. Both are judgements.
    unusual = np.round(np.abs(np.log(lengths / np.sort(lengths)[(len(lengths) - 1) // 2])) * 4)
    kept, covered = np.zeros(len(bounds), bool), {}
    for k in np.lexsort((-np.arange(len(bounds)), unusual)):
        shared = np.minimum(bounds[:, 1], bounds[k, 1]) - np.maximum(bounds[:, 0], bounds[k, 0])
        if (clash := np.flatnonzero(kept & (shared > 0.55 * np.minimum(lengths, lengths[k])))).size:
            covered[int(k)] = int(clash[0])
        else:
            kept[k] = True
    return covered


def _without_bounds(steps: Steps, lost: str, remarks: Remarks) -> Steps:
    """Stamps are taken at their word, unless bounds were lost and the stamps clearly end months."""
    if len(steps.stamps) > 1 and np.isnan(steps.stamps).any():
        remarks.warn(
            "odd_time_steps",
            "some time steps have no time, as when a run stops while writing. All steps count alike.",
        )
    if not (moments := steps.dates()):
        return steps
    stamps, gaps = times.stamps(sorted(moments)), times.gaps(moments)
    monthly = len(gaps) > 0 and 27.5 <= np.median(gaps) <= 31.5
    on_firsts = monthly and np.all(stamps[:, 2:] == (1, 0, 0))
    from_february = on_firsts and stamps[0, 1] == 2 and stamps[-1, 1] == 1
    if monthly and len(gaps) > 3 and gaps.min() < 20:
        remarks.warn(
            "odd_time_steps",
            "the steps are monthly but for a few, and have no bounds, so all count alike. Remove the odd"
            " ones.",
        )
    if lost and from_february and times.is_linear(steps.time.units):
        remarks.warn(
            "time_bounds_absent",
            f"the time bounds ({lost}) are absent. The stamps run from 1 February to 1 January, so each"
            f" is taken to end its month. Keep {lost} with the variable, in a file or a Dataset, to be"
            " sure.",
        )
        bounds = _month_bounds(steps, [times.rounded(moment) - timedelta(1) for moment in moments])
        return replace(steps, time=replace(steps.time, values=bounds.mean(1)), bounds=bounds)
    mid_month = np.all((stamps[:, 2] > 1) & (stamps[:, 2] < 28)) and (monthly or not len(gaps))
    mid_day = len(gaps) and np.median(gaps) == 1 and np.all(stamps[:, 3] == 12)
    if lost and not (mid_month or mid_day):
        remarks.warn(
            "time_bounds_absent",
            f"the time bounds ({lost}) are absent, so each stamp is taken at its word, though it may mark"
            f" the end of its step. Keep {lost} with the variable, in a file or a Dataset.",
        )
    elif from_february:
        remarks.warn(
            "time_bounds_absent",
            "the steps run from 1 February to 1 January without bounds, and are taken at their word. If"
            " each stamp ends its month, as CESM's do, add time bounds to the file.",
        )
    return steps
