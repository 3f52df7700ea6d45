"""Putting values from one file on the grid of another, by coordinates and never by position."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from nroy import geometry
from nroy.errors import NroyError, listing
from nroy.grid import Coordinate, Grid
from nroy.reading.grids import times
from nroy.reading.grids.regrid import regrid, regrid_matrix
from nroy.reading.grids.selection import extent, tolerance

_SAME_PLACE = np.radians(0.01)  # on grids whose cells are not in rows


def align(values: np.ndarray, grid: Grid, target: Grid, method: str | None = None) -> np.ndarray:
    """Values on `grid`, after any leading axes, in the shape of `target`. `method` allows regridding."""
    pairs = pair_dims(grid, target)
    if lacking := [dim for dim in target.dims if dim not in pairs]:
        raise NroyError(
            f"the ensemble varies along {listing(lacking)} and this does not (it has"
            f" {listing(grid.dims) or 'one value'}). Use `select` or `average` so that they agree."
        )
    if extra := [dim for dim in grid.dims if dim not in pairs.values()]:
        raise NroyError(
            f"it varies along {listing(extra)} and the ensemble does not. Use `select` or `average`."
        )
    lead = values.ndim - len(grid.dims)
    values = values.transpose(*range(lead), *(lead + grid.dims.index(pairs[dim]) for dim in target.dims))
    matrices = {}
    for axis, dim in enumerate(target.dims, lead):
        ours, theirs = (
            target.coords.get(target.label(dim) or ""),
            grid.coords.get(grid.label(pairs[dim]) or ""),
        )
        if ours is None or theirs is None or target.scattered(dim):
            if values.shape[axis] != target.shape[axis - lead]:
                raise NroyError(
                    f"it has {values.shape[axis]} points along {dim} and the ensemble"
                    f" {target.shape[axis - lead]}, with no coordinate to match them by. Put it on the"
                    " ensemble's grid."
                )
            if ours is not None and ours.role:
                raise NroyError(
                    f"it has no coordinate for {dim}, so its order is unknown. Add one to the file."
                )
            continue
        rows = _positions(ours, theirs)
        can_regrid = ours.role in ("lat", "lon", "vertical") and theirs.values.dtype.kind == "f"
        if rows is not None:
            values = (
                values if np.array_equal(rows, np.arange(values.shape[axis])) else values.take(rows, axis)
            )
        elif method and can_regrid:
            matrices[axis] = regrid_matrix(theirs.values, ours.values, ours.role, method)
        else:
            raise NroyError(
                f"its {dim} ({len(theirs.values)} values, {extent(theirs)}) is not the ensemble's "
                f"({len(ours.values)} values, {extent(ours)}). "
                + ("Add `regrid: linear`, `nearest` or `conservative` to the field." if can_regrid else "")
                + ("" if can_regrid else f"`select` what both have, or `average` over {dim}.")
            )
    return regrid(values, matrices, method) if method and matrices else values


def pair_dims(grid: Grid, target: Grid) -> dict[str, str]:
    """For each of the target's dimensions, the one of `grid` that means the same."""
    pairs = _pair_scattered(grid, target)
    for dim in target.dims:
        role = target.coords[name].role if (name := target.label(dim)) else ""
        twin = grid.axis_with_role(role) if role else None
        same = [
            *(twin.dims if twin else ()),
            *(each for each in grid.dims if each.casefold() == dim.casefold()),
        ]
        if same and dim not in pairs and same[0] not in pairs.values():
            pairs[dim] = same[0]
    ours, theirs = (
        [d for d in target.dims if d not in pairs],
        [d for d in grid.dims if d not in pairs.values()],
    )
    if len(ours) == len(theirs) == 1:  # names differ, but equal labels settle it
        a, b = target.coords.get(target.label(ours[0]) or ""), grid.coords.get(grid.label(theirs[0]) or "")
        if a and b and not (a.role and b.role) and _positions(a, b) is not None:
            pairs[ours[0]] = theirs[0]
    return pairs


def _pair_scattered(grid: Grid, target: Grid) -> dict[str, str]:
    if not target.scattered() or not (grid.with_role("lat") and grid.with_role("lon")):
        return {}

    def places(of: Grid) -> tuple[tuple[str, ...], np.ndarray]:
        lat, lon = of.with_role("lat") or "", of.with_role("lon") or ""
        flat = of.without(set(of.dims) - {*of.coords[lat].dims, *of.coords[lon].dims})
        return flat.dims, geometry.on_sphere(flat.per_cell(lat), flat.per_cell(lon))

    (our_dims, ours), (their_dims, theirs) = places(target), places(grid)
    for order in permutations(range(len(their_dims))):
        turned = theirs.transpose(*order, -1)
        if turned.shape == ours.shape and not np.any(np.abs(turned - ours) > _SAME_PLACE):
            return {dim: their_dims[k] for dim, k in zip(our_dims, order, strict=True)}
    raise NroyError(
        "its cells are not where the ensemble's are, and `regrid` needs rectilinear grids. "
        "Put it on the ensemble's grid with a tool such as CDO or xESMF."
    )


def _positions(ours: Coordinate, theirs: Coordinate) -> np.ndarray | None:
    """Where each of our values is among theirs; None if one is not, or if their grid is finer."""
    a, b = ours.values, theirs.values
    same_scale = ours.role != "time" or (ours.units, ours.calendar) == (theirs.units, theirs.calendar)
    if same_scale and a.tolist() == b.tolist():
        return np.arange(len(a))
    if ours.role == "time":
        here, there = times.dates(ours), times.dates(theirs)
        if here and there and times.resolution(here) == (parts := times.resolution(there)):
            a, b = times.labels(here, parts), times.labels(there, parts)
            if " since " not in ours.units or " since " not in theirs.units:  # a climatology has no year
                a, b = (np.array([label[-2:] for label in each]) for each in (a, b))
            return (
                _positions(Coordinate(ours.dims, a), Coordinate(theirs.dims, b))
                if len(set(a)) == len(a)
                else None
            )
        if here or there or ours.units != theirs.units:
            return None
    if "U" in (a.dtype.kind, b.dtype.kind):
        where = {str(label).casefold(): k for k, label in enumerate(b)}
        rows = np.array([where.get(str(label).casefold(), -1) for label in a])
        return rows if rows.min() >= 0 and len(where) == len(b) else None
    if ours.role == "lon":
        a = geometry.unwrapped(a)
        seam = a.min() - (360 - np.ptp(a)) / 2
        return _positions(
            replace(ours, values=a, role="lat"), replace(theirs, values=(b - seam) % 360 + seam)
        )
    order = np.argsort(b)
    nearest = np.searchsorted((b[order][1:] + b[order][:-1]) / 2, a)
    if np.any(~(np.abs(b[order][nearest] - a) <= np.minimum(tolerance(a), tolerance(b)[order][nearest]))):
        return None
    return None if ours.role == "lat" and np.ptp(nearest) >= len(a) else order[nearest]
