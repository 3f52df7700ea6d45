"""nroy's own NetCDF files, which xarray opens as they are.

Jobs read and write them with netCDF4 alone. Importing xarray, making a first Dataset and writing a first file
took 1.0 to 1.3 s of CPU (xarray 2026.9), which is more than the whole work of most jobs.
"""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from nroy.grid import Axis, Coordinate, Grid, Layout
from nroy.storage.files import FORMAT, check_format, plain, unreadable, write_bytes

_STANDARD = {"lat": ("latitude", "degrees_north"), "lon": ("longitude", "degrees_east"), "time": ("time", "")}


class Variable(NamedTuple):
    """In the form that `xarray.Dataset` takes."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


@dataclass
class Record:
    """A file or a group: arrays with their dimensions and attributes, and details that JSON can hold."""

    variables: dict[str, Variable] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    groups: dict[str, "Record"] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.variables[self._stored_as(name)].values

    def __contains__(self, name: str) -> bool:
        return self._stored_as(name) in self.variables

    def get(self, name: str) -> np.ndarray | None:
        """For an array that is optional, or that an earlier format lacks."""
        return self[name] if name in self else None  # noqa: SIM401

    def add(self, name: str, dims: str | tuple[str, ...], values: Any, **attrs: Any) -> None:
        """`dims` may be one text, such as "run cell". Empty attributes are left out."""
        dims = tuple(dims.split()) if isinstance(dims, str) else dims
        given = {key: value for key, value in attrs.items() if value}
        self.variables[name] = Variable(dims, np.asarray(values), given)

    def add_grid(self, grid: Grid) -> None:
        """With the attributes by which CF tools recognise each coordinate."""
        for name, coord in grid.coords.items():
            standard_name, units = _STANDARD.get(coord.role, ("", ""))
            self.add(
                name,
                coord.dims,
                coord.values,
                units=units or coord.units,
                standard_name=standard_name,
                calendar=coord.calendar,
                positive=coord.positive,
                long_name=coord.long_name,
            )

    def add_field(self, name: str, layout: Layout, cells: np.ndarray, lead: str = "", **attrs: Any) -> None:
        """Values (..., cells in use) go on the grid, missing where unused."""
        grid = layout.grid
        others = " ".join(coord for coord in grid.coords if coord not in grid.dims)
        if layout.long_name and attrs.get("long_name"):
            attrs["long_name"] += f" ({layout.long_name})"
        dims = (*(self._beside(grid, dim) for dim in lead.split()), *grid.dims)
        attrs |= {"coordinates": others, "positive": layout.positive}
        self.add(self._beside(grid, name), dims, layout.on_grid(cells), **attrs)

    def add_layout(self, layout: Layout) -> None:
        """All that `layout` needs to give it back."""
        grid = layout.grid
        self.add_grid(grid)
        self.details["layout"] = {
            "roles": {name: [coord.role, coord.units] for name, coord in grid.coords.items()},
            "units": layout.units,
            "axes": {name: list(axis) for name, axis in layout.axes.items()},
            "positive": layout.positive,
            "long_name": layout.long_name,
            "difference": layout.difference,
            "climatology": any(coord.climatology for coord in grid.coords.values()),
        }
        used = layout.mask.astype("i1")
        self.add(self._beside(grid, "used"), grid.dims, used, long_name="1 where a cell is used")
        if layout.cell_areas is not None:
            name = self._beside(grid, "relative_area")
            self.add(name, grid.dims, layout.cell_areas, long_name="relative area of a cell")

    def _beside(self, grid: Grid, name: str) -> str:
        """One of nroy's own names, which gives way where the ensemble's grid has it too."""
        if "layout" not in self.details or name not in (*grid.dims, *grid.coords):
            return name
        return self.details["layout"].setdefault("moved", {}).setdefault(name, f"nroy_{name}")

    def _stored_as(self, name: str) -> str:
        return self.details.get("layout", {}).get("moved", {}).get(name, name)

    def layout(self) -> Layout:
        """Format 1 lacks some details, which get their defaults."""
        details, coords = self.details["layout"], {}
        for name, (role, units) in details["roles"].items():
            dims, values, attrs = self.variables[name]
            calendar, positive, long_name = (
                attrs.get(key, "") for key in ("calendar", "positive", "long_name")
            )
            climatology = role == "time" and details.get("climatology", False)
            coords[name] = Coordinate(dims, values, units, role, calendar, positive, long_name, climatology)
        dims, used, _ = self.variables[self._stored_as("used")]
        return Layout(
            Grid(dims, used.shape, coords),
            used.astype(bool),
            details["units"],
            {name: Axis(*axis) for name, axis in details["axes"].items()},
            self.get("relative_area"),
            details.get("positive", ""),
            details.get("long_name", ""),
            details.get("difference", False),
        )


def variable_name(field_name: str, suffix: str) -> str:
    """NetCDF names must start with a letter, a digit or an underscore, and hold no slash."""
    return re.sub(r"/|^(?=\W)", "_", f"{field_name}_{suffix}")


def write_record(path: str | Path, record: Record) -> None:
    """Built in memory, because HDF5 cannot report a full disk cleanly."""
    dataset = netCDF4.Dataset("record.nc", "w", memory=1)
    dataset.setncatts({"Conventions": "CF-1.8", "source": "nroy", "format": FORMAT})
    _fill(dataset, record)
    write_bytes(path, dataset.close())


def _fill(group: Any, record: Record) -> None:
    """In the encodings that xarray would choose, so that it reads the file as its own."""
    if record.details:
        group.setncattr("details", json.dumps(plain(record.details)))
    for name, (dims, values, attrs) in record.variables.items():
        if values.dtype.kind == "b":
            values, attrs = values.astype("i1"), attrs | {"dtype": "bool"}  # as xarray marks it
        if values.dtype.kind == "U":  # as characters: variable-length strings can crash a reader
            values = np.char.encode(values, "utf-8")[..., None].view("S1")
            dims, attrs = (*dims, f"string{values.shape[-1]}"), attrs | {"_Encoding": "utf-8"}
        for dim, size in zip(dims, values.shape, strict=True):
            if dim not in group.dimensions:
                group.createDimension(dim, size)
        fill = np.nan if values.dtype.kind == "f" and dims != (name,) else None
        variable = group.createVariable(name, values.dtype, dims, fill_value=fill)
        variable.set_auto_mask(False)
        if values.size:
            variable[...] = values
        variable.setncatts(attrs)
    for name, inner in record.groups.items():
        _fill(group.createGroup(name), inner)


def read_record(path: str | Path, group: str | None = None) -> Record:
    """The whole file, or one group of it."""
    try:
        with netCDF4.Dataset(path) as dataset:
            check_format(path, int(dataset.getncattr("format")))
            dataset.set_auto_mask(False)
            return _drain(dataset[group] if group else dataset)
    except (OSError, AttributeError, IndexError, RuntimeError):
        raise unreadable(path) from None


def read_details(path: str | Path) -> dict[str, Any]:
    """Without reading any array."""
    with netCDF4.Dataset(path) as dataset:
        return json.loads(dataset.getncattr("details"))


def _drain(group: Any) -> Record:
    record = Record(details=json.loads(getattr(group, "details", "{}")))
    for name, variable in group.variables.items():
        values = np.asarray(variable[...])
        record.variables[name] = Variable(variable.dimensions[: values.ndim], values, variable.__dict__)
    record.groups = {name: _drain(inner) for name, inner in group.groups.items()}
    return record
