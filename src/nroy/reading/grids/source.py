"""One variable in one or several files: its grid as stored, and lazy reads of parts of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nroy.errors import NroyError
from nroy.grid import Grid
from nroy.reading.grids.datasets import Location, find_field, no_variable, open_dataset
from nroy.reading.grids.parts import Part, open_part
from nroy.reading.grids.remarks import Remarks
from nroy.reading.grids.steps import Steps, join_steps
from nroy.reading.grids.values import decode

_READ_CELLS = 4_000_000  # at a time, when there are many time steps


class Source:
    """Parts joined along time. `units` replaces what they state."""

    def __init__(self, parts: Sequence[Part], units: str | None = None) -> None:
        self.parts, first = list(parts), parts[0]
        self.quantity = replace(first.quantity, units=units or first.quantity.units)
        self._declared = bool(units)
        self.grid, self.bounds, self.area, self.terrain = first.grid, first.bounds, first.area, first.terrain
        self.remarks, self.time_remarks = Remarks(), Remarks()
        for part in parts:
            self.remarks.add(part.remarks)
        self.time = first.grid.with_role("time")
        self.time_dim: str | None = None
        self.steps: Steps | None = None
        if self.time is not None:
            self._join(self.time)
        elif len(parts) > 1:
            raise NroyError(
                f"{first.path} and {parts[1].path} both hold it, with no time to join them along. Name one."
            )

    @property
    def units(self) -> str:
        return self.quantity.units

    def _join(self, name: str) -> None:
        first = self.parts[0]
        rest = _apart_from_time(first.grid)
        for part in self.parts[1:]:
            alike = part.grid.with_role("time") == name and part.grid.dims == first.grid.dims
            if not alike or not _same(_apart_from_time(part.grid), rest):
                raise NroyError(
                    f"{part.path} and {first.path} are on different grids. Narrow the pattern to one kind of"
                    " file."
                )
        self.steps = join_steps(self.parts, name, self.time_remarks)
        (self.time_dim,), count = self.steps.time.dims, len(self.steps.stored)
        sizes = dict(zip(first.grid.dims, first.grid.shape, strict=True))
        sizes = ({} if self.time_dim in sizes else {name: 0}) | sizes | {self.time_dim: count}
        coords = {name: self.steps.time}
        for key, coord in first.coords.items():
            if self.time_dim not in coord.dims:
                coords.setdefault(key, coord)
            elif len(self.parts) == 1:
                values = coord.values.take(self.steps.place, coord.dims.index(self.time_dim))
                coords.setdefault(key, replace(coord, values=values))
        self.grid = Grid(tuple(sizes), tuple(sizes.values()), coords)

    def blocks(self, index: dict[str, np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The values at these positions along each dimension, a few time steps at a time.

        Yields which of the requested steps a block holds, and the block.
        """
        steps = index[self.time_dim] if self.time_dim else np.zeros(1, int)
        owners, places = (self.steps.owner, self.steps.place) if self.steps else (steps, steps)
        box = math.prod(int(np.ptp(rows)) + 1 for dim, rows in index.items() if dim != self.time_dim)
        batches = places[steps] // max(1, _READ_CELLS // box)
        for owner, batch in dict.fromkeys(zip(owners[steps], batches, strict=True)):
            which = np.flatnonzero((owners[steps] == owner) & (batches == batch))
            wanted = index | ({self.time_dim: places[steps[which]]} if self.time_dim else {})
            yield (
                which,
                self._read(self.parts[owner], wanted).reshape([len(wanted[d]) for d in self.grid.dims]),
            )

    def _read(self, part: Part, wanted: dict[str, np.ndarray]) -> np.ndarray:
        rows = [wanted[dim] for dim in part.grid.dims]
        try:  # one rectangular read is far quicker than scattered ones
            stored = part.variable[tuple(slice(each.min(), each.max() + 1) for each in rows)].values
        except Exception as error:
            raise NroyError(f"{part.path} is damaged ({error}). Copy or write it again.") from None
        for axis, each in enumerate(rows):
            if not np.all(np.diff(each) == 1):
                stored = stored.take(each - each.min(), axis)
        values = decode(stored, part.variable.attrs)
        scale, offset = replace(part.quantity, units="" if self._declared else part.quantity.units).to(
            self.quantity
        )
        return values if (scale, offset) == (1, 0) else values * scale + offset


def _apart_from_time(grid: Grid) -> list[np.ndarray]:
    along = grid.coords[grid.with_role("time") or ""].dims
    sizes = [size for dim, size in zip(grid.dims, grid.shape, strict=True) if dim not in along]
    return [
        np.array(sizes),
        *(
            c.values
            for c in grid.coords.values()
            if (c.dims or c.role == "vertical") and not set(c.dims) & set(along)
        ),
    ]


def _same(ours: list[np.ndarray], theirs: list[np.ndarray]) -> bool:
    return len(ours) == len(theirs) and all(
        a.shape == b.shape
        and (
            np.array_equal(a, b)
            or (a.dtype.kind == b.dtype.kind == "f" and np.allclose(a, b, equal_nan=True))
        )
        for a, b in zip(ours, theirs, strict=True)
    )


def open_source(
    paths: Sequence[Location | Path], variable: str, units: str | None = None, months_as_time: bool = False
) -> Source:
    """The variable from those of the files that hold it."""
    datasets = [open_dataset(path) for path in paths]
    parts = [
        open_part(path, *found, months_as_time)
        for path, dataset in zip(paths, datasets, strict=True)
        if (found := find_field(dataset, variable))
    ]
    if not parts:
        raise no_variable(paths[0], datasets[0], variable)
    return Source(parts, units)
