"""Regions of known volume, designs, posteriors with a closed form, and Sobol indices."""

import math
from dataclasses import dataclass
from itertools import pairwise
from types import MappingProxyType

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from nroy.diagnostics.exploration import Entering, search, search_within
from nroy.maths.coverage import Coverage
from nroy.maths.emulators.gp_fit import fit_emulators
from nroy.maths.emulators.sensitivity import sobol_indices
from nroy.maths.matching.bounds import ImplausibilityBound
from nroy.maths.matching.matchers import Campaign, FieldMatcher, WaveMatcher
from nroy.maths.sampling import rejection as surveying
from nroy.maths.sampling.design import maximin_hypercube, maximin_subset
from nroy.maths.sampling.posterior import draw_posterior
from nroy.maths.sampling.subset_simulation import POPULATIONS, Leaders, find_region, spread_from

D = 13
BALL = math.pi ** (D / 2) / math.gamma(D / 2 + 1)
AXES = np.append(np.geomspace(0.4, 1, D - 2), [0.02, 0.005])
AXES *= (1e-12 / BALL / AXES.prod()) ** (1 / D)
TILT = stats.ortho_group.rvs(D, random_state=0)
RADII = (np.array([0.25e-8, 0.75e-8]) / BALL) ** (1 / D)


def in_ellipsoid(points):
    return (points - 0.5) @ TILT / AXES


def in_blobs(points):
    small, large = (points - 0.3) / RADII[0], (points - 0.7) / RADII[1]
    return np.where((np.sum(small**2, 1) < np.sum(large**2, 1))[:, None], small, large)


def ball_uniforms(inside):
    """Numbers that are uniform on [0, 1] if the points are uniform in the unit ball."""
    return [
        np.linalg.norm(inside, axis=1) ** D,
        *stats.beta((D + 1) / 2, (D + 1) / 2).cdf((inside.T + 1) / 2),
    ]


REGIONS = {
    "ellipsoid": (lambda p: np.sum(in_ellipsoid(p) ** 2, 1), 1e-12, lambda p: ball_uniforms(in_ellipsoid(p))),
    "blobs": (lambda p: np.sum(in_blobs(p) ** 2, 1), 1e-8, lambda p: ball_uniforms(in_blobs(p))),
    "corner": (
        lambda p: p.sum(1) / 0.8,
        0.8**D / math.factorial(D),
        lambda p: [(p.sum(1) / 0.8) ** D, *(1 - p.T / 0.8) ** D],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "scored"), [(0, 0), (1, 0), (1, 500_000)])
@pytest.mark.parametrize("name", REGIONS)
def test_regions_of_known_volume(name, seed, scored):
    score, volume, uniforms = REGIONS[name]
    uniform = surveying.box_points(seed, 0, scored, D)
    leaders = Leaders(uniform, score(uniform), scored).lowest()
    region = find_region(lambda points, _: score(points), D, seed, starts=leaders.rung(600), threads=1 + seed)
    assert 0.5 < region.volume / volume < 2
    assert (
        abs(math.log(region.volume / volume))
        < stats.t.ppf(0.975, POPULATIONS - 1) * region.error / region.volume
    )
    assert np.all(score(region.points) < 1) and np.all((region.points > 0) & (region.points < 1))
    assert min(stats.kstest(values, "uniform").pvalue for values in uniforms(region.points[:1000])) > 0.01 / (
        D + 1
    )
    design = region.points[maximin_subset(region.points, 62)]
    assert len(np.unique(design, axis=0)) == 62
    if name == "blobs":
        assert np.mean(region.points[:, 0] < 0.5) == pytest.approx(0.25, abs=0.08)
        assert 0 < np.sum(design[:, 0] < 0.5) < 62


def test_leaders_do_not_depend_on_how_points_are_cut_and_ties_make_no_rung():
    points = np.random.default_rng(0).random((30_000, 2))
    for scores in (1 + points[:, 0], 1 + points[:, 0].round(1)):
        parts = [Leaders(points[a:b], scores[a:b], b - a).lowest() for a, b in pairwise([0, 7, 9000, 30_000])]
        merged = parts[0] + (parts[1] + parts[2])
        np.testing.assert_array_equal(
            merged.points, points[np.sort(np.argsort(scores, kind="stable")[:4801])]
        )
    assert merged.rung(600) is None
    first, *_, last = Leaders(points, 1 + points[:, 0], 30_000).rung(300)
    assert first.volume == 0.08 and stats.kstest(last.points[:, 0] / 0.08, "uniform").pvalue > 0.01
    assert Leaders(points, points[:, 0], 30_000).rung(300) is None  # the region itself is larger


@dataclass(frozen=True)
class Ball:
    """A wave that keeps a ball about the middle, and is misleading from ten radii out."""

    radius: float
    misleads: bool = False
    fields = MappingProxyType({})
    coverage = Coverage()

    def score(self, points, ceiling=np.inf):
        distance = np.linalg.norm(points - 0.5, axis=1) / self.radius
        return np.where(self.misleads & (distance > 10), 1e3 + 1e6 / distance, distance)


def test_a_later_wave_is_searched_from_what_the_earlier_ones_left():
    campaign, rng = Campaign((Ball(1e-3), Ball(2e-4, misleads=True))), np.random.default_rng(0)
    assert search(campaign, 3, 0, 1).volume == 0
    cube = 0.5 + 1e-3 * rng.uniform(-1, 1, (4000, 3))
    volume = 4 / 3 * math.pi * 1e-9
    left = Entering(cube[campaign.waves[0].score(cube) < 1], volume, 0.2 * volume)
    region = search_within(campaign, left, 0, 1)
    assert region.volume == pytest.approx(volume / 125, rel=0.15) and campaign.keeps(region.points).all()
    assert 0.2 < region.error / region.volume < 0.25


def test_when_nothing_is_found_the_closest_point_comes_first():
    region = find_region(lambda points, _: 1.1 + 5 * np.sum((points - 0.4) ** 2, 1), 4, 0)
    assert region.volume == 0
    np.testing.assert_allclose(region.points[0], 0.4, atol=0.03)


def test_one_point_spreads_over_its_region():
    points = spread_from(lambda p, _: np.abs(p - 0.5).max(1) / 0.01, np.full((1, 3), 0.505), 2000, 0)
    assert stats.kstest((points[:500, 0] - 0.49) / 0.02, "uniform").pvalue > 0.001


def test_designs_beat_random_ones():
    rng = np.random.default_rng(0)
    cube, pool = maximin_hypercube(30, 5, rng), rng.random((4000, 5))
    assert all(sorted((30 * column).astype(int)) == list(range(30)) for column in cube.T)
    assert pdist(cube).min() > 1.2 * max(
        pdist(stats.qmc.LatinHypercube(5, rng=k).random(30)).min() for k in range(100)
    )
    assert pdist(pool[maximin_subset(pool, 30)]).min() > 2 * max(
        pdist(part).min() for part in np.split(pool[:3000], 100)
    )
    assert sorted(maximin_subset(pool[:5], 5)) == list(range(5))


def test_the_tally_is_the_same_however_it_is_cut(monkeypatch):
    for name, value in {"EXACT": 3000, "DETAILED": 9000, "STORED": 1500}.items():
        monkeypatch.setattr(surveying, name, value)
    x = np.random.default_rng(0).random((15, 3))
    fields = {
        k: FieldMatcher(
            fit_emulators(x, np.sin(3 * x[:, k : k + 2])),
            np.full(2, 0.6),
            np.eye(2) / 20,
            0,
            ImplausibilityBound(3),
        )
        for k in (0, 1)
    }
    campaign = Campaign((WaveMatcher(fields),))
    points = np.random.Generator(np.random.PCG64(7)).random((20000, 3))
    scores = np.array([field.coefficient(points) / 3 for field in fields.values()])
    kept = scores.max(0) < 1
    first = None
    for chunk, threads in ((None, 1), (777, 2), (4096, 3), (10**6, 2)):
        tally = surveying.rejection_task(campaign, 7, 20000, 3, chunk).compute(
            scheduler="threads", num_workers=threads
        )
        assert tally.found == kept.sum() > 1500
        np.testing.assert_array_equal(tally.points, points[kept][:1500])
        np.testing.assert_array_equal(tally.closest, points[scores.max(0).argmin()])
        np.testing.assert_array_equal(tally.upper, points[kept].max(0))
        np.testing.assert_array_equal(tally.over, np.sum(scores[:, :9000] >= 1, axis=1))
        first = first or tally
        np.testing.assert_array_equal(tally.lowest, first.lowest)
    lowest = stats.binned_statistic_2d(
        points[:9000, 2], points[:9000, 0], scores.max(0)[:9000], "min", surveying.BINS, [[0, 1]] * 2
    )[0]
    np.testing.assert_allclose(np.minimum(tally.lowest[1], 1), np.minimum(lowest, 1), rtol=1e-6)


def test_posterior_of_a_linear_gaussian_model_cut_by_the_region():
    mean, root = np.array([0.4, 0.6, 0.5]), np.array([[0.02, 0, 0], [0.015, 0.005, 0], [0, 0, 0.03]])
    normal = stats.multivariate_normal(mean, root @ root.T)

    def likelihood(points):
        return np.where(points[:, 2] > 0.5, normal.logpdf(points), -np.inf)

    uniform = np.random.default_rng(0).random((8000, 3)) * [1, 1, 0.5] + [0, 0, 0.5]
    posterior = draw_posterior(likelihood, uniform, 0)
    expected_mean = mean + np.array([0, 0, 0.03 * math.sqrt(2 / math.pi)])
    covariance = root @ root.T * np.where(np.diag([0, 0, 1]), 1 - 2 / math.pi, 1)
    errors = (posterior.points.mean(0) - expected_mean) / np.sqrt(
        np.diag(covariance) / posterior.effective_size
    )
    assert posterior.effective_size.min() > 500 and np.abs(errors).max() < 3.5
    np.testing.assert_allclose(np.cov(posterior.points.T), covariance, rtol=0.12, atol=2e-5)
    np.testing.assert_allclose(posterior.best, mean, atol=2e-3)


def test_the_effective_size_is_small_when_populations_stay_in_different_modes():
    def likelihood(points):
        return -np.minimum(*(np.sum((points - centre) ** 2, 1) for centre in (0.2, 0.8))) / 2e-6

    uniform = np.random.default_rng(0).random((3200, 2)) * 0.4
    uniform[1600:] += 0.6
    assert draw_posterior(likelihood, uniform, 0).effective_size.max() < 40


def test_sobol_indices_of_the_ishigami_function():
    def ishigami(unit):
        x = (2 * unit - 1) * np.pi
        return np.column_stack(
            [np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2, x[:, 2]]
        )

    first, total = sobol_indices(ishigami, 3, 0)
    np.testing.assert_allclose(first, [[0.3139, 0.4424, 0], [0, 0, 1]], atol=0.02)
    np.testing.assert_allclose(total, [[0.5576, 0.4424, 0.2437], [0, 0, 1]], atol=0.02)
