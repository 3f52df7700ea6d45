"""Figures, drawn with Pillow: a report can have a thousand labels, and Matplotlib is slow over each.

Lengths are in the page's pixels, from the top left. Files have twice as many, to stay sharp in print.
"""

import io
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from nroy.report.style import CLEAR, DIM, GREY, INK, WHITE, Mark, Ramp, number, palette
from nroy.storage.files import write_bytes

SCALE = 2
PAGE_WIDTH = 1200
Box = tuple[float, float, float, float]  # left, top, width, height
_PALETTE = palette().tobytes()


@cache
def _font(size: float, bold: bool) -> ImageFont.FreeTypeFont:
    path = Path(mpl.get_data_path(), "fonts", "ttf", f"DejaVuSans{'-Bold' * bold}.ttf")
    return ImageFont.truetype(path, SCALE * size, layout_engine=ImageFont.Layout.BASIC)


def text_width(words: str, size: float = 11, bold: bool = False) -> float:
    return _font(size, bold).getlength(words) / SCALE


@dataclass(frozen=True)
class Axis:
    """`start` is at the left or the bottom, and may be the greater."""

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
            return np.log(np.maximum(values, 1e-300) / self.start) / math.log(self.end / self.start)
        return (values - self.start) / (self.end - self.start)

    def value(self, shares: np.ndarray) -> np.ndarray:
        if self.log:
            return self.start * (self.end / self.start) ** shares
        return self.start + shares * (self.end - self.start)

    def ticks(self, length: float, across: bool) -> list[tuple[float, str]]:
        """Places along a length, and labels that do not overlap."""
        names = (
            self.names
            if self.names is not None
            else self._round(max(4, int(length / (50 if across else 32))))
        )
        places = length * self.share(list(names))
        ticks = sorted(
            (place, name)
            for place, name in zip(places, names.values(), strict=True)
            if -0.1 < place < length + 0.1
        )
        room = max((text_width(name) + 11 for _, name in ticks), default=0) if across else 13
        for step in range(1, len(ticks)):
            if np.diff([place for place, _ in ticks[::step]]).min() >= room:
                return ticks[::step]
        return ticks[:1]

    def _round(self, most: int) -> dict[float, str]:
        low, high = sorted((self.start, self.end))
        if self.log and high > 8 * low:
            decades = math.log10(high / low)
            powers = np.arange(
                math.floor(math.log10(low)), math.log10(high) + 1, float(math.ceil(decades / (most + 1)))
            )
            firsts = (
                (1,) if decades > most / 2 and decades > 2 else (1, 3) if decades > most / 3 else (1, 2, 5)
            )
            return {value: number(value) for value in np.outer(10**powers, firsts).ravel()}
        values = np.array(MaxNLocator(most, steps=[1, 2, 5, 10], integer=self.whole).tick_values(low, high))
        values[np.abs(values) < 1e-9 * (high - low)] = 0
        return {value: number(value, 10) for value in values}


class Sheet:
    """Equal tiles in rows. A narrow page shows them one under another."""

    def __init__(self, width: float, height: float, tiles: int = 1, columns: int = 1) -> None:
        self.tile, self.tiles, self.columns = (round(width), round(height)), tiles, min(columns, tiles)
        self.size = (self.tile[0] * self.columns, self.tile[1] * -(-tiles // self.columns))
        self.image = Image.new("L", (SCALE * self.size[0], SCALE * self.size[1]), WHITE)
        self.pen = ImageDraw.Draw(self.image)

    def corner(self, tile: int) -> tuple[int, int]:
        return tile % self.columns * self.tile[0], tile // self.columns * self.tile[1]

    def text(
        self,
        x: float,
        y: float,
        words: str,
        anchor: str = "lm",
        size: float = 11,
        bold: bool = False,
        ink: int = INK,
        room: float = math.inf,
    ) -> None:
        """On white. `anchor` is l, m or r, then m. Words that need more than `room` are shrunk, then cut."""
        words = " ".join(words.split())
        while text_width(words, size, bold) > room and len(words) > 4:
            half = len(words) // 2
            size, words = (
                (size - 1, words) if size > 10 else (size, f"{words[: half - 1]}…{words[half + 1 :]}")
            )
        self.pen.text((round(SCALE * x), round(SCALE * y)), words, ink, _font(size, bold), anchor)

    def text_upwards(self, x: float, y: float, words: str, room: float) -> None:
        strip = Sheet(room, 16)
        strip.text(room / 2, 8, words, "mm", room=room)
        turned = strip.image.transpose(Image.Transpose.ROTATE_90)
        self.image.paste(turned, (round(SCALE * (x - 8)), round(SCALE * (y - room / 2))))

    def fill(self, box: Box, colour: int | None, edge: int | None = None) -> None:
        left, top, width, height = (SCALE * each for each in box)
        self.pen.rectangle((left, top, left + width, top + height), colour, edge, SCALE)

    def paste(self, box: Box, colours: np.ndarray) -> None:
        """Stretch an array of colours, top row first, over a box."""
        left, top, width, height = (round(SCALE * each) for each in box)
        image = Image.fromarray(colours).resize((width, height), Image.Resampling.NEAREST)
        self.image.paste(image, (left, top))

    def line(self, x: ArrayLike, y: ArrayLike, mark: Mark) -> None:
        """Broken where a value is missing."""
        points = SCALE * np.clip(np.column_stack(np.broadcast_arrays(x, y)), -1e4, 1e4)
        for part in np.split(points, np.flatnonzero(np.isnan(points).any(1))):
            part = part[~np.isnan(part).any(1)]
            if len(part) > 1 and mark.shape == "dashes":
                along = np.append(0, np.cumsum(np.hypot(*np.diff(part, axis=0).T)))
                ends = np.arange(0, along[-1], 8 * SCALE)[:, None] + [0, 5 * SCALE]
                for dash in np.stack([np.interp(ends, along, each) for each in part.T], -1):
                    self.pen.line(dash.ravel().tolist(), mark.colour, round(SCALE * mark.size))
            elif len(part) > 1:
                self.pen.line(part.ravel().tolist(), mark.colour, round(SCALE * mark.size))

    def symbols(self, x: ArrayLike, y: ArrayLike, mark: Mark) -> None:
        points = SCALE * np.column_stack(np.broadcast_arrays(np.ravel(x), np.ravel(y)))
        r, outline = SCALE * mark.size, SCALE * mark.size * _OUTLINES.get(mark.shape, np.zeros((1, 2)))
        for a, b in points[np.isfinite(points).all(1)].tolist():
            if mark.shape == "dot":
                self.pen.ellipse((a - r, b - r, a + r, b + r), mark.colour)
            elif mark.shape == "ring":
                self.pen.ellipse((a - r, b - r, a + r, b + r), None, mark.colour, SCALE + 1)
            elif mark.shape == "cross":
                self.pen.line((a - r, b - r, a + r, b + r), mark.colour, SCALE + 1)
                self.pen.line((a - r, b + r, a + r, b - r), mark.colour, SCALE + 1)
            else:
                corners = np.add(outline, (a, b)).ravel().tolist()
                self.pen.polygon(corners, mark.colour)
                self.pen.line(corners + corners[:4], INK, SCALE, "curve")

    def legend(self, x: float, y: float, entries: Mapping[str, Mark], room: float) -> None:
        """In rows, from a first one centred on `y`."""
        at = 0.0
        for label, mark in entries.items():
            width = text_width(label) + 38
            if at and at + width - 12 > room:
                at, y = 0.0, y + 18
            if mark.shape == "band":
                self.fill((x + at, y - 5, 20, 10), mark.colour)
            elif mark.shape in ("line", "dashes"):
                self.line([x + at, x + at + 21], y, mark)
            else:
                self.symbols(x + at + 10, y, mark)
            self.text(x + at + 25, y, label, room=room - 25)
            at += width

    def colour_bar(self, box: Box, ramp: Ramp, axis: Axis) -> None:
        self.paste(box, ramp((np.arange(ramp.steps)[None] + 0.5) / ramp.steps))
        self.frame(box, axis, None)

    def frame(self, box: Box, x: Axis | None, y: Axis | None) -> None:
        """The edge of a box, with ticks and labels for the axes that are given."""
        left, top, width, height = box
        bottom, tick = top + height, Mark("line", DIM, 1)
        self.fill(box, None, GREY)
        if x:
            for place, name in x.ticks(width, True):
                self.line(left + place, [bottom, bottom + 4], tick)
                inset = max(0, text_width(name) / 2 - 4)  # to keep clear of a neighbour's
                self.text(left + min(max(place, inset), width - inset), bottom + 11, name, "mm")
            self.text(left + width / 2, bottom + 26, x.label, "mm", room=width + 10)
        if y:
            ticks = y.ticks(height, False)
            for place, name in ticks:
                self.line([left - 4, left], bottom - place, tick)
                self.text(left - 6, bottom - place, name, "rm")
            if y.label:
                widest = max((text_width(name) for _, name in ticks), default=0)
                self.text_upwards(max(8, left - widest - 18), top + height / 2, y.label, height + 8)

    @contextmanager
    def plot(self, box: Box, x: Axis, y: Axis, ticks: str = "xy", turned: bool = False) -> Iterator["Plot"]:
        """What is drawn on it is cut off at its edge, except for marks. If `turned`, x runs up."""
        plot = Plot(Sheet(*box[2:]), x, y, turned)
        x, y = (y, x) if turned else (x, y)
        yield plot
        self.image.paste(plot.sheet.image, (round(SCALE * box[0]), round(SCALE * box[1])))
        self.frame(box, x if "x" in ticks else None, y if "y" in ticks else None)
        for across, down, mark in plot.marks:
            self.symbols(box[0] + across, box[1] + down, mark)

    def png(self) -> bytes:
        buffer, image = io.BytesIO(), self.image.copy()
        image.putpalette(_PALETTE)
        image.save(buffer, "png", compress_level=4, transparency=CLEAR, dpi=(96 * SCALE,) * 2)
        return buffer.getvalue()

    def save(self, path: str | Path) -> None:
        write_bytes(path, self.png())


def _outline(corners: int, turn: float, *radii: float) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(corners) + turn) / corners
    return np.resize(radii, corners)[:, None] * np.column_stack([np.sin(angles), -np.cos(angles)])


_OUTLINES = {"square": _outline(4, 0.5, 1.41), "diamond": _outline(4, 0, 1), "star": _outline(10, 0, 1, 0.42)}


class Plot:
    """Drawing in the units of two axes."""

    def __init__(self, sheet: Sheet, x: Axis, y: Axis, turned: bool) -> None:
        self.sheet, self.x, self.y, self.turned = sheet, x, y, turned
        self.marks: list[tuple[np.ndarray, np.ndarray, Mark]] = []
        self._labelled: list[tuple[float, float]] = []

    def _places(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        width, height = self.sheet.tile
        shares = self.x.share(x).clip(-9, 9), self.y.share(y).clip(-9, 9)
        return width * shares[self.turned], height * (1 - shares[not self.turned])

    def image(self, colours: np.ndarray) -> None:
        self.sheet.paste((0, 0, *self.sheet.tile), colours)

    def line(self, x: ArrayLike, y: ArrayLike, mark: Mark) -> None:
        self.sheet.line(*self._places(x, y), mark)

    def dots(self, x: ArrayLike, y: ArrayLike, mark: Mark) -> None:
        self.sheet.symbols(*self._places(x, y), mark)

    def area(self, x: ArrayLike, y: ArrayLike, colour: int) -> None:
        self.sheet.pen.polygon((SCALE * np.column_stack(self._places(x, y))).ravel().tolist(), colour)

    def block(self, x: ArrayLike, y: ArrayLike, colour: int) -> None:
        """Between two values of each axis, which may be infinite."""
        self.area(np.take(x, [0, 1, 1, 0]), np.take(y, [0, 0, 1, 1]), colour)

    def label(self, x: float, y: float, words: str) -> None:
        """Beside a point, unless another is there."""
        across, down = map(float, self._places(x, y))
        if all(math.dist((across, down), other) > 11 for other in self._labelled):
            self._labelled.append((across, down))
            self.sheet.text(across + 7, down - 7, words)

    def mark(self, x: float, y: float, mark: Mark) -> None:
        """Drawn last and whole, if it is in view."""
        if all(-1e-6 <= share <= 1 + 1e-6 for share in (self.x.share(x), self.y.share(y))):
            self.marks.append((*self._places(x, y), mark))
