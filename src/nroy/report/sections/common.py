"""What several sections show in the same way."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

from matplotlib.figure import Figure

from nroy.report import page
from nroy.report.catalogue import catalogue
from nroy.report.drawing import save
from nroy.report.results import Output, Wave
from nroy.report.wording import breadth, number, parameter_title

_SIGNS = {"best": "◆", "default": "■", "truth": "○"}
# These are judgements.
MATTERS = 0.03  # the least total effect that counts
HARDLY_NARROWED = 0.9  # of a range, holding 95% of what is left
LITTLE_BOUGHT = 0.005  # of an RMSE, or of a chance
SHORT_TABLE = 16  # rows
_FIELDS_UNFOLDED = 4  # with more fields than this, each one's figures are folded away


class Figures:
    """The catalogue's figures as blocks of the page, and as files in figures/.

    Saving is two thirds of a figure's cost, so a pool of processes does that while the next is being made.
    """

    def __init__(self, wave: Wave, pool: Executor | None = None) -> None:
        self.folder, self.pool, self.drawings = wave.folder, pool, catalogue(wave)
        self.writing: list[Future[None]] = []

    def show(self, kind: str, field: str | None = None) -> list[page.Block]:
        """Nothing, if the wave has no such figure."""
        if not (drawing := self.drawings.get((kind, field))):
            return []
        figure, caption = drawing.draw()
        path = self.folder.file("figures", f"{drawing.name}.png")
        if self.pool:
            self.writing.append(self.pool.submit(save, figure, path))
        else:
            save(figure, path)
        return [figure_block(figure, "figures", f"{drawing.name}.png", caption=caption)]

    def slices(self, kind: str, output: Output) -> list[page.Block]:
        """The slices that are furthest from the observations, with the others folded under them."""
        blocks = self.show(kind, output.name)
        if others := self.show(f"{kind}_others", output.name):
            first, rest = (len(view.labels) for view in output.views)
            whole = first + rest == len(output.view.labels)
            blocks.append(page.fold(f"The other {rest}" if whole else f"{rest} more, evenly spread", *others))
        return blocks

    def finish(self) -> None:
        for each in self.writing:
            each.result()


def figure_block(figure: Figure, *path: str, caption: str) -> page.Block:
    """The image at `path`, with how the figure is tiled, so that a narrow page can take it apart."""
    block, tiles = page.image(*path, caption=caption), figure.subfigs
    if (columns := round(figure.bbox.width / tiles[0].bbox.width)) > 1:
        block["tiles"] = [len(tiles), columns]
    return block


def target_text(output: Output) -> str:
    """A metric's range, either end of which may be open, or its observed value and sigma."""
    if not output.range:
        return f"{number(output.maps.observations[0], 5)} ± {number(output.maps.error_sd[0])}"
    low, high = (number(end, 5) if math.isfinite(end) else "" for end in output.range)
    return f"{low} to {high}" if low and high else f"at least {low}" if low else f"at most {high}"


def parameter_cell(wave: Wave, name: str) -> str | page.Cell:
    """The name that the model knows, with any label and units under it."""
    title = parameter_title(wave.space, name)
    return name if title == name else page.Cell(text=name, note=title.removeprefix(f"{name} "))


def is_idle(wave: Wave, j: int) -> bool:
    """One with a small effect still matters if the observations narrow it, or its change buys something."""
    name = wave.space.names[j]
    left = wave.summary.get("parameters", {}).get(name)
    bought = max(map(abs, wave.bought.get(name, {}).values()), default=0)
    narrowed = left is not None and breadth(left) < HARDLY_NARROWED
    return bool(wave.influence[j] < MATTERS and bought < LITTLE_BOUGHT and not narrowed)


def by_influence(wave: Wave) -> list[int]:
    """The parameters, with the most influential first if they are many."""
    order = list(range(len(wave.space)))
    if len(order) > SHORT_TABLE:
        order.sort(key=lambda j: (is_idle(wave, j), -wave.influence[j]))
    return order


def marks_key(kinds: Iterable[str]) -> str:
    """The heading of a column of tracks."""
    return ", ".join(f"{_SIGNS[kind]}\N{NO-BREAK SPACE}{kind}" for kind in kinds)


def long_table(
    caption: str, header: Sequence[str | None], rows: list[list[Any]], first: int, rest: str
) -> list[page.Block]:
    """If it is long, what follows its `first` rows is folded away, and described as `rest`."""
    first = max(first, 5)
    if len(rows) <= max(SHORT_TABLE, first + 2):
        return [page.table(caption, header, rows)]
    folded = page.fold(f"The other {len(rows) - first}, {rest}", page.table("", header, rows[first:]))
    return [page.table(caption, header, rows[:first]), folded]


def titled(wave: Wave, output: Output, blocks: list[page.Block]) -> list[page.Block]:
    """A field's part of a section."""
    if len(wave.gridded) > _FIELDS_UNFOLDED:
        return [page.fold(output.label, *blocks)]
    return [page.heading(output.label), *blocks]
