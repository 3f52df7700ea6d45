import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

from nroy import RobustGaSP
from nroy.maths.emulators.gp import Emulators, Process
from nroy.maths.emulators.gp_fit import Fitter, fit_emulators
from nroy.maths.emulators.per_cell import predict_own, predict_shared

RNG = np.random.default_rng(0)
X = RNG.random((25, 3))
Y = np.sin(X @ RNG.normal(size=(3, 2)) * 2) + 0.05 * RNG.normal(size=(25, 2))


def textbook(x, y, beta, nugget, linear, points):
    """The formulae of docs/method.md, with explicit inverses."""

    def k(a, b):
        u = np.sqrt(5) * beta * np.abs(a[:, None] - b)
        return np.prod((1 + u + u**2 / 3) * np.exp(-u), axis=2)

    big_h, h = (np.column_stack([np.ones(len(each)), *(each.T if linear else ())]) for each in (x, points))
    inverse, r = np.linalg.inv(k(x, x) + nugget * np.eye(len(x))), k(points, x)
    m = np.linalg.inv(big_h.T @ inverse @ big_h)
    theta = m @ big_h.T @ inverse @ y
    left, g = y - big_h @ theta, h - r @ inverse @ big_h
    unit = 1 + nugget - np.sum(r @ inverse * r, axis=1) + np.sum(g @ m * g, axis=1)
    return h @ theta + r @ inverse @ left, unit, left.T @ inverse @ left, len(x) - big_h.shape[1]


@pytest.mark.parametrize("linear", [False, True])
def test_predictions_and_leave_one_out(linear):
    emulators, points = fit_emulators(X, Y[:, :1], linear), RNG.random((6, 3))
    settings = emulators.beta[0], emulators.nugget[0], linear
    mean, unit, squares, freedom = textbook(X, Y[:, 0], *settings, points)
    np.testing.assert_allclose(
        np.array(emulators.predict(points))[..., 0], [mean, unit * squares / (freedom - 2)], rtol=1e-7
    )
    found = np.array(emulators.leave_one_out())[..., 0]
    for run in range(len(X)):
        mean, unit, squares, freedom = textbook(
            np.delete(X, run, 0), np.delete(Y[:, 0], run), *settings, X[[run]]
        )
        np.testing.assert_allclose(found[:, run], [mean[0], unit[0] * squares / (freedom - 2)], rtol=1e-6)


def test_full_covariance_between_coefficients():
    y = np.column_stack([Y[:, 0], Y[:, 0] + 0.3 * Y[:, 1]])
    emulators, points = fit_emulators(X, y, joint=True), RNG.random((4, 3))
    mean, unit, squares, freedom = textbook(X, y, emulators.beta[0], emulators.nugget[0], False, points)
    found_mean, variance = emulators.predict(points)
    np.testing.assert_allclose(found_mean, mean, rtol=1e-7)
    np.testing.assert_allclose(
        emulators.full(variance), unit[:, None, None] * squares / (freedom - 3), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("linear", "columns", "joint"), [(False, 1, False), (True, 1, False), (True, 2, False), (False, 2, True)]
)
def test_gradient(linear, columns, joint):
    fitter, logs = Fitter(X, linear), np.log([0.7, 1.5, 0.3, 0.02])
    numeric = approx_fprime(logs, lambda at: fitter.objective(at, Y[:, :columns], joint)[0], 1e-7)
    np.testing.assert_allclose(
        fitter.objective(logs, Y[:, :columns], joint)[1], numeric, rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("mean", ["constant", "linear"])
def test_awkward_designs_and_outputs_still_fit(mean):
    x = np.column_stack([np.vstack([X, X[:4]]), np.full(29, 0.5)])  # repeated rows, and a constant column
    for y in (np.full(29, 7.0), np.zeros(29), np.sin(3 * x[:, 0]), 2 * x[:, 1] - 1):
        predicted, sd = RobustGaSP(mean).fit(x, y).predict(x, return_std=True)
        np.testing.assert_allclose(predicted, y, atol=1e-3)
        assert np.all((sd >= 0) & (sd < 1e-2))


def test_it_is_a_scikit_learn_estimator():
    check_estimator(RobustGaSP(), on_skip=None)
    assert clone(RobustGaSP("linear")).mean == "linear"


def test_per_cell_emulators():
    y, points, beta = RNG.normal(size=(25, 300)), RNG.random((5, 3)), np.array([1.0, 2.0, 0.5])
    mean, unit, squares, freedom = textbook(X, y, beta, 0.1, False, points)
    variance = unit[:, None] * np.diag(squares) / (freedom - 2)
    own = predict_own(Emulators(X, y, np.tile(beta, (300, 1)), np.full(300, 0.1)), points)
    for found in (own, predict_shared(Process(X, beta, 0.1, False), y, points)):
        np.testing.assert_allclose([found.mean, found.variance], [mean, variance], atol=1e-9)
        np.testing.assert_allclose(
            found.implausibility(y[0], 2.0), np.abs(y[0] - mean) / np.sqrt(variance + 2), atol=1e-9
        )
