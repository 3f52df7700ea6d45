"""Choosing the number of vectors, the mean and the covariance by how well held-out runs are predicted.

No choice depends on the size of the errors, so scaling them changes a verdict smoothly.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nroy.limits import FOLDS, fewest_runs
from nroy.maths.basis.vectors import Basis, BasisSettings, svd_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import Fit, fit_field, split_runs
from nroy.maths.emulators.gp import Emulators
from nroy.maths.emulators.gp_fit import MANY_RUNS, fit_emulators, updated
from nroy.maths.emulators.shared_fit import fit_shared_field
from nroy.maths.space import Encoding

# Judgements, which editions 1 and 2 must keep. docs/method.md has the rules that they serve.
COUNTS = (1, 2, 3, 4, 6, 8, 11, 14, 18, 24, 32)
_RUNS_PER_VECTOR = 2.5  # beyond the trend's, in a fold: the covariance between vectors has to be estimated
_FREEDOM = 5.0  # of the Student-t that scores predictions, so that no one run decides
_TIE = 1.5  # standard errors of the difference between two scores
_FLATTERY = 0.75  # the log score that fitting one more length gains by chance; at most ten a vector count
_RESOLUTION = 1e-5  # of the ensemble's variance: being right beyond this earns nothing


def _log_scores(miss: np.ndarray, covariance: np.ndarray, total: float) -> np.ndarray:
    """Of each run, from its error (runs, q) and the covariance that was predicted for it."""
    q = miss.shape[1]
    factor = np.linalg.cholesky(covariance + _RESOLUTION * total * np.eye(q))
    squares = np.sum(np.linalg.solve(factor, miss[..., None]) ** 2, axis=(1, 2))
    size = np.log(factor.diagonal(axis1=-2, axis2=-1)).sum(-1)
    return -size - (_FREEDOM + q) / 2 * np.log1p(squares / _FREEDOM)


def _gains(emulators: Emulators, total: float) -> np.ndarray:
    """How much likelier each run is under emulators that leave it out than under the ensemble's spread."""
    y = emulators.y
    mean, variance = emulators.leave_one_out()
    miss, covariance = y - mean, emulators.full(variance)
    if emulators.joint:
        process = emulators.processes[0]
        residuals, precision = process.residuals(y), process.precisions[:, None, None]
        others = residuals.T @ residuals - precision * miss[:, :, None] * miss[:, None, :]
        covariance = others / precision / max(process.freedom - y.shape[1] - 2, 1)
    try:
        return _log_scores(miss, covariance, total) - _log_scores(y, np.diag(y.var(0, ddof=1)), total)
    except np.linalg.LinAlgError:  # a run that the trend alone fits, such as the only one of its category
        return np.full(len(y), -np.inf)


def _freedom_in_folds(inputs: np.ndarray, linear: bool) -> int:
    n, d = inputs.shape
    return n - math.ceil(n / FOLDS) - (1 + d if linear else 1)


def with_vectors(
    settings: BasisSettings, whitened: Whitened, x: np.ndarray, encoding: Encoding
) -> BasisSettings:
    """The settings with a number in place of `vectors: auto`."""
    if settings.vectors != "auto":
        return settings
    basis, inputs = svd_basis(whitened, settings.weighted), encoding(x)
    linear = _freedom_in_folds(inputs, True) >= 2 * inputs.shape[1] + 10
    most = min(basis.q, max(1, int(_freedom_in_folds(inputs, linear) / _RUNS_PER_VECTOR)), COUNTS[-1])
    if most == 1:
        return replace(settings, vectors=1)
    y, total = basis.coefficients(whitened), float(basis.spread.sum())
    gains: dict[int, np.ndarray] = {}
    emulators = None
    for q in [*(count for count in COUNTS if count < 0.9 * most), most]:
        if emulators is None:
            emulators = fit_emulators(x, y[:, :q], linear, True, encoding, screened=True)
        else:
            emulators = updated(emulators, x, y[:, :q], widen=True)
        gains[q] = _gains(emulators, total)
        best = max(gains, key=lambda count: gains[count].sum())
        if sum(count > best for count in gains) == 3:
            break
    # A vector too few loses what it knew, and one too many only adds noise. So a near tie goes to the more.
    losses = {count: gains[best] - each for count, each in gains.items() if np.isfinite(each).all()}
    tied = (count for count, loss in losses.items() if loss.mean() < _TIE * loss.std() / math.sqrt(len(y)))
    return replace(settings, vectors=max([best, *tied]))


@dataclass(frozen=True)
class EmulatorSettings:
    """The `emulator` section of a field, as docs/configuration.md describes it."""

    mean: str = "constant"
    covariance: str = "independent"
    search: str = "thorough"


def _with_best_mean(
    means: list[bool], joint: bool, encoding: Encoding, screened: bool, x: np.ndarray, y: np.ndarray
) -> Emulators:
    """`means` says which to try: False is a constant, and True a linear one, which comes second."""
    fits = [fit_emulators(x, y, means[0], joint, encoding, screened)]
    if len(means) == 1:
        return fits[0]
    if screened and len(x) > MANY_RUNS:
        fits.append(updated(replace(fits[0], linear=True), x, y, widen=True))
    else:
        fits.append(fit_emulators(x, y, True, joint, encoding, screened))
    total = float(y.var(0).sum())
    constant, linear = (_gains(each, total).sum() for each in fits)
    # Leaving one out does not charge for the lengths, which have adapted to the slopes.
    charge = x.shape[1] / 2 if len(x) > MANY_RUNS else 0
    return replace(fits[1] if linear > constant + charge else fits[0])  # a copy, without cached factors


def _held_out_score(fit: Fit, whitened: Whitened) -> float:
    """The log score of every run, each under the fold that never saw it."""
    score = 0.0
    for fold, (mean, covariance) in zip(fit.folds, fit.held_out, strict=True):
        part = whitened.without(fold.held)
        miss = fold.basis.coefficients(part, part.validation) - mean
        score += _log_scores(miss, covariance, float(fit.basis.spread.sum())).sum()
    return score


def fit_chosen(
    x: np.ndarray,
    whitened: Whitened,
    basis: Basis,
    settings: BasisSettings,
    wanted: EmulatorSettings,
    encoding: Encoding,
    seed: int = 0,
    mapper: Callable[..., Iterable[Any]] = map,
) -> Fit:
    """Each fold chooses its own mean, so that the bound pays for the choice."""
    if wanted.covariance == "shared":
        whole, *splits = split_runs(x, whitened, basis, settings, seed)
        return fit_shared_field(whole, splits, wanted.mean != "constant", encoding, mapper)
    y = basis.coefficients(whitened)
    fit_in_folds = partial(fit_field, x, whitened, basis, settings, seed=seed, mapper=mapper)
    inputs, q, screened = encoding(x), y.shape[1], wanted.search == "screened"

    def room_to_share(linear: bool) -> bool:
        return _freedom_in_folds(inputs, linear) >= 1.5 * q + 3

    def candidate(joint: bool) -> Callable[[np.ndarray, np.ndarray], Emulators]:
        """A fitter that also tries a linear mean, if that is left to it and every fold has the runs."""
        means = [wanted.mean == "linear"]
        if (
            wanted.mean == "auto"
            and len(x) >= fewest_runs(inputs.shape[1], True)
            and (room_to_share(True) or not joint)
        ):
            means.append(True)
        return partial(_with_best_mean, means, joint, encoding, screened)

    def fitted(joint: bool) -> Fit:
        if screened and len(x) > MANY_RUNS:
            return fit_in_folds(partial(updated, candidate(joint)(x, y)))
        return fit_in_folds(candidate(joint))

    if wanted.covariance != "auto":
        return fitted(wanted.covariance == "full")
    if q == 1 or not room_to_share(wanted.mean == "linear"):
        return fitted(False)
    shared, total = fitted(True), float(y.var(0).sum())
    # A correlation for each vector is dear, so it goes to the folds only if leaving one out favours it. That
    # flatters it, since its many lengths have seen the run.
    assert isinstance(shared.emulators, Emulators)
    own = updated(replace(shared.emulators, joint=False), x, y)
    flattery = _FLATTERY * (q - 1) * min(inputs.shape[1] + 1, 10)
    if _gains(own, total).sum() - flattery < _gains(replace(shared.emulators), total).sum():
        return shared
    same_mean = replace(
        wanted, mean="linear" if shared.emulators.linear else "constant", covariance="independent"
    )
    separate = fit_chosen(x, whitened, basis, settings, same_mean, encoding, seed, mapper)
    return max(shared, separate, key=lambda fit: _held_out_score(fit, whitened))
