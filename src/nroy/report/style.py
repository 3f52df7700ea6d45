"""What all figures share."""

import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from nroy.storage.files import write_bytes

BLUE, ORANGE, GREEN, PINK, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#d9d9d9"  # Okabe and Ito
SERIES = (BLUE, ORANGE, GREEN, PINK, "#e69f00", "#56b4e9", "#000000")

mpl.rcParams.update(
    {
        "text.parse_math": False,  # a name such as a$b_c is text
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.titley": 1.0,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
        "axes.prop_cycle": f"cycler(color={SERIES})",
        "legend.frameon": False,
        "figure.dpi": 100,
    }
)


def panels(
    rows: int, columns: int, size: tuple[float, float], margins: tuple[float, ...] = (0.7, 0.25, 0.5, 0.35)
) -> tuple[Figure, Any]:
    """A grid of axes, flattened. One panel has `size` and `margins` (left, right, bottom, top) in inches.

    Fixed margins, since automatic layout would draw every figure twice.
    """
    (width, height), (left, right, bottom, top) = size, margins
    figure = Figure((columns * width, rows * height))
    FigureCanvasAgg(figure)
    box = np.array([left, bottom, width - left - right, height - bottom - top])
    inches = np.tile(figure.get_size_inches(), 2)
    corners = [
        (column * width, (rows - 1 - row) * height, 0, 0) for row in range(rows) for column in range(columns)
    ]
    return figure, [figure.add_axes(tuple((box + corner) / inches)) for corner in corners]


def short(name: str, width: int = 24) -> str:
    return name if len(name) <= width else name[: width - 1] + "…"


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width)


def log_scale(axes: Any, which: str = "y", decades_only: bool = False) -> None:
    """With plain numbers for labels, which need no mathematical text."""
    axis = getattr(axes, f"{which}axis")
    if axis.get_data_interval()[1] < 4 * axis.get_data_interval()[0] and axes.get_autoscaley_on():
        return  # so narrow a range reads better as it is
    getattr(axes, f"set_{which}scale")("log")
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(
        LogLocator(
            subs=(
                (1,)
                if high > (10 if decades_only else 100) * low
                else (1, 2, 5)
                if high > 4 * low
                else range(1, 10)
            )
        )
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def save(figure: Figure, path: str | Path) -> None:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.canvas.print_png(buffer, pil_kwargs={"compress_level": 3})  # type: ignore[attr-defined]
    write_bytes(path, buffer.getvalue())
