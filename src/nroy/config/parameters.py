"""The `parameters` and `constraints` sections."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, model_validator

from nroy.arithmetic import Expression, parse
from nroy.config.messages import Problems
from nroy.config.values import Number, Section, Text
from nroy.errors import NroyError, listing, repeated, suggestion
from nroy.limits import MAX_PARAMETERS
from nroy.maths.space import RAREST, Space, Value, find_value

MAX_CATEGORIES = 50  # a judgement: each is an input of the emulators, and needs runs of its own
_ENOUGH = 100  # allowed points that show that the constraints leave room


def _model_value(value: Any) -> Value:
    """Only what a design's table can hold and give back unchanged."""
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


def _two_ends(value: Any) -> Any:
    """One message for whatever is not a pair of numbers."""
    try:
        low, high = (float(str(end)) for end in (value if isinstance(value, list | tuple) else ()))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError("give the ends of the prior's central 90%, the lower first, as in [2400, 6000]")
    return low, high


class Parameter(Section):
    units: Text | None = None
    label: Text | None = None


class Range(Parameter):
    min: Number
    max: Number
    scale: Literal["linear", "log"] = "linear"
    type: Literal["continuous", "integer"] = "continuous"
    default: Number | None = None
    likely: Annotated[tuple[float, float], BeforeValidator(_two_ends)] | None = None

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
        if self.likely and not (self.min <= self.likely[0] and self.likely[1] <= self.max):
            raise ValueError(
                f"likely, {self.likely[0]:g} to {self.likely[1]:g}, reaches outside {self.min:g} to"
                f" {self.max:g}; narrow it, or widen the range"
            )
        return self


class Choice(Parameter):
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


class Fixed(Parameter):
    value: ModelValue
    type: Literal["fixed"] = "fixed"


class Formula(Parameter):
    formula: Text
    type: Literal["formula"] = "formula"


RangeReader = Callable[[str], dict[str, dict[str, Any]]]  # a table of ranges, in the form they have inline


def parameter_space(
    given: Any, problems: Problems, read_ranges: RangeReader, constraints: Sequence[str] = ()
) -> Space | None:
    """None if there are problems, which are added to the others."""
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
    if not any(isinstance(each, Range | Choice) for each in checked.values()):
        problems.add("parameters: every one is fixed. Give at least one a range or a list of values.")
        return None
    try:
        space = replace(_space(checked), formulae=_formulae(checked, place))
        return _constrained(space, checked, constraints, place)
    except NroyError as error:
        problems.add(str(error))
        return None


def _check(raw: Any, place: str, problems: Problems) -> Parameter | None:
    """Its keys tell which kind of parameter it is."""
    forms: dict[str, type[Parameter]] = {
        "min": Range,
        "max": Range,
        "values": Choice,
        "value": Fixed,
        "formula": Formula,
    }
    kinds = {model for key, model in forms.items() if isinstance(raw, dict) and key in raw}
    if len(kinds) > 1:
        problems.add(
            f"{place}: give min and max (a range), values (a choice), value (fixed) or formula, not a mix."
        )
        return None
    return problems.check(kinds.pop() if kinds else Range, raw, place)


def _space(parameters: dict[str, Parameter]) -> Space:
    """A choice is an axis of whole numbers, one for each place in its list."""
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
        likely={
            name: each.likely for name, each in varying.items() if isinstance(each, Range) and each.likely
        },
        units={name: each.units for name, each in parameters.items() if each.units},
        labels={name: each.label for name, each in parameters.items() if each.label},
    )
    defaults = {
        name: space.value(name, space.number(name, each.default))
        for name, each in varying.items()
        if each.default is not None
    }
    return replace(space, default_setting=defaults)


def _parsed(text: str, parameters: dict[str, Parameter], place: str) -> Expression:
    """Arithmetic over the parameters that hold numbers."""
    try:
        expression = parse(text)
        expression(dict.fromkeys(parameters, 1.0))  # which refuses an unknown name
    except NroyError as error:
        raise NroyError(f"{place}: {error}") from None
    for name in expression.names:
        each = parameters[name]
        values = each.values if isinstance(each, Choice) else [getattr(each, "value", 0)]
        if any(isinstance(value, str) for value in values):
            raise NroyError(f"{place}: {name} holds words. Use only parameters that hold numbers or truths.")
    return expression


def _formulae(parameters: dict[str, Parameter], place: str) -> dict[str, str]:
    """Each after those that it uses."""
    parsed = {
        name: _parsed(each.formula, parameters, f"{place}.{name}.formula")
        for name, each in sorted(parameters.items())
        if isinstance(each, Formula)
    }
    if conditions := [name for name, each in parsed.items() if each.is_condition]:
        raise NroyError(
            f"{place}.{conditions[0]}.formula: this is a comparison, not a number. Move it to `constraints`."
        )
    try:
        order = list(TopologicalSorter({name: each.names for name, each in parsed.items()}).static_order())
    except CycleError as error:
        raise NroyError(
            f"{place}: the formulae go in a circle, as {' needs '.join(reversed(error.args[1]))}. Give one of"
            " them a range or a value."
        ) from None
    return {name: parsed[name].text for name in order if name in parsed}


def _constrained(
    space: Space, parameters: dict[str, Parameter], constraints: Sequence[str], place: str
) -> Space:
    """With these constraints, if they and the formulae leave room, and allow the default."""
    for k, text in enumerate(constraints, 1):
        if not _parsed(text, parameters, f"constraints[{k}]").is_condition:
            raise NroyError(f"constraints[{k}]: '{text}' compares nothing. Write a condition, such as a < b.")
    whole = replace(space, constraints=tuple(constraints))
    if not _has_room(whole):
        too_rare = f"fewer than 1 in {1 / RAREST:,.0f} settings of the box"
        if not _has_room(space):
            raise NroyError(
                f"{place}: the formulae of {listing(space.formulae)} are finite at {too_rare}. Check for a"
                " division by 0, or a root or logarithm of a negative number."
            )
        alone = (text for text in constraints if not _has_room(replace(space, constraints=(text,))))
        culprit = f"'{text}' is" if (text := next(alone, "")) else "together they are"
        raise NroyError(
            f"constraints: {culprit} met by no setting, or by {too_rare}. Correct that or the ranges; and"
            " where one parameter follows from others, give it a `formula`."
        )
    default = whole.default_point()
    if default is not None and not whole.allows(default):
        broken = [
            text for text, margin in zip(constraints, whole.margins(default), strict=True) if not margin > 0
        ]
        why = f"breaks the constraint '{broken[0]}'" if broken else "gives a formula no finite value"
        raise NroyError(f"{place}: the default setting {why}. Correct one of them.")
    return whole


def _has_room(space: Space) -> bool:
    """Whether enough random points are allowed for designs to be drawn by rejection."""
    rng, found, batch = np.random.default_rng(0), 0, 10_000
    for _ in range(round(_ENOUGH / RAREST / batch)):
        if (
            not space.constrained
            or (found := found + space.allows(rng.random((batch, len(space)))).sum()) >= _ENOUGH
        ):
            return True
    return False
