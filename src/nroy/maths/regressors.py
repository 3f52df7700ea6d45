"""Any scikit-learn regressor with `return_std` as the emulator of each coefficient."""

from typing import Any

import numpy as np
from sklearn.base import clone

from nroy.errors import NroyError
from nroy.maths.implausibility import coefficient_implausibility
from nroy.maths.matching import FieldMatcher

_BATCH = 4096


class Regressors:
    """Stands in for `Emulators`. Each clone sees a coefficient scaled to unit variance."""

    joint = False

    def __init__(self, regressor: Any, x: np.ndarray, y: np.ndarray) -> None:
        self.x, self.y, self.sd = x, y, np.where(y.std(0) > 0, y.std(0), 1)
        self.models = [clone(regressor).fit(x, column) for column in (y / self.sd).T]

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            mean, sd = np.array([model.predict(points, return_std=True) for model in self.models]).transpose(
                1, 2, 0
            )
        except TypeError:
            raise NroyError(
                f"{type(self.models[0]).__name__} gives no uncertainty. Use a regressor whose predict takes"
                " return_std."
            ) from None
        return mean * self.sd, (sd * self.sd) ** 2

    def full(self, variance: np.ndarray) -> np.ndarray:
        return variance[:, :, None] * np.eye(len(self.models))


class RegressorMatcher(FieldMatcher):
    """Theorem 1 in NumPy, since the compiled kernel knows only RobustGaSP."""

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.emulators.predict(points)

    def coefficient(self, points: np.ndarray, cutoff: float = np.inf) -> np.ndarray:
        batches = (self.predict(points[k : k + _BATCH]) for k in range(0, len(points), _BATCH))
        return np.concatenate(
            [
                coefficient_implausibility(self.target - m, self.emulators.full(v), self.noise)
                for m, v in batches
            ]
        )
