"""Observations that the configuration states, as a number or a range, brought to the units of the runs."""

import numpy as np

from nroy.config.fields import Observations
from nroy.errors import NroyError, listing
from nroy.grid import Layout
from nroy.reading.grids.quantities import Quantity
from nroy.reading.grids.transform import TRANSFORMS, transform_rows


def observed_value(observations: Observations, layout: Layout, transform: str | None) -> np.ndarray:
    """As a field of one cell."""
    value = _converted([observations.value], observations, layout)
    if transform:
        transform_rows(value[None], transform, ["the observations"], layout.grid, layout.mask)
    return value


def acceptable_range(
    observations: Observations, layout: Layout, transform: str | None
) -> tuple[float, float]:
    """An open side is infinite, and so is one that every value of the transform's domain meets."""
    low = -np.inf if observations.min is None else observations.min
    high = np.inf if observations.max is None else observations.max
    ends = np.sort(_converted([low, high], observations, layout))
    if transform:
        least, most = TRANSFORMS[transform].ends
        met = np.array([ends[0] <= least, ends[1] >= most])
        for side in np.flatnonzero(~met):
            transform_rows(ends[None, side : side + 1], transform, ["the range"], layout.grid, layout.mask)
        ends = np.where(met, [-np.inf, np.inf], ends)
    return float(ends[0]), float(ends[1])


def _converted(values: list[float | None], observations: Observations, layout: Layout) -> np.ndarray:
    """In the runs' units. Against anomalies, 1.2 degC is 1.2 K."""
    if (cells := int(layout.mask.sum())) > 1:
        raise NroyError(
            f"observations: a number or a range needs one value a run, and the runs have {cells:,}, along"
            f" {listing(layout.grid.dims)}. Use `average` or `select`, or give the observations as a file."
        )
    if observations.units and not layout.units:
        raise NroyError(
            f"observations: they are in {observations.units}, and the runs state no units. Give the field"
            " `units`."
        )
    scale, offset = Quantity(observations.units or "").to(Quantity.of_layout(layout))
    return np.array(values, dtype=float) * scale + offset
