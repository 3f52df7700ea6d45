"""Figures of NROY space."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nroy.maths.space import Space
from nroy.report.style import BLUE, GREY, ORANGE, SERIES, log_scale, panels, short, wrapped
from nroy.report.verdict import interval

MOST_PARAMETERS = 13
_GAP = 1  # pixels of the mosaic between panels


def pairs_figure(
    space: Space,
    shown: list[int],
    points: np.ndarray,
    lowest: np.ndarray,
    design: np.ndarray,
    marks: dict[str, np.ndarray],
) -> Figure:
    """NROY density below the diagonal, lowest score above it. Points are in the unit cube.

    All panels are one image on one pair of axes, which draws in a twentieth of the time of a grid of axes.
    """
    k, bins = len(shown), lowest.shape[-1]
    side, step = min(9.0, 2.5 + 1.1 * k), bins + _GAP
    foot = 1.5 if k > 5 else 0.6
    figure, (axes,) = panels(1, 1, (side + 2.7, side + foot + 0.1), (1.5, 1.2, foot, 0.1))
    finite = lowest[np.isfinite(lowest)]
    best = float(finite.min()) if finite.size else 0.0
    density = ScalarMappable(Normalize(0, 1), mpl.colormaps["Blues"].with_extremes(bad=GREY))
    reach = Normalize(best, 1 if len(points) else max(finite.max(initial=0), 1.01 * best))
    score = ScalarMappable(reach, mpl.colormaps["viridis_r"].with_extremes(over=GREY, bad=GREY))
    image = np.ones((k * step, k * step, 4))
    index = np.minimum(points * bins, bins - 1).astype(int)
    for row, up in enumerate(shown):
        for column, across in enumerate(shown):
            block = image[(k - 1 - row) * step :][:bins, column * step :][:, :bins]
            if row > column and not len(points):  # with no density to show, scores go beside the labels
                block[:] = score.to_rgba(np.ma.masked_invalid(lowest[up * (up - 1) // 2 + across]))
            elif row < column and len(points):
                block[:] = score.to_rgba(np.ma.masked_invalid(lowest[across * (across - 1) // 2 + up].T))
            elif row > column:
                counts = np.bincount(index[:, up] * bins + index[:, across], minlength=bins**2).reshape(
                    bins, bins
                )
                closed = (counts == 0) & (lowest[up * (up - 1) // 2 + across] >= 1)
                block[:] = density.to_rgba(np.ma.masked_where(closed, counts) / max(counts.max(), 1))
            elif row == column and len(points):
                counts = np.bincount(index[:, up], minlength=bins)
                heights = (
                    np.concatenate([[0], 0.9 * bins * counts / counts.max(), [0]]) + (k - 1 - row) * step
                )
                axes.fill(
                    np.repeat(np.arange(bins + 1), 2) + column * step,
                    np.repeat(heights, 2)[1:-1],
                    color=BLUE,
                    lw=0,
                )
    axes.imshow(image, origin="lower", extent=(0, k * step, 0, k * step), interpolation="nearest")

    def scatter(values: np.ndarray, below_only: bool, **style: Any) -> None:
        values = np.where((values >= -1e-9) & (values <= 1 + 1e-9), values, np.nan)
        below, above = np.tri(k, k, -1, bool), np.tri(k, k, -1, bool).T
        cells = np.argwhere(below | (above & (len(points) > 0 and not below_only)) | (k == 1))
        x = np.concatenate([c * step + bins * values[:, shown[c]] for _, c in cells])
        y = np.concatenate([(k - 1 - r) * step + bins * values[:, shown[r]] * (k > 1) for r, _ in cells])
        axes.plot(x, y, ls="", clip_on=False, **style)

    if len(design):
        scatter(
            design, True, marker="o", ms=np.clip(14 / k, 1.6, 4), mew=0, color=ORANGE, label="next design"
        )
    for (label, point), marker in zip(marks.items(), "*X", strict=False):
        scatter(
            point[None],
            False,
            marker=marker,
            ms=np.clip(70 / k, 8, 13),
            mfc="white",
            mec="black",
            mew=0.7,
            label=label,
        )
    ranges = [
        f"{short(space.names[j], 20)}\n"
        + interval(space.lower[j], space.upper[j], space.log[j])
        + ", log" * space.log[j]
        for j in shown
    ]
    centres = np.arange(k) * step + bins / 2
    axes.set_xticks(centres, ranges, rotation=90 if k > 5 else 0, size=8)
    axes.set_yticks(centres[::-1], ranges, size=8)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    left = 1 - 1.05 / figure.get_figwidth()
    if k > 1:
        label = "above the diagonal: " * bool(len(points)) + "lowest implausibility over its bound"
        figure.colorbar(
            score,
            figure.add_axes((left, 0.58, 0.015, 0.38)),
            label=wrapped(label, int(5 * side)),
            extend="max",
        )
    if k > 1 and len(points):
        label = "below the diagonal: density of NROY space, over its peak"
        figure.colorbar(
            density, figure.add_axes((left, 0.16, 0.015, 0.36)), label=wrapped(label, int(5 * side))
        )
    if len(design) or marks:
        figure.legend(loc="lower left", handletextpad=0.1)
    return figure


def blame_figure(fields: dict[str, Any], wave: int) -> Figure:
    figure, (axes,) = panels(1, 1, (8, 1.1 + 0.4 * len(fields)), (1.9, 0.7, 0.5, 0.35))
    rows = np.arange(len(fields))
    total, alone = (
        100 * np.array([about[key] for about in fields.values()]) for key in ("rules_out", "rules_out_alone")
    )
    bars = axes.barh(rows, total, 0.6, color="#9ecae1", label="ruled out by this field")
    axes.bar_label(bars, [f"{value:.4g}%" for value in total], padding=3)
    axes.barh(rows, alone, 0.6, color=BLUE, label="and by no other")
    axes.set_yticks(rows, [short(name) for name in fields])
    axes.set(
        xlim=(0, 100),
        ylim=(len(rows) - 0.5, -0.5),
        xlabel="% of the whole box" if wave == 1 else f"% of what wave {wave - 1} left",
    )
    figure.legend(loc="upper center", ncols=2)
    return figure


def _range_bars(axes: Any, space: Space, summaries: dict[str, dict[str, Any]]) -> None:
    height = 0.8 / len(summaries)
    for k, (label, summary) in enumerate(summaries.items()):
        if summary["status"] == "ok":
            keys = ("min", "max", "lower_95", "upper_95")
            ends = space.to_unit(
                np.array([[summary["parameters"][name][key] for name in space.names] for key in keys])
            )
            rows, colour = np.arange(len(space)) - 0.4 + height * (k + 0.5), SERIES[k % len(SERIES)]
            axes.hlines(rows, ends[0], ends[1], color=colour, lw=0.8)
            axes.barh(rows, ends[3] - ends[2], 0.8 * height, ends[2], color=colour, label=" " + short(label))
    if truth := next(iter(summaries.values()))["truth"]:
        unit = space.to_unit(space.row(truth["parameters"]))
        axes.plot(unit, range(len(space)), "*", ms=10, mfc="white", mec="black", label="truth")
    axes.set_yticks(range(len(space)), [short(name) for name in space.names])
    axes.set(
        xlim=(0, 1),
        ylim=(len(space) - 0.5, -0.5),
        xlabel="place in the original range",
        title="Range left: 95% (bar) and all (line)",
    )
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1, handletextpad=0.3)


def side_by_side_figure(space: Space, summaries: dict[str, dict[str, Any]], errors: bool) -> Figure:
    """Space left and parameter ranges, by wave or by scenario; with emulator errors if asked."""
    height = min(30, max(3.6, 1 + len(space) * (0.12 + 0.07 * len(summaries))))
    figure, (ranges,) = panels(1, 1, (11.7, height), (6.2, 1.5, 0.5, 0.35))
    _range_bars(ranges, space, summaries)
    bottom, top = 0.5 / height, 1 - 0.35 / height
    half = (top - bottom - 0.8 / height) / 2
    left = figure.add_axes((0.08, top - half, 0.27, half) if errors else (0.08, bottom, 0.27, top - bottom))
    places, labels = np.arange(len(summaries)), [short(label, 14) for label in summaries]
    fractions = np.array([summary["nroy_fraction"] or np.nan for summary in summaries.values()])
    for k, summary in enumerate(summaries.values()):
        if summary["status"] == "ok":
            left.vlines(k, *(100 * np.array(summary["nroy_fraction_interval"])), color="black")
            left.plot(k, 100 * fractions[k], "o", color=SERIES[k % len(SERIES)], ms=7)
        else:
            left.text(k, 0.05, "empty", ha="center", transform=left.get_xaxis_transform())
    left.set_ylim(100 * np.nanmin([*fractions, 0.5]) / 3, 130)
    log_scale(left)
    left.set(title="Space left", ylabel="% of the box")
    shown = [left]
    if errors:
        shown.append(below := figure.add_axes((0.08, bottom, 0.27, half)))
        for name in dict.fromkeys(name for summary in summaries.values() for name in summary["fields"]):
            about = [summary["fields"].get(name) for summary in summaries.values()]
            below.plot(
                places,
                [
                    each["validation"]["cross_validation"]["error_per_cell"] if each else np.nan
                    for each in about
                ],
                "o-",
                label=" " + short(name),
            )
        log_scale(below)
        below.set(title="Emulator error on held-out runs", ylabel="squared W-norm per cell")
        below.legend()
    for axes in shown:
        axes.set_xlim(-0.5, len(places) - 0.5)
        axes.set_xticks(places, labels, rotation=20 * (len(places) > 4))
    return figure


def marginals_figure(
    space: Space, draws: np.ndarray, uniform: np.ndarray, marks: dict[str, np.ndarray]
) -> Figure:
    """In users' units."""
    columns = min(len(space), 4)
    figure, grid = panels(-(-len(space) // columns), columns, (2.9, 1.7), (0.25, 0.25, 0.5, 0.25))
    for j, axes in enumerate(grid):
        if j >= len(space):
            axes.remove()
            continue
        edges = np.linspace(uniform[:, j].min(), uniform[:, j].max(), 41)
        for values, label, style in (
            (uniform, "NROY space", {"color": GREY, "fill": True}),
            (draws, "posterior", {"color": BLUE, "lw": 1.5}),
        ):
            axes.stairs(np.histogram(values[:, j], edges)[0] / len(values), edges, label=label, **style)
        for (label, point), (colour, dashes) in zip(
            marks.items(), ((ORANGE, "--"), ("black", ":")), strict=False
        ):
            axes.axvline(point[j], color=colour, ls=dashes, label=label)
        axes.set(xlabel=short(space.names[j]), yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.spines["left"].set_visible(False)
    figure.legend(
        *grid[0].get_legend_handles_labels(), loc="upper center", ncols=4, borderaxespad=0, borderpad=0.1
    )
    return figure
