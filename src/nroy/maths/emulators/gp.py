"""Gaussian processes with given hyperparameters: RobustGaSP's predictions, in plain NumPy."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from nroy.maths.space import Encoding

PRIOR_POWER = 0.2  # RobustGaSP's default


def correlation(a: np.ndarray, b: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The product of Matern 5/2 correlations, (len(a), len(b))."""
    product, total = np.ones((len(a), len(b))), np.zeros((len(a), len(b)))
    for j in np.flatnonzero(beta):
        stretch = math.sqrt(5) * beta[j]
        u = np.abs(stretch * a[:, j, None] - stretch * b[:, j])
        product *= 1 + u * (1 + u / 3)
        total -= u
    return product * np.exp(total)


def trend(x: np.ndarray, linear: bool) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x]) if linear else np.ones((len(x), 1))


def estimable(terms: np.ndarray) -> np.ndarray:
    """Columns of a trend matrix that earlier ones do not determine, as when a parameter never varies."""
    if np.linalg.matrix_rank(terms, rtol=1e-7) == terms.shape[1]:
        return np.arange(terms.shape[1])
    kept: list[int] = []
    for column in range(terms.shape[1]):
        if np.linalg.matrix_rank(terms[:, [*kept, column]], rtol=1e-7) > len(kept):
            kept.append(column)
    return np.array(kept)


class Prior:
    """The jointly robust prior t^a exp(-b t) on values = (beta, nugget), where t = costs . values."""

    def __init__(self, x: np.ndarray) -> None:
        n, d = x.shape
        spans = np.ptp(x, axis=0)
        self.costs = np.append(np.where(spans > 0, spans, 1) * n ** (-1 / d), 1.0)
        self.rate = (PRIOR_POWER + d) * n ** (-1 / d)

    def log_density(self, values: np.ndarray) -> float:
        t = self.costs @ values
        return PRIOR_POWER * math.log(t) - self.rate * t

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The gradient of `log_density` with respect to log(values)."""
        return (PRIOR_POWER / (self.costs @ values) - self.rate) * self.costs * values


class Process:
    """All that depends on inputs and hyperparameters alone, so any outputs y (n, ...) can share it."""

    def __init__(self, x: np.ndarray, beta: np.ndarray, nugget: float, linear: bool) -> None:
        self.x, self.beta, self.nugget, self.linear = x, beta, nugget, linear
        n, terms = len(x), trend(x, linear)
        used = estimable(terms)
        self.freedom = n - len(used)
        factor = np.linalg.cholesky(correlation(x, x, beta) + nugget * np.eye(n))
        whiten = lapack.dtrtri(factor, lower=True)[0]
        orthonormal, upper = np.linalg.qr(whiten @ terms[:, used])
        fitted = orthonormal.T @ whiten
        # Rows :n give L^-1 r; the rest give M^-1/2 (h - H' K^-1 r).
        self.triangle = np.zeros((n + terms.shape[1],) * 2)
        self.triangle[:n, :n] = whiten
        self.triangle[n + used, :n] = -fitted
        self.triangle[np.ix_(n + used, n + used)] = np.tril(np.linalg.inv(upper).T)
        self._detrend = whiten - orthonormal @ fitted  # S2 = |detrend y|^2
        self._theta = np.zeros((terms.shape[1], n))
        self._theta[used] = np.linalg.solve(upper, fitted)
        self.log_determinant = 2 * (np.log(np.diag(factor)).sum() + np.log(np.abs(np.diag(upper))).sum())

    def residuals(self, y: np.ndarray) -> np.ndarray:
        """Whitened departures from the trend; their squares sum to S2."""
        return self._detrend @ y

    def mean_weights(self, y: np.ndarray) -> np.ndarray:
        """The mean at a point is [r; h] times these."""
        return np.concatenate([self._detrend.T @ self.residuals(y), self._theta @ y])

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[r; h] at each point, and the variance there in units of the process variance."""
        features = np.hstack([correlation(points, self.x, self.beta), trend(points, self.linear)])
        squares, n = (features @ self.triangle.T) ** 2, len(self.x)
        variance = 1 + self.nugget - squares[:, :n].sum(1) + squares[:, n:].sum(1)
        return features, np.maximum(variance, self.nugget)  # only rounding can take it lower

    @property
    def precisions(self) -> np.ndarray:
        """Of each run given the others, in units of the process's."""
        return np.maximum((self._detrend**2).sum(0), np.finfo(float).tiny)

    def leave_one_out(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of each run from the others, at these hyperparameters (Dubrule's formula)."""
        residuals = self.residuals(y)
        precision = self.precisions
        miss = self._detrend.T @ residuals / precision
        remaining = np.maximum(residuals @ residuals - miss**2 * precision, 0)
        return y - miss, remaining / (self.freedom - 3) / precision


@dataclass(frozen=True)
class Emulators:
    """One process for each of q outputs. If `joint`, they share a correlation and Var[c] is full."""

    x: np.ndarray  # (n, d) in the unit cube
    y: np.ndarray  # (n, q)
    beta: np.ndarray  # (q, inputs) inverse ranges; 0 for an input that was screened out
    nugget: np.ndarray  # (q,)
    linear: bool = False
    joint: bool = False
    encoding: Encoding = field(default_factory=Encoding)  # from points to the processes' inputs

    @cached_property
    def processes(self) -> list[Process]:
        inputs = self.encoding(self.x)
        if self.joint:
            return [Process(inputs, self.beta[0], self.nugget[0], self.linear)] * len(self.nugget)
        return [Process(inputs, b, eta, self.linear) for b, eta in zip(self.beta, self.nugget, strict=True)]

    def for_outputs(self, y: np.ndarray) -> Self:
        """The same processes for other outputs."""
        other = replace(self, y=y)
        vars(other)["processes"] = self.processes
        return other

    @cached_property
    def covariance(self) -> np.ndarray:
        """The process variances, (q, q); diagonal unless `joint`."""
        residuals = np.array([p.residuals(y) for p, y in zip(self.processes, self.y.T, strict=True)])
        freedom = self.processes[0].freedom
        if self.joint:
            return residuals @ residuals.T / (freedom - len(residuals) - 1)
        return np.diag((residuals**2).sum(1) / (freedom - 2))

    @property
    def scale(self) -> np.ndarray:
        return np.diag(self.covariance)

    @property
    def fingerprint(self) -> bytes:
        """Tells this fit from others."""
        return self.y.tobytes() + self.beta.tobytes()

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, each (points, q)."""
        inputs = self.encoding(points)
        if self.joint:
            features, unit = self.processes[0].at(inputs)
            return features @ self.processes[0].mean_weights(self.y), unit[:, None] * self.scale
        mean, variance = np.empty((2, len(points), len(self.nugget)))
        for k, process in enumerate(self.processes):
            features, variance[:, k] = process.at(inputs)
            mean[:, k] = features @ process.mean_weights(self.y[:, k])
        return mean, variance * self.scale

    def full(self, variance: np.ndarray) -> np.ndarray:
        """Var[c], (points, q, q), from the variances that `predict` gives."""
        sd = np.sqrt(variance / np.where(self.scale > 0, self.scale, 1))
        return sd[:, :, None] * self.covariance * sd[:, None, :]

    def predict_full(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.predict(points)
        return mean, self.full(variance)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, each (n, q)."""
        pairs = np.array([p.leave_one_out(y) for p, y in zip(self.processes, self.y.T, strict=True)])
        return pairs[:, 0].T, pairs[:, 1].T
