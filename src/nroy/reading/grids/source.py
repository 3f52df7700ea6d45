"""One variable in one or several files: its grid as stored, and lazy reads of parts of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from nroy.errors import NroyError
from nroy.grid import Coordinate, Grid
from nroy.reading.grids import times
from nroy.reading.grids.datasets import (
    Location,
    decode,
    find_variable,
    no_variable,
    open_dataset,
    text_attribute,
)
from nroy.reading.grids.names import role_by_name, role_of
from nroy.reading.grids.units import conversion

_AREAS = ("area", "areacella", "areacello", "tarea", "areacell", "cell_area")
_READ_CELLS = 4_000_000  # at a time, when there are many time steps


@dataclass(frozen=True)
class Part:
    """The variable in one file."""

    path: str
    dataset: xr.Dataset  # held, so that whoever opens the file next shares this handle
    variable: xr.Variable
    grid: Grid
    units: str
    bounds: dict[str, np.ndarray]  # by coordinate; the last axis runs over a cell's ends or corners
    area: Coordinate | None


def open_part(path: Location | Path, dataset: xr.Dataset, name: str) -> Part:
    variable = dataset.variables[name]
    dims = tuple(map(str, variable.dims))
    listed = (
        text_attribute(variable, "coordinates").split() + str(dataset.attrs.get("coordinates", "")).split()
    )
    measure = text_attribute(variable, "cell_measures").partition("area:")[2].split()[:1]
    coords: dict[str, Coordinate] = {}
    bounds, area = {}, None
    own = text_attribute(variable, "coordinates").split()
    order = dict.fromkeys(listed, 1) | dict.fromkeys((*dims, *own), 0)
    for key, other in sorted(dataset.variables.items(), key=lambda item: order.get(str(item[0]), 2)):
        key = str(key)
        if key == name or not set(other.dims) <= set(dims):
            continue
        units, standard, axis, positive, calendar = (
            text_attribute(other, attr) for attr in ("units", "standard_name", "axis", "positive", "calendar")
        )
        role = role_of(key, units, standard, axis, positive)
        if key in measure or _is_area(key, other):
            area = Coordinate(tuple(map(str, other.dims)), decode(other.values, other.attrs))
        # Latitudes and longitudes are often in the file without being linked to the variable.
        unlinked = (
            role in ("lat", "lon")
            and role == role_by_name(key)
            and all(c.role != role for c in coords.values())
        )
        if not (key in dims or key in listed or unlinked):
            continue
        if other.ndim > 1 and role not in ("lat", "lon"):
            continue
        attrs = {k: v for k, v in other.attrs.items() if not str(k).startswith("valid_")}  # often stale
        values = _texts(other.values) if other.dtype.kind in "OSTU" else decode(other.values, attrs)
        ends = text_attribute(other, "bounds") or text_attribute(other, "climatology")
        ends = ends or next(
            (key + tail for tail in ("_bnds", "_bounds") if key + tail in dataset.variables), ""
        )
        if ends in dataset.variables and dataset.variables[ends].ndim == other.ndim + 1:
            edge = dataset.variables[ends].transpose(*other.dims, ...)
            bounds[key] = decode(edge.values, edge.attrs)
        if role in ("lat", "lon") and units.lower().startswith("rad"):
            values, units = np.degrees(values), "degrees"
            bounds.update({key: np.degrees(bounds[key])} if key in bounds else {})
        coords[key] = Coordinate(
            tuple(map(str, other.dims)), values, units, "" if values.dtype.kind == "U" else role, calendar
        )
    grid = Grid(dims, variable.shape, _one_of_each(coords))
    return Part(str(path), dataset, variable, grid, text_attribute(variable, "units"), bounds, area)


def _is_area(name: str, variable: xr.Variable) -> bool:
    return text_attribute(variable, "standard_name") == "cell_area" or name.lower() in _AREAS


def describes_cells(name: str, variable: xr.Variable) -> bool:
    """Whether the reader would use it though nothing links it to the field."""
    return _is_area(name, variable) or role_by_name(name) in ("lat", "lon")


def _texts(values: np.ndarray) -> np.ndarray:
    items = [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in values.ravel()
    ]
    return np.array([item.strip() for item in items], dtype=str).reshape(values.shape)


def _one_of_each(coords: dict[str, Coordinate]) -> dict[str, Coordinate]:
    """Leave each role to the coordinate that plays it best: the one with most dimensions, then with dates."""
    result = dict(coords)
    for role in ("lat", "lon", "time", "vertical"):
        rivals = [name for name, coord in coords.items() if coord.role == role]
        rivals.sort(key=lambda name: (-len(coords[name].dims), " since " not in coords[name].units))
        result.update({name: replace(coords[name], role="") for name in rivals[1:]})
    return result


class Source:
    """Parts joined along time. Time bounds, where there are any, move each step's time to its middle."""

    def __init__(self, parts: Sequence[Part], units: str | None = None) -> None:
        self.parts, first = list(parts), parts[0]
        self.units = units or first.units
        self._declared = bool(units)
        self.grid, self.bounds, self.area = first.grid, dict(first.bounds), first.area
        self.time = first.grid.with_role("time")
        self.time_dim: str | None = None
        self.stored_times = np.empty(0)
        self._owner = self._place = np.zeros(1, int)  # the part that holds each step, and where in it
        if self.time is not None:
            self._join(self.time)
        elif len(parts) > 1:
            raise NroyError(
                f"{first.path} and {parts[1].path} both hold it, with no time to join them along. Name one."
            )

    def _join(self, name: str) -> None:
        first = self.parts[0]
        time = first.grid.coords[name]
        rest = _apart_from_time(first.grid)
        if (
            len(
                {
                    (p.grid.coords[name].units, p.grid.coords[name].calendar)
                    for p in self.parts
                    if name in p.grid.coords
                }
            )
            > 1
        ):
            time = replace(
                time,
                units=(
                    time.units if time.units.startswith(("day", "hour", "sec")) else "days since 1900-01-01"
                ),
            )
        stored, ends = [], []
        for part in self.parts:
            if (
                name not in part.grid.coords
                or part.grid.dims != first.grid.dims
                or not _same(_apart_from_time(part.grid), rest)
            ):
                raise NroyError(
                    f"{part.path} and {first.path} are on different grids. Narrow the pattern to one kind of"
                    " file."
                )
            stored.append(_in_units(part.grid.coords[name].values, part, name, time))
            if name in part.bounds and np.isfinite(part.bounds[name]).all():
                ends.append(_in_units(part.bounds[name], part, name, time).reshape(-1, 2))
        values = np.concatenate(stored)
        self.stored_times = values
        self.bounds.pop(name, None)
        if len(ends) == len(stored):
            edges = np.sort(np.concatenate(ends))
            # A climatology's bounds span all its years, and say nothing of which month it is.
            if (
                np.all(np.diff(np.sort(edges, axis=0)[:, 0]) >= 0.5 * np.ptp(edges, axis=1).min())
                and np.ptp(edges, axis=1).all()
            ):
                values, self.bounds[name] = edges.mean(1), edges
        self._owner = np.repeat(np.arange(len(stored)), [len(each) for each in stored])
        self._place = np.concatenate([np.arange(len(each)) for each in stored])
        if len(self.parts) > 1:
            order = np.argsort(values, kind="stable")
            if (twice := np.flatnonzero(np.diff(values[order]) == 0)).size:
                a, b = (self.parts[k].path for k in self._owner[order][twice[0] : twice[0] + 2])
                raise NroyError(f"{a} and {b} hold the same time step. Narrow the pattern, or remove one.")
            values, self.stored_times, self._owner, self._place = (
                each[order] for each in (values, self.stored_times, self._owner, self._place)
            )
            self.bounds.update({name: self.bounds[name][order]} if name in self.bounds else {})
        self.time_dim = time.dims[0] if time.dims else name
        sizes = {
            **({} if time.dims else {name: 0}),
            **dict(zip(first.grid.dims, first.grid.shape, strict=True)),
        }
        sizes[self.time_dim] = len(values)
        others = {
            k: c
            for k, c in first.grid.coords.items()
            if k != name and (len(self.parts) == 1 or self.time_dim not in c.dims)
        }
        coords = {name: replace(time, dims=(self.time_dim,), values=values), **others}
        self.grid = Grid(tuple(sizes), tuple(sizes.values()), coords)

    def blocks(self, index: dict[str, np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The values at these positions along each dimension, a few time steps at a time.

        Yields which of the requested steps a block holds, and the block.
        """
        steps = index[self.time_dim] if self.time_dim else np.zeros(1, int)
        box = math.prod(int(np.ptp(rows)) + 1 for dim, rows in index.items() if dim != self.time_dim)
        batches = self._place[steps] // max(1, _READ_CELLS // box)
        for owner, batch in dict.fromkeys(zip(self._owner[steps], batches, strict=True)):
            which = np.flatnonzero((self._owner[steps] == owner) & (batches == batch))
            wanted = index | ({self.time_dim: self._place[steps[which]]} if self.time_dim else {})
            yield (
                which,
                self._read(self.parts[owner], wanted).reshape([len(wanted[d]) for d in self.grid.dims]),
            )

    def _read(self, part: Part, wanted: dict[str, np.ndarray]) -> np.ndarray:
        rows = [wanted[dim] for dim in part.grid.dims]
        try:  # one rectangular read is far quicker than scattered ones
            stored = part.variable[tuple(slice(each.min(), each.max() + 1) for each in rows)].values
        except Exception as error:
            raise NroyError(f"{part.path} is damaged ({error}). Copy or write it again.") from None
        for axis, each in enumerate(rows):
            if not np.all(np.diff(each) == 1):
                stored = stored.take(each - each.min(), axis)
        values = decode(stored, part.variable.attrs)
        if part.units and self.units and part.units != self.units and not self._declared:
            scale, offset = conversion(part.units, self.units)
            return values * scale + offset
        return values


def _apart_from_time(grid: Grid) -> list[np.ndarray]:
    along = grid.coords[grid.with_role("time") or ""].dims
    sizes = [size for dim, size in zip(grid.dims, grid.shape, strict=True) if dim not in along]
    return [
        np.array(sizes),
        *(c.values for c in grid.coords.values() if c.dims and not set(c.dims) & set(along)),
    ]


def _same(ours: list[np.ndarray], theirs: list[np.ndarray]) -> bool:
    return len(ours) == len(theirs) and all(
        a.shape == b.shape
        and (
            np.array_equal(a, b)
            or (a.dtype.kind == b.dtype.kind == "f" and np.allclose(a, b, equal_nan=True))
        )
        for a, b in zip(ours, theirs, strict=True)
    )


def _in_units(values: np.ndarray, part: Part, name: str, time: Coordinate) -> np.ndarray:
    own = part.grid.coords[name]
    if (own.units, own.calendar) == (time.units, time.calendar):
        return values.ravel()
    moments = times.dates_of(values, own.units, own.calendar)
    if moments is None or own.calendar != time.calendar:
        raise NroyError(
            f"{part.path}: its time units or calendar differ from the other files'. Make them agree."
        )
    return np.asarray(cftime.date2num(moments, time.units, moments[0].calendar), dtype=float)


def open_source(paths: Sequence[Location | Path], variable: str, units: str | None = None) -> Source:
    """The variable from those of the files that hold it."""
    datasets = [open_dataset(path) for path in paths]
    parts = [
        open_part(path, dataset, name)
        for path, dataset in zip(paths, datasets, strict=True)
        if (name := find_variable(dataset, variable))
    ]
    if not parts:
        raise no_variable(paths[0], datasets[0], variable)
    return Source(parts, units)
