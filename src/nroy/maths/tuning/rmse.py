"""The RMSE that a run would have, from the emulators of its coefficients c.

Expected RMSE is the root of the expected mean squared error, so emulator variance raises it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri, stdtrit

from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import Fit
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
        """Its variance, for the same arguments: that of a quadratic form in normal variables."""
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


@dataclass(frozen=True)
class RmseCheck:
    """Expected RMSE, set against what the training runs really have."""

    scatter: float  # root mean square of the real RMSE less that of a run's kept coefficients
    margin: float  # the sds by which expected RMSE exceeds the real one no more often than the level allows
    rank_correlation: float | None  # of expected with real RMSE, among held-out runs


def rank_correlations(columns: np.ndarray) -> np.ndarray:
    """Spearman's, between the columns; NaN for one that never varies. scipy.stats is slow to import."""
    ordered = np.sort(columns, axis=0)
    ranks = np.array(
        [
            np.searchsorted(order, column, "left") + np.searchsorted(order, column, "right")
            for order, column in zip(ordered.T, columns.T, strict=True)
        ]
    )
    centred = ranks - ranks.mean(1, keepdims=True)
    with np.errstate(invalid="ignore"):
        unit = centred / np.linalg.norm(centred, axis=1, keepdims=True)
    return unit @ unit.T


def check_rmse(fields: np.ndarray, square: SquaredError, fit: Fit, level: float) -> RmseCheck:
    """`fields` has the training runs, then the observations: centred, and times the root of cells' shares."""
    n, cells = len(fields) - 1, fields.shape[1]
    if cells > n:  # only dot products matter
        gram = fields @ fields.T
        short = Whitened.from_gram(gram, gram[:n, :n], cells)
        fields = np.vstack([short.runs, short.target])
    runs, target = fields[:n], fields[n]
    real = np.linalg.norm(runs - target, axis=1)
    known = fit.emulators.y
    reconstructed = np.sqrt(square.mean(known, np.zeros((n, *square.gram.shape))))
    scatter = float(np.sqrt(np.mean((real - reconstructed) ** 2)))
    predictions = []
    for fold, (mean, covariance) in zip(fit.folds, fit.held_out, strict=True):
        others, q = np.delete(runs, fold.held, axis=0), fold.basis.q
        vectors = fold.basis.weights.T @ (others - others.mean(0))
        discarded = fold.basis.spread[q:] @ np.sum(vectors[q:] ** 2, axis=1)
        own = SquaredError.of(vectors[:q], target - others.mean(0), discarded)
        predictions.append(rmse_with_sd(own, mean, covariance, scatter))
    expected, sd = np.hstack(predictions)
    held = real[np.concatenate([fold.held for fold in fit.folds])]
    over = (expected - held) / np.maximum(sd, 1e-9 * real.max())
    fitted = stdtrit(len(over) - 1, level) * np.sqrt(np.mean(over**2))
    margin = max(0.0, ndtri(level), fitted, np.quantile(over, level, method="higher"))
    correlation = rank_correlations(np.column_stack([expected, held]))[0, 1]
    return RmseCheck(scatter, float(margin), float(correlation) if np.isfinite(correlation) else None)
