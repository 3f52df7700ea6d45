"""Fields drawn as their grid asks: maps and sections in colour, series and profiles as lines."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nroy.report.coasts import coastlines
from nroy.report.sheet import PAGE_WIDTH, SCALE, Axis, Box, Plot, Sheet
from nroy.report.style import BLUE, CLEAR, GREY, INK, PALE_AMBER, PLAIN, SIGNED, Mark
from nroy.report.views import View

Limits = tuple[float, float]


@dataclass(frozen=True)
class Panel:
    title: str
    cells: np.ndarray
    units: str = ""
    signed: bool = False  # about zero
    limits: Limits | None = None


def limits_of(*fields: np.ndarray, signed: bool = False) -> Limits:
    """Of a colour scale, leaving out the few most extreme cells."""
    values = np.concatenate([each.ravel()[:: 1 + each.size // 50_000] for each in fields])
    low, high = np.quantile(values, [0.005, 0.995])
    if low == high:
        low, high = min(map(np.min, fields)), max(map(np.max, fields))
    reach = float(max(abs(low), abs(high))) or 1.0
    return (-reach, reach) if signed else (low, high) if low < high else (low - reach / 2, high + reach / 2)


def field_figure(
    view: View, panels: Sequence[Panel], blank: list[Box] | None = None, width: float = 0
) -> Sheet:
    """A tile for each panel, with the slices one under another.

    Given `blank`, the fields are left transparent for a page to paint, and their boxes are added to it.
    """
    if view.is_line:
        lines = [Line(each.title, each.cells, Mark("line", BLUE, 1.5)) for each in panels]
        return lines_figure(view, panels[0].units, lines) if len(lines) == 1 else _line_panels(view, panels)
    large = len(view.labels) <= (4 if view.kind == "map" else 1)
    columns = 2 if large and len(panels) == 4 else max(2, min(4, len(panels)))
    width, left = width or PAGE_WIDTH / columns, 40 if view.kind == "map" else 56
    inner, height = _size(view, width - left - 18)
    named, foot = 17 * bool(view.labels[0]), 24 + 14 * bool(view.x.label)
    step = named + height + 5
    sheet = Sheet(width, 26 + step * len(view.labels) + foot + 48, len(panels), columns)
    rows, across = view.pixels(SCALE * inner, SCALE * height)
    for tile, panel in enumerate(panels):
        x, y = sheet.corner(tile)
        ramp = SIGNED if panel.signed else PLAIN
        scale = Axis(*(panel.limits or limits_of(panel.cells, signed=panel.signed)), _units(panel.units))
        sheet.text(x + left, y + 13, panel.title, size=13, bold=True, room=width - left - 4)
        for k, label in enumerate(view.labels):
            box = (x + left, y + 26 + k * step + named, inner, height)
            sheet.text(box[0], box[1] - 9, label, room=inner)
            with sheet.plot(box, view.x, view.y, "xy" if k == len(view.labels) - 1 else "y") as plot:
                colours = ramp(scale.share(view.values(panel.cells, k)))
                if blank is not None:
                    blank.append(box)
                    colours[view.cells[k] >= 0] = CLEAR
                plot.image(colours[rows][:, across])
                if view.kind == "map":
                    _coasts(plot, view.cells[k][rows][:, across] >= 0 if (view.cells[k] < 0).any() else None)
        bar = min(inner, 340)
        sheet.colour_bar((x + left + (inner - bar) / 2, box[1] + height + foot + 3, bar, 10), ramp, scale)
    return sheet


def _units(units: str) -> str:
    return "" if units == "1" else units


def _size(view: View, room: float) -> tuple[int, int]:
    """A map keeps its shape, within reason."""
    if view.kind != "map":
        return round(room), round(min(0.6 * room, 240 if len(view.labels) == 1 else 150))
    middle = math.cos(math.radians(min(abs(view.y.start + view.y.end) / 2, 60)))
    shape = np.clip((view.y.end - view.y.start) / (view.x.end - view.x.start) / middle, 0.2, 1.5)
    height = min(shape * room, 0.7 * room)
    return round(height / shape), round(height)


def _coasts(plot: Plot, used: np.ndarray | None) -> None:
    """Real ones if they are installed; otherwise the edge of the field's own mask, given at every pixel."""
    if (points := coastlines(plot.x.end - plot.x.start < 100)) is not None:
        for turn in range(math.floor((plot.x.start + 180) / 360), math.ceil((plot.x.end + 180) / 360)):
            plot.line(points[:, 0] + 360 * turn, points[:, 1], Mark("line", INK - 3, 0.5))
    elif used is not None:
        edge = (used[1:, 1:] != used[:-1, 1:]) | (used[1:, 1:] != used[1:, :-1])
        plot.sheet.pen.point(np.argwhere(edge)[:, ::-1].ravel().tolist(), INK - 3)


@dataclass(frozen=True)
class Line:
    """One line or many, (..., cells). A `band` has two: its lower and upper edges."""

    label: str
    cells: np.ndarray
    mark: Mark


def error_band(centre: np.ndarray, error_sd: np.ndarray) -> Line:
    return Line("error, ±2 sigma", centre + np.outer([-2, 2], error_sd), Mark("band", PALE_AMBER))


def lines_figure(
    view: View,
    units: str,
    lines: Sequence[Line],
    limits: Limits | None = None,
    blank: list[Box] | None = None,
) -> Sheet:
    """A tile for each slice, with the lines drawn in order. `blank` is as for `field_figure`."""
    sheet = _line_sheet(view, len(view.labels))
    for k in range(len(view.labels)):
        box = _draw_lines(sheet, k, view, k, view.labels[k], units, lines, limits, blank is not None)
        if blank is not None:
            blank.append(box)
    x, y = sheet.corner(0)
    entries: Mapping[str, Mark] = {line.label: line.mark for line in lines if line.label}
    sheet.legend(x + 10, y + 10, entries, sheet.tile[0] - 14)
    return sheet


def _line_panels(view: View, panels: Sequence[Panel]) -> Sheet:
    sheet = _line_sheet(view, len(panels) * len(view.labels), len(panels))
    for tile in range(sheet.tiles):
        k, panel = tile // len(panels), panels[tile % len(panels)]
        title = ", ".join(filter(None, [panel.title, view.labels[k]]))
        lines = [Line("", 0 * panel.cells, Mark("line", GREY, 1))] * panel.signed
        lines.append(Line("", panel.cells, Mark("line", BLUE, 1.5)))
        _draw_lines(sheet, tile, view, k, title, panel.units, lines)
    return sheet


def _line_sheet(view: View, tiles: int, columns: int = 2) -> Sheet:
    columns = (4 if tiles % 4 == 0 else 3) if view.kind == "profile" else 3 if columns == 3 else 2
    return Sheet(
        PAGE_WIDTH / columns,
        380 if view.kind == "profile" else 300,
        tiles,
        columns,
    )


def _draw_lines(
    sheet: Sheet,
    tile: int,
    view: View,
    k: int,
    title: str,
    units: str,
    lines: Sequence[Line],
    limits: Limits | None = None,
    clear: bool = False,
) -> Box:
    (left, top), (width, height) = sheet.corner(tile), sheet.tile
    head = (
        24 if not any(line.label for line in lines) else 40 + 18 * (view.kind == "profile") + 16 * bool(title)
    )
    box = (left + 68, top + head, width - 90, height - head - 42)
    values = [view.values(line.cells, k).reshape(-1, len(view.across)) for line in lines]
    scale = replace(Axis.around(*values) if limits is None else Axis(*limits), label=_units(units))
    separate = view.separate
    sheet.text(box[0], box[1] - 11, title, size=12, bold=True, room=box[2] + 18)
    with sheet.plot(box, view.x, scale, turned=view.kind == "profile") as plot:
        if clear:
            plot.image(np.full((1, 1), CLEAR, np.uint8))
        for line, rows in zip(lines, values, strict=True):
            if line.mark.shape == "band":
                _band(plot, view.across, rows, line.mark.colour, separate)
                continue
            for row in rows:
                mark = line.mark
                if separate:  # named things have nothing between them
                    x = np.add.outer(view.across, [-0.3, 0.3, np.nan]).ravel()
                    plot.line(x, np.repeat(row, 3), mark)
                else:
                    plot.line(view.across, row, mark)
                    alone = np.isnan(np.append(np.nan, row[:-1])) & np.isnan(np.append(row[1:], np.nan))
                    plot.dots(view.across[alone], row[alone], Mark("dot", mark.colour, mark.size))
    return box


def _band(plot: Plot, x: np.ndarray, edges: np.ndarray, colour: int, separate: bool) -> None:
    known = np.flatnonzero(np.isfinite(edges).all(0))
    for part in np.split(known, np.flatnonzero((np.diff(known) > 1) | separate) + 1):
        if len(part) == 1:
            reach = 0.4 * np.diff(x).min()
            plot.block(x[part[0]] + np.array([-reach, reach]), edges[:, part[0]], colour)
        elif len(part):
            outline = np.append(x[part], x[part[::-1]]), np.append(edges[0, part], edges[1, part[::-1]])
            plot.area(*outline, colour)
