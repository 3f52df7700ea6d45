"""Putting values from one file on the grid of another, by coordinates and names wherever there are any."""

from dataclasses import replace

import numpy as np

from nroy.errors import NroyError, listing
from nroy.grid import Axes, Coordinate, Grid
from nroy.reading.grids import pairing
from nroy.reading.grids.regrid import regrid, regrid_matrix
from nroy.reading.grids.remarks import Remarks
from nroy.reading.grids.selection import extent
from nroy.reading.grids.subset import Subset, weighted_mean


def on_grid(subset: Subset, target: Grid, method: str | None, index: int = 0) -> np.ndarray:
    """Read a subset, average over what the target does not have, and align it. `method` allows regridding."""
    values, grid, shape = subset.read(index), subset.grid, target.shape
    for dim, wanted in subset.cut.to_regrid.items():
        if (
            len(wanted.values) == 1 and dim in grid.dims
        ):  # a single row or level, which the target has dropped
            target = Grid((*target.dims, dim), (*target.shape, 1), target.coords | {dim: wanted})
    if over := subset.over - pairing.in_common(grid, target)[0]:
        values = weighted_mean(values, subset.weights(), tuple(grid.dims.index(dim) for dim in over))
    grid = grid.without(over)
    if "years" in subset.cut.own:
        grid = _in_other_years(grid, target)
    return align(values, grid, target, subset.remarks, method, subset.cut.axes).reshape(shape)


def _in_other_years(grid: Grid, target: Grid) -> Grid:
    """A series that was given years of its own takes the target's dates, if only the years differ."""
    ours, theirs = target.axis_with_role("time"), grid.axis_with_role("time")
    if ours is None or theirs is None or not pairing.same_but_for_years(ours, theirs):
        return grid
    return replace(grid, coords=grid.coords | {grid.with_role("time") or "": replace(ours, dims=theirs.dims)})


def align(
    values: np.ndarray,
    grid: Grid,
    target: Grid,
    remarks: Remarks,
    method: str | None = None,
    axes: Axes | None = None,
) -> np.ndarray:
    placed: tuple[str, ...] = ()
    if pairing.horizontal(grid) and target.scattered():
        (values, grid), placed = _on_cells(values, grid, target), pairing.horizontal(target)
    elif pairing.horizontal(target) and grid.scattered():
        raise NroyError(
            "its grid is curvilinear or unstructured and the ensemble's is rectilinear, and `regrid` needs"
            " both to be rectilinear. Put it on the ensemble's grid with a tool such as CDO or xESMF."
        )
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
    values = values.transpose([grid.dims.index(pairs[dim]) for dim in target.dims])
    matrices = {}
    for axis, dim in enumerate(target.dims):
        if dim in placed:
            continue
        ours, theirs = (
            target.coords.get(target.label(dim) or ""),
            grid.coords.get(grid.label(pairs[dim]) or ""),
        )
        rows = _rows(target, dim, grid, pairs[dim], remarks)
        if ours and theirs:
            whole = next(
                (np.array(a.values) for a in (axes or {}).values() if a.role == ours.role and a.values),
                ours.values,
            )
            can_regrid = ours.role in ("lat", "lon", "vertical") and theirs.values.dtype.kind == "f"
            one_row = len(ours.values) == 1 and ours.role != "vertical"
            if method and can_regrid and (rows is None or one_row):
                if ours.role == "vertical" and bool(ours.units) != bool(theirs.units):
                    remarks.warn(
                        f"{pairs[dim]} is regridded as if in the ensemble's units; only one of them states"
                        " any."
                    )
                matrices[axis] = regrid_matrix(theirs.values, ours.values, ours.role, method, whole)
                continue
            if rows is None:
                raise _other_values(dim, ours, theirs, can_regrid)
        if rows is not None and not np.array_equal(rows, np.arange(values.shape[axis])):
            values = values.take(rows, axis)
    return regrid(values, matrices, method) if method and matrices else values


def _on_cells(values: np.ndarray, grid: Grid, target: Grid) -> tuple[np.ndarray, Grid]:
    """With the target's horizontal dimensions, last, in place of its own."""
    theirs, ours = pairing.horizontal(grid), pairing.horizontal(target)
    rest, cells = grid.without(set(theirs)), pairing.same_cells(grid, target)
    flat = values.transpose([grid.dims.index(dim) for dim in (*rest.dims, *theirs)]).reshape(*rest.shape, -1)
    values = np.where(cells >= 0, flat[..., cells], np.nan)
    return values, Grid((*rest.dims, *ours), values.shape, rest.coords)


def _rows(target: Grid, dim: str, grid: Grid, other: str, remarks: Remarks) -> np.ndarray | None:
    """By names; else by coordinates, None if these differ; else, where nothing tells, in the order stored."""
    if (rows := pairing.by_label(target, dim, grid, other)) is not None:
        return rows
    ours, theirs = target.coords.get(target.label(dim) or ""), grid.coords.get(grid.label(other) or "")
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
    size, their_size = target.shape[target.dims.index(dim)], grid.shape[grid.dims.index(other)]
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
        remarks.warn(f"{other} is paired with the ensemble's by position, since only one of them labels it.")
    return np.arange(size)


def _other_values(dim: str, ours: Coordinate, theirs: Coordinate, can_regrid: bool) -> NroyError:
    fix = f"`select` what both have, or `average` over {dim}."
    if can_regrid:
        fix = "Add `regrid: linear`, `nearest` or `conservative` to the field."
    elif ours.role == "time":
        fix += " For other years, give `observations` a `select` of their own."
    elif ours.values.dtype.kind == "U":
        fix = "Give them the same names, or `select` what both have."
    return NroyError(
        f"its {dim} ({len(theirs.values)} values, {extent(theirs)}) is not the ensemble's "
        f"({len(ours.values)} values, {extent(ours)}). {fix}"
    )
