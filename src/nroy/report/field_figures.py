"""Fields drawn as their grid asks: maps and sections in colour, series and profiles as lines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorizer import Colorizer
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, SubFigure

from nroy.report.coasts import coastlines
from nroy.report.drawing import (
    BLUE,
    GREY,
    PAGE_WIDTH,
    PALE,
    PALE_AMBER,
    PLAIN,
    SIGNED,
    Axis,
    Style,
    add_axes,
    band,
    colour_bar,
    fitted,
    legend,
    line,
    styled,
    symbol,
    tiles,
    write,
)
from nroy.report.views import View
from nroy.report.wording import with_units

Limits = tuple[float, float]
COAST = "#484848"
_CLEAR = ListedColormap(["none"]).with_extremes(bad=PALE)
_CLIPPED = 0.005  # of the cells, at each end of a colour scale: a judgement
_QUANTILE_CELLS = 50_000  # enough to find those ends


@dataclass(frozen=True)
class Panel:
    title: str
    cells: np.ndarray
    units: str = ""
    signed: bool = False  # about zero
    limits: Limits | None = None


@dataclass(frozen=True)
class Line:
    """One line or many, (..., cells). A band has two: its lower and upper edges."""

    label: str
    cells: np.ndarray
    look: Style


def limits_of(*fields: np.ndarray, signed: bool = False) -> Limits:
    """Of a colour scale, leaving out the few most extreme cells."""
    values = np.concatenate([each.ravel()[:: 1 + each.size // _QUANTILE_CELLS] for each in fields])
    low, high = np.quantile(values, [_CLIPPED, 1 - _CLIPPED])
    if low == high:
        low, high = min(map(np.min, fields)), max(map(np.max, fields))
    reach = float(max(abs(low), abs(high))) or 1.0
    if signed:
        return -reach, reach
    return (low, high) if low < high else (low - reach / 2, high + reach / 2)


def error_band(centre: np.ndarray, error_sd: np.ndarray) -> Line:
    return Line("error, ±2 sigma", centre + np.outer([-2, 2], error_sd), band(PALE_AMBER))


def field_axes(figure: Figure) -> list[Axes]:
    """Those that show the field, and not the colour bars."""
    return [axes for axes in figure.axes if axes.get_gid() == "field"]


@styled
def field_figure(
    name: str, view: View, panels: Sequence[Panel], width: float = 0, blank: bool = False
) -> Figure:
    """A tile for each panel, `width` wide, with the slices one under another.

    If `blank`, the cells are left transparent for the sliders to paint, with values that may pass either end.
    """
    if view.is_line:
        return _line_panels(name, view, panels)
    large = len(view.labels) <= (4 if view.kind == "map" else 1)
    columns = 2 if large and len(panels) == 4 else max(2, min(4, len(panels)))
    width, left = width or PAGE_WIDTH / columns, 44 if view.kind == "map" else 60
    inner, height = _size(view, width - left - 18)
    head, foot = (17 if view.labels[0] else 0), (38 if view.x.label else 24)
    step = head + height + 5
    figure, parts = tiles(width, 26 + step * len(view.labels) + foot + 48, len(panels), columns)
    for tile, panel in zip(parts, panels, strict=True):
        scale = Normalize(*(panel.limits or limits_of(panel.cells, signed=panel.signed)))
        colours = Colorizer(SIGNED if panel.signed else PLAIN, scale)
        painted = Colorizer(_CLEAR, scale) if blank else colours
        write(tile, left, 13, panel.title)
        for k, label in enumerate(view.labels):
            box = (left, 26 + k * step + head, inner, height)
            axes = add_axes(tile, box, view.x, view.y, ticks="xy" if k == len(view.labels) - 1 else "y")
            axes.set_title(fitted(label, inner)[0], fontsize=11, weight="normal", pad=4)
            _paint(axes, view, k, panel.cells, painted)
        bar = min(inner, 340)
        place = (left + (inner - bar) / 2, box[1] + height + foot + 3, bar, 10)
        shown = np.array([-np.inf, np.inf]) if blank else panel.cells[view.cells[view.cells >= 0]]
        colour_bar(tile, place, colours, with_units(name, panel.units), shown)
    return figure


def _size(view: View, room: float) -> tuple[int, int]:
    """A map keeps its shape, within reason."""
    if view.kind != "map":
        return round(room), round(min(0.6 * room, 240 if len(view.labels) == 1 else 150))
    middle = math.cos(math.radians(min(abs(view.y.start + view.y.end) / 2, 60)))
    shape = np.clip((view.y.end - view.y.start) / (view.x.end - view.x.start) / middle, 0.2, 1.5)
    height = min(shape * room, 0.7 * room)
    return round(height / shape), round(height)


def _paint(axes: Axes, view: View, k: int, cells: np.ndarray, colours: Colorizer) -> None:
    """Slice `k`. `pcolorfast` copes with a million cells, but not with a logarithmic axis."""
    paint = axes.pcolormesh if view.x.log or view.y.log else axes.pcolorfast
    paint(*view.edges, view.values(cells, k), colorizer=colours, rasterized=True)
    if view.kind == "map":
        _coasts(axes, view, view.cells[k] >= 0)
    axes.set(xlim=(view.x.start, view.x.end), ylim=(view.y.start, view.y.end), gid="field")


def _coasts(axes: Axes, view: View, used: np.ndarray) -> None:
    """Real ones if they are installed; otherwise the edge of the field's own mask."""
    if (points := coastlines(view.x.end - view.x.start < 100)) is not None:
        for turn in range(math.floor((view.x.start + 180) / 360), math.ceil((view.x.end + 180) / 360)):
            axes.plot(points[:, 0] + 360 * turn, points[:, 1], **line(COAST, 0.5))
    elif not used.all():
        axes.contour(view.across, view.up, used, [0.5], colors=COAST, linewidths=0.5)


@styled
def lines_figure(label: str, view: View, lines: Sequence[Line], limits: Limits | None = None) -> Figure:
    """A tile for each slice, with the lines drawn in order. `label` is that of their values' axis."""
    figure, parts = _line_tiles(view, len(view.labels))
    for k, tile in enumerate(parts):
        _draw_lines(tile, view, k, view.labels[k], label, lines, limits)
    legend(parts[0], 10, 4, {each.label: each.look for each in lines if each.label})
    return figure


def _line_panels(name: str, view: View, panels: Sequence[Panel]) -> Figure:
    """As `field_figure`, for a field that has no second dimension to colour."""
    figure, parts = _line_tiles(view, len(panels) * len(view.labels), len(panels))
    for place, tile in enumerate(parts):
        k, panel = place // len(panels), panels[place % len(panels)]
        lines = [Line("", panel.cells, line(BLUE))]
        if panel.signed:
            lines.insert(0, Line("", np.zeros_like(panel.cells), line(GREY, 1)))
        title = ", ".join(filter(None, [panel.title, view.labels[k]]))
        _draw_lines(tile, view, k, title, with_units(name, panel.units), lines)
    return figure


def _line_tiles(view: View, count: int, abreast: int = 2) -> tuple[Figure, list[SubFigure]]:
    """Profiles are tall and narrow."""
    if view.kind == "profile":
        columns, height = (3 if count % 4 else 4), 380
    else:
        columns, height = (3 if abreast == 3 else 2), 300
    return tiles(PAGE_WIDTH / columns, height, count, columns)


def _draw_lines(
    tile: SubFigure,
    view: View,
    k: int,
    title: str,
    label: str,
    lines: Sequence[Line],
    limits: Limits | None = None,
) -> None:
    """Slice `k`. A value between two gaps would not show in a line, so it gets a dot or a bar."""
    upright, head = view.kind == "profile", 24
    if any(each.label for each in lines):  # room for the legend
        head = (58 if upright else 40) + (16 if title else 0)
    box = (68, head, tile.bbox.width - 90, tile.bbox.height - head - 42)
    values = [view.values(each.cells, k).reshape(-1, len(view.across)) for each in lines]
    scale = replace(Axis.around(*values) if limits is None else Axis(*limits), label=label)
    axes = add_axes(tile, box, *((scale, view.x) if upright else (view.x, scale)), title)
    axes.set_gid("field")

    def plot(places: np.ndarray, heights: np.ndarray, look: Style) -> None:
        axes.plot(*((heights, places) if upright else (places, heights)), **look)

    for each, rows in zip(lines, values, strict=True):
        places = view.across
        if view.separate:  # named things have nothing between them, so each gets a short level line
            places, rows = np.add.outer(places, [-0.3, 0.3, np.nan]).ravel(), np.repeat(rows, 3, axis=1)
        padded = np.pad(rows, ((0, 0), (1, 1)), constant_values=np.nan)
        alone = np.isfinite(rows) & np.isnan(padded[:, :-2]) & np.isnan(padded[:, 2:])
        if "facecolor" in each.look:
            fill = axes.fill_betweenx if upright else axes.fill_between
            fill(places, *rows, **each.look)
            bars = axes.hlines if upright else axes.vlines
            low, high = rows[:, alone[0]]
            bars(places[alone[0]], low, high, colors=each.look["facecolor"], linewidth=8, zorder=1)
        else:  # one line with gaps is far quicker than a line for each run
            plot(np.tile(np.append(places, np.nan), len(rows)), padded[:, 1:].ravel(), each.look)
            if alone.any():
                dot = symbol(each.look["color"], 2 * each.look["linewidth"])
                plot(places[np.nonzero(alone)[1]], rows[alone], dot)
