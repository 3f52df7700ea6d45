"""What several sections show in the same way."""

from collections.abc import Callable

from nroy.maths.space import Space, Value
from nroy.report import page
from nroy.report.results import Figures, Output
from nroy.report.sheet import Sheet
from nroy.report.style import digits_for, number
from nroy.report.views import View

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


def titled(title: str, blocks: list[page.Block], folded: bool) -> list[page.Block]:
    return [page.fold(title, *blocks)] if folded else [page.heading(title), *blocks]
