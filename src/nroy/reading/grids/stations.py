"""Sampling the runs where, and along a track also when, the observations were made."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import scipy
import xarray as xr

from nroy import geometry
from nroy.errors import NroyError
from nroy.grid import Coordinate, Grid
from nroy.reading.grids import pairing, periods, times
from nroy.reading.grids.coordinates import lookup
from nroy.reading.grids.regrid import neighbours
from nroy.reading.grids.selection import CALENDAR_PARTS
from nroy.reading.grids.steps import Steps
from nroy.reading.grids.subset import Cut
from nroy.reading.grids.variables import Index, Source


def are_places(observed: Grid, runs: Grid) -> bool:
    """Whether the observations are a list of places that are not the runs' own cells."""
    lat, lon = observed.coordinate("lat"), observed.coordinate("lon")
    if not lat or not lon or np.prod([runs.sizes[dim] for dim in runs.horizontal]) < 2:
        return False
    if lat.values.size == lon.values.size == 1:
        return not any(pairing.labels_along(runs, dim) for dim in runs.horizontal)
    if len(lat.dims) != 1 or lat.dims != lon.dims:
        return False
    if runs.scattered():
        try:
            pairing.same_cells(observed, runs)
        except NroyError:
            return True
    return not runs.scattered()


@dataclass(frozen=True)
class _Stencil:
    """The cells around each place, and their weights, which are NaN where the runs do not cover it."""

    cells: Index  # each (corners, places)
    weights: np.ndarray

    def __mul__(self, other: Self) -> "_Stencil":
        """Every corner of one with every corner of the other."""
        cells = {dim: np.repeat(rows, len(other.weights), 0) for dim, rows in self.cells.items()}
        cells |= {dim: np.tile(rows, (len(self.weights), 1)) for dim, rows in other.cells.items()}
        return _Stencil(cells, (self.weights[:, None] * other.weights).reshape(-1, self.weights.shape[1]))


@dataclass
class Places:
    """The selected stations, or points of a track."""

    grid: Grid  # of one dimension, with the coordinates by which the runs are sampled, and any names
    method: str
    _last: tuple[list[Coordinate], _Stencil] | None = field(default=None, repr=False)  # runs share a grid

    @classmethod
    def of(cls, observed: Cut, runs: Source, method: str) -> Self:
        """A level or a time is kept only where the runs have several to choose from."""
        if method == "conservative" or (method == "linear" and runs.grid.scattered()):
            choice = "`regrid: nearest`" if runs.grid.scattered() else "`regrid: linear` or `nearest`"
            raise NroyError(f"these runs can be sampled at stations only with {choice}. Change `regrid`.")
        lat = observed.grid.coordinate("lat")
        along = lat.dims if lat and lat.values.size > 1 else ()
        dim = along[0] if along and along[0] not in runs.grid.dims else "place"
        level = runs.grid.axis_with_role("vertical")
        wanted = {
            "vertical": level is not None and len(level.values) > 1,
            "time": runs.steps is not None and len(runs.steps.stored) > 1,
        }
        coords = {}
        for name, coord in observed.grid.coords.items():
            own = coord.dims == along if along else coord.values.size == 1 and coord.role != "time"
            if own and wanted.get(coord.role, True):
                coords[name] = replace(coord, dims=(dim,), values=np.ravel(observed.of(coord).values))
        grid = Grid((dim,), (len(observed.index[along[0]]) if along else 1,), coords)
        if not wanted["vertical"]:
            _require_one_level(observed, grid)
        return cls(grid, method)

    def decides(self, key: str) -> bool:
        """Whether this key of `select` has chosen among the places, and so is not for the runs."""
        return bool(lookup(self.grid, key) or (key.lower() in CALENDAR_PARTS and self.grid.with_role("time")))

    def sample(self, source: Source) -> Source:
        """The same variable, with the places for its horizontal dimensions."""
        used = [source.grid.coordinate(coord.role) for coord in self.grid.coords.values() if coord.role]
        if not all(used):
            raise NroyError("it lacks coordinates that the first run has, so it cannot be sampled.")
        coords = [coord for coord in used if coord]
        if self._last is None or not all(a.equals(b) for a, b in zip(coords, self._last[0], strict=True)):
            self._last = coords, self._stencil(source)
        stencil, (dim,) = self._last[1], self.grid.dims
        if outside := int(np.isnan(stencil.weights[0]).sum()):
            if outside == self.grid.size:
                raise NroyError(
                    f"none of the observations lies within its {self._bounded(source)}. Check their"
                    " coordinates."
                )
            source.remarks.note(
                f"{outside:,} of the {self.grid.size:,} observed places lie outside the"
                f" {self._bounded(source)}, and are not used."
            )
        rest = source.grid.without(set(stencil.cells))
        grid = Grid((*rest.dims, dim), (*rest.shape, self.grid.size), rest.coords | self.grid.coords)
        alike = Coordinate((dim,), np.ones(self.grid.size))  # every place counts the same in an average
        first = replace(source.first, area=alike, surfaces={})
        if self.grid.with_role("vertical"):
            first = replace(first, terrain=None)
        steps = None if source.time_dim in stencil.cells else source.steps
        return replace(source, first=first, grid=grid, steps=steps, read=partial(_read, source, stencil, dim))

    def _bounded(self, source: Source) -> str:
        if source.steps and self.grid.with_role("time"):
            return f"grid and dates ({periods.span(source.steps)})"
        return "grid"

    def _stencil(self, source: Source) -> _Stencil:
        """Across the map, then the levels, then time."""
        at = {coord.role: coord for coord in self.grid.coords.values()}
        if source.grid.scattered():
            stencil = _nearest_cells(source.grid, at["lat"].values, at["lon"].values)
        else:
            stencil = self._along(source.grid, at["lat"]) * self._along(source.grid, at["lon"])
        if "vertical" in at:
            if source.first.terrain is not None and source.first.terrain.values.any():
                raise NroyError(
                    "its levels follow the ground, so they cannot be sampled at the observed ones."
                    " Interpolate to pressure or height first, as with `cdo ml2pl`."
                )
            stencil *= self._along(source.grid, at["vertical"])
        if "time" in at and source.steps:
            rows = _steps_at(source.steps, at["time"])[None]
            stencil *= _Stencil(
                {source.steps.time.dims[0]: np.maximum(rows, 0)}, np.where(rows >= 0, 1, np.nan)
            )
        return stencil

    def _along(self, grid: Grid, wanted: Coordinate) -> _Stencil:
        axis = grid.axis_with_role(wanted.role)
        if axis is None:
            raise NroyError(
                f"it has no dimension for {wanted.role}, so it cannot be sampled at the observed places."
            )
        cells, weights = neighbours(axis.values, wanted.values, wanted.role, self.method)
        return _Stencil({axis.dims[0]: cells}, weights)


def _require_one_level(observed: Cut, places: Grid) -> None:
    """A station's own altitude does no harm, but a profile cannot be set against runs of one level."""
    found = observed.used("vertical")
    if found and found[1].dims == observed.grid.horizontal:
        where = np.column_stack([c.values for c in places.coords.values() if c.role in ("lat", "lon")])
        if len(np.unique(np.column_stack([where, found[1].values]), axis=0)) > len(np.unique(where, axis=0)):
            raise NroyError(
                f"it has several values of {found[0]} at one place, and the runs one level. `select` one"
                " under `observations`."
            )


def _nearest_cells(grid: Grid, lat: np.ndarray, lon: np.ndarray) -> _Stencil:
    """On a curvilinear or unstructured grid. A place is outside if that cell has four neighbours nearer."""
    centres, dims = pairing.unit_vectors(grid), grid.horizontal
    if len(dims) > 2:
        raise NroyError("the grid moves with time, so it cannot be sampled. Put it on a fixed grid first.")
    known, places = np.isfinite(centres).all(-1), geometry.on_sphere(lat, lon)
    tree = scipy.spatial.KDTree(centres[known])
    distance, nearest = tree.query(np.nan_to_num(places))
    reach = tree.query(tree.data[nearest], [min(5, tree.n)])[0][:, 0]
    inside = (distance <= reach) & np.isfinite(places).all(-1)
    cells = {dim: rows[nearest][None] for dim, rows in zip(dims, np.nonzero(known), strict=True)}
    return _Stencil(cells, np.where(inside, 1, np.nan)[None])


def _steps_at(steps: Steps, time: Coordinate) -> np.ndarray:
    """The step whose bounds, month or year holds each time, or else the nearest; -1 outside them all."""
    own, moments = steps.dates(), times.dates(time)
    if not own or not moments:
        raise NroyError(
            "its times, or the observed ones, are not all dates, so it cannot be sampled at them."
        )
    if steps.time.climatology or (steps.bounds is None and steps.parts in (1, 2)):
        kept = slice(1, 2) if steps.time.climatology else slice(steps.parts)
        where = {tuple(stamp): k for k, stamp in enumerate(times.stamps(own)[:, kept])}
        return np.array([where.get(tuple(stamp), -1) for stamp in times.stamps(moments)[:, kept]])
    ends = geometry.edges(steps.time.values) if steps.bounds is None else steps.bounds
    starts, stops = times.keys(steps.dates(ends) or []).reshape(-1, 2).T
    order, wanted = np.argsort(starts), times.keys(moments)
    rows = order[np.searchsorted(starts[order], wanted, side="right") - 1]
    return np.where((starts[rows] <= wanted) & (wanted <= stops[rows]), rows, -1)


def _read(source: Source, stencil: _Stencil, dim: str, index: Index) -> xr.DataArray:
    """The box around the places is read a few steps at a time, and only the samples are kept."""
    places, time = index[dim], source.time_dim
    cells = {key: rows[:, places] for key, rows in stencil.cells.items()}
    box = {key: rows for key, rows in index.items() if key != dim}
    box |= {
        key: np.unique(rows) if key == time else np.arange(rows.min(), rows.max() + 1)
        for key, rows in cells.items()
    }

    def sampled(part: Index, which: np.ndarray) -> xr.DataArray:
        """A sparse matrix is quicker than indexing by each corner."""
        block = source.read(part).variable.transpose(*cells, ...)
        sizes, rest = block.shape[: len(cells)], block.shape[len(cells) :]
        at = [
            np.searchsorted(part[key], rows[:, which]) if key == time else rows[:, which] - part[key][0]
            for key, rows in cells.items()
        ]
        columns, weights = np.ravel_multi_index(at, sizes).T, stencil.weights[:, places[which]].T
        starts = np.arange(len(which) + 1) * len(stencil.weights)
        matrix = scipy.sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(which), math.prod(sizes))
        )
        samples = matrix @ block.values.reshape(math.prod(sizes), -1)
        return xr.DataArray(samples.reshape(len(which), *rest), dims=(dim, *block.dims[len(cells) :]))

    everywhere = np.arange(len(places))
    if time is None:
        return sampled(box, everywhere)
    parts = [box | {time: box[time][rows]} for rows in source.batches(box)]
    if time not in cells:
        return xr.concat([sampled(part, everywhere) for part in parts], time)
    during = [np.flatnonzero(np.isin(cells[time][0], part[time])) for part in parts]
    samples = xr.concat([sampled(part, which) for part, which in zip(parts, during, strict=True)], dim)
    return samples.isel({dim: np.argsort(np.concatenate(during))})
