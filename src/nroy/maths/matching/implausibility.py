"""A field's emulators set against its observations. By Theorem 1 of the paper, I(x) = R + C(x)."""

import dataclasses
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nroy.maths.emulators import kernel
from nroy.maths.emulators.folds import Emulator
from nroy.maths.emulators.gp import Emulators
from nroy.maths.emulators.shared import SharedEmulators
from nroy.maths.matching.density import GAUSSIAN, Density, Mixture
from nroy.maths.space import Encoding

_BATCH = 2048  # points whose means and variances stay in cache: a few hundred kB for a dozen vectors


def coefficient_implausibility(miss: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """C = miss' (Var[c] + Psi^-1)^-1 miss, for miss (..., q), Var[c] (..., q, q) and `noise` = Psi^-1."""
    return np.einsum("...i,...i->...", miss, np.linalg.solve(variance + noise, miss[..., None])[..., 0])


@dataclass(frozen=True)
class Uncorrelated:
    """A field's coefficients along axes in which Var[c(x)] is diagonal at every x."""

    emulators: Emulator
    turn: np.ndarray  # (q, q): coefficients times this
    noise: np.ndarray  # Psi^-1 along those axes
    packed: kernel.Packed | None  # for emulators that the compiled kernel knows
    encoding: Encoding
    _densities: dict[object, Density] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, emulators: Emulator, noise: np.ndarray) -> Self:
        """Under one shared correlation, a fixed linear map diagonalises the noise as well."""
        turn = np.eye(len(noise))
        if isinstance(emulators, SharedEmulators):
            return cls(emulators, emulators.turn, emulators.turn.T @ noise @ emulators.turn, None, Encoding())
        if not isinstance(emulators, Emulators):
            return cls(emulators, turn, noise, None, Encoding())
        turned = copy(emulators)  # so that the original does not keep the n x n factors
        if emulators.joint:
            whiten = np.linalg.inv(np.linalg.cholesky(noise))
            turn = whiten.T @ np.linalg.eigh(whiten @ turned.covariance @ whiten.T)[1][:, ::-1]
            turned, noise = turned.for_outputs(emulators.y @ turn), np.eye(len(turn))
        return cls(emulators, turn, noise, kernel.pack(turned), emulators.encoding)

    def density(self, mixture: Mixture) -> Density:
        """Kept, since a search asks for the same one thousands of times."""
        if (key := tuple(map(tuple, mixture))) not in self._densities:
            self._densities[key] = Density(self.noise, mixture)
        return self._densities[key]

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, each (q, points)."""
        if self.packed is not None:
            return kernel.moments(self.packed, self.encoding(points))
        if isinstance(self.emulators, SharedEmulators):
            return self.emulators.moments(points)
        mean, variance = self.emulators.predict(points)
        return mean.T, variance.T

    def lasting(self, points: np.ndarray) -> np.ndarray:
        """The part of those variances that no more runs would remove, as far as the emulators can say."""
        if isinstance(self.emulators, SharedEmulators):
            return self.emulators.lasting(points)
        nugget = np.zeros(len(self.turn)) if self.packed is None else self.packed.nugget * self.packed.scale
        return np.repeat(nugget[:, None], len(points), axis=1)


@dataclass(frozen=True)
class Comparison:
    """How far the emulators' coefficients lie from the observations'. Bounds judge points by this."""

    emulators: Emulator
    target: np.ndarray  # c(z)
    noise: np.ndarray  # Psi^-1
    error: float  # R

    def against(self, target: np.ndarray, error: float) -> Self:
        """For other observations under the same W."""
        return self._with(target=target, error=error)

    def _with(self, **changes: Any) -> Self:
        """A copy that shares the one-off work, which `replace` alone would throw away."""
        other = replace(self, **changes)
        vars(other).update(vars(self) | changes)
        return other

    @property
    def cost(self) -> int:
        """Of judging a point, in proportion."""
        return len(self.emulators.x) ** 2 * (1 if self.emulators.joint else len(self.target))

    @cached_property
    def uncorrelated(self) -> Uncorrelated:
        return Uncorrelated.of(self.emulators, self.noise)

    def coefficient(self, points: np.ndarray, cutoff: float = np.inf) -> np.ndarray:
        """C, exact below `cutoff`."""
        axes = self.uncorrelated
        if axes.packed is None:
            return self.misfits(points, GAUSSIAN)[0]
        return kernel.implausibility(
            axes.packed, axes.encoding(points), self.target @ axes.turn, axes.noise, cutoff
        )

    def misfits(self, points: np.ndarray, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
        """C, and D: minus the log density of c(z) under the mixture."""
        axes, result = self.uncorrelated, np.empty((2, len(points)))
        density, target = axes.density(mixture), self.target @ axes.turn
        for start in range(0, len(points), _BATCH):
            result[:, start : start + _BATCH] = density.misfits(
                target, *axes.moments(points[start : start + _BATCH])
            )
        return result[0], result[1]

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients' means and variances, each (points, q)."""
        mean, variance = self.uncorrelated.moments(points)
        if not self.emulators.joint:
            return np.ascontiguousarray(mean.T), np.ascontiguousarray(variance.T)
        back = np.linalg.inv(self.uncorrelated.turn)
        return mean.T @ back, variance.T @ back**2
