"""What `select` and `average` make of a variable: first which positions, then the values there."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr

from nroy import geometry
from nroy.errors import NroyError
from nroy.grid import Axes, Axis, Coordinate, Grid
from nroy.reading.grids import periods, selection
from nroy.reading.grids.averages import (
    GROUP,
    MESH_DIMS,
    STEP,
    Block,
    Sums,
    horizontal_dims,
    space_weights,
    sum_steps,
    surface_share,
)
from nroy.reading.grids.coordinates import level_in_units_of, lookup, no_coordinate, role_by_name
from nroy.reading.grids.pairing import labels_along, positions
from nroy.reading.grids.remarks import Remarks
from nroy.reading.grids.times import YEAR, YEARS, stamps
from nroy.reading.grids.variables import Source


class SelectError(NroyError):
    """A selector does not fit the file."""


@dataclass(frozen=True)
class Request:
    """What is asked of a file.

    `axes` is given for every file but the ensemble's first. `select` is then in the ensemble's names and
    units. A key that the file has no coordinate for is taken as applied already.
    """

    select: dict[str, Any] = field(default_factory=dict)
    average: list[str] = field(default_factory=list)
    axes: Axes | None = None
    own: dict[str, Any] = field(default_factory=dict)  # in place of `select`'s keys; None drops one
    regridded: Literal["all", "kept", None] = None  # which axes go on the ensemble's grid: averaged ones too?
    anomaly: dict[str, Any] | Literal["already"] | None = None
    dated: bool = False  # whether months or years must count as time, though no key says so
    coarser: int = 0  # a series becomes means of years, months or days: 1, 2 or 3 parts of a stamp
    observed: bool = False  # then one step, or none, may be the anomaly that is asked for
    at_places: bool = False  # whether the points of a track are places, and not steps

    @property
    def months_as_time(self) -> bool:
        """Whether a file's `month` or `year` dimension has to stand for time."""
        axes = self.axes or {}
        if "month" in axes and axes["month"].role != "time":
            return False
        keys = [key.lower() for key in (*self.select, *self.average, *self.own)]
        asked = any(key == "season" or role_by_name(key) == "time" for key in keys)
        return asked or self.dated or any(axis.role == "time" for axis in axes.values())


class Cut:
    """Which positions of a file `select` leaves, and which dimensions `average` means."""

    def __init__(self, source: Source, request: Request, run_dim: str | None) -> None:
        self.source, self._request, self._run_dim = source, request, run_dim
        self.grid, self.remarks = source.grid, Remarks()
        self.axes = axes_of(source.grid) if request.axes is None else request.axes
        self.index = {dim: np.arange(size) for dim, size in self.grid.sizes.items()}
        self.masks: list[Coordinate] = []
        self.absent: dict[str, NroyError] = {}  # keys that it has no coordinate for
        self.to_regrid: dict[str, Coordinate] = {}  # the ensemble's selected values, by dimension left wider
        self.own = {self._subject(key) for key in request.own}  # what was selected for this file alone
        self._level_like_ensemble()
        self._drop_repeated_longitudes()
        self.over = self._averaged()
        shared = {key: each for key, each in request.select.items() if self._subject(key) not in self.own}
        self.selected, self.dropped = set(shared), set(request.select) - set(shared)
        self.by_month = "months" in map(self._subject, shared)
        self.years = {
            key: each for key, each in (shared | request.own).items() if self._subject(key) == "years"
        }
        self.by_date = any(key.lower() != "year" for key in self.years)
        for key, selector in (shared | request.own).items():
            try:
                if selector is not None:
                    self._select(key, selector, own=key in request.own)
            except NroyError as error:
                raise SelectError(f"select: {error}") from None
        # ERA5 holds final and preliminary data along expver, each step in one of them.
        self.merged = "expver" if len(self.index.get("expver", ())) > 1 else None
        if self.merged and "expver" in self.axes:
            self.merged = None
        if self.merged:
            self.remarks.note("each value is taken from the first expver that has one.")
        self.remarks.add(source.remarks)
        if source.steps and (
            len(source.steps.stored) > 1 or {"years", "months"} & set(map(self._subject, shared))
        ):
            self.remarks.add(source.time_remarks)

    def of(self, coord: Coordinate, keep: dict[str, int] | None = None) -> Coordinate:
        """What is left of a coordinate, along all its dimensions or only those in `keep`."""
        values = coord.values[np.ix_(*(self.index[dim] for dim in coord.dims))]
        dims = tuple(dim for dim in coord.dims if keep is None or dim in keep)
        return replace(coord, dims=dims, values=np.reshape(values, [len(self.index[dim]) for dim in dims]))

    def used(self, role: Any) -> tuple[str, Coordinate] | None:
        """The coordinate of that role as selected, in the ensemble's units."""
        if (name := self.grid.with_role(role)) is None:
            return None
        coord = self.grid.coords[name]
        if len(coord.dims) > 1 and self.masks:
            spread = (Grid(coord.dims, coord.values.shape, {"": mask}).per_cell("") for mask in self.masks)
            coord = replace(coord, values=np.where(np.all(list(spread), axis=0), coord.values, np.nan))
        return name, self.of(coord)

    def _axis(self, role: str) -> Axis | None:
        """The ensemble's axis of that role, if this is another file."""
        return next(
            (axis for axis in (self._request.axes or {}).values() if role and axis.role == role), None
        )

    def _find(self, key: str) -> str | None:
        """The file's name for what a key means in the ensemble's."""
        role: Any = next(
            (axis.role for name, axis in self.axes.items() if name.casefold() == key.casefold()), ""
        )
        return lookup(self.grid, key, role)

    def _subject(self, key: str) -> str:
        """What a key selects: the years, the months, or another coordinate by its role or name."""
        name = self._find(key)
        role = self.grid.coords[name].role if name in self.grid.coords else ""
        if key.lower() in ("season", "month"):
            return "months"
        return "years" if key.lower() == "year" or role == "time" else role or (name or key)

    def _level_like_ensemble(self) -> None:
        """So that `select` can be in the ensemble's units."""
        name, axis = self.grid.with_role("vertical"), self._axis("vertical")
        if name and axis:
            try:
                level = level_in_units_of(name, self.grid.coords[name], axis)
            except NroyError:
                if "vertical" in self.own or (self._request.at_places and len(axis.values) < 2):
                    return
                raise
            self.grid = replace(self.grid, coords=self.grid.coords | {name: level})

    def _drop_repeated_longitudes(self) -> None:
        """Files for plotting repeat the first longitude at the end."""
        lon = self.grid.axis_with_role("lon")
        if lon is not None and np.ptp(lon.values) > 359:
            step = np.abs(np.diff(lon.values)).min()
            again = np.abs(lon.values - lon.values[0]) > 360 - step / 50
            self.index[lon.dims[0]] = np.flatnonzero(~again)

    def _select(self, key: str, selector: Any, own: bool) -> None:
        """Narrow `index`, and for a coordinate of several dimensions add a mask."""
        grid, steps, name = self.grid, self.source.steps, self._find(key)
        foreign = self._request.axes is not None
        dated = name == self.source.time and any(isinstance(item, str) for item in selection.items(selector))
        part = (
            key.lower()
            if key.lower() in selection.CALENDAR_PARTS and name in (None, self.source.time)
            else ""
        )
        if steps and steps.time.units == YEARS and part in ("season", "month"):
            steps = name = None  # yearly values may be of any months
        if steps and (part or dated):
            coord = steps.time
            hit = periods.in_period(steps, part or key, selector, foreign, self.remarks)
        elif name is None:
            self.absent[key] = no_coordinate(grid, key, "cannot select" if own else "select: cannot select")
            if own:
                raise self.absent[key]
            return
        else:
            coord = self._as_selected(key, name, selector, own)
            if not own and self._left_to_regrid(name, coord, selector):
                return
            hit = selection.chosen(coord, selector, name)
        if self._run_dim in coord.dims:
            raise NroyError("runs are chosen by the design. Use `exclude` or `validation` in the wave.")
        if len(coord.dims) > 1:
            self.masks.append(Coordinate(coord.dims, hit))
        for axis, dim in enumerate(coord.dims):
            rows = self.index[dim]
            rows = rows[np.isin(rows, np.nonzero(hit)[axis])]
            if not len(rows):
                raise NroyError(f"nothing is left along {dim} once all selections are made. Widen one.")
            lon = grid.axis_with_role("lon")
            if coord.role == "lon" and lon and not geometry.is_global(lon.values[rows]):
                east = np.argsort(geometry.unwrapped(lon.values[rows]))  # join a region across the seam
                rows = rows[east if lon.values[-1] >= lon.values[0] else east[::-1]]
            self.index[dim] = rows

    def _as_selected(self, key: str, name: str, selector: Any, own: bool) -> Coordinate:
        """The coordinate in the terms that the selector is in."""
        grid = self.grid
        coord = grid.coords.get(name)
        if name in grid.dims and (coord is None or coord.values.dtype.kind != "U"):
            by_name = all(isinstance(item, str) for item in selection.items(selector))
            named = [each for each in labels_along(grid, name) if each.values.dtype.kind == "U"]
            if by_name and named:
                return named[0]
        if coord is None:
            return Coordinate((name,), np.arange(float(grid.sizes[name])))
        if own and (key.casefold() == name.casefold() or key not in self.axes):
            coord = self.source.grid.coords[name]
        axis = None if own else self._axis(coord.role)
        if name == self.source.time and self.source.steps:
            if axis and axis.units != coord.units:
                raise NroyError(
                    "this file counts time in other units than the ensemble. Select by date or by `year`."
                )
            return replace(coord, values=self.source.steps.stored)
        if axis and axis.seam is not None and isinstance(selector, dict) and len(selector) == 1:
            return replace(coord, values=(coord.values - axis.seam) % 360 + axis.seam)
        return coord

    def _left_to_regrid(self, name: str, coord: Coordinate, selector: Any) -> bool:
        """Cells at a selection's edge need their neighbours beyond it, so regridding does the selecting."""
        axis, how = self._axis(coord.role), self._request.regridded
        if not (how and axis and len(axis.values) > 1 and self.grid.axis_with_role(coord.role)):
            return False
        dim, whole = coord.dims[0], replace(coord, values=np.array(axis.values))
        if (
            len(coord.values) < 2
            or (how == "kept" and dim in self.over)
            or positions(whole, coord) is not None
        ):
            return False
        hit = selection.chosen(whole, selector, name)
        self.to_regrid[dim] = replace(whole, values=whole.values[hit])
        if coord.role != "lon":
            ends, line = geometry.edges(whole.values)[hit], np.sort(coord.values)
            low, high = np.searchsorted(line, [ends.min(), ends.max()])
            near = (coord.values >= line[max(low - 2, 0)]) & (
                coord.values <= line[min(high + 1, len(line) - 1)]
            )
            self.index[dim] = np.flatnonzero(near)
        return True

    def _averaged(self) -> set[str]:
        """The dimensions that `average` means."""
        grid, found = self.grid, []
        for key in self._request.average:
            if name := self._find(key):
                found.append(name)
            else:
                self.absent[key] = no_coordinate(grid, key, "cannot average")
            if role_by_name(key) == "time" and "year" in grid.dims and "year" not in self.axes:
                found.append("year")
        over = {dim for name in found for dim in (grid.coords[name].dims if name in grid.coords else (name,))}
        roles = {grid.coords[name].role for name in found if name in grid.coords}
        lat = grid.coordinate("lat")
        if (
            len(roles & {"lat", "lon"}) == 1
            and lat
            and grid.with_role("lon")
            and not grid.axis_with_role("lat")
        ):
            raise NroyError(
                "average: this grid has no rows of latitude or longitude. Average over both, or neither."
            )
        places = [c.dims for c in grid.coords.values() if c.role in ("lat", "lon") and len(c.dims) > 2]
        if any(self.source.time_dim in over & set(dims) for dims in places):
            raise NroyError("average: the grid moves with time. Put it on a fixed grid first.")
        if self._run_dim in over:
            raise NroyError(f"average: {self._run_dim} counts the runs, which must stay apart. Remove it.")
        return over


class Subset:
    """A variable after `select` and any average over time, with dimensions of length one dropped.

    Averages over space wait until it is known which cells all runs and the observations have.
    """

    def __init__(self, source: Source, request: Request, run_dim: str | None = None) -> None:
        self.source, self._run_dim = source, run_dim
        self.cut = cut = Cut(source, request, run_dim)
        self.remarks = cut.remarks
        self.times = source.steps.take(cut.index[source.time_dim or ""]) if source.steps else None
        self.steps = len(self.times.stored) if self.times else 1
        on_track = request.at_places and source.time_dim in horizontal_dims(source.grid)
        self.over_time = source.time_dim in cut.over and not on_track
        gone = {run_dim, cut.merged, source.time_dim if self.over_time else None}
        sizes = {dim: len(rows) for dim, rows in cut.index.items() if len(rows) > 1 and dim not in gone}
        coords = {
            name: cut.of(coord, sizes)
            for name, coord in cut.grid.coords.items()
            if set(coord.dims) & set(sizes) and not set(coord.dims) & gone
        }
        self.grid = Grid(tuple(sizes), tuple(sizes.values()), coords)
        self.over = cut.over & set(sizes)  # dimensions still to be averaged
        self._coarser = request.coarser
        self._bins: np.ndarray | None = None  # the longer step that each belongs to
        if request.coarser:
            self._coarsen()
        self.quantity = source.quantity
        self._base: Subset | None = None  # the period that anomalies depart from
        if request.anomaly:
            self._as_anomalies(request)
        if any(dim.lower() in MESH_DIMS for dim in self.over) and not space_weights(source, self.over):
            text = "the cells' areas are not in the file, so all count alike. Add a variable `area`."
            self.remarks.warn("areas_absent", text)
        # Of the last mean over time: cells that lacked some steps, and steps that lacked all cells.
        self.gaps = self.empty_steps = 0

    def read(self, run: int = 0) -> np.ndarray:
        """Values in the shape of `grid`."""
        return self.values(run).values

    def values(self, run: int = 0) -> xr.DataArray:
        """Along the dimensions of `grid`, without coordinates."""
        if self.over_time:
            values = self.sums(run, np.zeros(self.steps, int), 1).means
        elif self._bins is not None:
            count = int(self._bins.max()) + 1
            sums = self.sums(run, self._bins % (count + 1), count + 1)  # the last takes the steps left over
            whole = xr.DataArray(
                np.bincount(self._bins % (count + 1), self.step_weights, count + 1), dims=GROUP
            )
            values = sums.means.where(sums.weight >= periods.WHOLE[self._coarser] * whole)
            values = values.isel({GROUP: slice(count)}).rename({GROUP: self.source.time_dim})
        else:
            blocks = [block for _, block in self.blocks(run)]
            values = xr.concat(blocks, STEP) if len(blocks) > 1 else blocks[0]
            if self.source.time_dim in self.grid.dims:
                values = values.rename({STEP: self.source.time_dim})
        return self._squeezed(values).transpose(*self.grid.dims)

    def blocks(self, run: int) -> Iterator[Block]:
        """The selected values, a few time steps at a time."""
        cut, dim = self.cut, self.source.time_dim
        index = cut.index | ({self._run_dim: np.array([run])} if self._run_dim else {})
        if dim is None or dim == self._run_dim:
            yield np.zeros(1, int), self._tidied(self.source.read(index), {})
            return
        base = self._base.sums(run, self._base.months, 12).means if self._base else None
        for rows in self.source.batches(index):
            block = self._tidied(self.source.read(index | {dim: index[dim][rows]}), {dim: rows})
            if base is not None:
                block = block - base.isel({GROUP: xr.Variable(STEP, self.months[rows])})
            yield rows, block

    def sums(self, run: int, groups: np.ndarray, count: int) -> Sums:
        """Over groups of the selected steps, each weighted by its length."""
        sums = sum_steps(self.blocks(run), self.step_weights, groups, count)
        covered = sums.weight.values.sum(0)
        self.gaps = int(np.sum((covered > 0) & (covered < self.step_weights.sum() * (1 - 1e-9))))
        self.empty_steps = sums.empty_steps
        return sums

    @property
    def step_weights(self) -> np.ndarray:
        steps = self.source.steps
        return steps.weights[self.cut.index[steps.time.dims[0]]] if steps else np.ones(1)

    @cached_property
    def months(self) -> np.ndarray:
        """Each step's calendar month, from 0. Steps of a year or more all count as the first."""
        moments = self.times.dates() if self.times else None
        if not moments or not self.source.steps or self.source.steps.length >= YEAR:
            return np.zeros(self.steps, int)
        return stamps(moments)[:, 1] - 1

    def weights(self, dims: set[str] | None = None) -> xr.DataArray:
        """Each cell's weight in an average over these dimensions, or else over `over`."""
        weights = xr.DataArray(1.0)
        for factor in space_weights(self.source, self.over if dims is None else dims):
            weights = weights * self._left_of(factor).fillna(0)
        if (
            dims is None
            and self.over & horizontal_dims(self.source.grid)
            and (found := surface_share(self.source))
        ):
            self.remarks.note(f"the mean is weighted by {found[0]}.")
            weights = weights * self._left_of(found[1])
        return weights

    def areas(self) -> np.ndarray | None:
        """Relative areas of the cells that are left after averaging; None if the file does not tell."""
        try:
            areas = self.weights(horizontal_dims(self.grid)).variable.set_dims(self.grid.sizes)
        except NroyError:
            return None
        return areas.sum(self.over).values

    def _coarsen(self) -> None:
        """Each whole year, month or day takes the date of its middle step."""
        name, dim = self.source.time, self.source.time_dim
        if not (self.times and name and dim in self.grid.dims):
            return
        bins = periods.bins(self.times, self.step_weights, self._coarser)
        if bins.max() < 1:
            return
        members = (np.sort(self.times.time.values[bins == k]) for k in range(bins.max() + 1))
        time = replace(self.times.time, values=np.array([each[len(each) // 2] for each in members]))
        sizes = self.grid.sizes | {dim: len(time.values)}
        self.grid = Grid(
            self.grid.dims, tuple(sizes.values()), self.grid.without({dim}).coords | {name: time}
        )
        self._bins = bins
        self.remarks.note(
            f"each whole {('year', 'month', 'day')[self._coarser - 1]} is averaged, as on the other side."
        )

    def _as_anomalies(self, request: Request) -> None:
        """The base period is read from the same files and cells, and taken off month by calendar month."""
        if isinstance(request.anomaly, dict):
            try:
                self._base = self._base_period(request, request.anomaly)
            except NroyError as error:
                if self.quantity.anomaly and self.steps > 1:
                    text = (
                        "the values are anomalies already, and do not reach the base period, so they are"
                        " used as they are. Choose a period that both sides have, or say `anomaly: already`."
                    )
                    self.remarks.warn("unlike_period", text)
                elif self.steps > 1 or not (self.quantity.anomaly or request.observed):
                    raise NroyError(
                        f"anomaly: {str(error).removeprefix('select: ')} If it holds anomalies already, say"
                        " `anomaly: already`. The observations can have an `anomaly` of their own."
                    ) from None
                return
        self.quantity = replace(self.quantity, difference=True, anomaly=True)

    def _base_period(self, request: Request, period: dict[str, Any]) -> "Subset":
        """The same cells and months, in those years."""
        steps = self.source.steps
        if steps is None or len(steps.stored) < 2 or not periods.dated(steps):
            raise NroyError("it has no series of dates to take a base period from.")
        if self.source.time_dim in horizontal_dims(self.source.grid):
            raise NroyError("a track has no base period at its points.")
        own = {key: each for key, each in request.own.items() if key not in self.cut.years}
        asked = replace(request, own=own | period, average=[self.source.time or ""], anomaly=None, coarser=0)
        base = Subset(self.source, asked, self._run_dim)
        if base.times and periods.share_of_period(base.times, *period.values()) < periods.MOST:
            text = (
                f"the base period of `anomaly` is covered only for {periods.span(base.times)}. Choose one"
                " that both sides have."
            )
            self.remarks.warn("unlike_period", text)
        return base

    def _tidied(self, block: xr.DataArray, steps: dict[str, np.ndarray]) -> xr.DataArray:
        """Masked outside the selected region, and along STEP and the dimensions of `grid` only."""
        for mask in self.cut.masks:
            inside = xr.DataArray(self.cut.of(mask).values, dims=mask.dims)
            block = block.where(inside.isel(steps, missing_dims="ignore"))
        if self.cut.merged:  # the first version that has a value
            block = block.isel({self.cut.merged: block.notnull().argmax(self.cut.merged)})
        block = block.rename(dict.fromkeys(steps, STEP)) if steps else block.expand_dims(STEP)
        return self._squeezed(block, STEP)

    def _squeezed(self, values: xr.DataArray, *kept: str) -> xr.DataArray:
        return values.isel({dim: 0 for dim in values.dims if dim not in (*self.grid.dims, *kept)})

    def _left_of(self, coord: Coordinate) -> xr.DataArray:
        left = self.cut.of(coord, self.grid.sizes)
        return xr.DataArray(left.values, dims=left.dims)


def axes_of(grid: Grid) -> Axes:
    """What other files need to know of the ensemble's first."""
    axes = {dim: Axis("", "") for dim in grid.dims}
    for name, coord in grid.coords.items():
        in_rows = coord.role in ("lat", "lon", "vertical") and coord is grid.axis_with_role(coord.role)
        seam = None
        if coord.role == "lon" and np.isfinite(coord.values).any():
            west, east = np.nanmin(coord.values), np.nanmax(coord.values)
            seam = float(west - max(360 - (east - west), 0) / 2)
        values = tuple(coord.values.tolist()) if in_rows else ()
        axes[name] = Axis(coord.role, coord.units, coord.positive, values, seam)
    return axes
