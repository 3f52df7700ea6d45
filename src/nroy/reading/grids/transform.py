"""`transform`: logarithms and the like, with their domains checked."""

from collections.abc import Callable, Sequence

import numpy as np

from nroy.errors import NroyError
from nroy.grid import Grid
from nroy.reading.grids.remarks import describe_cell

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
