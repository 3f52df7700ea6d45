"""What several sections show in the same way."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from nroy.maths.space import Space, Value
from nroy.report import page, verdict
from nroy.report.results import Figures, Output, Wave
from nroy.report.sheet import Sheet
from nroy.report.style import digits_for, number
from nroy.report.views import View

_SIGNS = {"best": "◆", "default": "■", "truth": "○"}
MATTERS = 0.03  # the least total effect that counts
HARDLY_NARROWED = 0.9  # of a range, holding 95% of what is left
SHORT_TABLE = 16  # rows
FIELDS_UNFOLDED = 4  # with more fields than this, each one's figures are folded away


def value_text(space: Space, name: str, value: Value) -> str:
    """A parameter's value, to about a thousandth of its range."""
    if (
        isinstance(value, bool | str)
        or name not in space.names
        or space.discrete[j := space.names.index(name)]
    ):
        return str(value).lower() if isinstance(value, bool) else str(value)
    return number(
        value,
        3
        if space.log[j] and space.upper[j] > 2 * space.lower[j]
        else digits_for(value, space.upper[j] - space.lower[j]),
    )


def range_text(space: Space, j: int) -> str:
    """The values that a parameter started with."""
    if categories := space.categories.get(space.names[j]):
        return ", ".join(map(str, categories))
    ends = space.lower[j], space.upper[j]
    return (
        " to ".join(number(end, digits_for(end, (ends[1] - ends[0]) / 10)) for end in ends)
        + ", log" * space.log[j]
    )


def target_text(output: Output) -> str:
    """A metric's range, either end of which may be open, or its observed value and sigma."""
    if not output.range:
        return f"{number(output.maps.observations[0], 5)} ± {number(output.maps.error_sd[0])}"
    low, high = (number(end, 5) if math.isfinite(end) else "" for end in output.range)
    return f"{low} to {high}" if low and high else f"at least {low}" if low else f"at most {high}"


def is_idle(wave: Wave, j: int) -> bool:
    """A parameter with a small effect still matters if the observations are sharp enough to narrow it."""
    left = wave.summary.get("parameters", {}).get(wave.space.names[j])
    return bool(wave.influence[j] < MATTERS and (left is None or verdict.breadth(left) >= HARDLY_NARROWED))


def by_influence(wave: Wave) -> list[int]:
    """The parameters, with the most influential first if they are many."""
    order = range(len(wave.space))
    return sorted(
        order, key=lambda j: (is_idle(wave, j), -wave.influence[j]) if len(order) > SHORT_TABLE else j
    )


def marks_key(kinds: Iterable[str]) -> str:
    """The heading of a column of tracks."""
    return ", ".join(f"{_SIGNS[kind]}\N{NO-BREAK SPACE}{kind}" for kind in kinds)


def for_every_slice(
    output: Output, figures: Figures, kind: str, draw: Callable[[View], Sheet], caption: str
) -> list[page.Block]:
    """A figure of the slices that are furthest from the observations, with the others folded under it."""
    first, *others = output.views
    total, name = len(output.view.labels), f"{output.name}_{kind}"
    if not others:
        return [figures.add(name, draw(first), caption)]
    shown = len(others[0].labels)
    title = f"The other {shown}" if len(first.labels) + shown == total else f"{shown} more, evenly spread"
    return [
        figures.add(
            name, draw(first), f"{caption} Of {total} slices, these are furthest from the observations."
        ),
        page.fold(title, figures.add(f"{name}_others", draw(others[0]), "On the same scales.")),
    ]


def long_table(
    caption: str, header: list[str], rows: list[list[Any]], first: int, rest: str
) -> list[page.Block]:
    """If it is long, what follows its `first` rows is folded away, and described as `rest`."""
    first = max(first, 5)
    if len(rows) <= max(SHORT_TABLE, first + 2):
        return [page.table(caption, header, rows)]
    folded = page.fold(f"The other {len(rows) - first}, {rest}", page.table("", header, rows[first:]))
    return [page.table(caption, header, rows[:first]), folded]


def titled(title: str, blocks: list[page.Block], folded: bool) -> list[page.Block]:
    return [page.fold(title, *blocks)] if folded else [page.heading(title), *blocks]
