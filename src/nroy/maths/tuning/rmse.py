"""The RMSE that a run would have, from the emulators of its coefficients c.

Expected RMSE is the root of the expected mean squared error, so emulator variance raises it.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

if TYPE_CHECKING:  # reports use this module, and should not wait for Numba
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


def rmse_with_sd(
    square: SquaredError, mean: np.ndarray, covariance: np.ndarray, scatter: float
) -> np.ndarray:
    """Expected RMSE, and its standard deviation by the delta method: (2, points)."""
    expected = np.maximum(square.mean(mean, covariance), 1e-300)
    variance = np.maximum(square.variance(mean, covariance), 0) / (4 * expected)
    return np.sqrt([expected, variance + scatter**2])


@dataclass(frozen=True)
class ExpectedRmse:
    """A function of points in the unit cube."""

    field: "FieldMatcher"
    square: SquaredError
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
