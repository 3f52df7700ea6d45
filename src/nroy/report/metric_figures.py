"""Runs against their targets, wave by wave, and one field's RMSE against another's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from nroy.report.drawing import (
    BLUE,
    GREY,
    INK,
    MARKS,
    ORANGE,
    PAGE_WIDTH,
    PALE_AMBER,
    PALE_BLUE,
    Axis,
    Style,
    add_axes,
    band,
    legend,
    line,
    literal,
    mark,
    ring,
    styled,
    symbol,
    tiles,
)

if TYPE_CHECKING:
    from nroy.diagnostics.campaign import Row

_TARGET, _OBSERVED, _PREDICTED = band(PALE_AMBER), line(INK), band(PALE_BLUE)
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread dots evenly over a row, however many they are


@dataclass
class Strip:
    """One number for each run."""

    title: str
    runs: dict[int, np.ndarray]  # by wave
    observed: float | None = None
    target: tuple[float, float] | None = None  # an open end is infinite
    predicted: tuple[float, float] | None = None  # over NROY space, for what is not matched
    settings: dict[str, float] = field(default_factory=dict)  # emulated, by kind of mark


def _axis(strip: Strip) -> Axis:
    """A few runs that blew up are left at the edge, so that they do not squeeze the others."""
    values = np.concatenate(list(strip.runs.values()))
    low, high = np.quantile(values, [0.05, 0.95])
    usual = values[np.abs(values - (low + high) / 2) <= 3 * (high - low)] if high > low else values
    ends = [end for end in strip.target or () if abs(end - np.median(values)) <= 3 * np.ptp(usual)]
    if strip.target and not ends and not strip.target[0] <= np.median(values) <= strip.target[1]:
        ends = [min(strip.target, key=lambda end: abs(end - np.median(values)))]
    known = [strip.observed] if strip.observed is not None else []
    return Axis.around(usual, ends, known, strip.predicted or (), list(strip.settings.values()))


@styled
def metrics_figure(strips: Sequence[Strip], waves: int) -> Figure:
    """A small panel each, with a row of runs for each wave and the emulated settings under them."""
    columns, row = (3 if len(strips) < 9 else 4), (34 if waves == 1 else 22)
    foot = 18 if any(strip.settings or strip.predicted for strip in strips) else 0
    width, depth, left = PAGE_WIDTH / columns, waves * row + foot, 56 if waves > 1 else 20
    figure, parts = tiles(width, max(96, 52 + depth), len(strips) + 1, columns)
    y = Axis(depth, 0, names={(k - 0.5) * row: f"wave {k}" for k in range(1, waves + 1)})
    entries = {"runs": symbol(BLUE, 5)}
    for tile, strip in zip(parts, strips, strict=False):
        x = _axis(strip)
        axes = add_axes(
            tile, (left, 24, width - left - 20, depth), x, y, strip.title, "xy" if waves > 1 else "x"
        )
        for wave, values in strip.runs.items():
            levels = row * (wave - 0.85 + 0.7 * (np.arange(len(values)) * _GOLDEN % 1))
            _runs(axes, x, values, levels, BLUE if wave == waves else GREY)
        if strip.observed is not None:
            axes.axvline(strip.observed, **_OBSERVED)
            entries["observed"] = _OBSERVED
        if strip.target:
            axes.axvspan(*np.clip(strip.target, x.start, x.end), **_TARGET)
            entries["target"] = _TARGET
        if strip.predicted:
            axes.axvspan(*strip.predicted, 3 / depth, (foot - 3) / depth, **_PREDICTED)
            entries["95% of what is left"] = _PREDICTED
        for kind, value in strip.settings.items():
            mark(axes, value, depth - foot / 2, MARKS[kind])
            entries[f"{kind}, emulated"] = MARKS[kind]
    legend(parts[-1], 20, 10, entries)
    return figure


def _runs(axes: Axes, x: Axis, values: np.ndarray, levels: np.ndarray, colour: str) -> None:
    """Those beyond the axis are crosses on its edge."""
    inside = (values >= x.start) & (values <= x.end)
    axes.plot(values[inside], levels[inside], **symbol(colour, 2.6 if len(values) > 200 else 3.6))
    if not inside.all():
        edges = np.clip(values[~inside], x.start, x.end)
        axes.plot(edges, levels[~inside], **symbol(colour, 5, "x"), clip_on=False)


@styled
def progress_figure(rows: Sequence[Row], label: str) -> Figure:
    """Misfit against runs spent. A forecast stands beside its result, at the wave that ran it."""
    figure, (tile,) = tiles(600, 360)
    nudge = 0.015 * rows[-1]["runs"]
    series: dict[str, tuple[Style, Sequence[tuple[float, float, float]]]] = {  # runs, misfit and its error
        "best real run": (
            symbol(BLUE, 6, linestyle="-"),
            [(row["runs"], run["misfit"], 0) for row in rows if (run := row["best_run"])],
        ),
        "forecast for the last best setting": (
            ring(ORANGE, 9),
            [(row["runs"] - nudge, each["misfit"], each["sd"]) for row in rows if (each := row["forecast"])],
        ),
        "what it gave": (
            MARKS["best"],
            [
                (row["runs"] + nudge, own["misfit"], own["error"] or 0)
                for row in rows
                if (own := row["result"])
            ],
        ),
        "forecast for this wave's": (
            symbol(INK, 7, "x"),
            [
                (row["runs"] + 3 * nudge, last, 0)
                for row in rows[-1:]
                if (last := row["expected"]) is not None
            ],
        ),
        "the default gave": (
            MARKS["default"],
            [(row["runs"], own["misfit"], own["error"] or 0) for row in rows if (own := row["default"])][-1:],
        ),
    }
    found = {name: (look, np.array(points)) for name, (look, points) in series.items() if points}
    _, misfits, errors = np.vstack([points for _, points in found.values()]).T
    y = Axis.around(misfits + errors, np.maximum(misfits - errors, misfits / 2), label=label, log=True)
    axes = add_axes(tile, (70, 46, 510, 272), Axis(0, 1.1 * rows[-1]["runs"], "runs spent", whole=True), y)
    for look, points in found.values():
        axes.errorbar(*points.T, **look, elinewidth=1)
    legend(tile, 20, 6, {name: look for name, (look, _) in found.items()})
    return figure


@dataclass(frozen=True)
class Tradeoff:
    labels: tuple[str, str]
    runs: np.ndarray  # (runs, 2) real RMSEs
    candidates: dict[str, tuple[float, float]]  # expected, by label
    settings: dict[str, tuple[float, float]]  # by kind of mark


@styled
def tradeoffs_figure(pairs: Sequence[Tradeoff]) -> Figure:
    """The better runs set the axes, since the front lies at their lower left."""
    width = PAGE_WIDTH / 3 if len(pairs) > 2 else 480
    figure, parts = tiles(width, width - 60, len(pairs), 3)
    looks = {"runs": symbol(GREY, 3.5), "candidates": ring(INK, 8)}
    for tile, pair in zip(parts, pairs, strict=True):
        emulated = np.array([*pair.candidates.values(), *pair.settings.values()])
        near = [np.quantile(pair.runs, [0, 0.75], axis=0), emulated] if len(pair.runs) else [emulated]
        x, y = (Axis.around(np.concatenate(near)[:, k], label=pair.labels[k]) for k in (0, 1))
        axes = add_axes(tile, (70, 42, width - 90, width - 144), x, y)
        axes.plot(*pair.runs.T, **looks["runs"])
        axes.plot(*emulated[: len(pair.candidates)].T, **looks["candidates"])
        for kind, point in pair.settings.items():
            mark(axes, *point, MARKS[kind])
        _label(axes, pair.candidates, emulated)
    legend(parts[0], 30, 16, looks | {kind: MARKS[kind] for kind in pairs[0].settings})
    return figure


def _label(axes: Axes, points: dict[str, tuple[float, float]], marked: np.ndarray) -> None:
    """Each at the first corner of its point where it stays in the axes and covers no mark or other label."""
    taken = [Bbox([centre - 4, centre + 4]) for centre in axes.transData.transform(marked)]
    backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0}
    for words, point in points.items():
        for (dx, ha), (dy, va) in product(
            ((6, "left"), (-6, "right")), ((0, "center"), (3, "bottom"), (-3, "top"))
        ):
            text = axes.annotate(
                literal(words),
                point,
                (dx, dy),
                textcoords="offset points",
                ha=ha,
                va=va,
                size=10,
                bbox=backing,
            )
            box = text.get_window_extent()
            if axes.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                taken.append(box)
                break
            text.remove()
