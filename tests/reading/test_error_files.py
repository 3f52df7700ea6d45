"""Sigma maps, samples and matrices are read by the same rules as observations."""

import numpy as np
import pytest
import xarray as xr
from small_files import on_map, read, saved

from nroy.config.error_terms import Error, Sigma, Term
from nroy.config.fields import Extraction, Observations
from nroy.errors import NroyError
from nroy.reading.errors.covariance import build_covariance
from nroy.reading.errors.files import read_matrix, read_samples, read_sigma_map, sigma_map_notes
from nroy.reading.grids.fields import read_fields
from nroy.reading.grids.runs import RunFiles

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


@pytest.mark.parametrize(
    ("transform", "function", "units"),
    [
        ("log10", np.log10, "g m-2"),
        ("log", np.log, "g m-2"),
        ("sqrt", np.sqrt, "g m-2"),
        ("logit", lambda z: np.log(z / (1 - z)), "1"),
    ],
)
def test_a_sigma_map_in_the_fields_units_is_carried_through_a_transform(transform, function, units):
    field = on_map(lambda lat, lon: 0.5 + lat / 200, units=units)
    found, extraction = read(field, field, transform=transform), Extraction(variable="v", transform=transform)
    sigma = on_map(2, units="mg m-2") if units == "g m-2" else on_map(0.2, units="%")
    error = Error(observation={"sigma": {"path": saved(sigma)[0]}})
    sd = build_covariance(error, found.layout, extraction, found.observations).variance() ** 0.5
    values = field.v.values.ravel()
    np.testing.assert_allclose(sd, (function(values + 0.002) - function(values - 0.002)) / 2, rtol=1e-3)
    assert f"carried through the {transform}" in sigma_map_notes(error, found.layout, extraction)[0]


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": ""},
        {"units": "1"},
        {"units": "log10(g m-2)"},
        {"units": "g m-2", "long_name": "sd of log10"},
    ],
)
def test_any_other_sigma_map_is_on_the_transformed_scale(attrs):
    field, extraction = on_map(100, units="g m-2"), Extraction(variable="v", transform="log10")
    found = read(field, field, transform="log10")
    error = Error(observation={"sigma": {"path": saved(on_map(0.1, **attrs))[0]}})
    variance = build_covariance(error, found.layout, extraction, found.observations).variance()
    np.testing.assert_allclose(variance, 0.01)
    assert "taken as the sigma after the log10" in sigma_map_notes(error, found.layout, extraction)[0]


def test_a_dry_cell_keeps_a_finite_sigma_under_the_root():
    field = on_map(0, units="mm")
    found, sigma = read(field, field, transform="sqrt"), Sigma(path=saved(on_map(0.04, units="mm"))[0])
    extraction = Extraction(variable="v", transform="sqrt")
    np.testing.assert_allclose(read_sigma_map(sigma, found.layout, extraction, found.observations), 0.2)


def test_a_stations_sigma_may_be_a_column_of_their_table(here):
    (here / "stations.csv").write_text("name,lat,lon,v,sd\nx,-15,10,1,0.1\ny,30,100,2,0.3\nz,5,60,3,0.2\n")
    field = Extraction(variable="v", regrid="linear")
    runs = {"1": RunFiles(tuple(saved(on_map())))}
    stations = read_fields(runs, RunFiles(("stations.csv",)), Observations(path="stations.csv"), field)
    found = read_sigma_map(Sigma(path="stations.csv", variable="sd"), stations.layout, field)
    assert dict(zip(stations.observations, found, strict=True)) == {1: 0.1, 2: 0.3, 3: 0.2}
