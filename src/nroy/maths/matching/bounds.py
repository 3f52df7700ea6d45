"""What decides whether a field keeps a point. A bound is a few plain numbers, which the summary stores."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nroy.maths.basis.vectors import chi2_bound
from nroy.maths.matching.density import Mixture
from nroy.maths.matching.implausibility import Comparison


class Bound(Protocol):
    """A frozen dataclass."""

    @property
    def kind(self) -> str: ...

    @property
    def value(self) -> float:
        """The summary's `bound`."""

    def score(self, field: Comparison, points: np.ndarray, ceiling: float) -> np.ndarray:
        """Positive, and below 1 where a point is kept. From `ceiling` up, a lower bound will do."""


@dataclass(frozen=True)
class ImplausibilityBound:
    """The paper's test: I = R + C under `value` if the kind is `field`, and else C."""

    value: float
    kind: str = "calibrated"

    def offset(self, field: Comparison) -> float:
        """What is added to C before it meets the bound."""
        return field.error if self.kind == "field" else 0.0

    def score(self, field: Comparison, points: np.ndarray, ceiling: float) -> np.ndarray:
        """Where the kernel stopped early, rounding must not bring the score back under the ceiling."""
        cutoff = ceiling * self.value - self.offset(field)
        coefficient = field.coefficient(points, cutoff)
        score = (self.offset(field) + coefficient) / self.value
        return np.where(coefficient < cutoff, score, np.maximum(score, ceiling))


@dataclass(frozen=True)
class LikelihoodBound:
    """Keeps x if S(x) = D(x) + `log_mean` is under `threshold`, and C(x) under the loose gate `value`.

    D is minus the log density of c(z) under `mixture`, and `log_mean` the log of that density's mean over
    a pool of points. S is relative, so without the gate some point would always pass.
    """

    value: float
    threshold: float
    log_mean: float
    unit: float  # a rise in S that adds 1 to the score
    mixture: Mixture
    smoothed: bool = False  # whether a Gaussian estimate of the mean is added to the pool's
    wrongly_ruled_out: float | None = None  # how often it loses a held-out run, where that was tried
    kind: str = "likelihood"

    @property
    def allows_for_bias(self) -> bool:
        """Whether it is a learnt discrepancy's. Markov's threshold needs the pool's own mean, unsmoothed."""
        return not self.smoothed

    def score(self, field: Comparison, points: np.ndarray, ceiling: float) -> np.ndarray:
        return self.judge(field, points)[0]

    def judge(self, field: Comparison, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score, and D."""
        coefficient, deviance = field.misfits(points, self.mixture)
        relative = _as_score((deviance + self.log_mean - self.threshold) / self.unit)
        return np.maximum(relative, coefficient / self.value), deviance


@dataclass(frozen=True)
class Together:
    """Keeps x if the sum of some fields' D(x), each times its power, plus `log_mean` is under `threshold`."""

    powers: dict[str, float]
    threshold: float
    log_mean: float
    unit: float  # a rise in the sum that adds 1 to the score
    wrongly_ruled_out: float | None = None  # how often it loses a held-out run, where that was tried

    def score(self, total: np.ndarray) -> np.ndarray:
        """From that sum. No D is negative, so part of the sum gives a lower bound."""
        return _as_score((total + self.log_mean - self.threshold) / self.unit)


def score_unit(directions: int) -> float:
    """The rise in S that makes scores run much as C over its bound does."""
    return chi2_bound(directions, 0.995) / 2


def _as_score(excess: np.ndarray) -> np.ndarray:
    """Positive, in the same order, and 1 where there is no excess."""
    return np.exp(np.minimum(excess, 0)) + np.maximum(excess, 0)
