"""Block conjugate gradients: fields are solved together, so each gains from the others' search directions."""

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]  # multiplies each row by a symmetric positive definite matrix


def block_solve(
    multiply: Operator,
    precondition: Operator,
    solved: np.ndarray,
    left: np.ndarray,
    tolerance: float,
    most: int,
) -> bool:
    """Improve the rows of `solved` and their residuals `left` in place. True once all are small enough."""
    directions = precondition(left)
    goal = tolerance**2 * np.einsum("ij,ij->i", left, directions)
    for _ in range(most):
        images = multiply(directions)
        inverse = _inverse(directions @ images.T)
        steps = left @ directions.T @ inverse
        solved += steps @ directions
        left -= steps @ images
        hints = precondition(left)
        if np.all(np.einsum("ij,ij->i", left, hints) <= goal):
            return True
        hints -= hints @ images.T @ inverse @ directions
        directions = hints
    return False


def _inverse(gram: np.ndarray) -> np.ndarray:
    """Directions become dependent as fields converge, and those are dropped."""
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    scale = np.outer(sizes, sizes)
    return np.linalg.pinv(gram / scale, rtol=1e-12, hermitian=True) / scale
