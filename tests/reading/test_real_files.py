"""Files as climate centres wrote them, perturbed in place into ensembles, and the public ensembles."""

import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr

from nroy import Study

import helpers

MONTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
KM = {"kernel": "exponential", "length": {"km": 300}, "nugget": 0.1}
DEGREES = {"kernel": "matern32", "length": {"lat": 4, "lon": 4}, "nugget": 0.1}

# File, variable, the field's settings, its correlation, and the same reduction in NumPy.
SAMPLES = [
    (
        "era5_1995-07-14T12.nc",
        "t2m",
        {"select": {"lon": {"min": 260, "max": 280}}},
        DEGREES,
        lambda v: v[:, 100:181],
    ),
    (
        "absolute.nc",
        "tem",
        {"select": {"season": "DJF"}, "average": ["time"]},
        KM,
        lambda v: np.average(v[[0, 1, 11]], 0, [31, 28, 31]),
    ),
    ("camse_unstructured_grid.nc", "T850", {}, {}, lambda v: v),
    (
        "hgt.nc",
        "HGT",
        {"select": {"year": 1958}, "average": ["time"]},
        KM,
        lambda v: np.average(v[:2], 0, [31, 28]),
    ),
    ("sst.nc", "TEMP", {}, DEGREES, lambda v: v[0, 0, :, :-1]),
    (
        "A1B_north_america.nc",
        "air_temperature",
        {"select": {"year": {"min": 2090}}, "average": ["time"]},
        DEGREES,
        lambda v: v[230:].mean(0),
    ),
    ("nemo_1m_20150101-20150201_grid-T.nc", "tos", {}, {}, lambda v: v[0]),
    # Its steps run from December 2006 to November 2007.
    (
        "tas_Amon_CanESM2_rcp85_r1i1p1_200701-200712.nc",
        "tas",
        {"average": ["time"]},
        DEGREES,
        lambda v: np.average(v, 0, np.roll(MONTHS, 1)),
    ),
]


@pytest.mark.parametrize(
    ("name", "variable", "settings", "correlation", "reduce"), SAMPLES, ids=[each[0][:5] for each in SAMPLES]
)
def test_a_centres_file_goes_through_a_wave(shared, here, name, variable, settings, correlation, reduce):
    table = helpers.design(12)
    table.to_csv("design.csv", index=False)
    expected = []
    for run, a, b in [*zip(table.run, table.a, np.log10(table.b), strict=True), ("obs", 0.5, 1.0)]:
        with netCDF4.Dataset(shutil.copyfile(shared / "netcdf_samples" / name, f"{run}.nc"), "a") as file:
            values = file[variable][:]
            anomaly = values - values.mean()
            file[variable][:] = (
                values - 0.1 * a * anomaly + 0.01 * b * anomaly.std() * np.sin(anomaly / anomaly.std() * 3)
            )
            expected.append(reduce(file[variable][:].astype(float).filled(np.nan)))
    sigma = float(np.nanstd(expected[-1])) / 20
    field = {
        "variable": variable,
        "observations": "obs.nc",
        "error": {"observation": {"sigma": sigma, **correlation}},
        **settings,
    }
    helpers.run_stages(
        helpers.config(**field) | {"waves": [{"design": "design.csv", "ensemble": "{run}.nc"}]}, report=True
    )
    basis = xr.load_dataset("results/default/wave1/tas/basis.nc")
    np.testing.assert_allclose(basis["mean"], np.mean(expected[:-1], axis=0), rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(basis["observations"], expected[-1], rtol=1e-6, atol=1e-5)
    kept = Study().evaluate({"a": [0.5, 0, 1], "b": [10, 100, 100], "c": 0}).nroy.values.tolist()
    assert kept == [True, False, False]
    assert helpers.summary()["parameters"]["c"]["share_95"] > 0.85  # it changes nothing
