"""Any scikit-learn regressor with `return_std` as the emulator of each coefficient."""

from typing import Any

import numpy as np
from sklearn.base import clone

from nroy.errors import NroyError
from nroy.maths.space import Encoding


class Regressors:
    """An `Emulator`. Each clone sees a coefficient scaled to unit variance."""

    joint = False

    def __init__(self, regressor: Any, encoding: Encoding, x: np.ndarray, y: np.ndarray) -> None:
        self.x, self.y, self.sd = x, y, np.where(y.std(0) > 0, y.std(0), 1)
        self.encoding = encoding
        self.models = [clone(regressor).fit(encoding(x), column) for column in (y / self.sd).T]

    def predict(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            mean, sd = np.array(
                [model.predict(self.encoding(points), return_std=True) for model in self.models]
            ).transpose(1, 2, 0)
        except TypeError:
            raise NroyError(
                f"{type(self.models[0]).__name__} gives no uncertainty. Use a regressor whose predict takes"
                " return_std."
            ) from None
        return mean * self.sd, (sd * self.sd) ** 2

    def predict_full(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.predict(points)
        return mean, variance[:, :, None] * np.eye(len(self.models))
