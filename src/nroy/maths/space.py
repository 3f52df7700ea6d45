"""The box of parameters, and the maps between users' units, the unit cube and emulators' inputs.

Arrays hold numbers only: a category is its place in the list, from 0. A whole number k owns the stretch
from k - 1/2 to k + 1/2 of its axis, so that uniform points of the cube take every value equally often.
"""

import unicodedata
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from nroy.arithmetic import CONNECTIVES, Expression, Tree, evaluate, parse
from nroy.errors import NroyError

Value = bool | int | float | str  # as the model is given it

_SLACK = 1e-6  # of a range: what rounding in a table may put outside it
_ROUND_OFF = 1e-9  # of a comparison's usual gap, so that 1 - 0.9 - 0.1 >= 0 holds
_LIKELY = 0.9  # the share of the prior that `likely` holds
RAREST = 1e-4  # the share of the box that constraints must leave to draw from by rejection; a judgement
_BATCH = 16_384
# Not SciPy's, whose import would hold up every reading of a configuration.
_CDF, _QUANTILE = (np.vectorize(each, [float]) for each in (NormalDist().cdf, NormalDist().inv_cdf))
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

    Runs may differ in what no longer varies: a parameter that has since been fixed, or a category that has
    been removed. Each such `former` input is a further column of the runs, and is 0 throughout the box.
    """

    integers: tuple[tuple[int, float, float, bool], ...] = ()  # column, min, max, log
    categories: tuple[tuple[int, int], ...] = ()  # column, how many
    former: tuple[str, ...] = ()  # the parameter that each further column comes from
    width: int = 0  # of a point without them; 0 if there are none

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Build from what `dataclasses.asdict` gives."""
        return cls(
            tuple(map(tuple, stored.get("integers", ()))),
            tuple(map(tuple, stored.get("categories", ()))),
            tuple(stored.get("former", ())),
            stored.get("width", 0),
        )

    def points(self, runs: np.ndarray) -> np.ndarray:
        """Runs as points of today's space, without the former inputs."""
        return runs[..., : self.width] if self.former else runs

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Map (..., d) points, or runs with their former inputs, to (..., inputs)."""
        if self.former and points.shape[-1] == self.width:
            points = np.concatenate([points, np.zeros((*points.shape[:-1], len(self.former)))], axis=-1)
        if not self.integers and not self.categories:
            return points
        columns = [points[..., j : j + 1] for j in range(points.shape[-1])]
        for j, lower, upper, log in self.integers:
            whole = Space(("",), (lower,), (upper,), (log,), integers=("",)).snap(columns[j])
            columns[j] = np.where(np.abs(columns[j] - 0.5) > 0.5, columns[j], whole)  # a run may lie outside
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
    """The parameters that vary, by name and range. A `log` parameter is uniform in its logarithm.

    The space is the part of the box that the constraints allow, and where every formula is finite.
    """

    names: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    log: tuple[bool, ...]
    integers: tuple[str, ...] = ()
    categories: dict[str, tuple[Value, ...]] = field(default_factory=dict)
    fixed: dict[str, Value] = field(default_factory=dict)  # in every design, and not among `names`
    default_setting: dict[str, Value] = field(default_factory=dict)  # of the parameters that have a default
    formulae: dict[str, str] = field(default_factory=dict)  # like `fixed`; each after those that it uses
    constraints: tuple[str, ...] = ()
    likely: dict[str, tuple[float, float]] = field(default_factory=dict)  # the prior's central 90%
    units: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)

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
            dict(ranges.get("formulae", {})),
            tuple(ranges.get("constraints", ())),
            {name: tuple(ends) for name, ends in ranges.get("likely", {}).items()},
            dict(ranges.get("units", {})),
            dict(ranges.get("labels", {})),
        )

    def as_dict(self) -> dict[str, Any]:
        """For JSON: the four lists, and whatever else is in use."""
        return {key: value for key, value in asdict(self).items() if value}

    def without_defaults(self) -> Self:
        """All that runs and their reading depend on: no default, constraint, prior or wording."""
        return replace(self, default_setting={}, constraints=(), likely={}, units={}, labels={})

    def __len__(self) -> int:
        return len(self.names)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every parameter that the model is given, in the order of `setting`."""
        return (*self.names, *self.fixed, *self.formulae)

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
        """(d,) values in users' units as the model takes them, with the fixed and derived parameters."""
        setting = {name: self.value(name, number) for name, number in zip(self.names, row, strict=True)}
        setting |= self.fixed
        for name in self.formulae:
            setting[name] = self.derived(name, setting)
        return setting

    def derived(self, name: str, setting: Mapping[str, Value]) -> float:
        """A formula's value. It is a whole number if the formula ends by rounding."""
        formula = self.parsed_formulae[name]
        number = float(formula(setting))
        rounded = isinstance(formula.tree, tuple) and formula.tree[0] == "round" and np.isfinite(number)
        return round(number) if rounded else number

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
        if name in self.formulae:
            return f"given by {self.formulae[name]}"
        if name in self.categories:
            return "one of " + ", ".join(map(str, self.categories[name]))
        j = self.names.index(name)
        ends = f"{self.lower[j]:g} to {self.upper[j]:g}"
        return f"a whole number from {ends}" if name in self.integers else ends

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """Map (..., d) values in users' units to the unit cube."""
        lower, upper = self._ends()
        return (self._linear(values) - lower) / (upper - lower)

    def from_unit(self, points: np.ndarray, clip: bool = True) -> np.ndarray:
        """Map (..., d) points of the unit cube to users' units; integers and categories come out whole.

        Rounding can overshoot an end by one digit, hence `clip`. Runs may truly lie outside the box.
        """
        lower, upper = self._ends()
        values = lower + np.asarray(points) * (upper - lower)
        values[..., self.log] = np.exp(values[..., self.log])
        values[..., self.discrete] = np.floor(values[..., self.discrete] + 0.5)
        return np.clip(values, self.lower, self.upper) if clip else values

    def snap(self, points: np.ndarray) -> np.ndarray:
        """Unit points moved to where the settings that they stand for lie."""
        return np.where(self.discrete, self.to_unit(self.from_unit(points)), points)

    def outside(self, values: np.ndarray) -> np.ndarray:
        """Which of the (..., d) values their parameter cannot take."""
        with np.errstate(all="ignore"):
            unit = self.to_unit(values)
            whole = (np.abs(values - np.round(values)) <= _SLACK) & (unit > 0) & (unit < 1)
        return ~np.where(self.discrete, whole, (unit >= -_SLACK) & (unit <= 1 + _SLACK))

    # The prior

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and sds on the unit scale, before it is cut to 0 to 1. No `likely` gives an infinite sd."""
        ends = [self.likely.get(name, (np.nan, np.nan)) for name in self.names]
        low, high = self.to_unit(np.array(ends).T)
        sd = (high - low) / (2 * _QUANTILE(0.5 + _LIKELY / 2))
        return np.nan_to_num((low + high) / 2, nan=0.5), np.where(np.isnan(sd), np.inf, sd)

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """At (..., d) unit points, relative to its peak. It knows nothing of the constraints."""
        mean, sd = self.prior
        return -0.5 * np.sum(((points - mean) / sd) ** 2, axis=-1)

    def to_prior(self, points: np.ndarray) -> np.ndarray:
        """Uniform points of the cube, moved along each axis so that they follow the prior."""
        shaped = np.isfinite(self.prior[1])
        mean, sd = (each[shaped] for each in self.prior)
        first, last = _CDF(-mean / sd), _CDF((1 - mean) / sd)
        moved = np.array(points, dtype=float)
        shares = np.clip(first + moved[..., shaped] * (last - first), 1e-16, 1 - 1e-16)
        moved[..., shaped] = np.clip(mean + sd * _QUANTILE(shares), 0, 1)
        return moved

    # Formulae and constraints

    @property
    def constrained(self) -> bool:
        """Whether part of the box may lie outside the space."""
        return bool(self.constraints or self.formulae)

    @cached_property
    def parsed_formulae(self) -> dict[str, Expression]:
        return {name: parse(text) for name, text in self.formulae.items()}

    @cached_property
    def parsed_constraints(self) -> tuple[Expression, ...]:
        return tuple(map(parse, self.constraints))

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which of the (..., d) unit points meet every constraint, and give every formula a finite value."""
        allowed = np.ones(points.shape[:-1], bool)
        if self.constrained:
            values = self._operands(points)
            for name in self.formulae:
                allowed &= np.isfinite(values[name])
            with np.errstate(all="ignore"):
                for margin in self._margins:
                    allowed &= evaluate(margin, values) > 0
        return allowed

    def margins(self, points: np.ndarray) -> np.ndarray:
        """(constraints, ...): above 0 where each is met, and of order 1. An optimiser can follow these."""
        values, result = self._operands(points), np.empty((len(self.constraints), *points.shape[:-1]))
        with np.errstate(all="ignore"):
            for k, margin in enumerate(self._margins):
                result[k] = evaluate(margin, values)
        return result

    def sample(self, seed: int, count: int) -> np.ndarray:
        """Uniform unit points of the space: the first `count` that it allows of one endless sequence."""
        rng = np.random.default_rng(seed)
        if not self.constrained:
            return rng.random((count, len(self)))
        kept, found = [np.empty((0, len(self)))], 0
        while found < count:
            if (found + 1) * 100 < RAREST * _BATCH * len(kept):
                raise NroyError("the constraints leave next to nothing of the box. Loosen them.")
            points = rng.random((_BATCH, len(self)))
            kept.append(points[self.allows(points)])
            found += len(kept[-1])
        return np.concatenate(kept)[:count]

    @cached_property
    def _used(self) -> list[int]:
        """The columns that formulae and constraints name."""
        expressions = (*self.parsed_formulae.values(), *self.parsed_constraints)
        return [j for j, name in enumerate(self.names) if any(name in each.names for each in expressions)]

    def _operands(self, points: np.ndarray) -> dict[str, Any]:
        """What the names in formulae and constraints stand for. A million points pass through here."""
        values: dict[str, Any] = {k: float(v) for k, v in self.fixed.items() if not isinstance(v, str)}
        lower, upper = self._ends()
        for j in self._used:
            name, column = self.names[j], lower[j] + points[..., j] * (upper[j] - lower[j])
            if self.log[j]:
                column = np.exp(column)
            if name in self.integers or name in self.categories:
                column = np.floor(column + 0.5)
            column = np.clip(column, self.lower[j], self.upper[j])
            if name in self.categories:
                column = np.array(self.categories[name], dtype=float)[column.astype(int)]
            values[name] = column
        with np.errstate(all="ignore"):
            for name, formula in self.parsed_formulae.items():
                values[name] = evaluate(formula.tree, values)
        return values

    @cached_property
    def _margins(self) -> list[Tree]:
        trial = self._operands(np.random.default_rng(0).random((256, len(self))))
        return [_margin(each.tree, trial) for each in self.parsed_constraints]

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        half = self.discrete / 2
        return self._linear(self.lower - half), self._linear(self.upper + half)

    def _linear(self, values: Any) -> np.ndarray:
        linear = np.array(values, dtype=float)
        linear[..., self.log] = np.log(linear[..., self.log])
        return linear


def _margin(condition: Tree, trial: Mapping[str, Any]) -> Tree:
    """A sum that is above 0 where the condition holds, in units of the gap that is usual at trial points."""
    assert isinstance(condition, tuple)
    mark, left, right = condition
    if mark in CONNECTIVES:
        return ("min" if mark == "and" else "max", _margin(left, trial), _margin(right, trial))
    gap: Tree = ("-", right, left) if mark in ("<", "<=") else ("-", left, right)
    with np.errstate(all="ignore"):
        sizes = np.abs(np.atleast_1d(evaluate(gap, trial)))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    gap = ("/", gap, float(np.median(sizes)) if len(sizes) else 1.0)
    if mark in ("==", "!="):
        gap = ("abs", gap) if mark == "!=" else ("neg", ("abs", gap))
    return ("+", gap, _ROUND_OFF if mark in ("<=", ">=", "==") else -_ROUND_OFF)
