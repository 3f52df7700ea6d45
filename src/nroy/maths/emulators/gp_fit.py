"""Hyperparameters by RobustGaSP's rule: the mode of the marginal posterior under the jointly robust prior."""

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np
import scipy
from numba import njit
from scipy.linalg import lapack

from nroy.errors import NroyError
from nroy.maths.emulators.gp import PRIOR_POWER, Emulators, Prior, estimable, trend
from nroy.maths.space import Encoding

# Judgements, which editions 1 and 2 must keep. tests/maths/test_reference.py holds them to RobustGaSP.
BETA_RANGE = (1e-6, 1e3)
NUGGET_RANGE = (1e-10, 1e4)  # from the lower end up, K has a Cholesky factor even with duplicate rows
STARTS = ((0.5, 1e-3), (0.1, 1e-1))  # beta as a share of its prior mean, and the nugget
MANY_RUNS = 150  # beyond it a screened search has one start, drops idle inputs, and updates its folds
_UPDATE_STEPS = 8
_PRIOR_FADES = 245  # runs, by which a screened search has weakened the prior to expect an inverse range of 1
_CLOSELY, _ROUGHLY = {"ftol": 1e-8, "gtol": 1e-4}, {"ftol": 1e-5, "gtol": 1e-2}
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

    def __init__(
        self, x: np.ndarray, linear: bool, screened: bool = False, used: np.ndarray | None = None
    ) -> None:
        """Only the inputs `used`, by default all, enter the correlation."""
        n, self.used = len(x), np.ones(x.shape[1], bool) if used is None else used
        terms, d = trend(x, linear), int(self.used.sum())
        self.terms, self.screened = terms[:, estimable(terms)], screened
        self.freedom = n - self.terms.shape[1]
        if self.freedom < 3:
            raise NroyError(f"{n} runs are too few for this emulator. Add runs, or use mean: constant.")
        rows, columns = np.triu_indices(n, 1)
        self.places = rows * n + columns
        self.gaps = np.empty((-(-len(rows) // _BLOCK), d, _BLOCK))
        for j, values in enumerate(x.T[self.used]):
            gaps = math.sqrt(5) * np.abs(values[rows] - values[columns])
            self.gaps[:, j] = np.pad(gaps, (0, -len(gaps) % _BLOCK)).reshape(-1, _BLOCK)
        self.prior = Prior(x)
        self.prior_mean = (
            (PRIOR_POWER + len(self.used)) / (len(self.used) * self.prior.rate * self.prior.costs[:-1])
        )[self.used]
        if screened:  # with dozens of inputs, RobustGaSP's prior overrules even hundreds of runs
            weakening = max(0.9, (_PRIOR_FADES / n) ** 2) * float(np.median(self.prior_mean))
            self.prior.rate *= min(1.0, weakening)
        self.prior.costs = self.prior.costs[np.append(self.used, True)]

    def fit(
        self, y: np.ndarray, joint: bool = False, start: np.ndarray | None = None, steps: int = 300
    ) -> tuple[np.ndarray, float]:
        """One beta and nugget for all columns of y, which are independent unless `joint`.

        `start` is a beta, followed by a nugget, to set out from.
        """
        y, many = y.reshape(len(y), -1), self.screened and len(y) > MANY_RUNS
        departures = y - self.terms @ np.linalg.lstsq(self.terms, y)[0]
        sizes = np.linalg.norm(departures, axis=0)
        varying = sizes > 1e-13 * np.linalg.norm(y, axis=0)
        starts = [np.append(share * self.prior_mean, nugget) for share, nugget in STARTS]
        if many:  # from longer ranges, a search among dozens of inputs may stall at an almost linear fit
            starts = [np.append(np.maximum(0.25 * self.prior_mean, 0.12), 0.02)]
        values = starts[0]
        if varying.any():  # else the trend is exact, and the data say nothing of the correlation
            arguments = (departures[:, varying] / sizes[varying], joint)
            results = [
                scipy.optimize.minimize(
                    self.objective,
                    np.log(each),
                    args=arguments,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=np.log([BETA_RANGE] * len(self.prior_mean) + [NUGGET_RANGE]),
                    options={"maxcor": 30, "maxiter": steps} | (_ROUGHLY if many else _CLOSELY),
                )
                for each in (starts if start is None else [start[np.append(self.used, True)]])
            ]
            best = min(results, key=lambda result: result.fun)
            values = np.exp(best.x)
            if many and start is None:
                values[self._idle(best.x, best.fun, arguments)] = 0
        beta = np.zeros(len(self.used))
        beta[self.used] = values[:-1]
        return beta, float(values[-1])

    def _idle(self, logs: np.ndarray, least: float, arguments: tuple[np.ndarray, bool]) -> np.ndarray:
        """The inputs with the longest ranges, as many as can go at a loss of 1 in the log posterior."""
        order = np.argsort(logs[:-1])

        def missed(count: int) -> bool:
            fewer = logs.copy()
            fewer[order[:count]] = -np.inf
            return self.objective(fewer, *arguments)[0] > least + 1

        return order[: bisect_left(range(1, len(order)), True, key=missed)]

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
    x: np.ndarray,
    y: np.ndarray,
    linear: bool = False,
    joint: bool = False,
    encoding: Encoding | None = None,
    screened: bool = False,
) -> Emulators:
    """Fit each column of y, (n, q), or all of them under one correlation."""
    encoding = encoding or Encoding()
    fitter, q = Fitter(encoding(x), linear, screened), y.shape[1]
    _require_freedom(fitter, y, joint)
    fits = [fitter.fit(y, joint=True)] * q if joint else [fitter.fit(column) for column in y.T]
    return Emulators(
        x, y, np.array([f[0] for f in fits]), np.array([f[1] for f in fits]), linear, joint, encoding
    )


def updated(like: Emulators, x: np.ndarray, y: np.ndarray, widen: bool = False) -> Emulators:
    """Emulators for other runs or outputs, a few steps on from the hyperparameters of `like`.

    To `widen` is to go further, for outputs or a mean that are less alike. More outputs may need more inputs.
    """
    q, beta = y.shape[1], like.beta
    if widen:  # an input whose range has run off to infinity has no slope to bring it back
        revived = (beta > 0) | (q > like.y.shape[1])
        beta = np.where(revived, np.maximum(beta, 0.05 * beta.max(1, keepdims=True)), beta)
    fitter = Fitter(like.encoding(x), like.linear, True, np.any(beta, axis=0))
    _require_freedom(fitter, y, like.joint)
    starts = np.column_stack([np.maximum(beta, BETA_RANGE[0]), np.maximum(like.nugget, 1e-4 if widen else 0)])
    steps = _UPDATE_STEPS * (1 if len(like.x) > MANY_RUNS and not widen else 3)
    if like.joint:
        fits = [fitter.fit(y, True, starts[0], steps)] * q
    else:
        fits = [fitter.fit(y[:, k], False, starts[min(k, len(starts) - 1)], steps) for k in range(q)]
    return replace(like, x=x, y=y, beta=np.array([f[0] for f in fits]), nugget=np.array([f[1] for f in fits]))


def _require_freedom(fitter: Fitter, y: np.ndarray, joint: bool) -> None:
    if joint and fitter.freedom < y.shape[1] + 2:
        raise NroyError(
            f"{len(y)} runs are too few for a full covariance between {y.shape[1]} coefficients. "
            "Keep fewer vectors, or use covariance: independent."
        )


def load_compiled() -> None:
    """Call before forking workers, which then share the compiled code."""
    gaps, beta = np.zeros((1, 1, _BLOCK)), np.ones(1)
    _slopes(gaps, beta, _polynomials(gaps, beta))
