"""Where a field's cells are. Cells are numbered in C order over `dims`."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

Role = Literal["lat", "lon", "vertical", "time", ""]


@dataclass(frozen=True)
class Coordinate:
    """Numbers or strings along one or more dimensions, under the name the ensemble gave them."""

    dims: tuple[str, ...]
    values: np.ndarray
    units: str = ""
    role: Role = ""
    calendar: str = ""


@dataclass(frozen=True)
class Grid:
    """A field's dimensions and coordinates. A single number has no dimensions."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, Coordinate]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def with_role(self, role: Role) -> str | None:
        """The name of the first coordinate that plays this role."""
        return next((name for name, coord in self.coords.items() if coord.role == role), None)

    def per_cell(self, name: str) -> np.ndarray:
        """A coordinate's value at every cell, as a read-only view of shape `shape`."""
        coord = self.coords[name]
        order = [coord.dims.index(dim) for dim in self.dims if dim in coord.dims]
        shape = [size if dim in coord.dims else 1 for dim, size in zip(self.dims, self.shape, strict=True)]
        return np.broadcast_to(coord.values.transpose(order).reshape(shape), self.shape)
