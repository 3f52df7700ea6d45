"""Numbers, names and lists, as the page, the figures and the terminal all write them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import accumulate
from typing import TYPE_CHECKING

from nroy.errors import listing
from nroy.maths.space import Space, Value

if TYPE_CHECKING:
    from nroy.diagnostics.summary import Extent

_LARGE = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))


def number(value: float, digits: int = 3) -> str:
    """At least this many significant digits, with no trailing zeros or needless exponent."""
    if not math.isfinite(value):
        return str(value)
    if value and not 1e-4 <= abs(value) < 1e6:
        mantissa, power = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(power)}"
    return f"{value:.0f}" if abs(value) >= 10**digits - 0.5 else f"{value + 0:.{digits}g}"


def digits_for(value: float, within: float) -> int:
    """The significant digits that show a value to about a hundredth of `within`."""
    if not (value and within > 0 and math.isfinite(value + within)):
        return 3
    return min(12, max(3, 3 + math.floor(math.log10(abs(value))) - math.floor(math.log10(within))))


def percent(part: float) -> str:
    """Never rounded to none or all of it."""
    if 0 < part < 0.0005:
        return "<0.1%"
    places = 1 if 0 < abs(part) < 0.095 or 0.99 < part < 1 else 0
    return f"{min(part, 0.999) if part < 1 else part:.{places}%}"


def change(ratio: float) -> str:
    """A ratio as a signed percentage. explorer.js writes it in the same way, so that the two agree."""
    rounded = round(100 * (ratio - 1), 1)
    return f"{rounded:+.1f}%" if rounded else "0.0%"


def share(fraction: float) -> str:
    """Of the parameter space, which can be far too small for a percentage."""
    if 0 < fraction < 1e-4:
        parts = float(f"{1 / fraction:.2g}")
        size, word = next((each for each in _LARGE if parts >= each[0]), (1, ""))
        return f"1 part in {parts:.2g}" if parts >= 1e15 else f"1 part in {parts / size:,g}{word}"
    return f"{100 * fraction:.3g}%"


def interval(low: float, high: float, logarithmic: bool = False) -> str:
    """Both ends, to about a thousandth of the distance between them."""
    if high > low and not (logarithmic and high > 10 * low):
        digits = 2 - math.floor(math.log10(high - low))
        return f"{number(round(low, digits), 12)} to {number(round(high, digits), 12)}"
    return f"{number(low)} to {number(high)}"


def short(name: str, width: int = 24) -> str:
    """Cut in the middle, since names often differ only at their ends."""
    return name if len(name) <= width else f"{name[: width // 2]}…{name[1 - (width + 1) // 2 :]}"


def with_units(words: str, units: str) -> str:
    return words if units in ("", "1") else f"{words} ({units})"


def quantity(amount: str, units: str) -> str:
    return amount if units in ("", "1") else f"{amount} {units}"


def spoken(items: Iterable[str], most: int = 8) -> str:
    """A list, as it is said."""
    words = list(items)
    return f"{', '.join(words[:-1])} and {words[-1]}" if 1 < len(words) <= most else listing(words, most)


def count(how_many: int, thing: str) -> str:
    return f"1 {thing}" if how_many == 1 else f"{how_many:,} {thing}s"


def sentences(*parts: str | None) -> str:
    """Joined, without those that are empty."""
    return " ".join(filter(None, parts))


def parameter_title(space: Space, name: str) -> str:
    """For an axis: the parameter's label if it has one, and its units."""
    return with_units(space.labels.get(name, name), space.units.get(name, ""))


def value_text(space: Space, name: str, value: Value) -> str:
    """A parameter's value, to about a thousandth of its range."""
    if isinstance(value, bool | str):
        return str(value).lower() if isinstance(value, bool) else value
    if name not in space.names:
        return number(value, 4)
    j = space.names.index(name)
    if space.discrete[j]:
        return str(value)
    if space.log[j] and space.upper[j] > 2 * space.lower[j]:
        return number(value)
    return number(value, digits_for(value, space.upper[j] - space.lower[j]))


def range_text(space: Space, j: int) -> str:
    """The values that a parameter started with."""
    if categories := space.categories.get(space.names[j]):
        return ", ".join(map(str, categories))
    words = values_between(space, space.names[j], space.lower[j], space.upper[j])
    words += ", log" if space.log[j] else ""
    likely = space.likely.get(space.names[j])
    return f"{words}; likely {number(likely[0])} to {number(likely[1])}" if likely else words


def values_between(space: Space, name: str, low: float, high: float) -> str:
    """Of a parameter that is not a category. An end that would be rounded past a limit is that limit."""
    if name in space.integers:
        return number(low, 12) if low == high else f"{number(low, 12)} to {number(high, 12)}"
    j = space.names.index(name)
    limits = [number(end, digits_for(end, (high - low) / 10)) for end in (space.lower[j], space.upper[j])]
    first, last = interval(low, high, space.log[j]).split(" to ")
    first = limits[0] if low == space.lower[j] or float(first) < space.lower[j] else first
    last = limits[1] if high == space.upper[j] or float(last) > space.upper[j] else last
    return f"{first} to {last}"


def values_left(space: Space, name: str, left: Extent, most: bool) -> str:
    """All of a parameter's values in NROY space, or `most` of them. `left` is its entry in the summary."""
    if name in space.categories:
        shares = sorted(left["values"].items(), key=lambda item: -item[1])
        return ", ".join(f"{label} {percent(part)}" if most else label for label, part in shares if part)
    low, high = (left["lower_95"], left["upper_95"]) if most else (left["min"], left["max"])
    return values_between(space, name, low, high)


def breadth(left: Extent) -> float:
    """The share of a parameter's values that hold 95% of NROY space."""
    if "values" not in left:
        return left["share_95"]
    running = accumulate(sorted(left["values"].values(), reverse=True))
    return (1 + sum(total < 0.95 for total in running)) / len(left["values"])
