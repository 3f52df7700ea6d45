"""The emulator as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from nroy.errors import NroyError
from nroy.maths.emulators import kernel
from nroy.maths.emulators.gp_fit import fit_emulators


class RobustGaSP(RegressorMixin, BaseEstimator):
    """A Gaussian process with product Matern 5/2 correlation, a nugget and the jointly robust prior.

    `mean` is "constant" or "linear". Inputs should be scaled to [0, 1], which the prior assumes.
    Fitting sets `inverse_ranges_` and `nugget_`.
    """

    def __init__(self, mean: str = "constant") -> None:
        self.mean = mean

    def fit(self, X: Any, y: Any) -> Self:
        if self.mean not in ("constant", "linear"):
            raise ValueError(f"mean must be 'constant' or 'linear', not {self.mean!r}")
        X, y = validate_data(self, X, y, y_numeric=True, dtype=float, ensure_min_samples=4)
        try:
            emulators = fit_emulators(X, np.array(y, dtype=float)[:, None], linear=self.mean == "linear")
        except NroyError as error:
            raise ValueError(str(error)) from None
        self.inverse_ranges_, self.nugget_ = emulators.beta[0], float(emulators.nugget[0])
        self._packed = kernel.pack(emulators)
        return self

    def predict(self, X: Any, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        mean, variance = kernel.predict(self._packed, validate_data(self, X, reset=False, dtype=float))
        return (mean[:, 0], np.sqrt(variance[:, 0])) if return_std else mean[:, 0]
