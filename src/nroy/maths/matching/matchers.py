"""Who rules a point out: fields, a wave of fields, and a campaign of waves.

A *score* is a statistic over its bound, so a point is in NROY space when its score is below 1. Scores
are exact below `ceiling`; from there up they are lower bounds, because the work stops early.
"""

import dataclasses
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from nroy.maths.coverage import Coverage
from nroy.maths.matching.bounds import Bound, ImplausibilityBound, LikelihoodBound, Together
from nroy.maths.matching.density import GAUSSIAN, Mixture
from nroy.maths.matching.implausibility import Comparison
from nroy.maths.matching.ranges import RangeBound
from nroy.maths.space import Space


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

    @property
    def has_likelihood(self) -> bool:
        """Whether its evidence can be added to other fields'. An acceptable range is a condition instead."""
        if isinstance(self.bound, RangeBound):
            return self.bound.observed is not None
        return isinstance(self.bound, LikelihoodBound)

    @property
    def is_learnt(self) -> bool:
        """Whether its likelihood allows for a bias of unknown size."""
        return isinstance(self.bound, LikelihoodBound) and self.bound.allows_for_bias

    def judge(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and D, for a field that has a likelihood."""
        assert isinstance(self.bound, LikelihoodBound | RangeBound)
        return self.bound.judge(self, points)

    def deviance(self, points: np.ndarray, mixture: Mixture = GAUSSIAN) -> np.ndarray:
        """I + log |G Var[c] G' + W| - log |W|: minus twice the field's log-likelihood, less a constant."""
        if isinstance(self.bound, RangeBound):
            return -2 * np.log(self.bound.probability(self, points))
        return self.error + 2 * self.misfits(points, mixture)[1]


class Limit(Protocol):
    """A further condition on points, which `tolerate` does not waive."""

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray: ...


class Scores(NamedTuple):
    wave: np.ndarray  # (points,)
    by_field: np.ndarray  # (fields, points)
    together: np.ndarray  # (points,) zeros if the fields are judged one by one
    deviances: dict[str, np.ndarray]  # D of each field in the sum


@dataclass(frozen=True)
class WaveMatcher:
    """Keeps a point if all but `tolerate` of its fields do, and their sum and every limit do too."""

    fields: dict[str, FieldMatcher]
    tolerate: int = 0
    limits: dict[str, Limit] = dataclasses.field(default_factory=dict)
    order: tuple[str, ...] = ()  # in which the fields are tried; no verdict depends on it
    together: Together | None = None
    coverage: Coverage = dataclasses.field(default_factory=Coverage)  # where it has the runs to judge

    def power(self, name: str) -> float:
        """Of a field's likelihood in the wave's: 0 for a repeat, and below 1 among learnt biases."""
        if self.together is None or not self.fields[name].has_likelihood:
            return 1.0
        return self.together.powers.get(name, 0.0)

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

    def _judge(self, name: str, points: np.ndarray, ceiling: float) -> tuple[np.ndarray, np.ndarray | None]:
        """A field's score, and its D if that is a term of the sum."""
        if self.together is None or name not in self.together.powers:
            return self.fields[name].score(points, ceiling), None
        return self.fields[name].judge(points)

    def _joint_score(self, total: np.ndarray) -> np.ndarray:
        return np.zeros(len(total)) if self.together is None else self.together.score(total)

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray:
        """A point leaves as soon as too many fields, or the sum so far, put it over the ceiling."""
        scores, over = np.zeros((len(self.fields), len(points))), np.zeros(len(points), int)
        total = np.zeros(len(points))
        live: np.ndarray | slice = slice(None)
        for k, name in enumerate(self.order or self.fields):
            if k:
                over += scores[k - 1] >= ceiling
                live = np.flatnonzero((over <= self.tolerate) & (self._joint_score(total) < ceiling))
            scores[k, live], deviance = self._judge(name, points[live], ceiling)
            if deviance is not None:
                total[live] += self.power(name) * deviance
        return self.limited(np.maximum(self.combine(scores), self._joint_score(total)), points, ceiling)

    def in_detail(self, points: np.ndarray, ceiling: float = np.inf) -> Scores:
        """As `score`, but every field judges every point."""
        by_field, deviances, total = {}, {}, np.zeros(len(points))
        for name in self.order or self.fields:
            by_field[name], deviance = self._judge(name, points, ceiling)
            if deviance is not None:
                deviances[name] = deviance
                total += self.power(name) * deviance
        own, together = np.array([by_field[name] for name in self.fields]), self._joint_score(total)
        wave = self.limited(np.maximum(self.combine(own), together), points, ceiling)
        in_order = {name: deviances[name] for name in self.fields if name in deviances}
        return Scores(wave, self.coverage.waive(own, points), self.coverage.waive(together, points), in_order)

    def limited(self, scores: np.ndarray, points: np.ndarray, ceiling: float) -> np.ndarray:
        """The wave's scores, from what its fields give: with its limits, constraints and gaps."""
        for limit in self.limits.values():
            live = np.flatnonzero(scores < ceiling)
            scores[live] = np.maximum(scores[live], limit.score(points[live], ceiling))
        return self.coverage.verdict(scores, points)

    @property
    def stops_early(self) -> bool:
        """Whether some field has one of the paper's bounds, whose scores are not exact above the ceiling."""
        return any(isinstance(field.bound, ImplausibilityBound) for field in self.fields.values())

    @property
    def certainly_empty(self) -> bool:
        """Whether too many fields are over their bound on reconstruction error alone."""
        over = sum(field.certainly_over for field in self.fields.values())
        return over > self.tolerate and self.coverage.whole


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

    @property
    def space(self) -> Space:
        """The last wave's, whose constraints say what shares of the box refer to."""
        return self.waves[-1].coverage.space

    def keeps(self, points: np.ndarray) -> np.ndarray:
        """Which points lie in NROY space."""
        return self.score(points, 1.0) < 1

    @property
    def certainly_empty(self) -> bool:
        return any(wave.certainly_empty for wave in self.waves)
