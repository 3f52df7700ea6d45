"""Weighted means: over time a few steps at a time, and over space by area and thickness."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from nroy import geometry
from nroy.errors import NroyError
from nroy.grid import Coordinate, Grid
from nroy.reading.grids.datasets import decode, text_attribute
from nroy.reading.grids.variables import Source

MESH_DIMS = ("ncells", "ncol", "cell", "nod2")  # whose positions are often in another file
# Dimensions of our own, under names that no file has.
STEP, GROUP = "time step of a block", "group of time steps"

Block = tuple[np.ndarray, xr.DataArray]  # which of the selected steps, and their values along STEP


@dataclass(frozen=True)
class Sums:
    """Over each group of time steps, of the values that are there."""

    total: xr.DataArray  # of weight times value
    weight: xr.DataArray
    empty_steps: int  # those with no value at all

    @property
    def means(self) -> xr.DataArray:
        return self.total / self.weight.where(self.weight > 0)


def sum_steps(
    blocks: Iterable[Block],
    weights: np.ndarray,
    groups: np.ndarray,
    count: int,
    wanted: Callable[[np.ndarray], xr.DataArray] | None = None,
) -> Sums:
    """Only one block is held, however long the files are.

    `weights` and `groups` are of each step. `wanted` says which values of a block's steps are to count.
    """
    total = weight = None
    empty = 0
    for rows, block in blocks:
        present = np.unique(groups[rows])
        shares = xr.DataArray(
            np.where(groups[rows] == present[:, None], weights[rows], 0), dims=(GROUP, STEP)
        )
        if total is None or weight is None:
            shape = xr.zeros_like(block.isel({STEP: 0})).expand_dims({GROUP: count})
            total, weight = shape.copy(), shape.real.copy()
        valid = block.notnull()
        empty += int((~valid.any([dim for dim in valid.dims if dim != STEP])).sum())
        if wanted:
            valid = valid & wanted(rows)
        if valid.values.all():  # the usual case, at half the cost
            weight[present] += shares.sum(STEP)
        else:
            block = block.where(valid, 0)
            weight[present] += xr.dot(shares, valid.astype(float), dim=STEP, optimize=True)
        total[present] += xr.dot(shares, block, dim=STEP, optimize=True)
    assert total is not None and weight is not None
    return Sums(total, weight, empty)


def horizontal_dims(grid: Grid) -> set[str]:
    """Those of latitude and longitude, or of a mesh whose positions are elsewhere."""
    placed = {dim for coord in grid.coords.values() if coord.role in ("lat", "lon") for dim in coord.dims}
    return placed or {dim for dim in grid.dims if dim.lower() in MESH_DIMS}


def surface_share(source: Source) -> tuple[str, Coordinate] | None:
    """For a variable of the land or the sea alone: how much of each cell that is, and those words.

    An atmosphere's file holds a land fraction too, so either `cell_methods` must say which surface is meant,
    or the variable must have values only where there is some of it.
    """
    part, across = source.first, horizontal_dims(source.grid)
    shares = {}
    for kind, name in part.surfaces.items():
        stored = part.dataset.variables[name]
        if across and across <= set(stored.dims):
            stored = stored.isel({dim: 0 for dim in stored.dims if dim not in across})
            share = xr.DataArray(decode(stored.values, stored.attrs), dims=stored.dims).fillna(0)
            shares[kind] = (
                f"the {kind} fraction, {name}",
                (share / 100 if share.max() > 1.5 else share).clip(0, 1),
            )
    if not shares:
        return None
    held = list(shares)
    if len(held) == 1:
        other = "sea" if held == ["land"] else "land"
        shares[other] = f"the {other} fraction, from {part.surfaces[held[0]]}", 1 - shares[held[0]][1]
    methods = text_attribute(part.variable, "cell_methods")
    if "where" in methods:
        said = re.search(r"where (land|sea)\b(?! over all)", methods)
        kinds = [said[1]] if said else []
    else:
        # A few steps, levels and runs, in case the first is empty.
        some = part.variable.isel({dim: slice(3) for dim in part.variable.dims if dim not in across})
        valid = xr.DataArray(decode(some.values, some.attrs), dims=some.dims).notnull()
        valid = valid.any([dim for dim in valid.dims if dim not in across])
        kinds = [
            kind
            for kind, (_, share) in shares.items()
            if not (valid & (share < 1e-6)).any()
            and ((share < 1e-6).any() or (held == [kind] and "area:" not in methods))
        ]
    if not kinds:
        return None
    words, share = shares[kinds[0]]
    return words, Coordinate(tuple(map(str, share.dims)), share.values)


def space_weights(source: Source, dims: set[str]) -> list[Coordinate]:
    """Factors of the weight of each cell in an average over these dimensions."""
    grid = source.grid
    lat, lon = grid.coordinate("lat"), grid.coordinate("lon")
    across = horizontal_dims(grid)
    factors = []
    if across & dims:
        if source.first.area is not None and set(source.first.area.dims) == across:
            factors.append(source.first.area)
        elif lat and lon and set(lat.dims) & set(lon.dims):
            factors.append(Coordinate(lat.dims, _cell_areas(source, lat, lon)))
    for name, coord in grid.coords.items():
        if len(coord.dims) != 1 or coord.dims[0] not in dims or any(coord.dims[0] in f.dims for f in factors):
            continue
        edges = source.first.bounds.get(name)
        if coord.role == "lat":
            edges = geometry.edges(coord.values) if edges is None else edges
            factors.append(Coordinate(coord.dims, geometry.band_areas(edges)))
        elif coord.role == "lon":
            edges = geometry.edges(geometry.unwrapped(coord.values)) if edges is None else edges
            factors.append(Coordinate(coord.dims, geometry.widths(edges)))
        elif coord.role == "vertical" and edges is not None and np.isfinite(edges).all():
            factors.append(Coordinate(coord.dims, np.ptp(edges, axis=1)))
    return factors


def _cell_areas(source: Source, lat: Coordinate, lon: Coordinate) -> np.ndarray:
    """On a curvilinear or unstructured grid: from corners, else from the spacing of the centres."""
    ends = [source.first.bounds.get(source.grid.with_role(role) or "") for role in ("lat", "lon")]
    if ends[0] is not None and ends[1] is not None and ends[0].shape[-1] > 2:
        corners = geometry.on_sphere(ends[0], ends[1])
        sides = corners - corners[..., :1, :]
        return np.linalg.norm(np.nansum(np.cross(sides[..., :-1, :], sides[..., 1:, :]), axis=-2), axis=-1)
    if lat.dims == lon.dims and len(lat.dims) == 2 and min(lat.values.shape) > 1:
        return geometry.mesh_areas(lat.values, lon.values)
    raise NroyError(
        "an average over this unstructured grid needs the cells' areas, and the file has neither areas "
        "nor corners. Add a variable called `area`, or match the whole field."
    )
