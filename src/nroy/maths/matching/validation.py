"""How well emulators predict runs they have not seen."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nroy.maths.basis.vectors import Basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import Fit
from nroy.maths.emulators.gp import Emulators
from nroy.maths.matching.bounds import LikelihoodBound
from nroy.maths.matching.implausibility import coefficient_implausibility
from nroy.maths.matching.ranges import RangeBound

if TYPE_CHECKING:  # reports use this module, and should not wait for Numba
    from nroy.maths.matching.matchers import FieldMatcher

NORMAL_95 = 1.959964


def standardised(truth: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Errors in standard deviations. What is predicted exactly, with no variance, has none."""
    floor = (1e-9 * np.abs(truth).max(initial=0)) ** 2 + np.finfo(float).tiny
    return (truth - mean) / np.sqrt(variance + floor)


def calibration_of(errors: np.ndarray, axis: int | None = None) -> dict[str, Any]:
    """The share of standardised errors inside the 95% interval, and their root mean square."""
    return {
        "coverage": np.mean(np.abs(errors) <= NORMAL_95, axis=axis),
        "standardised_rms": np.sqrt(np.mean(errors**2, axis=axis)),
    }


def coefficient_scores(truth: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> dict[str, Any]:
    """For each coefficient. `skill` is the share of squared error saved against the ensemble mean."""
    skill = 1 - np.sum((truth - mean) ** 2, axis=0) / np.maximum(np.sum(truth**2, axis=0), 1e-300)
    return {"skill": skill} | calibration_of(standardised(truth, mean, variance), axis=0)


def field_errors(whitened: Whitened, basis: Basis, mean: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The squared W-norm of each field's prediction error, per cell."""
    return np.sum((fields - mean @ basis.vectors(whitened)[: basis.q]) ** 2, axis=1) / whitened.cells


def cross_validation(whitened: Whitened, fit: Fit) -> dict[str, Any]:
    """Over the folds, where basis and hyperparameters were refitted: stricter than leave-one-out."""
    errors, norms, missed, total = [], [], 0.0, 0.0
    for fold, (mean, variance) in zip(fit.folds, fit.held_out, strict=True):
        part = whitened.without(fold.held)
        truth = fold.basis.coefficients(part, part.validation)
        errors.append(standardised(truth, mean, variance.diagonal(axis1=1, axis2=2)).ravel())
        norms.append(field_errors(part, fold.basis, mean, part.validation))
        missed, total = missed + np.sum((truth - mean) ** 2), total + np.sum(truth**2)
    return {
        "skill": 1 - missed / total if total else 0.0,
        "error_per_cell": np.median(np.concatenate(norms)),
    } | calibration_of(np.concatenate(errors))


def survives_better_emulator(
    field: "FieldMatcher", bound: float, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Which points would pass `bound` once more runs had removed all emulator variance but the nugget's."""
    emulators = field.emulators
    assert isinstance(emulators, Emulators)
    if isinstance(own := field.bound, RangeBound) and own.observed is None:
        # They would know the run's value. All ranges share these draws, as if they were missed together.
        return (np.arange(len(points)) + 0.5) / len(points) < own.probability(field, points)
    if isinstance(own, LikelihoodBound) and own.allows_for_bias:
        return _survives_under_learnt_errors(field, own, points, rng)
    mean, variance = field.predict(points)
    lasting = emulators.nugget * emulators.scale
    learnt = mean + np.sqrt(np.maximum(variance - lasting, 0)) * rng.standard_normal(mean.shape)
    if isinstance(own, RangeBound):
        return own.within(own.limits(*own.warped(learnt, lasting[None]))) > own.value
    coefficient = coefficient_implausibility(field.target - learnt, np.diag(lasting), field.noise)
    return field.offset + coefficient < bound


def _survives_under_learnt_errors(
    field: "FieldMatcher", bound: LikelihoodBound, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The allowance for bias stays, however good the emulators. These points are the next wave's pool."""
    axes = field.uncorrelated
    assert axes.packed is not None
    mean, variance = axes.moments(points)
    lasting = np.minimum(variance, (axes.packed.nugget * axes.packed.scale)[:, None])
    learnt = mean + np.sqrt(variance - lasting) * rng.standard_normal(mean.shape)
    coefficient, deviance = axes.density(bound.mixture).misfits(field.target @ axes.turn, learnt, lasting)
    relative = deviance + np.logaddexp.reduce(-deviance) - np.log(len(points))
    return (relative < bound.threshold) & (coefficient < bound.value)
