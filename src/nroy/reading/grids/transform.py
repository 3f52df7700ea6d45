"""The scale on which a field is matched: `transform`, with its domain checked."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nroy.errors import NroyError, listing
from nroy.grid import Grid
from nroy.reading.grids.remarks import describe_cell


class Transform(NamedTuple):
    function: Callable[[np.ndarray], np.ndarray]
    domain: str
    ends: tuple[float, float] = (0, np.inf)  # of the domain


TRANSFORMS = {
    "log10": Transform(np.log10, "above 0"),
    "log": Transform(np.log, "above 0"),
    "sqrt": Transform(np.sqrt, "at least 0"),
    "logit": Transform(lambda x: np.log(x / (1 - x)), "between 0 and 1", (0, 1)),
}
# A share of the field's size. Packing into 16 bits is off by up to 8e-6 of the range, and arithmetic by less.
_ROUND_OFF = 2e-5


def transform_rows(
    values: np.ndarray,
    name: str,
    rows: Sequence[str],
    grid: Grid,
    mask: np.ndarray,
    size: float | None = None,
) -> int:
    """Transform (rows, cells in use) in place, or say which values lie outside the domain.

    Returns how many were round-off below zero, beside the field's `size`, and count as 0 under a square root.
    """
    function, domain, _ = TRANSFORMS[name]
    least = -_ROUND_OFF * (typical_size(values) if size is None else size) if name == "sqrt" else 0
    count, first, rounded, spoilt = 0, "", 0, []
    for label, row in zip(rows, values, strict=True):
        slight = (row < 0) & (row >= least)
        row[slight] = 0
        rounded += int(slight.sum())
        with np.errstate(all="ignore"):
            new = function(row)
        bad = np.flatnonzero(~np.isfinite(new))
        if len(bad) and not count:
            first = f"{row[bad[0]]:g} in {label} at {describe_cell(grid, np.flatnonzero(mask)[bad[0]])}"
        count += len(bad)
        if len(bad) == len(row):
            spoilt.append(label)
        row[:] = new
    if count:
        few = 0 < len(spoilt) < len(rows) / 2
        failed = f" No value of {listing(spoilt, 20)} is: if they failed, `exclude` them." if few else ""
        raise NroyError(
            f"transform: {name} needs values {domain}, and {count:,} are not; the first is {first}. "
            f"Use another transform, or `select` cells where it holds.{failed}"
        )
    return rounded


def typical_size(values: np.ndarray) -> float:
    """The greatest value of a usual row, so that a run which blew up excuses nothing."""
    tops = values.max(1)
    return float(np.median(tops[tops > 0])) if np.any(tops > 0) else 0.0
