"""Who rules a point out: fields, a wave of fields, and a campaign of waves.

A *score* is a statistic over its bound, so a point is in NROY space when its score is below 1. Scores
are exact below `ceiling`; from there up they are lower bounds, because the work stops early.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nroy.maths.basis.vectors import BasisSettings, Projection, chi2_bound
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators import kernel
from nroy.maths.emulators.folds import Fit
from nroy.maths.emulators.gp import Emulators
from nroy.maths.matching.calibration import calibrated_bound
from nroy.maths.matching.implausibility import coefficient_implausibility, log_inflation


@dataclass(frozen=True)
class FieldMatcher:
    emulators: Emulators
    target: np.ndarray  # c(z)
    noise: np.ndarray  # Psi^-1
    error: float  # R
    bound: float
    on_field: bool = False  # whether the bound is on I = R + C, or on C

    @classmethod
    def under(
        cls, kind: str, level: float, whitened: Whitened, fit: Fit, settings: BasisSettings, seed: int
    ) -> Self:
        """With the bound of this kind: `field`, `coefficient` or `calibrated`."""
        projection = Projection(whitened, fit.basis, settings.uncertainty)
        if kind == "calibrated":
            bound = calibrated_bound(whitened, fit, settings, level, seed)
        else:
            bound = chi2_bound(whitened.cells if kind == "field" else fit.basis.q, level)
        return cls(
            fit.emulators, projection.target, projection.noise, projection.error, bound, kind == "field"
        )

    @property
    def offset(self) -> float:
        return self.error if self.on_field else 0.0

    @cached_property
    def _separate(self) -> tuple[kernel.Packed, np.ndarray, np.ndarray]:
        """The same problem with a diagonal Var[c]. Under one shared correlation a linear map gives that."""
        if not self.emulators.joint:
            return kernel.pack(self.emulators), self.target, self.noise
        whiten = np.linalg.inv(np.linalg.cholesky(self.noise))
        turn = whiten.T @ np.linalg.eigh(whiten @ self.emulators.covariance @ whiten.T)[1][:, ::-1]
        turned = replace(self.emulators, y=self.emulators.y @ turn)
        return kernel.pack(turned), self.target @ turn, np.eye(len(turn))

    def prepared(self) -> Self:
        """Do the one-off work now, before threads or workers would each repeat it."""
        self.coefficient(self.emulators.x[:1])
        return self

    def coefficient(self, points: np.ndarray, cutoff: float = np.inf) -> np.ndarray:
        """C, exact below `cutoff`."""
        packed, target, noise = self._separate
        return kernel.implausibility(packed, points, target, noise, cutoff)

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray:
        cutoff = ceiling * self.bound - self.offset
        coefficient = self.coefficient(points, cutoff)
        score = (self.offset + coefficient) / self.bound
        return np.where(coefficient < cutoff, score, np.maximum(score, ceiling))

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' means and variances, each (points, q)."""
        return kernel.predict(
            kernel.pack(self.emulators) if self.emulators.joint else self._separate[0], points
        )

    def deviance(self, points: np.ndarray) -> np.ndarray:
        """I + log |G Var[c] G' + W| - log |W|: minus twice the field's log-likelihood, less a constant."""
        packed, target, noise = self._separate
        mean, variance = kernel.predict(packed, points)
        own = np.diag(noise)
        if np.allclose(noise / np.sqrt(np.outer(own, own)), np.eye(len(own)), rtol=0, atol=1e-11):
            return self.error + np.sum((target - mean) ** 2 / (variance + own) + np.log1p(variance / own), 1)
        full = variance[:, :, None] * np.eye(len(own))
        return (
            self.error + coefficient_implausibility(target - mean, full, noise) + log_inflation(full, noise)
        )


@dataclass(frozen=True)
class WaveMatcher:
    fields: dict[str, FieldMatcher]
    tolerate: int = 0

    def combine(self, scores: np.ndarray) -> np.ndarray:
        """The wave's score from its fields', (fields, points): the worst that is not tolerated."""
        return np.sort(scores, axis=0)[-1 - self.tolerate] if self.tolerate else scores.max(0)

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray:
        scores = np.zeros((len(self.fields), len(points)))
        live: np.ndarray | slice = slice(None)
        for k, field in enumerate(self.fields.values()):
            if k:
                live = np.flatnonzero(np.sum(scores[:k] >= ceiling, axis=0) <= self.tolerate)
            scores[k, live] = field.score(points[live], ceiling)
        return self.combine(scores)

    @property
    def certainly_empty(self) -> bool:
        """Whether too many fields are over their bound on reconstruction error alone."""
        return sum(field.offset >= field.bound for field in self.fields.values()) > self.tolerate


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
