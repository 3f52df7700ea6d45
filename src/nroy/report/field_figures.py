"""Fields drawn as their grid asks: maps, sections, or lines."""

from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nroy import geometry
from nroy.grid import Layout
from nroy.reading.grids import times
from nroy.reading.grids.places import describe_value
from nroy.reading.grids.units import is_pressure
from nroy.report.style import GREY, panels
from nroy.storage.basis_file import Maps

_MOST_DOTS = 60_000
_NAMES = {"lat": "latitude (°N)", "lon": "longitude (°E)"}


@dataclass(frozen=True)
class Panel:
    title: str
    cells: np.ndarray
    units: str = ""
    signed: bool = False  # about zero
    limits: tuple[float, float] | None = None


def limits_of(*fields: np.ndarray, signed: bool = False) -> tuple[float, float]:
    low, high = np.quantile(np.concatenate(fields), [0.002, 0.998])
    if low == high:
        low, high = min(map(np.min, fields)), max(map(np.max, fields))
    reach = max(abs(low), abs(high)) or 1.0
    return (-reach, reach) if signed else (low, high)


def _scaled_units(units: str, reach: float) -> tuple[float, str]:
    """A power of ten to divide by, and a label that says so. Above an axis it would run into the title."""
    power = int(np.floor(np.log10(reach or 1)))
    if -3 < power < 5:
        return 1.0, "no units" if units == "1" else units
    return 10.0**power, f"1e{power}" if units in ("", "1") else f"1e{power} {units}"


class Canvas:
    """Shows two dimensions at most; along the others it takes the slice where `interest` is greatest."""

    def __init__(self, layout: Layout, interest: np.ndarray) -> None:
        self.layout, grid = layout, layout.grid
        self.scattered = grid.scattered()
        roles = [grid.coords[name].role if (name := grid.label(dim)) else "" for dim in grid.dims]
        if self.scattered:
            shown = [dim for dim in grid.dims if grid.scattered(dim)]
        else:
            rank = {"lon": 0, "lat": 1, "vertical": 2, "time": 3, "": 4}
            order = sorted(range(len(roles)), key=lambda k: (rank[roles[k]], -grid.shape[k]))[:2]
            order.sort(
                key=lambda k: roles[k] != "time" or "lon" in roles
            )  # time runs across, except in a Hovmoller plot
            shown = [grid.dims[k] for k in order]
        self.shown = shown  # across, then up
        hidden = [dim for dim in grid.dims if dim not in shown]
        self._order = [grid.dims.index(dim) for dim in (*hidden, *shown)]
        totals = np.nan_to_num(layout.on_grid(interest + 1e-300)).transpose(self._order)
        totals = totals.sum(tuple(range(len(hidden), totals.ndim)))
        self._slice = np.unravel_index(totals.argmax(), totals.shape)
        self.where = ", ".join(
            f"{dim}"
            f" {describe_value(grid, name, grid.coords[name].values[k]) if (name := grid.label(dim)) else k}"
            for dim, k in zip(hidden, self._slice, strict=True)
        )

    def figure(self, items: list[Panel], columns: int) -> Figure:
        columns = min(columns, len(items))
        size = (5.4, 2.9) if columns < 3 else (3.9, 2.4)
        figure, axes = panels(-(-len(items) // columns), columns, size, (0.8, 0.9, 0.5, 0.35))
        for item, own in zip(items, axes, strict=False):
            self._draw(own, item)
        for spare in axes[len(items) :]:
            spare.remove()
        return figure

    def _cut(self, values: np.ndarray) -> np.ndarray:
        return values.transpose(self._order)[self._slice]

    def _draw(self, axes: Any, panel: Panel) -> None:
        values = self._cut(self.layout.on_grid(panel.cells))
        low, high = panel.limits or limits_of(values[np.isfinite(values)], signed=panel.signed)
        scale, label = _scaled_units(panel.units, max(abs(low), abs(high)))
        values, low, high = values / scale, low / scale, high / scale
        axes.set_title(panel.title)
        if not self.scattered and len(self.shown) < 2:
            self._line(axes, values, label, panel.signed)
            return
        colours = {"cmap": mpl.colormaps["RdBu_r" if panel.signed else "viridis"], "vmin": low, "vmax": high}
        axes.set_facecolor(GREY)
        if self.scattered:
            grid, valid = self.layout.grid, np.isfinite(values)
            lat, lon = (
                self._cut(grid.per_cell(grid.with_role(role) or ""))[valid] for role in ("lat", "lon")
            )
            step = -(-len(lat) // _MOST_DOTS)
            size = max(1.5, 40_000 * step / len(lat))
            mesh = axes.scatter(
                geometry.unwrapped(lon[:, None])[::step, 0],
                lat[::step],
                size,
                values[valid][::step],
                marker="s",
                lw=0,
                **colours,
            )
            axes.set(xlabel=_NAMES["lon"], ylabel=_NAMES["lat"], xmargin=0.01, ymargin=0.01)
        else:
            x, y = (
                self._axis(axis, dim) for axis, dim in zip((axes.xaxis, axes.yaxis), self.shown, strict=True)
            )
            edges = [
                np.append(ends[:, 0], ends[-1, 1])
                for ends in (geometry.edges(np.sort(each)) for each in (x, y))
            ]
            mesh = axes.pcolorfast(
                *edges, np.ma.masked_invalid(values[np.ix_(np.argsort(x), np.argsort(y))].T), **colours
            )
            self._frame(axes, edges)
        box = axes.get_position()
        inch = 1 / axes.figure.get_figwidth()
        bar = axes.figure.colorbar(
            mesh,
            axes.figure.add_axes((box.x1 + 0.08 * inch, box.y0, 0.12 * inch, box.height)),
            ticks=MaxNLocator(4),
        )
        bar.set_label(label)

    def _frame(self, axes: Any, edges: list[np.ndarray]) -> None:
        grid = self.layout.grid
        for set_limits, dim, ends in zip((axes.set_xlim, axes.set_ylim), self.shown, edges, strict=True):
            coord = grid.coords.get(grid.label(dim) or "")
            low, high = np.clip(ends[[0, -1]], -90, 90) if coord and coord.role == "lat" else ends[[0, -1]]
            upwards = dim.lower() in ("height", "altitude", "z") and not is_pressure(
                coord.units if coord else ""
            )
            set_limits(
                (high, low)
                if coord and coord.role == "vertical" and dim == self.shown[1] and not upwards
                else (low, high)
            )

    def _line(self, axes: Any, values: np.ndarray, label: str, signed: bool) -> None:
        x = self._axis(axes.xaxis, self.shown[0]) if self.shown else np.zeros(1)
        order = np.argsort(x)
        axes.plot(x[order], np.atleast_1d(values)[order], marker="o" if len(x) < 40 else "", ms=4)
        axes.set_ylabel(label)
        if not self.shown:
            axes.set_xticks([])
        if signed:
            axes.axhline(0, color="grey", lw=0.6)

    def _axis(self, axis: Any, dim: str) -> np.ndarray:
        """Label the axis, and return where its cells are."""
        grid = self.layout.grid
        coord = grid.coords.get(grid.label(dim) or "")
        axis.set_label_text(dim)
        axis.set_major_locator(
            MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10] if coord and coord.role in _NAMES else None)
        )
        if coord is None:
            return np.arange(float(grid.shape[grid.dims.index(dim)]))
        few = np.unique(np.linspace(0, len(coord.values) - 1, 4).astype(int))
        if coord.values.dtype.kind == "U":
            axis.set_ticks(few, coord.values[few])
            return np.arange(float(len(coord.values)))
        if coord.role == "time" and (moments := times.dates(coord)):
            axis.set_ticks(coord.values[few], times.labels(moments, min(times.resolution(moments), 3))[few])
        elif coord.units == "Pa":
            axis.set_label_text(f"{dim} (hPa)")
            return coord.values / 100
        else:
            axis.set_label_text(_NAMES.get(coord.role) or (f"{dim} ({coord.units})" if coord.units else dim))
        return geometry.unwrapped(coord.values) if coord.role == "lon" else coord.values


def canvas_for(maps: Maps) -> Canvas:
    return Canvas(maps.layout, (maps.residual / maps.error_sd) ** 2)


def match_figure(maps: Maps) -> Figure:
    reconstruction, bias = maps.observations - maps.residual, maps.observations - maps.mean
    whole, signed = limits_of(maps.observations, maps.mean), limits_of(bias, maps.residual, signed=True)
    items = [
        Panel("Observations", maps.observations, maps.units, limits=whole),
        Panel("Ensemble mean", maps.mean, maps.units, limits=whole),
        Panel("Reconstruction", reconstruction, maps.units, limits=whole),
        Panel("Observations less ensemble mean", bias, maps.units, True, signed),
        Panel("Observations less reconstruction", maps.residual, maps.units, True, signed),
        Panel("The same residual, in sigmas", maps.residual / maps.error_sd, "sigmas", True),
    ]
    return canvas_for(maps).figure(items, 3)


def vectors_figure(maps: Maps, spread: np.ndarray, rotated: int) -> Figure:
    """Each vector times its coefficient's sd, so that it has the field's units."""
    items = [
        Panel(
            f"Vector {k + 1}{' (rotated)' * (k < rotated)}: {spread[k] / spread.sum():.1%} of variance",
            vector * np.sqrt(spread[k]),
            maps.units,
            True,
        )
        for k, vector in enumerate(maps.vectors[:3])
    ]
    return canvas_for(maps).figure(items, 3)
