"""Expected RMSE against brute force, and the search against answers that are known."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest
from scipy.stats import spearmanr

from nroy.maths.basis.vectors import BasisSettings, candidate_basis
from nroy.maths.basis.whitened import Whitened
from nroy.maths.emulators.folds import fit_field
from nroy.maths.emulators.gp_fit import fit_emulators
from nroy.maths.space import Space
from nroy.maths.tuning import front
from nroy.maths.tuning.rmse import SquaredError, check_rmse, rank_correlations, rmse_with_sd
from nroy.maths.tuning.search import Aim, Search

ONE = Aim(np.ones(1))


def cube(d):
    return Space(tuple(f"p{j}" for j in range(d)), (0.0,) * d, (1.0,) * d, (False,) * d)


def anywhere(points):
    return np.zeros(len(points))


def distance_to(centre):
    return lambda points: np.sqrt(0.01 + np.sum((points - centre) ** 2, axis=1))


def test_the_squared_errors_moments_are_those_of_drawn_fields():
    rng = np.random.default_rng(0)
    vectors, target = rng.normal(size=(3, 20)) * [[1e3], [1], [1e-3]], rng.normal(size=20)
    root = rng.normal(size=(3, 3)) / [1e3, 1, 1e-3]
    mean = rng.normal(size=3) @ root
    draws = np.sum(((mean + rng.normal(size=(200_000, 3)) @ root) @ vectors - target) ** 2, axis=1)
    square, moments = SquaredError.of(vectors, target, 5.0), (mean[None], (root.T @ root)[None])
    assert square.mean(*moments) == pytest.approx(draws.mean() + 5, rel=0.01)
    assert square.variance(*moments) == pytest.approx(draws.var(), rel=0.03)


def test_rank_correlations_share_ties_and_skip_constants():
    columns = np.random.default_rng(0).integers(5, size=(40, 3)) * [1, 1, 0]
    found = rank_correlations(columns)
    assert found[0, 1] == pytest.approx(spearmanr(columns[:, 0], columns[:, 1]).statistic)
    assert np.isnan(found[0, 2]) and [pair[1:] for pair in front.pairs_of(columns)] == [(0, 1)]


def test_the_margin_covers_new_runs_whose_weather_lies_along_the_bias():
    rng = np.random.default_rng(0)
    patterns, bias, x = rng.normal(size=(2, 80)), rng.normal(size=80), rng.random((1040, 2))
    runs = 3 * np.sin(2 * x) @ patterns + 0.15 * rng.normal(size=(1040, 1)) * bias
    mean = runs[:40].mean(0)
    fields = np.vstack([runs[:40] - mean, 4 * bias])
    whitened = Whitened.from_gram(fields @ fields.T, fields[:-1] @ fields[:-1].T, 80)
    settings = BasisSettings(vectors=2)
    basis = candidate_basis(whitened, settings, "svd")
    fit = fit_field(x[:40], whitened, basis, settings, partial(fit_emulators, joint=True))
    vectors = basis.weights.T @ fields[:-1]
    square = SquaredError.of(vectors[:2], fields[-1], basis.spread[2:] @ np.sum(vectors[2:] ** 2, axis=1))
    check = check_rmse(fields, square, fit, 0.995)
    centre, variance = fit.emulators.predict(x[40:])
    real = np.linalg.norm(runs[40:] - mean - fields[-1], axis=1)

    def missed(scatter):
        expected, sd = rmse_with_sd(square, centre, fit.emulators.full(variance), scatter)
        return np.mean(expected - check.margin * sd > real)

    assert missed(check.scatter) < 0.015 and missed(0.0) > 0.1
    ranking = spearmanr(square.mean(centre, fit.emulators.full(variance)), real).statistic
    assert 2.5 < check.margin < 5 and check.rank_correlation == pytest.approx(ranking, abs=0.25)


@pytest.mark.parametrize("radius", [0.3, 1e-5])
def test_the_search_reaches_the_edge_of_a_region_of_any_size(radius):
    rng, d = np.random.default_rng(0), 8
    pool = 0.5 + radius * rng.uniform(-1, 1, (300, d)) / np.sqrt(d)

    def score(points):
        return np.sum((points - 0.5) ** 2, axis=1) / radius**2

    search = Search([distance_to(np.ones(d))], score, cube(d), pool)
    search.descend(ONE)
    best = search.lowest(ONE)
    assert score(best[None]) < 1
    assert (best - 0.5) / radius == pytest.approx(np.full(d, d**-0.5), abs=0.01)


def test_the_search_stops_exactly_at_a_limit_among_45_parameters():
    centre = np.linspace(-0.3, 1.3, 45)
    search = Search([distance_to(centre)], anywhere, cube(45), np.random.default_rng(0).random((300, 45)))
    search.descend(ONE)
    assert search.lowest(ONE) == pytest.approx(centre.clip(0, 1), abs=0.01)
    assert search.lowest(ONE)[[0, -1]].tolist() == [0, 1]


def test_the_search_tries_integers_and_categories():
    space = Space(
        ("x", "n", "scheme"), (0, 1, 0), (1, 500, 3), (False,) * 3, ("n",), {"scheme": tuple("abcd")}
    )

    def cost(points):
        x, n, scheme = space.from_unit(points).T
        return (
            1 + (x - 0.2 * scheme) ** 2 + ((n - 317) / 300) ** 2 + np.array([3, 1, 0, 2])[scheme.astype(int)]
        )

    def score(points):
        return space.from_unit(points)[:, 1] / 303.5

    pool = np.random.default_rng(0).random((30, 3)) * [1, 0.3, 0.5]
    search = Search([cost], score, space, pool)
    search.descend(ONE)
    x, n, scheme = space.from_unit(search.lowest(ONE))
    assert x == pytest.approx(0.4, abs=0.01) and n == 303 and scheme == 2


def test_candidates_lie_on_the_front_between_the_fields_own_bests():
    terms = [distance_to(np.array([0.2, 0.5])), distance_to(np.array([0.8, 0.5]))]
    grid = np.array(list(product(np.linspace(0, 1, 101), repeat=2)))
    search = Search(terms, anywhere, cube(2), np.random.default_rng(0).random((200, 2)) * [1, 0.2] + [0, 0.4])
    pairs = front.pairs_of(search.terms)
    found = front.candidates(search, np.array([1.0, 1.2]), pairs, np.ones(2, bool), [0, 1])
    at = {(each.kind, each.field): each.point[0] for each in found}
    assert pairs[0].correlation < -0.5 and all(abs(each.point[1] - 0.5) < 0.01 for each in found)
    assert at["best", None] == pytest.approx(
        grid[(terms[0](grid) + 1.2 * terms[1](grid)).argmin(), 0], abs=0.01
    )
    assert [at["only", 0], at["even", None], at["only", 1]] == pytest.approx([0.2, 0.5, 0.8], abs=0.005)
    assert at["only", 0] < at["favours", 0] < at["best", None] < at["favours", 1] < at["only", 1]


def test_idle_parameters_stay_at_their_defaults_or_in_the_middle():
    space = replace(cube(4), default_setting={"p0": 0.9, "p1": 0.3})
    slopes = np.array([1, 1e-4, -1e-4, -1])
    search = Search(
        [lambda points: 3 + points @ slopes], anywhere, space, np.random.default_rng(0).random((300, 4))
    )
    search.descend(ONE)
    assert search.lowest(ONE) == pytest.approx([0, 0.3, 0.5, 1], abs=0.05)
