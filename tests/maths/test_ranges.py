from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from nroy.diagnostics.failures import FailedRun, Failures
from nroy.maths.matching.ranges import (
    Candidate,
    HeldOut,
    Metric,
    RangeBound,
    calibrated_ranges,
    log_box_probability,
)
from nroy.maths.space import Space
from nroy.maths.warp import Warp, fit_warp


@dataclass
class Known:
    """Stands for an emulator whose mean is one coordinate."""

    column: int
    sd: float

    def predict(self, points):
        return points[:, [self.column]], np.full((len(points), 1), self.sd**2)


def test_only_what_is_far_from_gaussian_is_warped():
    rng = np.random.default_rng(0)
    assert not any(fit_warp(draw(size=60)) for draw in (rng.normal, rng.uniform) for _ in range(10))
    skewed = 1e14 * rng.lognormal(size=200)
    warp = fit_warp(skewed)
    assert abs(stats.skew(warp(skewed))) < 0.7 < 2 < stats.skew(skewed)
    np.testing.assert_allclose(warp.inverse(warp(skewed)), skewed)
    expected = stats.johnsonsu(-0.8 / 0.5, 1 / 0.5, loc=3, scale=2)
    np.testing.assert_allclose(
        Warp(3, 2).moments(np.array(0.8), np.array(0.5)), [expected.mean(), expected.std()]
    )


def test_probability_and_miss_agree_with_simulation():
    bound = RangeBound(0.2, -1.5, centre=3, width=2, freedom=5, inflation=1.2, lower=1.0, upper=4.0)
    point, field, rng = np.array([[0.3]]), Known(0, 0.4), np.random.default_rng(0)
    long, normal = (
        3 + 2 * np.sinh(0.2 - 1.5 * (0.3 + 1.2 * 0.4 * errors))
        for errors in (rng.standard_t(5, 200_000), rng.normal(size=200_000))
    )
    assert bound.probability(field, point)[0] == pytest.approx(np.mean((long > 1) & (long < 4)), abs=0.005)
    assert bound.miss(field, point)[0] == pytest.approx(
        np.mean((normal - normal.clip(1, 4)) ** 2) ** 0.5, rel=0.02
    )


def test_a_stated_error_blurs_the_ends_and_far_points_still_rank():
    bound, rng = RangeBound(0, 1, freedom=7, lower=0.0, sigma=0.5, value=0.01), np.random.default_rng(0)
    errors, centres = (
        0.3 * rng.standard_t(7, 10**6) + 0.5 * rng.normal(size=10**6),
        np.array([0.5, -0.5, -1.7]),
    )
    expected = [np.mean(centre + errors > 0) for centre in centres]
    np.testing.assert_allclose(bound.probability(Known(0, 0.3), centres[:, None]), expected, rtol=0.3)
    assert np.all(np.diff(bound.score(Known(0, 0.4), -np.geomspace(1, 1e4, 7)[:, None], np.inf)) > 0)


def test_box_probability_agrees_with_scipy():
    correlation = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
    limits = np.array([[1.0, np.inf], [-np.inf, 0.5], [-1.0, 2.0]])
    logs = log_box_probability(np.repeat(limits[:, :, None], 500, 2), correlation, np.random.default_rng(0))
    expected = stats.multivariate_normal(cov=correlation).cdf(limits[:, 1], lower_limit=limits[:, 0])
    assert np.exp(logs).mean() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("ends", [(0.6, None), (0.5, 0.52), (1.1, 1.5)], ids=["open", "narrow", "rare"])
def test_ranges_keep_acceptable_settings_though_the_emulators_are_overconfident(ends):
    rng = np.random.default_rng(1)

    def model(x):
        return x + 0.1 * (rng.normal(size=x.shape) + rng.normal(size=(len(x), 1))) / 2**0.5

    x, new = rng.random((300, 2)), rng.random((1_000_000, 2))
    y, ranges = model(x), []
    for k in range(2):
        runs = HeldOut(np.arange(300), y[:, [k]], x[:, [k]], np.full((300, 1), 0.05**2))
        metric = Metric(0, 1).calibrated(runs)
        assert metric.inflation == pytest.approx(2, rel=0.2)
        bound = RangeBound(**vars(metric), lower=ends[0], upper=ends[1])
        ranges.append(Candidate(bound, Known(k, 0.05), runs, list(map(str, range(300)))))
    bounds, real = calibrated_ranges(ranges, 0.01, rng.random((2000, 2)), 0), model(new)

    def kept(points):
        return np.mean(
            np.max([b.score(each.field, points, 1) for b, each in zip(bounds, ranges, strict=True)], 0) < 1
        )

    assert kept(new[np.all((real > ends[0]) & (real < (ends[1] or np.inf)), 1)][:5000]) > 0.975
    assert kept(new[:5000]) < 0.5


@pytest.mark.slow
def test_designs_avoid_failures_only_where_they_can_be_predicted():
    space = Space(tuple("abcd"), (0,) * 4, (1, 1, 1, 2), (False,) * 4, categories={"d": ("x", "y", "z")})
    x, new = (np.random.default_rng(seed).random((size, 4)) for seed, size in ((0, 90), (1, 2000)))

    def failures(failed):
        return Failures(
            space, x, failed, [FailedRun(run="", wave=1, parameters={}, fields=[])] * failed.sum()
        )

    def crashes(points):
        return (points[:, 0] > 0.5) & (np.floor(3 * points[:, 3]) == 1)

    real, chance = failures(crashes(x)), failures(np.random.default_rng(2).permutation(crashes(x)))
    assert real.likely(new)[crashes(new)].mean() > 0.9 and real.likely(new)[~crashes(new)].mean() < 0.2
    assert "d is y" in real.summary(new)["text"] and "keeps out of" in real.summary(new)["text"]
    assert not chance.likely(new).any() and "do not predict" in chance.summary(new)["text"]
