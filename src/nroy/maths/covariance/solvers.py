"""Dot products of fields under W^-1, by the cheapest route. W is never inverted."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular
from scipy.linalg.blas import dtrmm

from nroy.errors import NroyError
from nroy.maths.covariance import kronecker
from nroy.maths.covariance.solver import Solver, checked_condition, fits_in_memory, require_memory, singular
from nroy.maths.covariance.terms import Covariance
from nroy.maths.covariance.vecchia import Sparse

DENSE_CELLS = 2000  # up to here a Cholesky factor is quicker than iterating


class Dense(Solver):
    """Any W, by a Cholesky factor that overwrites the one l x l array."""

    structure = "dense Cholesky"

    def __init__(self, covariance: Covariance) -> None:
        require_memory(
            8 * covariance.cells**2 * (1 + len(covariance.matrices)),
            f"this error over {covariance.cells:,} cells can only be solved as a dense matrix, which",
        )
        matrix = covariance.dense().T
        self.sd = np.sqrt(matrix.diagonal())
        matrix /= self.sd
        matrix /= self.sd[:, None]
        norm = lapack.dlange("1", matrix)
        self.factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
        reciprocal = 0 if failed else lapack.dpocon(self.factor, norm, uplo="L")[0]
        self.condition = checked_condition(norm, norm * reciprocal, covariance)
        self.log_determinant = float(2 * np.log(self.sd * self.factor.diagonal()).sum())

    def gram(self, fields: np.ndarray, threads: int = 1) -> np.ndarray:
        white = solve_triangular(self.factor, (fields / self.sd).T, lower=True, check_finite=False)
        return white.T @ white

    def _divide(self, fields: np.ndarray) -> np.ndarray:
        return cho_solve((self.factor, True), fields.T, check_finite=False).T

    def _multiply(self, fields: np.ndarray) -> np.ndarray:
        return dtrmm(
            1.0, self.factor, dtrmm(1.0, self.factor, fields.T, lower=True, trans_a=True), lower=True
        ).T


class LowRank(Solver):
    """Another solver's W plus root' root, by Woodbury's identity."""

    def __init__(self, base: Solver, root: np.ndarray) -> None:
        self.base, self.root, self.approximate = base, root, base.approximate
        self.structure = f"{base.structure}, plus rank {len(root)}"
        self.condition, self.log_determinant = base.condition, math.nan  # until `gram` has run

    def gram(self, fields: np.ndarray, threads: int = 1) -> np.ndarray:
        m = len(fields)
        gram = self.base.gram(np.vstack([fields, self.root]), threads)
        factor = np.linalg.cholesky(np.eye(len(self.root)) + gram[m:, m:])
        self.log_determinant = self.base.log_determinant + 2 * float(np.log(factor.diagonal()).sum())
        shared = np.linalg.solve(factor, gram[m:, :m])
        return gram[:m, :m] - shared.T @ shared

    def solve(self, fields: np.ndarray) -> np.ndarray:
        solved, roots = np.split(self.base.solve(np.vstack([fields, self.root])), [len(fields)])
        return solved - solved @ self.root.T @ np.linalg.solve(
            np.eye(len(roots)) + roots @ self.root.T, roots
        )

    def forward_gram(self, fields: np.ndarray) -> np.ndarray:
        along = fields @ self.root.T
        return self.base.forward_gram(fields) + along @ along.T


def solver_for(covariance: Covariance, dense_cells: int = DENSE_CELLS, threads: int = 1) -> Solver:
    """Choose the route, and refuse a W that is singular or would not fit in memory."""
    empty = int(np.sum(covariance.variance() <= 0))
    if empty:
        raise NroyError(
            f"the error variance is not positive at {empty:,} of {covariance.cells:,} cells, so W is "
            "singular. Give those cells a sigma above 0, or add a term such as {sigma: 0.1}."
        )
    limit = covariance.dense_limit
    small = covariance.cells <= (dense_cells if limit is None else min(dense_cells, limit))
    if covariance.matrices or (small and covariance.roots):
        return Dense(covariance)
    if covariance.roots:
        if not covariance.scaled_variance().all():
            raise singular(covariance, "")
        base = solver_for(replace(covariance, roots=()), dense_cells, threads)
        return LowRank(base, np.vstack(covariance.roots))
    if not covariance.correlated:
        return Solver(covariance)
    groups = kronecker.axis_groups(covariance)
    largest = max(
        (math.prod(covariance.mask.shape[k] for k in g) for g in groups if g != covariance.zonal), default=0
    )
    exact: Callable[[], Solver]
    # A factor's eigenvectors cost about eight times a Cholesky factor of the same size.
    if 2 * largest > covariance.cells or (small and not kronecker.is_direct(covariance)):
        side, needed, exact = covariance.cells, 8 * covariance.cells**2, partial(Dense, covariance)
    else:
        side, needed = 2 * largest, kronecker.bytes_needed(covariance, groups)
        exact = partial(kronecker.Kronecker, covariance, groups)
    if (limit is not None and side > limit) or not fits_in_memory(needed):
        return Sparse(covariance, threads)
    return exact()
