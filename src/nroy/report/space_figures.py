"""Figures of the parameter space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nroy.maths.space import Space
from nroy.report.sheet import PAGE_WIDTH, Axis, Plot, Sheet, text_width
from nroy.report.style import (
    BLUE,
    DENSITY,
    FAINT,
    GREY,
    INK,
    ORANGE,
    PALE,
    PALE_BLUE,
    PLAIN,
    SERIES,
    TRUTH,
    Mark,
    short,
)

MOST_PARAMETERS = 8  # in the pairs plot
_FAILED = Mark("cross", INK, 3)


def parameter_axis(space: Space, j: int, view: ArrayLike = (0.0, 1.0)) -> Axis:
    """In users' units, over a stretch of the unit cube."""
    name, half = space.names[j], space.discrete[j] / 2
    whole = Axis(space.lower[j] - half, space.upper[j] + half, name, space.log[j], whole=bool(half))
    if name in space.categories:
        whole = replace(
            whole, names={k: short(str(each), 10) for k, each in enumerate(space.categories[name])}
        )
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


def _steps(edges: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(edges, 2), np.concatenate([[0], np.repeat(heights, 2), [0]])


@dataclass(frozen=True)
class Samples:
    """What samples.nc holds for the pairs plot."""

    kept: np.ndarray  # (points, d) in users' units
    view: np.ndarray  # (2, d) the part of the unit cube that `lowest` covers
    lowest: np.ndarray  # (pairs, bins, bins) scores


def pairs_figure(
    space: Space, shown: list[int], samples: Samples, marks: Mapping[str, tuple[np.ndarray, Mark]]
) -> Sheet:
    """The density of NROY space below the diagonal, and the lowest score above it.

    If there is no such space, the scores take the density's place. Marks are in users' units.
    """
    k, kept, bins = len(shown), samples.kept, samples.lowest.shape[-1] if samples.lowest.size else 15
    first = 0 if len(kept) or k == 1 else 1  # without histograms, one row and one column are left out
    side, gap, left, top = min(210, 1080 // (k - first) - 14), 14, 82, 34
    reach = (k - first) * (side + gap)
    sheet = Sheet(max(left + reach + 10, 680), top + reach + 36 + 56 * (k > 1))
    axes = {j: parameter_axis(space, j, samples.view[:, j]) for j in shown}
    edges = {j: _edges(axes[j], bins) for j in shown}
    pixels = {j: _bins(axes[j].value((np.arange(side) + 0.5) / side), edges[j]) for j in shown}
    places = {j: _bins(kept[:, j], edges[j]) for j in shown}
    finite = samples.lowest[np.isfinite(samples.lowest)]
    least = float(finite.min()) if finite.size else 0.0
    worst = 1.0 if len(kept) else max(float(np.quantile(finite, 0.9)) if finite.size else 1.0, 1.01 * least)
    scores = Axis(min(least, 0.99 * worst), worst, "lowest score (below 1 is kept)")

    def lowest(up: int, across: int) -> np.ndarray:
        high, low = max(up, across), min(up, across)
        grid = samples.lowest[high * (high - 1) // 2 + low]
        return grid if up > across else grid.T

    def density(up: int, across: int) -> np.ndarray:
        shape = len(edges[up]) - 1, len(edges[across]) - 1
        counts = np.bincount(places[up] * shape[1] + places[across], minlength=shape[0] * shape[1])
        areas = np.outer(*(np.diff(axes[j].share(edges[j])) for j in (up, across)))
        values = (counts.reshape(shape) / areas)[pixels[up]][:, pixels[across]]
        middles = ((np.arange(side) + 0.5) / side * bins).astype(int)
        closed = (values == 0) & (lowest(up, across)[middles][:, middles] >= 1)
        return DENSITY(np.where(closed, np.nan, 0.1 + 0.9 * values / max(values.max(), 1e-300)))

    for row, up in enumerate(shown):
        for column, across in enumerate(shown):
            if first and row <= column:
                continue
            box = (left + column * (side + gap), top + (row - first) * (side + gap), side, side)
            ticks = "x" * (row == k - 1) + "y" * (column == 0 and row > 0)
            y = axes[up] if row != column else Axis(0, 1.08)
            with sheet.plot(box, axes[across], y, ticks) as plot:
                if row == column and len(kept):
                    heights = _density(axes[up], kept[:, up], edges[up])
                    plot.area(*_steps(edges[up], heights / heights.max()), PALE_BLUE)
                    plot.line(*_steps(edges[up], heights / heights.max()), Mark("line", BLUE, 1))
                elif row > column and len(kept):
                    plot.image(density(up, across)[::-1])
                elif row != column:
                    grid = lowest(up, across)[::-1]
                    plot.image(
                        PLAIN(np.where(grid < (1 if len(kept) else np.inf), 1 - scores.share(grid), np.nan))
                    )
                for values, mark in marks.values():
                    plot.mark(values[across], values[up] if row != column else 0.07, mark)
            if row == column == 0 and k > 1:
                sheet.text_upwards(left - 16, top + side / 2, space.names[up], side + 8)
    sheet.legend(left, 14, {label: mark for label, (_, mark) in marks.items()}, reach)
    if k > 1:
        foot = top + reach + 44
        if len(kept):
            sheet.colour_bar(
                (left, foot, 260, 10), DENSITY, Axis(-1 / 9, 1, "below the diagonal: density, over its peak")
            )
        label = "above: " * bool(len(kept)) + scores.label
        box = (left + 300 * bool(len(kept)), foot, 260, 10)
        sheet.paste(box, PLAIN(np.linspace(1, 0, PLAIN.steps)[None]))
        sheet.frame(box, replace(scores, label=label), None)
    return sheet


def failures_figure(space: Space, shown: list[int], values: np.ndarray, failed: np.ndarray) -> Sheet:
    """Runs that worked and runs that failed, in the one or two parameters that tell them apart best."""
    sheet = Sheet(480, 400 if len(shown) > 1 else 200)
    y = parameter_axis(space, shown[1]) if len(shown) > 1 else Axis(-1, 1, names={})
    spread = np.random.default_rng(0).uniform(-0.35, 0.35, values.shape)
    values = values + spread * space.discrete
    up = values[:, shown[1]] if len(shown) > 1 else spread[:, 0]
    marks = {"worked": Mark("dot", GREY, 2.5), "failed": replace(_FAILED, colour=ORANGE)}
    with sheet.plot((82, 28, 380, sheet.tile[1] - 68), parameter_axis(space, shown[0]), y) as plot:
        for rows, mark in zip((~failed, failed), marks.values(), strict=True):
            plot.dots(values[rows, shown[0]], up[rows], mark)
    sheet.legend(82, 12, marks, 380)
    return sheet


def _space_left(plot: Plot, summaries: Sequence[Mapping[str, Any]]) -> None:
    for k, summary in enumerate(summaries):
        if summary["status"] == "ok":
            plot.line(k, 100 * np.array(summary["nroy_fraction_interval"]), Mark("line", INK, 1))
            plot.dots(k, 100 * summary["nroy_fraction"], Mark("dot", SERIES[k % len(SERIES)], 5))


def side_by_side_figure(space: Space, summaries: Mapping[str, Mapping[str, Any]]) -> Sheet:
    """Space left and parameter ranges, by wave or by scenario."""
    found, count = list(summaries.values()), len(summaries)
    per_tile = max(5, -(-len(space) // 2))
    row = 8 + 5 * count
    head = 34 + 18 * (count // 3 + 1)
    sheet = Sheet(PAGE_WIDTH / 3, max(300, head + 40 + row * per_tile), 1 + -(-len(space) // per_tile), 3)
    names = {
        k: short(label, 42 // count) + " (empty)" * (each["status"] != "ok")
        for k, (label, each) in enumerate(summaries.items())
    }
    ends = [100 * np.array(each["nroy_fraction_interval"]) for each in found if each["status"] == "ok"]
    y = Axis.around(100, *ends, label="% of the whole space", log=True)
    sheet.text(70, 13, "Space left", size=13, bold=True)
    with sheet.plot(
        (70, 30, 310, 230), Axis(-0.5, count - 0.5, names=names), y if y.log else replace(y, start=0)
    ) as plot:
        _space_left(plot, found)
    legend = {short(label): Mark("band", SERIES[k % len(SERIES)]) for k, label in enumerate(summaries)}
    truth = space.to_unit(space.row(found[0]["truth"]["parameters"])) if found[0]["truth"] else None
    for tile in range(1, sheet.tiles):
        x, own = sheet.corner(tile)[0], range(len(space))[(tile - 1) * per_tile :][:per_tile]
        labels = {j: short(space.names[j], 18) for j in own}
        left = 16 + max(map(text_width, labels.values()))
        sheet.text(x + 10, 13, "Range left: 95% (bar), and all (line)", size=13, bold=True)
        sheet.legend(x + 10, 34, legend | ({} if truth is None else {"truth": TRUTH}), 380)
        across = Axis(0, 1, "place in the original range", names={0: "min", 0.5: "middle", 1: "max"})
        box = (x + left, head, 380 - left, row * len(own))
        with sheet.plot(box, across, Axis(own[-1] + 0.5, own[0] - 0.5, names=labels)) as plot:
            for j in own:
                plot.block([0, 1], [j - 0.5, j + 0.5], FAINT * (j % 2))
                for k, summary in enumerate(found):
                    if summary["status"] == "ok":
                        whole, most = range_left(space, j, summary["parameters"][space.names[j]])
                        level, colour = j + (k - (count - 1) / 2) * 5 / row, SERIES[k % len(SERIES)]
                        plot.line(whole, level, Mark("line", colour, 1))
                        plot.line(most, level, Mark("line", colour, 4))
                if truth is not None:
                    plot.mark(truth[j], j, replace(TRUTH, size=6))
    return sheet


def range_left(space: Space, j: int, left: Mapping[str, Any]) -> np.ndarray:
    """In the unit cube, the ends of all of a parameter's range in NROY space and of 95% of it: (2, 2)."""
    ends = [left[key] for key in ("min", "max", "lower_95", "upper_95")]
    return parameter_axis(space, j).share(
        np.reshape(ends, (2, 2)) + space.discrete[j] * np.array([-0.5, 0.5])
    )


def marginals_figure(
    space: Space, draws: np.ndarray, uniform: np.ndarray, marks: Mapping[str, np.ndarray]
) -> Sheet:
    """In users' units."""
    sheet = Sheet(PAGE_WIDTH / 4, 150, len(space) + 1, 4)
    styles = {"NROY space": Mark("band", PALE), "posterior": Mark("line", BLUE, 1.5)}
    styles |= dict(zip(marks, (Mark("dashes", ORANGE, 1.5), Mark("dashes", INK, 1)), strict=False))
    sheet.legend(30, 30, styles, 130)
    unit = space.to_unit(uniform)
    for j in range(len(space)):
        x, y = sheet.corner(j + 1)
        axis = parameter_axis(space, j, (0, 1) if space.discrete[j] else (unit[:, j].min(), unit[:, j].max()))
        edges = _edges(axis, 40)
        before, after = (_density(axis, each[:, j], edges) / len(each) for each in (uniform, draws))
        top = 1.05 * max(before.max(), after.max())
        with sheet.plot((x + 20, y + 8, 260, 104), axis, Axis(0, top), "x") as plot:
            plot.area(*_steps(edges, before), PALE)
            plot.line(*_steps(edges, after), styles["posterior"])
            for label, point in marks.items():
                plot.line(point[j], [0, top], styles[label])
    return sheet
