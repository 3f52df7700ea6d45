"""What matching needs of the emulators of a field's coefficients."""

from typing import Protocol

import numpy as np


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

    def full(self, variance: np.ndarray) -> np.ndarray:
        """Var[c], (points, q, q), from the variances that `predict` gives."""
