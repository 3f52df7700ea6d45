"""What matching needs of a field's emulators, and the same again for each fold of a cross-validation."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from nroy.errors import NroyError
from nroy.limits import FEWEST, FOLDS
from nroy.maths.basis.vectors import Basis, BasisSettings, candidate_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.gp import Emulators
from nroy.maths.emulators.shared import SharedEmulators

Processes = Emulators | SharedEmulators  # the kinds that nroy fits and stores itself


class Emulator(Protocol):
    """Predicts q coefficients at points of the unit cube."""

    @property
    def x(self) -> np.ndarray:
        """The training runs' points, (n, d)."""

    @property
    def y(self) -> np.ndarray:
        """Their coefficients, (n, q)."""

    @property
    def joint(self) -> bool:
        """Whether Var[c] has entries off its diagonal."""

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, each (points, q)."""

    def predict_full(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means, and Var[c] as (points, q, q)."""


def covariance_of(emulators: Emulator) -> str:
    """As `emulator.covariance` names it."""
    if isinstance(emulators, SharedEmulators):
        return "shared"
    return "full" if emulators.joint else "independent"


@dataclass(frozen=True)
class Split:
    """The runs that a fit may see, on a basis of their own, and those held out from it."""

    held: np.ndarray  # rows of the whole ensemble
    basis: Basis
    x: np.ndarray
    y: np.ndarray
    held_y: np.ndarray


@dataclass(frozen=True)
class Fold:
    """A fit that has not seen the runs `held`."""

    held: np.ndarray
    basis: Basis
    emulators: Processes


@dataclass(frozen=True)
class Fit:
    basis: Basis
    emulators: Processes
    folds: list[Fold]

    @cached_property
    def held_out(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each fold's E[c] and full Var[c] at its held-out runs. Copies keep no n x n factors."""
        return [copy(fold.emulators).predict_full(self.emulators.x[fold.held]) for fold in self.folds]


def held_rows(x: np.ndarray, seed: int) -> list[np.ndarray]:
    """What each fold holds out. Replicates go together, or each would predict its twin."""
    _, first, setting = np.unique(x.round(12), axis=0, return_index=True, return_inverse=True)
    if len(first) < len(x) and len(first) <= FEWEST:
        raise NroyError(
            f"the {len(x)} runs have only {len(first)} different settings, and at least {FEWEST + 1} are"
            " needed. Add runs at other settings."
        )
    groups = [np.flatnonzero(setting == setting[row]) for row in np.sort(first)]
    parts = np.array_split(np.random.default_rng(seed).permutation(len(groups)), min(FOLDS, len(groups)))
    return [np.concatenate([groups[k] for k in part]) for part in parts]


def split_runs(
    x: np.ndarray, whitened: Whitened, basis: Basis, settings: BasisSettings, seed: int
) -> list[Split]:
    """The whole ensemble on `basis`, then each fold in which the field still varies."""
    splits = [Split(np.empty(0, int), basis, x, basis.coefficients(whitened), np.empty((0, basis.q)))]
    for held in held_rows(x, seed):
        part = whitened.without(held)
        if np.abs(part.runs).max() > 1e-6 * np.abs(whitened.runs).max():
            own = candidate_basis(part, settings, basis.method)
            seen, unseen = own.coefficients(part), own.coefficients(part, part.validation)
            splits.append(Split(held, own, np.delete(x, held, axis=0), seen, unseen))
    return splits


def fit_field(
    x: np.ndarray,
    whitened: Whitened,
    basis: Basis,
    settings: BasisSettings,
    fitter: Callable[[np.ndarray, np.ndarray], Processes],
    seed: int = 0,
    mapper: Callable[..., Iterable[Processes]] = map,
) -> Fit:
    """Fit `basis`, and refit basis and emulators in each fold. `mapper` may run the fits in parallel."""
    splits = split_runs(x, whitened, basis, settings, seed)
    main, *others = mapper(fitter, [each.x for each in splits], [each.y for each in splits])
    return Fit(basis, main, [Fold(s.held, s.basis, e) for s, e in zip(splits[1:], others, strict=True)])
