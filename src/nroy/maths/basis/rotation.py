"""The exact rotation of a basis towards the observations."""

import math

import numpy as np


def best_direction(shares: np.ndarray, towards: np.ndarray, least: float) -> np.ndarray:
    """The unit u that maximises (u'a)^2 subject to u'Su >= least.

    S = diag(shares), descending, with shares[0] > least; a is the unit vector `towards`. Unless a
    qualifies, u is the top eigenvector of (1 - t) aa' + tS, which is proportional to (mu - S)^-1 a
    for some mu above shares[0].
    """
    if shares @ towards**2 >= least:
        return towards
    a = towards.copy()
    a[0] = math.copysign(max(abs(a[0]), 1e-30), a[0])  # at a[0] = 0 the optimum is this case's limit
    gaps = shares[0] - shares
    # u'Su falls as mu rises. Each round narrows log(mu - shares[0]) 32-fold, keeping the end that qualifies.
    low, width = -140.0, 180.0
    for _ in range(10):
        width /= 32
        squares = (a / (gaps + np.exp(low + width * np.arange(1, 32))[:, None])) ** 2
        low += width * np.sum(squares @ shares >= least * squares.sum(1))
    u = a / (gaps + math.exp(low))
    return u / math.sqrt(u @ u)


def rotate(shares: np.ndarray, target: np.ndarray, least: float, most: int) -> tuple[np.ndarray, int]:
    """An orthogonal matrix whose columns are the rotated vectors, then the SVD of what they leave.

    `shares` and `target` are the ensemble's variance and the observations in SVD coordinates. Also
    returns how many vectors were rotated: it stops at `most`, once the target is represented, or when
    no direction that is left carries the share `least`.
    """
    chosen: list[np.ndarray] = []
    rest = np.eye(len(shares))
    while len(chosen) < most and len(shares) > 1 and shares[0] > least * (1 + 1e-12):
        left = rest.T @ target
        if left @ left <= 1e-20 * (target @ target):
            break
        u = best_direction(shares, left / math.sqrt(left @ left), least)
        chosen.append(rest @ u)
        mirror = u.copy()
        mirror[0] += math.copysign(1, u[0])
        complement = (np.eye(len(u)) - np.outer(mirror, mirror / abs(mirror[0])))[:, 1:]
        shares, axes = np.linalg.eigh(complement.T * shares @ complement)
        shares, rest = shares[::-1], rest @ complement @ axes[:, ::-1]
    return np.column_stack([*chosen, rest]), len(chosen)
