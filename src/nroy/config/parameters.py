"""The `parameters` section."""

from collections.abc import Callable
from typing import Any, Literal, Self

from pydantic import model_validator

from nroy.config.messages import Problems
from nroy.config.values import Number, Section
from nroy.errors import NroyError, listing, repeated
from nroy.limits import MAX_PARAMETERS
from nroy.maths.space import Space


class Range(Section):
    min: Number
    max: Number
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _has_width(self) -> Self:
        if self.min >= self.max:
            raise ValueError("min must be below max; leave out a parameter that does not vary")
        if self.scale == "log" and self.min <= 0:
            raise ValueError("a log scale needs min above 0; use scale: linear")
        return self


RangeReader = Callable[[str], dict[str, dict[str, Any]]]  # a table of ranges, in the form they have inline


def parameter_space(given: Any, problems: Problems, read_ranges: RangeReader) -> Space | None:
    place = given if isinstance(given, str) else "parameters"
    try:
        ranges = read_ranges(given) if isinstance(given, str) else given
    except NroyError as error:
        problems.add(f"parameters: {error}")
        return None
    if not isinstance(ranges, dict) or not 0 < len(ranges) <= MAX_PARAMETERS:
        problems.add(
            f"parameters: give a table, or 1 to {MAX_PARAMETERS} ranges such as tau: {{min: 1, max: 5}}."
        )
        return None
    if clash := repeated([str(name).casefold() for name in (*ranges, "run")]):
        problems.add(f"parameters: the name {listing(clash)} would head two columns of a design. Rename it.")
    checked = [
        each for name, raw in ranges.items() if (each := problems.check(Range, raw, f"{place}.{name}"))
    ]
    if len(checked) < len(ranges):
        return None
    lower, upper, log = zip(*((each.min, each.max, each.scale == "log") for each in checked), strict=True)
    return Space(tuple(map(str, ranges)), lower, upper, log)
