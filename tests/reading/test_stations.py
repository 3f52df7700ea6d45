"""Runs sampled at stations and along tracks, and observations in tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_files import DAYS, along, assert_means, kinds, monthly, on_map, read, said

from nroy import Match, Study
from nroy.errors import NroyError

import helpers

pytestmark = pytest.mark.usefixtures("here")
GRID = on_map(np.random.default_rng(0).normal(size=(4, 6)), lon=np.arange(6) * 60)
SITES = pd.DataFrame({"name": ["Cape", "Peak", "Isle"], "lat": [-45.0, 15, 55], "lon": [10.0, 200, -20]})
KELVIN = {"units": "K"}


def table(frame):
    frame.to_csv("observed.csv", index=False)
    return "observed.csv"


def as_netcdf(frame, dim="site"):
    columns = {name: (dim, np.array(column.tolist())) for name, column in frame.items()}
    return xr.Dataset(columns).set_coords([name for name in frame if name != "v"])


def interpolated(run, frame, method):
    """By xarray's own route, with the first longitude repeated at the end."""
    wrapped = xr.concat([run.v, run.v.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    at = {name: xr.DataArray(frame[name].to_numpy()) for name in ("plev", "lat", "lon") if name in frame}
    return wrapped.interp(at | {"lon": at["lon"] % 360}, method=method).values


@pytest.mark.parametrize("form", [table, as_netcdf])
@pytest.mark.parametrize("method", ["linear", "nearest"])
def test_runs_are_sampled_at_stations(form, method):
    sites = SITES.assign(v=interpolated(GRID, SITES, method))
    turned = GRID.isel(lat=slice(None, None, -1)).transpose("lon", "lat")
    for run in (GRID, turned):
        fields = read(run, form(sites), KELVIN, regrid=method)
        assert_means(fields, sites.v)
    assert not fields.warnings and fields.layout.grid.coords["name"].values.tolist() == list(sites.name)
    assert_means(read(GRID, form(sites), regrid=method, select={"lat": {"min": 14, "max": 56}}), sites.v[1:])
    assert_means(read(GRID, form(sites), regrid=method, select={"name": "peak"}), sites.v[1])
    assert_means(read(GRID, form(sites), regrid=method, average=["lat", "lon"]), sites.v.mean())
    assert_means(read(GRID, form(sites[:1]), regrid=method), sites.v[0])


def test_stations_that_the_runs_do_not_reach_are_dropped():
    sites = pd.DataFrame(
        {"lat": [20.0, 40, 85, -20, -20], "lon": [60.0, 90, 0, 0, 0], "v": [1, 2, 3, 4, np.nan]}
    )
    run = GRID.copy(deep=True)
    run.v[3, 2] = np.nan  # beside the first station, with no weight, and the second
    fields = read(run, table(sites), regrid="linear")
    assert_means(fields, [GRID.v[2, 1], GRID.v[1, 0]], [1, 4])
    assert "1 of the 5 observed places lie outside" in said(fields)


def test_stations_on_a_curvilinear_grid():
    lon, lat = np.meshgrid(np.arange(5.0), np.arange(4.0))
    run = xr.Dataset(
        {"v": (("y", "x"), lat + 10 * lon)}, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon + lat / 10)}
    )
    sites = pd.DataFrame({"lat": [1.2, 2.9, 30], "lon": [3.0, 0.4, 2], "v": [31, 3, 0]})
    assert_means(read(run, table(sites), regrid="nearest"), [31, 3])
    with pytest.raises(NroyError, match="only with `regrid: nearest`"):
        read(run, table(sites), regrid="linear")


def test_levels_of_stations_are_sampled_too():
    run = along("plev", [85000.0, 50000, 20000], [0, 10, 30], units="Pa")
    run["v"] = run.v + run.lat / 10
    sites = pd.concat([SITES.assign(plev=70000.0), SITES.assign(plev=30000.0)])
    sites["v"] = interpolated(run, sites, "linear")
    assert_means(read(run, table(sites), regrid="linear"), sites.v)
    in_hpa = as_netcdf(sites.assign(plev=sites.plev / 100))
    in_hpa.plev.attrs["units"] = "hPa"
    assert_means(read(run, in_hpa, regrid="linear"), sites.v)
    with pytest.raises(NroyError, match="several values of plev at one place"):
        read(GRID, table(sites), regrid="linear")


def by_month_and_latitude():
    run = monthly(2)
    return run.assign(v=(run.v + run.lat / 100).assign_attrs(KELVIN))


def test_series_at_stations_have_their_gaps_in_the_runs_too():
    rows = SITES.merge(pd.DataFrame({"year": 1991, "month": range(1, 13)}), how="cross")
    rows = (
        rows.assign(v=rows.month + rows.lat / 100)
        .query("name != 'Isle' or month > 6")
        .sample(frac=1, random_state=0)
    )
    field = {"regrid": "linear", "select": {"year": 1991}}
    fields = read(by_month_and_latitude(), table(rows), average=["time"], align_time=True, **field)
    first = {"Cape": 0, "Peak": 0, "Isle": 6}
    wanted = {
        site.name: np.average(np.arange(1, 13)[first[site.name] :], weights=DAYS[first[site.name] :])
        + site.lat / 100
        for site in SITES.itertuples()
    }
    assert_means(fields, [wanted[name] for name in fields.layout.grid.coords["name"].values])
    assert "unlike_sampling" in kinds(read(by_month_and_latitude(), table(rows), average=["time"], **field))
    whole = read(by_month_and_latitude(), table(rows), **field)
    assert whole.runs.size == 30
    assert_means(whole, whole.observations)


@pytest.mark.parametrize("form", ["table", "obs", "time"])
def test_runs_are_sampled_along_a_track(form, monkeypatch):
    monkeypatch.setattr("nroy.reading.grids.variables._READ_STEPS", 5)
    dates = pd.to_datetime(
        ["1992-02-29 12:00", "1991-01-31 23:00", "1991-07-04 06:00", "1991-07-05 06:00", "1995-01-01 00:00"]
    )
    track = pd.DataFrame({"time": dates, "lat": [0.0, 10, 20, 20, 30], "lon": [5.0, 15, 25, 25, 35]})
    track["v"] = track.time.dt.month + track.lat / 100
    observed = (
        table(track)
        if form == "table"
        else xr.Dataset({name: (form, column.to_numpy()) for name, column in track.items()}).set_coords(
            ["time", "lat", "lon"]
        )
    )
    run = by_month_and_latitude()
    assert_means(read(run, observed, regrid="linear"), track.v[:4])
    assert_means(read(run, observed, regrid="linear", select={"season": "DJF"}), track.v[:2])
    assert_means(read(run, observed, regrid="linear", average=["time"], align_time=True), track.v[:4].mean())
    assert_means(read(run.isel(time=0), observed, regrid="linear"), 1 + track.lat / 100, track.v)
    with pytest.raises(NroyError, match=r"none of the observations lies within its grid and dates \(0001"):
        read(monthly(units="days since 0001-01-01"), observed, regrid="linear")


@pytest.mark.parametrize(
    "years",
    [
        {"Year": [1990, 1991, 1993]},
        {"time": [1990.5, 1991.5, 1993.5]},
        {"date": ["1990-07-01", "1991-07-01", "1993-07-01"]},
    ],
)
@pytest.mark.parametrize("steps", ["monthly", "year"])
def test_a_yearly_series_in_a_table(years, steps):
    run = along("year", [1991, 1992, 1993], 280.0 + np.arange(3))
    if steps == "monthly":
        run = monthly(3)
        run["v"] += xr.DataArray(280.0 + np.arange(36) // 12, dims="time")
    observed = table(pd.DataFrame(years | {"v": [9.0, 0.5, 2.5], "error": 0.1}))
    fields = read(run, observed, {"units": "degC"}, average=["lat", "lon"], anomaly={"year": 1991})
    assert_means(fields, [0, 2])
    assert not fields.warnings


def test_tables_of_zones_basins_and_formulae():
    zones = table(pd.DataFrame({"latitude": [60, 20, -20, -60], "A": [6, 2, -2, -6], "B": 1}))
    assert_means(
        read(on_map(lambda lat, lon: lat / 10 + 1), zones, {"variable": "A + B"}, average=["lon"]),
        [-5, -1, 3, 7],
    )
    run = xr.Dataset({"v": ("basin", [1.0, 2])}, {"basin": ["atlantic", "pacific"]})
    assert_means(read(run, table(pd.DataFrame({"region": ["Pacific", "Atlantic"], "v": [2, 1]}))), [1, 2])


def test_units_in_a_heading():
    Path("observed.csv").write_text("lat,lon,v (degC)\n20,60,1\n-20,0,-999\n60,0,2\n")
    fields = read(on_map(274), "observed.csv", regrid="nearest")
    assert_means(fields, 274, [274.15, 275.15])
    assert kinds(fields) == ["undeclared_fill"]


@pytest.mark.parametrize(
    ("text", "field", "message"),
    [
        ("lat,lon,v\n0,0,1\n9,9,2", {}, "Add `regrid: linear` or `nearest`"),
        ("lat,lon,v\n0,0,1\n9,9,2", {"regrid": "conservative"}, "only with `regrid: linear` or `nearest`"),
        ("lat,lon,v\n0,0,1\n120,9,2", {}, "line 3 has a latitude beyond 90"),
        ("year,v\n1991,1\n1991,2", {}, "line 3 repeats an earlier place and time"),
        ("time,v\n1 May,1\n2 May,2", {}, "Write them as 1990-06-15"),
        ("x,v\n1,1\n2,2", {}, "add columns lat and lon"),
    ],
)
def test_tables_that_are_refused(text, field, message):
    Path("observed.csv").write_text(text)
    with pytest.raises(NroyError, match=message):
        read(GRID, "observed.csv", **field)


@pytest.mark.parametrize(
    "link",
    [("site", [2, 1, 1], {"sample_dimension": "obs"}), ("obs", [0, 0, 1, 2], {"instance_dimension": "site"})],
)
def test_ragged_arrays(link):
    values = np.array([1, 2, 3, 2]) + SITES.lat.to_numpy()[[0, 0, 1, 2]] / 100
    time = ("obs", [10.0, 40, 70, 45], {"units": "days since 1991-01-01"})
    observed = as_netcdf(SITES).assign(v=("obs", values), link=link).assign_coords(time=time)
    assert_means(read(by_month_and_latitude(), observed, regrid="linear"), values)


@pytest.mark.slow
def test_match_agrees_with_the_workflow(here):
    """A sum of two variables, as anomalies, against a table of gappy months at stations."""
    design, base = helpers.design(16), monthly(2).v * 0 + 1
    later = xr.DataArray(np.arange(24) // 12, dims="time")

    def model(a, b, c):
        first = base * (5 + monthly(2).v * (1 + a * later))
        second = base * later * (100 * c + np.log(b) * base.lat)
        return (
            monthly(2)
            .drop_vars("v")
            .assign(A=first.assign_attrs(units="m"), B=second.assign_attrs(units="cm"))
        )

    runs = xr.concat(
        [model(*row) for row in design[["a", "b", "c"]].to_numpy()],
        pd.Index(design.run, name="run"),
        data_vars=["A", "B"],
    )
    truth = model(**helpers.TRUTH)
    rows = SITES.merge(pd.DataFrame({"step": range(24)}), how="cross").query("name != 'Isle' or step < 18")
    at = {"time": xr.DataArray(rows.step.to_numpy())}
    sampled = (
        (truth.A + truth.B / 100)
        .isel(lon=0)
        .isel(at)
        .rename(dim_0="row")
        .interp(lat=xr.DataArray(rows.lat.to_numpy(), dims="row"))
    )
    rows = rows.assign(year=1991 + rows.step // 12, month=rows.step % 12 + 1, total=sampled.values)
    field = {
        "variable": "A + B",
        "select": {"year": 1992},
        "average": ["time"],
        "anomaly": {"year": 1991},
        "regrid": "linear",
    }
    error, own = {"observation": {"sigma": 0.3}}, {"variable": "total", "units": "m"}
    content = helpers.config(**field, observations={"path": table(rows)} | own, error=error) | {"edition": 3}
    helpers.write_config(here, content)
    design.to_csv("design.csv", index=False), runs.to_netcdf("ensemble.nc")
    helpers.snakemake(here, "results/default/wave1/summary.json", cores=1)

    match = Match(
        design, runs, rows, parameters=helpers.RANGES, error=error, edition=3, observed=own, **field
    )
    points = pd.concat(
        [pd.DataFrame([helpers.TRUTH]), helpers.design(200, seed=5)[["a", "b", "c"]]], ignore_index=True
    )
    direct, stored = match.evaluate(points), Study().evaluate(points)
    np.testing.assert_allclose(direct.score, stored.score, rtol=1e-4)
    assert direct.nroy[0] and direct.nroy.mean() < 0.3
    assert not {"unlike_sampling", "unlike_period"} & {each["kind"] for each in helpers.summary()["findings"]}
    np.testing.assert_allclose(match.against(rows).evaluate(points).score, direct.score, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("site_id,site_lat,site_lon,tas\nA,-70,0,1\nB,10,30,2\n", {"regrid": "nearest"}, [1, 2]),
        ("Name,Latitude (deg N),lng,tas [degC]\nA,-70,0,1\n", {"regrid": "linear"}, [274.15]),
        ("source,date,tas,tas (sd)\nCERES,spring,281,2\n", {"average": ["lat", "lon"]}, [281]),
    ],
)
def test_a_study_reads_a_table_of_observations(here, text, keys, expected):
    helpers.write_study(here, runs=6)
    Path("obs.csv").write_text(text)
    data = helpers.ingested(helpers.config(observations="obs.csv", **keys))
    assert data.observations == pytest.approx(expected) and data.runs.shape == (6, len(expected))
