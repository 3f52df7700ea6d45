"""What a variable's attributes say that its numbers mean, and what a formula of such variables means."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from nroy.arithmetic import Expression, Tree, evaluate, parse
from nroy.errors import NroyError
from nroy.findings import Finding
from nroy.grid import Layout
from nroy.reading.grids.units import conversion, convertible, is_practical_salinity, square_root

_GRAVITY = 9.80665  # m s-2, the standard value that defines geopotential height
_ANOMALY = r"anom(al(y|ies|ous)|s)?\b(?! (correlation|flag|mask|count|score))"
_HEADING = r"(wind|wave|current).?dir(ection)?\b|\bw?dir\b"  # in a name or a long name
# Other quantities that are the same in K and degC, in CF's standard names and cell methods.
_DIFFERENCE = r"(^|_)(difference|change)(_|$)| standard_error$|: (standard_deviation|range)\b"
_PLAIN_FACTORS = (0, 0.25, 1 / 3, 0.5, 1, 2, 3, 4)  # those of means and energies, which convert no units


@dataclass(frozen=True)
class Quantity:
    units: str = ""
    positive: str = ""  # up or down, for a flux
    standard_name: str = ""
    long_name: str = ""
    difference: bool = False  # as an anomaly or a spread, which is the same in K and degC
    anomaly: bool = False  # a departure from some mean
    name: str = ""

    @classmethod
    def of(cls, name: str, attrs: Mapping[Any, Any]) -> Self:
        """From a variable's name and attributes, whatever their case."""
        texts = {str(key).lower(): str(value).strip() for key, value in attrs.items()}
        standard, long = texts.get("standard_name", ""), texts.get("long_name", "")
        said = (
            re.match(r"(up|down)", texts.get("positive", "").lower())
            or re.search(r"positive[ :=]+(up|down)", long.lower())
            or re.search(r"(?:^|_)(up|down)ward_(?!.*(?:east|north)ward)", standard)
        )
        anomaly = standard.endswith("_anomaly") or bool(re.search(_ANOMALY, _words(name, long)))
        difference = (
            anomaly
            or "difference" in texts.get("units_metadata", "")
            or any(re.search(_DIFFERENCE, each) for each in (standard, texts.get("cell_methods", "")))
        )
        units = texts.get("units") or texts.get("unit", "")
        return cls(units, said[1] if said else "", standard, long, difference, anomaly, name)

    @classmethod
    def of_layout(cls, layout: Layout) -> Self:
        """The runs', as far as a stored result keeps it."""
        return cls(layout.units, layout.positive, long_name=layout.long_name, difference=layout.difference)

    @property
    def is_direction(self) -> bool:
        """An angle that wraps round, so that 359 degrees is beside 1."""
        heading = re.search(_HEADING, _words(self.name, self.long_name))
        if not self.units:
            named = self.standard_name.endswith("_direction") or bool(heading and heading[1])
        else:
            angle = re.search(r"direction\b|phase\b|bearing|azimuth|heading|longitude", self._described)
            named = bool((heading or angle) and self.radians)
        return named and not self.difference and "spread" not in _words(self.name, self.long_name)

    @property
    def radians(self) -> float | None:
        """The size of its unit, if that is an angle."""
        if re.fullmatch(r"deg(ree)?s?([ _.]*(t|true|from .*|clockwise.*))?", self.units.lower()):
            return math.pi / 180
        return conversion(self.units, "rad")[0] if self.units and convertible(self.units, "rad") else None

    @property
    def comes_and_goes(self) -> bool:
        """Whether it exists only where there is ice, snow or cloud, so that the parameters move its mask."""
        return bool(re.search(r"sea.?ice|snow|cloud.(top|base)|ice thickness", self._described))

    @property
    def _described(self) -> str:
        return f"{self.standard_name} {self.long_name}".lower()

    def opposes(self, other: "Quantity") -> bool:
        return {self.positive, other.positive} == {"up", "down"}

    def to(self, target: "Quantity") -> tuple[float, float]:
        """(a, b) such that a x + b is in the target's units and sign. Unstated ones are taken to agree."""
        scale, offset = self._converted(target) if self.units and target.units else (1.0, 0.0)
        if self.difference or target.difference:
            offset = 0.0
        return (-scale, -offset) if self.opposes(target) else (scale, offset)

    def _converted(self, target: "Quantity") -> tuple[float, float]:
        """By their units, and by what the names add to those of salinity and geopotential."""
        pair = self, target
        units = [each.units for each in pair]
        named = any("salinity" in each._described for each in pair)
        if named or any(map(is_practical_salinity, units)):  # it is about 35, whichever it is labelled
            units = ["psu" if each.lower() == "ppt" or (named and each == "1") else each for each in units]
        geopotential = [bool(re.fullmatch(r"m\W*2\W+s\W*2", each)) for each in units]
        if sum(geopotential) == 1 and pair[geopotential.index(True)].standard_name.endswith("geopotential"):
            units[geopotential.index(True)] = f"{1 / _GRAVITY!r} m"
        return conversion(*units)


def _words(*names: str) -> str:
    return "; ".join(names).lower().replace("_", " ")


@dataclass(frozen=True)
class Derived:
    """A formula with its units worked out."""

    expression: Expression  # with each term of a sum converted to the units of the first
    quantity: Quantity
    unit_doubt: Finding | None  # to be said unless the user states the units


def formula_in(variable: str) -> Expression | None:
    """What `variable` means where no file has a variable of that name; None if it is only a name."""
    if not re.search(r"[-+*/(^`<>]", variable):
        return None
    try:
        formula = parse(variable)
    except NroyError:
        if re.search(r"[+*^]| [-/] ", variable):  # others may be odd names, or paths
            raise
        return None
    return formula if formula.names else None


def derived(expression: Expression, terms: Mapping[str, Quantity]) -> Derived:
    """Raises NroyError if the units of its terms do not go together."""
    if expression.is_condition:
        raise NroyError(f"'{expression.text}' is true or false. Give a formula whose result is a number.")
    numbers: list[float] = []
    try:
        tree, quantity = _worked_out(expression.tree, terms, numbers)
    except NroyError as error:
        raise NroyError(f"'{expression.text}': {error}") from None
    quantity = replace(quantity or Quantity(), standard_name="", long_name=expression.text, name="")
    doubt = None
    if numbers and quantity.units:
        doubt = Finding(
            "formula_units",
            f"'{expression.text}' is taken to be in {quantity.units}. If the number {numbers[0]:g} changes"
            " its units, state them with `units`; or leave the number out, since nroy converts units itself.",
        )
    return Derived(replace(expression, tree=tree), quantity, doubt)


def _worked_out(
    tree: Tree, terms: Mapping[str, Quantity], numbers: list[float]
) -> tuple[Tree, Quantity | None]:
    """The tree with conversions, and its quantity: None for a plain number.

    `numbers` gathers those that may have been meant to change the units.
    """
    if not isinstance(tree, tuple):
        return tree, terms[tree] if isinstance(tree, str) else None
    operation = tree[0]
    trees, kinds = zip(*(_worked_out(each, terms, numbers) for each in tree[1:]), strict=True)
    if not any(kinds):
        return float(evaluate((operation, *trees), {})), None
    if len(trees) == 1:
        return _function_of(operation, trees[0], kinds[0])
    if operation == "**":
        if kinds[1] and kinds[0] and kinds[0].units and not convertible(kinds[0].units, "1"):
            raise NroyError(f"a power of {kinds[0].units} must be a plain number.")
        return (operation, *trees), Quantity("" if kinds[1] else _power(kinds[0].units, trees[1]))
    if not all(kinds):
        number, kind = (trees[1], kinds[0]) if kinds[0] else (trees[0], kinds[1])
        shifts = operation in ("+", "-") and number != 0 and kind.units != "1"
        if shifts or (operation in ("*", "/") and abs(number) not in _PLAIN_FACTORS):
            numbers.append(number)
        if operation == "/" and kinds[1]:
            return (operation, *trees), Quantity(_power(kind.units, -1))
        keeps_sign = number >= 0 and (kinds[0] or operation != "-")
        return (operation, *trees), kind if keeps_sign else replace(kind, positive="")
    if operation in ("*", "/"):
        return (operation, *trees), _product(operation, *kinds)
    return _sum(operation, trees, *kinds)


def _function_of(name: str, tree: Tree, kind: Quantity) -> tuple[Tree, Quantity]:
    """As `_worked_out`, for a function of one term."""
    if name in ("neg", "abs", "round"):
        return (name, tree), replace(kind, positive="")
    if name == "sqrt":
        return (name, tree), Quantity(_power(kind.units, 0.5))
    if name.startswith("log") or not kind.units:
        return (name, tree), Quantity()
    for plain in ("1", "rad"):  # so that a cosine takes degrees, and an exponential per cent
        if convertible(kind.units, plain):
            return (name, ("*", tree, conversion(kind.units, plain)[0])), Quantity("1")
    return (name, tree), Quantity()  # a plain number in it may carry units, as in exp(-z / 8000)


def _power(units: str, power: float) -> str:
    """Empty, as unstated, where no text can say it."""
    if units in ("", "1") or power == 1:
        return units
    if power == 0.5:
        return square_root(units)
    return f"({units})^{power:g}" if power == int(power) else ""


def _product(operation: str, left: Quantity, right: Quantity) -> Quantity:
    if right.units == "1" or (left.units == "1" and operation == "*"):  # a share leaves the other as it is
        return left if right.units == "1" else right
    return Quantity(f"({left.units}){operation}({right.units})" if left.units and right.units else "")


def _sum(operation: str, trees: tuple[Tree, ...], left: Quantity, right: Quantity) -> tuple[Tree, Quantity]:
    """Also a difference, `min` and `max`. Signs stay as the user wrote them."""
    try:
        scale, offset = replace(right, positive="").to(left)
    except NroyError:
        raise NroyError(
            f"terms in {left.units} and in {right.units} cannot be added or compared. Check the formula, and"
            " the variables' units."
        ) from None
    second = trees[1] if (scale, offset) == (1, 0) else ("+", ("*", trees[1], scale), offset)
    if operation == "-":
        difference, positive = left.difference == right.difference, ""
    else:
        difference = left.difference and right.difference
        positive = left.positive if left.positive == right.positive else ""
    anomaly = left.anomaly and right.anomaly
    return (operation, trees[0], second), Quantity(
        left.units or right.units, positive, "", "", difference, anomaly
    )
