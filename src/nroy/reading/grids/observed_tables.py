"""Observations in a table, as the Dataset that a NetCDF file of them would be.

A row is one value. Other columns say where and when: a name, latitude, longitude, level, and year or time.
"""

import re

import numpy as np
import pandas as pd
import xarray as xr

from nroy.arithmetic import Expression
from nroy.errors import NroyError, listing
from nroy.grid import Coordinate, Role
from nroy.limits import MAX_CELLS
from nroy.reading.grids import times
from nroy.reading.grids.coordinates import is_id, role_by_name
from nroy.reading.grids.datasets import InMemory
from nroy.reading.tables.metrics import read_variable
from nroy.reading.tables.table import Table

_NAMES = r"((station|site)[ _]?)?name|station|site|basin|region|sector"
_PLACE = "station"
# Rows are points of a track if three in four have a time of their own, or if the places have values at under
# a tenth of the table's times. Both are judgements.
_OWN_TIMES, _SPARSE = 0.75, 10


def open_table(path: str, variable: str) -> InMemory:
    """`variable` names a column, or is a formula of columns."""
    return table_as_dataset(*read_variable(path, variable), variable)


def table_as_dataset(table: Table, formula: Expression | None, variable: str) -> InMemory:
    """Places and times become dimensions where the rows fill them, and otherwise each row is a point."""
    names = formula.names if formula else [variable]
    if lacking := [name for name in names if table.find(name) is None]:
        raise NroyError(f"{table.path}: no column {listing(lacking)}; it has {listing(table.header, 20)}.")
    values = table.numbers(names, gaps=len(table.rows) > 1)
    own = {table.find(name) for name in names}
    others = [name for k, name in enumerate(table.header) if k not in own]
    if len(table.rows) == 1 and not {"lat", "lon"} <= set(map(_role, others)):
        others = []  # one number, beside other metrics
    places, when = _places(table, others), _times(table, others)
    if len(table.rows) > 1 and places.empty and when is None:
        raise NroyError(
            f"{table.path}: {variable} has {len(table.rows)} rows. Give one number under each heading; or add"
            " columns lat and lon for stations, or year or time for a series."
        )
    rows, coords = _arranged(table, places, when)
    for column, units in table.units.items():
        if role_by_name(name := table.header[column]) == "vertical" and name in coords:
            coords[name].attrs["units"] = units
    variables = {}
    for name, column in zip(names, values.T, strict=True):
        cube = np.full([index.max() + 1 for index in rows.values()], np.nan)
        cube[tuple(rows.values())] = column if rows else column[0]
        attrs = {"long_name": name.replace("_", " "), "coordinates": " ".join(coords)}
        attrs["units"] = table.units_of(name)
        variables[name] = xr.Variable(tuple(rows), cube, attrs)
    return InMemory(
        table.path, xr.Dataset(variables, xr.Coordinates(coords, indexes={})), from_table=bool(rows)
    )


def _role(heading: str) -> Role:
    """As a coordinate's name would tell it, or site_lat and lng."""
    name = re.sub(r"^(station|site|stn)[ _]?|[ _]deg(rees)?$", "", heading.lower())
    return "lon" if name == "lng" else role_by_name(name)


def _places(table: Table, columns: list[str]) -> pd.DataFrame:
    """The first column that names a row's place, and the first of each coordinate."""
    found: dict[str, tuple[str, np.ndarray]] = {}
    for name in columns:
        role, column = _role(name), table.header.index(name)
        if role in ("lat", "lon", "vertical") and role not in found:
            found[role] = name if role_by_name(name) else role, table.numbers([name])[:, 0]
        elif (re.fullmatch(_NAMES, name.lower()) or is_id(name)) and "name" not in found:
            found["name"] = name, np.array(table.labels(column, "name"))
    if "lat" in found and np.abs(found["lat"][1]).max() > 90:
        line = table.lines[np.abs(found["lat"][1]).argmax()]
        raise NroyError(
            f"{table.path}: line {line} has a latitude beyond 90. Check the order of the columns."
        )
    return pd.DataFrame(dict(found.values()))


def _times(table: Table, columns: list[str]) -> tuple[str, xr.Variable] | None:
    """The name of the time, and each row's as a number."""
    by_name = {re.sub("^(yr|years)$", "year", name.lower()): name for name in reversed(columns)}
    stamp = next((by_name[name] for name in ("time", "date", "datetime") if name in by_name), None)
    parts = [by_name[name] for name in ("year", "month", "day") if name in by_name]
    if stamp:
        texts = np.array(table.labels(table.header.index(stamp), "time"))
        if dated := times.from_texts(texts, ""):
            return _dated(dated)
        if not all(re.fullmatch(r"[+-]?\d*[.,]?\d*([eE][+-]?\d+)?", text) for text in texts):
            raise NroyError(
                f"{table.path}: {stamp} does not hold dates throughout. Write them as 1990-06-15."
            )
        return _numbered(table.numbers([stamp])[:, 0], called_year=False)
    if not parts:
        return None
    if len(parts) == 1 and "month" in by_name:  # of a climatology, by number or by name
        texts = np.array(table.labels(table.header.index(parts[0]), "month"))
        return "month", xr.Variable("row", texts if texts[0].isalpha() else table.numbers(parts)[:, 0])
    if "year" not in by_name or "month" not in by_name:
        return _numbered(table.numbers(parts[:1])[:, 0], called_year=True) if "year" in by_name else None
    texts = np.array(
        [f"{row[0]:04g}" + "".join(f"-{part:g}" for part in row[1:]) for row in table.numbers(parts)]
    )
    if (dated := times.from_texts(texts, "")) is None:
        raise NroyError(f"{table.path}: some rows' {listing(parts)} make no date. Correct them.")
    return _dated(dated)


def _dated(time: Coordinate) -> tuple[str, xr.Variable]:
    return "time", xr.Variable("row", time.values, {"units": time.units, "calendar": time.calendar})


def _numbered(values: np.ndarray, called_year: bool) -> tuple[str, xr.Variable]:
    """Years, perhaps with fractions; dates as 199006 or 19900615; or else times as the runs count them."""
    if called_year or np.all((values >= 1000) & (values < 3000)):
        time = times.from_years(values)
        return ("year", xr.Variable("row", time.values)) if time.units == times.YEARS else _dated(time)
    for units, least in (("YYYYMM", 1e5), ("YYYYMMDD", 1e7)):
        if np.all((values >= least) & (values < 3 * least)) and times.dates_of(values, units, ""):
            return "time", xr.Variable("row", values, {"units": units})
    return "time", xr.Variable("row", values)


def _arranged(
    table: Table, places: pd.DataFrame, when: tuple[str, xr.Variable] | None
) -> tuple[dict[str, np.ndarray], dict[str, xr.Variable]]:
    """Each row's position along each dimension, and the coordinates."""
    count = len(table.rows)
    dim = str(places.columns[0]) if places.shape[1] == 1 else _PLACE
    rows, coords = {}, {}
    place = np.arange(count)
    if when is not None:
        name, stamps = when
        steps, step = np.unique(stamps.values, return_inverse=True)
        if not places.empty:
            place = places.groupby(list(places.columns), sort=False).ngroup().to_numpy()
        if not places.empty and _is_track(stamps, len(steps), place.max() + 1):
            place, coords[name] = np.arange(count), xr.Variable(dim, stamps.values, stamps.attrs)
        else:
            rows[name], coords[name] = step, xr.Variable(name, steps, stamps.attrs)
    if not places.empty:
        rows[dim], firsts = place, np.unique(place, return_index=True)[1]
        coords |= {
            str(key): xr.Variable(dim, np.array(each.tolist())[firsts]) for key, each in places.items()
        }
    if (twice := np.flatnonzero(pd.DataFrame(rows).duplicated())).size:
        lines = listing(table.lines[k] for k in twice)
        raise NroyError(
            f"{table.path}: line {lines} repeats an earlier place and time. Keep one row for each."
        )
    if np.prod([float(index.max() + 1) for index in rows.values()]) > max(10 * MAX_CELLS, _SPARSE * count):
        raise NroyError(f"{table.path} has too many places and times. Give each row's full date as `time`.")
    return rows, coords


def _is_track(stamps: xr.Variable, steps: int, places: int) -> bool:
    """Whether the rows are single samples, each at its own moment, and not means of years or months."""
    units, calendar = stamps.attrs.get("units", ""), stamps.attrs.get("calendar", "")
    moments = times.dates_of(np.unique(stamps.values), units, calendar)
    if not moments or places == 1 or steps == 1:
        return False
    if len({(moment.day, moment.hour) for moment in moments}) == 1:  # months, or one visit to each place
        return places == stamps.size
    return steps > _OWN_TIMES * stamps.size or steps * places > _SPARSE * stamps.size
