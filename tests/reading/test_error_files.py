"""Sigma maps, samples and matrices are read by the same rules as observations."""

import numpy as np
import pytest
import xarray as xr
from small_files import on_map, read, saved

from nroy.config.error_terms import Sigma, Term
from nroy.config.fields import Extraction
from nroy.errors import NroyError
from nroy.reading.errors.files import read_matrix, read_samples, read_sigma_map

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("lat", [20, {"min": 0}])
def test_a_sigma_map_is_regridded_before_it_is_selected(lat):
    field = {"select": {"lat": lat}, "regrid": "linear"}
    layout = read(on_map(positive="up"), on_map(), **field).layout
    sigma = on_map(lambda lat, lon: 100 + lat, lat=np.arange(-85, 90, 10), units="mK", positive="down")
    found = read_sigma_map(Sigma(path=saved(sigma)[0]), layout, Extraction(variable="v", **field))
    np.testing.assert_allclose(found.ravel(), np.repeat([0.12] if lat == 20 else [0.12, 0.16], 3))


def test_samples_and_matrices_go_by_names():
    run = xr.Dataset({"v": ("basin", [1.0, 2])}, {"basin": ["atlantic", "pacific"]})
    layout = read(run, run).layout
    samples = xr.Dataset(
        {"v": (("member", "basin"), [[0.0, 0], [1, 10]])}, {"basin": ["pacific", "atlantic"]}
    )
    root = read_samples(Term(samples=saved(samples)[0], dimension="member"), layout, Extraction(variable="v"))
    np.testing.assert_allclose(root.T @ root, [[50, 5], [5, 0.5]])
    matrix = xr.Dataset({"covariance": (("basin", "other"), np.diag([1.0, 2]))}, samples.coords)
    with pytest.raises(NroyError, match="not in the ensemble's order"):
        read_matrix(Term(matrix=saved(matrix)[0]), layout)
