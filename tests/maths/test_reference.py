"""Against the authors' R code and RobustGaSP, on the E3SM runs."""

import json

import numpy as np
import pandas as pd
import pytest

from nroy import RobustGaSP
from nroy.config.error_terms import Error
from nroy.config.fields import Extraction
from nroy.maths.basis.vectors import BasisSettings, candidate_basis, chi2_bound
from nroy.maths.matching.implausibility import coefficient_implausibility
from nroy.stages.find_basis import reduce_field

import helpers

ERROR = {
    "observation": {"sigma": 3, "kernel": "gaussian", "length": {"lat": 10, "plev": 10000}, "nugget": 0.1}
}


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference_values.json").read_text())


@pytest.fixture(scope="module")
def data(shared):
    folder = shared / "e3sm_zonal"
    wave = {
        "design": str(folder / "design.csv"),
        "ensemble": str(folder / "ensemble.nc"),
        "exclude": list(range(63, 251)),
    }
    field = {"observations": str(folder / "obs.nc"), "select": {"season": "JJA"}, "error": ERROR}
    return helpers.ingested(
        {"parameters": str(folder / "ranges.csv"), "waves": [wave], "fields": {"RELHUM": field}}, "RELHUM"
    )


@pytest.fixture(scope="module")
def reduced(data):
    settings = BasisSettings("svd", uncertainty=False)
    return reduce_field(data, np.arange(62), Error(**ERROR), Extraction(variable="RELHUM"), settings, 0.995)[
        0
    ]


def test_basis(reduced, reference):
    assert (reduced.whitened.cells, reduced.basis.q) == (reference["cells"], reference["vectors"])
    assert chi2_bound(reduced.whitened.cells, 0.995) == pytest.approx(reference["field_bound"], rel=1e-8)
    np.testing.assert_allclose(
        reduced.basis.explained[:10], reference["variance_explained_by_first_k"], rtol=1e-8
    )


def test_reconstruction_errors(reduced, reference):
    curve = reduced.basis.error_curve(reduced.whitened)
    np.testing.assert_allclose(curve[:10], reference["reconstruction_error_of_first_k"], rtol=1e-8)
    assert curve[-1] == pytest.approx(reference["reconstruction_error_full_basis"], rel=1e-8)
    assert reduced.projection().error == pytest.approx(
        reference["reconstruction_error_of_first_k"][-1], rel=1e-8
    )


@pytest.mark.parametrize("variance", [0, 4])
def test_implausibilities(reduced, reference, variance):
    projection = reduced.projection()
    miss = projection.target - reduced.basis.coefficients(reduced.whitened)[:5]
    found = projection.error + coefficient_implausibility(miss, variance * np.eye(10), projection.noise)
    np.testing.assert_allclose(
        found, reference["field_implausibility_of_runs_1_to_5"][str(variance)], rtol=1e-8
    )


def test_rotation(reduced, reference):
    basis = candidate_basis(reduced.whitened, BasisSettings(), "rotated")
    assert basis.explained[0] >= 0.1 - 1e-12
    assert basis.error_curve(reduced.whitened)[0] <= reference["first_rotated_vector"]["exact"] * (1 + 1e-6)


def test_robustgasp(shared, data, reference):
    expected = reference["robustgasp"]
    np.testing.assert_allclose(data.runs.mean(1), expected["y"], rtol=1e-8)
    ranges = pd.read_csv(shared / "e3sm_zonal/ranges.csv", index_col=0)
    x = (
        (pd.read_csv(shared / "e3sm_zonal/design.csv")[ranges.index] - ranges["min"])
        / (ranges["max"] - ranges["min"])
    ).values
    mean, sd = RobustGaSP().fit(x[:62], expected["y"]).predict(x[62:67], return_std=True)
    scale = np.array(expected["sd_at_runs_63_to_67"])
    assert np.abs((mean - expected["mean_at_runs_63_to_67"]) / scale).max() < 1e-3
    assert np.abs(sd / scale - 1).max() < 1e-3
