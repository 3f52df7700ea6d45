import numpy as np
import pytest
from scipy.optimize import minimize

from nroy.maths.basis.rotation import best_direction, rotate


def shares_and_target(seed, size=6):
    rng = np.random.default_rng(seed)
    shares = np.sort(rng.random(size) ** 4)[::-1]
    target = rng.normal(size=size) * np.linspace(0.05, 1, size)
    return shares / shares.sum(), target / np.linalg.norm(target)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("orthogonal", [False, True])
def test_no_optimiser_finds_a_better_vector(seed, orthogonal):
    shares, a = shares_and_target(seed)
    if orthogonal:
        a = np.append(0, a[1:] / np.linalg.norm(a[1:]))
    least, rng = 0.8 * shares[0], np.random.default_rng(seed)
    u = best_direction(shares, a, least)
    assert u @ u == pytest.approx(1) and shares @ u**2 >= least - 1e-12
    constraints = [
        {"type": "eq", "fun": lambda v: v @ v - 1},
        {"type": "ineq", "fun": lambda v: shares @ v**2 - least},
    ]
    tries = [
        minimize(lambda v: -((v @ a) ** 2), rng.normal(size=6), constraints=constraints, tol=1e-12)
        for _ in range(8)
    ]
    assert (u @ a) ** 2 == pytest.approx(-min(each.fun for each in tries if each.success), abs=1e-7)


def test_rotation_stops_when_the_target_is_represented():
    shares, a = shares_and_target(1)
    turn, count = rotate(shares, 5 * a, 1e-6, 3)
    assert count == 1 and abs(turn[:, 0] @ a) == pytest.approx(1)
    np.testing.assert_allclose(turn.T @ turn, np.eye(6), atol=1e-12)
    left = turn[:, 1:].T * shares @ turn[:, 1:]  # what is left is an SVD: uncorrelated, and in order
    np.testing.assert_allclose(left, np.diag(np.sort(np.diag(left))[::-1]), atol=1e-12)


def test_no_vector_is_rotated_if_none_carries_enough():
    shares, a = shares_and_target(2)
    turn, count = rotate(shares, a, shares[0] + 0.01, 3)
    assert count == 0 and np.array_equal(turn, np.eye(6))
