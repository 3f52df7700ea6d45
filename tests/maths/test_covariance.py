"""The sparse factor and the iterative solver, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.spatial.distance import cdist, pdist

from nroy.errors import NroyError
from nroy.maths.covariance.kronecker import Kronecker, block_solve
from nroy.maths.covariance.ordering import coarse_to_fine, conditioning_sets
from nroy.maths.covariance.solvers import solver_for
from nroy.maths.covariance.terms import Covariance, Distance, KernelTerm


def mesh(cells, seasons=1, seed=0):
    """Two correlated terms, one with a sigma map and shared between seasons, and an uncorrelated one."""
    rng = np.random.default_rng(seed)
    places, mask = rng.random((cells, 2)), rng.random((seasons, cells)) > 0.1
    where = places[np.nonzero(mask)[1]]
    shared = (Distance((1,), places / 0.3), Distance((0,), np.arange(seasons)[:, None] / 2))
    terms = (
        KernelTerm(1 + 3 * where[:, 0], "matern32", shared, 0.02),
        KernelTerm(np.ones(len(where)), "exponential", (Distance((1,), places / 0.05),)),
        KernelTerm(np.full(len(where), 0.2)),
    )
    return Covariance(mask, terms, dense_limit=0), np.cos(where @ rng.normal(0, 5, (2, 6)) + 1).T


@pytest.mark.parametrize(
    ("cells", "seasons", "accuracy"), [(2, 1, 1e-9), (25, 2, 1e-9), (1200, 1, 0.03), (400, 3, 0.08)]
)
def test_the_sparse_factor_is_close_and_is_exact_when_every_earlier_cell_is_a_neighbour(
    cells, seasons, accuracy
):
    covariance, fields = mesh(cells, seasons)
    fields, w = fields[: covariance.cells], covariance.dense()
    sparse = solver_for(covariance)
    assert sparse.approximate
    np.testing.assert_allclose(
        eigh(sparse.gram(fields), fields @ np.linalg.solve(w, fields.T))[0], 1, accuracy
    )
    np.testing.assert_allclose(eigh(sparse.forward_gram(fields), fields @ w @ fields.T)[0], 1, 2 * accuracy)
    assert abs(sparse.log_determinant - np.linalg.slogdet(w)[1]) < accuracy * len(w) / 5


def test_the_sparse_factor_is_one_covariance_whatever_the_threads_and_takes_samples():
    covariance, fields = mesh(600)
    sparse, unit = solver_for(covariance), np.eye(covariance.cells)
    implied = sparse.forward_gram(unit)
    np.testing.assert_allclose(sparse.gram(unit) @ implied, unit, atol=1e-8)
    np.testing.assert_allclose(sparse.solve(fields) @ implied, fields, atol=1e-8)
    assert sparse.log_determinant == pytest.approx(np.linalg.slogdet(implied)[1])
    np.testing.assert_array_equal(solver_for(covariance, threads=2).gram(fields), sparse.gram(fields))
    with_samples = solver_for(replace(covariance, roots=(fields[:2],)))
    expected = fields @ np.linalg.solve(implied + fields[:2].T @ fields[:2], fields.T)
    np.testing.assert_allclose(with_samples.gram(fields), expected, atol=1e-7)
    assert with_samples.approximate


def test_cells_in_one_place_need_a_nugget():
    places = np.repeat(np.random.default_rng(0).random((100, 2)), 2, axis=0)
    term = KernelTerm(np.ones(200), "matern32", (Distance((0,), places),))
    with pytest.raises(NroyError, match=r"singular.*nugget"):
        solver_for(Covariance(np.ones(200, bool), (term,), dense_limit=0))
    assert (
        solver_for(Covariance(np.ones(200, bool), (replace(term, nugget=0.01),), dense_limit=0)).condition
        < 1e5
    )


def test_the_order_spreads_its_first_cells_and_neighbours_come_earlier():
    points = np.random.default_rng(0).random((3000, 2)) ** 3  # crowded into a corner
    order = coarse_to_fine(points)
    assert sorted(order) == list(range(3000))
    assert cdist(points, points[order[:50]]).min(1).max() < 0.7 * cdist(points, points[:50]).min(1).max()
    assert np.median(pdist(points[order[:50]])) > 0.4
    sets, rank = conditioning_sets(points, (10, 4, 2)), np.argsort(order)
    for row in sets[1::37]:
        others = row[:-1][row[:-1] >= 0]
        assert len(set(others)) == len(others) and rank[others].max() < rank[row[-1]]
        assert order[cdist(points[row[-1:]], points[order[: rank[row[-1]]]]).argmin()] in others


def test_block_conjugate_gradients_survive_repeated_and_empty_fields():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(50, 50))
    matrix, fields = root @ root.T + np.eye(50), rng.normal(size=(13, 50))
    fields[1], fields[2] = fields[0], 0
    solved = np.zeros_like(fields)
    assert not block_solve(lambda x: x @ matrix, np.copy, solved.copy(), fields.copy(), 1e-9, 2)
    assert block_solve(lambda x: x @ matrix, np.copy, solved, fields.copy(), 1e-9, 30)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, fields.T).T, atol=1e-7)


def test_coasts_take_few_iterations(monkeypatch):
    rows, columns = np.arange(40.0), np.arange(60.0)
    mask = np.sin(rows[:, None] / 3) * np.cos(columns / 4) < 0.3

    def term(kernel, length, sigma):
        along = (Distance((0,), rows[:, None] / length), Distance((1,), columns[:, None] / length))
        return KernelTerm(np.full(mask.sum(), sigma), kernel, along, 0.01)

    covariance = Covariance(mask, (term("matern32", 3, 0.5), term("exponential", 15, 1.0)))
    fields = np.random.default_rng(0).normal(size=(5, covariance.cells))
    solver = solver_for(covariance, dense_cells=0)
    monkeypatch.setattr("nroy.maths.covariance.kronecker.MAX_ITERATIONS", 20)
    expected = fields @ np.linalg.solve(covariance.dense(), fields.T)
    np.testing.assert_allclose(solver.gram(fields), expected, atol=1e-8 * expected.max())
    monkeypatch.setattr(Kronecker, "_preconditioner", lambda self, threads: self._by_spectrum)
    with pytest.raises(NroyError, match="in 20 iterations"):
        solver_for(covariance, dense_cells=0).gram(fields)
