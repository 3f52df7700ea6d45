"""How well emulators predict runs they have not seen."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from nroy.maths.basis.vectors import Basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import Fit, Fold, covariance_of

NORMAL_95 = 1.959964
_LEADING = 0.99  # of the variance. A judgement: the many vectors that hold the rest would outvote these


@dataclass(frozen=True)
class Trial:
    """One fold of a cross-validation, with all that is needed to try it on the runs that it held out."""

    fold: Fold
    whitened: Whitened  # centred on the fold's own runs; the held-out ones are its validation runs
    x: np.ndarray  # of the held-out runs
    mean: np.ndarray  # (runs, q) the fold's E[c] there
    covariance: np.ndarray  # (runs, q, q) and its Var[c]


def trials_of(whitened: Whitened, fit: Fit) -> Iterator[Trial]:
    """One at a time, since each holds a copy of the runs."""
    for fold, (mean, covariance) in zip(fit.folds, fit.held_out, strict=True):
        yield Trial(fold, whitened.without(fold.held), fit.emulators.x[fold.held], mean, covariance)


def fold_numbers(fit: Fit) -> np.ndarray:
    """Of the held-out runs, in the order of `trials_of`."""
    return np.repeat(np.arange(len(fit.folds)), [len(fold.held) for fold in fit.folds])


class Calibration(TypedDict):
    """Numbers, or arrays with one for each coefficient."""

    coverage: np.ndarray  # the share of standardised errors inside the 95% interval
    standardised_rms: np.ndarray


class Scores(Calibration):
    skill: np.ndarray  # the share of squared error saved against the ensemble mean


class CrossValidation(Calibration):
    skill: float
    error_per_cell: float
    vectors: int  # the leading ones, over which the calibration is pooled


def standardised(truth: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Errors in standard deviations. What is predicted exactly, with no variance, has none."""
    floor = (1e-9 * np.abs(truth).max(initial=0)) ** 2 + np.finfo(float).tiny
    return (truth - mean) / np.sqrt(variance + floor)


def calibration_of(errors: np.ndarray, axis: int | None = None) -> Calibration:
    """Honest standardised errors give 0.95 and 1."""
    return Calibration(
        coverage=np.mean(np.abs(errors) <= NORMAL_95, axis=axis),
        standardised_rms=np.sqrt(np.mean(errors**2, axis=axis)),
    )


def coefficient_scores(truth: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Scores:
    """For each coefficient."""
    skill = 1 - np.sum((truth - mean) ** 2, axis=0) / np.maximum(np.sum(truth**2, axis=0), 1e-300)
    return {"skill": skill, **calibration_of(standardised(truth, mean, variance), axis=0)}


def field_errors(whitened: Whitened, basis: Basis, mean: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The squared W-norm of each field's prediction error, per cell."""
    return np.sum((fields - mean @ basis.vectors(whitened)[: basis.q]) ** 2, axis=1) / whitened.cells


def cross_validation(whitened: Whitened, fit: Fit) -> CrossValidation:
    """Over the folds, where basis and hyperparameters were refitted: stricter than leave-one-out."""
    errors, norms, missed, total = [], [], 0.0, 0.0
    leading = None
    if covariance_of(fit.emulators) == "shared":
        leading = min(int(np.searchsorted(fit.basis.explained, _LEADING)) + 1, fit.basis.q)
    for trial in trials_of(whitened, fit):
        part, basis = trial.whitened, trial.fold.basis
        truth = basis.coefficients(part, part.validation)
        variance = trial.covariance.diagonal(axis1=1, axis2=2)
        errors.append(standardised(truth, trial.mean, variance)[:, :leading].ravel())
        norms.append(field_errors(part, basis, trial.mean, part.validation))
        missed, total = missed + np.sum((truth - trial.mean) ** 2), total + np.sum(truth**2)
    return {
        "skill": 1 - missed / total if total else 0.0,
        "error_per_cell": float(np.median(np.concatenate(norms))),
        "vectors": leading or fit.basis.q,
        **calibration_of(np.concatenate(errors)),
    }
