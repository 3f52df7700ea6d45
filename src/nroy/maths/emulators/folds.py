"""A field's basis and emulators, and the same again for each fold of a cross-validation."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nroy.maths.basis.vectors import Basis, BasisSettings, candidate_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.gp import Emulators

FOLDS = 8


@dataclass(frozen=True)
class Fold:
    """A fit that has not seen the runs `held`."""

    held: np.ndarray
    basis: Basis
    emulators: Emulators


@dataclass(frozen=True)
class Fit:
    basis: Basis
    emulators: Emulators
    folds: list[Fold]

    @cached_property
    def held_out(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each fold's E[c] and full Var[c] at its held-out runs."""
        predictions = []
        for fold in self.folds:
            emulators = copy(fold.emulators)  # so that its n x n factors are not kept
            mean, variance = emulators.predict(self.emulators.x[fold.held])
            predictions.append((mean, emulators.full(variance)))
        return predictions


def fewest_runs(parameters: int, linear: bool) -> int:
    """Enough that every fold leaves its emulators some degrees of freedom."""
    needed = 5 + parameters * linear
    return next(n for n in range(needed, 2 * needed) if n - -(-n // FOLDS) >= needed)


def fit_field(
    x: np.ndarray,
    whitened: Whitened,
    basis: Basis,
    settings: BasisSettings,
    fitter: Callable[[np.ndarray, np.ndarray], Emulators],
    seed: int = 0,
    mapper: Callable[..., Iterable[Emulators]] = map,
) -> Fit:
    """Fit `basis`, and refit basis and emulators in each fold. `mapper` may run the fits in parallel."""
    held = np.array_split(np.random.default_rng(seed).permutation(len(x)), min(FOLDS, len(x)))
    spans = [whitened.without(rows) for rows in held]
    varied = [
        k for k, part in enumerate(spans) if np.abs(part.runs).max() > 1e-6 * np.abs(whitened.runs).max()
    ]
    held, spans = [held[k] for k in varied], [spans[k] for k in varied]
    bases = [candidate_basis(part, settings, basis.method) for part in spans]
    inputs = [x] + [np.delete(x, rows, axis=0) for rows in held]
    outputs = [
        each.coefficients(part) for each, part in zip([basis, *bases], [whitened, *spans], strict=True)
    ]
    main, *others = mapper(fitter, inputs, outputs)
    return Fit(basis, main, [Fold(*fold) for fold in zip(held, bases, others, strict=True)])
