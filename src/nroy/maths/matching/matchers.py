"""Who rules a point out: fields, a wave of fields, and a campaign of waves.

A *score* is a statistic over its bound, so a point is in NROY space when its score is below 1. Scores
are exact below `ceiling`; from there up they are lower bounds, because the work stops early.
"""

import dataclasses
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from nroy.maths.matching.bounds import Bound, ImplausibilityBound
from nroy.maths.matching.density import GAUSSIAN, Mixture
from nroy.maths.matching.implausibility import Comparison
from nroy.maths.matching.ranges import RangeBound


@dataclass(frozen=True)
class FieldMatcher(Comparison):
    """A field, and the bound that it holds points to."""

    bound: Bound = dataclasses.field(default_factory=lambda: ImplausibilityBound(np.inf))

    def under(self, bound: Bound) -> Self:
        """The same field, held to another bound."""
        return self._with(bound=bound)

    @property
    def certainly_over(self) -> bool:
        """Whether the reconstruction error alone rules out every point."""
        return self.bound.kind == "field" and self.error >= self.bound.value

    def prepared(self) -> Self:
        """Do the one-off work now, before threads or workers would each repeat it."""
        self.score(self.emulators.x[:1])
        return self

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray:
        return self.bound.score(self, points, ceiling)

    def deviance(self, points: np.ndarray, mixture: Mixture = GAUSSIAN) -> np.ndarray:
        """I + log |G Var[c] G' + W| - log |W|: minus twice the field's log-likelihood, less a constant."""
        if isinstance(self.bound, RangeBound):
            return -2 * np.log(self.bound.probability(self, points))
        return self.error + 2 * self.misfits(points, mixture)[1]


class Limit(Protocol):
    """A further condition on points, which `tolerate` does not waive."""

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray: ...


@dataclass(frozen=True)
class WaveMatcher:
    """Keeps a point if all but `tolerate` of its fields do, and every limit does."""

    fields: dict[str, FieldMatcher]
    tolerate: int = 0
    limits: dict[str, Limit] = dataclasses.field(default_factory=dict)
    order: tuple[str, ...] = ()  # in which the fields are tried; no verdict depends on it

    def in_best_order(self, points: np.ndarray) -> Self:
        """With the field first that rules out most of these points for its cost, and so on with the rest."""
        if len(self.fields) < 2:
            return self
        over = {name: field.score(points, 1.0) >= 1 for name, field in self.fields.items()}
        order, live = [], np.ones(len(points), bool)
        while over:
            order.append(max(over, key=lambda name: np.sum(over[name] & live) / self.fields[name].cost))
            live &= ~over.pop(order[-1])
        return replace(self, order=tuple(order))

    def combine(self, scores: np.ndarray) -> np.ndarray:
        """The wave's score from its fields', (fields, points): the worst that is not tolerated."""
        return np.sort(scores, axis=0)[-1 - self.tolerate] if self.tolerate else scores.max(0)

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray:
        scores, over = np.zeros((len(self.fields), len(points))), np.zeros(len(points), int)
        live: np.ndarray | slice = slice(None)
        for k, name in enumerate(self.order or self.fields):
            if k:
                over += scores[k - 1] >= ceiling
                live = np.flatnonzero(over <= self.tolerate)
            scores[k, live] = self.fields[name].score(points[live], ceiling)
        return self.limited(self.combine(scores), points, ceiling)

    def limited(self, scores: np.ndarray, points: np.ndarray, ceiling: float) -> np.ndarray:
        """The wave's scores, from what its fields alone give."""
        for limit in self.limits.values():
            live = np.flatnonzero(scores < ceiling)
            scores[live] = np.maximum(scores[live], limit.score(points[live], ceiling))
        return scores

    @property
    def never_stops_early(self) -> bool:
        """Whether each field's score is exact above the ceiling too, and there is no other."""
        bounds = (field.bound for field in self.fields.values())
        return not self.limits and not any(isinstance(bound, ImplausibilityBound) for bound in bounds)

    @property
    def certainly_empty(self) -> bool:
        """Whether too many fields are over their bound on reconstruction error alone."""
        return sum(field.certainly_over for field in self.fields.values()) > self.tolerate


@dataclass(frozen=True)
class Campaign:
    """Keeps a point if every wave does."""

    waves: tuple[WaveMatcher, ...]

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray:
        scores = np.zeros(len(points))
        for k, wave in enumerate(self.waves):
            live = np.flatnonzero(scores < ceiling) if k else slice(None)
            scores[live] = np.maximum(scores[live], wave.score(points[live], ceiling))
        return scores

    def keeps(self, points: np.ndarray) -> np.ndarray:
        return self.score(points, 1.0) < 1

    @property
    def certainly_empty(self) -> bool:
        return any(wave.certainly_empty for wave in self.waves)
