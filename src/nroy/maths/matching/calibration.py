"""The bound that keeps the truth, from runs that the folds held out, taken with noise as observations."""

import math
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from nroy.maths.basis.vectors import BasisSettings, Projection, chi2_bound, rotated_basis, svd_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import Fit
from nroy.maths.emulators.gp import Emulators, Prior
from nroy.maths.matching.validation import Trial, fold_numbers, trials_of

# All three are judgements. benchmarks/bounds.py measures how often the bound keeps the truth.
DRAWS = 30_000  # noisy observations in all, over the held-out runs
ROTATED_DRAWS = 500  # fewer when each needs its own rotation
TAIL = 0.1  # the share of scores taken to follow an exponential tail

Values = float | np.ndarray


@dataclass(frozen=True)
class _HeldOutMisfits:
    """What each held-out run would have scored at its own parameters. Arrays are (draws, runs)."""

    coefficient: np.ndarray  # C
    vectors: np.ndarray  # q
    error: np.ndarray  # R
    discarded: np.ndarray  # D, see `_bound`
    rank: np.ndarray  # k
    fold: np.ndarray  # (runs,)

    def quantile(self, level: float, q: int, without: int = -1) -> float:
        """Of C for a new run under q vectors, from all folds but `without`."""
        return predictive_quantile(
            _restated(self.coefficient, self.vectors, q)[:, self.fold != without], level
        )


def _restated(coefficient: Values, q: Values, other: Values) -> np.ndarray:
    """The C with the same chi-squared tail under `other` vectors, by Wilson and Hilferty's cube root."""
    spread, theirs = 2 / (9 * q), 2 / (9 * other)
    return other * ((np.cbrt(coefficient / q) - 1 + spread) * np.sqrt(theirs / spread) + 1 - theirs) ** 3


def calibrated_bound(whitened: Whitened, fit: Fit, settings: BasisSettings, level: float, seed: int) -> float:
    """The bound on C."""
    basis = fit.basis
    quantile = _held_out_misfits(whitened, fit, settings, seed, rotating=False).quantile(level, basis.q)
    if not basis.rotated:
        return float(_bound(quantile, level, basis.q))
    discarded = Projection(whitened, basis, True).error - basis.error_curve(whitened)[-1]
    return float(_bound(quantile, level, basis.q, (len(basis.spread), discarded)))


def held_out_rates(
    whitened: Whitened, fit: Fit, settings: BasisSettings, level: float, seed: int
) -> dict[str, float]:
    """How often each kind of bound rules out a held-out run's own parameters, and how often R alone does."""
    fixed = _held_out_misfits(whitened, fit, settings, seed, rotating=False)
    trials = _held_out_misfits(whitened, fit, settings, seed, rotating=True) if fit.basis.rotated else fixed
    # Each fold is judged by a bound from the other folds, or the rate would be right by construction.
    others = np.array([fixed.quantile(level, fit.basis.q, without=k) for k in range(len(fit.folds))])
    quantiles = _restated(others[trials.fold], fit.basis.q, trials.vectors)
    rotation = (trials.rank, trials.discarded) if fit.basis.rotated else None
    field_bound = chi2_bound(whitened.cells, level)
    failures = {
        "field": trials.error + trials.coefficient >= field_bound,
        "coefficient": trials.coefficient >= chdtri(trials.vectors, 1 - level),
        "calibrated": trials.coefficient >= _bound(quantiles, level, trials.vectors, rotation),
        "terminal": trials.error > field_bound,
    }
    return {name: float(failed.mean()) for name, failed in failures.items()}


def _bound(
    quantile: Values, level: float, q: Values, rotation: tuple[Values, Values] | None = None
) -> np.ndarray:
    """The bound on C for a quantile from the folds; never below chi2(q).

    Rotation gathers the noise of all k directions into the kept ones. What it cannot change is C + D,
    where D sums c_j(z)^2 / (1 + Phi_j) over the discarded ones; so with `rotation` = (k, D), chi2(k) - D
    takes the place of chi2(q), and the folds add the same allowance for overconfidence.
    """
    textbook = chdtri(q, 1 - level)
    bound = np.maximum(quantile, textbook)
    if rotation is None:
        return bound
    rank, discarded = rotation
    return bound + np.maximum(chdtri(rank, 1 - level) - discarded - textbook, 0)


def predictive_quantile(scores: np.ndarray, level: float) -> float:
    """The value that a new run's score stays under with probability `level`; scores are (draws, runs).

    A few dozen runs rarely include the worst case, so the plain quantile is too low. The top tenth is
    given an exponential tail, as chi-squared has. Its scale rests on k runs in effect, and averaging over
    that uncertainty gives a Lomax distribution with shape k.
    """
    threshold, plain = np.quantile(scores, [1 - TAIL, level])
    above = scores > threshold
    if not above.any():
        return float(plain)
    shares = above.mean(0)
    k = shares.sum() ** 2 / (shares @ shares)
    scale = np.mean(scores[above] - threshold)
    return float(max(plain, threshold + lomax_excess(scale, k, (1 - level) / TAIL)))


def lomax_excess(scale: float, runs: float, chance: float) -> float:
    """What an exponential tail exceeds with this chance, when its scale was estimated from so many runs."""
    return runs * scale * ((1 / chance) ** (1 / runs) - 1)


def _held_out_misfits(
    whitened: Whitened, fit: Fit, settings: BasisSettings, seed: int, rotating: bool
) -> _HeldOutMisfits:
    """Each held-out run, plus draws of noise from W, stands in for the observations."""
    rng = np.random.default_rng([seed, 5])
    draws = math.ceil((ROTATED_DRAWS if rotating else DRAWS) / len(whitened.runs))
    parts = []
    for trial in trials_of(whitened, fit):
        part = trial.whitened
        axes = svd_basis(part).vectors(part)
        # Noise is drawn along the SVD vectors, so that rescaling W leaves the draws as they are.
        inside = part.validation @ axes.T
        beyond = np.linalg.norm(part.validation - inside @ axes, axis=1)
        observed = inside + rng.standard_normal((draws, *inside.shape))
        outside = np.zeros(observed.shape[:2])
        if whitened.cells > len(axes):  # noise along what the run has there, then chi-squared for the rest
            outside += (beyond + rng.standard_normal(outside.shape)) ** 2
            outside += 2 * rng.standard_gamma((whitened.cells - len(axes) - 1) / 2, outside.shape)
        if rotating:
            coefficient, vectors, error, discarded = _rotating(trial, settings, observed)
        else:
            coefficient, error = _fixed(trial, settings, observed @ axes)
            vectors, discarded = trial.fold.basis.q, 0
        parts.append(
            np.array(np.broadcast_arrays(coefficient, vectors, error + outside, discarded, len(axes)))
        )
    coefficient, vectors, error, discarded, rank = np.concatenate(parts, axis=2)
    return _HeldOutMisfits(coefficient, vectors, error, discarded, rank, fold_numbers(fit))


def _fixed(trial: Trial, settings: BasisSettings, observed: np.ndarray) -> np.ndarray:
    """C and R under the fold's own basis."""
    projection = Projection(trial.whitened, trial.fold.basis, settings.uncertainty)
    miss = (projection.coefficients(observed) - trial.mean).transpose(1, 2, 0)
    factor = np.linalg.cholesky(trial.covariance + projection.noise)
    coefficient = np.sum((np.linalg.inv(factor) @ miss) ** 2, axis=1).T
    return np.array([coefficient, projection.errors(observed)])


def _rotating(trial: Trial, settings: BasisSettings, observed: np.ndarray) -> np.ndarray:
    """C, q, R and D when the basis is rotated towards each draw.

    A refit for every draw would take minutes, so each vector takes the most probable of the fold's sets of
    hyperparameters.
    """
    svd, emulators = svd_basis(trial.whitened), copy(trial.fold.emulators)
    assert isinstance(emulators, Emulators)  # the configuration lets no other kind have a rotated basis
    processes, freedom = emulators.processes, emulators.processes[0].freedom
    runs = svd.coefficients(trial.whitened)
    prior = Prior(processes[0].x)
    merit = np.array(
        [prior.log_density(np.append(p.beta, p.nugget)) - p.log_determinant / 2 for p in processes]
    )
    residuals = np.array([process.residuals(runs) for process in processes])
    features, units = (
        np.array(each)
        for each in zip(*(process.at(emulators.encoding(trial.x)) for process in processes), strict=True)
    )
    means = features @ np.array([process.mean_weights(runs) for process in processes])
    result = np.empty((4, *observed.shape[:2]))
    for draw, run in np.ndindex(observed.shape[:2]):
        basis = rotated_basis(svd, observed[draw, run], settings)
        q, turn = basis.q, runs.T @ basis.weights
        target, turned = observed[draw, run] @ turn, residuals @ turn[:, :q]
        squares = np.maximum(np.sum(turned**2, axis=1), np.finfo(float).tiny)
        best, each = np.argmax(merit[:, None] - freedom / 2 * np.log(squares), axis=0), np.arange(q)
        miss = target[:q] - (means[:, run] @ turn[:, :q])[best, each]
        if emulators.joint:
            variance = units[0, run] * turned[0].T @ turned[0] / max(freedom - q - 1, 1)
        else:
            variance = np.diag(units[best, run] * squares[best, each] / (freedom - 2))
        discarded = np.sum(target[q:] ** 2 / (1 + basis.spread[q:]))
        error = discarded if settings.uncertainty else target[q:] @ target[q:]
        result[:, draw, run] = miss @ np.linalg.solve(variance + np.eye(q), miss), q, error, discarded
    return result
