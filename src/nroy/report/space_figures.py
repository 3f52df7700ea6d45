"""Figures of the parameter space."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorizer import Colorizer
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from nroy.maths.space import Space
from nroy.report.drawing import (
    AMBER,
    BLUE,
    DENSITY,
    FAINT,
    GREY,
    INK,
    MARKS,
    ORANGE,
    PAGE_WIDTH,
    PALE,
    PALE_BLUE,
    PLAIN,
    SERIES,
    Axis,
    Style,
    add_axes,
    band,
    colour_bar,
    fitted,
    legend,
    line,
    mark,
    set_ticks,
    styled,
    symbol,
    ticks_of,
    tiles,
    write,
)
from nroy.report.wording import parameter_title, short

if TYPE_CHECKING:
    from nroy.diagnostics.summary import Extent

MOST_PARAMETERS = 8  # in the pairs plot: with more, a panel has no room for two ticks' labels
_DOTS = 120  # in a panel, so that the density still shows between them


def parameter_axis(space: Space, j: int, view: ArrayLike = (0.0, 1.0)) -> Axis:
    """In users' units, over a stretch of the unit cube."""
    name, half = space.names[j], 0.5 if space.discrete[j] else 0.0
    title = parameter_title(space, name)
    whole = Axis(space.lower[j] - half, space.upper[j] + half, title, space.log[j], whole=bool(half))
    if name in space.categories:
        names = {k: short(str(each), 10) for k, each in enumerate(space.categories[name])}
        whole = replace(whole, names=names)
    start, end = whole.value(np.asarray(view))
    return replace(whole, start=start, end=end)


def _edges(axis: Axis, most: int) -> np.ndarray:
    """Of histogram bins. Those of a discrete parameter hold equally many of its values."""
    if axis.whole:
        low, high = np.floor(axis.start + 0.5) - 0.5, np.ceil(axis.end - 0.5) + 0.5
        if not axis.log or high - low <= most:
            step = np.ceil((high - low) / most)
            return np.append(np.arange(low, high, step), high)
        return np.unique(np.round(axis.value(np.linspace(0, 1, most + 1)) - 0.5) + 0.5)
    return axis.value(np.linspace(0, 1, most + 1))


def _bins(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges[1:-1], values)


def _density(axis: Axis, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.bincount(_bins(values, edges), minlength=len(edges) - 1) / np.diff(axis.share(edges))


@dataclass(frozen=True)
class Samples:
    """What samples.nc holds for the pairs plot."""

    kept: np.ndarray  # (points, d) in users' units
    view: np.ndarray  # (2, d) the part of the unit cube that `lowest` covers
    lowest: np.ndarray  # (pairs, bins, bins) scores
    likely: np.ndarray | None = None  # (draws, d) where the best setting may lie, by its own criterion

    @property
    def bins(self) -> int:
        return self.lowest.shape[-1] if self.lowest.size else 15

    def lowest_in(self, up: int, across: int) -> np.ndarray:
        """One pair's scores, with a row for each bin of `up`."""
        high, low = max(up, across), min(up, across)
        grid = self.lowest[high * (high - 1) // 2 + low]
        return grid if up > across else grid.T


def _score_colours(samples: Samples) -> Colorizer:
    """Up to 1; or, if nothing is kept, over the better nine tenths of the scores."""
    finite = samples.lowest[np.isfinite(samples.lowest)]
    least, worst = (float(finite.min()) if finite.size else 0.0), 1.0
    if finite.size and not len(samples.kept):
        worst = max(float(np.quantile(finite, 0.9)), 1.01 * least)
    return Colorizer(PLAIN.reversed(), Normalize(min(least, 0.99 * worst), worst))


@dataclass(frozen=True)
class _Panels:
    """Square panels on one Axes, in the page's pixels: 64 Axes took as long as the rest of a report."""

    axes: Axes
    side: int
    axis: Mapping[int, Axis]  # by parameter
    corners: Mapping[tuple[int, int], tuple[int, int]]  # lower left, by the parameters up and across

    def plot(self, values: np.ndarray, look: Style, below_only: bool = False) -> None:
        """Settings (points, d) in users' units. In a histogram they stand at its foot."""
        found = []
        for (up, across), corner in self.corners.items():
            if up > across or not below_only:
                shares = np.transpose([self.axis[j].share(values[:, j]) for j in (across, up)])
                if up == across:
                    shares[:, 1] = 0.07
                found.append(corner + self.side * shares[np.all(np.abs(shares - 0.5) <= 0.5 + 1e-6, axis=1)])
        self.axes.plot(*np.concatenate(found).T, **look, clip_on=False)

    def frame(self) -> None:
        square = self.side * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0], [np.nan, np.nan]])
        outlines = np.concatenate([corner + square for corner in self.corners.values()])
        self.axes.plot(*outlines.T, **line(GREY, 0.8), clip_on=False)


@styled
def pairs_figure(
    space: Space, shown: list[int], samples: Samples, marks: Mapping[str, tuple[np.ndarray, Style]]
) -> Figure:
    """The density of NROY space below the diagonal, and the lowest score above it. Marks are in users' units.

    If there is no such space, the scores take the density's place.
    """
    paired, empty = len(shown) > 1, not len(samples.kept)
    rows, columns = (shown[1:], shown[:-1]) if empty and paired else (shown, shown)  # no histograms
    side, gap, left, top = min(210, 1080 // len(rows) - 20), 20, 86, 34
    reach = len(rows) * (side + gap) - gap
    figure, (tile,) = tiles(max(left + reach + 24, 700), top + reach + (106 if paired else 50))
    axis = {j: parameter_axis(space, j, samples.view[:, j]) for j in shown}
    lefts = {j: place * (side + gap) for place, j in enumerate(columns)}
    bottoms = {j: place * (side + gap) for place, j in enumerate(rows[::-1])}
    axes = add_axes(tile, (left, top, reach, reach), Axis(0, reach), Axis(0, reach))
    axes.set_frame_on(False)
    _name_panels(axes.xaxis, axis, lefts, side)
    _name_panels(axes.yaxis, axis, bottoms, side, None if empty else shown[0])
    pairs = [(up, across) for up in rows for across in columns if up > across or not (empty and paired)]
    panels = _Panels(axes, side, axis, {(up, across): (lefts[across], bottoms[up]) for up, across in pairs})
    scores = _score_colours(samples)
    _fill(panels, samples, scores)
    panels.frame()
    entries = {label: look for label, (_, look) in marks.items()}
    if samples.likely is not None and paired and not empty:
        draws = samples.likely[:: max(1, len(samples.likely) // _DOTS)]
        panels.plot(_spread_out(space, draws), symbol(AMBER, 2.6), below_only=True)
        entries["where the best setting may lie"] = symbol(AMBER, 5)
    for values, look in marks.values():
        panels.plot(values[None], look)
    legend(tile, left, 8, entries)
    foot, label = top + reach + 58, "lowest score (below 1 is kept)"
    if paired and empty:
        colour_bar(tile, (left, foot, 260, 10), scores, label, samples.lowest[np.isfinite(samples.lowest)])
    elif paired:
        colour_bar(
            tile, (left, foot, 260, 10), _density_colours(), "below the diagonal: density, over its peak"
        )
        colour_bar(tile, (left + 310, foot, 260, 10), scores, f"above: {label}")
    return figure


def _density_colours() -> Colorizer:
    return Colorizer(DENSITY, Normalize(0, 1))


def _spread_out(space: Space, values: np.ndarray) -> np.ndarray:
    """Dots at a whole number or a category would hide one another."""
    return np.where(
        space.discrete, values + np.random.default_rng(0).uniform(-0.35, 0.35, values.shape), values
    )


def _fill(panels: _Panels, samples: Samples, scores: Colorizer) -> None:
    """Each panel with its histogram, density or scores."""
    axes, side, empty = panels.axes, panels.side, not len(samples.kept)
    edges = {j: _edges(axis, samples.bins) for j, axis in panels.axis.items()}
    shares = {j: axis.share(edges[j]).clip(0, 1) for j, axis in panels.axis.items()}
    places = {j: _bins(samples.kept[:, j], edges[j]) for j in edges}
    for (up, across), (x, y) in panels.corners.items():
        if up == across and not empty:
            heights = _density(panels.axis[up], samples.kept[:, up], edges[up])
            tops = y + 0.92 * side * heights / heights.max()
            axes.stairs(tops, x + side * shares[up], baseline=y, fill=True, fc=PALE_BLUE, ec=BLUE, lw=1)
        elif up > across and not empty:
            sides = ((places[j], shares[j]) for j in (up, across))
            grid = _pair_density(samples.lowest_in(up, across), *sides)
            axes.pcolormesh(
                x + side * shares[across], y + side * shares[up], grid, colorizer=_density_colours()
            )
        elif up != across:
            grid, even = samples.lowest_in(up, across), np.linspace(0, side, samples.bins + 1)
            grid = np.where(grid < (np.inf if empty else 1), grid, np.nan)
            axes.pcolormesh(x + even, y + even, grid, colorizer=scores)


def _name_panels(
    target: mpl.axis.Axis,
    axis: Mapping[int, Axis],
    starts: Mapping[int, int],
    side: int,
    bare: int | None = None,
) -> None:
    """The ticks and the label of each column or row. Row `bare` starts with a histogram, so has no ticks."""
    across, ticks = target is target.axes.xaxis, {}
    for j, start in starts.items():
        if j != bare:
            for value, name in ticks_of(axis[j], side, across).items():
                inset = 3.2 * len(name) - 8 if across else 0  # a wide label would meet the next panel's
                along = side * float(axis[j].share(value))
                if along <= side - inset or start == max(starts.values()):
                    ticks[start + along] = name
        words, size = fitted(axis[j].label, side + 14)
        x, y, turn = (start + side / 2, -28, 0) if across else (-74, start + side / 2, 90)
        target.axes.text(x, y, words, fontsize=size, rotation=turn, ha="center", va="center")
    set_ticks(target, ticks)


def _pair_density(lowest: np.ndarray, *sides: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Over its peak; NaN where nothing is kept, even among the settings that were not stored.

    For each of the two parameters, `sides` has every point's bin and the bins' edges, from 0 to 1.
    """
    (rows, up), (columns, across) = sides
    areas = np.outer(np.diff(up), np.diff(across))
    counts = np.bincount(rows * areas.shape[1] + columns, minlength=areas.size).reshape(areas.shape)
    values = counts / np.maximum(areas, 1e-300)
    middles = [
        _bins((edges[1:] + edges[:-1]) / 2, np.linspace(0, 1, len(lowest) + 1)) for edges in (up, across)
    ]
    closed = (values == 0) & (lowest[np.ix_(*middles)] >= 1)
    return np.where(closed, np.nan, values / max(values.max(), 1e-300))


@styled
def failures_figure(space: Space, shown: list[int], values: np.ndarray, failed: np.ndarray) -> Figure:
    """Runs that worked and runs that failed, in the one or two parameters that tell them apart best."""
    height = 400 if len(shown) > 1 else 200
    figure, (tile,) = tiles(480, height)
    y = parameter_axis(space, shown[1]) if len(shown) > 1 else Axis(-1, 1, names={})
    values = _spread_out(space, values)
    up = values[:, shown[1]] if len(shown) > 1 else np.random.default_rng(1).uniform(-0.35, 0.35, len(values))
    looks = {"worked": symbol(GREY, 5), "failed": symbol(ORANGE, 6, "x")}
    axes = add_axes(tile, (82, 28, 380, height - 68), parameter_axis(space, shown[0]), y)
    for rows, look in zip((~failed, failed), looks.values(), strict=True):
        mark(axes, values[rows, shown[0]], up[rows], look)
    legend(tile, 82, 6, looks)
    return figure


def range_left(space: Space, j: int, left: Extent) -> np.ndarray:
    """In the unit cube, the ends of all of a parameter's range in NROY space and of 95% of it: (2, 2)."""
    return stretch(space, j, [[left["min"], left["max"]], [left["lower_95"], left["upper_95"]]])


def stretch(space: Space, j: int, ends: ArrayLike) -> np.ndarray:
    """Pairs of ends in users' units, in the unit cube. A whole number stands for all that rounds to it."""
    return parameter_axis(space, j).share(np.add(ends, [-0.5, 0.5]) if space.discrete[j] else ends)


@styled
def side_by_side_figure(space: Space, summaries: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Space left and parameter ranges, by wave or by scenario."""
    found, count = list(summaries.values()), len(summaries)
    per_tile, row, head = max(5, -(-len(space) // 2)), 8 + 5 * count, 34 + 18 * (count // 3 + 1)
    height = max(300, head + 40 + row * per_tile)
    figure, (first, *others) = tiles(PAGE_WIDTH / 3, height, 1 + -(-len(space) // per_tile), 3)
    _space_left(first, summaries)
    entries = {short(label): band(SERIES[k % len(SERIES)]) for k, label in enumerate(summaries)}
    truth = space.to_unit(space.row(found[0]["truth"]["parameters"])) if found[0]["truth"] else None
    if truth is not None:
        entries["truth"] = MARKS["truth"] | {"markersize": 12}
    x = Axis(0, 1, "place in the original range", names={0: "min", 0.5: "middle", 1: "max"})
    for place, tile in enumerate(others):
        own = range(len(space))[place * per_tile :][:per_tile]
        labels = {j: short(parameter_title(space, space.names[j]), 20) for j in own}
        left = 20 + 6.5 * max(map(len, labels.values()))
        write(tile, 10, 13, "Range left: 95% (bar), and all (line)")
        legend(tile, 10, 28, entries)
        y = Axis(own[-1] + 0.5, own[0] - 0.5, names=labels)
        axes = add_axes(tile, (left, head, 380 - left, row * len(own)), x, y)
        axes.hlines(own[1::2], 0, 1, FAINT, linewidth=row)
        for k, summary in enumerate(found):
            if summary["status"] == "ok":
                ends = np.array([range_left(space, j, summary["parameters"][space.names[j]]) for j in own])
                levels, colour = np.add(own, (k - (count - 1) / 2) * 5 / row), SERIES[k % len(SERIES)]
                for (low, high), width in zip(ends.transpose(1, 2, 0), (1, 4), strict=True):
                    axes.hlines(levels, low, high, colour, linewidth=width)
        if truth is not None:
            axes.plot(truth[own], own, **entries["truth"])
    return figure


def _space_left(tile: SubFigure, summaries: Mapping[str, Mapping[str, Any]]) -> None:
    """Each share with its 95% interval. An empty space has no place on a logarithmic axis, so it is named."""
    found = {k: each for k, each in enumerate(summaries.values()) if each["status"] == "ok"}
    names = {
        k: short(label, 42 // len(summaries)) + ("" if k in found else " (empty)")
        for k, label in enumerate(summaries)
    }
    ends = {k: 100 * np.array(each["nroy_fraction_interval"]) for k, each in found.items()}
    y = Axis.around(100, *ends.values(), label="% of the whole space", log=True)
    x = Axis(-0.5, len(summaries) - 0.5, names=names)
    axes = add_axes(tile, (70, 30, 310, 230), x, y if y.log else replace(y, start=0), "Space left")
    for k, each in found.items():
        axes.plot([k, k], ends[k], **line(INK, 1))
        axes.plot(k, 100 * each["nroy_fraction"], **symbol(SERIES[k % len(SERIES)], 10))


@styled
def marginals_figure(
    space: Space, draws: np.ndarray, uniform: np.ndarray, marks: Mapping[str, np.ndarray]
) -> Figure:
    """Each parameter's posterior over its spread in NROY space, in users' units."""
    figure, (key, *parts) = tiles(PAGE_WIDTH / 4, 150, len(space) + 1, 4)
    looks = {"NROY space": band(PALE), "posterior": line(BLUE)}
    looks |= dict(zip(marks, (line(ORANGE, dashed=True), line(INK, 1, dashed=True)), strict=False))
    legend(key, 30, 30, looks)
    unit = space.to_unit(uniform)
    for j, tile in enumerate(parts):
        axis = parameter_axis(space, j, (0, 1) if space.discrete[j] else (unit[:, j].min(), unit[:, j].max()))
        edges = _edges(axis, 40)
        before, after = (_density(axis, each[:, j], edges) / len(each) for each in (uniform, draws))
        y = Axis(0, 1.05 * max(before.max(), after.max()))
        axes = add_axes(tile, (20, 8, 260, 104), axis, y, ticks="x")
        axes.stairs(before, edges, fill=True, **looks["NROY space"])
        axes.stairs(after, edges, **looks["posterior"])
        for label, point in marks.items():
            axes.axvline(point[j], **looks[label])
    return figure
