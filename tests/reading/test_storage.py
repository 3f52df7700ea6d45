"""How values are stored: groups, packing and Zarr; in memory; and in the files that nroy writes."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from small_files import DJF, NOLEAP, assert_means, monthly, months, on_map, read, said, saved, series

from nroy import Match
from nroy.errors import NroyError
from nroy.reading.grids.datasets import open_dataset
from nroy.storage.basis_file import read_maps

import helpers

pytestmark = pytest.mark.usefixtures("here")
WINTER = {"select": {"season": "DJF"}, "average": ["time"]}


def test_groups_and_the_coordinates_that_they_inherit():
    field = on_map(lambda lat, lon: lat)
    field.sortby("lat", ascending=False).drop_vars("v").to_netcdf("obs.nc")
    inner = field.sortby("lat", ascending=False).drop_vars(["lat", "lon"])
    inner.to_netcdf("obs.nc", "a", group="Grid/Fine")
    for variable in ("v", "Grid/Fine/v", "/grid/fine/V"):
        assert_means(read(field, "obs.nc", {"variable": variable}), field.v.values.ravel())
    inner.to_netcdf("obs.nc", "a", group="Other")
    with pytest.raises(NroyError, match=r"several groups hold 'v'.*Grid/Fine/v, Other/v"):
        read(field, "obs.nc")
    with pytest.raises(NroyError, match="Did you mean 'Other/v'"):
        read(field, "obs.nc", {"variable": "Othr/v"})


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.array([0, -6], "i2")},
        {"valid_max": np.int16(-6)},
        {"valid_range": np.array([0, 65530], "i4")},
        {"missing_value": np.int32(65535)},
    ],
)
def test_unsigned_shorts(attrs):
    stored = np.full((4, 3), 32769, "u2")  # as signed, netCDF's default fill
    stored[0, 0] = 65535
    on_map().drop_vars("v").to_netcdf("obs.nc")
    with netCDF4.Dataset("obs.nc", "a") as file:
        file.createVariable("v", "i2", ("lat", "lon"))[:] = stored.view("i2")
        file["v"].setncatts({"_Unsigned": "true", "scale_factor": 0.001, "units": "K"} | attrs)
    assert_means(read(on_map(32.769), "obs.nc"), np.full(11, 32.769))
    with xr.open_dataset("obs.nc") as observed:
        assert_means(read(on_map(32.769), observed.v, memory=True), np.full(11, 32.769))


@pytest.mark.parametrize("version", [2, 3])
def test_a_lost_zarr_chunk_gives_no_numbers(version):
    packing = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 280.0, "_FillValue": -999, "chunks": (2, 3)}
    on_map(295).to_zarr("obs.zarr", zarr_format=version, consolidated=False, encoding={"v": packing})
    assert_means(read(on_map(295), "obs.zarr"), np.full(12, 295))
    Path("obs.zarr/v", "c/0/0" if version == 3 else "0.0").unlink()
    if version == 2:  # its fill value is the mark for missing
        assert_means(read(on_map(295), "obs.zarr"), np.full(6, 295))
    else:
        with pytest.raises(NroyError, match="lacks 1 of its chunks, which would be read as 280"):
            read(on_map(295), "obs.zarr")
        with pytest.raises(NroyError, match="the observations: a whole chunk is 280"):
            read(on_map(295), xr.open_zarr("obs.zarr", consolidated=False).v, memory=True)


def test_zarr_chunks_of_zeros_need_not_be_stored():
    ice = on_map(lambda lat, lon: lat > 0).astype("i2")
    ice.to_zarr("obs.zarr", consolidated=False, encoding={"v": {"chunks": (2, 3)}})
    fields = read(ice, "obs.zarr")
    assert_means(fields, np.repeat([0, 1], 6))
    assert "read as 0" in said(fields)


@pytest.mark.parametrize(
    ("name", "content", "word"), [("a.grb", b"GRIB..", "GRIB"), ("a.csv", b"v\n1", "table")]
)
def test_other_formats_are_named(name, content, word):
    Path(name).write_bytes(content)
    with pytest.raises(NroyError, match=f"it is (a )?{word}"):
        open_dataset(name)


@pytest.mark.parametrize("calendar", ["noleap", "standard"])
@pytest.mark.parametrize("options", [{}, {"decode_coords": "all"}, {"decode_times": False}, {"chunks": {}}])
def test_objects_in_memory_keep_their_bounds(calendar, options):
    # From March, so that the stamps alone cannot show that they end their months.
    (path,) = saved(
        monthly(2, 1, calendar=calendar).isel(time=slice(2, 14)).assign(name=("lon", ["a", "b", "c"]))
    )
    wanted = read(path, path, **WINTER).runs[0, 0]
    assert wanted == pytest.approx(DJF)
    with xr.open_dataset(path, **options) as file:
        for held in (file, file.v, (file.v + 0).isel(time=slice(None, 2, -1))):
            fields = read(held, held, memory=True, **WINTER)
            assert_means(fields, wanted)
            assert not fields.warnings


def test_objects_in_memory_never_borrow_other_steps_bounds():
    number, bounds = months(2)
    with xr.open_dataset(*saved(series(number, bounds[:, 1], bounds))) as file:
        moved = file.v.assign_coords(time=file.ends.values[:, 0]).isel(time=slice(2, 14))
        assert_means(read(moved, on_map(DJF), memory=True, **WINTER), DJF)
    loose = xr.decode_cf(series(number, bounds[:, 1], bounds, **NOLEAP)).v[2:14]
    assert "time bounds (ends) are absent" in read(loose, on_map(), memory=True, **WINTER).warnings[0].text


def test_objects_in_memory_keep_their_areas_and_are_named_in_errors():
    field = on_map(lambda lat, lon: lon).assign(area=on_map(lambda lat, lon: 1 + lon).v)
    with xr.open_dataset(*saved(field)) as file:
        part = file.v.isel(lon=[2, 1])
        assert_means(read(part, part, memory=True, average=["lat", "lon"]), (240 * 241 + 120 * 121) / 362)
    with pytest.raises(NroyError, match=r"^the observations, v: units 'm'"):
        read(on_map(), on_map(units="m"), memory=True)


@pytest.mark.parametrize("dim", ["vector", "observations", "used"])
def test_results_keep_attributes_whatever_the_dimensions_are_called(study, dim):
    about = {"positive": "up", "long_name": "latent heat flux"}
    for path in ("ensemble.nc", "obs.nc"):
        field = xr.load_dataarray(path).assign_attrs(about).rename(lat="depth", lon=dim)
        depth = ("depth", np.arange(8.0), {"units": "m", "positive": "down", "long_name": "depth of layer"})
        field.assign_coords({"depth": depth, dim: np.arange(12)}).to_netcdf(path)
    plan = helpers.Plan(helpers.make_config(helpers.config()))
    helpers.run_field(plan, plan.folder("default", 1), "tas")
    basis, maps = (read("results/default/wave1/tas/basis.nc") for read in (xr.load_dataset, read_maps))
    assert basis["mean"].positive == "up" and "latent heat flux" in basis["mean"].long_name
    assert (basis.depth.positive, basis.depth.long_name) == ("down", "depth of layer")
    assert maps.layout.grid.dims == ("depth", dim) and maps.layout.positive == "up"
    np.testing.assert_allclose(maps.observations, helpers.observations().values.ravel())


@pytest.mark.parametrize(("shift", "crosses"), [(0, False), (-0.1, True)])
def test_a_metrics_prediction_has_no_sign_that_no_run_has(shift, crosses):
    design = helpers.design()
    runs = xr.DataArray(np.maximum(design.c.values, 0) + shift, {"run": design.run.values}, name="y")
    match = Match(design, runs, 1.0, parameters=helpers.RANGES, error={"observation": {"sigma": 0.1}})
    predicted = match.predict(helpers.design(200, seed=2), draws=5)
    for values in (predicted.y_mean, predicted.y_draws):
        assert values.min() < shift if crosses else values.min() == 0
