"""Whether runs and observations are of the same level, months and place, and what was used of each."""

from contextlib import suppress
from typing import TypedDict

import numpy as np

from nroy import geometry
from nroy.errors import NroyError
from nroy.grid import Coordinate
from nroy.reading.grids import pairing, periods
from nroy.reading.grids.coordinates import metres, role_by_name
from nroy.reading.grids.datasets import text_attribute
from nroy.reading.grids.remarks import Remarks, extent
from nroy.reading.grids.selection import CALENDAR_PARTS, items, months_wanted
from nroy.reading.grids.subset import Subset
from nroy.reading.grids.times import YEARS
from nroy.reading.grids.units import is_pressure
from nroy.reading.grids.variables import Source

# All are judgements. SST at 0 and 5 m, or air temperature at 1.5 and 2 m, are commonly compared.
_NEAR_SURFACE = 10  # metres
_SAME_LEVEL = 0.02  # relative
_NEAR_PLACE = 2  # degrees, about a model's cell


class Used(TypedDict):
    """What was taken from the runs' or the observations' files, in words. Empty where they do not say."""

    dates: str
    level: str
    region: str
    sign: str
    units: str


def describe(subset: Subset) -> Used:
    """For `nroy check` and the report."""
    cut, quantity = subset.cut, subset.quantity
    dates = level = ""
    if subset.times:
        tells = subset.steps > 1 or subset.times.time.climatology
        months = periods.months_covered(subset.times) if tells else None
        which = f", {periods.month_names(months)}" if months and len(months) < 12 else ""
        count = f"{subset.steps:,} steps" if subset.steps > 1 else "1 step"
        dates = f"{periods.span(subset.times)}{which}, {count}"
    elif "season" in cut.grid.coords:
        dates = extent(cut.of(cut.grid.coords["season"]))
    if name := cut.grid.with_role("vertical"):
        own = cut.of(subset.source.grid.coords[name])
        level = f"{name} {extent(own, 4)}"
        if _follows_ground(subset):
            level += " (model levels)"
        if own.positive and metres(own):
            level += f", positive {own.positive}"
    region = ", ".join(f"{role} {_ends(found[1])}" for role in ("lat", "lon") if (found := cut.used(role)))
    sign = f"positive {quantity.positive}" if quantity.positive else ""
    return Used(dates=dates, level=level, region=region, sign=sign, units=quantity.units)


def _ends(coord: Coordinate) -> str:
    values = coord.values[np.isfinite(coord.values)].ravel()
    if not values.size:
        return "unset"
    if coord.role == "lon" and not geometry.is_global(values):
        turned = geometry.unwrapped(values)
        return " to ".join(dict.fromkeys(f"{values[k]:.4g}" for k in (turned.argmin(), turned.argmax())))
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in (values.min(), values.max())))


def require_keys(runs: Subset, observed: Subset, remarks: Remarks) -> None:
    """A key of `select` or `average` must mean something in one of the two."""
    for key, error in runs.cut.absent.items():
        if key in observed.cut.absent or key in observed.cut.dropped:
            raise error
        text = f"The runs have no {key}, so `{key}` applies to the observations only."
        if key in runs.cut.selected and (
            key.lower() in CALENDAR_PARTS or role_by_name(key) in ("lat", "lon", "time")
        ):
            remarks.warn(
                "selected_on_one_side",
                f"{text} That is right only if the runs were cut in the same way before.",
            )
        else:
            remarks.note(text)


def require_agreement(runs: Subset, observed: Subset, remarks: Remarks, months_aligned: bool) -> None:
    """What aligning cannot check, being averaged or a single value. An own `select` is on purpose."""
    if "vertical" not in observed.cut.own:
        _same_levels(runs, observed, remarks)
    if "months" not in observed.cut.own and not months_aligned:
        _same_months(runs, observed, remarks)
    _same_place(runs, observed, remarks)
    if runs.quantity.anomaly != observed.quantity.anomaly:
        one, other = ("runs", "observations") if runs.quantity.anomaly else ("observations", "runs")
        where = " under `observations`" if runs.quantity.anomaly else " for the field"
        text = (
            f"The {one} are anomalies, and the {other} do not say that they are. Give the field a base"
            f" period, as `anomaly: {{year: {{min: 1961, max: 1990}}}}`; or if both are, add `anomaly:"
            f" already`{where}."
        )
        remarks.warn("anomaly_on_one_side", text)


def compare_periods(runs: Subset, observed: Subset | None, remarks: Remarks) -> None:
    """Say which years each side covers, and warn if one covers much less of what is compared."""
    sides = {"runs": runs, "observations": observed}
    series = {name: each for name, each in sides.items() if each and _is_series(each)}
    here, there = runs.times, observed.times if observed else None
    spans = (
        f"The runs cover {periods.span(here)}, and the observations {periods.span(there)}"
        if here and there
        else ""
    )
    if here and there and periods.years(here) != periods.years(there):
        remarks.note(f"{spans}.")
    if observed and here and there and len(series) == 2 and "years" not in observed.cut.own:
        monthly = all(each.source.steps and each.source.steps.parts > 1 for each in series.values())
        ours, theirs = (periods.covered(each, 2 if monthly else 1) for each in (here, there))
        if runs.cut.years:
            unlike = len(ours & theirs) < periods.MOST * max(len(ours), len(theirs))
        else:  # short runs are commonly set against a long record, and model years against real ones
            unlike = bool(ours & theirs) and len(theirs) < len(ours) / 2
            unlike |= 0 < len(ours & theirs) < len(ours) / 2 and not runs.over_time
        if unlike:
            text = (
                f"{spans}, with {len(ours & theirs):,} of {len(ours | theirs):,}"
                f" {'months' if monthly else 'years'} in common. `select` a period that both have."
            )
            remarks.warn("unlike_period", text)
        return
    for name, each in series.items():
        selectors = [
            selector
            for selector in each.cut.years.values()
            if not each.cut.by_date or any(isinstance(end, str) for end in items(selector))
        ]
        if each.times and any(periods.share_of_period(each.times, one) < periods.MOST for one in selectors):
            text = (
                f"Of the selected period the {name} cover only {periods.span(each.times)}. `select` what they"
                " have."
            )
            remarks.warn("unlike_period", text)


def _is_series(subset: Subset) -> bool:
    """Whether its steps tell which dates it covers. A single one without bounds may be any mean."""
    steps = subset.source.steps
    if not steps or not periods.dated(steps) or steps.time.dims[0] in subset.source.grid.horizontal:
        return False
    return len(steps.stored) > 1


def require_same_level(usual: Subset, run: Subset) -> None:
    """For one run among others."""
    found = [level[1] for each in (usual, run) if (level := each.cut.used("vertical"))]
    pressures = [level for level in found if level.values.size == 1 and is_pressure(level.units)]
    if len(pressures) == 2 and not np.allclose(pressures[0].values, pressures[1].values, rtol=_SAME_LEVEL):
        raise NroyError(f"it is at {extent(pressures[1])}, and the first run at {extent(pressures[0])}.")


def _follows_ground(subset: Subset) -> bool:
    return subset.source.first.terrain is not None and bool(
        subset.cut.of(subset.source.first.terrain).values.any()
    )


def _same_levels(runs: Subset, observed: Subset, remarks: Remarks) -> None:
    """Model levels are no pressures, and two single levels must be the same one."""
    found, other = runs.cut.used("vertical"), observed.cut.used("vertical")
    if found is None or other is None:
        return
    (name, ours), (their_name, theirs) = found, other
    single = ours.values.size == theirs.values.size == 1
    both = (
        f"The runs are at {describe(runs)['level']}, and the observations at {describe(observed)['level']}."
    )
    stated = _follows_ground(runs), _follows_ground(observed)
    # Observations that were put on the model's levels keep their name and values, but often no attributes.
    alike = pairing.positions(*(Coordinate((), each.values.ravel()) for each in (ours, theirs))) is not None
    plain = (observed if stated[0] else runs).source
    copied = name == their_name and alike and not _called_pressure(plain, name)
    as_they_are = f"{both} They are compared as they are."
    if stated[0] != stated[1] and plain.first.terrain is None and not copied:
        if single and ours.units != theirs.units:
            remarks.warn("unlike_level", as_they_are)
            return
        whose, level = ("the runs'", name) if stated[0] else ("the observations'", their_name)
        raise NroyError(
            f"{whose} {level} holds hybrid or sigma levels, which follow the ground: it is not pressure or"
            " height, whatever its units say. Interpolate to the other's levels first, as with `cdo ml2pl`."
        )
    if not single:
        if theirs.values.size == 1 and set(ours.dims) & runs.over and not observed.cut.to_regrid:
            remarks.warn("unlike_level", f"{both} The one level is taken to be their mean already.")
        return
    a, b = ours.values.item(), theirs.values.item()
    if np.isclose(a, b, rtol=_SAME_LEVEL) or np.isnan(a + b):
        return
    if not ours.units or ours.units != theirs.units:
        if not np.isclose(max(a, b), 100 * min(a, b)):  # hPa, unstated
            remarks.warn("unlike_level", as_they_are)
    elif not (size := metres(ours)) or abs(a - b) * size > _NEAR_SURFACE:
        value = observed.cut.of(observed.source.grid.coords[their_name]).values.item()
        raise NroyError(
            f"{both[0].lower()}{both[1:]} To compare them on purpose, add `select:"
            f" {{{their_name}: {value:g}}}` under `observations`."
        )
    elif abs(a - b) <= abs(a) / 2:
        remarks.note(as_they_are)
    else:
        remarks.warn("unlike_level", as_they_are)


def _called_pressure(source: Source, name: str) -> bool:
    return text_attribute(source.first.dataset.variables[name], "standard_name") == "air_pressure"


def _months(subset: Subset) -> tuple[set[int] | None, bool]:
    """The months that a mean is of, by its times or else a `season` or `month`; and whether for certain."""
    if subset.times and (
        subset.steps > 1 or subset.times.bounds is not None or subset.times.time.climatology
    ):
        return periods.months_covered(subset.times), subset.steps == 1 and subset.times.time.climatology
    for name, coord in subset.cut.grid.coords.items():
        if name.lower() in ("season", "month") and name not in subset.grid.coords:
            with suppress(NroyError):
                return months_wanted(name.lower(), subset.cut.of(coord).values.ravel().tolist()), True
    return None, False


def _same_months(runs: Subset, observed: Subset, remarks: Remarks) -> None:
    """Two means over time should be of the same months."""
    if runs.grid.with_role("time") or (observed.source.steps and observed.source.steps.time.units == YEARS):
        return
    (ours, _), (theirs, certain) = _months(runs), _months(observed)
    if observed.steps == 1 and theirs and len(theirs) == 12 and observed.cut.by_month and not certain:
        return  # taken as the season's mean, which has been said
    if ours and theirs and ours != theirs:
        both = (
            f"runs are of {periods.month_names(ours)}, and the observations of {periods.month_names(theirs)}."
        )
        if certain:
            raise NroyError(
                f"the {both} `select` the same months; or to compare them on purpose, add"
                " `select: {month: null}` under `observations`."
            )
        remarks.warn("unlike_sampling", f"The {both} `select` the same months, unless that is meant.")


def _same_place(runs: Subset, observed: Subset, remarks: Remarks) -> None:
    """Where each side is down to one point, basin or station."""
    for role in ("lat", "lon"):
        found, other = runs.cut.used(role), observed.cut.used(role)
        if found and other and found[1].values.size == other[1].values.size == 1:
            a, b = found[1].values.item(), other[1].values.item()
            if abs((a - b + 180) % 360 - 180) > _NEAR_PLACE and role not in observed.cut.own:
                remarks.warn("unlike_place", f"The runs are at {role} {a:g}, and the observations at {b:g}.")
    for dim, rows in runs.cut.index.items():  # one basin or station, picked by its number
        if len(rows) == len(observed.cut.index.get(dim, ())) == 1 and dim not in observed.cut.own:
            ours, theirs = (pairing.labels_along(each.cut.grid, dim) for each in (runs, observed))
            if not ours or not theirs:
                continue
            here, there = runs.cut.of(ours[0]), observed.cut.of(theirs[0])
            if (label := pairing.label_keys(here)) != pairing.label_keys(there):
                both = f"runs' {dim} is {extent(here)}, and the observations' {extent(there)}."
                if label[0] in pairing.label_keys(theirs[0]):
                    raise NroyError(f"the {both} `select` it by name.")
                remarks.warn("unlike_place", f"The {both}")
