"""`transform`, and naming a cell for users."""

from collections.abc import Callable, Sequence

import numpy as np

from nroy.errors import NroyError
from nroy.grid import Grid
from nroy.reading import times

_TRANSFORMS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "log10": (np.log10, "above 0"),
    "log": (np.log, "above 0"),
    "sqrt": (np.sqrt, "at least 0"),
    "logit": (lambda x: np.log(x / (1 - x)), "between 0 and 1"),
}


def transform_rows(values: np.ndarray, name: str, rows: Sequence[str], grid: Grid, mask: np.ndarray) -> None:
    """Transform (rows, cells in use) in place, or say which values lie outside the domain."""
    function, domain = _TRANSFORMS[name]
    count, first = 0, ""
    for label, row in zip(rows, values, strict=True):
        with np.errstate(all="ignore"):
            new = function(row)
        bad = np.flatnonzero(~np.isfinite(new))
        if len(bad) and not count:
            first = f"{row[bad[0]]:g} in {label} at {describe_cell(grid, np.flatnonzero(mask)[bad[0]])}"
        count += len(bad)
        row[:] = new
    if count:
        raise NroyError(
            f"transform: {name} needs values {domain}, and {count:,} are not; the first is {first}. "
            "Use another transform, or `select` cells where it holds."
        )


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
