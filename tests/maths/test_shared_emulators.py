"""Emulators that share a kernel, against dense textbook formulae and against runs that they have not seen."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.special import logsumexp
from sklearn.gaussian_process.kernels import Matern

from nroy.errors import NroyError
from nroy.maths.basis.vectors import BasisSettings, candidate_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators import shared_fit
from nroy.maths.emulators.folds import Split, held_rows
from nroy.maths.emulators.selection import EmulatorSettings, fit_chosen
from nroy.maths.emulators.shared_fit import NUGGETS, Posterior, fit_shared, fit_shared_field
from nroy.maths.space import Encoding


def ensemble(n, d, q, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((n, d))
    return x, np.sin(x @ rng.normal(size=(d, q)) * 3 / np.sqrt(d)) + noise * rng.normal(size=(n, q))


def dense(kernel, a, b):
    u, v = kernel.frame(a), kernel.frame(b)
    sizes = np.outer(kernel.amplitudes(a)[0], kernel.amplitudes(b)[0])
    matern, centre = Matern(1 / kernel.beta, nu=2.5), np.zeros((1, u.shape[1]))
    return sizes * (matern(u, v) - matern(u, centre) - matern(centre, v) + 1) + kernel.slope**2 * u @ v.T


def kriged(emulators, j, rows, points):
    """Ordinary kriging of one independent output."""
    kernel, x, y = emulators.kernel, emulators.x[rows], (emulators.y @ emulators.turn)[rows, j]
    inverse = np.linalg.inv(dense(kernel, x, x) + emulators.nugget[j] * np.diag(kernel.amplitudes(x)[1] ** 2))
    near, level = dense(kernel, points, x), inverse.sum(0) @ y / inverse.sum()
    variance = np.diag(dense(kernel, points, points) - near @ inverse @ near.T)
    variance = variance + (1 - near @ inverse.sum(0)) ** 2 / inverse.sum()
    variance += emulators.nugget[j] * kernel.amplitudes(points)[1] ** 2
    return level + near @ inverse @ (y - level), emulators.scale[j] * variance


def test_predictions_are_those_of_ordinary_kriging():
    x, y = ensemble(25, 3, 12)
    emulators, points = fit_shared(x, y), np.random.default_rng(1).uniform(-0.2, 1.2, (301, 3))
    assert np.abs(emulators.kernel.weights).min() > 0 and not np.allclose(emulators.turn, np.eye(12))
    mean, variance = np.array([kriged(emulators, j, np.arange(25), points) for j in range(12)]).swapaxes(0, 1)
    np.testing.assert_allclose(emulators.moments(points), (mean, variance), rtol=1e-6, atol=1e-9)
    centre, covariance = emulators.predict_full(points)
    np.testing.assert_allclose(centre @ emulators.turn, mean.T, atol=1e-8)
    turned = emulators.turn.T @ covariance[7] @ emulators.turn
    np.testing.assert_allclose(turned, np.diag(variance[:, 7]), atol=1e-8)
    np.testing.assert_allclose(emulators.predict(points)[1][7], covariance[7].diagonal())


def test_leaving_one_out_is_kriging_without_that_run():
    x, y = ensemble(14, 2, 1)
    emulators = fit_shared(x, y)
    again = np.array([kriged(emulators, 0, np.delete(np.arange(14), k), x[[k]]) for k in range(14)])
    np.testing.assert_allclose(emulators.leave_one_out(), again.swapaxes(0, 1), rtol=1e-6)


def test_the_cost_is_the_restricted_likelihood_and_its_gradient_is_right():
    x, y = ensemble(20, 3, 5)
    posterior, rng = Posterior(x, y, True), np.random.default_rng(2)

    def textbook(unknowns):
        kernel, logs = posterior.kernel(unknowns), []
        for nugget in NUGGETS:
            matrix = dense(kernel, x, x) + nugget * np.diag(kernel.amplitudes(x)[1] ** 2)
            inverse = np.linalg.inv(matrix)
            squares = np.diag(y.T @ inverse @ y) - (inverse.sum(0) @ y) ** 2 / inverse.sum()
            logs.append(-(np.linalg.slogdet(matrix)[1] + np.log(inverse.sum()) + 19 * np.log(squares)) / 2)
        ranges = unknowns[:3]
        prior = 3 * ranges.var() / shared_fit.TIE**2 + ranges.mean() ** 2 + unknowns[3:] @ unknowns[3:]
        return prior / 2 - logsumexp(logs, axis=0).sum()

    unknowns = 0.5 * rng.normal(size=posterior.size)
    value, gradient = posterior.cost(unknowns)
    assert value == pytest.approx(textbook(unknowns), abs=1e-6)
    np.testing.assert_allclose(gradient, approx_fprime(unknowns, textbook, 1e-6), atol=2e-3)


def test_slopes_are_learnt_from_fewer_runs_than_parameters_inside_honest_intervals():
    rng = np.random.default_rng(3)
    x, slopes = rng.random((530, 40)), rng.normal(size=(40, 7))
    y = np.column_stack([x @ slopes, rng.normal(size=530)])
    parts = [np.empty(0, int), *held_rows(x[:30], 0)]
    whole, *splits = (Split(k, None, np.delete(x[:30], k, 0), np.delete(y[:30], k, 0), y[k]) for k in parts)
    mean, variance = fit_shared_field(whole, splits, True, Encoding()).emulators.predict(x[30:])
    skill = 1 - np.mean((mean - y[30:]) ** 2, axis=0) / y[30:].var(0)
    assert skill[:7].mean() > 0.5  # 29 contrasts can show 29 of the 40 directions
    assert 0.85 < np.mean((mean - y[30:]) ** 2 < 3.84 * variance) < 0.995


def fitted(x, y):
    fields = np.vstack([y, y[:1]]) - y.mean(0)
    gram, settings = fields @ fields.T, BasisSettings("svd", vectors="all")
    whitened = Whitened.from_gram(gram, gram[:-1, :-1], y.shape[1])
    basis = candidate_basis(whitened, settings, "svd")
    return fit_chosen(x, whitened, basis, settings, EmulatorSettings("auto", "shared"), Encoding())


@pytest.mark.parametrize("many", [250, 20])
def test_no_folds_kernel_has_seen_its_held_out_runs(monkeypatch, many):
    monkeypatch.setattr(shared_fit, "MANY_RUNS", many)
    x, y = ensemble(32, 3, 1)
    first = fitted(x, y)
    y[first.folds[0].held] += 0.3
    kernels = [[fold.emulators.kernel.beta for fold in fit.folds] for fit in (first, fitted(x, y))]
    np.testing.assert_allclose(kernels[0][0], kernels[1][0], rtol=0.02)
    assert not np.allclose(kernels[0][-1], kernels[1][-1], rtol=0.02)


def test_replicates_are_held_out_together():
    settings = np.random.default_rng(4).random((10, 2))
    x = settings[np.random.default_rng(5).permutation(np.arange(30) % 10)]
    folds = held_rows(x, 0)
    assert sorted(np.concatenate(folds)) == list(range(30))
    assert sum(len(np.unique(x[held], axis=0)) for held in folds) == 10
    with pytest.raises(NroyError, match="30 runs have only 3 different settings"):
        held_rows(settings[np.arange(30) % 3], 0)
