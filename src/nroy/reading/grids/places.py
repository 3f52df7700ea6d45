"""Naming cells and coordinate values for users."""

import numpy as np

from nroy.grid import Grid
from nroy.reading.grids import times


def describe_cell(grid: Grid, cell: int) -> str:
    where = np.unravel_index(cell, grid.shape)
    named = [name for name, coord in grid.coords.items() if coord.role or name in grid.dims]
    words = [f"{name} {describe_value(grid, name, grid.per_cell(name)[where])}" for name in named]
    covered = {dim for name in named for dim in grid.coords[name].dims}
    words += [f"{dim} {k}" for dim, k in zip(grid.dims, where, strict=True) if dim not in covered]
    return ", ".join(words) or "its only cell"


def describe_value(grid: Grid, name: str, value: float | str) -> str:
    coord = grid.coords[name]
    if coord.role == "time" and (moments := times.dates_of(np.array([value]), coord.units, coord.calendar)):
        return str(times.labels(moments, 3)[0])
    if isinstance(value, str):
        return str(value)
    return f"{value:.4g}" if coord.role in ("lat", "lon") else f"{value:g} {coord.units}".strip()
