"""Angles that wrap round. They are read as complex unit vectors, which can be averaged and interpolated."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from nroy.errors import NroyError
from nroy.reading.grids.quantities import Quantity
from nroy.reading.grids.variables import Source


@dataclass(frozen=True)
class Compass:
    """How the runs give a direction."""

    quantity: Quantity

    @property
    def _radians(self) -> float:
        """In one of the runs' units, which are degrees unless they say otherwise."""
        return self.quantity.radians or math.pi / 180

    def as_vectors(self, source: Source) -> Source:
        """Standard names say whether a direction is from or to."""
        own = source.quantity
        if own.units and not own.radians:
            raise NroyError(f"a direction cannot be in '{own.units}'. State the true units with `units:`.")
        names = self.quantity.standard_name, own.standard_name
        opposed = {name.rpartition("_direction")[0].rpartition("_")[2] for name in names} == {"from", "to"}
        if opposed:
            source.remarks.note(
                "directions are turned by 180 degrees, as one side gives where from and the other where to."
            )
        return source.changed(partial(_vectors, own.radians or self._radians, math.pi if opposed else 0))

    def angles(self, vectors: np.ndarray | complex) -> np.ndarray:
        """Between 0 and a turn."""
        return np.asarray(np.angle(vectors) % math.tau / self._radians)

    def beside(self, angles: np.ndarray, near: np.ndarray | float) -> np.ndarray:
        """The same directions, within half a turn of `near`."""
        turn = math.tau / self._radians
        return angles - turn * np.round((angles - near) / turn)

    def unwrap(self, runs: np.ndarray, near: np.ndarray | float | None) -> int:
        """Shift angles (runs, cells) by whole turns, so that each cell's lie together and beside `near`.

        Returns the number of cells in which they still spread over more than half a turn.
        """
        centre = self.angles(sum(np.exp(1j * self._radians * run) for run in runs))
        runs[:] = self.beside(runs, centre if near is None else self.beside(centre, near))
        return int(np.sum(np.ptp(runs, axis=0) * self._radians > math.pi))


def _vectors(radians: float, turned: float, angles: xr.DataArray) -> xr.DataArray:
    return angles.copy(data=np.exp(1j * (angles.values * radians + turned)))
