"""What all figures share: their look, their layout, and how they are saved.

Figures have 72 dots to the inch, so a point is one pixel of the page. Axes are put at fixed places: a layout
engine would measure every label once more, and the sliders must know where to paint.
"""

import io
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, wraps
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colorizer import Colorizer, ColorizingArtist
from matplotlib.colors import Colormap, ListedColormap, to_rgba, to_rgba_array
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.textpath import text_to_path
from numpy.typing import ArrayLike
from PIL import Image

from nroy.report.wording import number, short
from nroy.storage.files import write_bytes

PAGE_WIDTH = 1200
SCALE = 2  # a file's pixels to one of the page's, to stay sharp on dense screens
Box = tuple[float, float, float, float]  # left, top, width and height, in the page's pixels
Style = dict[str, Any]  # keywords of `Axes.plot`; or of a patch, if it has a `facecolor`

# Okabe and Ito's colours, and three colour maps, are all safe for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, AMBER, SKY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
PALE_BLUE, PALE_AMBER = "#c6dfee", "#fbe3b0"
FAINT, PALE, GREY, DIM, INK = "#f0f0f0", "#d1d1d1", "#a3a3a3", "#666666", "#1a1a1a"
SERIES = (BLUE, ORANGE, GREEN, PINK, AMBER, SKY, INK)


def _stepped(name: str, steps: int, start: float = 0) -> Colormap:
    """Few steps keep files small. An odd number puts zero in the middle of one."""
    return ListedColormap(mpl.colormaps[name](np.linspace(start, 1, steps))).with_extremes(bad=PALE)


SIGNED, PLAIN = _stepped("RdBu_r", 41), _stepped("viridis", 40)
DENSITY = _stepped("Blues", 32, start=0.1)  # so that none is as white as the page

_LOOK = {
    "figure.dpi": 72,
    "font.size": 11,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titley": 1.0,  # otherwise each title is placed by measuring every tick
    "legend.frameon": False,
    "legend.borderpad": 0,
    "legend.borderaxespad": 0,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.4,
    "legend.labelspacing": 0.4,
    "xtick.color": DIM,
    "ytick.color": DIM,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}
_LETTER = 7  # the width of a digit at that size

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def styled(draw: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Draws with the report's look, whatever the user's matplotlibrc says, and leaves theirs as it was."""

    @wraps(draw)
    def in_style(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with style.context(["default", _LOOK]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's text has the name in full
            return draw(*arguments, **keywords)

    return in_style


def line(colour: str, width: float = 1.5, dashed: bool = False) -> Style:
    return {"color": colour, "linewidth": width, "linestyle": (0, (5 / width, 3 / width)) if dashed else "-"}


def symbol(colour: str, size: float, marker: str = "o", **more: Any) -> Style:
    edge = 1.3 if marker == "x" else 0
    return {"color": colour, "markersize": size, "marker": marker, "linestyle": "", "mew": edge} | more


def ring(colour: str, size: float) -> Style:
    return symbol(colour, size, mfc="none", mew=1.3)


def band(colour: str) -> Style:
    return {"facecolor": colour, "linewidth": 0}


_ON_TOP = {"mec": INK, "mew": 1, "zorder": 5}
MARKS = {  # their shapes differ, so that no figure relies on colour alone
    "default": symbol(AMBER, 9, "s", **_ON_TOP),
    "best": symbol(ORANGE, 9, "D", **_ON_TOP),
    "truth": symbol("white", 16, "*", **_ON_TOP),
}


def mark(axes: Axes, x: ArrayLike, y: ArrayLike, look: Style) -> None:
    """Symbols that are drawn whole even on the edge, and not at all beyond it."""
    points = np.column_stack([x, y])
    shares = axes.transLimits.transform(axes.transScale.transform(points))
    axes.plot(*points[np.all(np.abs(shares - 0.5) <= 0.5 + 1e-6, axis=1)].T, **look, clip_on=False)


def literal(words: str) -> str:
    """Users' names stay text: between two dollar signs, Matplotlib would read mathematics."""
    return " ".join(words.split()).replace("$", r"\$")


def _width(words: str, size: float = 11, weight: str = "normal") -> float:
    font = FontProperties(size=size, weight=weight)
    return text_to_path.get_text_width_height_descent(words, font, ismath=False)[0]


def fitted(words: str, room: float, size: float = 11, weight: str = "normal") -> tuple[str, float]:
    """Words and a font size that fit: shrunk a little, and then cut in the middle."""
    words = " ".join(words.split())
    while len(words) > max(4, room / size) and _width(words, size, weight) > room:
        words, size = (words, size - 1) if size > 10 else (short(words, len(words) - 2), size)
    return literal(words), size


@dataclass(frozen=True)
class Axis:
    """What an axis spans and is called. `start` is at the left or the bottom, and may be the greater."""

    start: float
    end: float
    label: str = ""
    log: bool = False
    names: Mapping[Any, str] | None = None  # ticks by value, in place of round numbers
    whole: bool = False  # ticks only at whole numbers

    @classmethod
    def around(cls, *values: ArrayLike, label: str = "", log: bool = False) -> "Axis":
        """With a margin. Logarithmic if that is allowed and they span more than a factor of 8."""
        found = np.concatenate([np.ravel(each) for each in values]).astype(float)
        found = found[np.isfinite(found)]
        low, high = (found.min(), found.max()) if len(found) else (0.0, 1.0)
        if log and 0 < 8 * low < high:
            return cls(low / (margin := (high / low) ** 0.05), high * margin, label, True)
        margin = 0.05 * (high - low or abs(high) or 1.0)
        return cls(low - margin, high + margin, label)

    def share(self, values: ArrayLike) -> np.ndarray:
        """Where values lie: 0 at the start, and 1 at the end."""
        values = np.asarray(values, float)
        if self.log:
            return np.log(np.maximum(values, 1e-300) / self.start) / np.log(self.end / self.start)
        return (values - self.start) / (self.end - self.start)

    def value(self, shares: np.ndarray) -> np.ndarray:
        """The inverse of `share`."""
        if self.log:
            return self.start * (self.end / self.start) ** shares
        return self.start + shares * (self.end - self.start)


def ticks_of(axis: Axis, length: float, across: bool) -> dict[float, str]:
    """Labels by value: as many as have room, each with its whole value and no offset to add."""
    (low, high), most = sorted((axis.start, axis.end)), max(4, int(length / (70 if across else 45)))
    if axis.names is not None:
        names = axis.names
    elif axis.log and high > 8 * low:
        decades = np.log10(high / low)
        firsts = (1,) if decades > max(2, most / 2) else (1, 3) if decades > most / 3 else (1, 2, 5)
        values = ticker.LogLocator(subs=firsts, numticks=99).tick_values(low, high)
        names = {each: number(each) for each in values}
    else:
        values = ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=axis.whole).tick_values(low, high)
        names = {each: number(each if abs(each) > 1e-9 * (high - low) else 0, 10) for each in values}
    inside = sorted(each for each in names if -1e-3 < axis.share(each) < 1 + 1e-3)
    room = 6 + _LETTER * max((len(names[each]) for each in inside), default=0) if across else 13
    gaps = (np.abs(np.diff(length * axis.share(inside[::k]))) for k in range(1, len(inside)))
    step = next((k for k, gap in enumerate(gaps, 1) if gap.min() >= room), len(inside) + 1)
    return {each: names[each] for each in inside[::step]}


def set_ticks(target: mpl.axis.Axis, ticks: Mapping[float, str]) -> None:
    """Unlike Matplotlib's own method, this makes no Tick until it is drawn."""
    target.set_major_locator(ticker.FixedLocator(list(ticks)))
    target.set_major_formatter(ticker.FixedFormatter([literal(each) for each in ticks.values()]))
    target.set_minor_locator(ticker.NullLocator())


class _Shown(Figure):
    """A notebook shows a plain Figure only once pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def tiles(width: float, height: float, count: int = 1, columns: int = 1) -> tuple[Figure, list[SubFigure]]:
    """A figure of equal tiles in rows. A narrow page shows them one under another."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _Shown((round(width) * columns / 72, round(height) * rows / 72))
    grid = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subfigure(grid[k], frameon=False) for k in range(count)]


def _rectangle(tile: SubFigure, box: Box) -> tuple[float, float, float, float]:
    (left, top, width, height), (across, up) = box, tile.bbox.size
    return left / across, 1 - (top + height) / up, width / across, height / up


def add_axes(tile: SubFigure, box: Box, x: Axis, y: Axis, title: str = "", ticks: str = "xy") -> Axes:
    """Axes at a place in a tile. Only those in `ticks` get ticks and a label, which are most of the cost."""
    axes = tile.add_axes(_rectangle(tile, box))
    if x.log or y.log:
        axes.set(xscale="log" if x.log else "linear", yscale="log" if y.log else "linear")
    axes.set_xlim(x.start, x.end)
    axes.set_ylim(y.start, y.end)
    for name, target, axis, length in (("x", axes.xaxis, x, box[2]), ("y", axes.yaxis, y, box[3])):
        target.set_visible(name in ticks)
        if target.get_visible():
            set_ticks(target, ticks_of(axis, length, across=name == "x"))
            words, size = fitted(axis.label, length + 10)
            target.set_label_text(words, fontsize=size)
    axes.xaxis.set_label_coords(0.5, -21 / box[3])
    if not y.label:
        axes.yaxis.set_label_coords(0, 0.5)  # or its place would be measured all the same
    if title:
        words, size = fitted(title, box[2] + 12, 12, "bold")
        axes.set_title(words, fontsize=size)
    return axes


def write(tile: SubFigure, x: float, y: float, words: str, size: float = 13, weight: str = "bold") -> None:
    """A line of text that starts at `x` and is centred on `y`."""
    words, size = fitted(words, tile.bbox.width - x - 4, size, weight)
    tile.text(*_rectangle(tile, (x, y, 0, 0))[:2], words, fontsize=size, weight=weight, va="center")


def legend(tile: SubFigure, x: float, y: float, entries: Mapping[str, Style]) -> None:
    """With its top left corner here, in as many columns as the tile has room for."""
    if not entries:
        return
    room = tile.bbox.width - x
    widths = np.array([_width(label) + 40 for label in entries])
    columns = max(
        (
            k
            for k in range(1, len(entries) + 1)
            if sum(part.max() for part in np.array_split(widths, k)) <= room + 10
        ),
        default=1,
    )
    handles = [Patch(**each) if "facecolor" in each else Line2D([], [], **each) for each in entries.values()]
    labels = [fitted(label, room - 30)[0] for label in entries]
    corner = _rectangle(tile, (x, y, 0, 0))[:2]
    tile.legend(handles, labels, loc="upper left", bbox_to_anchor=corner, ncols=columns)


def colour_bar(
    tile: SubFigure, box: Box, colours: Colorizer, label: str, values: np.ndarray | None = None
) -> None:
    """An end is pointed if some of `values` lie beyond it, and so have its colour."""
    low, high = colours.get_clim()
    slack = 1e-9 * (high - low)
    below = values is not None and np.nanmin(values) < low - slack
    above = values is not None and np.nanmax(values) > high + slack
    extend: Literal["both", "min", "max", "neither"] = "neither"
    if below or above:
        extend = "both" if below and above else "min" if below else "max"
    axes = tile.add_axes(_rectangle(tile, box))
    words, size = fitted(label, tile.bbox.width - 20 if box[2] > 0.6 * tile.bbox.width else box[2] + 30)
    bar = tile.colorbar(
        ColorizingArtist(colours), cax=axes, orientation="horizontal", extend=extend, extendfrac=0.035
    )
    bar.set_label(words, fontsize=size)
    set_ticks(axes.xaxis, ticks_of(Axis(low, high), box[2], across=True))
    axes.xaxis.set_label_coords(0.5, -21 / box[3])
    axes.yaxis.set_visible(False)


@styled
def pixels(figure: Figure) -> Image.Image:
    """Drawn once, at `SCALE` times the page's size."""
    figure.set_dpi(72 * SCALE)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba()))
    figure.set_dpi(72)
    if to_rgba(figure.get_facecolor())[3] < 1:
        return image
    return image.convert("RGB").quantize(palette=_palette(), dither=Image.Dither.NONE)


@cache
def _palette() -> Image.Image:
    """The colours above, with tints for smooth edges. It halves a file's size, and the time to write it."""
    maps = [each(np.arange(each.N))[:, :3] for each in (SIGNED, PLAIN, DENSITY)]
    named = to_rgba_array([*SERIES, PALE_BLUE, PALE_AMBER, FAINT, PALE, GREY, DIM])[:, :3]
    tints = [1 - share * (1 - named[: len(SERIES)]) for share in np.arange(1, 10) / 10]
    greys = np.outer(np.linspace(0, 1, 32), np.ones(3))
    image = Image.new("P", (1, 1))
    image.putpalette(np.round(255 * np.vstack([greys, *maps, named, *tints])).astype(np.uint8).tobytes())
    return image


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    pixels(figure).save(buffer, "png", compress_level=4, dpi=(96 * SCALE,) * 2)
    return buffer.getvalue()


def save(figure: Figure, path: str | Path) -> None:
    write_bytes(path, png(figure))
