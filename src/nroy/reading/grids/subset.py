"""A source after `select` and any average over time, with dimensions of length one dropped."""

from dataclasses import replace
from typing import Any

import numpy as np

from nroy import geometry
from nroy.errors import NroyError
from nroy.grid import Axes, Coordinate, Grid
from nroy.reading.grids import names, selection
from nroy.reading.grids.source import Source
from nroy.reading.grids.units import conversion
from nroy.reading.grids.weights import space_weights, time_weights


class Subset:
    """`axes` is given for every file but the ensemble's. Selections are then in the ensemble's names and
    units, and one that this file has no coordinate for is taken as already made.
    """

    def __init__(
        self,
        source: Source,
        select: dict[str, Any],
        average: list[str],
        axes: Axes | None = None,
        run_dim: str | None = None,
    ) -> None:
        self.source, self._run_dim, self._foreign = source, run_dim, axes is not None
        self._stored = source.grid if axes is None else _in_units_of(source.grid, axes)
        self.axes = axes or {name: [c.role, c.units] for name, c in source.grid.coords.items()}
        self._index = {
            dim: np.arange(size) for dim, size in zip(source.grid.dims, source.grid.shape, strict=True)
        }
        self._masks: list[Coordinate] = []
        self._drop_repeated_longitudes()
        for key, selector in select.items():
            try:
                self._select(key, selector)
            except NroyError as error:
                raise NroyError(f"select: {error}") from None
        over = self._averaged(average)
        self.steps = len(self._index[source.time_dim]) if source.time_dim else 1
        self.period = selection.extent(self._cut(self._stored.coords[source.time])) if source.time else ""
        self._over_time = source.time_dim in over
        gone = {run_dim, source.time_dim if self._over_time else None}
        sizes = {dim: len(rows) for dim, rows in self._index.items() if len(rows) > 1 and dim not in gone}
        coords = {
            name: self._cut(coord, sizes)
            for name, coord in self._stored.coords.items()
            if set(coord.dims) & set(sizes) and not set(coord.dims) & gone
        }
        self.grid = Grid(tuple(sizes), tuple(sizes.values()), coords)
        self.over = over & set(sizes)  # dimensions still to be averaged, once masks are known
        self._step_weights = (
            time_weights(source)[self._index[source.time_dim or ""]] if self._over_time else None
        )
        self.gaps = 0  # cells that lacked some of the averaged time steps, in the last read
        self.empty_steps = 0

    def read(self, run: int = 0) -> np.ndarray:
        """Values in the shape of `grid`."""
        index = self._index | ({self._run_dim: np.array([run])} if self._run_dim else {})
        blocks = self.source.blocks(index)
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
        for mask in self._masks:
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
        across |= set(self.source.area.dims if self.source.area else ()) & set(self.grid.dims)
        try:
            areas = self.weights(across)
        except NroyError:
            return None
        return areas.sum(tuple(self.grid.dims.index(dim) for dim in self.over))

    def _cut(self, coord: Coordinate, keep: dict[str, int] | None = None) -> Coordinate:
        values = coord.values[np.ix_(*(self._index[dim] for dim in coord.dims))]
        dims = tuple(dim for dim in coord.dims if keep is None or dim in keep)
        return replace(coord, dims=dims, values=values.reshape([len(self._index[dim]) for dim in dims]))

    def _per_cell(self, coord: Coordinate) -> np.ndarray:
        cut = self._cut(coord, dict(zip(self.grid.dims, self.grid.shape, strict=True)))
        return replace(self.grid, coords={"": cut}).per_cell("")

    def _find(self, key: str, purpose: str) -> str | None:
        if not self._foreign:
            return names.require(self._stored, key, purpose)
        role: Any = next(
            (role for name, (role, _) in self.axes.items() if name.casefold() == key.casefold()), ""
        )
        return names.lookup(self._stored, key, role)

    def _drop_repeated_longitudes(self) -> None:
        lon = self._stored.axis_with_role("lon")
        if lon is not None and np.ptp(lon.values) > 359:
            step = np.abs(np.diff(lon.values)).min()
            again = np.abs(lon.values - lon.values[0]) > 360 - step / 50
            self._index[lon.dims[0]] = np.flatnonzero(~again)

    def _select(self, key: str, selector: Any) -> None:
        grid, time = self._stored, self.source.time
        if key.lower() in selection.CALENDAR_PARTS and names.lookup(grid, key) is None and time is not None:
            coord = grid.coords[time]
            hit = selection.by_calendar(coord, key.lower(), selector)
        elif (name := self._find(key, "cannot select")) is None:
            return
        elif name not in grid.coords:
            coord = Coordinate((name,), np.arange(float(grid.shape[grid.dims.index(name)])))
            hit = selection.chosen(coord, selector, name)
        else:
            coord = grid.coords[name]
            hit = selection.chosen(
                self._as_stored(coord, selector) if name == time else coord, selector, name
            )
        if self._run_dim in coord.dims:
            raise NroyError("runs are chosen by the design. Use `exclude` or `validation` in the wave.")
        if len(coord.dims) > 1:
            self._masks.append(Coordinate(coord.dims, hit))
        for axis, dim in enumerate(coord.dims):
            rows = self._index[dim]
            rows = rows[np.isin(rows, np.nonzero(hit)[axis])]
            if not len(rows):
                raise NroyError(f"nothing is left along {dim} once all selections are made. Widen one.")
            if coord is grid.axis_with_role("lon") and not geometry.is_global(coord.values[rows]):
                east = np.argsort(geometry.unwrapped(coord.values[rows]))  # join a region across the seam
                rows = rows[east if coord.values[-1] >= coord.values[0] else east[::-1]]
            self._index[dim] = rows

    def _as_stored(self, time: Coordinate, selector: Any) -> Coordinate:
        """Numbers select the times as the file has them, which needs the ensemble's units."""
        items = selector.values() if isinstance(selector, dict) else np.ravel(np.array(selector, object))
        if any(isinstance(item, str) for item in items):
            return time
        if any(role == "time" and units != time.units for role, units in self.axes.values()):
            raise NroyError(
                "this file counts time in other units than the ensemble. Select by date or by `year`."
            )
        return replace(time, values=self.source.stored_times)

    def _averaged(self, average: list[str]) -> set[str]:
        grid = self._stored
        found = [name for key in average if (name := self._find(key, "cannot average")) is not None]
        over = {dim for name in found for dim in (grid.coords[name].dims if name in grid.coords else (name,))}
        roles = {grid.coords[name].role for name in found if name in grid.coords}
        if (
            len(roles & {"lat", "lon"}) == 1
            and grid.with_role("lat")
            and grid.with_role("lon")
            and not grid.axis_with_role("lat")
        ):
            raise NroyError(
                "average: this grid has no rows of latitude or longitude. Average over both, or neither."
            )
        if self._run_dim in over:
            raise NroyError(f"average: {self._run_dim} counts the runs, which must stay apart. Remove it.")
        return over


def _in_units_of(grid: Grid, axes: Axes) -> Grid:
    """The grid with its vertical coordinate in the ensemble's units."""
    name = grid.with_role("vertical")
    wanted = next((units for role, units in axes.values() if role == "vertical"), "")
    if name is None or not wanted or not grid.coords[name].units:
        return grid
    coord = grid.coords[name]
    try:
        scale, _ = conversion(coord.units, wanted)
    except NroyError:
        if coord.values.size == 1:
            return grid
        raise NroyError(
            f"its {name} is in {coord.units}, and the ensemble's in {wanted}. Interpolate it first."
        ) from None
    return replace(
        grid, coords=grid.coords | {name: replace(coord, values=coord.values * scale, units=wanted)}
    )


def weighted_mean(values: np.ndarray, weights: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Over the cells that have a value."""
    weights = np.where(np.isfinite(values), weights, 0)
    covered = weights.sum(axes)
    return np.sum(weights * np.nan_to_num(values), axes) / np.where(covered > 0, covered, np.nan)
