"""W as sums of Kronecker products, on grids whose axes part into small groups."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce

import numpy as np
from scipy.linalg import qr

from nroy.errors import NroyError
from nroy.maths.covariance.factors import DenseFactor, ZonalFactor
from nroy.maths.covariance.ordering import positions, sets_in_grid_order
from nroy.maths.covariance.solver import MAX_CONDITION, Solver, checked_condition
from nroy.maths.covariance.terms import Covariance
from nroy.maths.covariance.vecchia import inverse_cholesky

Operator = Callable[[np.ndarray], np.ndarray]  # multiplies each row by a symmetric positive definite matrix

# Judgements. They set the time and memory taken, and only the tolerance touches the result.
MAX_ITERATIONS = 3000
_TOLERANCE = 3e-5  # on the residual; the dot products are accurate to about its square
_NEIGHBOURS = 14  # in the sparse preconditioner
_TRIAL_STEPS = 5  # that each preconditioner gets to show its worth
_MANY_CELLS = 250_000  # above it, fewer fields are held at once


class Kronecker(Solver):
    """Products of small factors: direct for one term on a full grid, else conjugate gradients."""

    def __init__(self, covariance: Covariance, groups: list[tuple[int, ...]]) -> None:
        super().__init__(covariance)
        self.covariance = covariance
        self._chosen: Operator | None = None  # the preconditioner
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
        self.factors = [kind(terms, weights, sizes) for kind, sizes in _factor_plans(covariance, groups)]
        spectrum = self.white.mean() + sum(
            weight * reduce(np.kron, [factor.spectra[k] for factor in self.factors])
            for k, weight in enumerate(weights)
        )
        self.spectrum = np.tile(spectrum, self.size // len(spectrum))
        self.direct = is_direct(covariance) and all(factor.exact for factor in self.factors)
        self.condition = checked_condition(spectrum.max(), spectrum.min(), covariance, not self.direct)
        self.structure = "Kronecker product" if self.direct else "Kronecker products, by conjugate gradients"
        self.log_determinant += float(np.log(self.spectrum).sum()) if self.direct else math.nan

    def gram(self, fields: np.ndarray, threads: int = 1) -> np.ndarray:
        if self.direct:
            return super().gram(fields)
        # Orthonormal right-hand sides give the ensemble's weak directions the accuracy of its strong ones.
        axes, upper = qr((fields / self.sd).T, mode="economic", overwrite_a=True, check_finite=False)
        solved, left = self._iterate(axes.T, _TOLERANCE, threads)
        inner = axes.T @ solved.T + solved @ left.T  # the second term cancels the first-order error
        return upper.T @ (inner + inner.T) @ upper / 2

    def _divide(self, fields: np.ndarray) -> np.ndarray:
        return self._by_spectrum(fields) if self.direct else self._iterate(fields, _TOLERANCE**2, 1)[0]

    def _iterate(self, fields: np.ndarray, tolerance: float, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """Solutions and residuals."""
        solved, left = np.zeros(fields.shape), fields.copy()
        # Blocks and batches are fixed, so that results do not depend on the thread count.
        block, batch = (128, 16) if len(self.sd) <= _MANY_CELLS else (16, 4)
        self._chosen = self._chosen or self._preconditioner(threads)
        with ThreadPoolExecutor(threads) as pool:

            def shared(operator: Operator) -> Operator:
                return lambda rows: np.vstack(
                    list(pool.map(operator, np.split(rows, range(batch, len(rows), batch))))
                )

            operators = shared(self._multiply), shared(self._chosen)
            for start in range(0, len(left), block):
                rows = slice(start, start + block)
                if not block_solve(*operators, solved[rows], left[rows], tolerance, MAX_ITERATIONS):
                    raise NroyError(
                        f"the error covariance is too near singular to solve in {MAX_ITERATIONS} iterations. "
                        "Raise the nugget of its correlated terms; 0.01 to 0.1 is usual."
                    )
        return solved, left

    def _preconditioner(self, threads: int) -> Operator:
        """The grid's spectrum ignores coasts and sigma maps, and a sparse factor misses long ranges.

        So each is tried on one field b. The solution's error shrinks as its dot product with b grows.
        """
        probe = np.random.default_rng(0).standard_normal((1, len(self.sd)))

        def trial(operator: Operator) -> tuple[bool, float]:
            solved = np.zeros_like(probe)
            done = block_solve(self._multiply, operator, solved, probe.copy(), 1e-3, _TRIAL_STEPS)
            return done, float(solved[0] @ probe[0])

        done, reached = trial(self._by_spectrum)
        if done:
            return self._by_spectrum
        sets = sets_in_grid_order(positions(self.covariance), _NEIGHBOURS, threads)
        factor, left = inverse_cholesky(self.covariance, sets, threads)

        def by_neighbours(fields: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray((factor.T @ (factor @ fields.T)).T)

        better = left.min() * MAX_CONDITION > 1 and trial(by_neighbours)[1] > reached
        return by_neighbours if better else self._by_spectrum

    def _multiply(self, fields: np.ndarray) -> np.ndarray:
        total = self.white * fields
        for k, amplitude in enumerate(self.amplitudes):
            steps = [partial(factor.multiply, k) for factor in self.factors]
            total += amplitude * self._gather(self._sweep(self._spread(amplitude * fields), steps))
        return total

    def _by_spectrum(self, fields: np.ndarray) -> np.ndarray:
        """Divide by W as it would be on the full grid: exact if `direct`, and else a preconditioner."""
        modes = self._sweep(self._spread(fields), [factor.forward for factor in self.factors]) / self.spectrum
        return self._gather(self._sweep(modes, [factor.backward for factor in self.factors]))

    def _whiten(self, fields: np.ndarray) -> np.ndarray:
        modes = self._sweep(self._spread(fields), [factor.forward for factor in self.factors])
        return modes / np.sqrt(self.spectrum)

    def _spread(self, fields: np.ndarray) -> np.ndarray:
        """Onto the full grid, with zeros at the cells that are not in use."""
        full = np.zeros((len(fields), self.size))
        for row, field in zip(full, fields, strict=True):
            row[self.places] = field
        return full

    def _gather(self, full: np.ndarray) -> np.ndarray:
        return full.take(self.places, axis=1)

    def _sweep(self, full: np.ndarray, steps: Sequence[Callable[..., np.ndarray]]) -> np.ndarray:
        """Apply one step for each factor, along that factor's axes."""
        sizes = [len(factor.spectra[0]) for factor in self.factors]
        for k, step in enumerate(steps):
            full = step(full.reshape(-1, sizes[k], math.prod(sizes[k + 1 :])))
        return full.reshape(-1, self.size)


def _factor_plans(
    covariance: Covariance, groups: list[tuple[int, ...]]
) -> list[tuple[type[DenseFactor] | type[ZonalFactor], dict[int, int]]]:
    """The kind of factor for each group, and the sizes of its axes."""
    return [
        (
            ZonalFactor if group == covariance.zonal else DenseFactor,
            {k: covariance.mask.shape[k] for k in group},
        )
        for group in groups
    ]


def bytes_needed(covariance: Covariance, groups: list[tuple[int, ...]]) -> int:
    terms = len(covariance.correlated)
    return max(kind.bytes_needed(terms, sizes) for kind, sizes in _factor_plans(covariance, groups))


def axis_groups(covariance: Covariance) -> list[tuple[int, ...]]:
    """The smallest sets of axes such that every distance lies within one."""
    groups: list[set[int]] = []
    for distance in (distance for term in covariance.correlated for distance in term.distances):
        touching = [group for group in groups if group & set(distance.axes)]
        groups = [group for group in groups if group not in touching] + [set(distance.axes).union(*touching)]
    zonal = covariance.zonal
    return sorted(zonal if zonal and group == set(zonal) else tuple(sorted(group)) for group in groups)


def is_direct(covariance: Covariance) -> bool:
    """Whether W, scaled to a unit diagonal, is one Kronecker product plus a multiple of the identity."""
    if len(covariance.correlated) != 1 or not covariance.mask.all():
        return False
    return bool(np.ptp(covariance.white_variance() / covariance.scaled_variance()) < 1e-14) and bool(
        covariance.correlated[0].sigma.all()
    )


def block_solve(
    multiply: Operator,
    precondition: Operator,
    solved: np.ndarray,
    left: np.ndarray,
    tolerance: float,
    most: int,
) -> bool:
    """Improve the rows of `solved` and their residuals `left` in place. True once all are small enough.

    Block conjugate gradients, which SciPy lacks: each field gains from the others' search directions.
    """
    directions = precondition(left)
    goal = tolerance**2 * np.einsum("ij,ij->i", left, directions)
    for _ in range(most):
        images = multiply(directions)
        inverse = _inverse(directions @ images.T)
        steps = left @ directions.T @ inverse
        solved += steps @ directions
        left -= steps @ images
        hints = precondition(left)
        if np.all(np.einsum("ij,ij->i", left, hints) <= goal):
            return True
        hints -= hints @ images.T @ inverse @ directions
        directions = hints
    return False


def _inverse(gram: np.ndarray) -> np.ndarray:
    """Directions become dependent as fields converge, and those are dropped."""
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    scale = np.outer(sizes, sizes)
    return np.linalg.pinv(gram / scale, rtol=1e-12, hermitian=True) / scale
