"""The RMSE that a run would have, from the emulators of its coefficients c.

Expected RMSE is the root of the expected mean squared error, so emulator variance raises it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nroy.maths.matching.implausibility import Comparison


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

    def turned(self, turn: np.ndarray) -> Self:
        """As a function of c times `turn`."""
        back = np.linalg.inv(turn)
        return type(self)(back @ self.gram @ back.T, self.centre @ turn, self.floor)

    def mean(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Its expectation for normal c, with covariances (points, q, q) or their diagonals (points, q)."""
        miss, gram = mean - self.centre, self.gram.diagonal() if covariance.ndim == 2 else self.gram.ravel()
        spread = covariance.reshape(len(mean), len(gram)) @ gram
        return self.floor + np.sum(miss @ self.gram * miss, axis=1) + spread

    def variance(self, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        slope = (mean - self.centre) @ self.gram
        if covariance.ndim == 2:
            return np.sum(covariance * (4 * slope**2 + 2 * covariance @ self.gram**2), axis=1)
        linear, product = (
            np.sum((covariance @ slope[:, :, None])[:, :, 0] * slope, axis=1),
            covariance @ self.gram,
        )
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

    field: Comparison
    square: SquaredError
    scatter: float = 0.0  # the standard deviation that the discarded vectors give a run's RMSE

    @cached_property
    def _along_axes(self) -> SquaredError:
        """In which Var[c] is diagonal, so that no point needs a q x q matrix."""
        return self.square.turned(self.field.uncorrelated.turn)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        mean, variance = self.field.uncorrelated.moments(points)
        return np.sqrt(np.maximum(self._along_axes.mean(mean.T, variance.T), 0))

    def with_sd(self, points: np.ndarray) -> np.ndarray:
        """Expected RMSE and its standard deviation, (2, points)."""
        mean, variance = self.field.uncorrelated.moments(points)
        return rmse_with_sd(self._along_axes, mean.T, variance.T, self.scatter)

    def doubt(self, points: np.ndarray) -> np.ndarray:
        """The part of that standard deviation which more runs could remove."""
        axes, square = self.field.uncorrelated, self._along_axes
        mean, variance = axes.moments(points)
        unsure = np.maximum(variance - axes.lasting(points), 0)
        return np.sqrt(square.variance(mean.T, unsure.T) / (4 * np.maximum(self(points) ** 2, 1e-300)))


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
