"""A source after `select` and any average over time, with dimensions of length one dropped."""

import numpy as np

from nroy.errors import NroyError
from nroy.grid import Coordinate, Grid
from nroy.reading.grids.cut import Cut, Request
from nroy.reading.grids.source import Source
from nroy.reading.grids.weights import MESH_DIMS, space_weights


class Subset:
    def __init__(self, source: Source, request: Request, run_dim: str | None = None) -> None:
        self.source, self._run_dim = source, run_dim
        self.cut = cut = Cut(source, request, run_dim)
        self.remarks = cut.remarks
        self.times = source.steps.take(cut.index[source.time_dim or ""]) if source.steps else None
        self.steps = len(self.times.stored) if self.times else 1
        over_time = source.time_dim in cut.over
        gone = {run_dim, cut.merged, source.time_dim if over_time else None}
        sizes = {dim: len(rows) for dim, rows in cut.index.items() if len(rows) > 1 and dim not in gone}
        coords = {
            name: cut.of(coord, sizes)
            for name, coord in cut.grid.coords.items()
            if set(coord.dims) & set(sizes) and not set(coord.dims) & gone
        }
        self.grid = Grid(tuple(sizes), tuple(sizes.values()), coords)
        self.over = cut.over & set(sizes)  # dimensions still to be averaged, once masks are known
        self._step_weights = None
        if source.steps and over_time:
            self._step_weights = source.steps.weights()[cut.index[source.time_dim or ""]]
        if any(dim.lower() in MESH_DIMS for dim in self.over) and not space_weights(source, self.over):
            self.remarks.warn(
                "the cells' areas are not in the file, so all count alike. Add a variable `area`."
            )
        self.gaps = 0  # cells that lacked some of the averaged time steps, in the last read
        self.empty_steps = 0

    def read(self, run: int = 0) -> np.ndarray:
        """Values in the shape of `grid`."""
        index = self.cut.index | ({self._run_dim: np.array([run])} if self._run_dim else {})
        blocks = ((which, self._merged(block)) for which, block in self.source.blocks(index))
        axis = self.source.grid.dims.index(self.source.time_dim) if self.source.time_dim else None
        if axis is None:
            values = next(blocks)[1]
        elif self._step_weights is None:
            steps, parts = zip(*blocks, strict=True)
            values = np.concatenate(parts, axis).take(np.argsort(np.concatenate(steps)), axis)
        else:
            total = covered = np.zeros(())
            self.empty_steps = 0
            for which, block in blocks:
                valid = np.isfinite(block)
                total = total + np.tensordot(self._step_weights[which], np.where(valid, block, 0), (0, axis))
                covered = covered + np.tensordot(self._step_weights[which], valid, (0, axis))
                self.empty_steps += int(np.sum(~np.moveaxis(valid, axis, 0).reshape(len(which), -1).any(1)))
            self.gaps = int(np.sum((covered > 0) & (covered < self._step_weights.sum() * (1 - 1e-9))))
            values = total / np.where(covered > 0, covered, np.nan)
        values = values.reshape(self.grid.shape)
        for mask in self.cut.masks:
            values = np.where(self._per_cell(mask), values, np.nan)
        return values

    def weights(self, dims: set[str] | None = None) -> np.ndarray:
        """Each cell's weight in an average over these dimensions, or else over `over`."""
        weights = np.ones(self.grid.shape)
        for factor in space_weights(self.source, self.over if dims is None else dims):
            weights = weights * np.nan_to_num(self._per_cell(factor))
        return weights

    def areas(self) -> np.ndarray | None:
        """Relative areas of the cells that are left after averaging; None if the file does not tell."""
        across = {dim for c in self.grid.coords.values() if c.role in ("lat", "lon") for dim in c.dims}
        across |= {dim for dim in self.grid.dims if dim.lower() in MESH_DIMS}
        try:
            areas = self.weights(across)
        except NroyError:
            return None
        return areas.sum(tuple(self.grid.dims.index(dim) for dim in self.over))

    def _merged(self, block: np.ndarray) -> np.ndarray:
        """The first version that has a value."""
        if self.cut.merged is None:
            return block
        axis = self.source.grid.dims.index(self.cut.merged)
        return np.take_along_axis(block, np.isfinite(block).argmax(axis, keepdims=True), axis)

    def _per_cell(self, coord: Coordinate) -> np.ndarray:
        cut = self.cut.of(coord, dict(zip(self.grid.dims, self.grid.shape, strict=True)))
        return Grid(self.grid.dims, self.grid.shape, {"": cut}).per_cell("")


def weighted_mean(values: np.ndarray, weights: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Over the cells that have a value."""
    weights = np.where(np.isfinite(values), weights, 0)
    covered = weights.sum(axes)
    return np.sum(weights * np.nan_to_num(values), axes) / np.where(covered > 0, covered, np.nan)
