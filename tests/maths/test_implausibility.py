"""Theorem 1 and the compiled kernel, against the l x l matrices and plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from nroy.maths.basis.vectors import Basis, BasisSettings, Projection, candidate_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.covariance.solvers import solver_for
from nroy.maths.covariance.terms import Covariance, Distance, KernelTerm
from nroy.maths.emulators import kernel
from nroy.maths.emulators.gp import Emulators
from nroy.maths.matching.bounds import ImplausibilityBound
from nroy.maths.matching.implausibility import coefficient_implausibility
from nroy.maths.matching.matchers import Campaign, FieldMatcher, WaveMatcher


def positive_definite(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T / size + 0.05 * np.eye(size)


def random_emulators(rng, n, d, q, linear=False, joint=False):
    beta, nugget = rng.uniform(0.1, 3, (q, d)) / d**0.5, 10 ** rng.uniform(-4, -1, q)
    if joint:
        beta, nugget = np.tile(beta[0], (q, 1)), np.full(q, nugget[0])
    return Emulators(rng.random((n, d)), rng.normal(size=(n, q)), beta, nugget, linear, joint)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("uncertainty", [False, True])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("kind", ["svd", "plain", "rotated", "oblique"])
def test_theorem_one(kind, masked, uncertainty, seed):
    rng = np.random.default_rng(seed)
    n, q, rows, columns = 12, 4, np.sort(rng.random(7)) * 6, np.arange(9) / 1.5
    mask = rng.random((7, 9)) < (0.7 if masked else 1)
    sigma = rng.uniform(0.3, 2, mask.sum())
    rho = np.kron(*(np.exp(-np.abs(axis[:, None] - axis)) for axis in (rows, columns)))[mask.ravel()][
        :, mask.ravel()
    ]
    w = np.outer(sigma, sigma) * (0.9 * rho + 0.1 * np.eye(len(rho)))
    term = KernelTerm(
        sigma, "exponential", (Distance((0,), rows[:, None]), Distance((1,), columns[:, None])), 0.1
    )
    fields = rng.normal(size=(n + 1, n + 1)) * 0.7 ** np.arange(n + 1) @ rng.normal(size=(n + 1, len(w))) * 3
    fields -= fields[:n].mean(0)
    gram = solver_for(Covariance(mask, (term,)), dense_cells=0).gram(fields)
    whitened = Whitened.from_gram(gram, fields[:n] @ fields[:n].T, len(w))
    if kind == "oblique":
        basis = Basis(rng.normal(size=(n, n - 2)), rng.random(n - 2), q)
    else:
        settings = BasisSettings(vectors=q, weighted=kind != "plain")
        basis = candidate_basis(whitened, settings, "rotated" if kind == "rotated" else "svd")
    vectors = fields[:n].T @ basis.weights
    if kind != "oblique":
        metric = np.eye(len(w)) if kind == "plain" else np.linalg.inv(w)
        np.testing.assert_allclose(vectors.T @ metric @ vectors, np.eye(n - 1), atol=1e-6)
        np.testing.assert_allclose(
            basis.spread, np.var(fields[:n] @ metric @ vectors, axis=0, ddof=1), rtol=1e-6
        )
    kept, rest = vectors[:, :q], vectors[:, q:]
    w = w + uncertainty * rest * basis.spread[q:] @ rest.T
    projection = Projection(whitened, basis, uncertainty)
    mean, variance = rng.normal(size=q), positive_definite(rng, q)
    miss = fields[n] - kept @ mean
    brute = miss @ np.linalg.solve(w + kept @ variance @ kept.T, miss)
    found = projection.error + coefficient_implausibility(
        projection.target - mean, variance, projection.noise
    )
    assert found == pytest.approx(brute, rel=1e-8)


@pytest.mark.parametrize(("n", "d", "q"), [(62, 13, 14), (9, 1, 1), (30, 4, 5), (31, 2, 3), (70, 40, 2)])
@pytest.mark.parametrize("linear", [False, True])
def test_kernel_equals_numpy(n, d, q, linear):
    rng = np.random.default_rng(n)
    emulators = random_emulators(rng, n, d, q, linear)
    points, packed = np.vstack([rng.random((1100, d)), emulators.x]), kernel.pack(emulators)
    mean, variance = emulators.predict(points)
    found_mean, found_variance = kernel.predict(packed, points)
    np.testing.assert_allclose(found_mean, mean, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(found_variance, variance, rtol=1e-9)
    target = rng.normal(size=q)
    for noise in (np.diag(rng.uniform(0.1, 2, q)), positive_definite(rng, q)):
        plain = coefficient_implausibility(target - mean, emulators.full(variance), noise)
        exact = kernel.implausibility(packed, points, target, noise)
        np.testing.assert_allclose(exact, plain, rtol=1e-9, atol=1e-9)
        cutoff = np.median(exact)
        stopped = kernel.implausibility(packed, points, target, noise, cutoff)
        np.testing.assert_array_equal(stopped < cutoff, exact < cutoff)
        np.testing.assert_array_equal(stopped[exact < cutoff], exact[exact < cutoff])
        np.testing.assert_array_equal(
            kernel.implausibility(packed, points[37:50], target, noise), exact[37:50]
        )


def test_kernel_refuses_points_of_another_shape():
    packed = kernel.pack(random_emulators(np.random.default_rng(0), 9, 3, 2))
    with pytest.raises(ValueError, match="shape"):
        kernel.predict(packed, np.zeros((4, 2)))


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("orthonormal", [False, True])
def test_likelihood_equals_the_dense_one(joint, orthonormal):
    rng = np.random.default_rng(5)
    n, cells = 20, 30
    w, fields = positive_definite(rng, cells), rng.normal(size=(n + 1, cells))
    fields -= fields[:n].mean(0)
    whitened = Whitened.from_gram(fields @ np.linalg.solve(w, fields.T), fields[:n] @ fields[:n].T, cells)
    basis = candidate_basis(whitened, BasisSettings(vectors=3, weighted=orthonormal), "svd")
    projection, emulators = Projection(whitened, basis, True), random_emulators(rng, n, 2, 3, joint=joint)
    field = FieldMatcher(emulators, projection.target, projection.noise, projection.error)
    points, vectors = rng.random((5, 2)), fields[:n].T @ basis.weights
    mean, variance = emulators.predict(points)
    enlarged = w + vectors[:, 3:] * basis.spread[3:] @ vectors[:, 3:].T
    constant = cells * np.log(2 * np.pi) + np.linalg.slogdet(w)[1] + projection.log_enlargement
    for k, covariance in enumerate(emulators.full(variance)):
        total, miss = (
            enlarged + vectors[:, :3] @ covariance @ vectors[:, :3].T,
            fields[n] - vectors[:, :3] @ mean[k],
        )
        assert -(field.deviance(points)[k] + constant) / 2 == pytest.approx(
            multivariate_normal.logpdf(miss, cov=total), rel=1e-9
        )
        assert field.error + field.coefficient(points)[k] == pytest.approx(
            miss @ np.linalg.solve(total, miss), rel=1e-9
        )


def test_a_point_is_kept_when_every_wave_has_few_enough_fields_over():
    rng = np.random.default_rng(3)
    points = rng.random((3000, 3))
    fields = [
        FieldMatcher(
            random_emulators(rng, 15, 3, 2),
            np.zeros(2),
            np.eye(2),
            4.0,
            ImplausibilityBound(bound, "field" if bound > 4 else "coefficient"),
        )
        for bound in (0.3, 0.4, 4.5, 0.6)
    ]
    over = np.array(
        [
            field.coefficient(points) + 4 * (field.bound.kind == "field") >= field.bound.value
            for field in fields
        ]
    )
    for tolerate, ceiling in itertools.product((0, 1, 2), (1.0, np.inf)):
        campaign = Campaign(
            (WaveMatcher(dict(enumerate(fields[:3])), tolerate), WaveMatcher({"last": fields[3]}))
        )
        expected = (over[:3].sum(0) <= tolerate) & ~over[3]
        assert 0 < expected.sum() < len(points)
        np.testing.assert_array_equal(campaign.score(points, ceiling) < 1, expected)
