"""Who rules a point out: fields, a wave of fields, and a campaign of waves.

A *score* is a statistic over its bound, so a point is in NROY space when its score is below 1. Scores
are exact below `ceiling`; from there up they are lower bounds, because the work stops early.
"""

import dataclasses
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from nroy.maths.emulators import kernel
from nroy.maths.emulators.gp import Emulators
from nroy.maths.emulators.protocol import Emulator
from nroy.maths.matching.bounds import Bound, ImplausibilityBound
from nroy.maths.matching.density import GAUSSIAN, Density, Mixture, is_diagonal
from nroy.maths.matching.ranges import RangeBound
from nroy.maths.space import Encoding

_BATCH = 2048  # points whose means and variances stay in cache


@dataclass(frozen=True)
class Uncorrelated:
    """A field's coefficients along axes in which Var[c(x)] is diagonal at every x."""

    emulators: Emulator
    turn: np.ndarray  # (q, q): coefficients times this
    noise: np.ndarray  # Psi^-1 along those axes
    packed: kernel.Packed | None  # for emulators that the compiled kernel knows
    encoding: Encoding
    _densities: dict[object, Density] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, emulators: Emulator, noise: np.ndarray) -> Self:
        """Under one shared correlation, a fixed linear map diagonalises the noise as well."""
        turn = np.eye(len(noise))
        if not isinstance(emulators, Emulators):
            return cls(emulators, turn, noise, None, Encoding())
        turned = copy(emulators)  # so that the original does not keep the n x n factors
        if emulators.joint:
            whiten = np.linalg.inv(np.linalg.cholesky(noise))
            turn = whiten.T @ np.linalg.eigh(whiten @ turned.covariance @ whiten.T)[1][:, ::-1]
            turned, noise = turned.for_outputs(emulators.y @ turn), np.eye(len(turn))
        return cls(emulators, turn, noise, kernel.pack(turned), emulators.encoding)

    @property
    def diagonal(self) -> bool:
        return is_diagonal(self.noise)

    def density(self, mixture: Mixture) -> Density:
        if (key := tuple(map(tuple, mixture))) not in self._densities:
            self._densities[key] = Density(self.noise, mixture)
        return self._densities[key]

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, each (q, points)."""
        if self.packed is not None:
            return kernel.moments(self.packed, self.encoding(points))
        mean, variance = self.emulators.predict(points)
        return mean.T, variance.T


@dataclass(frozen=True)
class FieldMatcher:
    emulators: Emulator
    target: np.ndarray  # c(z)
    noise: np.ndarray  # Psi^-1
    error: float  # R
    bound: Bound = dataclasses.field(default_factory=lambda: ImplausibilityBound(np.inf))

    def under(self, bound: Bound) -> Self:
        return self._with(bound=bound)

    def against(self, target: np.ndarray, error: float) -> Self:
        """For other observations under the same W."""
        return self._with(target=target, error=error)

    def _with(self, **changes: Any) -> Self:
        other = replace(self, **changes)
        vars(other).update(vars(self) | changes)  # with the one-off work that was done
        return other

    @property
    def offset(self) -> float:
        """What is added to C before it meets the bound."""
        return self.error if self.bound.kind == "field" else 0.0

    @property
    def certainly_over(self) -> bool:
        """Whether the reconstruction error alone rules out every point."""
        return self.bound.kind == "field" and self.error >= self.bound.value

    @property
    def cost(self) -> int:
        """Of judging a point, in proportion."""
        return len(self.emulators.x) ** 2 * (1 if self.emulators.joint else len(self.target))

    @cached_property
    def uncorrelated(self) -> Uncorrelated:
        return Uncorrelated.of(self.emulators, self.noise)

    def prepared(self) -> Self:
        """Do the one-off work now, before threads or workers would each repeat it."""
        self.score(self.emulators.x[:1])
        return self

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray:
        return self.bound.score(self, points, ceiling)

    def coefficient(self, points: np.ndarray, cutoff: float = np.inf) -> np.ndarray:
        """C, exact below `cutoff`."""
        axes = self.uncorrelated
        if axes.packed is None:
            return self.misfits(points, GAUSSIAN)[0]
        return kernel.implausibility(
            axes.packed, axes.encoding(points), self.target @ axes.turn, axes.noise, cutoff
        )

    def misfits(self, points: np.ndarray, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
        """C, and D: minus the log density of c(z) under the mixture."""
        axes, result = self.uncorrelated, np.empty((2, len(points)))
        density, target = axes.density(mixture), self.target @ axes.turn
        for start in range(0, len(points), _BATCH):
            result[:, start : start + _BATCH] = density.misfits(
                target, *axes.moments(points[start : start + _BATCH])
            )
        return result[0], result[1]

    def deviance(self, points: np.ndarray, mixture: Mixture = GAUSSIAN) -> np.ndarray:
        """I + log |G Var[c] G' + W| - log |W|: minus twice the field's log-likelihood, less a constant."""
        if isinstance(self.bound, RangeBound):
            return -2 * np.log(self.bound.probability(self, points))
        return self.error + 2 * self.misfits(points, mixture)[1]

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' means and variances, each (points, q)."""
        mean, variance = self.uncorrelated.moments(points)
        if not self.emulators.joint:
            return np.ascontiguousarray(mean.T), np.ascontiguousarray(variance.T)
        back = np.linalg.inv(self.uncorrelated.turn)
        return mean.T @ back, variance.T @ back**2


class Limit(Protocol):
    """A further condition on points, which `tolerate` does not waive."""

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray: ...


@dataclass(frozen=True)
class WaveMatcher:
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
