"""nroy's own NetCDF files. netCDF4 is used directly, since importing xarray would double a short job."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from nroy.grid import Axis, Coordinate, Grid, Layout
from nroy.storage.files import FORMAT, check_format, plain, unreadable, write_bytes

_STANDARD = {"lat": ("latitude", "degrees_north"), "lon": ("longitude", "degrees_east"), "time": ("time", "")}


@dataclass
class Record:
    """A file or a group: arrays with their dimensions and attributes, and details that JSON can hold."""

    variables: dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    groups: dict[str, "Record"] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.variables[self.details.get("layout", {}).get("moved", {}).get(name, name)][1]

    def add(self, name: str, dims: str | tuple[str, ...], values: Any, **attrs: Any) -> None:
        dims = tuple(dims.split()) if isinstance(dims, str) else dims
        self.variables[name] = dims, np.asarray(values), {key: value for key, value in attrs.items() if value}

    def add_grid(self, grid: Grid) -> None:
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
        grid = layout.grid
        self.add_grid(grid)
        self.details["layout"] = {
            "roles": {name: [coord.role, coord.units] for name, coord in grid.coords.items()},
            "units": layout.units,
            "axes": {name: list(axis) for name, axis in layout.axes.items()},
            "positive": layout.positive,
            "long_name": layout.long_name,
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

    def layout(self) -> Layout:
        details = self.details["layout"]
        moved, coords = details.get("moved", {}), {}
        for name, (role, units) in details["roles"].items():
            dims, values, attrs = self.variables[name]
            calendar, positive, long_name = (
                attrs.get(key, "") for key in ("calendar", "positive", "long_name")
            )
            climatology = role == "time" and details.get("climatology", False)
            coords[name] = Coordinate(dims, values, units, role, calendar, positive, long_name, climatology)
        dims, used, _ = self.variables[moved.get("used", "used")]
        return Layout(
            Grid(dims, used.shape, coords),
            used.astype(bool),
            details["units"],
            {name: Axis(*axis) for name, axis in details["axes"].items()},
            self["relative_area"] if moved.get("relative_area", "relative_area") in self.variables else None,
            details.get("positive", ""),
            details.get("long_name", ""),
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
    with netCDF4.Dataset(path) as dataset:
        return json.loads(dataset.getncattr("details"))


def _drain(group: Any) -> Record:
    record = Record(details=json.loads(getattr(group, "details", "{}")))
    for name, variable in group.variables.items():
        values = np.asarray(variable[...])
        record.variables[name] = variable.dimensions[: values.ndim], values, variable.__dict__
    record.groups = {name: _drain(inner) for name, inner in group.groups.items()}
    return record
