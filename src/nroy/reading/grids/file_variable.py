"""A variable in one file, with the coordinates, bounds and areas that the file holds for it."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from nroy.errors import NroyError
from nroy.grid import Coordinate, Grid, Role
from nroy.reading.grids import times
from nroy.reading.grids.coordinates import in_degrees, is_id, level_direction, role_by_name, role_of
from nroy.reading.grids.datasets import Location, absent_chunks, decode, text_attribute, texts
from nroy.reading.grids.quantities import Quantity
from nroy.reading.grids.remarks import Remarks
from nroy.reading.tables.designs import RUN_NAMES

_AREAS = ("area", "areacella", "areacello", "tarea", "areacell", "cell_area")
_SURFACES = {  # names, standard names and long names of the share of a cell that is land, or sea
    "land": r"land.?(area.)?frac(tion)?|frac(tion)?.(of.)?land|frland|sftlf|lsm",
    "sea": r"(ocn|ocean|sea).?(area.)?frac(tion)?|frocean|sftof",
}


@dataclass
class Part:
    """The part of a variable that one file holds. Its values are read later."""

    path: str
    dataset: xr.Dataset  # held, so that whoever opens the file next shares this handle
    variable: xr.Variable
    quantity: Quantity
    coords: dict[str, Coordinate] = field(default_factory=dict)
    bounds: dict[str, np.ndarray] = field(default_factory=dict)  # the last axis runs over ends or corners
    area: Coordinate | None = None
    surfaces: dict[str, str] = field(default_factory=dict)  # the variables of the land and sea fractions
    terrain: Coordinate | None = None  # which levels follow the ground, if the vertical is the model's own
    lost_bounds: str = ""  # the name of time bounds that are not in the file
    step_numbers: np.ndarray | None = None  # what a number selects, where dates came from text
    remarks: Remarks = field(default_factory=Remarks)

    @property
    def grid(self) -> Grid:
        return Grid(tuple(map(str, self.variable.dims)), self.variable.shape, self.coords)


def open_part(path: Location | Path, dataset: xr.Dataset, name: str, months_as_time: bool = False) -> Part:
    """With `months_as_time`, a `month` or else `year` dimension serves as the time that the file lacks."""
    variable = dataset.variables[name]
    part = Part(str(path), dataset, variable, Quantity.of(name, variable.attrs))
    if not variable.size:
        raise NroyError(f"{path}: {name} is empty, as when a run stops before its first output.")
    _require_chunks(part, name)
    own = [word.rpartition("/")[2] for word in text_attribute(variable, "coordinates").split()]
    rank = dict.fromkeys(str(dataset.attrs.get("coordinates", "")).split(), 1)
    rank |= dict.fromkeys((*map(str, variable.dims), *own), 0)
    measure = text_attribute(variable, "cell_measures").partition("area:")[2].split()[:1]
    within = {
        str(key): other
        for key, other in (dict(dataset.variables) | _of_each_sample(dataset, variable)).items()
        if key != name and set(other.dims) <= set(variable.dims)
    }
    for key in sorted(within, key=lambda key: rank.get(key, 2)):
        _add_coordinate(part, key, within[key], linked=key in rank)
    if areas := [key for key in measure if key in within] or [k for k in within if _is_area(k, within[k])]:
        area = _without_repeats(within[areas[0]], time=True)
        part.area = Coordinate(tuple(map(str, area.dims)), decode(area.values, area.attrs))
    part.surfaces = {kind: key for key in reversed(within) if (kind := _surface(key, within[key]))}
    _one_of_each(part.coords)
    _date_from_text(part, within)
    if months_as_time and not part.grid.with_role("time"):
        _calendar_as_time(part)
    in_degrees(part.coords, part.bounds, part.remarks)
    if level := part.grid.with_role("vertical"):
        part.terrain = _terrain(dataset, level, part.coords[level])
    if time := part.grid.with_role("time"):
        _mark_time(part, time)
    return part


def _of_each_sample(dataset: xr.Dataset, variable: xr.Variable) -> dict[Hashable, xr.Variable]:
    """In CF's ragged arrays, what is stored once for a station, repeated for each of its samples."""
    found: dict[Hashable, xr.Variable] = {}
    for link in dataset.variables.values() if variable.ndim == 1 else ():
        if link.attrs.get("sample_dimension") in variable.dims:
            dim, rows = link.dims[0], np.repeat(np.arange(link.size), link.values.astype(int))
        elif link.dims == variable.dims and "instance_dimension" in link.attrs:
            dim, rows = link.attrs["instance_dimension"], link.values.astype(int)
        else:
            continue
        if len(rows) != variable.size or rows.min() < 0 or rows.max() >= dataset.sizes.get(dim, 0):
            raise NroyError(
                "its ragged array's counts or indices do not fit its samples. Write the file again."
            )
        for key, each in dataset.variables.items():
            if each.dims == (dim,) and each is not link:
                found[key] = xr.Variable(variable.dims, each.values[rows], each.attrs)
    return found


def describes_cells(name: str, variable: xr.Variable) -> bool:
    """Whether the reader would use it though nothing links it to the field."""
    if _is_text(variable):
        return variable.ndim == 1
    return _is_area(name, variable) or bool(_surface(name, variable)) or role_by_name(name) in ("lat", "lon")


def _is_area(name: str, variable: xr.Variable) -> bool:
    named = text_attribute(variable, "standard_name") == "cell_area" or name.lower() in _AREAS
    return named and not _is_text(variable)


def _surface(name: str, variable: xr.Variable) -> str:
    called = (name, text_attribute(variable, "standard_name"), text_attribute(variable, "long_name"))
    kinds = (
        kind for kind, names in _SURFACES.items() for each in called if re.fullmatch(names, each.lower())
    )
    return "" if _is_text(variable) else next(kinds, "")


def _is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OSTU"


def _require_chunks(part: Part, name: str) -> None:
    """A lost chunk of a Zarr store must not pass for data."""
    count, value = absent_chunks(part.dataset, name)
    if count and (value or (name in part.dataset.dims and part.dataset.sizes[name] > 1)):
        raise NroyError(
            f"{part.path}: {name} lacks {count:,} of its chunks, which would be read as {value:g}. Copy the"
            " store again; or if that is their value, write it with write_empty_chunks=True."
        )
    if count and name not in part.dataset.dims:
        part.remarks.warn(
            "absent_chunks",
            f"some chunks of {name} are not stored, and are read as 0. That is right if they held only"
            " zeros; otherwise copy the store again.",
        )


def _add_coordinate(part: Part, key: str, other: xr.Variable, linked: bool) -> None:
    """`linked` says whether the file names it as one of the variable's coordinates."""
    if not linked and not _worth_linking(part, key, other):
        return
    role = _role(key, other)
    other = _without_repeats(other, time=role in ("lat", "lon"))
    if other.ndim > 1 and role not in ("lat", "lon"):
        return
    if key in other.dims:
        _require_chunks(part, key)
    attrs = {k: v for k, v in other.attrs.items() if not str(k).startswith("valid_")}  # often stale
    values = texts(other.values) if _is_text(other) else decode(other.values, attrs)
    units, long_name = text_attribute(other, "units"), text_attribute(other, "long_name")
    coord = Coordinate(tuple(map(str, other.dims)), values, units, role, long_name=long_name)
    if role == "time" or " since " in units:
        coord = replace(coord, units=times.time_units(units), calendar=_calendar(part, other))
    elif role == "vertical":
        standard_name, positive = text_attribute(other, "standard_name"), text_attribute(other, "positive")
        coord = replace(coord, positive=level_direction(key, standard_name, positive, coord))
    part.coords[key] = coord
    if (ends := _bounds(part.dataset, key, other, coord)) is not None:
        part.bounds[key] = ends


def _role(key: str, other: xr.Variable) -> Role:
    about = (text_attribute(other, attr) for attr in ("units", "standard_name", "axis", "positive"))
    return "" if _is_text(other) else role_of(key, *about)


def _worth_linking(part: Part, key: str, other: xr.Variable) -> bool:
    """Positions, times and names are often in a file without being linked to the variable."""
    if other.ndim == 1 and (_is_text(other) or text_attribute(other, "cf_role") or is_id(key)):
        dim = str(other.dims[0])
        return role_by_name(dim) != "time" and dim.lower() not in RUN_NAMES
    role = role_by_name(key)
    if role not in ("lat", "lon", "time") or role != _role(key, other):
        return False
    rivals = [coord for coord in part.coords.values() if coord.role == role]
    if role == "time":
        along_time = other.ndim == 1 and role_by_name(str(other.dims[0])) == "time"
        return along_time and " since " in text_attribute(other, "units") and not rivals
    return not rivals


def _without_repeats(other: xr.Variable, time: bool, keep: tuple[str, ...] = ()) -> xr.Variable:
    """WRF repeats its coordinates at every step, and xarray's concat repeats things for every run."""
    for dim in map(str, other.dims):
        repeats = dim.lower() in RUN_NAMES or (time and role_by_name(dim) == "time")
        if repeats and other.ndim > 1 and dim not in keep:
            first = other.isel({dim: 0}).compute()
            if first.equals(other.isel({dim: -1})):
                other = first
    return other


def _calendar(part: Part, other: xr.Variable) -> str:
    stated = text_attribute(other, "calendar") or text_attribute(other, "calendar_type")
    return times.calendar_name(stated or str(part.dataset.attrs.get("config_calendar_type", "")))


def _bounds(dataset: xr.Dataset, key: str, other: xr.Variable, coord: Coordinate) -> np.ndarray | None:
    """A coordinate's bounds in its own units; None if they are absent or do not fit it."""
    names = [text_attribute(other, "climatology"), text_attribute(other, "bounds")]
    name = next(
        (each for each in (*names, f"{key}_bnds", f"{key}_bounds") if each in dataset.variables), None
    )
    if name is None or _is_text(dataset.variables[name]):
        return None
    ends = _without_repeats(dataset.variables[name], time=True, keep=coord.dims)
    if not coord.dims and ends.size == 2:
        ends = ends.squeeze()
    if ends.ndim != other.ndim + 1 or not set(other.dims) <= set(ends.dims):
        return None
    values = decode(ends.transpose(*other.dims, ...).values, ends.attrs)
    if coord.role != "time":
        return values
    units = times.time_units(text_attribute(ends, "units")) if times.is_linear(coord.units) else ""
    if (
        " since " in units
        and units != coord.units
        and (moments := times.dates_of(values, units, coord.calendar))
    ):
        values = times.numbers(moments, coord.units).reshape(values.shape)
    return values if values.shape[-1] == 2 else None


def _terrain(dataset: xr.Dataset, name: str, level: Coordinate) -> Coordinate | None:
    """For hybrid and sigma levels, which follow the ground: all but those at a fixed pressure or height."""
    variable = dataset.variables[name]
    terms, standard = text_attribute(variable, "formula_terms"), text_attribute(variable, "standard_name")
    called = re.search(r"hybrid|sigma|model.level", f"{standard} {level.long_name}".lower())
    if not (
        terms or called or re.fullmatch(r"(atmosphere|ocean)_\w+_coordinate\w*", standard) or name == "pfull"
    ):
        return None
    share = re.search(r"\bb:\s*(\S+)", terms)
    if share and share[1] in dataset.variables and dataset.variables[share[1]].dims == level.dims:
        return Coordinate(level.dims, dataset.variables[share[1]].values != 0)
    return Coordinate(level.dims, np.ones(level.values.shape, bool))


def _one_of_each(coords: dict[str, Coordinate]) -> None:
    """Leave each role to the coordinate that plays it best: the one with most dimensions, then with dates."""
    for role in ("lat", "lon", "time", "vertical"):
        rivals = [name for name, coord in coords.items() if coord.role == role]
        rivals.sort(key=lambda name: (-len(coords[name].dims), " since " not in coords[name].units))
        coords.update({name: replace(coords[name], role="") for name in rivals[1:]})


def _date_from_text(part: Part, within: dict[str, xr.Variable]) -> None:
    """Where no number gives the date. MPAS's means have a text for each end."""
    name = part.grid.with_role("time")
    if name and times.dates(part.coords[name]):
        return
    found = {}
    for key, other in within.items():
        if _is_text(other) and (role_by_name(key) == "time" or key.lower() in ("date", "dates")):
            other = _without_repeats(other, time=False)
            if other.ndim <= 1 and (time := times.from_texts(texts(other.values), _calendar(part, other))):
                found[key] = replace(time, dims=tuple(map(str, other.dims)))
    if not found:
        return
    key, time = next(iter(found.items()))
    for start in (each for each in found if "start" in each and each.replace("start", "end") in found):
        key, time = start, found[start]
        part.bounds[key] = np.stack([time.values, found[start.replace("start", "end")].values], -1)
    part.step_numbers = np.arange(float(time.values.size))
    if name and part.coords[name].dims == time.dims:
        part.step_numbers = part.coords[name].values
    if name:
        part.coords[name] = replace(part.coords[name], role="")
    part.coords[key] = time


def _calendar_as_time(part: Part) -> None:
    """As xarray's groupby leaves months or years."""
    for name, coord in part.coords.items():
        if name.lower() in ("month", "months") and len(coord.dims) == 1:
            values = coord.values
            if values.dtype.kind == "U" and {each[:3].title() for each in values} <= set(times.MONTHS):
                values = np.array([times.MONTHS.index(each[:3].title()) + 1.0 for each in values])
            if times.dates_of(values, "months", ""):
                part.coords[name] = Coordinate(coord.dims, values, "months", "time")
                return
    for name, coord in part.coords.items():
        yearly = name.lower() in ("year", "years") and len(coord.dims) == 1
        if yearly and times.dates_of(coord.values, times.YEARS, ""):
            part.coords[name] = Coordinate(coord.dims, coord.values, times.YEARS, "time")
            return


def _mark_time(part: Part, name: str) -> None:
    """Record what the attributes claim: a climatology, or bounds that are not there."""
    stored, time = part.dataset.variables[name], part.coords[name]
    folded = text_attribute(stored, "climatology") or "over years" in text_attribute(
        part.variable, "cell_methods"
    )
    if folded or (time.units.lower().startswith("month") and " " not in time.units.removesuffix(" of year")):
        part.coords[name] = replace(time, climatology=True)
    elif name not in part.bounds:
        part.lost_bounds = text_attribute(stored, "bounds")
