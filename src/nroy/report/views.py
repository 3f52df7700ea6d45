"""How a field's cells are laid out to be looked at: as maps, sections, series or profiles."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal, Self

import numpy as np
import scipy

from nroy import geometry
from nroy.grid import Coordinate, Grid, Layout
from nroy.reading.grids import times
from nroy.report.drawing import Axis
from nroy.report.wording import number, short, with_units

_MESH_PIXELS = 100_000  # about as many as a map has on the page
_FEW_STATIONS = 16  # with another dimension, each of so few gets a series of its own
_PER_HPA = {"pa": 100, "hpa": 1, "mb": 1, "mbar": 1, "millibar": 1, "millibars": 1}
_UPWARDS = ("height", "alt", "hgt", "zsl")


@dataclass(frozen=True)
class View:
    """A lattice of cells for each slice, such as a season. Series and profiles have one row, along `x`."""

    kind: Literal["map", "section", "series", "profile"]
    cells: np.ndarray  # (slices, rows, columns): places among the cells in use, or -1
    labels: list[str]  # of the slices
    x: Axis
    across: np.ndarray  # the columns' centres, rising
    y: Axis = Axis(0, 1)  # noqa: RUF009
    up: np.ndarray | None = None  # the rows'

    @property
    def is_line(self) -> bool:
        return self.up is None

    @property
    def separate(self) -> bool:
        """Whether it runs over named things, which have nothing between them."""
        return self.x.names is not None and bool(self.x.label) and self.kind == "series"

    def values(self, field: np.ndarray, k: int) -> np.ndarray:
        """Slice `k` of (..., cells in use), with NaN where there is no cell."""
        return np.where(self.cells[k] < 0, np.nan, field[..., self.cells[k]])

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the lattice's columns and of its rows."""
        assert self.up is not None
        return _edges(self.x, self.across), _edges(self.y, self.up)

    def pixels(self, width: int, height: int) -> tuple[np.ndarray, np.ndarray]:
        """The lattice's row at each pixel from the top, and its column at each from the left."""
        assert self.up is not None
        return _nearest(self.y, self.up, height)[::-1], _nearest(self.x, self.across, width)

    def ranked(self, interest: np.ndarray) -> np.ndarray:
        """The slices, from that with the greatest mean of `interest`."""
        used = self.cells >= 0
        return np.argsort(-np.sum(interest[self.cells] * used, (1, 2)) / used.sum((1, 2)), kind="stable")

    def only(self, slices: np.ndarray) -> Self:
        slices = np.sort(slices)
        return replace(self, cells=self.cells[slices], labels=[self.labels[k] for k in slices])

    def thinned(self, most: int) -> Self:
        """With every so many rows and columns, about `most` cells in all."""
        step = math.ceil((self.cells.size / most) ** (1 if self.is_line else 0.5))
        return replace(
            self,
            cells=self.cells[:, ::step, ::step],
            across=self.across[::step],
            up=None if self.up is None else self.up[::step],
        )


def _edges(axis: Axis, centres: np.ndarray) -> np.ndarray:
    """Halfway between the centres, and at the ends of the axis."""
    low, high = sorted((axis.start, axis.end))
    return np.concatenate([[low], (centres[1:] + centres[:-1]) / 2, [high]])


def _nearest(axis: Axis, centres: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted((centres[1:] + centres[:-1]) / 2, axis.value((np.arange(count) + 0.5) / count))


def view_of(layout: Layout) -> View:
    """Dimensions that are not drawn become slices."""
    grid = layout.grid
    if grid.size == 1:
        return View("series", np.zeros((1, 1, 1), int), [""], Axis(-1, 1, names={}), np.zeros(1))
    places = np.where(layout.mask, np.cumsum(layout.mask).reshape(grid.shape) - 1, -1)
    sizes = {dim: size for dim, size in zip(grid.dims, grid.shape, strict=True) if size > 1}
    spatial = [dim for dim in sizes if grid.scattered(dim)]
    stations = len(spatial) == 1 < len(sizes) and sizes[spatial[0]] <= _FEW_STATIONS
    on_mesh = bool(spatial) and not stations
    shown = spatial if on_mesh else _drawn(grid, {d: n for d, n in sizes.items() if d not in spatial})
    hidden = [dim for dim in grid.dims if dim not in shown]
    order = [grid.dims.index(dim) for dim in (*hidden, *shown[::-1])]
    places = places.transpose(order).reshape(-1, *(sizes[dim] for dim in shown[::-1]))
    used = np.flatnonzero((places >= 0).reshape(len(places), -1).any(1))
    names = list(product(*(_slice_names(grid, dim) for dim in hidden if dim in sizes)))
    places, labels = places[used], [", ".join(names[k]) for k in used]
    if on_mesh:
        lat, lon = (
            grid.per_cell(grid.with_role(role) or "").transpose(order)[(0,) * len(hidden)].ravel()
            for role in ("lat", "lon")
        )
        return _mesh(places.reshape(len(places), -1), labels, lat, lon)
    (x, across), roles = _axis(grid, shown[0]), [_coordinate(grid, dim).role for dim in shown]
    places = places[..., np.argsort(across)]
    if len(shown) == 1:
        return View(
            "profile" if roles == ["vertical"] else "series", places[:, None], labels, x, np.sort(across)
        )
    y, up = _axis(grid, shown[1])
    kind: Literal["map", "section"] = "map" if roles == ["lon", "lat"] else "section"
    if kind == "map":
        x, y = replace(x, label=""), replace(y, label="")
    return View(kind, places[:, np.argsort(up)], labels, x, np.sort(across), y, np.sort(up))


def _coordinate(grid: Grid, dim: str) -> Coordinate:
    """A dimension with no coordinate is counted from zero."""
    return grid.coords.get(grid.label(dim) or "") or Coordinate(
        (dim,), np.arange(float(grid.shape[grid.dims.index(dim)]))
    )


def _drawn(grid: Grid, sizes: dict[str, int]) -> list[str]:
    """The dimension that runs across, and any that runs up. Names and short lists make better slices."""
    coords = {dim: _coordinate(grid, dim) for dim in sizes}
    rank = {"lon": 0, "lat": 1, "vertical": 2, "time": 3, "": 4}
    dims = sorted(sizes, key=lambda dim: (rank[coords[dim].role], -sizes[dim]))
    smooth = [
        dim
        for dim in dims
        if coords[dim].role in ("lat", "lon") or (sizes[dim] > 4 and coords[dim].values.dtype.kind != "U")
    ]
    shown = smooth[:2] or [max(dims, key=lambda dim: sizes[dim])]
    # Time runs across, except in a Hovmoller diagram; levels never do.
    across = {"lon": 0, "time": 1, "lat": 2, "": 3, "vertical": 4}
    return sorted(shown, key=lambda dim: across[coords[dim].role])


def _degrees(value: float, role: str) -> str:
    value = (value + 180) % 360 - 180 if role == "lon" else value
    side = "" if value in (0, -180) else {"lat": "SN", "lon": "WE"}[role][int(value > 0)]
    return f"{abs(value):.4g}°{side}"


def _geographic(low: float, high: float, role: str) -> Axis:
    """With up to seven ticks, at round numbers of degrees."""
    steps = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60)
    step = next((each for each in steps if high - low <= 6.2 * each), 60)
    low, high = (max(low, -90), min(high, 90)) if role == "lat" else (low, high)
    ticks = np.round(step * np.arange(math.ceil(low / step), math.floor(high / step) + 1), 6)
    names = {tick: _degrees(tick, role) for tick in ticks if not (role == "lat" and abs(tick) == 90)}
    return Axis(low, high, names=names)


def _dates(coord: Coordinate) -> list[str] | None:
    """As precise as the steps need; a climatology has only its months. None if it is not a time."""
    moments = times.dates(coord) if coord.role == "time" else None
    if not moments:
        return None
    if (coord.climatology or {moment.year for moment in moments} == {1}) and times.resolution(moments) == 2:
        return [moment.strftime("%b") for moment in moments]
    return times.labels(moments, times.resolution(moments)).tolist()


def _levels(coord: Coordinate) -> tuple[np.ndarray, str]:
    """Pressures are in hPa."""
    size = _PER_HPA.get(coord.units.lower())
    return (coord.values / size, "hPa") if size else (coord.values, coord.units)


def _slice_names(grid: Grid, dim: str) -> list[str]:
    """A title for each step along a dimension that is not drawn."""
    coord = _coordinate(grid, dim)
    if coord.values.dtype.kind == "U":
        return coord.values.tolist()
    if grid.scattered(dim):
        lat, lon = (grid.coords[grid.with_role(role) or ""].values.ravel() for role in ("lat", "lon"))
        return [f"{_degrees(a, 'lat')} {_degrees(b, 'lon')}" for a, b in zip(lat, lon, strict=True)]
    values, units = _levels(coord)
    return _dates(coord) or [f"{each:g} {units}" if units else f"{dim} {each:g}" for each in values]


def _axis(grid: Grid, dim: str) -> tuple[Axis, np.ndarray]:
    """An axis over a dimension, and where its cells lie on it."""
    coord = _coordinate(grid, dim)
    if coord.values.dtype.kind == "U":
        names = {float(k): short(name, 14) for k, name in enumerate(coord.values)}
        return Axis(-0.5, len(names) - 0.5, dim, names=names), np.array(list(names))
    values, units = _levels(coord)
    values = geometry.unwrapped(values) if coord.role == "lon" else values.astype(float)
    edges = geometry.edges(values)
    low, high = edges.min(), edges.max()
    if coord.role in ("lat", "lon"):
        return _geographic(low, high, coord.role), values
    if dates := _dates(coord):
        step = next((n for n in (1, 2, 3, 6, 12, 24, 60, 120) if len(dates) <= 12 * n), len(dates) // 8)
        return Axis(low, high, names=dict(zip(values[::step], dates[::step], strict=True))), values
    label = with_units("pressure" if units == "hPa" else dim, units)
    if coord.role != "vertical":
        return Axis(low, high, label, whole=bool(np.all(values % 1 == 0))), values
    # Where levels crowd at one end, as in a stratosphere or the upper ocean, a linear axis would hide them.
    log = bool(values.min() > 0 and np.mean(values < 0.1 * values.max()) > 0.2)
    low, high = (values.min(), values.max()) if log or units == "hPa" else (low, high)
    named_height = dim.lower().startswith(_UPWARDS) or dim.lower() == "z" or high <= 0
    upwards = units != "hPa" and (coord.positive == "up" if coord.positive else named_height)
    levels = None
    if units == "hPa" and not log and high - low > 500:
        levels = {float(level): number(level) for level in (200, 400, 600, 800, 1000)}
    return Axis(*((low, high) if upwards else (high, low)), label, log, levels), values


def _mesh(places: np.ndarray, labels: list[str], lat: np.ndarray, lon: np.ndarray) -> View:
    """Each pixel of a map takes its nearest cell, unless it lies in a hole of the mesh or beyond it."""
    known = np.isfinite(lat + lon)
    places, lat, lon = places[:, known], lat[known], lon[known] % 360
    around = np.unique(lon)
    whole = np.diff(around, append=around[0] + 360).max() < 20
    lon = lon if whole else geometry.unwrapped(lon[:, None])[:, 0]
    margin = max(np.ptp(lon), np.ptp(lat), 0.1) * max(0.01, 0.5 / max(math.sqrt(len(lat)), 8))
    x = _geographic(0, 360, "lon") if whole else _geographic(lon.min() - margin, lon.max() + margin, "lon")
    y = _geographic(lat.min() - margin, lat.max() + margin, "lat")
    side = math.sqrt((x.end - x.start) * (y.end - y.start) / _MESH_PIXELS)
    across, up = (np.arange(axis.start + side / 2, axis.end, side) for axis in (x, y))
    tree = scipy.spatial.KDTree(geometry.on_sphere(lat, lon), balanced_tree=False, compact_nodes=False)
    distance, nearest = tree.query(geometry.on_sphere(up[:, None], across))
    if len(lat) < 150:  # stations, each a spot
        outside = distance > math.radians(4 * side)
    else:
        outside = distance > math.radians(side)
        rim, which = np.unique(nearest[outside], return_inverse=True)
        outside[outside] = distance[outside] > 0.6 * tree.query(tree.data[rim], [9])[0][which, 0]
    return View("map", np.where(outside, -1, places.astype(np.int32)[:, nearest]), labels, x, across, y, up)
