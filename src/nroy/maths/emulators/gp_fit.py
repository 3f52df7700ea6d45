"""Hyperparameters by RobustGaSP's rule: the mode of the marginal posterior under the jointly robust prior."""

import math

import numpy as np
from numba import njit
from scipy.linalg import lapack
from scipy.optimize import minimize

from nroy.errors import NroyError
from nroy.maths.emulators.gp import PRIOR_POWER, Emulators, Prior, estimable, trend
from nroy.maths.space import Encoding

BETA_RANGE = (1e-6, 1e3)
NUGGET_RANGE = (1e-10, 1e4)  # from the lower end up, K has a Cholesky factor even with duplicate rows
STARTS = ((0.5, 1e-3), (0.1, 1e-1))  # beta as a share of its prior mean, and the nugget
_BLOCK = 512  # pairs of runs whose running products stay in cache


@njit(cache=True, nogil=True, fastmath=True)
def _polynomials(gaps: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """prod_j (1 + u + u^2 / 3) for each pair of runs; gaps is (blocks, d, _BLOCK)."""
    product = np.ones((len(gaps), _BLOCK))
    for block in range(len(gaps)):
        for j in range(len(beta)):
            for pair in range(_BLOCK):
                u = beta[j] * gaps[block, j, pair]
                product[block, pair] *= 1 + u * (1 + u / 3)
    return product


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _slopes(gaps: np.ndarray, beta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum over pairs of d log k / d log beta_j."""
    slopes = np.zeros(len(beta))
    for block in range(len(gaps)):
        for j in range(len(beta)):
            total = 0.0
            for pair in range(_BLOCK):
                u = beta[j] * gaps[block, j, pair]
                total += weights[block, pair] * u * u * (1 + u) / (3 + u * (3 + u))
            slopes[j] -= total
    return slopes


class Fitter:
    """Fits any outputs on one design x, (n, d)."""

    def __init__(self, x: np.ndarray, linear: bool) -> None:
        n, d = x.shape
        terms = trend(x, linear)
        self.terms = terms[:, estimable(terms)]
        self.freedom = n - self.terms.shape[1]
        if self.freedom < 3:
            raise NroyError(f"{n} runs are too few for this emulator. Add runs, or use mean: constant.")
        rows, columns = np.triu_indices(n, 1)
        self.places = rows * n + columns
        gaps = np.zeros((-(-len(rows) // _BLOCK) * _BLOCK, d))
        gaps[: len(rows)] = math.sqrt(5) * np.abs(x[rows] - x[columns])
        self.gaps = np.ascontiguousarray(gaps.reshape(-1, _BLOCK, d).transpose(0, 2, 1))
        self.prior = Prior(x)

    def fit(self, y: np.ndarray, joint: bool = False) -> tuple[np.ndarray, float]:
        """One beta and nugget for all columns of y, which are independent unless `joint`."""
        y = y.reshape(len(y), -1)
        d = self.gaps.shape[1]
        prior_mean = (PRIOR_POWER + d) / (d * self.prior.rate * self.prior.costs[:d])
        departures = y - self.terms @ np.linalg.lstsq(self.terms, y)[0]
        sizes = np.linalg.norm(departures, axis=0)
        varying = sizes > 1e-13 * np.linalg.norm(y, axis=0)
        if not varying.any():  # the trend is exact, so the data say nothing of the correlation
            return STARTS[0][0] * prior_mean, STARTS[0][1]
        outputs = departures[:, varying] / sizes[varying]
        results = [
            minimize(
                self.objective,
                np.log(np.append(share * prior_mean, nugget)),
                args=(outputs, joint),
                jac=True,
                method="L-BFGS-B",
                bounds=np.log([BETA_RANGE] * d + [NUGGET_RANGE]),
                options={"maxcor": 30, "ftol": 1e-8, "gtol": 1e-4, "maxiter": 300},
            )
            for share, nugget in STARTS
        ]
        best = np.exp(min(results, key=lambda result: result.fun).x)
        return best[:d], float(best[d])

    def objective(self, logs: np.ndarray, y: np.ndarray, joint: bool) -> tuple[float, np.ndarray]:
        """Minus the log posterior at log (beta, nugget), and its gradient."""
        values = np.exp(logs)
        beta, nugget = values[:-1], values[-1]
        (n, outputs), pairs = y.shape, len(self.places)
        between = _polynomials(self.gaps, beta) * np.exp(-beta @ self.gaps)
        matrix = np.zeros(n * n)
        matrix[self.places] = between.ravel()[:pairs]
        matrix[:: n + 1] = 1 + nugget
        factor, failed = lapack.dpotrf(matrix.reshape(n, n).T, lower=True, overwrite_a=True)
        if failed:
            return 1e100, np.zeros_like(logs)
        log_determinant = np.log(factor.diagonal()).sum()
        whiten = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        terms, residuals = whiten @ self.terms, whiten @ y
        terms, log_volume = _orthonormal(terms)
        residuals -= terms @ (terms.T @ residuals)
        if joint:
            residuals, log_spread = _orthonormal(residuals)
        else:
            spread = np.sqrt((residuals * residuals).sum(0))
            residuals, log_spread = residuals / spread, np.log(spread).sum()
        # With P = K^-1 - K^-1 H M^-1 H' K^-1, the gradient is tr(dK (outputs P - freedom P y y' P / S2)) / 2.
        low_rank = whiten.T @ np.hstack([terms * math.sqrt(outputs), residuals * math.sqrt(self.freedom)])
        weights = outputs * (whiten.T @ whiten) - low_rank @ low_rank.T
        between.ravel()[:pairs] *= weights.ravel()[self.places]
        gradient = np.append(_slopes(self.gaps, beta, between), nugget * weights.trace() / 2)
        value = outputs * (log_determinant + log_volume) + self.freedom * log_spread
        return value - self.prior.log_density(values), gradient - self.prior.slope(values)


def _orthonormal(columns: np.ndarray) -> tuple[np.ndarray, float]:
    """An orthonormal basis of the columns, and the log of the volume they span."""
    if columns.shape[1] == 1:
        size = math.sqrt(columns[:, 0] @ columns[:, 0])
        return columns / size, math.log(size)
    basis, upper = np.linalg.qr(columns)
    return basis, np.log(np.abs(upper.diagonal())).sum()


def fit_emulators(
    x: np.ndarray, y: np.ndarray, linear: bool = False, joint: bool = False, encoding: Encoding | None = None
) -> Emulators:
    """Fit each column of y, (n, q), or all of them under one correlation."""
    encoding = encoding or Encoding()
    fitter, q = Fitter(encoding(x), linear), y.shape[1]
    if joint and fitter.freedom < q + 2:
        raise NroyError(
            f"{len(x)} runs are too few for a full covariance between {q} coefficients. "
            "Keep fewer vectors, or use covariance: independent."
        )
    fits = [fitter.fit(y, joint=True)] * q if joint else [fitter.fit(column) for column in y.T]
    return Emulators(
        x, y, np.array([f[0] for f in fits]), np.array([f[1] for f in fits]), linear, joint, encoding
    )


def load_compiled() -> None:
    """Call before forking workers, which then share the compiled code."""
    gaps, beta = np.zeros((1, 1, _BLOCK)), np.ones(1)
    _slopes(gaps, beta, _polynomials(gaps, beta))
