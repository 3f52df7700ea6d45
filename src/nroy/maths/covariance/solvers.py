"""Dot products of fields under W^-1, by the cheapest exact route. W is never inverted."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from nroy.errors import NroyError
from nroy.limits import memory_available
from nroy.maths.covariance.terms import Covariance

MAX_CONDITION = 1e10  # of W scaled to a unit diagonal; beyond it, rounding decides the answer
DENSE_CELLS = 2000  # up to here a Cholesky factor is quicker than iterating
MAX_ITERATIONS = 3000
_TOLERANCE = 1e-6  # on the residual; the dot products are accurate to about its square
_BATCH = 8  # fields solved together; fixed, so that results do not depend on the thread count


class Solver:
    """W for uncorrelated errors, and what every structure offers."""

    structure = "diagonal"
    condition = 1.0

    def __init__(self, covariance: Covariance) -> None:
        self.sd = np.sqrt(covariance.scaled_variance())
        self.log_determinant = float(2 * np.log(self.sd).sum())  # NaN where the route does not give it

    def gram(self, fields: np.ndarray, threads: int = 1) -> np.ndarray:
        """F W^-1 F' for fields F, (m, l)."""
        white = np.empty_like(fields)
        for start in range(0, len(fields), _BATCH):
            white[start : start + _BATCH] = self._whiten(fields[start : start + _BATCH] / self.sd)
        return white @ white.T

    def forward_gram(self, fields: np.ndarray) -> np.ndarray:
        """F W F'."""
        scaled = fields * self.sd
        return self._multiply(scaled) @ scaled.T

    def _whiten(self, fields: np.ndarray) -> np.ndarray:
        return fields

    def _multiply(self, fields: np.ndarray) -> np.ndarray:
        """By W scaled to a unit diagonal."""
        return fields


class Dense(Solver):
    structure = "dense Cholesky"

    def __init__(self, covariance: Covariance) -> None:
        from scipy.linalg import lapack

        _require_memory(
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
        self.condition = _checked_condition(norm, norm * reciprocal, covariance)
        self.log_determinant = float(2 * np.log(self.sd * self.factor.diagonal()).sum())

    def gram(self, fields: np.ndarray, threads: int = 1) -> np.ndarray:
        from scipy.linalg import solve_triangular

        white = solve_triangular(self.factor, (fields / self.sd).T, lower=True, check_finite=False)
        return white.T @ white

    def _multiply(self, fields: np.ndarray) -> np.ndarray:
        from scipy.linalg.blas import dtrmm

        return dtrmm(
            1.0, self.factor, dtrmm(1.0, self.factor, fields.T, lower=True, trans_a=True), lower=True
        ).T


class Kronecker(Solver):
    """Products of small factors: direct for one term on a full grid, else conjugate gradients."""

    def __init__(self, covariance: Covariance, groups: list[tuple[int, ...]]) -> None:
        from nroy.maths.covariance.factors import DenseFactor, ZonalFactor

        super().__init__(covariance)
        terms, shape = covariance.correlated, covariance.mask.shape
        self.amplitudes = [term.sigma * math.sqrt(term.correlated_share) / self.sd for term in terms]
        self.white = covariance.white_variance() / self.sd**2
        weights = [float(np.mean(amplitude**2)) for amplitude in self.amplitudes]
        free = [axis for axis in range(len(shape)) if not any(axis in group for group in groups)]
        order = free + [axis for group in groups for axis in group]
        # Where each cell in use sits once the axes of each group are neighbours.
        places = np.arange(covariance.mask.size).reshape([shape[axis] for axis in order])
        self.places = places.transpose(np.argsort(order))[covariance.mask]
        self.size = covariance.mask.size
        self.factors: list[DenseFactor | ZonalFactor] = []
        for group in groups:
            kind = ZonalFactor if group == covariance.zonal else DenseFactor
            sizes = {axis: shape[axis] for axis in group}
            _require_memory(kind.bytes_needed(len(terms), sizes), "the correlation across this grid")
            self.factors.append(kind(terms, weights, sizes))
        spectrum = self.white.mean() + sum(
            weight * reduce(np.kron, [factor.spectra[k] for factor in self.factors])
            for k, weight in enumerate(weights)
        )
        self.spectrum = np.tile(spectrum, self.size // len(spectrum))
        self.direct = _is_direct(covariance) and all(factor.exact for factor in self.factors)
        self.condition = _checked_condition(spectrum.max(), spectrum.min(), covariance, not self.direct)
        self.structure = "Kronecker product" if self.direct else "Kronecker products, by conjugate gradients"
        self.log_determinant += float(np.log(self.spectrum).sum()) if self.direct else math.nan

    def gram(self, fields: np.ndarray, threads: int = 1) -> np.ndarray:
        if self.direct:
            return super().gram(fields)
        from scipy.linalg import qr

        # Orthonormal right-hand sides give the ensemble's weak directions the accuracy of its strong ones.
        axes, upper = qr((fields / self.sd).T, mode="economic", overwrite_a=True, check_finite=False)
        batches = [slice(start, start + _BATCH) for start in range(0, axes.shape[1], _BATCH)]
        solved, left = np.empty((2, *axes.T.shape))

        def solve(batch: slice) -> None:
            solved[batch], left[batch] = self._iterate(axes.T[batch])

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(solve, batches))
        inner = axes.T @ solved.T + solved @ left.T  # the second term cancels the first-order error
        return upper.T @ (inner + inner.T) @ upper / 2

    def _iterate(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Preconditioned conjugate gradients for each row: solutions and residuals."""
        dot = partial(np.einsum, "ij,ij->i")
        solved, left = np.zeros_like(fields), fields.copy()
        direction = self._precondition(left)
        size = dot(left, direction)
        goal = _TOLERANCE**2 * size
        for _ in range(MAX_ITERATIONS):
            live = size > goal
            if not live.any():
                return solved, left
            image = self._multiply(direction)
            step = np.divide(size, dot(direction, image), out=np.zeros(len(size)), where=live)[:, None]
            solved += step * direction
            left -= step * image
            hint = self._precondition(left)
            size, previous = dot(left, hint), size
            direction = hint + (size / np.where(live, previous, np.inf))[:, None] * direction
        raise NroyError(
            f"the error covariance is too near singular to solve in {MAX_ITERATIONS} iterations. "
            "Raise the nugget of its correlated terms; 0.01 to 0.1 is usual."
        )

    def _multiply(self, fields: np.ndarray) -> np.ndarray:
        total = self.white * fields
        for k, amplitude in enumerate(self.amplitudes):
            steps = [partial(factor.multiply, k) for factor in self.factors]
            total += amplitude * self._gather(self._sweep(self._spread(amplitude * fields), steps))
        return total

    def _precondition(self, fields: np.ndarray) -> np.ndarray:
        modes = self._sweep(self._spread(fields), [factor.forward for factor in self.factors]) / self.spectrum
        return self._gather(self._sweep(modes, [factor.backward for factor in self.factors]))

    def _whiten(self, fields: np.ndarray) -> np.ndarray:
        modes = self._sweep(self._spread(fields), [factor.forward for factor in self.factors])
        return modes / np.sqrt(self.spectrum)

    def _spread(self, fields: np.ndarray) -> np.ndarray:
        full = np.zeros((len(fields), self.size))
        for row, field in zip(full, fields, strict=True):
            row[self.places] = field
        return full

    def _gather(self, full: np.ndarray) -> np.ndarray:
        return full.take(self.places, axis=1)

    def _sweep(self, full: np.ndarray, steps: Sequence[Callable[..., np.ndarray]]) -> np.ndarray:
        sizes = [len(factor.spectra[0]) for factor in self.factors]
        for k, step in enumerate(steps):
            full = step(full.reshape(-1, sizes[k], math.prod(sizes[k + 1 :])))
        return full.reshape(-1, self.size)


class LowRank(Solver):
    """Another solver's W plus root' root, by Woodbury's identity."""

    def __init__(self, base: Solver, root: np.ndarray) -> None:
        self.base, self.root = base, root
        self.structure = f"{base.structure}, plus rank {len(root)}"
        self.condition, self.log_determinant = base.condition, math.nan  # until `gram` has run

    def gram(self, fields: np.ndarray, threads: int = 1) -> np.ndarray:
        m = len(fields)
        gram = self.base.gram(np.vstack([fields, self.root]), threads)
        factor = np.linalg.cholesky(np.eye(len(self.root)) + gram[m:, m:])
        self.log_determinant = self.base.log_determinant + 2 * float(np.log(factor.diagonal()).sum())
        shared = np.linalg.solve(factor, gram[m:, :m])
        return gram[:m, :m] - shared.T @ shared

    def forward_gram(self, fields: np.ndarray) -> np.ndarray:
        along = fields @ self.root.T
        return self.base.forward_gram(fields) + along @ along.T


def solver_for(covariance: Covariance, dense_cells: int = DENSE_CELLS) -> Solver:
    """Choose the route, and refuse a W that is singular or would not fit in memory."""
    empty = int(np.sum(covariance.variance() <= 0))
    if empty:
        raise NroyError(
            f"the error variance is not positive at {empty:,} of {covariance.cells:,} cells, so W is "
            "singular. Give those cells a sigma above 0, or add a term such as {sigma: 0.1}."
        )
    small = covariance.cells <= dense_cells
    if covariance.matrices or (small and covariance.roots):
        return Dense(covariance)
    if covariance.roots:
        if not covariance.scaled_variance().all():
            raise _singular(covariance, "")
        base = solver_for(replace(covariance, roots=()), dense_cells)
        return LowRank(base, np.vstack(covariance.roots))
    if not covariance.correlated:
        return Solver(covariance)
    groups = _groups(covariance)
    largest = max(
        (math.prod(covariance.mask.shape[k] for k in g) for g in groups if g != covariance.zonal), default=0
    )
    # A factor's eigenvectors cost about eight times a Cholesky factor of the same size.
    if 2 * largest > covariance.cells or (small and not _is_direct(covariance)):
        return Dense(covariance)
    return Kronecker(covariance, groups)


def _groups(covariance: Covariance) -> list[tuple[int, ...]]:
    """The smallest sets of axes such that every distance lies within one."""
    groups: list[set[int]] = []
    for distance in (distance for term in covariance.correlated for distance in term.distances):
        touching = [group for group in groups if group & set(distance.axes)]
        groups = [group for group in groups if group not in touching] + [set(distance.axes).union(*touching)]
    zonal = covariance.zonal
    return sorted(zonal if zonal and group == set(zonal) else tuple(sorted(group)) for group in groups)


def _is_direct(covariance: Covariance) -> bool:
    if len(covariance.correlated) != 1 or not covariance.mask.all():
        return False
    return bool(np.ptp(covariance.white_variance() / covariance.scaled_variance()) < 1e-14) and bool(
        covariance.correlated[0].sigma.all()
    )


def _require_memory(needed: int, subject: str) -> None:
    if needed > 0.8 * memory_available():
        raise NroyError(
            f"{subject} needs {needed / 1e9:,.1f} GB, and {memory_available() / 1e9:,.1f} GB is available. "
            "What would work: lengths per coordinate on a rectilinear grid, an uncorrelated sigma with or "
            "without samples, or fewer cells through select or average."
        )


def _checked_condition(
    largest: float, smallest: float, covariance: Covariance, iterative: bool = False
) -> float:
    if smallest * MAX_CONDITION > largest:
        return float(largest / smallest)
    nugget = 0.01 if iterative else 10.0 ** math.ceil(math.log10(1000 * largest / MAX_CONDITION))
    raise _singular(covariance, f"{nugget:g}")


def _singular(covariance: Covariance, nugget: str) -> NroyError:
    cures = []
    if nugget and covariance.correlated:
        cures.append(
            f"Shorten the lengths, or give each correlated term a nugget: {nugget} would do. "
            "The answer depends on the nugget, so choose one you believe; 0.01 to 0.1 is usual."
        )
    if covariance.roots:
        cures.append(
            "Samples give variance in few directions: add an uncorrelated term such as {sigma: 0.1}."
        )
    if covariance.matrices:
        cures.append(
            "Check that the matrix is a covariance; if it lacks full rank, add an uncorrelated term."
        )
    return NroyError(" ".join(["the error covariance W is singular or indefinite.", *cures]))
