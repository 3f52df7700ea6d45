"""Putting values from one file on the grid of another, by coordinates and names wherever there are any.

The grids alone decide how, so that is worked out once and then applied to any number of runs or time steps.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from nroy.errors import NroyError, listing
from nroy.grid import Axes, Coordinate, Grid
from nroy.reading.grids import pairing
from nroy.reading.grids.regrid import regrid, regrid_matrix
from nroy.reading.grids.remarks import Remarks, extent
from nroy.reading.grids.subset import Subset


@dataclass
class Alignment:
    """The steps from one grid to another, in order. Dimensions that neither grid has pass through."""

    dims: tuple[str, ...]  # the target's
    over: set[str] = field(default_factory=set)  # averaged, since the target lacks them
    weights: xr.DataArray | None = None  # in that average
    rows: dict[str, xr.DataArray] = field(default_factory=dict)  # for each of the target's; -1 if absent
    matrices: dict[str, np.ndarray] = field(default_factory=dict)
    method: str = ""
    names: dict[str, str] = field(default_factory=dict)  # the target's, where it calls a dimension otherwise
    single: list[str] = field(default_factory=list)  # regridded to one row or level, and then dropped

    def __call__(self, values: xr.DataArray) -> xr.DataArray:
        if self.over and self.weights is not None:
            values = values.weighted(self.weights).mean(self.over)
        if self.matrices:
            values = regrid(values, self.matrices, self.method)
        if self.rows:
            values = values.isel(self.rows)
        for rows in self.rows.values():
            if rows.values.min() < 0:
                values = values.where(rows >= 0)
        if self.names:
            values = values.rename(self.names)
        return (values.squeeze(self.single) if self.single else values).transpose(..., *self.dims)


def on_grid(subset: Subset, target: Grid, method: str | None, index: int = 0) -> np.ndarray:
    """A subset's values in the target's shape."""
    return placement(subset, target, method)(subset.values(index)).values


def placement(subset: Subset, target: Grid, method: str | None, parts: int = 0) -> Alignment:
    """How to average over what the target does not have, and align the rest. `method` allows regridding."""
    grid, dims, single = subset.grid, target.dims, []
    for dim, wanted in subset.cut.to_regrid.items():
        if len(wanted.values) == 1 and dim in grid.dims:  # a row or level that the target has dropped
            target = Grid((*target.dims, dim), (*target.shape, 1), target.coords | {dim: wanted})
            single.append(dim)
    over = subset.over - pairing.in_common(grid, target)[0]
    grid = grid.without(over)
    if "years" in subset.cut.own:
        grid = _in_other_years(grid, target)
    plan = alignment(grid, target, subset.remarks, method, subset.cut.axes, parts)
    return replace(plan, dims=dims, over=over, weights=subset.weights() if over else None, single=single)


def _in_other_years(grid: Grid, target: Grid) -> Grid:
    """A series that was given years of its own takes the target's dates, if only the years differ."""
    ours, theirs = target.axis_with_role("time"), grid.axis_with_role("time")
    if ours is None or theirs is None or not pairing.same_but_for_years(ours, theirs):
        return grid
    return replace(grid, coords=grid.coords | {grid.with_role("time") or "": replace(ours, dims=theirs.dims)})


def alignment(
    grid: Grid,
    target: Grid,
    remarks: Remarks,
    method: str | None = None,
    axes: Axes | None = None,
    parts: int = 0,
) -> Alignment:
    """From `grid` to `target`, or an error that says how they differ.

    With `parts`, two series are paired by so many parts of their dates, and `grid` may lack some.
    """
    plan = Alignment(target.dims, method=method or "")
    if grid.equals(target):
        return plan
    if grid.horizontal and target.scattered():
        plan.rows = _cells(grid, target)
        grid, target = (each.without(set(each.horizontal)) for each in (grid, target))
    elif target.horizontal and grid.scattered():
        if len(grid.horizontal) == 1 and not method:
            raise NroyError(
                "it is a list of places, and the ensemble's grid is rectilinear. Add `regrid: linear` or"
                " `nearest` to the field, to sample the runs there."
            )
        raise NroyError(
            "its grid is curvilinear or unstructured and the ensemble's is rectilinear, and `regrid` needs"
            " both to be rectilinear. Put it on the ensemble's grid with a tool such as CDO or xESMF."
        )
    for dim, other in _pairs(grid, target).items():
        ours, theirs = target.labelling(dim), grid.labelling(other)
        rows = _rows(target, dim, grid, other, remarks)
        if other != dim:
            plan.names[other] = dim
        if ours and theirs:
            if rows is None and parts and ours.role == "time":
                rows = pairing.common_steps(ours, theirs, parts)
            can_regrid = ours.role in ("lat", "lon", "vertical") and theirs.values.dtype.kind == "f"
            one_row = len(ours.values) == 1 and ours.role != "vertical"
            if method and can_regrid and (rows is None or one_row):
                plan.matrices[other] = _matrix(other, ours, theirs, method, axes or {}, remarks)
                continue
            if rows is None:
                raise _other_values(dim, ours, theirs, can_regrid)
        if rows is not None and not np.array_equal(rows, np.arange(grid.sizes[other])):
            plan.rows[other] = xr.DataArray(rows, dims=other)
    return plan


def _pairs(grid: Grid, target: Grid) -> dict[str, str]:
    """Every dimension of each must have a partner in the other."""
    pairs = pairing.pair_dims(grid, target)
    if lacking := [dim for dim in target.dims if dim not in pairs]:
        raise NroyError(
            f"the ensemble varies along {listing(lacking)} and this does not (it has"
            f" {listing(grid.dims) or 'one value'}). Use `select` or `average` so that they agree."
        )
    if extra := [dim for dim in grid.dims if dim not in pairs.values()]:
        has = f" ({extent(grid.coords[name])})" if (name := grid.label(extra[0])) else ""
        raise NroyError(
            f"it varies along {listing(extra)} and the ensemble does not. `select` one {extra[0]}{has}, or"
            " `average` over it."
        )
    return pairs


def _matrix(
    dim: str, ours: Coordinate, theirs: Coordinate, method: str, axes: Axes, remarks: Remarks
) -> np.ndarray:
    """The weights that regrid one dimension. The ensemble's whole axis tells how wide its cells are."""
    if ours.role == "vertical" and bool(ours.units) != bool(theirs.units):
        remarks.warn(
            "units_unstated",
            f"{dim} is regridded as if in the ensemble's units; only one of them states any.",
        )
    whole = next((np.array(a.values) for a in axes.values() if a.role == ours.role and a.values), ours.values)
    return regrid_matrix(theirs.values, ours.values, ours.role, method, whole)


def _cells(grid: Grid, target: Grid) -> dict[str, xr.DataArray]:
    """Where each cell of a curvilinear or unstructured target is along the grid's horizontal dimensions."""
    cells, theirs, ours = pairing.same_cells(grid, target), grid.horizontal, target.horizontal
    shape = tuple(grid.sizes[dim] for dim in theirs)
    if (theirs, shape) == (ours, cells.shape) and np.array_equal(cells.ravel(), np.arange(cells.size)):
        return {}
    places = np.unravel_index(np.maximum(cells, 0), shape)
    return {
        dim: xr.DataArray(np.where(cells >= 0, rows, -1), dims=ours)
        for dim, rows in zip(theirs, places, strict=True)
    }


def _rows(target: Grid, dim: str, grid: Grid, other: str, remarks: Remarks) -> np.ndarray | None:
    """By names; else by coordinates, None if these differ; else, where nothing tells, in the order stored."""
    if (rows := pairing.by_label(target, dim, grid, other)) is not None:
        return rows
    ours, theirs = target.labelling(dim), grid.labelling(other)
    our_names, their_names = pairing.labels_along(target, dim), pairing.labels_along(grid, other)
    if (
        our_names
        and their_names
        and not (ours and theirs and ours.values.dtype.kind == "f" and not pairing.is_count(ours))
    ):
        raise _other_values(dim, our_names[0], their_names[0], can_regrid=False)
    named_aside = [
        bool(c and c.values.dtype.kind == "U" and d not in g.coords)
        for c, d, g in ((ours, dim, target), (theirs, other, grid))
    ]
    if ours and theirs and not target.scattered(dim) and not any(named_aside):
        return pairing.positions(ours, theirs)
    size, their_size = target.sizes[dim], grid.sizes[other]
    for name, coord in target.coords.items():  # as a band's wavelength
        twin = grid.coords.get(name)
        if not twin or (coord.dims, twin.dims) != ((dim,), (other,)) or len(set(twin.values)) < their_size:
            continue
        if (rows := pairing.positions(coord, twin)) is not None and len(set(rows)) == size:
            return rows
    if size != their_size:
        raise NroyError(
            f"it has {their_size} points along {dim} and the ensemble {size}, with no coordinate to match"
            " them by. Put it on the ensemble's grid."
        )
    if ours is not None and ours.role:
        raise NroyError(f"it has no coordinate for {dim}, so its order is unknown. Add one to the file.")
    if ours or theirs or target.scattered(dim) or grid.scattered(other):
        remarks.warn(
            "paired_by_position",
            f"{other} is paired with the ensemble's by position, since only one of them labels it.",
        )
    return np.arange(size)


def _other_values(dim: str, ours: Coordinate, theirs: Coordinate, can_regrid: bool) -> NroyError:
    """The refusal of a coordinate that is not the ensemble's, with the fix that suits its kind."""
    fix = f"`select` what both have, or `average` over {dim}."
    if can_regrid:
        fix = "Add `regrid: linear`, `nearest` or `conservative` to the field."
    elif ours.role == "time":
        fix += (
            " `align_time: true` pairs the dates that both have. For other years, give `observations` a"
            " `select` of their own."
        )
    elif ours.values.dtype.kind == "U":
        fix = "Give them the same names, or `select` what both have."
    return NroyError(
        f"its {dim} ({len(theirs.values)} values, {extent(theirs)}) is not the ensemble's "
        f"({len(ours.values)} values, {extent(ours)}). {fix}"
    )
