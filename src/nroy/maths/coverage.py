"""Where a wave has runs. It judges only there, and passes every other setting that the constraints allow."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from nroy.maths.space import Space, Value

UNJUDGED = 0.99  # the highest score where there are no runs: a pass, but never the closest setting
SAME = 1e-6  # of a range: values nearer than this are one, as a table or a stored sample may round them


@dataclass(frozen=True)
class Coverage:
    """The gaps in a wave's runs, in users' units. `Coverage()` has no gap and no constraint."""

    space: Space = field(default_factory=lambda: Space((), (), (), ()))
    lowest: dict[str, float] = field(default_factory=dict)  # no wave so far has runs below this
    highest: dict[str, float] = field(default_factory=dict)  # or above this
    held: dict[str, float] = field(default_factory=dict)  # the value in every run
    untried: dict[str, list[Value]] = field(default_factory=dict)  # categories
    apart: list[list[str]] = field(default_factory=list)  # pairs that no run moves together
    centre: dict[str, float] = field(default_factory=dict)  # from which the runs move those
    unrun: list[str] = field(default_factory=list)  # fixed or derived, and the runs were all made elsewhere

    @classmethod
    def of_summary(cls, summary: Mapping[str, Any]) -> Self:
        """Formats 1 and 2 judged the whole box."""
        return cls(Space.from_dict(summary["ranges"]), **summary.get("coverage", {}))

    def as_dict(self) -> dict[str, Any]:
        """The summary's `coverage`: the gaps that there are."""
        return {each.name: gap for each in fields(self)[1:] if (gap := getattr(self, each.name))}

    @cached_property
    def whole(self) -> bool:
        """Whether the wave judges all of the space."""
        return not self.as_dict()

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of what is covered, (d,) each on the unit scale, and infinite where there is no gap."""
        half = self.space.discrete / 2
        lower = self.space.to_unit(self._row(self.lowest | self.held) - half)
        upper = self.space.to_unit(self._row(self.highest | self.held) + half)
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)

    def reaches(self, points: np.ndarray) -> np.ndarray:
        """Which unit points have runs at each of their values. The best setting stays among these."""
        reached = np.ones(len(points), bool)
        if self.whole:
            return reached
        lower, upper = self.bounds
        for j in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)):
            reached &= (points[:, j] >= lower[j] - SAME) & (points[:, j] <= upper[j] + SAME)
        for name in self.untried:
            reached &= self._tried(name)[self._places(name, points)]
        return reached

    def judges(self, points: np.ndarray) -> np.ndarray:
        """Which unit points the wave may rule out."""
        if self.unrun:
            return np.zeros(len(points), bool)
        judged = self.reaches(points)
        if self.apart:
            moved = np.abs(self.space.snap(points) - self.space.to_unit(self._row(self.centre))) > SAME
            judged &= ~np.any((moved @ self._apart > 0) & moved, axis=1)
        return judged

    def waive(self, scores: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Scores, (..., points), with a pass wherever the wave does not judge."""
        return scores if self.whole else np.where(self.judges(points), scores, np.minimum(scores, UNJUDGED))

    def verdict(self, scores: np.ndarray, points: np.ndarray) -> np.ndarray:
        """As `waive`, and infinite where a constraint is broken."""
        scores = self.waive(scores, points)
        return np.where(self.space.allows(points), scores, np.inf) if self.space.constrained else scores

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Unit points moved to where there are runs, as far as the box lets them. Judge them again."""
        if self.whole:
            return points
        inset = SAME * self.space.discrete  # the very edge of a whole number's stretch belongs to the next
        moved = np.clip(np.clip(points, self.bounds[0] + inset, self.bounds[1] - inset), 0, 1)
        for name in self.untried:
            tried, j = self._tried(name), self.space.names.index(name)
            strays = np.flatnonzero(~tried[self._places(name, moved)])
            if tried.any():
                moved[strays, j] = (np.resize(np.flatnonzero(tried), len(strays)) + 0.5) / len(tried)
        return moved

    def _row(self, values: Mapping[str, float]) -> np.ndarray:
        return np.array([values.get(name, np.nan) for name in self.space.names])

    def _tried(self, name: str) -> np.ndarray:
        untried = set(map(str, self.untried[name]))
        return np.array([str(value) not in untried for value in self.space.categories[name]])

    def _places(self, name: str, points: np.ndarray) -> np.ndarray:
        count = len(self.space.categories[name])
        return np.clip(points[:, self.space.names.index(name)] * count, 0, count - 1).astype(int)

    @cached_property
    def _apart(self) -> np.ndarray:
        matrix = np.zeros((len(self.space),) * 2)
        for first, second in self.apart:
            matrix[self.space.names.index(first), self.space.names.index(second)] = 1
        return matrix
