import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import BayesianRidge, LinearRegression

import nroy

import helpers

ERROR = {"observation": {"sigma": 0.5}}


def match(**options):
    table = helpers.design()
    return nroy.Match(
        table,
        helpers.ensemble(table),
        helpers.observations(),
        parameters=helpers.RANGES,
        error=ERROR,
        **options,
    )


def test_in_memory_equals_the_workflow_and_so_does_the_estimator_route(study):
    helpers.run_stages(helpers.CONFIG)
    points, stored = helpers.design(30, seed=4), nroy.Study()
    for found in (match(), match(regressor=nroy.RobustGaSP())):
        assert found.summary["bound"] == pytest.approx(stored.summary["fields"]["tas"]["bound"], rel=1e-3)
        np.testing.assert_allclose(
            found.evaluate(points).tas_implausibility, stored.evaluate(points).tas_implausibility, rtol=1e-3
        )
        np.testing.assert_allclose(found.predict(points).tas_sd, stored.predict(points).tas_sd, rtol=1e-3)


@pytest.mark.parametrize(
    "regressor", [BayesianRidge(), GaussianProcessRegressor(RBF(2.0), alpha=1e-3, optimizer=None)]
)
def test_any_regressor_with_return_std(regressor):
    found = match(regressor=regressor, basis={"method": "rotated"})
    assert found.evaluate([list(helpers.TRUTH.values()), [0, 100, -2]]).nroy.values.tolist() == [True, False]


def test_mistakes():
    with pytest.raises(nroy.NroyError, match="takes return_std"):
        match(regressor=LinearRegression())
    with pytest.raises(nroy.NroyError, match="Did you mean 'basis'"):
        match(bases={})
    found = match()
    for points, message in (
        ({"a": 1}, "no b, c"),
        ([[1, 2]], "shape"),
        ([2, 10, 0], "a = 2"),
        ([np.nan, 10, 0], "a = nan"),
    ):
        with pytest.raises(nroy.NroyError, match=message):
            found.evaluate(points)


@pytest.mark.parametrize("edition", [1, 2])
def test_against_equals_a_new_match_and_leaves_the_old_one(edition):
    table, points = helpers.design(), helpers.design(200, seed=5)
    other = helpers.model(0.2, 40, -1).copy(deep=True) + 0.1
    first = match(edition=edition)
    before = first.evaluate(points)
    fresh = nroy.Match(
        table, helpers.ensemble(table), other, parameters=helpers.RANGES, error=ERROR, edition=edition
    )
    celsius = (other - 273.15).assign_attrs(units="degC").isel(lat=slice(None, None, -1))
    found, expected = first.against(celsius).evaluate(points), fresh.evaluate(points)
    for name in ("score", "tas_implausibility", "tas_rmse"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4)
    np.testing.assert_array_equal(found.nroy, found.score < 1)
    assert not found.score.equals(before.score) and first.evaluate(points).identical(before)
    with pytest.raises(nroy.NroyError, match="12 of the cells in use are missing"):
        first.against(other.where(other.lat > -70))


def test_a_number_a_percentage_and_a_range():
    table = helpers.design()
    runs, points = (
        helpers.ensemble(table).mean(["lat", "lon"], keep_attrs=True),
        {"a": [0.1, 0.9], "b": 5, "c": 0},
    )
    low, high = (float(helpers.model(a, 5, 0).mean()) for a in points["a"])
    for error in ({"sigma": 0.05}, {"sigma": "0.02%"}):
        found = nroy.Match(
            table, runs, low, parameters=helpers.RANGES, error={"observation": error}, edition=2
        )
        assert found.evaluate(points).nroy.values.tolist() == [True, False]
        assert found.against(high).evaluate(points).nroy.values.tolist() == [False, True]
    found = nroy.Match(table, runs, {"max": low + 0.3}, parameters=helpers.RANGES)
    assert found.evaluate(points).nroy.values.tolist() == [True, False]
    assert found.against({"min": high - 0.3}).evaluate(points).nroy.values.tolist() == [False, True]


def test_edition_2_in_memory_equals_the_workflow(study):
    helpers.run_stages(helpers.CONFIG | {"edition": 2})
    stored, points = nroy.Study(), helpers.design(30, seed=4)
    about = stored.summary["fields"]["tas"]
    assert about["rule"]["kind"] == "likelihood" and about["chosen"] == ["vectors", "mean", "covariance"]
    np.testing.assert_allclose(
        match(edition=2).evaluate(points).score, stored.evaluate(points).score, rtol=1e-3
    )


def test_edition_3_with_a_constraint_and_a_gap_equals_the_workflow(study):
    shared = {
        "edition": 3,
        "parameters": helpers.RANGES | {"c": {"min": -2, "max": 6}},
        "constraints": ["a < 0.6"],
    }
    helpers.run_stages(helpers.CONFIG | shared)
    table, stored = helpers.design(), nroy.Study()
    found = nroy.Match(
        table, helpers.ensemble(table), helpers.observations(), error=ERROR, samples=20000, **shared
    )
    points = helpers.design(40, seed=4).assign(c=lambda t: 2 * t.c + 2)
    verdicts = found.table(points)
    pd.testing.assert_frame_equal(verdicts, stored.table(points), rtol=1e-3)
    allowed, unexplored = (points.a < 0.6).to_numpy(), (points.c > 2.1).to_numpy()
    assert not verdicts.nroy[~allowed].any() and verdicts.nroy[allowed & unexplored].all()
    assert not verdicts.nroy[allowed & ~unexplored].all()
    assert found.best == pytest.approx(stored.best, rel=1e-3) and found.best["a"] <= 0.6
    assert "unexplored" in [each["kind"] for each in found.summary["findings"]]
    assert repr(found).startswith("<nroy.Match of tas, edition 3: 24 runs")


def test_many_points_need_no_covariances_and_a_regressor_gets_few_vectors(monkeypatch):
    found, points = match(edition=3), helpers.design(50, seed=4)
    assert found.summary["vectors"] > 2 * match(edition=3, regressor=BayesianRidge()).summary["vectors"]
    monkeypatch.setattr("nroy.storage.predictions.memory_available", lambda: 10**5)
    with pytest.raises(nroy.NroyError, match="Use `table`"):
        found.evaluate(points)
    assert len(found.table(points)) == 50
    assert len(found.evaluate(points, coefficients=False).to_dataframe()) == 50 * len(found.parameters)


def test_the_best_setting_follows_the_observations():
    first = match(edition=2, samples=5000)
    assert first.best == pytest.approx(helpers.TRUTH, rel=0.3)
    other = {"a": 0.2, "b": 40, "c": -1}
    assert first.against(helpers.model(**other)).best == pytest.approx(other, rel=0.1)
    assert first.best == pytest.approx(helpers.TRUTH, rel=0.3)
    with pytest.raises(nroy.NroyError, match="weight: 0"):
        match(weight=0, samples=1000).best  # noqa: B018
