"""The box of parameters, and the maps between users' units, the unit cube and emulators' inputs.

Arrays hold numbers only: a category is its place in the list, from 0. A whole number k owns the stretch
from k - 1/2 to k + 1/2 of its axis, so that uniform points of the cube take every value equally often.
"""

import unicodedata
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

Value = bool | int | float | str  # as the model is given it

_SLACK = 1e-6  # of a range: what rounding in a table may put outside it
_TRUTH_WORDS = {
    True: ("true", "t", ".true.", "yes", "on", "1"),
    False: ("false", "f", ".false.", "no", "off", "0"),
}


def find_value(given: object, choices: tuple[Value, ...]) -> int | None:
    """Which choice this is: as spelt, or else in another case or another spelling of a number or truth."""
    text = str(given).strip()
    for same in (lambda choice: str(choice) == text, lambda choice: _means(_folded(text), choice)):
        if len(found := [k for k, choice in enumerate(choices) if same(choice)]) == 1:
            return found[0]
    return None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def _means(text: str, choice: Value) -> bool:
    if isinstance(choice, bool):
        return text in _TRUTH_WORDS[choice]
    try:
        return bool(np.isclose(float(text), float(choice), rtol=_SLACK, atol=0))
    except (ValueError, OverflowError):
        return text == _folded(str(choice))


@dataclass(frozen=True)
class Encoding:
    """From the unit cube to emulators' inputs. With no discrete parameter it changes nothing.

    An integer moves to its nearest whole value. A choice of two is one input, 0 or 1; a larger choice has
    such an input for each category, so that their order means nothing.
    """

    integers: tuple[tuple[int, float, float, bool], ...] = ()  # column, min, max, log
    categories: tuple[tuple[int, int], ...] = ()  # column, how many

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Build from what `dataclasses.asdict` gives."""
        return cls(*(tuple(map(tuple, stored.get(key, ()))) for key in ("integers", "categories")))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Map (..., d) points to (..., inputs)."""
        if not self.integers and not self.categories:
            return points
        columns = [points[..., j : j + 1] for j in range(points.shape[-1])]
        for j, lower, upper, log in self.integers:
            columns[j] = Space(("",), (lower,), (upper,), (log,), integers=("",)).snap(columns[j])
        for j, count in self.categories:
            place = np.clip(np.floor(columns[j] * count), 0, count - 1)
            columns[j] = place if count == 2 else place == np.arange(count)
        return np.concatenate(columns, axis=-1, dtype=float)

    def sources(self, d: int) -> np.ndarray:
        """The parameter that each input comes from."""
        widths = {j: count for j, count in self.categories if count > 2}
        return np.repeat(np.arange(d), [widths.get(j, 1) for j in range(d)])


@dataclass(frozen=True)
class Space:
    """The parameters that vary, by name and range. A `log` parameter is uniform in its logarithm."""

    names: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    log: tuple[bool, ...]
    integers: tuple[str, ...] = ()
    categories: dict[str, tuple[Value, ...]] = field(default_factory=dict)
    fixed: dict[str, Value] = field(default_factory=dict)  # in every design, and not among `names`
    default_setting: dict[str, Value] = field(default_factory=dict)  # of the parameters that have a default

    @classmethod
    def from_dict(cls, ranges: Mapping[str, Any]) -> Self:
        """The inverse of `as_dict`."""
        return cls(
            tuple(ranges["names"]),
            tuple(ranges["lower"]),
            tuple(ranges["upper"]),
            tuple(ranges["log"]),
            tuple(ranges.get("integers", ())),
            {name: tuple(values) for name, values in ranges.get("categories", {}).items()},
            dict(ranges.get("fixed", {})),
            dict(ranges.get("default_setting", {})),
        )

    def as_dict(self) -> dict[str, Any]:
        """For JSON: the four lists, and whatever else is in use."""
        return {key: value for key, value in asdict(self).items() if value}

    def without_defaults(self) -> Self:
        """All that designs and runs depend on."""
        return replace(self, default_setting={})

    def __len__(self) -> int:
        return len(self.names)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every parameter that the model is given, in the order of `setting`."""
        return (*self.names, *self.fixed)

    @property
    def discrete(self) -> np.ndarray:
        """Which parameters are integers or categories."""
        return np.array([name in self.integers or name in self.categories for name in self.names])

    @property
    def encoding(self) -> Encoding:
        return Encoding(
            tuple(
                (j, self.lower[j], self.upper[j], self.log[j])
                for j, name in enumerate(self.names)
                if name in self.integers
            ),
            tuple(
                (j, len(self.categories[name]))
                for j, name in enumerate(self.names)
                if name in self.categories
            ),
        )

    @property
    def defaults(self) -> np.ndarray | None:
        """The default setting, (d,) in users' units, if every parameter has a default."""
        return self.row(self.default_setting) if len(self.default_setting) == len(self) else None

    def default_point(self) -> np.ndarray | None:
        return None if (values := self.defaults) is None else self.to_unit(values)

    def number(self, name: str, value: Any) -> float:
        """A value as arrays hold it; NaN for a category that does not exist."""
        if name not in self.categories:
            return float(value)
        place = find_value(value, self.categories[name])
        return np.nan if place is None else float(place)

    def value(self, name: str, number: float) -> Value:
        """The inverse of `number`."""
        if name in self.categories:
            return self.categories[name][round(number)]
        return round(number) if name in self.integers else float(number)

    def row(self, setting: Mapping[str, Any]) -> np.ndarray:
        return np.array([self.number(name, setting[name]) for name in self.names])

    def setting(self, row: np.ndarray) -> dict[str, Value]:
        """(d,) values in users' units as the model takes them, with the fixed parameters."""
        return {
            name: self.value(name, number) for name, number in zip(self.names, row, strict=True)
        } | self.fixed

    def category_shares(self, rows: np.ndarray) -> dict[str, dict[str, float]]:
        """For each categorical parameter, the share of these rows that has each value."""
        return {
            name: {str(each): np.mean(rows[:, self.names.index(name)] == k) for k, each in enumerate(choices)}
            for name, choices in self.categories.items()
        }

    def describe(self, name: str) -> str:
        """The values that a parameter may take, in words."""
        if name in self.fixed:
            return f"fixed at {self.fixed[name]}"
        if name in self.categories:
            return "one of " + ", ".join(map(str, self.categories[name]))
        j = self.names.index(name)
        return f"{'a whole number from ' * (name in self.integers)}{self.lower[j]:g} to {self.upper[j]:g}"

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """Map (..., d) values in users' units to the unit cube."""
        lower, upper = self._ends()
        return (self._linear(values) - lower) / (upper - lower)

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Map (..., d) points of the unit cube to users' units; integers and categories come out whole."""
        lower, upper = self._ends()
        values = lower + np.asarray(points) * (upper - lower)
        values[..., self.log] = np.exp(values[..., self.log])
        values[..., self.discrete] = np.floor(values[..., self.discrete] + 0.5)
        return np.clip(values, self.lower, self.upper)  # rounding can overshoot an end by one digit

    def snap(self, points: np.ndarray) -> np.ndarray:
        """Unit points moved to where the settings that they stand for lie."""
        return np.where(self.discrete, self.to_unit(self.from_unit(points)), points)

    def outside(self, values: np.ndarray) -> np.ndarray:
        """Which of the (..., d) values their parameter cannot take."""
        with np.errstate(all="ignore"):
            unit = self.to_unit(values)
            whole = (np.abs(values - np.round(values)) <= _SLACK) & (unit > 0) & (unit < 1)
        return ~np.where(self.discrete, whole, (unit >= -_SLACK) & (unit <= 1 + _SLACK))

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        half = self.discrete / 2
        return self._linear(self.lower - half), self._linear(self.upper + half)

    def _linear(self, values: Any) -> np.ndarray:
        linear = np.array(values, dtype=float)
        linear[..., self.log] = np.log(linear[..., self.log])
        return linear
