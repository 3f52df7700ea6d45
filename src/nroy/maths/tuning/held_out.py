"""Expected RMSE set against the RMSE that the training runs really have."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import Fit
from nroy.maths.tuning.rmse import SquaredError, rmse_with_sd


@dataclass(frozen=True)
class RmseCheck:
    scatter: float  # root mean square of the real RMSE less that of a run's kept coefficients
    margin: float  # the sds by which expected RMSE exceeds the real one no more often than the level allows
    rank_correlation: float | None  # of expected with real RMSE, among held-out runs


def rank_correlations(columns: np.ndarray) -> np.ndarray:
    """Spearman's, between the columns; NaN for one that never varies."""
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
