"""Where a field's cells are. Cells are numbered in C order over `dims`."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from nroy import geometry

Role = Literal["lat", "lon", "vertical", "time", ""]


class Axis(NamedTuple):
    """One of the ensemble's coordinates before `select`, as far as reading other files needs it."""

    role: str
    units: str
    positive: str = ""
    values: tuple[float, ...] = ()  # of a latitude, longitude or level that has a dimension to itself
    seam: float | None = None  # where the ensemble's longitudes begin


Axes = dict[str, Axis]


@dataclass(frozen=True)
class Coordinate:
    """Numbers or strings along one or more dimensions, under the name the ensemble gave them."""

    dims: tuple[str, ...]
    values: np.ndarray
    units: str = ""
    role: Role = ""
    calendar: str = ""
    positive: str = ""  # the way that a vertical coordinate grows: up or down
    long_name: str = ""
    climatology: bool = False  # times whose year means nothing

    def equals(self, other: "Coordinate") -> bool:
        about = [
            (each.dims, each.units, each.role, each.calendar, each.values.dtype.kind)
            for each in (self, other)
        ]
        return about[0] == about[1] and np.array_equal(
            self.values, other.values, equal_nan=about[0][-1] == "f"
        )


@dataclass(frozen=True)
class Grid:
    """A field's dimensions and coordinates. A single number has no dimensions."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, Coordinate]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def equals(self, other: "Grid") -> bool:
        alike = (self.dims, self.shape, self.coords.keys()) == (other.dims, other.shape, other.coords.keys())
        return alike and all(coord.equals(other.coords[name]) for name, coord in self.coords.items())

    def with_role(self, role: Role) -> str | None:
        """The name of the first coordinate that plays this role."""
        return next((name for name, coord in self.coords.items() if coord.role == role), None)

    def coordinate(self, role: Role) -> Coordinate | None:
        """That coordinate itself."""
        return self.coords.get(self.with_role(role) or "")

    @property
    def horizontal(self) -> tuple[str, ...]:
        """The dimensions of its latitude and longitude, if it has both."""
        lat, lon = self.coordinate("lat"), self.coordinate("lon")
        return tuple(dim for dim in self.dims if dim in lat.dims + lon.dims) if lat and lon else ()

    def per_cell(self, name: str) -> np.ndarray:
        """A coordinate's value at every cell, as a read-only view of shape `shape`."""
        coord = self.coords[name]
        order = [coord.dims.index(dim) for dim in self.dims if dim in coord.dims]
        shape = [size if dim in coord.dims else 1 for dim, size in self.sizes.items()]
        return np.broadcast_to(coord.values.transpose(order).reshape(shape), self.shape)

    def axis_with_role(self, role: Role) -> Coordinate | None:
        """That coordinate if it has a dimension to itself, as on a rectilinear grid."""
        coord = self.coordinate(role)
        if coord is None or len(coord.dims) != 1:
            return None
        rivals = [c for c in self.coords.values() if c.role in ("lat", "lon") and c is not coord]
        return None if any(coord.dims[0] in rival.dims for rival in rivals) else coord

    def scattered(self, dim: str | None = None) -> bool:
        """Whether latitude and longitude share their dimensions, with this one among them."""
        lat, lon = self.coordinate("lat"), self.coordinate("lon")
        return bool(lat and lon and set(lat.dims) == set(lon.dims) and (dim is None or dim in lat.dims))

    def label(self, dim: str) -> str | None:
        """The name of the coordinate that best tells positions along a dimension apart."""
        along = [name for name, coord in self.coords.items() if coord.dims == (dim,)]
        axes = [name for name in along if self.coords[name] is self.axis_with_role(self.coords[name].role)]
        named = next((name for name in along if self.coords[name].values.dtype.kind == "U"), None)
        return next((name for name in axes if self.coords[name].role), dim if dim in along else named)

    def labelling(self, dim: str) -> Coordinate | None:
        """That coordinate itself."""
        return self.coords.get(self.label(dim) or "")

    def areas(self) -> np.ndarray:
        """Relative areas in the grid's shape, as far as the centres tell them."""
        lat, lon = self.coordinate("lat"), self.coordinate("lon")
        factors = []
        if lat and lon and lat.dims == lon.dims and len(lat.dims) == 2:
            factors.append(Coordinate(lat.dims, geometry.mesh_areas(lat.values, lon.values)))
        if lat := self.axis_with_role("lat"):
            factors.append(Coordinate(lat.dims, geometry.band_areas(geometry.edges(lat.values))))
        if lon := self.axis_with_role("lon"):
            edges = geometry.edges(geometry.unwrapped(lon.values))
            factors.append(Coordinate(lon.dims, geometry.widths(edges)))
        spread = (Grid(self.dims, self.shape, {"": factor}).per_cell("") for factor in factors)
        return math.prod(spread, start=np.ones(self.shape))

    def without(self, dims: set[str]) -> "Grid":
        sizes = {dim: size for dim, size in self.sizes.items() if dim not in dims}
        coords = {name: coord for name, coord in self.coords.items() if not set(coord.dims) & dims}
        return Grid(tuple(sizes), tuple(sizes.values()), coords)


@dataclass(frozen=True)
class Layout:
    """What another file needs to be read like the ensemble."""

    grid: Grid
    mask: np.ndarray  # cells in use, in the grid's shape
    units: str  # before any transform
    axes: Axes
    cell_areas: np.ndarray | None = None  # in the grid's shape, where the ensemble's file gave them
    positive: str = ""  # up or down, for a flux
    long_name: str = ""
    difference: bool = False  # as an anomaly or a spread, which is the same in K and degC

    @property
    def area(self) -> np.ndarray:
        """The shares of the cells in use, which sum to 1. Levels and times count alike."""
        areas = (self.grid.areas() if self.cell_areas is None else self.cell_areas)[self.mask]
        known = np.isfinite(areas) & (areas > 0)
        areas = np.where(known, areas, np.median(areas[known]) if known.any() else 1.0)
        return areas / areas.sum()

    def on_grid(self, cells: np.ndarray) -> np.ndarray:
        """(..., cells in use) as (..., *grid.shape), with NaN where a cell is unused."""
        values = np.full((*cells.shape[:-1], self.mask.size), np.nan)
        values[..., self.mask.ravel()] = cells
        return values.reshape(*cells.shape[:-1], *self.grid.shape) if self.grid.dims else values[..., 0]
