"""An ordinary file gives the same result as a clean one; an ambiguous one gives a message."""

from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr

from nroy.errors import NroyError
from nroy.findings import Finding

import helpers
from helpers import LAT, LON, config, ingested

RUNS, OBS = helpers.ensemble(helpers.design()), helpers.observations()


def same(data, runs=RUNS, observed=OBS, atol=1e-9):
    np.testing.assert_allclose(data.layout.on_grid(data.runs), runs, atol=atol, rtol=0)
    np.testing.assert_allclose(data.layout.on_grid(data.observations), observed, atol=atol, rtol=0)


def renamed(field):
    bare = field.rename(lat="y", lon="x").assign_coords(y=LAT, x=LON)
    bare.y.attrs["standard_name"], bare.x.attrs["units"] = "latitude", "degreeE"
    return bare


QUIRKS = {
    "names by attribute": renamed,
    "upper case": lambda f: f.assign_coords(lat=LAT, lon=LON).rename(lat="LATITUDE", lon="Lon").rename("TAS"),
    "transposed": lambda f: f.transpose("lon", "lat"),
    "length-one dimensions": lambda f: f.expand_dims(height=[2.0], time=[0.0]),
    "descending": lambda f: f.sortby("lat", ascending=False),
    "from -180": lambda f: f.assign_coords(lon=(f.lon + 180) % 360 - 180).sortby("lon"),
    "cyclic": lambda f: xr.concat([f, f.isel(lon=[0]).assign_coords(lon=[360.0])], "lon"),
    "rounded": lambda f: f.assign_coords(lat=f.lat + 0.004, lon=f.lon - 1e-5),
    "celsius": lambda f: (f - 273.15).assign_attrs(units="deg C"),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_observations_and_single_runs_with_quirks(study, quirk):
    QUIRKS[quirk](OBS).to_netcdf("obs.nc")
    for run in RUNS:
        (QUIRKS[quirk](run.drop_vars("run")) if run.run == 5 else run).to_netcdf(f"run_{int(run.run):03d}.nc")
    same(ingested(config() | {"waves": [{"design": "design.csv", "ensemble": "run_{run}.nc"}]}))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "zarr", "shuffled", "text ids", "two files"])
def test_forms_of_ensemble(study, form):
    path = "ensemble.nc"
    if form == "zarr":
        RUNS.to_dataset().to_zarr(path := "ensemble.zarr", consolidated=False)
    elif form == "shuffled":
        helpers.design().sample(frac=1, random_state=0).to_csv("design.csv", index=False)
        RUNS.isel(run=slice(None, None, -1)).transpose("lat", "run", "lon").to_netcdf(path)
    elif form == "text ids":
        RUNS.assign_coords(run=[f"{k:03d}" for k in range(1, 25)]).rename(run="Member").to_netcdf(path)
    elif form == "two files":
        RUNS[:10].to_netcdf("part1.nc"), RUNS[10:].to_netcdf("part2.nc")
        path = "part*.nc"
    else:
        RUNS.to_netcdf(path, format=form)
    data = ingested(config() | {"waves": [{"design": "design.csv", "ensemble": path}]})
    rows = data.ids.astype(int) - 1
    same(data, RUNS[rows])
    np.testing.assert_allclose(data.x[:, 0], helpers.design().a[rows])


@pytest.mark.parametrize(
    ("kind", "attrs", "hole"),
    [
        ("i2", {"scale_factor": 0.001, "add_offset": 280.0, "missing_value": np.int16(-9999)}, -9999),
        ("f4", {}, netCDF4.default_fillvals["f4"]),
        ("f4", {"missing_value": -9.99e33}, -9.99e33),
        ("f8", {"missing_value": np.float32(1e20)}, 1e20),
        ("f8", {"valid_range": np.array([100.0, 400.0])}, -1),
    ],
)
def test_packing_and_missing_values(study, kind, attrs, hole):
    stored = np.round((OBS.values - 280) / 0.001) if kind == "i2" else OBS.values.copy()
    stored[2, 3] = hole
    OBS.coords.to_dataset().to_netcdf("obs.nc")
    with netCDF4.Dataset("obs.nc", "a") as file:
        file.createVariable("tas", kind, ("lat", "lon"))[:] = stored.astype(kind)
        file["tas"].setncatts(attrs | {"units": "K"})
    holed = RUNS.copy()
    holed[7, 4, 4] = np.nan
    holed.to_netcdf("ensemble.nc")
    used = np.ones((8, 12), bool)
    used[2, 3] = used[4, 4] = False
    same(ingested(config()), np.where(used, RUNS, np.nan), np.where(used, OBS, np.nan), atol=6e-4)


def test_selection_across_the_date_line_and_by_list(study):
    QUIRKS["from -180"](OBS).to_netcdf("obs.nc")
    for low, high, lons in (
        (-60, 30, [300, 330, 0, 30]),
        (300, 30, [300, 330, 0, 30]),
        (150, -150, [150, 180, 210]),
    ):
        data = ingested(config(select={"longitude": {"min": low, "max": high}, "lat": [-70, 10]}))
        same(data, RUNS.sel(lon=lons, lat=[-70, 10]), OBS.sel(lon=lons, lat=[-70, 10]))


def test_levels_in_other_units(study):
    def layered(field, levels, scale, name, units):
        return (
            (field + xr.DataArray(levels, {name: (name, np.array(levels) * scale, {"units": units})}) / 100)
            .assign_attrs(units="K")
            .rename("tas")
        )

    runs = layered(RUNS, [850.0, 500, 200], 100, "plev", "Pa")
    runs.to_netcdf("ensemble.nc")
    layered(OBS, [200.0, 500, 700, 850], 1, "level", "millibars").to_netcdf("obs.nc")
    same(ingested(config()), runs, layered(OBS, [850.0, 500, 200], 1, "plev", "hPa"))
    same(ingested(config(select={"plev": 50000})), RUNS + 5, OBS + 5)
    with pytest.raises(
        NroyError, match=r"ensemble.nc, tas: select: there is no plev at 500.*85000, 50000, 20000 Pa"
    ):
        ingested(config(select={"plev": 500}))


def monthly(field, calendar, stamp="middle", bounds=True, units="days since 2000-01-01"):
    """Two years in which month k (from 0) is warmer by k, and each month's length."""
    edges = cftime.date2num(
        [cftime.datetime(2000 + k // 12, k % 12 + 1, 1, calendar=calendar) for k in range(25)],
        "days since 2000-01-01",
        calendar,
    )
    times = (
        {"middle": (edges[1:] + edges[:-1]) / 2, "end": edges[1:]}[stamp]
        if "days" in units
        else np.arange(24)
    )
    attrs = {"units": units, "calendar": calendar} | ({"bounds": "tb"} if bounds else {})
    dataset = (
        (field + xr.DataArray(np.arange(24.0), {"time": ("time", times, attrs)}))
        .assign_attrs(units="K")
        .to_dataset(name="tas")
    )
    return (
        dataset.assign(tb=(("time", "nv"), np.column_stack([edges[:-1], edges[1:]]))) if bounds else dataset
    ), np.diff(edges)


@pytest.mark.parametrize(
    "form",
    [
        {"calendar": "noleap", "stamp": "end"},
        {"calendar": "360_day"},
        {"calendar": "standard", "bounds": False},
        {"calendar": "standard", "bounds": False, "units": "months since 2000-1-1 00:00:00"},
    ],
)
def test_time_selections_and_averages(study, form):
    runs, days = monthly(RUNS, **form)
    observed, observed_days = monthly(OBS, "standard")
    runs.to_netcdf("ensemble.nc"), observed.to_netcdf("obs.nc")
    selections = [
        ({"season": "DJF"}, [0, 1, 11, 12, 13, 23]),
        ({"time": {"min": "2000-02", "max": "2000-04"}}, [1, 2, 3]),
        ({"year": 2001, "month": [2, 3]}, [13, 14]),
    ]
    for select, months in selections:
        shifts = [np.average(months, weights=each[months]) for each in (days, observed_days)]
        same(ingested(config(select=select, average=["time"])), RUNS + shifts[0], OBS + shifts[1])
    series = ingested(config(select={"lat": 10, "lon": 30}))
    same(series, runs.tas.sel(lat=10, lon=30), observed.tas.sel(lat=10, lon=30))


def test_several_files_a_run_and_a_run_that_stopped_early(study):
    runs, days = monthly(RUNS, "noleap", "end")
    for run in range(1, 25):
        Path(f"out/{run}").mkdir(parents=True)
        one = runs.sel(run=run, drop=True)
        one.isel(time=slice(12)).to_netcdf(f"out/{run}/b.nc")
        OBS.rename("other").to_netcdf(f"out/{run}/c.nc")
        later = one.isel(time=slice(12, None))
        later = later.assign(tb=(later.tb - 365) * 24).assign_coords(
            time=(
                "time",
                (later.time.values - 365) * 24,
                later.time.attrs | {"units": "hours since 2001-01-01"},
            )
        )
        if run != 1:
            later.to_netcdf(f"out/{run}/a.nc")
    data = ingested(
        config(average=["time"]) | {"waves": [{"design": "design.csv", "ensemble": "out/{run}/*.nc"}]}
    )
    same(data, RUNS[1:] + np.average(range(24), weights=days))
    assert "12 time steps, and most runs 24" in data.details["left_out"]["1"]


def test_times_that_are_not_dates(study):
    runs = monthly(RUNS, "noleap", bounds=False, units="model steps")[0]
    runs.to_netcdf("ensemble.nc")
    same(ingested(config(select={"time": {"max": 4}}, average=["time"])), RUNS + 2)
    with pytest.raises(NroyError, match="'model steps' are not dates"):
        ingested(config(select={"season": "JJA"}))


def test_space_averages_weigh_by_area_over_the_cells_all_have(study):
    observed, runs = OBS.where(OBS.lat > -60), RUNS.copy()
    runs[3, 5, 5] = np.nan
    observed.to_netcdf("obs.nc"), runs.to_netcdf("ensemble.nc")
    used = observed.notnull() & runs.notnull().all("run")
    for dims in (["lat", "lon"], ["lon"], ["lat"]):
        same(
            ingested(config(average=dims)),
            *(f.where(used).weighted(np.cos(np.radians(f.lat))).mean(dims) for f in (RUNS, OBS)),
        )
    OBS.mean("lon").assign_attrs(units="K").to_netcdf("obs.nc")  # already a zonal mean
    same(
        ingested(config(average=["lon"])), RUNS.where(runs.notnull().all("run")).mean("lon"), OBS.mean("lon")
    )


def test_curvilinear_and_unstructured_grids(study):
    def bent(field, *dims):
        lat, lon = np.meshgrid(LAT, LON, indexing="ij")
        bare = field.drop_vars(["lat", "lon"]).rename(lat=dims[0], lon=dims[1])
        return bare.assign_coords(nav_lat=(dims, lat), nav_lon=(dims, lon + lat / 10))

    runs = bent(RUNS, "y", "x")
    runs.to_netcdf("ensemble.nc"), bent(OBS, "j", "i").transpose().to_netcdf("obs.nc")
    same(ingested(config()))
    same(ingested(config(select={"lat": {"min": 0}})), RUNS[:, 4:], OBS[4:])
    bent(OBS, "y", "x").assign_coords(nav_lon=runs.nav_lon + 3).to_netcdf("obs.nc")
    with pytest.raises(NroyError, match="cells are not where the ensemble's are"):
        ingested(config())
    area = np.random.default_rng(0).random(96)
    for field, path in ((runs, "ensemble.nc"), (bent(OBS, "y", "x"), "obs.nc")):
        field.stack(ncol=("y", "x"), create_index=False).to_dataset().reset_coords().assign(
            area=("ncol", area)
        ).to_netcdf(path)
    same(
        ingested(config(average=["lat", "lon"])),
        np.average(RUNS.values.reshape(24, -1), 1, area),
        np.average(OBS.values.ravel(), 0, area),
    )


def test_regridding_only_when_asked(study):
    lat, lon = np.arange(-87.5, 90, 5), np.arange(-177.5, 180, 5)
    fine = xr.DataArray(
        280 + lat[:, None] / 10 + np.cos(np.radians(lon)),
        {"lat": lat, "lon": lon},
        name="tas",
        attrs={"units": "K"},
    )
    fine.to_netcdf("obs.nc")
    with pytest.raises(NroyError, match=r"obs.nc, tas: its lat .* Add `regrid: linear`"):
        ingested(config())
    exact = 280 + LAT[:, None] / 10 + np.cos(np.radians(LON))
    same(ingested(config(regrid="linear")), observed=exact, atol=1e-3)
    same(ingested(config(regrid="nearest")), observed=exact, atol=0.3)
    weights = np.cos(np.radians(fine.lat))
    boxes = [
        [
            fine.where((abs(fine.lat - y) < 10) & (abs((fine.lon - x + 180) % 360 - 180) < 15))
            .weighted(weights)
            .mean()
            for x in LON
        ]
        for y in LAT
    ]
    same(ingested(config(regrid="conservative")), observed=np.array(boxes))
    OBS.interp(lat=np.arange(-70, 71, 10.0)).to_netcdf("obs.nc")  # holds the model's points, but is finer
    with pytest.raises(NroyError, match="regrid"):
        ingested(config())


def test_bad_runs_are_named_and_left_out_up_to_a_limit(study):
    for run in RUNS:
        field = run.where(run.run != 4) + 500 * (run.run == 5)
        field.rename("tas").assign_attrs(units="K").to_netcdf(
            f"{int(run.run)}.nc", format="NETCDF3_CLASSIC" if run.run == 2 else "NETCDF4"
        )
    Path("1.nc").rename("99.nc")
    for path in (Path("2.nc"), Path("3.nc")):
        path.write_bytes(path.read_bytes()[:-40])
    wave = {"design": "design.csv", "ensemble": "{run}.nc"}
    data = ingested(config() | {"waves": [wave]})
    left_out, warnings = (
        data.details["left_out"],
        " ".join(Finding.stored(each).text for each in data.details["warnings"]),
    )
    assert (
        sorted(left_out) == ["1", "2", "3", "4"]
        and "truncated" in left_out["2"]
        and "every value is missing" in left_out["4"]
    )
    assert "Run 5 may have blown up" in warnings and "ignored: run 99" in warnings
    same(ingested(config() | {"waves": [wave | {"exclude": [5]}]}), RUNS[5:])
    with pytest.raises(NroyError, match=r"4 of 24 runs cannot be used.*max_missing"):
        ingested(config() | {"waves": [wave | {"max_missing": 3}]})


def test_proxy_and_validation_runs_are_not_trained_on(study):
    data = ingested(
        config(observations={"run": "023"}) | {"waves": [helpers.CONFIG["waves"][0] | {"validation": 2}]}
    )
    assert dict(zip(data.ids[-3:], data.roles[-3:], strict=True)) == {
        "21": "training",
        "22": "validation",
        "24": "validation",
    }
    same(data, RUNS.drop_sel(run=23), RUNS.sel(run=23))


def test_transform(study):
    same(ingested(config(transform="log10")), np.log10(RUNS), np.log10(OBS))
    runs = RUNS.copy()
    runs[2:5, 1, 2] = 0
    runs.to_netcdf("ensemble.nc")
    with pytest.raises(NroyError, match="above 0, and 3 are not; the first is 0 in run 3 at lat -50, lon 60"):
        ingested(config(transform="log10"))


@pytest.mark.parametrize(
    ("runs", "observed", "field", "message"),
    [
        (RUNS, OBS, {"variable": "tass"}, "ensemble.nc: no variable 'tass'.*Did you mean 'tas'"),
        (RUNS.drop_vars("run"), OBS, {}, "never matched by position"),
        (RUNS.assign_coords(run=[1] * 24), OBS, {}, "run 1 is in the ensemble twice"),
        (RUNS.assign_coords(run=RUNS.run + 100), OBS, {}, "The output has other ids: 101"),
        (RUNS, OBS.assign_attrs(units="m"), {}, "obs.nc, tas: units 'm' cannot be converted to 'K'"),
        (RUNS, OBS.expand_dims(time=[0, 1]), {}, "varies along time and the ensemble does not"),
        (RUNS, OBS.drop_vars("lat"), {}, "no coordinate for lat, so its order is unknown"),
        (RUNS, OBS * np.nan, {}, "no cell has a value"),
        (RUNS, OBS, {"select": {"latt": 0}}, "no coordinate 'latt'. Did you mean 'lat'"),
    ],
)
def test_what_is_ambiguous_is_refused(study, runs, observed, field, message):
    runs.to_netcdf("ensemble.nc"), observed.to_netcdf("obs.nc")
    with pytest.raises(NroyError, match=message):
        ingested(config(**field))
