"""Theorem 1 for emulators that the compiled kernel does not know."""

import numpy as np

from nroy.maths.matching.implausibility import coefficient_implausibility
from nroy.maths.matching.matchers import FieldMatcher

_BATCH = 4096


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
