"""The `parameters` section."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, model_validator

from nroy.config.messages import Problems
from nroy.config.values import Number, Section
from nroy.errors import NroyError, listing, repeated, suggestion
from nroy.limits import MAX_PARAMETERS
from nroy.maths.space import Space, Value, find_value

MAX_CATEGORIES = 50


def _model_value(value: Any) -> Value:
    if isinstance(value, str) and re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)[eE][+-]?\d+", value):
        value = float(value)  # YAML hands 1e-3 over as text
    if hasattr(value, "item") and not getattr(value, "shape", ()):
        value = value.item()
    if not isinstance(value, Value) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError("give a finite number, a word, or true or false; put anything else in quotes")
    if isinstance(value, str) and not (value and value.isprintable() and value == value.strip()):
        raise ValueError("a table must hold this text: give some, with no outer space or control character")
    return value


ModelValue = Annotated[Any, AfterValidator(_model_value)]


class Range(Section):
    min: Number
    max: Number
    scale: Literal["linear", "log"] = "linear"
    type: Literal["continuous", "integer"] = "continuous"
    default: Number | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min >= self.max:
            raise ValueError("min must be below max; give a parameter that does not vary a `value` instead")
        if self.scale == "log" and self.min <= 0:
            raise ValueError("a log scale needs min above 0; use scale: linear")
        if self.type == "integer" and any(end % 1 for end in (self.min, self.max, self.default or 0)):
            raise ValueError("an integer needs whole numbers for min, max and default; round them")
        if self.default is not None and not self.min <= self.default <= self.max:
            raise ValueError(
                f"the default, {self.default:g}, is outside {self.min:g} to {self.max:g}; widen the range, or"
                " leave the default out"
            )
        return self


class Choice(Section):
    values: list[ModelValue]
    type: Literal["categorical"] = "categorical"
    default: ModelValue | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 2 <= len(self.values) <= MAX_CATEGORIES:
            raise ValueError(f"give 2 to {MAX_CATEGORIES} values, or one `value` for a fixed parameter")
        numbers = [repr(float(value)) for value in self.values if isinstance(value, int | float)]
        if twice := repeated(map(str, self.values)) or repeated(numbers):
            raise ValueError(f"{listing(twice)} is among the values twice; keep one")
        if self.default is not None and find_value(self.default, tuple(self.values)) is None:
            hint = suggestion(str(self.default), map(str, self.values))
            raise ValueError(f"the default, '{self.default}', is not among the values. {hint.rstrip('.')}")
        return self


class Fixed(Section):
    value: ModelValue
    type: Literal["fixed"] = "fixed"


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
    checked = {
        str(name): each for name, raw in ranges.items() if (each := _check(raw, f"{place}.{name}", problems))
    }
    if len(checked) < len(ranges):
        return None
    if all(isinstance(each, Fixed) for each in checked.values()):
        problems.add("parameters: every one is fixed. Give at least one a range or a list of values.")
        return None
    return _space(checked)


def _check(raw: Any, place: str, problems: Problems) -> Section | None:
    forms: dict[str, type[Section]] = {"min": Range, "max": Range, "values": Choice, "value": Fixed}
    kinds = {model for key, model in forms.items() if isinstance(raw, dict) and key in raw}
    if len(kinds) > 1:
        problems.add(f"{place}: give min and max (a range), values (a choice) or value (fixed), not a mix.")
        return None
    return problems.check(kinds.pop() if kinds else Range, raw, place)


def _space(parameters: dict[str, Section]) -> Space:
    varying = {name: each for name, each in parameters.items() if isinstance(each, Range | Choice)}
    axes = [
        (each.min, each.max, each.scale == "log")
        if isinstance(each, Range)
        else (0.0, len(each.values) - 1.0, False)
        for each in varying.values()
    ]
    lower, upper, log = zip(*axes, strict=True)
    space = Space(
        tuple(varying),
        lower,
        upper,
        log,
        tuple(name for name, each in varying.items() if each.type == "integer"),
        {name: tuple(each.values) for name, each in varying.items() if isinstance(each, Choice)},
        {name: each.value for name, each in parameters.items() if isinstance(each, Fixed)},
    )
    defaults = {
        name: space.value(name, space.number(name, each.default))
        for name, each in varying.items()
        if each.default is not None
    }
    return replace(space, default_setting=defaults)
