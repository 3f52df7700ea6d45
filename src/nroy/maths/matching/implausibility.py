"""Theorem 1 in plain NumPy, for any Var[c]: I(x) = R + C(x)."""

import numpy as np


def coefficient_implausibility(miss: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """C = miss' (Var[c] + Psi^-1)^-1 miss, for miss (..., q), Var[c] (..., q, q) and `noise` = Psi^-1."""
    return np.einsum("...i,...i->...", miss, np.linalg.solve(variance + noise, miss[..., None])[..., 0])
