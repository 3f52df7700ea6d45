import numpy as np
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
