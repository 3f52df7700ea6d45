"""Sobol indices over the unit cube."""

from collections.abc import Callable

import numpy as np


def sobol_indices(
    function: Callable[[np.ndarray], np.ndarray], d: int, seed: int, size: int = 2048
) -> tuple[np.ndarray, np.ndarray]:
    """First-order and total indices, each (outputs, d), of a function from (m, d) to (m, outputs)."""
    from scipy import stats

    def twice(columns: np.ndarray) -> np.ndarray:  # SciPy fails on one output of one input
        return np.tile(function(np.ascontiguousarray(columns.T)).T, (2, 1))

    with np.errstate(invalid="ignore", divide="ignore"):  # SciPy gives a constant output indices of 0
        result = stats.sobol_indices(
            func=twice,
            n=size,
            dists=[stats.uniform()] * d,
            rng=np.random.default_rng([seed, 4]),
        )
    return result.first_order.reshape(2, -1, d)[0], result.total_order.reshape(2, -1, d)[0]
