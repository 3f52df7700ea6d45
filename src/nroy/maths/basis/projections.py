"""Projection in L2 against projection in W, on the runs themselves, so with no emulator variance."""

import numpy as np

from nroy.maths.covariance.solvers import Solver


def both_implausibilities(
    vectors: np.ndarray, misses: np.ndarray, solver: Solver
) -> tuple[np.ndarray, np.ndarray]:
    """C under L2 and under W for each row of `misses` = z - run. `vectors` are orthonormal in L2."""
    q = len(vectors)
    plain = misses @ vectors.T
    gram = solver.gram(np.vstack([vectors, misses]))
    in_l2 = np.sum(plain * np.linalg.solve(solver.forward_gram(vectors), plain.T).T, axis=1)
    return in_l2, np.sum(gram[q:, :q] * np.linalg.solve(gram[:q, :q], gram[:q, q:]).T, axis=1)
