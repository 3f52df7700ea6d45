"""A sparse inverse Cholesky factor of W (Vecchia's approximation).

Each cell's error is regressed on a few earlier ones. What is left, over its standard deviation, is taken to
be independent of all the others: those differences are the rows of a triangular U, and U'U is close to W^-1.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy

from nroy.maths.covariance.ordering import conditioning_sets, positions
from nroy.maths.covariance.solver import Solver, checked_condition
from nroy.maths.covariance.terms import KERNELS, Covariance

# Near, and from two coarser levels. benchmarks/sparse_errors.py measures what is lost.
NEIGHBOURS = (34, 14, 8)
_CHUNK = 512  # regressions done side by side, one in each lane of the arrays


class Sparse(Solver):
    """(U'U)^-1 in place of W. It is a covariance in its own right, so all that follows is exact for it."""

    structure = "sparse inverse Cholesky, an approximation"
    approximate = True

    def __init__(self, covariance: Covariance, threads: int = 1) -> None:
        super().__init__(covariance)
        sets = conditioning_sets(positions(covariance), NEIGHBOURS, threads=threads)
        self.factor, left = inverse_cholesky(covariance, sets, threads)
        self.order = sets[:, -1].copy()
        largest = 1.0
        if left.min() > 0:  # the variance of a uniform field is near W's largest eigenvalue
            largest = float(self._multiply(np.ones((1, len(left)))).mean())
        self.condition = checked_condition(largest, left.min(), covariance)
        self.log_determinant += float(np.log(left).sum())

    def _whiten(self, fields: np.ndarray) -> np.ndarray:
        return (self.factor @ fields.T).T

    def _divide(self, fields: np.ndarray) -> np.ndarray:
        return (self.factor.T @ (self.factor @ fields.T)).T

    def _multiply(self, fields: np.ndarray) -> np.ndarray:
        lower, result = self.factor[:, self.order], np.empty_like(fields)
        half = scipy.sparse.linalg.spsolve_triangular(lower.T, fields[:, self.order].T, lower=False)
        result[:, self.order] = scipy.sparse.linalg.spsolve_triangular(lower, half).T
        return result


def inverse_cholesky(
    covariance: Covariance, sets: np.ndarray, threads: int = 1
) -> tuple["scipy.sparse.csr_array", np.ndarray]:
    """U for the terms with a sigma, scaled to a unit diagonal; and the share of variance each row leaves.

    There is a row for each of `conditioning_sets`. Where W is singular, the share is not positive.
    """
    index = np.nonzero(np.atleast_1d(covariance.mask))
    sd = np.sqrt(covariance.scaled_variance())
    weights, left = np.empty(sets.shape), np.empty(len(sets))

    def regress(start: int) -> None:
        rows = slice(start, start + _CHUNK)
        with np.errstate(all="ignore"):
            weights[rows], left[rows] = _regress(covariance, np.ascontiguousarray(sets[rows].T), index, sd)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(regress, range(0, len(sets), _CHUNK)))
    used = sets >= 0
    starts = np.append(0, np.cumsum(used.sum(1)))
    kind = np.int32 if sets.size < 2**31 else np.int64
    return scipy.sparse.csr_array(
        (weights[used], sets[used].astype(kind), starts.astype(kind)), (len(sets), len(sd))
    ), np.nan_to_num(left)


def _regress(
    covariance: Covariance, cells: np.ndarray, index: tuple[np.ndarray, ...], sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each column of `cells`, the last row of the inverse of its correlation matrix's Cholesky factor.

    The factors are built side by side, a column at a time, so that each step is one long array operation.
    """
    size, at = len(cells), [along[cells] for along in index]
    terms = [
        (
            KERNELS[term.kernel],
            np.where(cells >= 0, math.sqrt(term.correlated_share) * term.sigma[cells] / sd[cells], 0.0),
            [np.moveaxis(d.places[tuple(at[k] for k in d.axes)], -1, 0).copy() for d in term.distances],
            [along for axis, along in enumerate(at) if axis not in term.axes],
        )
        for term in covariance.correlated
    ]
    lower = np.zeros((size, *cells.shape))  # by column, then row
    for j in range(size):
        column, below = lower[j, j:], slice(j + 1, None)
        column[0] = 1
        for kernel, amplitude, places, slices in terms:
            part = amplitude[below] * amplitude[j]
            for place in places:
                gaps = place[:, below] - place[:, j, None]
                part *= kernel(
                    np.abs(gaps[0]) if len(gaps) == 1 else np.sqrt(np.einsum("kic,kic->ic", gaps, gaps))
                )
            for along in slices:
                part *= along[below] == along[j]
            column[1:] += part
        column -= np.einsum("kic,kc->ic", lower[:j, j:], lower[:j, j])
        column /= np.sqrt(column[0])
    weights = np.empty(cells.shape)
    weights[-1] = 1 / lower[-1, -1]
    for j in range(size - 2, -1, -1):
        weights[j] = -np.einsum("ic,ic->c", lower[j, j + 1 :], weights[j + 1 :]) / lower[j, j]
    return weights.T, lower[-1, -1] ** 2
