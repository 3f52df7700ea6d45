"""The RMSE that a run would have, from the emulators of its coefficients c.

Expected RMSE is the root of the expected mean squared error, so emulator variance raises it.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from nroy.maths.matching.matchers import FieldMatcher

_BATCH_VALUES = 500_000  # entries of Var[c] held at once


@dataclass(frozen=True)
class SquaredError:
    """A field's mean squared error: floor + (c - centre)' gram (c - centre)."""

    gram: np.ndarray  # (q, q) of the vectors, under the area weights
    centre: np.ndarray  # (q,) the coefficients that come closest to the observations
    floor: float  # what is left there, with the discarded vectors' share

    @classmethod
    def of(cls, vectors: np.ndarray, target: np.ndarray, discarded: float) -> Self:
        """From (q, cells) vectors and the centred observations, both times the root of the cells' shares."""
        gram = vectors @ vectors.T
        sizes = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
        centre = np.linalg.lstsq(gram / sizes / sizes[:, None], vectors @ target / sizes)[0] / sizes
        return cls(gram, centre, float(np.sum((target - centre @ vectors) ** 2) + discarded))

    def mean(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Its expectation, for normal c with means (points, q) and covariances (points, q, q)."""
        miss = mean - self.centre
        spread = covariance.reshape(len(mean), self.gram.size) @ self.gram.ravel()
        return self.floor + np.sum(miss @ self.gram * miss, axis=1) + spread

    def variance(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        slope, product = (mean - self.centre) @ self.gram, covariance @ self.gram
        linear = np.sum((covariance @ slope[:, :, None])[:, :, 0] * slope, axis=1)
        return 4 * linear + 2 * np.einsum("pij,pji->p", product, product)


@dataclass(frozen=True)
class SquaredExcess:
    """The square of how far a metric, slope times c, lies outside its range. An open end is infinite."""

    lower: float
    upper: float
    slope: float

    def mean(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return self._moments(mean, covariance)[0]

    def variance(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        second, fourth = self._moments(mean, covariance)
        return fourth - second**2

    def _moments(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The excess's second and fourth moments: those of a normal beyond each end."""
        value, v = self.slope * mean[:, 0], self.slope**2 * covariance[:, 0, 0]
        sd, moments = np.sqrt(v), np.zeros((2, len(value)))
        for end, t in ((self.lower, self.lower - value), (self.upper, value - self.upper)):
            if math.isfinite(end):
                z = t / np.maximum(sd, 1e-30 * np.abs(t) + 1e-300)
                beyond, edge = ndtr(z), t * sd * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
                moments[0] += (t**2 + v) * beyond + edge
                moments[1] += (t**4 + 6 * t**2 * v + 3 * v**2) * beyond + (t**2 + 5 * v) * edge
        return moments


Square = SquaredError | SquaredExcess


def rmse_with_sd(square: Square, mean: np.ndarray, covariance: np.ndarray, scatter: float) -> np.ndarray:
    """Expected RMSE, and its standard deviation by the delta method: (2, points)."""
    expected = np.maximum(square.mean(mean, covariance), 1e-300)
    variance = np.maximum(square.variance(mean, covariance), 0) / (4 * expected)
    return np.sqrt([expected, variance + scatter**2])


@dataclass(frozen=True)
class ExpectedRmse:
    """A function of points in the unit cube."""

    field: FieldMatcher
    square: Square
    scatter: float = 0.0  # the standard deviation that the discarded vectors give a run's RMSE

    def __call__(self, points: np.ndarray) -> np.ndarray:
        squares = [self.square.mean(*self._predict(batch)) for batch in self._batches(points)]
        return np.sqrt(np.maximum(np.concatenate(squares), 0))

    def with_sd(self, points: np.ndarray) -> np.ndarray:
        """Expected RMSE and its standard deviation, (2, points)."""
        return np.hstack(
            [
                rmse_with_sd(self.square, *self._predict(batch), self.scatter)
                for batch in self._batches(points)
            ]
        )

    def _batches(self, points: np.ndarray) -> list[np.ndarray]:
        return np.array_split(points, 1 + len(points) * len(self.field.target) ** 2 // _BATCH_VALUES)

    def _predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.field.predict(points)
        return mean, self.field.emulators.full(variance)


@dataclass(frozen=True)
class RmseLimit:
    """`rmse_at_most`: rules out a point whose expected RMSE is over the limit by `margin` sds."""

    rmse: ExpectedRmse
    at_most: float
    at_most_sd: float  # not zero if the limit is itself emulated, as the default's RMSE is
    margin: float

    def score(self, points: np.ndarray, ceiling: float = np.inf) -> np.ndarray:
        expected, sd = self.rmse.with_sd(points)
        return expected / (self.at_most + self.margin * np.hypot(sd, self.at_most_sd))
